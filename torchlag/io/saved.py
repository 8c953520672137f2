"""The .npz file of a whole tessellation. docs/files.md describes its fields.

Every later release must read every earlier version. A change that an older reader would misread
takes a new version; a field that it may ignore does not.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .arrays import Archive
from .labels import Array

VERSION = 1
# Each field's kind of number, and its shape in rows N, dimensions d and k = d + 1.
_FIELDS = {
    "generators": ("f", "Nd"),
    "volumes": ("f", "N"),
    "centroids": ("f", "Nd"),
    "groups": ("i", "N"),
    "gap": ("f", ""),
    "iterations": ("i", ""),
    "converged": ("b", ""),
    "origin": ("f", "d"),
    "local_potentials": ("f", "N"),
    "local_centroids": ("f", "Nd"),
    "shares": ("f", "N"),
    "measure": ("U", ""),
    "ids": ("U", "N"),
    "eps": ("f", ""),
    "logits": ("f", "Nk"),
}
_OPTIONAL = "ids", "eps", "logits"


def write_saved(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    """The arrays, under the present version."""
    np.savez_compressed(file, torchlag_format=np.array(VERSION), **arrays)  # type: ignore[arg-type]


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
        arrays = {
            n: archive.array(n) for n in _FIELDS if n not in _OPTIONAL or n in archive.headers
        }
        sizes = dict(zip("Nd", arrays["generators"].shape, strict=False))
        sizes["k"] = sizes.get("d", 0) + 1
        for name, array in arrays.items():
            kind, axes = _FIELDS[name]
            if array.dtype.kind != kind or array.shape != tuple(sizes.get(a) for a in axes):
                raise ValueError(f"{name} has the wrong shape or type: {array.shape} {array.dtype}")
            if kind == "f" and name != "gap" and not np.isfinite(array).all():
                raise ValueError(f"{name} has NaN or infinity")
        kind = str(arrays["measure"])
        if kind not in measures:
            raise ValueError(f"this release knows no measure {kind!r}: upgrade torchlag")
        names = [f"measure_{name}" for name in measures[kind]]
        names += ["measure_bounds"] * ("measure_bounds" in archive.headers)
        return arrays | {name: archive.array(name) for name in names}
