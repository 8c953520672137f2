"""A saved tessellation, back from its file."""

import os
from pathlib import Path

import torch

from ..calls.starts import WarmStart
from ..io.reading import reading
from ..io.saved import read_saved
from ..measures.base import required_fields, restored
from .exporting import SAVED_LOCAL, SAVED_TENSORS
from .result import Local, Tessellation, assemble


def load(path: str | os.PathLike[str]) -> Tessellation:
    """The tessellation that ``save`` wrote to an ``.npz`` file, with its measure and ids.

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
        measure, d = restored(str(arrays["measure"]), fields), arrays["generators"].shape[1]
        if measure.width.ndim:
            raise ValueError("the measure is a batch, and a file holds a single tessellation")
        if measure.dimension != d:
            raise ValueError(f"the cells have {d} dimensions, and the measure {measure.dimension}")
        return assemble(
            Local(*(tensors[name] for name in SAVED_LOCAL)),
            WarmStart.of_generators(torch.zeros_like(tensors["generators"])),
            "auto",
            **{name: tensors[name] for name in SAVED_TENSORS},
            measure=measure,
            eps=tensors.get("eps"),
            _logits=tensors.get("logits"),
            ids=tuple(arrays["ids"].tolist()) if "ids" in arrays else None,
        )
