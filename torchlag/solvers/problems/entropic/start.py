"""Where each item's path begins: at an earlier solve's end if that is near, or else afresh."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import constants as K
from ...interface import Start
from ...newton import Evaluated
from ..barrier import BarrierPoint
from . import constants as C
from .dual import Dual, PathIterate, PathPoint
from .problem import EntropicProblem
from .scales import reach_of, variance

PathStart = Evaluated[PathIterate]


def _ranked_potentials(dual: Dual, generators: Tensor) -> Tensor:
    """Those of optimal transport along each axis by itself, added up."""
    keys, order = generators.mT.sort(2)
    below = dual.volumes.mT.expand_as(keys).gather(2, order).cumsum(2)[..., :-1]
    rises = dual.measure.quantiles(below, dual.which) * keys.diff(dim=2)
    potentials = torch.empty_like(keys).scatter_(2, order, pad(rises, (1, 0)).cumsum(2))
    potentials = potentials.sum(1, keepdim=True).mT
    return potentials - dual.mean_of(potentials)


def _usual_guess(dual: Dual, table: Tensor) -> Tensor:
    """The noise term's, but for rows with one point, whose generators part as their anchors do."""
    guess, scale = table[..., :-2], dual.scales.scale
    if dual.barrier is None:
        return guess
    moves = (dual.barrier.anchors - dual.points) * (scale / (1 + scale))
    rises = (moves * (dual.points - guess[..., :-1])).sum(2, keepdim=True)
    return guess + torch.cat([moves, rises], 2)


def _is_well_inside(dual: Dual, offsets: Tensor) -> Tensor:
    """Whether the points are so far inside C that the softmax is nearly linear at their answer.

    With Σ the samples' covariance, that answer is Y = ε (Σ + ε)⁻¹ X. Its logits' variance is the
    points' squared distance in standard deviations, which counts each principal axis alike.
    """
    covariance, d = dual.measure.covariance[dual.which], offsets.shape[2]
    eye = torch.eye(d, dtype=offsets.dtype, device=offsets.device)
    inverse = torch.linalg.inv_ex(covariance.addcmul(dual.scales.last_eps, eye))[0]
    slopes = offsets.bmm(inverse)
    squares = (slopes.bmm(covariance) * slopes * dual.volumes).sum((1, 2), keepdim=True)
    axes = (inverse * covariance).sum((1, 2), keepdim=True).clamp_(min=1)  # that are not flat
    return squares <= axes * (C.WELL_INSIDE * reach_of(dual.scales.count ** (-1 / axes))) ** 2


def _first(problem: EntropicProblem, x: Tensor, eps: Tensor, mu: Tensor) -> PathStart:
    """A fit starts on the central path of its barrier, less any pairs in the wrong order."""
    barrier = None
    if problem.barrier is not None:
        problem = problem.but(barrier=(feasible := problem.barrier.feasible_at(x)))
        slacks = feasible.slacks(x)
        barrier = BarrierPoint(mu, slacks, mu / slacks)
    move = None if problem.task.optimises_generators else problem.scales.scale.expand_as(x)
    return Evaluated(problem, *problem.evaluate(PathPoint(x, eps, barrier, move)))


def balanced(first: PathStart) -> PathStart:
    """After the Sinkhorn update φ += ε log(mass / target), for items with a mass that is far off.

    A small soft cell's mass is exponential in its potential, so Newton's method would need a step
    for each factor e.
    """
    problem, point, masses = first.problem, first.iterate.point, first.iterate.masses
    assert isinstance(problem, EntropicProblem)
    logs, rate = torch.where(masses > 0, masses.log(), -problem.measure.reach), point.eps
    if not problem.needs(is_off := logs.abs().amax(1, keepdim=True) > math.log(C.BALANCED)):
        return first
    if problem.noise is not None:  # a target that gives way meets the mass sooner
        rate = rate / (1 + rate * problem.noise[..., -1:])
    x = point.x + pad(torch.where(is_off, logs * rate, 0.0), (problem.block - 1, 0))
    return Evaluated(problem, *problem.evaluate(point.but(x=x)))


