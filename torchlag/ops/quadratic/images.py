"""The images of quadratic functions on a periodic box, by the shifts of ``ops.cells.torus``.

An image is the same form about an origin that is moved by whole periods. A soft cell is the sum
of its images' shares, so the fit stays convex, and its moments are those of the whole cell.
"""

from typing import Any

import torch
from torch import Tensor

from ..cells.torus import UNITS, laps_of

MOST_LAPS = 7  # only in a box that is thinner than its samples' spacing do further images count
_BASE = 4 * MOST_LAPS + 1  # the values that the difference of two such laps can take


def ways_of(shifts: Tensor, periods: Tensor) -> Tensor:
    """The vectors (..., d) of shifts (...,). The periods broadcast with them."""
    return torch.stack([laps_of(shifts, a) for a in range(periods.shape[-1])], -1) * periods


def images_between(low: Tensor, high: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's shift 0, and those with vectors between its two (E, d). Returns rows, shifts."""
    first = torch.where(periods > 0, (low / periods).ceil().clamp(-MOST_LAPS, 0), 0).long()
    counts = torch.where(periods > 0, (high / periods).floor().clamp(0, MOST_LAPS), 0).long()
    counts += 1 - first
    rows = torch.repeat_interleave(totals := counts.prod(1))
    numbers = torch.arange(len(rows), device=rows.device) - (totals.cumsum(0) - totals)[rows]
    shifts = torch.zeros_like(rows)
    for a in range(low.shape[1]):
        shifts += (first[rows, a] + numbers % counts[rows, a]) * UNITS[a]
        numbers //= counts[rows, a]
    return rows, shifts


def keyed(first: Any, second: Any, count: int, shifts: Any) -> Any:
    """One number for each pair of ``count`` nodes, and the second one's shift unless None."""
    keys = first * count + second
    if shifts is not None:
        for a in range(len(UNITS)):
            keys = keys * _BASE + (laps_of(shifts, a) + _BASE // 2)
    return keys


def unkeyed(keys: Tensor, count: int, wraps: bool) -> tuple[Tensor, Tensor | None]:
    """The reverse: pairs (E, 2) and any shifts."""
    shifts = torch.zeros_like(keys)
    for unit in UNITS[::-1] if wraps else ():
        keys, shifts = keys // _BASE, shifts + (keys % _BASE - _BASE // 2) * unit
    return torch.stack([keys // count, keys % count], 1), shifts if wraps else None
