"""A start and a Hessian for the hard cells, from a rough solve on one small draw."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import newton
from ..constants import TINY
from ..problems.entropic import constants as E
from ..problems.entropic.hessian import EntropicHessian
from ..problems.entropic.multiscale import first_eps_of, multiscale
from ..problems.entropic.problem import EntropicProblem, problem_of
from ..problems.entropic.scales import OnSamples, dual_of
from ..problems.entropic.start import PathStart, balanced, warm
from ..progress import watching
from . import constants as C
from .twins import Twins


class Rough(NamedTuple):
    """A single item's potentials (1, N, 1), and what turns errors in its masses into steps."""

    problem: EntropicProblem
    potentials: Tensor
    hessian: EntropicHessian
    twins: Twins


def _ending_at(problem: EntropicProblem, eps: Tensor) -> EntropicProblem:
    return problem.but(scales=problem.scales.but(last_eps=eps))


def _settled(start: PathStart) -> PathStart:
    """With the masses near their targets at the start's ε.

    In many dimensions Sinkhorn's updates do that, for a tenth of the cost of Newton's steps.
    """
    for _ in range(2):
        if start.iterate.mass_error > C.NEAR:
            start = balanced(start)
    if start.iterate.mass_error <= C.NEAR:
        return start
    assert isinstance(start.problem, EntropicProblem)
    problem = _ending_at(start.problem, start.iterate.point.eps)
    solved = newton.minimize(start._replace(problem=problem), np.zeros(1), E.ROUGH[1], None)
    return newton.Evaluated(problem, solved.state.iterate, None)


def _first(problem: EntropicProblem, problems: OnSamples) -> PathStart:
    if problems.starts is not None:
        start, suits = warm(problem, problems.starts)
        if suits:
            return start
    return multiscale(problem)


def rough_solution(problems: OnSamples) -> Rough:
    """ε falls until the soft cells are about as stiff as the hard ones."""
    problem = problem_of(dual_of(problems)[0])
    problem = _ending_at(problem, first_eps_of(problem))
    with watching(None):
        start = _settled(_first(problem, problems))
        while True:
            point = start.iterate.point
            cells = start.cells or problem.cells(problem.affine(point.x), point.eps)
            if cells.shared_mass() <= C.MOST_SHARED:
                break
            point = point.but(eps=E.EPS_RATE * point.eps)
            start = _settled(newton.Evaluated(problem, *problem.evaluate(point)))
    diagonal = problem.diagonal + problem.volumes / (C.RADIUS * problem.scales.first_eps)
    hessian = EntropicHessian(problem, cells, diagonal, None, problem.policy)
    radius, x = float(C.TWINS * point.eps / problem.scales.cell_size), point.x
    if (twins := Twins(problem.points, problem.volumes, radius)).exist:
        # Smoothing leaves the border between twins near their centroid, whatever their volumes.
        moments = twins(cells.integrals(problem.points.shape[2] + 1)[1] / problem.volumes)
        centroids = moments[..., :-1] / (-moments[..., -1:]).clamp_(min=TINY)
        x = twins(x) + (centroids * (problem.points - twins(problem.points))).sum(2, keepdim=True)
    return Rough(problem, x, hessian, twins)
