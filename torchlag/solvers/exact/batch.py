"""Newton's method and its derivatives on exact cells, with threads that share items or cells.

Each thread makes one call, in which it takes items until none is left. That call stays in compiled
code, unless an item is large enough for the multigrid or for several threads.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import cast

import numpy as np

from ...ops.cells.clipper import GRAINS, Clipper
from ...ops.cells.diagram import build_run_tree, sweep_run
from ...ops.cells.domain import ExactIntegrator
from ...ops.cells.repair import repair_cells
from ...ops.cells.runs import Diagram
from ...ops.runtime import threads
from ...ops.runtime.dispatchers import Variant
from ...ops.runtime.jit import Array, variant
from ...ops.runtime.workers import compile_together
from ...ops.runtime.workspaces import borrowed
from .. import interface
from ..interface import Found, LinearizationPoint, Problems, Solutions, StartArrays
from ..progress import histories
from . import constants as K
from .adjoint import AdjointSystem, solve_adjoint
from .derivatives import LinearizedItem, SolvedBatch
from .item import BatchSettings
from .path.loop import follow_path, new_path, newton_loop, patch
from .path.state import CentralPath
from .path.tie_test import check_ties
from .rows import BatchWorker, solve_items
from .system import factorize_system, prepare, substitute_system

OnCells = Problems[Array, ExactIntegrator]
Mode = Callable[..., None]  # ``derivatives.vjp`` or ``derivatives.jvp``

_COLD = StartArrays()  # it has no items


def _is_collapsed(problems: OnCells) -> bool:
    """Whether the first items' points are so close that all tie, as a fresh network's do."""
    (_, rows, d), task = problems.points.shape, problems.task
    if not task.optimises_generators or task.separation:
        return False
    spacing = np.sqrt(12 / d * problems.points[:8].var(1).sum(1).max()) * rows ** (-1 / d)
    return spacing * rows < K.COLLAPSED_SPACING * problems.measure.tie_distance


def _team_size(problems: OnCells, steps: int) -> tuple[int, bool]:
    """How many threads take items of about so many steps, and whether they share cells instead."""
    (items, rows, d), most = problems.points.shape, threads.available()
    if 2 * items <= most and rows >= 2 * GRAINS[d - 1]:
        return 1, True
    most = min(most, items * rows * steps * K.CELL_COSTS[d - 1] // K.BATCH_GRAIN)
    if min(items, most) > 1 and _is_collapsed(problems):
        most = min(most, items * rows // K.BATCH_GRAIN)
    return max(min(items, most), 1), False


def _compile(d: int, first: list[Variant], last: list[Variant]) -> None:
    """Compile some kernels side by side with those of the cells, and the factors of every task.

    Any other that the work turns out to need is compiled when it is first served.
    """
    small = [variant(build_run_tree, d)]
    for service in (substitute_system, factorize_system):  # the processes meet among these
        small += [variant(service, 1), variant(service, d + 1)]
    variants = [*first, *small, *last, variant(sweep_run, d)]
    compile_together(f"kernels for exact cells in {d}D", variants, threads.available())


@cache
def _compile_solver(d: int, patches: bool, repairs: bool, tests_ties: bool) -> None:
    first = [newton_loop, patch, follow_path] if patches else [newton_loop, follow_path]
    last = [variant(solve_items)]
    if tests_ties:
        last.append(variant(check_ties))
    if repairs:
        last.append(variant(repair_cells, d))
    _compile(d, [variant(service) for service in first], last)


@cache
def _compile_derivative(d: int, mode: Mode) -> None:
    _compile(d, [variant(solve_adjoint)], [variant(mode)])


def _configure(settings: BatchSettings, problems: OnCells) -> None:
    """Fill in a thread's own settings. Its kernel overwrites the bounds from box to box."""
    measure, task = problems.measure, problems.task
    settings.set(
        **task._asdict(), tolerance=problems.tolerance, max_steps=problems.max_steps, count=0,
        fills_bounds=measure.fills_bounds, tie_distance=measure.tie_distance, spread=measure.spread,
    )  # fmt: skip
    if len(measure.boxes):
        settings.set(boxes=measure.boxes, tie_distances=measure.tie_distances)
    settings.barycentre[:], settings.bounds[:] = measure.barycentre, measure.bounds
    settings.torus.set(wraps=measure.wraps, slope=task.slope)
    settings.torus.periods[:] = measure.periods


