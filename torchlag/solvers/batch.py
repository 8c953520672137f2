"""Newton's method and its derivatives on a batch, with threads that share its items or cells.

Each thread makes one call, in which it takes items until none is left. On exact cells that call
stays in compiled code, unless an item is large enough for the multigrid or for several threads.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from ..integrators.clipper import GRAINS, Clipper
from ..integrators.exact import ExactIntegrator
from ..integrators.soft import SoftIntegrator
from ..kernels.cells.runs import Diagram
from ..kernels.runtime import threads
from ..kernels.runtime.jit import Array
from . import constants as K
from .barrier.path import new_path
from .blur.item import follow_on_samples
from .derivatives import Linearization, Solved
from .item import Terms
from .linear.system import prepare
from .problem import Problems, Solutions, Starts, padded
from .progress import histories
from .response import Response, SoftResponder, respond_exactly
from .rows import Worker, solve_items

Space = TypeVar("Space")
Samples = tuple[Array, Array] | None  # for each item, arrays like their points and their weights

_spare: defaultdict[tuple[Any, ...], list[Any]] = defaultdict(list)


def _is_huddled(problems: Problems) -> bool:
    """Whether the first items' points are so close that they are all tied, as a fresh network's."""
    (_, rows, d), task = problems.points.shape, problems.task
    spacing = np.sqrt(12 / d * problems.points[:8].var(1).sum(1).max()) * rows ** (-1 / d)
    return (
        task.moves
        and not task.separation
        and spacing * rows < K.HUDDLE * problems.measure.tie_distance
    )


def _team_size(problems: Problems, steps: int) -> tuple[int, bool]:
    """How many threads take items of about so many steps, and whether they share cells instead."""
    (items, rows, d), measure, most = problems.points.shape, problems.measure, threads.available()
    if isinstance(measure, SoftIntegrator):  # its steps are Python, which only large kernels hide
        most = most if measure.tiles.samples * rows >= K.SOFT_GRAIN else 1
    elif 2 * items <= most and rows >= 2 * GRAINS[d - 1]:
        return 1, True
    else:
        most = min(most, items * rows * steps * K.CELL_COSTS[d - 1] // K.BATCH_GRAIN)
        if min(items, most) > 1 and _is_huddled(problems):
            most = min(most, items * rows // K.BATCH_GRAIN)
    return max(min(items, most), 1), False


@contextmanager
def _team(
    problems: Problems, count: int, make: Callable[[int, int], Space]
) -> Iterator[list[Space]]:
    """``make(d, block)`` for each thread. Small ones are kept, as they cost about a solve."""
    _, rows, d = problems.points.shape
    sizes = d, d + 1 if problems.task.moves else 1
    spare, team = _spare[make, *sizes] if rows * d**2 <= K.KEPT else [], list[Space]()
    with suppress(IndexError):  # other calls may be taking them too
        while len(team) < count:
            team.append(spare.pop())
    team += [make(*sizes) for _ in range(count - len(team))]
    yield team
    spare.extend(team)


def _terms(problems: Problems) -> Terms:
    names = "smooth", "fills_bounds", "tie_distance", "spread", "barycentre", "bounds", "quantiles"
    outline = {name: getattr(problems.measure, name) for name in names}
    settings = {"tolerance": problems.tolerance, "max_steps": problems.max_steps}
    return Terms(**problems.task._asdict(), **settings, **outline)


def _exact_worker(d: int, block: int) -> Worker:
    return Worker(d=d, item=new_path(d, block))


def _soft_worker(d: int, block: int) -> Worker:
    return Worker(d=d)


def solve_newton(problems: Problems) -> Solutions:
    """Solve every item. Each takes its own steps, so none waits for another or depends on it."""
    (items, _, d), measure = problems.points.shape, problems.measure
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[0])
    solutions, starts = Solutions.blank(problems), problems.starts or Starts(d=d)
    terms, tickets = _terms(problems), np.zeros(1, np.int64)

    def work(worker: Worker) -> None:
        item = worker.item
        item.terms = terms
        item.progress.begin(problems.keeps_history)
        if isinstance(measure, ExactIntegrator):
            measure.prepare(item.newton.clipper, shares_cells)
        else:
            item.follow = functools.partial(follow_on_samples, measure, problems.blurs)
        solve_items(worker, problems.points, problems.volumes, starts, solutions, tickets)
        if measure.smooth:
            item.follow = 0  # so that a kept work space does not keep the samples

    with _team(problems, count, _soft_worker if measure.smooth else _exact_worker) as team:
        threads.each(work, team)
        if problems.task.separation:
            places = np.concatenate([worker.places for worker in team])
            solutions.pairs = padded(places, np.concatenate([w.pairs for w in team]), items, -1)
        if problems.keeps_history:
            solutions.history = histories([w.item.progress for w in team], solutions.steps)
    return solutions


def _soft_linearization(d: int, block: int) -> Linearization:
    cells, clipper = Diagram(d=d, block=d + 1), Clipper(d=d, block=d + 1)
    return Linearization(d=d, response=Response(d=d, block=block, cells=cells, clipper=clipper))


def _exact_linearization(d: int, block: int) -> Linearization:
    state = _soft_linearization(d, block)
    state.response.respond = Response.compiled(respond_exactly)
    prepare(state.response)
    return state


def differentiate(
    problems: Problems,
    solved: Solved,
    mode: Callable[..., None],
    arrays: tuple[Array, ...],
    changes: Samples = None,
    gradients: Samples = None,
) -> None:
    """Run ``pull_back`` or ``push_forward`` of ``derivatives`` on its arrays."""
    measure, terms, tickets = problems.measure, _terms(problems), np.zeros(1, np.int64)
    count, shares_cells = _team_size(problems, K.USUAL_STEPS[1])
    tolerance = min(max(problems.tolerance, K.DERIVATIVE_SOLVE[0]), K.DERIVATIVE_SOLVE[1])

    def work(state: Linearization) -> None:
        response = state.response
        state.terms, response.tolerance = terms, tolerance
        state.progress.begin(False)
        if isinstance(measure, ExactIntegrator):
            measure.prepare(response.clipper, shares_cells)
        else:
            response.respond = SoftResponder(measure, changes, gradients)
        mode(state, solved, tickets, *arrays)
        if measure.smooth:
            response.respond = 0

    make = _soft_linearization if measure.smooth else _exact_linearization
    with _team(problems, count, make) as team:
        threads.each(work, team)
