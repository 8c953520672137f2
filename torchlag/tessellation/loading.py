"""A saved tessellation, back from its file."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import refuse_items, refuse_rows
from ..calls.starts import WarmStart
from ..io.crystals import Crystals, check_crystals
from ..io.reading import reading
from ..io.saved import NOISES, read_saved
from ..io.units import check_unit
from ..measures.base import WIDTHS, Measure, periodic_axes, required_fields, restored
from ..measures.periods import as_flags, wrapped
from ..measures.rings import are_ring_ends
from ..ops.runtime.jit import Array
from .anisotropic import TENSORS, AnisotropicTessellation
from .base import check_whole
from .result import SAVED_LOCAL, SAVED_TENSORS, Local, Tessellation, assemble
from .ties import Ties

_NARROW = "centroids", "volumes", "covariances", "hard_volumes", "volume_error"
_NOT_NEGATIVE = (
    "volumes",
    "shares",
    "hard_volumes",
    "eps",
    "volume_error",
    "held_out",
    "iterations",
    *NOISES,
)
_WIDEST_BOUNDS, _FURTHEST_ORIGIN = 1e50, 1e15  # in widths


def _tensor(name: str, array: Array) -> Tensor:
    """In the type that a result has, whichever another program has saved it in."""
    kind = array.dtype.kind
    if kind == "f" and name in _NARROW and array.itemsize <= 8:
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    return torch.from_numpy(array.astype({"f": np.float64, "i": np.int64, "b": bool}[kind]))


def _check_measure_fields(fields: dict[str, Tensor], flags: tuple[bool, ...]) -> None:
    """What no measure's class looks at."""
    if "width" in fields and not WIDTHS[0] < fields["width"] < WIDTHS[1]:
        raise ValueError(
            f"measure_width must lie between {WIDTHS[0]:g} and {WIDTHS[1]:g}, "
            f"but is {float(fields['width']):g}"
        )
    if "bounds" in fields:
        if fields["bounds"].shape != (2, len(flags)):
            raise ValueError(f"measure_bounds must have the shape (2, {len(flags)})")
        lower, upper = fields["bounds"]
        if ((upper < lower) | ((upper == lower) & torch.tensor(flags))).any():
            raise ValueError("measure_bounds must have the lower corner first, and then the upper")
    if "ring_ends" in fields:
        count = len(fields["vertices"])
        if not are_ring_ends(fields["ring_ends"].tolist(), count):
            raise ValueError(
                f"measure_ring_ends must rise by 3 or more at a time, up to the {count} vertices"
            )


def _measure(kind: str, tensors: dict[str, Tensor]) -> Measure:
    fields = {n.removeprefix("measure_"): t for n, t in tensors.items() if "measure_" in n}
    d = tensors["centroids"].shape[1]
    flags = as_flags(fields.get("periodic", False), d, "measure_periodic")
    _check_measure_fields(fields, flags)
    try:
        measure = restored(kind, fields, flags)
    except (ValueError, RuntimeError) as error:  # Qhull raises the second, with many lines
        reason = str(error).splitlines()[0]
        raise ValueError(f"the measure's fields are damaged: {reason}") from None
    if measure.dimension != d:
        raise ValueError(f"the cells have {d} dimensions, and the measure {measure.dimension}")
    sides = measure.bounds.diff(dim=0)[0] / measure.width
    if (sides[list(flags)] < 1 / _WIDEST_BOUNDS).any():
        raise ValueError("the measure's bounds have a period that is too small for float64")
    if not sides.max() < _WIDEST_BOUNDS:
        raise ValueError("measure_width is too small for float64 beside the measure's bounds")
    return measure


def _check_signs(tensors: dict[str, Tensor]) -> None:
    for name in _NOT_NEGATIVE:
        if name in tensors:
            refuse = refuse_rows if tensors[name].ndim else refuse_items
            refuse(tensors[name] < 0, f"{name} must not be negative, but is")


