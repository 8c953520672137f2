"""Tie the operators into autograd.

``register_autograd`` and ``once_differentiable`` can both give zero derivatives without a word, in
forward mode and at second order. These functions give the right one or raise.
"""

from typing import Any

import torch
from torch import Tensor

from ..calls.options import decode
from . import operators
from .batch import Solved

_NO_SECOND_ORDER = (
    "torchlag has first derivatives only. For a Hessian-vector product, take a finite difference "
    "of gradients"
)


class _FirstDerivative(torch.autograd.Function):
    """A linear solve. It takes the solve's inputs, so that differentiating it again lands here."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, *arguments: Any) -> Any:
        return getattr(operators, name)(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is needed to refuse."""

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(_NO_SECOND_ORDER)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(_NO_SECOND_ORDER)


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return operators.solve(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        points, volumes, mask, _, *geometry, ctx.settings, ctx.single = inputs
        solved = Solved(*output)
        ctx.mark_non_differentiable(*solved[2:])
        saved = points, volumes, mask, solved.numbers, solved.affine, solved.owners, solved.pairs
        ctx.save_for_backward(*saved, *geometry)
        ctx.save_for_forward(*saved, *geometry)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        *solution, first, second, third, frame = ctx.saved_tensors
        wants_samples = any(ctx.needs_input_grad[4:6])
        points, volumes, on_first, on_second = _FirstDerivative.apply(
            "pull_back",
            *solution,
            *gradients[:2],
            first,
            second,
            third,
            frame,
            ctx.settings,
            ctx.single,
            wants_samples,
        )
        samples = None, None
        if wants_samples:
            samples = (
                on_first.reshape(-1, *first.shape).sum(0).to(first.device),
                on_second.reshape(-1, *second.shape).sum(0).to(second.device),
            )
        return points, volumes, None, None, *samples, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        *solution, first, second, third, frame = ctx.saved_tensors
        points, items = solution[0], solution[0].shape[:-2]
        in_first, in_second = points.new_empty(0, points.shape[-1]), points.new_empty(0)
        if decode(ctx.settings).kind == "samples":
            in_first, in_second = tangents[4:6]
        changes = _FirstDerivative.apply(
            "push_forward",
            *solution,
            *tangents[:2],
            in_first.expand(*items, -1, -1),
            in_second.expand(*items, -1),
            first,
            second,
            third,
            frame,
            ctx.settings,
            ctx.single,
        )
        return *changes, *[None] * (len(Solved._fields) - 2)


def apply_solve(*arguments: Any) -> tuple[Tensor, ...]:
    """The differentiable solve, with the arguments of ``batch.solve_batch``."""
    return tuple(_Solve.apply(*arguments))
