"""Where ε and μ fall. Nothing else sets them after the start.

An iterate is *centred*, or near the path, if its decrement is small beside ε × the mass that cells
share. Its step is then a *predictor*. The cells depend only on (Y, φ) / ε. So with L the integral's
Hessian and Δ Newton's step, the gradient stays zero to first order under the further step T with

    H T = −(1 − ε′/ε) L (x + Δ) + (μ′ − μ) Aᵀ(1/s).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...linear import solve
from ..base import Newton
from . import constants as C
from .dual import Dual, PathIterate, PathPoint, PathStep
from .hessian import EntropicHessian


def remaining(dual: Dual, point: PathPoint) -> Tensor:
    """The factor by which ε or μ has yet to fall, which is 1 at the end of the path."""
    factor = point.eps / dual.scales.last_eps
    if point.barrier is None:
        return factor
    return factor.maximum(point.barrier.mu / dual.scales.last_mu)


def _is_centred(iterate: PathIterate, newton: Newton[EntropicHessian]) -> Tensor:
    """The mass that cells share is ε times the sum of their stiffnesses."""
    eps, stiffness = iterate.point.eps, newton.hessian.factor.stiffness.sum(1, keepdim=True)
    excess = (newton.decrement / eps).addcmul_(eps, stiffness, value=-C.CENTRED)
    return (excess < C.LEAST_DECREMENT) & (iterate.mass_error < C.CENTRED_MASS)


def _may_end(dual: Dual, point: PathPoint, to_limit: Tensor) -> Tensor:
    """For hard cells: whether the rest of the path moves the generators by less than the goal."""
    has_all_samples = (point.eps <= dual.thresholds).all(2, keepdim=True)
    ends = has_all_samples & (dual.size_of(to_limit) <= dual.scales.goal)
    return ends if point.barrier is None else ends & (point.barrier.mu <= dual.scales.last_mu)


def plan(
    dual: Dual, iterate: PathIterate, newton: Newton[EntropicHessian], last: PathStep | None,
    needs: Callable[[Tensor], bool],
) -> PathStep:  # fmt: skip
    """Newton's step, or a predictor for the items that are centred."""
    here, scales, direction = iterate.point, dual.scales, newton.direction
    eps, mu = here.eps, None if here.barrier is None else here.barrier.mu
    to_go, to_limit, restart = remaining(dual, here), None, None
    predicts = (to_go > 1) & _is_centred(iterate, newton)
    if dual.is_hard and dual.task.optimises_generators:
        to_limit, restart = direction, here.but(barrier=None)
        if last is not None and last.restart is not None:
            restart = restart.where(eps >= C.SHARPEST_START * scales.first_eps, last.restart)
    if needs(predicts):
        eps = torch.where(predicts, (C.EPS_RATE * eps).maximum(scales.last_eps), eps)
        rate, cells = (eps - here.eps) / here.eps, newton.hessian.cells
        right = dual.free(cells.hessian_product(dual.affine(here.x + direction))) * rate
        if dual.barrier is not None and here.barrier is not None and mu is not None:
            mu = torch.where(predicts, (C.MU_RATE * mu).maximum(scales.last_mu), mu)
            right = dual.barrier.add_transposed(right, (mu - here.barrier.mu) / here.barrier.slacks)
        tangent = solve(newton.hessian, right)[0]
        if to_limit is not None:
            rest = torch.where(rate < 0, tangent / -rate, 0.0)
            ends = predicts & _may_end(dual, here, rest)
            predicts, eps = predicts & ~ends, torch.where(ends, here.eps, eps)
            to_limit, tangent = direction + rest, tangent * predicts
            # A cell that is leaving a tie moves by only ε a step, but the decrement shows its pull.
            to_go = torch.where(ends, newton.decrement / (dual.tolerance * here.eps), to_go)
        direction = direction + tangent
    length = torch.ones_like(eps)
    if dual.barrier is not None and here.barrier is not None:
        length = dual.barrier.longest(here.barrier, direction)
    size = dual.size_of(newton.direction) if dual.task.optimises_generators else None
    return PathStep(
        direction, length, newton.decrement, predicts, eps, mu, size, to_go, to_limit, restart
    )
