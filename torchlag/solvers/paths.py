"""Set a problem up for its path, and give the answer back in the caller's rows."""

from dataclasses import replace

import numpy as np

from ..kernels.cells.pairs import group_means, number_groups
from ..kernels.cells.trees import spatial_order
from ..kernels.runtime.jit import Array
from .barrier.path import BarrierPath
from .blur.path import BlurPath
from .problem import Outcome, Problem, Progress, Restart, Solution, centred, mean_generator
from .ties import merge_close

_SORTED_FROM = 1000  # more cells than this are put in spatial order, for the cache and the threads
_WARM_STEPS = 60
_COINCIDENT = 1e-13  # of the generators' size: float64 can't put a facet between nearer ones


def _first_owners(problem: Problem) -> Array:
    """Give one cell to rows that are sure to be tied."""
    points, measure = problem.points, problem.measure
    owners = np.arange(len(points))
    if problem.task == "transport":
        owners = merge_close(points, problem.volumes, 0.0, _COINCIDENT * np.abs(points).max())
    elif not measure.smooth and problem.separation == 0:
        owners = merge_close(points, problem.volumes, measure.tie_distance, 0.0)
    if owners.max() >= _SORTED_FROM:
        order = spatial_order(group_means(owners, problem.volumes, points), 4)
        owners = np.argsort(order)[owners]
    return owners


def _follow(problem: Problem, progress: Progress) -> Outcome:
    """Follow the path. A warm start gets some steps of its own, then gives way to a cold one.

    Once in some thousand solves on a domain a facet jams. Another route then gets past it.
    """
    path = BlurPath if problem.task == "transport" or problem.measure.smooth else BarrierPath
    if problem.start is not None:
        progress.limit = min(problem.max_steps, _WARM_STEPS)
        outcome = path(problem, progress).follow()
        if outcome.converged:
            return outcome
        progress.limit = progress.steps + problem.max_steps
        problem = replace(problem, start=None)
    outcome = path(problem, progress).follow()
    if not (problem.measure.smooth or outcome.converged or progress.is_spent):
        return path(replace(problem, cautious=True), progress).follow()
    return outcome


def _groups(problem: Problem, owners: Array, generators: Array) -> Array:
    if not problem.measure.smooth or problem.separation > 0 or problem.task == "transport":
        return number_groups(owners)
    if problem.blur > 0:
        return number_groups(merge_close(problem.points, problem.volumes, 0.0, 0.0))
    return number_groups(merge_close(generators, problem.volumes, 0.0, problem.goal))


def _restart(problem: Problem, outcome: Outcome) -> Restart:
    if problem.task != "transport":
        return outcome.restart
    moments = outcome.cells.moments
    z = moments / np.maximum(-moments[:, -1:], 1e-300)
    heights = np.einsum("ij,ij->i", z, outcome.cells.affine)
    return replace(outcome.restart, affine=np.column_stack([z[:, :-1], heights]))


def _between_cells(start: Restart, owners: Array, volumes: Array) -> Restart:
    """A restart from the caller's rows, for the cells that own them."""
    pairs = owners[start.pairs[start.pairs.max(1) < len(owners)]]  # the mask may have changed
    return replace(start, affine=group_means(owners, volumes, start.affine), pairs=pairs)


def _between_rows(restart: Restart, owners: Array) -> Restart:
    """The reverse. One row of each cell stands for it in a pair."""
    rows = np.empty(len(restart.affine), np.int64)
    rows[owners] = np.arange(len(owners))
    return replace(restart, affine=restart.affine[owners], pairs=rows[restart.pairs])


def solve_newton(problem: Problem) -> Solution:
    """Solve by Newton's method."""
    volumes, shifted, start = problem.volumes, centred(problem), problem.start
    first = _first_owners(shifted)
    if start is not None:
        usable = start.mu >= 0 and np.isfinite(start.affine).all()
        start = _between_cells(start, first, volumes) if usable else None
    merged = replace(
        shifted,
        points=group_means(first, volumes, shifted.points),
        volumes=np.bincount(first, volumes),
        start=start,
    )
    progress = Progress(problem.max_steps, history=[] if problem.keeps_history else None)
    outcome = _follow(merged, progress)

    owners, cells = outcome.owners[first], outcome.cells
    answer, moments = outcome.affine[owners], cells.moments[owners]
    linearised = (outcome.affine if problem.blur > 0 else cells.affine)[owners]
    generators = answer[:, :-1]
    groups = _groups(shifted, owners, generators)
    if problem.measure.smooth and groups.max() < owners.max():
        generators[:] = group_means(groups, volumes, generators)[groups]
    points = shifted.points - generators
    if outcome.converged and problem.is_far(generators):
        within = problem.points - group_means(owners, volumes, problem.points)[owners]
        points = within - moments[:, :-1] / moments[:, -1:]
    generators += mean_generator(problem)
    restart = _restart(problem, outcome)
    return Solution(
        points,
        answer,
        linearised,
        moments * (volumes / np.bincount(owners, volumes)[owners])[:, None],
        owners,
        groups,
        outcome.pairs,
        outcome.mu,
        cells.blur,
        _between_rows(restart, first),
        outcome.converged,
        progress,
    )
