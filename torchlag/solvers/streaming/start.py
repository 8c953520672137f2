"""A start for the hard cells, from a rough solve on one small draw."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.softmax.draws import label_draws
from .. import newton
from ..constants import TINY
from ..problems.entropic.constants import EPS_RATE, ROUGH
from ..problems.entropic.dual import Dual, PathIterate, PathPoint
from ..problems.entropic.multiscale import first_eps_of, multiscale
from ..problems.entropic.problem import EntropicProblem, problem_of
from ..problems.entropic.scales import OnSamples, dual_of
from ..problems.entropic.start import PathStart, balanced, warm
from ..progress import watching
from . import constants as C
from .borders import Borders
from .neighbours import NearPairs


class Rough(NamedTuple):
    """A single item's potentials (1, N, 1), and what turns errors in its masses into steps."""

    problem: EntropicProblem
    potentials: Tensor
    borders: Borders


def _settled(start: PathStart) -> PathIterate:
    """With the masses near their targets at the start's ε.

    In many dimensions Sinkhorn's updates do that, for a tenth of the cost of Newton's steps.
    """
    for _ in range(C.UPDATES):
        if start.iterate.mass_error > C.NEAR:
            start = balanced(start)
    if start.iterate.mass_error <= C.NEAR:
        return start.iterate
    problem = start.problem
    assert isinstance(problem, EntropicProblem)
    problem = problem.but(scales=problem.scales.but(last_eps=start.iterate.point.eps))
    solved = newton.minimize(start._replace(problem=problem), np.zeros(1), ROUGH[1], None)
    iterate: PathIterate = solved.state.iterate
    return iterate


def _first(problem: EntropicProblem, problems: OnSamples) -> PathStart:
    if problems.starts is not None:
        start, suits = warm(problem, problems.starts)
        if suits:
            return start
    return multiscale(problem)


def variance_of(masses: Tensor, volumes: Tensor) -> float:
    """That of the relative masses by volume, which is Pearson's χ² over the count."""
    return float(((masses - volumes).square() / volumes).sum())


def _hard_variance(dual: Dual, x: Tensor, backend: str) -> float:
    labels = label_draws(backend, dual.measure.z[0, :-1].T, dual.affine(x)[0])
    return variance_of(labels.bincount(minlength=x.shape[1]) / len(labels), dual.volumes.view(-1))


def _sharpened(problem: EntropicProblem, start: PathStart, backend: str) -> PathPoint:
    """At an ε at which the potentials serve the hard cells too."""
    point = _settled(start).point
    for _ in range(C.MOST_LEVELS):
        if _hard_variance(problem, point.x, backend) <= C.FIRST_VARIANCE:
            break
        sharper = problem.evaluate(point.but(eps=EPS_RATE * point.eps))
        point = _settled(newton.Evaluated(problem, *sharper)).point
    return point


def _with_twins_near(dual: Dual, point: PathPoint, near: NearPairs, radius: float) -> Tensor:
    """The border between twins is put near their centroid, whatever their volumes."""
    x, d, cells = point.x, dual.points.shape[2], dual.cells(dual.affine(point.x), point.eps)
    given = torch.cat([x, dual.points, cells.integrals(d + 1)[1] / dual.volumes], 2)
    rows = near.smoothed(given[0].numpy(force=True), dual.volumes.numpy(force=True).ravel(), radius)
    x, points, moments, masses = x.new_tensor(rows[None]).split([1, d, d, 1], 2)
    centroids = moments / (-masses).clamp_(min=TINY)
    return x + (centroids * (dual.points - points)).sum(2, keepdim=True)


def rough_solution(problems: OnSamples, backend: str) -> Rough:
    """Distances between generators are taken along the samples' axes, in their widths."""
    problem = problem_of(dual_of(problems)[0])
    problem.scales = problem.scales.but(last_eps=first_eps_of(problem))
    with watching(None):
        point = _sharpened(problem, _first(problem, problems), backend)
    variances, axes = torch.linalg.eigh(problem.measure.covariance[0])
    scaled = problem.points[0] @ axes * (12 * variances).clamp_(min=C.FLAT).sqrt_()
    near = NearPairs.of((scaled * problem.scales.cell_size[0]).numpy(force=True))
    x, eps, volumes = point.x, float(point.eps), problem.volumes.numpy(force=True)
    if (near.distances < C.TWINS * eps).any():
        x = _with_twins_near(problem, point, near, C.TWINS * eps)
    guess = near.links(volumes.ravel(), 1 / near.distances)
    return Rough(problem, x, Borders(guess, volumes.ravel() / eps))
