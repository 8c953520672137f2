"""The solve, with its derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from . import operators
from .forward import Solved
from .functions import Rule, Tensors, or_zeros


class Call(NamedTuple):
    """The tensors of ``forward.solve``. The measure's follow them, one by one."""

    points: Tensor
    volumes: Tensor
    noise: Tensor | None
    mask: Tensor
    start_affine: Tensor | None
    start_mu: Tensor | None
    start_blur: Tensor | None
    start_pairs: Tensor | None
    start_on_path: Tensor | None
    frame: Tensor


_CALL = len(Call._fields)
_SOLUTION = 9  # the tensors that a point begins with. The frame and the measure follow


class Solve(Rule):
    """From a ``Call`` and a measure's tensors to a ``Solved``."""

    outputs = 2

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return operators.solve(*inputs[:_CALL], self.settings, list(inputs[_CALL:]))

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        solved = Solved(*outputs)
        at = solved.affine, solved.owners, solved.anchors, solved.pairs, solved.mu, solved.blur
        return *inputs[:3], *at, *inputs[_CALL - 1 :]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        solution, (frame, *measure) = point[:_SOLUTION], point[_SOLUTION:]
        loads, wants_samples = (or_zeros(x, solution[3]) for x in upstream), any(wanted[_CALL:])
        on_points, on_volumes, *by_item, on_noise = operators.pull_back(
            *solution, *loads, frame, self.settings, wants_samples, measure
        )
        pairs = zip(by_item, measure if wants_samples else (), strict=False)
        on_measure = [on.sum_to_size(own.shape).to(own.device) for on, own in pairs]
        return on_points, on_volumes, on_noise, *[None] * (_CALL - 3), *on_measure

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        solution, (frame, *measure) = point[:_SOLUTION], point[_SOLUTION:]
        in_rows, items = map(or_zeros, changes[:2], solution), solution[0].shape[:-2]
        in_noise = None if solution[2] is None else or_zeros(changes[2], solution[2])
        in_samples: list[Tensor | None] = [None, None]
        if any(given is not None for given in changes[_CALL:]):
            moves, gains = map(or_zeros, changes[_CALL:], measure)
            in_samples = [moves.expand(*items, -1, -1), gains.expand(*items, -1)]
        return operators.push_forward(
            *solution, *in_rows, in_noise, *in_samples, frame, self.settings, measure
        )
