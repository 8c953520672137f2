"""When an item has converged: estimates of its error, as multiples of what is allowed."""

import math

import torch
from torch import Tensor

from ... import constants as K
from ..base import Newton
from . import constants as C
from .dual import Dual, PathIterate, PathStep, last_column
from .hessian import EntropicHessian


def _mass_error(dual: Dual, hessian: EntropicHessian, errors: Tensor, tolerance: float) -> Tensor:
    """The worst of some errors in the masses, over a relative tolerance or else their rounding."""
    affine, aims = hessian.cells.functions.affine, dual.volumes
    if (noise := dual.noise_at(affine)) is not None:
        aims = noise.aims()[..., None]
    sizes = torch.linalg.vector_norm(affine, 1, 2, keepdim=True)
    rounding = dual.mass_floor.addcmul(sizes, hessian.factor.stiffness, value=K.MASS_ROUNDING)
    allowed = rounding.maximum(max(tolerance, C.FINEST_GOAL) * aims)
    worst: Tensor = torch.linalg.vector_norm(errors / allowed, math.inf, 1, keepdim=True)
    return worst


def _left_after(
    dual: Dual, eps: Tensor, newton: Newton[EntropicHessian], size: Tensor, last: Tensor | None
) -> Tensor:
    """The error in a projection's generators after a Newton step of this size.

    At worst a share is dying away, by a factor e in each of a few steps of this size. But if the
    step changes the logits by δ, it leaves only about δ times the decrement's root. The decrement
    is ε δ² summed over the mass that cells share, and at worst it all lies with the cell that
    shares least. A group of cells can share still less with the rest, so the steps must also be
    seen to shrink quadratically. An inexact Hessian or solve leaves a share of the step besides.
    """
    if last is None or dual.has_far:
        return C.TAIL * size
    least = newton.hessian.factor.stiffness.add(dual.unused, alpha=1 / K.TINY).amin(1, True)
    from_logits = least.rsqrt_().mul_(newton.decrement).div_(eps)
    share = (size / last).square_().mul_(C.FORESEEN).add_(newton.residual + C.COMPLETE)
    return (C.TAIL * size).fmin(from_logits.maximum(share.mul_(size)))


def error_of(
    dual: Dual, iterate: PathIterate, newton: Newton[EntropicHessian], step: PathStep,
    last: PathStep | None,
) -> Tensor:  # fmt: skip
    """Before the end of the path it is over 1."""
    here, hessian, goal, tolerance = iterate.point, newton.hessian, dual.scales.goal, dual.tolerance
    if step.size is None:
        return _mass_error(dual, hessian, iterate.descent, tolerance).maximum(step.to_go)
    if dual.projects and not dual.is_hard:
        # A step may be short because a cell has a gap between samples to cross. The damping then
        # takes up the error in its mass, which moves its point in proportion.
        unmet = last_column(dual.damping * newton.direction) * iterate.mass_error
        left = _left_after(dual, here.eps, newton, step.size, None if last is None else last.size)
        error = _mass_error(dual, hessian, unmet, tolerance).maximum(left / goal)
    else:
        allowed = math.sqrt(tolerance) if dual.projects else tolerance
        error = _mass_error(dual, hessian, last_column(iterate.descent), allowed)
        error = error.maximum(step.size / goal)
    return error.maximum(step.to_go)
