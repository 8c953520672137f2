"""The kinds of output: what each has a place for, its files, and the grid of those with voxels."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arguments import as_count
from ..io.crystals import Crystals, phase_numbers
from ..io.extras import require
from ..io.labels import Array, whole_ids
from ..io.limits import check_voxels
from ..io.staging import check_writable

VOXEL_SUFFIXES = (".tesr", ".vti", ".npy", ".tif", ".tiff")
SEED_SUFFIXES = (".csv", ".coo")
SUFFIXES = (".npz", *SEED_SUFFIXES, ".vtu", *VOXEL_SUFFIXES)
FLAT_SUFFIXES = (".coo", ".vtu")
_BESIDE_COO = ".weight", ".id", ".ori", ".group", ".planes"  # Neper has a file for each property
_LEAST_ID = {".tesr": 1, ".npy": 0, ".tif": 0, ".tiff": 0}  # these hold only whole numbers
PLAIN_NAME = re.compile(r"(?!-)[\w./+-]+", re.ASCII)  # Neper's options have no way to quote a name
_CRYSTALS = "orientations", "phases", "lattices", "Laue classes"
_NO_PLACE: dict[str, Sequence[str]] = {
    **dict.fromkeys((".csv", ".vtu"), ("phase names", "lattices", "Laue classes")),
    **dict.fromkeys((".coo", ".tesr"), ("phase names", "mixed lattices", "unit")),
    **dict.fromkeys((".tif", ".tiff"), _CRYSTALS),
    ".npy": (*_CRYSTALS, "unit"),
}


def dropped_by(suffix: str, crystals: Crystals, unit: str | None) -> list[str]:
    """What is known of the grains, and has no place in such a file."""
    known = {name: own is not None for name, own in (crystals._asdict() | {"unit": unit}).items()}
    numbers = phase_numbers(crystals.phases)[0] if crystals.phases else {}
    known["phase names"] = any(name != str(number) for name, number in numbers.items())
    classes = crystals.effective_classes()
    known["mixed lattices"] = len(set(classes)) > 1
    known["Laue classes"] = classes != crystals._replace(laue_classes=None).effective_classes()
    return [name for name in _NO_PLACE.get(suffix, ()) if known[name]]


def files_of(path: Path) -> list[Path]:
    """The files that an output may stand for."""
    return [path, *map(path.with_suffix, _BESIDE_COO if path.suffix.lower() == ".coo" else ())]


def file_warnings(path: Path, ids: Sequence[str]) -> list[str]:
    """The warnings that an output's name and the cells' ids call for."""
    suffix = path.suffix.lower()
    if suffix == ".coo" and not PLAIN_NAME.fullmatch(path.name):
        return [
            f"Neper cannot open {path.name}: "
            "use a name of letters, digits, dots, dashes and underscores"
        ]
    if suffix in _LEAST_ID and whole_ids(ids, _LEAST_ID[suffix]) is None:
        return [
            f"a {suffix} file cannot hold these ids, so it numbers the grains from 1, in the order "
            "of their rows. A .vti holds any ids"
        ]
    return []


def check_dimension(path: Path, dimension: int) -> None:
    """Refuse a format that has no place for so many."""
    if path.suffix.lower() in (".coo", *VOXEL_SUFFIXES) and dimension not in (2, 3):
        raise ValueError(f"cannot write {path}: it needs 2 or 3 dimensions, not {dimension}")


def check_output(path: Path, is_curved: bool) -> None:
    """Refuse an output that could not be written, before any work is spent on it."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot write {path}: its suffix must be one of {', '.join(SUFFIXES)}")
    if is_curved and suffix in FLAT_SUFFIXES:
        others = ", ".join(own for own in SUFFIXES if own not in FLAT_SUFFIXES)
        raise ValueError(
            f"cannot write {path}: a {suffix} file needs flat faces, and anisotropic cells are "
            f"curved. Use one of {others}"
        )
    if suffix in (".tif", ".tiff"):
        require("tifffile", "TIFF files")
    for file in files_of(path):
        check_writable(file)


def suited_to_fft(shape: Sequence[int]) -> list[int]:
    """Each count, raised until its only prime factors are 2, 3 and 5."""
    from scipy.fft import next_fast_len

    return [next_fast_len(count, real=True) for count in shape]


def grid_shape(bounds: Array, resolution: int | Sequence[int] | None, cells: int) -> list[int]:
    """The shape [z,] y, x of a grid. By default it has about 1,000 near cubes to a cell."""
    sides = bounds[1] - bounds[0]
    sides = np.maximum(sides / max(sides.max(), 1e-300), 1e-9)
    if resolution is None:
        voxels = min(max(1000 * cells, 2**16), max(2**24, 30 * cells))
        longest = (voxels / math.prod(sides)) ** (1 / len(sides))
        return suited_to_fft([max(1, round(side * longest)) for side in sides[::-1]])
    given = resolution if np.iterable(resolution) else [resolution]
    counts = [as_count(n, "resolution") for n in given]
    if len(counts) not in (1, len(sides)):
        raise ValueError(f"resolution must be one number or {len(sides)}, x first, not {counts}")
    check_voxels(counts, 4, "resolution")
    if len(counts) == 1:
        counts = [max(1, round(side * counts[0])) for side in sides]
    check_voxels(counts, 4, "resolution")
    return counts[::-1]
