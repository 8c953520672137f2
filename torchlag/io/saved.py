"""The .npz file of a whole tessellation. docs/outputs.md describes its fields.

Every later release must read every earlier version. A change that an older reader would misread
takes a new version; a field that it may ignore does not. Only the current version is written.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import stored
from .arrays import Archive
from .labels import Array

VERSION = 4
NOISES = "centroid_noise", "volume_noise"
# Each field's kind of number, and its shape in rows N, dimensions d and k = d + 1.
_COMMON = {
    "centroids": ("f", "Nd"),
    "volumes": ("f", "N"),
    "gap": ("f", ""),
    "iterations": ("i", ""),
    "converged": ("b", ""),
    "measure": ("U", ""),
    "ids": ("U", "N"),
    "orientations": ("f", "N33"),
    "phases": ("U", "N"),
    "lattices": ("U", "N"),
    "laue_classes": ("U", "N"),
    "unit": ("U", ""),
}
_FLAT = {
    "generators": ("f", "Nd"),
    "groups": ("i", "N"),
    "origin": ("f", "d"),
    "local_potentials": ("f", "N"),
    "local_centroids": ("f", "Nd"),
    "shares": ("f", "N"),
    "eps": ("f", ""),
    "logits": ("f", "Nk"),
    "held_out": ("f", "2"),
    **dict.fromkeys(NOISES, ("f", "N")),
}
_CURVED = {
    "seeds": ("f", "Nd"),
    "matrices": ("f", "Ndd"),
    "weights": ("f", "N"),
    "temperature": ("f", ""),
    "covariances": ("f", "Ndd"),
    "hard_volumes": ("f", "N"),
    "volume_error": ("f", ""),
}
_DRAWN = {"given_weights": ("f", "N"), "seed_tails": ("f", "Nd")}
_FIELDS = {  # by the file's ``cells``
    "affine": _FLAT | _COMMON,
    "power": _FLAT | _DRAWN | _COMMON,
    "anisotropic": _CURVED | _COMMON,
}
_OPTIONAL = {"ids", "orientations", "phases", "lattices", "unit", "eps", "logits", "seed_tails"}
_OPTIONAL |= {"laue_classes", "held_out", *NOISES}
# The kinds of number and the axes of a measure's fields. Its class checks the rest.
_MEASURES = {
    "measure_lower": ("f", 1),
    "measure_upper": ("f", 1),
    "measure_vertices": ("f", 2),
    "measure_ring_ends": ("i", 1),
    "measure_simplices": ("i", 2),
    "measure_density": ("f", 1),
    "measure_points": ("f", 2),
    "measure_weights": ("f", 1),
    "measure_width": ("f", 0),
    "measure_bounds": ("f", 2),
    "measure_periodic": ("b", 1),
}


def write_saved(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    """The arrays, with the version and the kind of cells that they define."""
    if "matrices" in arrays:
        cells = "anisotropic"
    elif "given_weights" in arrays:
        cells = "power"
    else:
        cells = "affine"
    np.savez_compressed(file, torchlag_format=VERSION, cells=cells, **arrays)  # type: ignore[arg-type]


def read_saved(path: Path, measures: Mapping[str, Sequence[str]]) -> dict[str, Array]:
    """The fields of a file, with their shapes checked. ``measures`` has each kind's fields."""
    with Archive(path) as archive:
        if "torchlag_format" not in archive.headers:
            raise ValueError("this is no saved tessellation. tl.read_grains opens label images")
        version = archive.array("torchlag_format").tolist()
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"the file has format version {version}, and this release reads up to {VERSION}: "
                "upgrade torchlag"
            )
        cells = stored.CELLS_BY_VERSION.get(version) or str(archive.array("cells"))
        if cells not in _FIELDS:
            raise ValueError(f"cells must be one of {', '.join(_FIELDS)}, but is {cells!r}")
        fields = _FIELDS[cells]
        arrays = {n: archive.array(n) for n in fields if n not in _OPTIONAL or n in archive.headers}
        sizes = dict(zip("Nd", next(iter(arrays.values())).shape, strict=False))
        sizes |= {"k": sizes.get("d", 0) + 1, "2": 2, "3": 3}
        for name, array in arrays.items():
            kind, axes = fields[name]
            shape = tuple(sizes.get(a) for a in axes)
            if array.dtype.kind != kind or array.shape != shape or array.size == 0:
                raise ValueError(f"{name} has the wrong shape or type: {array.shape} {array.dtype}")
            if kind == "f" and name != "gap" and not np.isfinite(array).all():
                raise ValueError(f"{name} has NaN or infinity")
        kind = str(arrays["measure"])
        if kind not in measures:
            raise ValueError(f"this release knows no measure {kind!r}: upgrade torchlag")
        names = [f"measure_{name}" for name in measures[kind]]
        if "measure_bounds" in archive.headers:
            names.append("measure_bounds")
        for name in names:
            arrays[name] = array = archive.array(name)
            if (array.dtype.kind, array.ndim) != _MEASURES[name]:
                raise ValueError(f"{name} has the wrong shape or type: {array.shape} {array.dtype}")
            if not np.isfinite(array).all():
                raise ValueError(f"{name} has NaN or infinity")
        return arrays
