"""Turn what users pass into tensors, or say what is wrong with it."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import name_rows

TensorLike = Tensor | np.ndarray[Any, Any] | Sequence[Any]


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(item) for item in value)
    return isinstance(value, Tensor)


def _convert(value: Any) -> Tensor:
    if _holds_tensors(value):  # NumPy would cut them from their graph
        return torch.stack([item if isinstance(item, Tensor) else _convert(item) for item in value])
    array = np.asarray(value)
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor of real numbers, in the type that they came in. Python's floats are float64."""
    if not isinstance(value, Tensor):
        try:
            value = _convert(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, but has the type {value.dtype}")
    tensor: Tensor = value
    return tensor


def as_floats(value: Any, name: str) -> Tensor:
    """A floating-point tensor. Integers become float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.is_floating_point() else tensor.to(torch.float64)


def widen(tensor: Tensor, like: Tensor | None = None) -> Tensor:
    """The tensor in float64, on its device or that of ``like``, or on the CPU if that has none."""
    device = (tensor if like is None else like).device
    return tensor.to("cpu" if device.type == "mps" else device).to(torch.float64)


def as_points(value: Any, name: str, dimension: int | None = None) -> Tensor:
    """Finite points (count, d), with at least one row."""
    points = as_floats(value, name)
    if points.ndim != 2 or 0 in points.shape or dimension not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have the shape (count, {dimension or 'd'}) with at least one row, "
            f"but has {tuple(points.shape)}"
        )
    refuse_rows(~torch.isfinite(points).all(1), f"{name} must be finite, but has NaN or infinity")
    return points


def as_masses(value: Any, name: str, count: int, each: str) -> Tensor:
    """Finite numbers (count,), none negative and not all zero."""
    masses = as_floats(value, name)
    if masses.shape != (count,):
        raise ValueError(
            f"{name} must have the shape ({count},), one for each {each}, "
            f"but has {tuple(masses.shape)}"
        )
    refuse_rows(~torch.isfinite(masses), f"{name} must be finite, but has NaN or infinity")
    refuse_rows(masses < 0, f"{name} must not be negative, but is")
    if not masses.any():
        raise ValueError(f"{name} is all zero, so the measure has no mass")
    return masses


def refuse_rows(bad: Tensor, message: str) -> None:
    """Raise if any of ``bad`` (..., rows) is set, and name the rows and their batch item."""
    if not bad.any():
        return
    places = bad.nonzero().tolist()
    item = places[0][:-1]
    where = name_rows([place[-1] for place in places if place[:-1] == item])
    if item:
        others = len({tuple(place[:-1]) for place in places}) - 1
        where += f" of batch item {item[0] if len(item) == 1 else tuple(item)}"
        where += f", and in {others} more of the items" if others else ""
    raise ValueError(f"{message} in {where}")


def as_number(value: Any, name: str, least: float, *, strict: bool = True) -> float:
    """A finite number above ``least``, or equal to it if not ``strict``."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if least <= number < math.inf and not (strict and number == least):
            return number
    relation = "greater than" if strict else "at least"
    raise ValueError(f"{name} must be a finite number {relation} {least:g}, but is {value!r}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, at least ``least``."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}")


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of some words."""
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
