"""What a tessellation's tensors must hold before a kernel or a file sees them.

They can be changed in place, so each method asks again. The checks are operators, which compilers
keep, since each returns the mask of the rows in use.
"""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..arguments import refuse_items, refuse_rows, widen
from ..autograd.operators import define

_LARGEST_FLAT, _LARGEST_CURVED = 1e100, 1e30  # curved cells need products of more factors
# The power of length in each tensor that the cells are found from.
_POWERS = {
    **dict.fromkeys(("matrices", "shares"), 0),
    **dict.fromkeys(
        ("generators", "seeds", "seed_tails", "centroids", "local_centroids", "origin"), 1
    ),
    **dict.fromkeys(("local_potentials", "weights", "covariances"), 2),
}
_IN_FILES = {"_potentials": "local_potentials", "_offsets": "local_centroids"}


def float_fields(result: Any) -> tuple[list[Tensor], str]:
    """A result's floating-point tensors and their names. A failed solve's gap may be infinite."""
    tensors, names = [], ""
    for field in fields(result):
        value = getattr(result, field.name)
        if isinstance(value, Tensor) and value.is_floating_point() and field.name != "gap":
            tensors.append(value.detach())
            names += _IN_FILES.get(field.name, field.name.lstrip("_")) + " "
    return tensors, names


def _refuse(bad: Tensor, batch_axes: int, message: str) -> None:
    if bad.ndim == batch_axes:
        refuse_items(bad, f"the tessellation's {message}{{}}")
    else:
        rows = bad.reshape(*bad.shape[: batch_axes + 1], -1).any(-1)
        refuse_rows(rows, f"the tessellation's {message}")


def _check_values(tensors: list[Tensor], names: str, width: Tensor, largest: float) -> None:
    """Refuse NaN, infinity and what is over ``largest`` in the measure's frame."""
    if width.numel() == 0:
        return
    least_width = float(width.min())
    for name, tensor in zip(names.split(), tensors, strict=True):
        size = float(tensor.abs().max()) if tensor.numel() else 0.0
        if not math.isfinite(size):
            # In float16, a volume of 65,520 has become infinite by itself.
            bad = tensor.isnan() if tensor.dtype == torch.float16 else ~tensor.isfinite()
            _refuse(bad, width.ndim, f"{name} must be finite, but has NaN or infinity")
        elif name in _POWERS and size > largest * least_width ** _POWERS[name]:
            own = width.reshape(*width.shape, *[1] * (tensor.ndim - width.ndim))
            is_large = widen(tensor, own).abs() > largest * own ** _POWERS[name]
            _refuse(is_large, width.ndim, f"{name} is too large for float64")


def check_flat(groups: Tensor, width: Tensor, tensors: list[Tensor], names: str) -> Tensor:
    """Those of a ``Tessellation``. ``width`` is the measure's, in the shape of the batch."""
    _check_values(tensors, names, width, _LARGEST_FLAT)
    highest = groups.cummax(-1).values
    before = torch.nn.functional.pad(highest[..., :-1], (1, 0), value=-1)
    refuse_rows(
        (groups < -1) | (groups > before + 1),
        "the tessellation's groups must count from 0 in order of appearance, with −1 outside a "
        "mask, but does not",
    )
    refuse_items(highest[..., -1] < 0, "the tessellation's groups leaves no row in use{}")
    return (groups >= 0).contiguous()


def check_curved(
    matrices: Tensor, temperature: Tensor, width: Tensor, tensors: list[Tensor], names: str
) -> Tensor:
    """Those of an ``AnisotropicTessellation``. A masked row's matrix is zero."""
    _check_values(tensors, names, width, _LARGEST_CURVED)
    used = matrices.flatten(-2).ne(0).any(-1)
    is_definite = torch.linalg.cholesky_ex(matrices / 2 + matrices.mT / 2).info == 0
    refuse_rows(
        used & ~is_definite, "the tessellation's matrices must be positive definite, but is not"
    )
    refuse_items(~used.any(-1), "the tessellation's matrices must hold some cells, but is zero{}")
    refuse_items(temperature <= 0, "the tessellation's temperature must be positive, but is not{}")
    return used.contiguous()


def _fake_flat(groups: Tensor, **rest: Any) -> Tensor:
    return groups.new_empty(groups.shape, dtype=torch.bool)


def _fake_curved(matrices: Tensor, **rest: Any) -> Tensor:
    return matrices.new_empty(matrices.shape[:-2], dtype=torch.bool)


checked_flat = define(check_flat, "names", 1, _fake_flat)
checked_curved = define(check_curved, "names", 1, _fake_curved)
