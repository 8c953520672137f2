"""Projections, fits and transport on exact cells: Newton's method while μ falls."""

import math

from ....ops.cells.clipper import set_box
from ....ops.cells.diagram import sweep_run
from ....ops.cells.groups import close
from ....ops.linalg.vectors import add_scaled, copy
from ....ops.runtime.jit import helper, inline, service, variant
from ....ops.runtime.structs import serve
from ...constants import TINY, WARM_STEPS
from ...interface import Status
from ...progress import note_work, record
from .. import constants as K
from ..precision import rounding_of
from ..step.crossings import uncross
from ..step.direction import correct, find_direction
from ..step.patches import solve_patches
from ..step.search import advance
from ..step.terms import Step, objective
from ..system import prepare
from .beginning import begin_path, keep_restart
from .endgame import Verdict, judge
from .far import centroid_rounding
from .merging import merge
from .optimality import check_ties
from .schedule import closest, is_tame, next_level
from .state import Path, Report


@inline
def _direction(path: Path, report: Report) -> Step:
    newton, tolerance = path.newton, K.STEP_SOLVE
    if (
        not path.terms.optimises_generators
    ):  # as rough as quadratic convergence allows, or as the end needs
        enough = K.STEP_SOLVE * path.terms.tolerance / (newton.error + TINY)
        tolerance = min(K.TRANSPORT_SOLVE, max(newton.error, enough))
    if newton.error <= path.terms.tolerance and newton.mu == path.schedule.last_mu:
        tolerance = K.LAST_SOLVE
    step = find_direction(newton, report.length, tolerance)
    # With multigrid, a correction costs about what it saves in a cold solve. Only a plain step is
    # sure to make progress, so one follows any that had to be halved.
    pays = newton.is_warm or (newton.is_factored and not path.is_cautious)
    if pays and is_tame(path) and not report.halved:
        return correct(newton, step, closest(path))
    return step


@service
def patch(path: Path) -> None:
    """A service of its own, so that small problems need not compile it."""
    solve_patches(path.newton, path.patches, closest(path))


@service
def descend(path: Path) -> None:
    """Take steps until the goal is met, the steps run out or none helps."""
    newton, progress, ending = path.newton, path.progress, Status.CONVERGED
    report, path.redraws = Report(0.0, False, False, 1, math.inf, False, False), K.REDRAWS
    while newton.n > 1:
        if progress.steps >= progress.limit:
            ending = Status.MAX_ITER
            break
        reached, error = newton.mu, newton.error
        next_level(path, report)
        step = _direction(path, report)
        if error < K.CENTRED and newton.n == path.n:
            keep_restart(path, reached)
        if newton.is_warm and progress.steps == 0 and step.size > K.STALE * path.size:
            ending = Status.STALE
            break
        verdict, estimate = judge(path, step, report)
        gap = step.decrement / 2 + (newton.mu - path.schedule.last_mu) * newton.facets
        value = objective(newton.cells.affine, newton.volumes) if progress.keeps_history else 0.0
        record(progress, newton.n, value, -newton.value, gap, estimate)
        if verdict == Verdict.MERGE:
            verdict = merge(path)
        if verdict == Verdict.DONE or verdict == Verdict.JAMMED:
            ending = Status.CONVERGED if verdict == Verdict.DONE else Status.JAMMED
            break
        if verdict == Verdict.MERGE:
            report = Report(1.0, False, False, report.long, math.inf, False, False)
            continue
        length, halved = advance(newton, step, closest(path))
        if length < K.STUCK and newton.mu > 0 and uncross(newton):
            length = K.SHORT
        if length == 0 and report.length == 0 and report.halved:  # not even a plain step helps
            ending = Status.STALLED
            break
        long, arrived = report.long + 1 if length > K.LONG else 0, verdict == Verdict.ARRIVED
        if newton.mu > 0 and newton.n >= K.PATCHED_FROM and long < K.PATCHED_UNTIL:
            serve(path.patch)
        idle = step.size < K.FINEST_GOAL * path.size
        report = Report(length, halved, idle, long, error, arrived, verdict == Verdict.LAGGING)
    path.outcome.ending = ending


