"""The optimal value of a solve, whose gradient is known by the envelope theorem."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .calling import apply
from .functions import Rule, Tensors


class Envelope(Rule):
    """From some inputs (..., K), a value (...,) and its gradient in them, to that value.

    Being a rule, it raises at a second derivative, which the fixed gradient would get wrong.
    """

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [inputs[1].clone()]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        return [point[2] * (0.0 if upstream[0] is None else upstream[0][..., None])]

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [(point[2] * (0.0 if changes[0] is None else changes[0])).sum(-1)]


def with_gradients(value: Tensor, pairs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Each pair is an input and the gradient in it, which has the value's batch dimensions."""
    inputs = [x.to(own.device).expand_as(own).flatten(value.ndim) for x, own in pairs]
    gradients = [own.detach().flatten(value.ndim) for _, own in pairs]
    return apply(Envelope, "", torch.cat(inputs, -1), value.detach(), torch.cat(gradients, -1))[0]