def _noise(problems: OnCells) -> Array:
    """The items' tables, which have no lines if there is no noise."""
    items, _, d = problems.points.shape
    return np.empty((items, 0, d + 3)) if problems.noise is None else problems.noise


def _worker(d: int, block: int) -> BatchWorker:
    return BatchWorker(d=d, item=new_path(d, block))


def _starts(problems: OnCells) -> StartArrays:
    if (given := problems.starts) is None:
        return _COLD
    usable = given.on_path & np.isfinite(given.affine.sum((1, 2)) + given.mu + given.smoothing)
    return StartArrays(**given._replace(on_path=usable.astype(np.int64))._asdict())


def solve_on_cells(problems: OnCells) -> Found:
    """Solve every item. Each takes its own steps, so none waits for another or depends on it."""
    (items, rows, d), task, measure = problems.points.shape, problems.task, problems.measure
    has_patches, merges = rows >= K.PATCHED_FROM, task.optimises_generators and not task.separation
    _compile_solver(d, has_patches, rows >= K.REPAIRS_FROM, merges and rows >= K.TIE_TESTS_FROM)
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[0])
    solutions, tickets = Solutions.blank(problems), np.zeros(1, np.int64)
    given = problems.points, problems.volumes, _noise(problems), _starts(problems)

    def work(worker: BatchWorker) -> None:
        path = cast(CentralPath, worker.item)
        _configure(path.settings, problems)
        path.progress.begin(problems.keeps_history)
        measure.prepare(path.newton.clipper, shares_cells, task.slope)
        if has_patches:
            measure.prepare(path.patches.newton.clipper, False, task.slope)
        solve_items(worker, *given, solutions, tickets)

    block = d + 1 if task.optimises_generators else 1
    with borrowed(_worker, (d, block), count, rows * d**2 <= K.MAX_POOLED) as team:
        threads.each(work, team)
        if task.separation or problems.noise is not None:
            places = np.concatenate([worker.places for worker in team])
            pairs = np.concatenate([worker.pairs for worker in team])
            solutions.pairs = interface.padded(places, pairs, items, -1)
        if problems.keeps_history:
            solutions.history = histories([w.item.progress for w in team], solutions.steps)
    return solutions.found()


def _new_state(d: int, block: int) -> LinearizedItem:
    cells, clipper = Diagram(d=d, block=d + 1), Clipper(d=d, block=d + 1)
    adjoint = AdjointSystem(d=d, block=block, cells=cells, clipper=clipper)
    adjoint.solve_adjoint = variant(solve_adjoint)
    prepare(adjoint)
    return LinearizedItem(d=d, adjoint=adjoint)


def differentiate(
    problems: OnCells, at: LinearizationPoint[Array], mode: Mode, arrays: Sequence[Array]
) -> Array:
    """Run a kernel of ``derivatives`` on its arrays. Returns each linear solve's residual."""
    (items, rows, d), task = problems.points.shape, problems.task
    _compile_derivative(d, mode)
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[1])
    residuals, tickets = np.zeros(items), np.zeros(1, np.int64)
    solved = SolvedBatch(
        points=problems.points, volumes=problems.volumes, noise=_noise(problems),
        residuals=residuals, **at._asdict(),
    )  # fmt: skip

    def work(state: LinearizedItem) -> None:
        _configure(state.settings, problems)
        state.adjoint.tolerance = interface.derivative_tolerance(problems.tolerance)
        state.progress.begin(False)
        problems.measure.prepare(state.adjoint.clipper, shares_cells, task.slope)
        mode(state, solved, tickets, *arrays)

    block = d + 1 if task.optimises_generators else 1
    with borrowed(_new_state, (d, block), count, rows * d**2 <= K.MAX_POOLED) as team:
        threads.each(work, team)
    return residuals
