"""The axes in which programs give orientations, and the rotations into ours.

A file's orientation R takes a vector from its maker's crystal axes to its maker's sample axes. Ours
is F R C. F takes the sample axes to those of the positions, which are the *map's*. C takes our
crystal axes, in which a hexagonal x lies along a, to the maker's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .crystals import Array

FRAMES = {  # F. Its columns are the sample's axes, in the map's
    "map": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "edax1": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],  # a half turn about x + y
    "edax2": [[0, -1, 0], [-1, 0, 0], [0, 0, -1]],  # about x − y
    "edax3": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],  # about x
    "edax4": [[-1, 0, 0], [0, 1, 0], [0, 0, -1]],  # about y
    "oxford": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],  # about x
}
CRYSTAL_AXES = ("a", "a*")
UNTURNED = (
    "grains without a lattice keep their crystal axes. If they are hexagonal, give "
    "--lattice hP or --lattice PHASE=hP, so that their x is turned from a* to a"
)
_COS_30 = math.sqrt(3) / 2
_A_STAR = [[_COS_30, 0.5, 0], [-0.5, _COS_30, 0], [0, 0, 1]]  # C, since a lies 30° before a*


class Maker(NamedTuple):
    """The usual convention of a file's program, and what to say where the file cannot confirm it.

    The default is our own, which is also that of every format of images.
    """

    frame: str = "map"
    crystal_x: str = "a"
    frame_note: str = ""
    frame_warning: str = ""
    crystal_x_warning: str = ""


def check_choice(name: str, value: object, choices: Sequence[str]) -> str | None:
    """A user's frame or crystal axis, if any, in lower case."""
    if value is None:
        return None
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, but is {value!r}")
    return value.lower()


def in_map_axes(
    orientations: Array, frame: str | None, maker: Maker, notes: list[str], warnings: list[str]
) -> Array:
    """F R, for the user's frame or else the maker's."""
    if frame is None:
        frame = maker.frame
        if maker.frame_warning:
            warnings.append(maker.frame_warning)
        if maker.frame_note:
            notes.insert(0, maker.frame_note)
    if frame == "map":
        return orientations
    notes.append(f"the orientations are turned from the frame {frame} into the map's axes")
    return np.array(FRAMES[frame], np.float64) @ orientations


def with_x_along_a(
    orientations: Array,
    lattices: Sequence[str],
    crystal_x: str | None,
    maker: Maker,
    notes: list[str],
    warnings: list[str],
) -> Array:
    """R C for the hexagonal grains, for the user's crystal axis or else the maker's."""
    is_hexagonal = np.array([lattice == "hP" for lattice in lattices])
    if crystal_x is None and is_hexagonal.any() and maker.crystal_x_warning:
        warnings.append(maker.crystal_x_warning)
    if (crystal_x or maker.crystal_x) == "a":
        return orientations
    if not all(lattices):
        if crystal_x is None or is_hexagonal.any():
            notes.append(UNTURNED)
        else:
            warnings.append(UNTURNED)
    if not is_hexagonal.any():
        return orientations
    notes.append("the hexagonal crystals' x is turned from a* to a")
    return np.where(is_hexagonal[:, None, None], orientations @ np.array(_A_STAR), orientations)