@helper
def _verify(path: Path) -> None:
    """Test a solve that seems to have converged. One that has merged a false tie has jammed."""
    outcome, progress = path.outcome, path.progress
    if rounding_of(path.points) > path.coarsest and centroid_rounding(path) > path.coarsest:
        outcome.ending, progress.error = Status.IMPRECISE, math.inf
        return
    close(path.parts)
    if path.parts.count > path.newton.n:
        serve(path.check_ties)
        if path.shortfall > 0:
            outcome.ending, progress.error = Status.JAMMED, path.shortfall / path.goal


@helper
def _conclude(path: Path) -> None:
    newton, outcome, cells = path.newton, path.outcome, path.newton.cells
    outcome.n, outcome.blur = newton.n, cells.blur
    copy(cells.affine, outcome.affine)
    copy(cells.affine, outcome.answer)
    copy(cells.moments, outcome.moments)
    for i in range(newton.n):
        outcome.groups[i] = i
    if outcome.ending == Status.CONVERGED and newton.n > 1:  # take the step to μ = 0
        if not path.needs_cells:
            add_scaled(outcome.answer, 1.0, path.ahead.change)
        elif path.terms.optimises_generators and path.terms.dilation == 0:
            add_scaled(outcome.moments, 1.0, path.ahead.motion)
    stays = path.schedule.last_mu > 0
    outcome.mu, outcome.count = newton.mu * stays, newton.barrier.count * stays
    copy(newton.barrier.pairs[: outcome.count], outcome.pairs)
    for e in range(outcome.count):
        outcome.pairs[e, 1] += newton.barrier.shifts[e]


@service
def follow(path: Path) -> None:
    """Solve one item.

    A warm start gets some steps of its own, then gives way to a cold one. About once in a thousand
    hard solves that jams or stalls, and another route, from higher on the path, gets past it.
    """
    terms, progress, outcome = path.terms, path.progress, path.outcome
    if terms.count > 0:
        set_box(path.newton.clipper, terms.bounds)
    scale = path.scale if terms.dilation > 0 else max(path.scale, 1.0)
    path.size, path.resolved = scale * path.cell_size, K.RESOLVED * scale / path.cell_size
    path.aim = max(path.goal, max(path.resolved, K.FINEST_GOAL / path.cell_size))
    is_projection = terms.optimises_generators and terms.dilation == 0
    path.is_far = is_projection and path.aim > path.coarsest
    loses_digits = path.scale * K.FAR[0] > max(path.goal, K.FAR[1])
    path.needs_cells = path.is_far or loses_digits or not is_projection
    for attempt in range(0 if path.start.n > 0 else 1, 3):
        is_warm, path.is_cautious = attempt == 0, attempt == 2
        if not path.is_cautious:
            most = min(terms.max_steps, WARM_STEPS) if is_warm else terms.max_steps
            progress.limit = progress.steps + most
        if begin_path(path, is_warm):
            serve(path.descend)
            if outcome.ending == Status.CONVERGED:
                _verify(path)
            is_final = outcome.ending == Status.CONVERGED or outcome.ending == Status.IMPRECISE
            if is_final or (outcome.ending == Status.MAX_ITER and not is_warm):
                break
    _conclude(path)
    note_work(progress, path.n)


def new_path(d: int, block: int) -> Path:
    """The work space of a solve with so many unknowns to a cell."""
    path = Path(d=d, block=block)
    path.set(follow=variant(follow), descend=variant(descend), patch=variant(patch))
    path.check_ties, path.test.run.sweep = variant(check_ties), variant(sweep_run, d)
    prepare(path.newton)
    prepare(path.patches.newton)
    return path
