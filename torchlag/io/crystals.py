"""The grains' orientations, phases and symmetries, and the forms that files give them.

An orientation is the rotation matrix that takes a vector from the crystal's axes to the sample's.
Bunge's angles are its intrinsic turns about z, x and z.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import torch
from numpy.typing import NDArray

from .symmetry import LATTICES, LAUE_CLASSES, Symmetry

Array = NDArray[Any]

_ROUNDING = 0.02  # by which a written quaternion or matrix may miss being a rotation


class Crystals(NamedTuple):
    """What is known of some grains. While a file is read, an unknown orientation is NaN."""

    orientations: Array | None = None  # (N, 3, 3)
    phases: tuple[str, ...] | None = None  # their names
    lattices: tuple[str, ...] | None = None  # out of LATTICES, or empty where it is unknown
    laue_classes: tuple[str, ...] | None = None  # out of LAUE_CLASSES, likewise

    def at(self, rows: Array) -> "Crystals":
        """Those of some rows. Of the row −1 nothing is known."""
        rotations, *names = self
        if rotations is not None:
            rotations = np.append(rotations, np.full((1, 3, 3), np.nan), 0)[rows]
        picked = [own and tuple(np.array([*own, ""], object)[rows]) for own in names]
        return Crystals(rotations, *picked)

    def with_symmetries(self, symmetries: Sequence[Symmetry]) -> "Crystals":
        """With each grain's lattice and Laue class, in place of any that it had."""
        return self._replace(
            lattices=tuple(own.lattice for own in symmetries) or None,
            laue_classes=tuple(own.laue_class for own in symmetries) or None,
        )

    def effective_classes(self) -> list[str]:
        """Each grain's ``Symmetry.effective_class``. There are none if nothing is known."""
        pairs = list(zip_longest(self.lattices or (), self.laue_classes or (), fillvalue=""))
        classes = {pair: Symmetry(*pair).effective_class() for pair in set(pairs)}
        return [classes[pair] for pair in pairs]

    def common_class(self) -> str:
        """The effective Laue class that all the grains have, or nothing."""
        found = set(self.effective_classes())
        return found.pop() if len(found) == 1 else ""


def crystals_of(owner: Any) -> Crystals:
    """Those of grains, or of a tessellation."""
    rotations = owner.orientations
    if rotations is not None:
        rotations = torch.as_tensor(rotations).detach().cpu().double().numpy()
    return Crystals(rotations, owner.phases, owner.lattices, owner.laue_classes)


@contextmanager
def unless_unreadable(warnings: list[str]) -> Iterator[None]:
    """Orientations that make no sense give a warning, since the grains can be fitted without."""
    try:
        yield
    except UnicodeError:
        raise
    except (ValueError, KeyError, IndexError, TypeError) as error:
        warnings.append(f"no orientations are read: {error}")


def _rotation() -> Any:
    from scipy.spatial.transform import Rotation

    return Rotation


def _is_rotation(matrices: Array) -> Array:
    residuals = np.abs(matrices @ matrices.mT - np.eye(3)).max((1, 2))
    return (residuals < _ROUNDING) & (np.linalg.det(matrices) > 0)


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
    with catch_warnings(action="ignore", category=UserWarning):  # of Φ = 0, where φ₂ is
        return _rotation().from_matrix(orientations).as_euler("ZXZ", degrees=True) % 360


def as_quaternions(orientations: Array) -> Array:
    """(w, x, y, z) with w ≥ 0."""
    return np.roll(_rotation().from_matrix(orientations).as_quat(canonical=True), 1, 1)


def random_orientations(count: int, seed: int) -> Array:
    """Uniform ones, which owe nothing to what else was drawn from that seed."""
    values = np.random.default_rng([seed, 1]).normal(size=(count, 4))
    return _made(_rotation().from_quat, values)


def _checked_names(
    what: str, names: Sequence[str] | None, count: int, choices: Collection[str] = ()
) -> tuple[str, ...] | None:
    if names is None:
        return None
    if len(names) != count:
        raise ValueError(f"{what} must have one for each of {count} rows, but has {len(names)}")
    if choices and (odd := set(names) - {"", *choices}):
        raise ValueError(f"{what} has {odd.pop()!r}, which is none of {', '.join(choices)}")
    return tuple(map(str, names))


def check_crystals(crystals: Crystals, count: int) -> Crystals:
    """Refuse any that are not those of so many grains."""
    rotations = crystals.orientations
    if rotations is not None:
        if rotations.shape != (count, 3, 3):
            raise ValueError(
                f"orientations must have the shape {count, 3, 3}, not {rotations.shape}"
            )
        if len(rows := np.flatnonzero(np.isnan(from_matrices(rotations.reshape(-1, 9))[:, 0, 0]))):
            raise ValueError(f"orientations must be rotation matrices, but row {rows[0]} is none")
    return Crystals(
        rotations,
        _checked_names("phases", crystals.phases, count),
        _checked_names("lattices", crystals.lattices, count, LATTICES),
        _checked_names("laue_classes", crystals.laue_classes, count, LAUE_CLASSES),
    )


def phase_numbers(phases: Sequence[str]) -> tuple[dict[str, int], Array]:
    """Each name's number from 1, and each grain's. Names that are such numbers keep them."""
    names = sorted(set(phases))
    own = all(name.isascii() and name.isdigit() and name[0] != "0" for name in names)
    own = own and max(map(len, names)) < 10
    numbers = {name: int(name) if own else k for k, name in enumerate(names, 1)}
    return numbers, np.array([numbers[name] for name in phases], np.int32)
