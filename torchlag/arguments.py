"""Turn what users pass into tensors, or say what is wrong with it."""

import functools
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


@functools.cache
def _makes_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add_(1)
    except (TypeError, RuntimeError):
        return False
    return True


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs and some others do not, and the host does their solves."""
    if device.type in ("cpu", "cuda", "meta", "mps"):
        return device.type != "mps"
    return _makes_float64(device)


def widen(tensor: Tensor, like: Tensor | None = None) -> Tensor:
    """The tensor in float64, on its device or that of ``like``, or on the CPU if that has none."""
    device = (tensor if like is None else like).device
    if tensor.dtype == torch.float64 and tensor.device == device:
        return tensor
    return tensor.to(device if has_float64(device) else "cpu").to(torch.float64)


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
    if bad.is_meta or not bad.any():
        return
    places = bad.nonzero().tolist()
    item = places[0][:-1]
    where = name_rows([place[-1] for place in places if place[:-1] == item])
    if item:
        others = len({tuple(place[:-1]) for place in places}) - 1
        where += f" of batch item {item[0] if len(item) == 1 else tuple(item)}"
        where += f", and in {others} more of the items" if others else ""
    raise ValueError(f"{message} in {where}")


def refuse_items(bad: Tensor, message: str) -> None:
    """Raise if any of ``bad`` (...,) is set. The first such item is named in place of {}."""
    if not bad.is_meta and bad.any():
        place = bad.nonzero()[0].tolist()
        where = f" in batch item {place[0] if len(place) == 1 else tuple(place)}" if place else ""
        raise ValueError(message.format(where))


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """The leading dimensions of some arguments, broadcast."""
    common: tuple[int, ...] = ()
    for shape in shapes.values():
        if any(
            a != b and a != 1 and b != 1 for a, b in zip(shape[::-1], common[::-1], strict=False)
        ):
            said = " and ".join(f"{tuple(own)} for the {name}" for name, own in shapes.items())
            raise ValueError(f"the batch dimensions must broadcast, but are {said}")
        extra = len(shape) - len(common)
        padded = zip((1,) * -extra + tuple(shape), (1,) * extra + common, strict=True)
        common = tuple(b if a == 1 else a for a, b in padded)
    return common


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
