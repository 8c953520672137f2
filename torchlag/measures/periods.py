"""Points on a periodic box: which image of the box each is in, and its image in the box itself.

A *spoke* is a point less the box's middle, or any other difference of two points.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import widen
from .base import Measure, periodic_axes

# Of a period. Rows are wrapped this far off the box's sides, where many stand by design. Otherwise
# rounding could part two that are equal but for a period.
_SEAM = 1.2345678e-4
_MOST_LAPS, _REFUSED = 1e15, 1e200  # beyond the first, float64 can't place a row in its period


def as_flags(periodic: Any, d: int, name: str = "periodic") -> tuple[bool, ...]:
    """One flag for each of d axes, from one for all or from as many."""
    flags = periodic.tolist() if isinstance(periodic, Tensor | np.ndarray) else periodic
    flags = flags if isinstance(flags, list | tuple) else [flags] * d
    if len(flags) != d or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(
            f"{name} must be True, False or {d} such flags, one for each axis, but is {periodic!r}"
        )
    if d > 3 and any(flags):
        raise ValueError(f"{name} needs 1, 2 or 3 dimensions, not {d}")
    return tuple(map(bool, flags))


def refuse_periodic(measure: Any, what: str) -> None:
    """For the calls that need the set C."""
    if isinstance(measure, Measure) and periodic_axes(measure):
        raise ValueError(
            f"{what} needs the convex set of a measure's barycentres, and a periodic box has none: "
            "its cells' centroids are fixed only up to whole periods. fit and transport work on it"
        )


def periods_of(measure: Measure, like: Tensor) -> Tensor:
    """Those of a periodic measure, (..., 1, d), on a tensor's device. An axis with walls has 0."""
    lower, upper = widen(measure.bounds, like).split(1, -2)
    return (upper - lower) * lower.new_tensor(periodic_axes(measure))


def laps_in(measure: Measure, spokes: Tensor, seam: float = 0.0) -> Tensor:
    """The whole periods in spokes (..., N, d), as floats."""
    periods = periods_of(measure, spokes)
    return torch.where(periods > 0, (spokes.detach() / periods + (0.5 + seam)).floor(), 0.0)


def wrapped(measure: Measure, spokes: Tensor) -> Tensor:
    """The spokes less those periods. On a measure with none, they are as they came."""
    if not periodic_axes(measure):
        return spokes
    return spokes - laps_in(measure, spokes) * periods_of(measure, spokes)


def wrapped_rows(measure: Measure, spokes: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a call's rows, with the whole periods that each lost.

    A row that is too far to be placed is put further, where the operators refuse it by name.
    """
    if not periodic_axes(measure):
        return spokes, spokes.new_zeros(())
    laps = laps_in(measure, spokes, _SEAM)
    rest = spokes - laps * periods_of(measure, spokes)
    return torch.where(laps.abs() < _MOST_LAPS, rest, _REFUSED), laps


def in_box(measure: Measure, points: Tensor) -> Tensor:
    """The images of points (..., N, d) that lie between the periodic sides."""
    if not periodic_axes(measure):
        return points
    lower, upper = widen(measure.bounds, points).split(1, -2)
    periods = periods_of(measure, points)
    moved = points - laps_in(measure, points - (lower + upper) / 2) * periods
    return torch.where(periods > 0, moved.clamp(lower, upper), points)
