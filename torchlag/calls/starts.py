"""Warm starts: what a result keeps for a later solve, and what a call takes from it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import stored
from ..arguments import as_floats, widen
from .results import Result, register_result
from .rows import Rows


@register_result()
@dataclass(frozen=True, eq=False, repr=False)
class WarmStart(Result):
    """The tensors of ``solvers.interface.Start``. Pickles of results name this class."""

    affine: Tensor  # (..., N, d + 1)
    mu: Tensor  # (...,)
    smoothing: Tensor  # (...,): ε on samples, and the background density on a domain
    pairs: Tensor  # (..., N, 2)
    on_path: Tensor  # (...,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.warm_start_state(state))

    @classmethod
    def of_generators(cls, generators: Tensor) -> "WarmStart":
        """A start that serves only the paper's solvers."""
        zeros = generators.new_zeros(generators.shape[:-2])
        pairs = zeros.new_full((*generators.shape[:-1], 2), -1, dtype=torch.int64)
        return cls(torch.nn.functional.pad(generators, (0, 1)), zeros, zeros, pairs, zeros > 0)


class Restartable:
    """A result that can be a later call's ``start``."""

    _start: WarmStart

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.result_state(state, WarmStart))


_Maybe = Tensor | None


def _check_shape(warm: WarmStart, rows: Rows) -> None:
    shape, earlier = rows.points.shape, (*warm.affine.shape[:-1], warm.affine.shape[-1] - 1)
    if earlier != shape[-len(earlier) :]:
        raise ValueError(
            f"start must come from points of the shape {tuple(shape)}, but came from {earlier}"
        )


def check_start(start: Any, rows: Rows) -> Restartable:
    """An earlier result that suits these rows."""
    if not isinstance(start, Restartable):
        raise ValueError(
            f"start must be an earlier solve's result, but is of the type {type(start).__name__}"
        )
    _check_shape(start._start, rows)
    return start


def start_tensors(
    start: Any, rows: Rows, solver: str, width: Tensor
) -> tuple[_Maybe, _Maybe, _Maybe, _Maybe, _Maybe]:
    """A call's ``start``, with the shape of its batch."""
    if start is None:
        return (None,) * 5
    if isinstance(start, Restartable) or solver == "newton":
        warm = check_start(start, rows)._start
    else:
        generators = torch.atleast_2d(widen(as_floats(start, "start"), rows.points))
        _check_shape(warm := WarmStart.of_generators(generators / width), rows)
    *items, n, d = rows.points.shape
    device = rows.points.device
    return (
        widen(warm.affine.detach(), rows.points).expand(*items, n, d + 1),
        widen(warm.mu, rows.points).expand(items),
        widen(warm.smoothing, rows.points).expand(items),
        warm.pairs.to(device).expand(*items, n, 2),
        warm.on_path.to(device).expand(items),
    )
