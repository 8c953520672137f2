"""The moments of soft cells on samples, whose derivatives recompute the shares a chunk at a time.

The samples are z = (x − origin, 1), as (..., k, M), with weights (..., 1, M). Their shares are
p = softmax(logits z), for logits (..., N, k). The moments are Σ weight × p × t, where t is z for
the degree "1", and z ⊗ z for "2". A change e in logits z changes the shares by p (e − Σ p e).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import common_batch
from ..ops.softmax.on_torch import chunk_size, spans
from .calling import apply
from .functions import Rule, Tensors, or_zeros
from .operators import define

_LOWEST = -400.0  # the least log₂ of a share, which keeps clear of slow subnormal numbers
_FEWEST = 64  # samples in a chunk
_ARRAYS = 4  # as large as a chunk's shares, that a derivative holds at once
_SMALL = 2**14  # shares that cost less to keep than to recompute


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :] * b[..., None, :, :]).flatten(-3, -2)


def _chunks(
    logits: Tensor, z: Tensor, degree: str
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Some samples, their p as powers (..., N, m) and the sums of those, and their t.

    There is a chunk even without samples.
    """
    *items, n, k = logits.shape
    most = chunk_size(z.device) // max(_ARRAYS * math.prod(items) * max(n, k ** int(degree)), 1)
    logits = logits / math.log(2)  # a CPU's exp2 is three times as fast as its exp
    for part in spans(z.shape[-1], max(most, _FEWEST)) or [slice(0)]:
        own = z[..., part]
        scores = logits @ own
        powers = scores.sub_(scores.detach().amax(-2, keepdim=True)).clamp_min_(_LOWEST).exp2_()
        yield part, powers, powers.sum(-2, keepdim=True), own if degree == "1" else _outer(own, own)


def sample_moments(logits: Tensor, z: Tensor, weights: Tensor, degree: str) -> Tensor:
    """The moments (..., N, k) or (..., N, k²)."""
    moments = logits.new_zeros(())
    for part, powers, sums, t in _chunks(logits, z, degree):
        moments = moments + powers @ (t * (weights[..., part] / sums)).mT
    return moments


def sample_moments_vjp(
    cotangent: Tensor, logits: Tensor, z: Tensor, weights: Tensor, degree: str, wants_samples: bool
) -> tuple[Tensor, ...]:
    """The gradients in the logits, z and the weights. The last two are empty unless wanted."""
    on_logits, on_z, on_weights = logits.new_zeros(()), [z[..., :0]], [weights[..., :0]]
    *items, n, k = logits.shape
    if degree == "2":  # ``is_grads_batched`` has no rule for ``unflatten``
        square = cotangent.reshape(*items, n, k, k)
        cotangent = ((square + square.mT) / 2).reshape(cotangent.shape)
    for part, powers, sums, t in _chunks(logits, z, degree):
        own, weight, terms = z[..., part], weights[..., part] / sums, (cotangent @ t).mul_(powers)
        mean = terms.sum(-2, keepdim=True) / sums
        on_scores = torch.addcmul(terms, powers, mean, value=-1)
        on_logits = on_logits + on_scores @ (own * weight).mT
        if wants_samples:
            direct = cotangent.mT @ powers
            if degree == "2":
                square = direct.reshape(*items, k, k, own.shape[-1])
                direct = 2 * (square * own[..., None, :, :]).sum(-2)
            on_z.append((logits.mT @ on_scores + direct) * weight)
            on_weights.append(mean)
    return on_logits, torch.cat(on_z, -1), torch.cat(on_weights, -1)


def sample_moments_jvp(
    d_logits: Tensor, d_z: Tensor, d_weights: Tensor, logits: Tensor, z: Tensor, weights: Tensor,
    degree: str,
) -> Tensor:  # fmt: skip
    """The moments' tangent."""
    tangent = logits.new_zeros(())
    for part, powers, sums, t in _chunks(logits, z, degree):
        own, move, weight = z[..., part], d_z[..., part], weights[..., part]
        p, e = powers / sums, d_logits @ own + logits @ move
        d_p = p * (e - (p * e).sum(-2, keepdim=True))
        d_t = move if degree == "1" else _outer(move, own) + _outer(own, move)
        tangent = tangent + d_p @ (t * weight).mT + p @ (d_t * weight + t * d_weights[..., part]).mT
    return tangent


def _fake_moments(logits: Tensor, degree: str, **rest: Any) -> Tensor:
    return logits.new_empty((*logits.shape[:-1], logits.shape[-1] ** int(degree)))


def _fake_vjp(
    logits: Tensor, z: Tensor, weights: Tensor, wants_samples: bool, **rest: Any
) -> tuple[Tensor, ...]:
    count = z.shape[-1] if wants_samples else 0
    return logits.new_empty(logits.shape), *(
        x.new_empty((*x.shape[:-1], count)) for x in (z, weights)
    )


_moments = define(sample_moments, "degree", 1, _fake_moments)
_vjp = define(sample_moments_vjp, "degree", 3, _fake_vjp)
_jvp = define(sample_moments_jvp, "degree", 1, _fake_moments)


class SampleMoments(Rule):
    """``sample_moments`` as operators, whose loops a compiler does not unroll."""

    outputs = 1

    def value(self, inputs: Tensors) -> Sequence[Tensor]:
        return [_moments(*inputs, self.settings)]

    def reverse(self, point: Tensors, upstream: Tensors, wanted: Sequence[bool]) -> Tensors:
        if upstream[0] is None:
            return [torch.zeros_like(x) for x in point]
        return _vjp(upstream[0], *point, self.settings, any(wanted[1:]))

    def forward(self, point: Tensors, changes: Tensors) -> Tensors:
        return [_jvp(*map(or_zeros, changes, point), *point, self.settings)]


class _EagerMoments(torch.autograd.Function):
    """The same in eager mode. Autograd sees into these derivatives, so they have their own."""

    @staticmethod
    def forward(logits: Tensor, z: Tensor, weights: Tensor, degree: str) -> Tensor:
        return sample_moments(logits, z, weights, degree)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        *point, ctx.degree = inputs
        ctx.save_for_backward(*point)
        ctx.save_for_forward(*point)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        wanted, (logits, z, weights) = ctx.needs_input_grad[:3], ctx.saved_tensors
        found = sample_moments_vjp(cotangent, logits, z, weights, ctx.degree, any(wanted[1:]))
        return *(x if is_wanted else None for x, is_wanted in zip(found, wanted, strict=True)), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        point = ctx.saved_tensors
        arguments: Tensors = [*map(or_zeros, tangents[:3], point), *point, ctx.degree]
        return sample_moments_jvp(*arguments)


def moments_of(logits: Tensor, z: Tensor, weights: Tensor, degree: int) -> Tensor:
    """The differentiable moments. The tensors' leading dimensions broadcast."""
    items = common_batch(logits=logits.shape[:-2], points=z.shape[:-2], weights=weights.shape[:-2])
    logits, z, weights = (x.expand(*items, -1, -1) for x in (logits, z, weights))
    if torch.compiler.is_compiling():
        return apply(SampleMoments, str(degree), logits, z, weights)[0]
    # Under ``torch.func`` a function's JVP of a JVP is wrong, and ``grad`` keeps all chunks anyway.
    is_small = logits.shape[-2] * weights.numel() <= _SMALL
    if is_small or torch._C._are_functorch_transforms_active():
        return sample_moments(logits, z, weights, str(degree))
    moments: Tensor = _EagerMoments.apply(logits, z, weights, str(degree))
    return moments
