"""A start for a large transport, from the solution for fewer generators.

Transport along each axis is a poor guess for curved or clustered generators. The ε that hides its
errors does not fall with N, so each sample would touch a fixed share of all the cells. Here near
generators are merged, that problem is solved roughly, and the potential φ(y) is expanded about each
group. Its gradient is the centroid b, and its Hessian ∂b/∂y is the scatter of the mass that the
cell shares, over ε and the cell's mass.
"""

import numpy as np
import torch
from torch import Tensor

from ....ops.cells.trees import spatial_order
from ....ops.runtime.jit import Array
from ....ops.softmax.base import Approximation
from ... import constants as K
from ... import newton
from ...interface import Problems
from ...progress import watching
from . import constants as C
from .dual import PathPoint
from .problem import EntropicProblem, problem_of
from .scales import dual_of
from .start import PathStart, balanced, cold


def _merged(groups: Array, points: Array, volumes: Array) -> tuple[Array, Array]:
    """Each group's mean and volume."""
    sums = np.stack([np.bincount(groups, volumes * axis) for axis in points.T], 1)
    totals = np.bincount(groups, volumes)
    return sums / totals[:, None], totals


def _groups(points: Array, volumes: Array) -> Array:
    """Runs of a spatial order. The points that are furthest from their run's mean stay alone."""
    runs = np.empty(len(points), np.int64)
    runs[spatial_order(points, C.GROUP)] = np.arange(len(points)) // C.GROUP
    squares = np.square(points - _merged(runs, points, volumes)[0][runs]).sum(1)
    is_far, own = squares > np.quantile(squares, 1 - C.ALONE), len(points) + np.arange(len(points))
    return np.unique(np.where(is_far, own, runs), return_inverse=True)[1]


def _expansions(problem: EntropicProblem, means: Array, totals: Array) -> tuple[Array, ...]:
    """For a single item's groups: φ without its prior, and its first and second derivatives."""
    measure, eps = problem.measure.of_item(int(problem.which)), problem.scales.last_eps
    rows = torch.from_numpy(means[None]), torch.from_numpy(totals[None])
    dual = dual_of(Problems(problem.task, measure, *rows, eps[0, 0], *C.ROUGH))[0]
    dual.scales = dual.scales.but(last_eps=dual.scales.first_eps.maximum(eps))
    coarse = problem_of(dual)
    with watching(None):
        point = newton.solve(coarse, multiscale, None, C.ROUGH[1]).state.iterate.point
    cells, columns = coarse.cells(coarse.affine(point.x), point.eps), means.shape[1] + 1
    moments = cells.integrals(columns)[1].numpy()[0]
    shared = cells.overlaps(columns, Approximation.BLOCKS).rest
    assert shared is not None
    blocks, masses = shared.numpy()[0], np.maximum(-moments[:, -1:], K.TINY)
    firsts, weights = blocks[:, :-1, -1:], blocks[:, -1:, -1:] + K.TINY
    scatters = blocks[:, :-1, :-1] - firsts * firsts.transpose(0, 2, 1) / weights
    heights = point.x.numpy()[0, :, 0] + float(point.eps) * np.log(totals)
    return heights, moments[:, :-1] / masses, scatters / masses[..., None]


def _potentials(problem: EntropicProblem, eps: float) -> Tensor:
    """A single item's, with their prior at an ε."""
    rows = np.flatnonzero(problem.volumes.numpy() > 0)
    points, volumes = problem.points.numpy()[0, rows], problem.volumes.numpy()[0, rows, 0]
    means, totals = _merged(groups := _groups(points, volumes), points, volumes)
    heights, centroids, slopes = (x[groups] for x in _expansions(problem, means, totals))
    offsets = points - means[groups]
    midway = centroids + (slopes * offsets[:, None]).sum(2) / 2
    potentials = heights + (midway * offsets).sum(1) - eps * np.log(volumes)
    found = np.zeros(problem.volumes.shape)
    found[0, rows, 0] = potentials - (volumes * potentials).sum()
    return torch.from_numpy(found)


def _pays(problem: EntropicProblem) -> bool:
    """It needs a backend that prunes, in so few dimensions that merged cells are still small."""
    _, n, d = problem.points.shape
    is_large = n >= C.MANY_CELLS and d <= 3 and problem.measure.depth > 0
    return is_large and not problem.task.optimises_generators


def first_eps_of(problem: EntropicProblem) -> Tensor:
    """The ε at which ``multiscale`` starts, unless it has to raise it."""
    return problem.scales.first_eps * (C.REFINED_EPS if _pays(problem) else 1.0)


def multiscale(problem: EntropicProblem) -> PathStart:
    """That start where it pays, and otherwise the cold one.

    It may leave some cells empty, whose damping lets them find their way back.
    """
    if not _pays(problem):
        return cold(problem)
    scales, eps = problem.scales, first_eps_of(problem).maximum(problem.scales.last_eps)
    items = (problem.take(torch.tensor([item])) for item in range(len(problem)))
    x = torch.cat([*map(_potentials, items, eps.view(-1).tolist())])
    point = PathPoint(x, eps, None, (C.REFINED_MOVE * scales.first_eps).expand_as(x))
    return balanced(balanced(newton.Evaluated(problem, *problem.evaluate(point))))
