"""The primal-dual interior-point loop, for projections, fits and transport on exact cells."""

import math

from ....ops.cells.clipper import set_box
from ....ops.cells.diagram import sweep_run
from ....ops.cells.groups import close
from ....ops.linalg.vectors import add_scaled, copy
from ....ops.runtime.jit import helper, inline, service, variant
from ....ops.runtime.structs import serve
from ...constants import DIGITS, TINY, WARM_STEPS
from ...interface import Status
from ...progress import note_work, record
from .. import constants as K
from ..precision import centroid_rounding, rounding_of
from ..step.direction import apply_correctors, find_direction
from ..step.dual import StepNorms, objective
from ..step.inversions import flip_inversion
from ..step.linesearch import line_search
from ..step.patches import solve_patches
from ..system import prepare
from .initial import begin_path, save_restart
from .merging import merge
from .schedule import kept_slack, next_level, uses_correctors
from .state import CentralPath, StepReport
from .termination import Decision, decide
from .tie_test import check_ties


@inline
def _direction(path: CentralPath, report: StepReport) -> StepNorms:
    newton, tolerance = path.newton, K.STEP_CG_TOL
    if not path.settings.optimises_generators:  # inexact Newton, with the error as its forcing term
        enough = K.STEP_CG_TOL * path.settings.tolerance / (newton.error + TINY)
        tolerance = min(K.TRANSPORT_CG_TOL, max(newton.error, enough))
    if newton.error <= path.settings.tolerance and newton.mu == path.schedule.last_mu:
        tolerance = K.LAST_CG_TOL
    step = find_direction(newton, report.length, tolerance)
    # With multigrid, a corrector costs about what it saves in a cold solve. Only a plain step is
    # sure to make progress, so one follows any that had to be halved.
    pays = newton.is_warm or (newton.is_factored and not path.is_retry)
    if pays and uses_correctors(path) and not report.halved:
        return apply_correctors(newton, step, kept_slack(path))
    return step


@service
def patch(path: CentralPath) -> None:
    """A service of its own, so that small problems need not compile it."""
    solve_patches(path.newton, path.patches, kept_slack(path))


@service
def newton_loop(path: CentralPath) -> None:
    """Take steps until the goal is met, the steps run out or none helps."""
    newton, progress, status = path.newton, path.progress, Status.CONVERGED
    report = StepReport(0.0, False, False, 1, math.inf, False, False)
    path.extra_steps = K.MAX_EXTRA_STEPS
    while newton.n > 1:
        if progress.steps >= progress.limit:
            status = Status.MAX_ITER
            break
        reached, error = newton.mu, newton.error
        next_level(path, report)
        step = _direction(path, report)
        if error < K.CENTRED and newton.n == path.n:
            save_restart(path, reached)
        if newton.is_warm and progress.steps == 0 and step.size > K.MAX_WARM_STEP * path.size:
            status = Status.STALE
            break
        decision, estimate = decide(path, step, report)
        gap = step.decrement / 2 + (newton.mu - path.schedule.last_mu) * newton.facets
        value = objective(newton.cells.affine, newton.volumes) if progress.keeps_history else 0.0
        record(progress, newton.n, value, -newton.value, gap, estimate)
        if decision == Decision.MERGE:
            decision = merge(path)
        if decision == Decision.DONE or decision == Decision.JAMMED:
            status = Status.CONVERGED if decision == Decision.DONE else Status.JAMMED
            break
        if decision == Decision.MERGE:
            report = StepReport(1.0, False, False, report.long_steps, math.inf, False, False)
            continue
        length, halved = line_search(newton, step, kept_slack(path))
        if length < K.BLOCKED_STEP and newton.mu > 0 and flip_inversion(newton):
            length = K.SHORT_STEP
        if length == 0 and report.length == 0 and report.halved:  # not even a plain step helps
            status = Status.STALLED
            break
        long_steps = report.long_steps + 1 if length > K.LONG_STEP else 0
        if newton.mu > 0 and newton.n >= K.PATCHED_FROM and long_steps < K.PATCHED_UNTIL:
            serve(path.patch)
        is_rounding = step.size < K.CENTROID_ROUNDING * path.size
        holds_mu, lagging = decision == Decision.HOLD_MU, decision == Decision.LAGGING
        report = StepReport(length, halved, is_rounding, long_steps, error, holds_mu, lagging)
    path.outcome.status = status


