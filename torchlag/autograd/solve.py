"""The solve, with its derivatives."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from . import operators
from .forward import SolveOutputs
from .functions import Rule, Tensors, or_zeros
from .settings import decode


class Call(NamedTuple):
    """The tensors of ``forward.solve``. The measure's follow them, one by one."""

    points: Tensor
    volumes: Tensor
    noise: Tensor | None
    mask: Tensor
    start_affine: Tensor | None
    start_mu: Tensor | None
    start_smoothing: Tensor | None
    start_pairs: Tensor | None
    start_on_path: Tensor | None
    frame: Tensor


_CALL = len(Call._fields)
_SOLUTION = 9  # the tensors that a point begins with. The frame and the measure follow


class Solve(Rule):
    """From a ``Call`` and a measure's tensors to a ``SolveOutputs``.

    On samples a last input (..., 2) has each item's *regularisers*: its ε, and a factor on its
    barrier's weight μ. That factor is 1, and is there for its derivative.
    """

    outputs = 2

    def _measure_and_regularisers(self, tensors: Tensors) -> tuple[list[Any], Any]:
        if decode(self.settings).is_sampled and len(tensors) == 3:
            return list(tensors[:2]), tensors[2]
        return list(tensors), None

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        measure, regularisers = self._measure_and_regularisers(inputs[_CALL:])
        eps = None if regularisers is None else regularisers[..., 0]
        return operators.solve(*inputs[:_CALL], self.settings, measure, eps)

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        solved = SolveOutputs(*outputs)
        barrier = solved.anchors, solved.pairs, solved.mu
        at = solved.affine, solved.owners, *barrier, solved.smoothing
        return *inputs[:3], *at, *inputs[_CALL - 1 :]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        solution, frame = point[:_SOLUTION], point[_SOLUTION]
        measure, regularisers = self._measure_and_regularisers(point[_SOLUTION + 1 :])
        wants_measure, wants_regularisers = self._measure_and_regularisers(wanted[_CALL:])
        cotangents = (or_zeros(x, solution[3]) for x in upstream)
        wants = any(wants_measure), bool(wants_regularisers)
        on_points, on_volumes, *by_item, on_logs, on_noise = operators.vjp(
            *solution, *cotangents, frame, self.settings, *wants, measure
        )
        on_rest: list[Tensor | None] = [None] * len(measure)
        if any(wants_measure):
            pairs = zip(by_item, measure, strict=True)
            on_rest = [on.sum_to_size(own.shape).to(own.device) for on, own in pairs]
        if wants_regularisers:
            on_rest.append(_relative(on_logs, regularisers))
        return on_points, on_volumes, on_noise, *[None] * (_CALL - 3), *on_rest

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        solution, frame = point[:_SOLUTION], point[_SOLUTION]
        measure, regularisers = self._measure_and_regularisers(point[_SOLUTION + 1 :])
        in_measure, in_regularisers = self._measure_and_regularisers(changes[_CALL:])
        in_rows, items = map(or_zeros, changes[:2], solution), solution[0].shape[:-2]
        in_noise = None if solution[2] is None else or_zeros(changes[2], solution[2])
        in_samples: list[Tensor | None] = [None, None]
        if any(given is not None for given in in_measure):
            moves, gains = map(or_zeros, in_measure, measure)
            in_samples = [moves.expand(*items, -1, -1), gains.expand(*items, -1)]
        in_logs = None
        if in_regularisers is not None:
            in_logs = _relative(in_regularisers, regularisers)
        elif decode(self.settings).is_sampled:
            in_logs = solution[0].new_zeros(*items, 2)
        return operators.jvp(
            *solution, *in_rows, in_noise, *in_samples, in_logs, frame, self.settings, measure
        )


def _relative(values: Tensor, regularisers: Tensor) -> Tensor:
    """The operators take derivatives in their logarithms. An ε of 0 is a constant."""
    return values / regularisers.where(regularisers > 0, math.inf)
