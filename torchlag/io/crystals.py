"""The grains' orientations, phases and lattices, and the forms that files give them.

An orientation is the rotation matrix that takes a vector from the crystal's axes to the sample's.
Bunge's angles are its intrinsic turns about z, x and z.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]

# DAMASK's Pearson symbols. Some files tell only that a lattice is cubic.
LATTICES = {"cF": "cubic", "cI": "cubic", "cubic": "cubic", "hP": "hexagonal", "tI": "tetragonal"}
_ALIASES = {"fcc": "cF", "bcc": "cI", "hcp": "hP", "bct": "tI", "hexagonal": "hP"}
_ALIASES |= {"m-3m": "cubic", "6/mmm": "hP", "4/mmm": "tI"}
_SPACE_GROUPS = {
    "cF": (196, 202, 203, 209, 210, 216, 219, 225, 226, 227, 228),
    "cI": (197, 199, 204, 206, 211, 214, 217, 220, 229, 230),
    "cubic": range(195, 231),
    "hP": range(168, 195),
    "tI": range(139, 143),
}
_ROUNDING = 0.02  # by which a written quaternion or matrix may miss being a rotation


class Crystals(NamedTuple):
    """What is known of some grains. While a file is read, an unknown orientation is NaN."""

    orientations: Array | None = None  # (N, 3, 3)
    phases: tuple[str, ...] | None = None  # their names
    lattices: tuple[str, ...] | None = None  # out of LATTICES, or empty where it is unknown

    def at(self, rows: Array) -> "Crystals":
        """Those of some rows. Of the row −1 nothing is known."""
        turns, *names = self
        if turns is not None:
            turns = np.append(turns, np.full((1, 3, 3), np.nan), 0)[rows]
        picked = [own and tuple(np.array([*own, ""], object)[rows]) for own in names]
        return Crystals(turns, picked[0], picked[1])


def crystals_of(owner: Any) -> Crystals:
    """Those of grains, or of a tessellation."""
    turns = owner.orientations
    if turns is not None:
        turns = torch.as_tensor(turns).detach().cpu().double().numpy()
    return Crystals(turns, owner.phases, owner.lattices)


@contextmanager
def unless_unreadable(doubts: list[str]) -> Iterator[None]:
    """Orientations that make no sense give a warning, since the grains can be fitted without."""
    try:
        yield
    except UnicodeError:
        raise
    except (ValueError, KeyError, IndexError, TypeError) as error:
        doubts.append(f"no orientations are read: {error}")


def _rotation() -> Any:
    from scipy.spatial.transform import Rotation

    return Rotation


def _is_rotation(matrices: Array) -> Array:
    misses = np.abs(matrices @ matrices.mT - np.eye(3)).max((1, 2))
    return (misses < _ROUNDING) & (np.linalg.det(matrices) > 0)


def _made(make: Callable[[Array], Any], values: Array, is_sound: Array | bool = True) -> Array:
    found, rows = np.full((len(values), 3, 3), np.nan), np.isfinite(values).all(1) & is_sound
    if rows.any():
        found[rows] = make(values[rows].astype(np.float64)).as_matrix()
    return found


def from_bunge(angles: Array) -> Array:
    """From (N, 3) in radians. Here and below, a row that is no rotation gives NaN."""
    return _made(lambda own: _rotation().from_euler("ZXZ", own), angles)


def from_quaternions(values: Array) -> Array:
    """From (w, x, y, z), as DAMASK, Neper and MTEX write them."""
    is_sound = np.abs(np.linalg.norm(values, axis=1) - 1) < _ROUNDING
    return _made(_rotation().from_quat, np.roll(values, -1, 1), is_sound)


def from_dream3d_quaternions(values: Array) -> Array:
    """From (x, y, z, w) of the opposite rotation."""
    return from_quaternions(np.roll(values, 1, 1)).mT


def from_rodrigues(vectors: Array) -> Array:
    """From the axis times the tangent of half the angle."""
    return _made(_rotation().from_quat, np.column_stack([vectors, np.ones(len(vectors))]))


def from_turns(vectors: Array) -> Array:
    """From the axis times the angle in radians."""
    return _made(_rotation().from_rotvec, vectors)


def from_matrices(values: Array) -> Array:
    """From (N, 9) by rows, perhaps rounded."""
    with np.errstate(all="ignore"):
        is_sound = _is_rotation(values.reshape(-1, 3, 3))
    return _made(lambda own: _rotation().from_matrix(own.reshape(-1, 3, 3)), values, is_sound)


def as_bunge(orientations: Array) -> Array:
    """(N, 3) in degrees, from 0 to 360."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of Φ = 0, where φ₂ is
        return _rotation().from_matrix(orientations).as_euler("ZXZ", degrees=True) % 360


def as_quaternions(orientations: Array) -> Array:
    """(w, x, y, z) with w ≥ 0."""
    return np.roll(_rotation().from_matrix(orientations).as_quat(canonical=True), 1, 1)


def random_orientations(count: int, seed: int) -> Array:
    """Uniform ones, which owe nothing to what else was drawn from that seed."""
    values = np.random.default_rng([seed, 1]).normal(size=(count, 4))
    return _made(_rotation().from_quat, values)


def check_crystals(crystals: Crystals, count: int) -> Crystals:
    """Refuse any that are not those of so many grains."""
    turns, phases, lattices = crystals
    if turns is not None:
        if turns.shape != (count, 3, 3):
            raise ValueError(f"orientations must have the shape {count, 3, 3}, not {turns.shape}")
        if len(rows := np.flatnonzero(np.isnan(from_matrices(turns.reshape(-1, 9))[:, 0, 0]))):
            raise ValueError(f"orientations must be rotation matrices, but row {rows[0]} is none")
    for name, own in ("phases", phases), ("lattices", lattices):
        if own is not None and len(own) != count:
            raise ValueError(f"{name} must have one for each of {count} rows, but has {len(own)}")
    if odd := set(() if lattices is None else lattices) - {"", *LATTICES}:
        raise ValueError(f"lattices has {odd.pop()!r}, which is none of {', '.join(LATTICES)}")
    phases, lattices = (None if own is None else tuple(map(str, own)) for own in (phases, lattices))
    return Crystals(turns, phases, lattices)


def lattice_named(name: str) -> str:
    """The lattice that a symbol or a word stands for, or nothing."""
    known = {own.lower(): own for own in LATTICES} | _ALIASES
    return known.get(name.strip().lower(), "")


def lattice_of(space_group: int) -> str:
    """That of a space group's number, or nothing."""
    return next((name for name, groups in _SPACE_GROUPS.items() if space_group in groups), "")


def symmetry_of(lattices: Sequence[str] | None) -> str:
    """The one that all these lattices have, or nothing."""
    found = {LATTICES.get(name, "") for name in set(lattices or [""])}
    return found.pop() if len(found) == 1 else ""


def phase_numbers(phases: Sequence[str]) -> tuple[dict[str, int], Array]:
    """Each name's number from 1, and each grain's. Names that are such numbers keep them."""
    names = sorted(set(phases))
    own = all(name.isascii() and name.isdigit() and name[0] != "0" for name in names)
    own = own and max(map(len, names)) < 10
    numbers = {name: int(name) if own else k for k, name in enumerate(names, 1)}
    return numbers, np.array([numbers[name] for name in phases], np.int32)