def cold(problem: EntropicProblem) -> PathStart:
    """Generators in proportion to the points, or the usual guess, at an ε that empties no cell."""
    scales, generators, eps = problem.scales, problem.points, problem.scales.first_eps
    if problem.task.optimises_generators:
        ratio = scales.ratio
        if problem.barrier is not None:
            generators = problem.barrier.anchors
            ratio = variance(problem.volumes, generators).sqrt_() / scales.spread
        generators, is_zero = generators - problem.mean_of(generators), ratio <= K.ONE_POINT
        if problem.projects:
            is_inside = _is_well_inside(problem, generators)
            linear_eps = C.LINEAR_EPS * ratio * scales.spread**2 if problem.is_hard else 0.0
            eps, is_zero = torch.where(is_inside, linear_eps, eps), is_zero | is_inside
        generators = generators * torch.where(is_zero, 0.0, scales.first_scale / ratio)
    if problem.projects and not problem.needs(~is_zero):
        x = pad(generators, (0, 1))
    else:
        x = problem.free(torch.cat([generators, _ranked_potentials(problem, generators)], 2))
    sizes = problem.unused.addcmul(problem.volumes, scales.count)  # over the mean volume
    prior, least = sizes.log(), C.COLD_MASS / sizes.clamp(min=1)
    if problem.noise is not None:
        x = torch.where(scales.is_noisy > 0, _usual_guess(problem, problem.noise), x)
        prior = prior * (1 - scales.is_noisy)
    eps, prior = eps.maximum(scales.last_eps), pad(prior, (problem.block - 1, 0))
    while True:
        first = _first(problem, x.addcmul(eps, prior, value=-1), eps, scales.first_mu)
        is_light = problem.shards.agree((first.iterate.masses < least).any(1, keepdim=True))
        if not problem.shards.read(is_light).any():
            return balanced(first)
        eps = torch.where(is_light, C.SOFTER * eps, eps)


def _is_recent(problem: EntropicProblem, iterate: PathIterate) -> Tensor:
    """Whether X − Y is near the centroids, as it is at a solution."""
    x, scales = iterate.point.x, problem.scales
    moments = problem.cells(x, iterate.point.eps).integrals(problem.block)[1]
    centroids = moments[..., :-1] / (problem.unused - moments[..., -1:])
    misfit = variance(problem.volumes, problem.points - x[..., :-1] - centroids)
    return misfit < (C.STALE * scales.cell_size * scales.scale.clamp(min=1)) ** 2


def warm(problem: EntropicProblem, start: Start[Tensor]) -> tuple[PathStart, Tensor]:
    """An earlier solve's cells at the least ε at which they are near, and the items they suit."""
    scales, earlier, eps = problem.scales, start.affine, start.smoothing[:, None, None]
    is_sound = start.on_path[:, None, None] & (earlier.sum((1, 2), True) + eps).isfinite()
    x, eps = torch.where(is_sound & (problem.unused == 0), earlier, 0.0), eps.where(is_sound, 0.0)
    if not problem.task.optimises_generators:  # each function keeps its height at its old centroid
        x = (problem.points * x[..., :-1]).sum(2, keepdim=True) - x[..., -1:]
        x, eps = x - problem.mean_of(x), C.SHARPEST_START * scales.first_eps
    eps = eps.minimum(scales.first_eps).maximum(scales.last_eps)
    while True:
        first = balanced(_first(problem, x, eps, scales.last_mu))
        masses = first.iterate.masses
        is_near = problem.mean_of((masses - 1).abs()) < K.WARM_MISMATCH
        is_near &= masses.amin(1, keepdim=True) >= C.WARM_MASS
        softens = problem.shards.agree(is_sound & ~is_near & (C.SOFTER * eps <= scales.first_eps))
        if not problem.shards.read(softens).any():
            break
        eps = torch.where(softens, C.SOFTER * eps, eps)
    if problem.task.optimises_generators:
        is_near &= _is_recent(problem, first.iterate)
    return first, is_sound & is_near
