"""A saved tessellation, back from its file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..io.reading import reading
from ..io.saved import read_saved
from ..measures.base import Measure
from ..measures.domains import Box, Mesh, Polygon, Polytope
from ..measures.samples import Samples
from .exporting import SAVED_TENSORS
from .result import Tessellation


def _measure(kind: str, fields: Mapping[str, Tensor]) -> Measure:
    if kind == "samples":
        samples = Samples(fields["points"], fields["weights"])
        samples.width = fields["width"]
        return samples._drawn_from(fields.get("bounds"))
    if kind == "polygon":
        outline, *holes = fields["vertices"].tensor_split(fields["ring_ends"][:-1])
        return Polygon(outline, holes)
    return {"box": Box, "polytope": Polytope, "mesh": Mesh}[kind](**fields)


def load(path: str | os.PathLike[str]) -> Tessellation:
    """The tessellation that ``save`` wrote to an ``.npz`` file, with its measure and ids.

    It is on the CPU and has no gradients. Nothing is unpickled.
    """
    with reading(Path(path)):
        arrays = read_saved(Path(path))
        tensors = {
            name: torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
            for name, array in arrays.items()
            if array.dtype.kind != "U"
        }
        fields = {n.removeprefix("measure_"): t for n, t in tensors.items() if "measure_" in n}
        measure, (count, d) = _measure(str(arrays["measure"]), fields), arrays["generators"].shape
        if measure.dimension != d:
            raise ValueError(f"the cells have {d} dimensions, and the measure {measure.dimension}")
        own: dict[str, Any] = {own: tensors[name] for name, own in SAVED_TENSORS.items()}
        return Tessellation(
            **own,
            measure=measure,
            _restart=torch.zeros(count + 1, d + 1, dtype=torch.float64),
            _backend="auto",
            ids=tuple(arrays["ids"].tolist()) if "ids" in arrays else None,
        )