@helper
def _verify(path: CentralPath) -> None:
    """Test a solve that seems to have converged. One that has merged a false tie has jammed."""
    outcome, progress = path.outcome, path.progress
    if rounding_of(path.points) > path.max_error and centroid_rounding(path) > path.max_error:
        outcome.status, progress.error = Status.IMPRECISE, math.inf
        return
    close(path.parts)
    if path.parts.count > path.newton.n:
        serve(path.check_ties)
        if path.violation > 0:
            outcome.status, progress.error = Status.JAMMED, path.violation / path.goal


@helper
def _conclude(path: CentralPath) -> None:
    newton, outcome, cells = path.newton, path.outcome, path.newton.cells
    outcome.n, outcome.background_density = newton.n, cells.background_density
    copy(cells.affine, outcome.affine)
    copy(cells.affine, outcome.answer)
    copy(cells.moments, outcome.moments)
    if outcome.status == Status.CONVERGED and newton.n > 1:  # add the predictor
        if not path.needs_cells:
            add_scaled(outcome.answer, 1.0, path.predictor.change)
        elif path.settings.optimises_generators and path.settings.dilation == 0:
            add_scaled(outcome.moments, 1.0, path.predictor.moment_change)
    outcome.mu, outcome.count = 0.0, 0
    if path.schedule.last_mu > 0:  # the barrier is part of the answer
        outcome.mu, outcome.count = newton.mu, newton.barrier.count
    copy(newton.barrier.pairs[: outcome.count], outcome.pairs)
    for e in range(outcome.count):
        outcome.pairs[e, 1] += newton.barrier.shifts[e]


@service
def follow_path(path: CentralPath) -> None:
    """Solve one item: from a warm start, then from a cold one, then once more.

    A warm start has its own budget of steps. About one hard solve in a thousand jams or stalls, and
    a retry from a higher μ gets past that.
    """
    settings, progress, outcome = path.settings, path.progress, path.outcome
    if settings.count > 0:
        set_box(path.newton.clipper, settings.bounds)
    scale = path.scale if settings.dilation > 0 else max(path.scale, 1.0)
    path.size, path.resolved = scale * path.cell_size, K.RESOLUTION * scale / path.cell_size
    path.attainable = max(path.goal, max(path.resolved, K.CENTROID_ROUNDING / path.cell_size))
    is_projection = settings.optimises_generators and settings.dilation == 0
    path.is_far = is_projection and path.attainable > path.max_error
    loses_digits = path.scale * DIGITS[0] > max(path.goal / 10, DIGITS[1])  # at ten times the scale
    path.needs_cells = path.is_far or loses_digits or not is_projection
    for attempt in range(3):
        is_warm, path.is_retry = attempt == 0, attempt == 2
        if is_warm and path.start.n == 0:
            continue
        if not path.is_retry:
            most = min(settings.max_steps, WARM_STEPS) if is_warm else settings.max_steps
            progress.limit = progress.steps + most
        if begin_path(path, is_warm):
            serve(path.newton_loop)
            if outcome.status == Status.CONVERGED:
                _verify(path)
            is_final = outcome.status == Status.CONVERGED or outcome.status == Status.IMPRECISE
            if is_final or (outcome.status == Status.MAX_ITER and not is_warm):
                break
    _conclude(path)
    note_work(progress, path.n)


def new_path(d: int, block: int) -> CentralPath:
    """The work space of a solve with so many unknowns to a cell."""
    path = CentralPath(d=d, block=block)
    path.set(follow_path=variant(follow_path), newton_loop=variant(newton_loop))
    path.set(patch=variant(patch), check_ties=variant(check_ties))
    path.test.run.sweep = variant(sweep_run, d)
    prepare(path.newton)
    prepare(path.patches.newton)
    return path
