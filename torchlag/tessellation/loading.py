"""A saved tessellation, back from its file."""

import os
from pathlib import Path
from typing import Any

import torch

from ..arguments import refuse_rows
from ..calls.starts import WarmStart
from ..io.crystals import Crystals, check_crystals
from ..io.reading import reading
from ..io.saved import read_saved
from ..io.units import check_unit
from ..measures.base import required_fields, restored
from ..measures.periods import as_flags
from .anisotropic import TENSORS, AnisotropicTessellation
from .result import SAVED_LOCAL, SAVED_TENSORS, Local, Tessellation, assemble


def _curved(tensors: dict[str, Any], **rest: Any) -> AnisotropicTessellation:
    matrices, d = tensors["matrices"], tensors["seeds"].shape[1]
    if d not in (2, 3) or not matrices.any():
        raise ValueError("matrices must hold some cells, in 2 or 3 dimensions")
    is_sound = (matrices == matrices.mT).all((1, 2)) & (torch.linalg.eigvalsh(matrices)[:, 0] > 0)
    refuse_rows(matrices.any((1, 2)) & ~is_sound, "matrices must be positive definite, but is not")
    if not tensors["temperature"] > 0:
        raise ValueError("temperature must be positive")
    return AnisotropicTessellation(**{name: tensors[name] for name in TENSORS}, **rest)


def _described(arrays: dict[str, Any], tensors: dict[str, Any]) -> dict[str, Any]:
    """What the file says of the grains that the cells stand for."""
    listed: list[str] = [name for name in ("ids", "phases", "lattices") if name in arrays]
    found = {name: tuple(arrays[name].tolist()) for name in listed}
    names = found.get("phases"), found.get("lattices")
    check_crystals(Crystals(arrays.get("orientations"), *names), len(arrays["volumes"]))
    unit = check_unit(str(arrays["unit"])) if "unit" in arrays else None
    return {**found, "orientations": tensors.get("orientations"), "unit": unit}


def load(path: str | os.PathLike[str]) -> Tessellation | AnisotropicTessellation:
    """The tessellation that ``save`` wrote to an ``.npz`` file, with its measure and grains.

    It is on the CPU and has no gradients. Nothing is unpickled.
    """
    with reading(Path(path)):
        arrays = read_saved(Path(path), required_fields())
        tensors = {
            name: torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
            for name, array in arrays.items()
            if array.dtype.kind != "U"
        }
        fields = {n.removeprefix("measure_"): t for n, t in tensors.items() if "measure_" in n}
        d = arrays["centroids"].shape[1]
        flags = as_flags(fields.get("periodic", False), d, "measure_periodic")
        measure = restored(str(arrays["measure"]), fields, flags)
        if measure.width.ndim:
            raise ValueError("the measure is a batch, and a file holds a single tessellation")
        if measure.dimension != d:
            raise ValueError(f"the cells have {d} dimensions, and the measure {measure.dimension}")
        described = _described(arrays, tensors)
        if "matrices" in arrays:
            return _curved(tensors, measure=measure, **described)
        if any(flags) and "given_weights" not in arrays:
            raise ValueError("the measure is periodic, and the cells are not")
        return assemble(
            Local(*(tensors[name] for name in SAVED_LOCAL)),
            WarmStart.of_generators(torch.zeros_like(tensors["generators"])),
            "auto",
            **{name: tensors[name] for name in SAVED_TENSORS},
            measure=measure,
            eps=tensors.get("eps"),
            _logits=tensors.get("logits"),
            _weights=tensors.get("given_weights"),
            **described,
        )
