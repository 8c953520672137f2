"""From a batch's moments to the engine, and from the ends of its paths to the answers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.cells.torus import cells_of
from ....ops.quadratic.cells import homes_of
from ....ops.quadratic.forms import Parts, ellipsoids
from ....ops.quadratic.tiles import TileTree
from ....ops.runtime.jit import Array
from ....ops.softmax.base import send
from ....ops.softmax.on_torch import KEPT, chunk_size, spans
from ....ops.softmax.samples import SoftIntegrator
from ....ops.softmax.tiles import sort_samples
from ... import newton
from ...interface import Problems
from ...tables import inner, joined
from . import constants as C
from .hessian import dense_rows
from .problem import AnisotropicProblem, FormIterate, FormPoint
from .terms import CellTerms


class Moments(NamedTuple):
    """A batch of grains: the problems' points are their centroids, and the dilation is 1 / t."""

    problems: Problems[Tensor, SoftIntegrator]
    covariances: Tensor
    periods: Tensor | None


class Fitted(NamedTuple):
    """Each item's answer."""

    forms: Tensor  # (B, N, k), about the given centroids
    moments: Tensor  # the soft cells'
    masses: Tensor  # (B, N): the hard cells'
    density: Tensor  # (B,): with ``samples``, for ``CellTerms.of``
    samples: Tensor
    gaps: Tensor
    steps: Array
    statuses: Array
    errors: Array


def parts_of(given: Moments) -> Iterator[tuple[slice, AnisotropicProblem]]:
    """As many items at a time as their Hessians have room for."""
    problems, covariances, periods = given
    measure, (total, n, d), device = problems.measure, problems.points.shape, covariances.device
    tiles = TileTree(measure.z, measure.weights)
    rows = min(n * math.comb(d + 2, 2), dense_rows(device))
    for items in spans(total, KEPT * chunk_size(device) // rows**2):
        origins, volumes = problems.points[items], problems.volumes[items]
        measures, used = measure.measures_of(total)[items], volumes > 0
        which, count = send(measures, origins), send(measure.count[measures], origins)
        terms = CellTerms.of(volumes, covariances[items], tiles.density[which], count)
        own = None if periods is None else periods[items]
        slack = measure.reach + (volumes.amax(1, keepdim=True) / terms.volumes).log()
        problem = AnisotropicProblem(
            origins=origins,
            terms=terms,
            which=which,
            slack=torch.where(used, slack, -math.inf),  # a small cell may never win
            order=send(sort_samples(pad(origins, (0, 1)).mT.cpu().numpy()), origins),
            places=torch.arange(len(origins), device=device),
            homes=homes_of(tiles, which, origins, terms.metrics, used, own),
            periods=own,
            tiles=tiles,
            measure=measure,
            shards=measure.shards,
            t=1 / problems.task.dilation,
            tolerance=problems.tolerance,
        )
        yield items, problem


def _cold(problem: AnisotropicProblem) -> newton.Evaluated[FormIterate]:
    """The grains' own ellipsoids."""
    point = FormPoint(ellipsoids(problem.terms.metrics), problem.t_of(min(problem.t, C.FIRST_T)))
    return newton.Evaluated(problem, *problem.evaluate(point))


def _warm(
    problem: AnisotropicProblem, earlier: Tensor
) -> tuple[newton.Evaluated[FormIterate], Tensor]:
    """An earlier fit's forms, at the last t. They suit an item if they beat its ellipsoids there.

    An axis that is now too flat is mirrored in its bound. The forms' common constant is the best.
    """
    terms, own = problem.terms, ellipsoids(problem.terms.metrics)
    is_sound = earlier.isfinite().all(2, keepdim=True) & (terms.volumes > 0)[..., None]
    parts = Parts.of(torch.where(is_sound, earlier, own))
    sizes, axes = torch.linalg.eigh(parts.matrix - terms.floors)
    forms = parts._replace(matrix=terms.floors + axes * sizes.abs()[..., None, :] @ axes.mT).forms()
    shares = terms.volumes / terms.volumes.sum(1, keepdim=True)
    forms[..., -1:] -= inner(shares[..., None] * terms.rims, forms)
    t = problem.t_of(problem.t)
    iterate, cells = problem.evaluate(FormPoint(forms, t))
    decrease = problem.decrease(problem.evaluate(FormPoint(own, t))[0], iterate)[0]
    return newton.Evaluated(problem, iterate, cells), decrease > 0


def solve_for_moments(given: Moments, start: Tensor | None) -> Fitted:
    """Solve every item, from some forms if they are given."""
    found, measure = [], given.problems.measure
    for items, problem in parts_of(given):
        warm = None if start is None else _warm(problem, start[items])
        _, state, outcomes = newton.solve(problem, _cold, warm, given.problems.max_steps)
        forms, tiles, which = state.iterate.point.x, problem.tiles, problem.which
        weights = tiles.weights.view(len(measure.z), -1)[which]
        winners = cells_of(problem.cells(forms).winners())
        masses = torch.zeros_like(problem.slack).scatter_add_(1, winners, weights)
        sizes = tiles.density[which], send(measure.count, forms)[which]
        gaps = state.step.decrement.view(-1).nan_to_num(math.inf) / 2
        ends = (outcomes[name].copy() for name in ("steps", "status", "error"))
        found.append((forms, state.iterate.moments, masses, *sizes, gaps, *ends))
    return Fitted(*map(joined, zip(*found, strict=True)))