def _curved(tensors: dict[str, Any], **rest: Any) -> AnisotropicTessellation:
    if tensors["seeds"].shape[1] not in (2, 3):
        raise ValueError("matrices must hold some cells, in 2 or 3 dimensions")
    is_skew = (tensors["matrices"] != tensors["matrices"].mT).any((1, 2))
    refuse_rows(is_skew, "matrices must be positive definite and symmetric, but is not")
    tess = AnisotropicTessellation(**{name: tensors[name] for name in TENSORS}, **rest)
    check_whole(tess)
    return tess


def _flat(tensors: dict[str, Any], **rest: Any) -> Tessellation:
    if periodic_axes(rest["measure"]) and "given_weights" not in tensors:
        raise ValueError("the measure is periodic, and the cells are not")
    distance = (tensors["origin"] - tensors["origin"].clamp(*rest["measure"].bounds)).abs().max()
    if not distance < _FURTHEST_ORIGIN * rest["measure"].width:
        raise ValueError("origin is too far from the measure's bounds for float64")
    tess = assemble(
        Local(*(tensors[name] for name in SAVED_LOCAL)),
        WarmStart.of_generators(torch.zeros_like(tensors["generators"])),
        "auto",
        **{name: tensors[name] for name in SAVED_TENSORS},
        eps=tensors.get("eps"),
        _logits=tensors.get("logits"),
        _weights=tensors.get("given_weights"),
        _held_out=tensors.get("held_out"),
        _seed_tails=tensors.get("seed_tails"),
        **{name: tensors.get(name) for name in NOISES},
        **rest,
    )
    shares = tensors["shares"]
    if not abs(float(shares.sum()) - 1) < 1e-3:
        raise ValueError(f"shares must sum to 1, but sums to {float(shares.sum()):g}")
    if "seed_tails" in tensors:
        sizes = tess.generators.abs() + tess.measure.bounds.abs().amax(0)
        is_large = (tensors["seed_tails"].abs() > 1e-6 * sizes).any(1)
        refuse_rows(is_large, "seed_tails must be roundings of the seeds, but is larger")
    check_whole(tess)
    refuse_rows((tess.groups < 0) & (shares > 0), "groups is −1 for a cell that has shares")
    leaders = Ties(tess.groups.numpy(), shares.numpy()).leaders[tess.groups.numpy()]
    apart = wrapped(tess.measure, tensors["local_centroids"] - tensors["local_centroids"][leaders])
    refuse_rows(
        (tess.groups >= 0) & (apart.abs().amax(1) > 1e-3 * tess.measure.width),
        "groups ties cells that have different centroids",
    )
    return tess


def _described(arrays: dict[str, Any], tensors: dict[str, Any]) -> dict[str, Any]:
    """What the file says of the grains that the cells stand for."""
    listed = "ids", "phases", "lattices", "laue_classes"
    found: dict[str, Any] = {n: tuple(arrays[n].tolist()) for n in listed if n in arrays}
    names = found.get("phases"), found.get("lattices"), found.get("laue_classes")
    check_crystals(Crystals(arrays.get("orientations"), *names), len(arrays["volumes"]))
    unit = check_unit(str(arrays["unit"])) if "unit" in arrays else None
    return {**found, "orientations": tensors.get("orientations"), "unit": unit}


def load(path: str | os.PathLike[str]) -> Tessellation | AnisotropicTessellation:
    """The tessellation that ``save`` wrote to an ``.npz`` file, with its measure and grains.

    It is on the CPU and has no gradients. Nothing is unpickled.
    """
    with reading(Path(path)):
        arrays = read_saved(Path(path), required_fields())
        tensors = {name: _tensor(name, x) for name, x in arrays.items() if x.dtype.kind != "U"}
        _check_signs(tensors)
        measure = _measure(str(arrays["measure"]), tensors)
        build = _curved if "matrices" in arrays else _flat
        return build(tensors, measure=measure, **_described(arrays, tensors))
