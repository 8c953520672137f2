"""Tie operators into autograd, once for all of them.

``register_autograd`` and ``once_differentiable`` can both give zero derivatives without a word, in
forward mode and at second order. These functions give the right one or raise.

A derivative is linear in its vectors, so its own derivative in them is the same product in one mode
or the other. Its derivative in the point is of second order. That leads through a node that raises,
which autograd runs only if a gradient beyond it was asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Tensors = Sequence[Any]  # each is a tensor or None

_NO_SECOND_ORDER = (
    "torchlag has first derivatives only. For a Hessian-vector product, take a finite difference "
    "of gradients. For a gradient penalty on a later network, ask for that network's gradients "
    "alone, with backward(inputs=list(network.parameters()))"
)
_RULES: dict[str, type["Rule"]] = {}


class Rule:
    """A function of tensors and some text, with its two derivatives. None stands for zeros."""

    outputs: ClassVar[int]  # so many of the first are differentiable

    def __init_subclass__(cls) -> None:
        _RULES[cls.__name__] = cls

    def __init__(self, settings: str) -> None:
        self.settings = settings

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        """The outputs."""
        raise NotImplementedError

    def point(self, inputs: Tensors, outputs: Tensors) -> Tensors:
        """What the derivatives need. It must hold each input that they depend on."""
        return inputs

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        """From gradients in the differentiable outputs, those in the first inputs."""
        raise NotImplementedError

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        """From changes in the inputs, those in the differentiable outputs."""
        raise NotImplementedError


def or_zeros(given: Tensor | None, like: Tensor) -> Tensor:
    """The tensor that None stands for."""
    return torch.zeros_like(like) if given is None else given


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, *tensors: Tensor) -> Tensor:
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise NotImplementedError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        raise NotImplementedError(ctx.message)


def refusal(message: str, *tensors: Tensor | None) -> Tensor:
    """A zero that raises if it is differentiated in any of these tensors."""
    zero: Tensor = _Refusal.apply(
        message, *(x for x in tensors if x is not None and x.is_floating_point())
    )
    return zero


def _records_derivatives() -> bool:
    """Whether reverse mode, forward mode or a transform may follow what is computed now."""
    return (
        torch.is_grad_enabled()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


@dataclass(frozen=True)
class _Jacobian:
    """A rule's derivative in one mode, and the places of the inputs that it concerns."""

    rule: Rule
    wanted: tuple[bool, ...]
    is_reverse: bool

    def product(self, point: Tensors, vectors: Tensors) -> tuple[Any, ...]:
        """The VJP or the JVP. The vectors on the inputs' side are only those that are wanted."""
        if not self.is_reverse:
            return tuple(self.rule.forward(point, self.spread(vectors)))
        found = dict(enumerate(self.rule.reverse(point, vectors, self.wanted)))
        return tuple([found.get(k) for k, is_wanted in enumerate(self.wanted) if is_wanted])

    def times(self, point: Tensors, vectors: Tensors) -> tuple[Any, ...]:
        """The same, as a node of any graph that is being built."""
        if self.is_reverse and not _records_derivatives():
            return self.product(point, vectors)
        return tuple(_Product.apply(self, refusal(_NO_SECOND_ORDER, *point), *vectors, *point))

    @property
    def count(self) -> int:
        """How many vectors it takes."""
        return self.rule.outputs if self.is_reverse else sum(self.wanted)

    def spread(self, vectors: Tensors) -> list[Any]:
        """One for every input."""
        rest = iter(vectors)
        return [next(rest) if is_wanted else None for is_wanted in self.wanted]


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(jacobian: _Jacobian, zero: Tensor, *tensors: Any) -> Any:
        return jacobian.product(tensors[jacobian.count :], tensors[: jacobian.count])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.jacobian, point = inputs[0], inputs[2 + inputs[0].count :]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*point)
        ctx.save_for_forward(*point)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        other = replace(ctx.jacobian, is_reverse=not ctx.jacobian.is_reverse)
        point, needs = ctx.saved_tensors, ctx.needs_input_grad[2:]
        pairs = zip(other.times(point, gradients), needs, strict=False)
        return None, None, *(x if needed else None for x, needed in pairs), *[None] * len(point)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        return ctx.jacobian.times(ctx.saved_tensors, changes[2 : 2 + ctx.jacobian.count])


class _Call(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Rule, *inputs: Any) -> Any:
        return tuple(rule.value(inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule = rule = inputs[0]
        ctx.others, point = len(output) - rule.outputs, rule.point(inputs[1:], output)
        ctx.set_materialize_grads(False)  # most outputs have none
        ctx.mark_non_differentiable(*output[rule.outputs :])
        ctx.save_for_backward(*point)
        ctx.save_for_forward(*point)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        jacobian = _Jacobian(ctx.rule, ctx.needs_input_grad[1:], True)
        return None, *jacobian.spread(
            jacobian.times(ctx.saved_tensors, gradients[: jacobian.count])
        )

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        jacobian = _Jacobian(ctx.rule, tuple(x is not None for x in changes[1:]), False)
        given = [x for x in changes if x is not None]
        return *jacobian.times(ctx.saved_tensors, given), *[None] * ctx.others


class _PlainCall(torch.autograd.Function):
    """``_Call`` outside ``torch.func``, which alone needs a ``setup_context``.

    With one, torch inspects the signature of ``forward`` on every call.
    """

    @staticmethod
    def forward(ctx: Any, rule: Rule, *inputs: Any) -> Any:
        output = tuple(rule.value(inputs))
        _Call.setup_context(ctx, (rule, *inputs), output)
        return output

    backward = staticmethod(_Call.backward)
    jvp = staticmethod(_Call.jvp)


def call(name: str, settings: str, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    """Apply the rule that has this name."""
    function = _Call if torch._C._are_functorch_transforms_active() else _PlainCall
    return tuple(function.apply(_RULES[name](settings), *inputs))
