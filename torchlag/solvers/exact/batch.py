"""Newton's method and its derivatives on exact cells, with threads that share items or cells.

Each thread makes one call, in which it takes items until none is left. That call
stays in compiled code, unless an item is large enough for the multigrid or for several threads.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import numpy as np

from ...ops.cells.clipper import GRAINS, Clipper
from ...ops.cells.diagram import plant_tree, sweep_run
from ...ops.cells.domain import ExactIntegrator
from ...ops.cells.repair import mend_cells
from ...ops.cells.runs import Diagram
from ...ops.runtime import threads
from ...ops.runtime.dispatchers import Variant
from ...ops.runtime.jit import Array, variant
from ...ops.runtime.spares import borrowed
from ...ops.runtime.workers import compile_together
from ..interface import (
    Found,
    LinearizationPoint,
    Problems,
    Solutions,
    Starts,
    derivative_tolerance,
    padded,
)
from ..progress import histories
from . import constants as K
from .derivatives import Linearization, Solved
from .item import Terms
from .path.optimality import check_ties
from .path.path import descend, follow, new_path, patch
from .response import Response, respond
from .rows import Worker, solve_items
from .system import factorize_system, prepare, substitute_system

Space = TypeVar("Space")
OnCells = Problems[Array, ExactIntegrator]


def _is_huddled(problems: OnCells) -> bool:
    """Whether the first items' points are so close that they are all tied, as a fresh network's."""
    (_, rows, d), task = problems.points.shape, problems.task
    spacing = np.sqrt(12 / d * problems.points[:8].var(1).sum(1).max()) * rows ** (-1 / d)
    return (
        task.optimises_generators
        and not task.separation
        and spacing * rows < K.HUDDLE * problems.measure.tie_distance
    )


def _team_size(problems: OnCells, steps: int) -> tuple[int, bool]:
    """How many threads take items of about so many steps, and whether they share cells instead."""
    (items, rows, d), most = problems.points.shape, threads.available()
    if 2 * items <= most and rows >= 2 * GRAINS[d - 1]:
        return 1, True
    most = min(most, items * rows * steps * K.CELL_COSTS[d - 1] // K.BATCH_GRAIN)
    if min(items, most) > 1 and _is_huddled(problems):
        most = min(most, items * rows // K.BATCH_GRAIN)
    return max(min(items, most), 1), False


@cache
def _compile(d: int, first: tuple[Variant, ...], last: tuple[Variant, ...]) -> None:
    """Compile some kernels side by side with those of the cells, and the factors of every task.

    Any other that the work turns out to need is compiled when it is first served.
    """
    small = [variant(plant_tree, d)]
    for service in (substitute_system, factorize_system):  # the processes meet among these
        small += [variant(service, 1), variant(service, d + 1)]
    variants = [*first, *small, *last, variant(sweep_run, d)]
    compile_together(f"kernels for exact cells in {d}D", variants, threads.available())


def _compile_solver(problems: OnCells) -> None:
    _, rows, d = problems.points.shape
    patches = [variant(patch)] if rows >= K.PATCHED_FROM else []
    mending = [variant(mend_cells, d)] if rows >= K.USUALLY_MENDED else []
    merges = problems.task.optimises_generators and not problems.task.separation
    checks = [variant(check_ties)] if merges and rows >= K.USUALLY_TESTED else []
    first = variant(descend), *patches, variant(follow)
    _compile(d, first, (variant(solve_items), *checks, *mending))


def _team(
    problems: OnCells, count: int, make: Callable[[int, int], Space]
) -> AbstractContextManager[list[Space]]:
    """``make(d, block)`` for each thread."""
    _, rows, d = problems.points.shape
    return borrowed(
        make, (d, d + 1 if problems.task.optimises_generators else 1), count, rows * d**2 <= K.KEPT
    )


def _terms(problems: OnCells) -> Terms:
    """A thread's own, since it changes the outline from box to box."""
    measure, names = problems.measure, ("fills_bounds", "tie_distance", "tie_distances", "spread")
    return Terms(
        **problems.task._asdict(),
        **{name: getattr(measure, name) for name in names},
        tolerance=problems.tolerance,
        max_steps=problems.max_steps,
        barycentre=measure.barycentre.copy(),
        bounds=measure.bounds.copy(),
        boxes=measure.boxes,
        torus=measure.torus(problems.task.slope),
    )


def _noise(problems: OnCells) -> Array:
    """The items' tables, which have no lines if there is no noise."""
    items, _, d = problems.points.shape
    return np.empty((items, 0, d + 3)) if problems.noise is None else problems.noise


def _worker(d: int, block: int) -> Worker:
    return Worker(d=d, item=new_path(d, block))


def _starts(problems: OnCells) -> Starts:
    if (given := problems.starts) is None:
        return Starts(d=problems.points.shape[2])
    usable = given.on_path & np.isfinite(given.affine.sum((1, 2)) + given.mu + given.smoothing)
    return Starts(**given._replace(on_path=usable.astype(np.int64))._asdict())


def solve_on_cells(problems: OnCells) -> Found:
    """Solve every item. Each takes its own steps, so none waits for another or depends on it."""
    _compile_solver(problems)
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[0])
    solutions, starts, tickets = Solutions.blank(problems), _starts(problems), np.zeros(1, np.int64)
    rows = problems.points, problems.volumes, _noise(problems)

    def work(worker: Worker) -> None:
        worker.item.terms = _terms(problems)
        worker.item.progress.begin(problems.keeps_history)
        problems.measure.prepare(worker.item.newton.clipper, shares_cells, problems.task.slope)
        if problems.points.shape[1] >= K.PATCHED_FROM:
            problems.measure.prepare(worker.item.patches.newton.clipper, False, problems.task.slope)
        solve_items(worker, *rows, starts, solutions, tickets)

    with _team(problems, count, _worker) as team:
        threads.each(work, team)
        if problems.task.separation or problems.noise is not None:
            places, pairs = (
                np.concatenate([getattr(w, n) for w in team]) for n in ("places", "pairs")
            )
            solutions.pairs = padded(places, pairs, len(problems.points), -1)
        if problems.keeps_history:
            solutions.history = histories([w.item.progress for w in team], solutions.steps)
    return solutions.found()


def _linearization(d: int, block: int) -> Linearization:
    cells, clipper = Diagram(d=d, block=d + 1), Clipper(d=d, block=d + 1)
    response = Response(d=d, block=block, cells=cells, clipper=clipper)
    response.respond = variant(respond)
    prepare(response)
    return Linearization(d=d, response=response)


def differentiate(
    problems: OnCells,
    at: LinearizationPoint[Array],
    mode: Callable[..., None],
    arrays: Sequence[Array],
) -> Array:
    """Run a kernel of ``derivatives`` on its arrays. Returns what each linear solve left."""
    _compile(problems.points.shape[2], (variant(respond),), (variant(mode),))
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[1])
    tolerance = derivative_tolerance(problems.tolerance)
    residuals, tickets = np.zeros(len(problems.points)), np.zeros(1, np.int64)
    solved = Solved(
        points=problems.points,
        volumes=problems.volumes,
        noise=_noise(problems),
        residuals=residuals,
        **at._asdict(),
    )

    def work(state: Linearization) -> None:
        state.terms, state.response.tolerance = _terms(problems), tolerance
        state.progress.begin(False)
        problems.measure.prepare(state.response.clipper, shares_cells, problems.task.slope)
        mode(state, solved, tickets, *arrays)

    with _team(problems, count, _linearization) as team:
        threads.each(work, team)
    return residuals
