"""Termination: whether a solve goes on, merges its ties, has converged or has jammed.

A fit and a transport end on the central path. A projection computes the affine-scaling predictor,
the Newton step to μ = 0. That closes a tied pair fully, and a pair that is about to open only by
half. The ties that it shows are merged, and the smooth problem that is left converges
quadratically. With no tie left, the predictor's length estimates the error. A torus has no
projections, so here no pair has a shift.
"""

import enum
import math

from ....ops.cells.clipper import add_hessian_product
from ....ops.cells.groups import begin, close, join
from ....ops.linalg.assembly import add_barrier_product
from ....ops.linalg.vectors import clear, copy, pair_products
from ....ops.runtime.jit import helper
from ...constants import FINEST_MASS, TIE_TOL, TINY, VOLUME_WARNING
from .. import constants as K
from ..precision import centroid_step, find_diagonal
from ..step.barrier import set_slack_steps
from ..step.dual import StepNorms, masses_are_resolved, measure_step
from ..system import solve
from .state import CentralPath, StepReport


class Decision(enum.IntEnum):
    """What the loop does next."""

    CONTINUE = 0
    HOLD_MU = 1  # go on at this μ, since only the masses are left
    MERGE = 2
    DONE = 3
    JAMMED = 4
    LAGGING = 5  # go on, but some slack is far behind the fall of μ


@helper
def _masses_match(path: CentralPath, report: StepReport) -> bool:
    """Whether they are within the tolerance, or have stopped improving at the level of rounding.

    An error at that level is random, so one that would give a warning gets some more steps.
    """
    newton, tolerance = path.newton, max(path.settings.tolerance, FINEST_MASS)
    if newton.error <= tolerance or (newton.error < report.error / 2):
        return newton.error <= tolerance
    find_diagonal(path)
    affine, diagonal = newton.cells.affine, newton.min_masses
    if not masses_are_resolved(affine, newton.descent, newton.targets, diagonal, tolerance):
        return False
    path.extra_steps -= 1
    can_step = report.length > 0 and path.progress.steps + 1 < path.progress.limit
    is_off = newton.error > max(VOLUME_WARNING[0] * tolerance, VOLUME_WARNING[1])
    return not (is_off and can_step and path.extra_steps >= 0)


@helper
def _predict(path: CentralPath) -> float:
    """Find the predictor. Returns the greatest factor by which it widens a pair."""
    newton, predictor = path.newton, path.predictor
    predictor.n, predictor.facets = newton.n, newton.facets
    change, affine, pairs = predictor.change, newton.cells.affine, newton.cells.pairs
    solve(newton, newton.descent, K.PREDICTOR_CG_TOL)
    copy(newton.vector, change)
    predictor.size = measure_step(change, newton.descent, newton.volumes, False).size
    set_slack_steps(newton.barrier, change)
    clear(predictor.moment_change)
    add_hessian_product(newton.cells, newton.scales, 1.0, change, predictor.moment_change)
    before, after, turns, growth = predictor.before, predictor.after, predictor.turns, 0.0
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        span, along, square = pair_products(affine, change, i, j, path.settings.torus, 0)
        before[e] = math.sqrt(max(span, TINY))
        after[e] = math.sqrt(max(span + 2 * along + square, 0.0))
        turns[e] = math.sqrt(square) / before[e]
        growth = max(growth, after[e] / before[e])
    return growth


@helper
def _join_closed(path: CentralPath, threshold: float, widest: float) -> int:
    """Group the pairs that the predictor closes, if z (1/vᵢ + 1/vⱼ) is over a threshold."""
    newton, predictor, barrier = path.newton, path.predictor, path.newton.barrier
    pairs, volumes, before = newton.cells.pairs, newton.volumes, predictor.before
    begin(predictor.ties, newton.n)
    predictor.nearest = math.inf
    for e in range(len(pairs)):
        if predictor.after[e] < K.TIE_RATIO * before[e] and before[e] < widest:
            i, j, at = pairs[e, 0], pairs[e, 1], barrier.places[e]
            multiplier = barrier.multipliers[at] if at >= 0 else 0.0
            if multiplier * (1 / volumes[i] + 1 / volumes[j]) > threshold:
                join(predictor.ties.labels, i, j)
                predictor.nearest = min(predictor.nearest, before[e])
    close(predictor.ties)
    return predictor.ties.count


@helper
def _find_ties(path: CentralPath, report: StepReport) -> bool:
    """Group the ties to merge now. A merge is never undone, so the iterate must be steady.

    An error e in the masses puts the multipliers off by about e², so the groups must not depend on
    pairs with smaller ones. A pair that float64 is about to lose is merged in any case.
    """
    newton, predictor, widest = path.newton, path.predictor, 0.0
    pairs, before, after = newton.cells.pairs, predictor.before, predictor.after
    for e in range(len(pairs)):
        widest = max(widest, after[e] if after[e] < K.TIE_RATIO * before[e] else 0.0)
    threshold = min(newton.error**2, K.SURE_MULTIPLIER) * path.cell_size
    is_near = min(2 * predictor.size, widest) <= path.attainable
    steady = is_near and report.long_steps >= K.STEADY_STEPS
    if not steady or _join_closed(path, threshold, math.inf) != _join_closed(path, -1.0, math.inf):
        _join_closed(path, -1.0, path.resolved)
    labels, predictor.max_turn = predictor.ties.labels, 0.0
    for e in range(len(pairs)):
        if labels[pairs[e, 0]] != labels[pairs[e, 1]]:
            predictor.max_turn = max(predictor.max_turn, predictor.turns[e])
    return predictor.ties.count < newton.n


@helper
def _group_unresolved(path: CentralPath, report: StepReport) -> bool:
    """Once float64 has lost a pair and no predictor can be trusted, group all unresolved pairs.

    Among thousands of ties the predictor overshoots a few at every μ, so waiting would lose them
    all. Only the barrier's pairs count: μ has brought those together, and not a jam. A pair counts
    as lost sooner if the steps are only rounding, since a tiny cell's mass then never settles.
    """
    newton, predictor, pairs = path.newton, path.predictor, path.newton.cells.pairs
    if not newton.nearest < (1.0 if report.is_rounding else K.LOST_DISTANCE) * path.resolved:
        return False
    begin(predictor.ties, newton.n)
    for e in range(len(pairs)):
        i, j, affine = pairs[e, 0], pairs[e, 1], newton.cells.affine
        span = pair_products(affine, affine, i, j, path.settings.torus, 0)[0]
        if span < path.resolved**2 and newton.barrier.places[e] >= 0:
            join(predictor.ties.labels, i, j)
    close(predictor.ties)
    predictor.n, predictor.nearest, predictor.max_turn = newton.n, 0.0, math.inf  # so it is urgent
    clear(predictor.change)
    return predictor.ties.count < newton.n


@helper
def _hidden_errors(path: CentralPath) -> tuple[float, float]:
    """Two bounds on how much further Y could go than the predictor does.

    A stiff barrier term may be what keeps it short. D is at least as convex as ½‖Y‖², so the term's
    gradient f moves a generator by f / v at most. And a facet turned by θ, or a mass off by θ,
    leaves a remainder of θ².
    """
    newton, predictor, d = path.newton, path.predictor, path.d
    product, volumes, pairs = newton.spare, newton.volumes, newton.cells.pairs
    masked, rest = 0.0, 0.0
    clear(product)
    add_barrier_product(product, newton.ends, newton.directions, newton.stiffness, predictor.change)
    for i in range(newton.n):
        rest += newton.descent[i, d] ** 4 / volumes[i] ** 3
        for a in range(d):
            masked += product[i, a] ** 2 / volumes[i]
    for e in range(len(pairs)):
        across = predictor.turns[e] ** 2 - (predictor.after[e] / predictor.before[e] - 1) ** 2
        rest += volumes[pairs[e, 0]] * across**2
    remainder = min(math.sqrt(rest) * path.cell_size, K.MAX_REMAINDER * predictor.size)
    return math.sqrt(masked), remainder


@helper
def decide(path: CentralPath, step: StepNorms, report: StepReport) -> tuple[Decision, float]:
    """Decide on the iterate. Also returns its error, as a multiple of what is allowed."""
    newton, schedule, predictor = path.newton, path.schedule, path.predictor
    tolerance = path.settings.tolerance
    on_path = schedule.last_mu > 0 or not path.settings.optimises_generators
    error = max(step.size / path.attainable, newton.error / tolerance if on_path else 0.0)
    decision = Decision.HOLD_MU if report.holds_mu else Decision.CONTINUE
    if schedule.floor or newton.cells.background_density or newton.noise.strength < 1:
        return decision, error
    if newton.error >= K.CENTRED:
        must_merge = not on_path and _group_unresolved(path, report)
        return Decision.MERGE if must_merge else decision, error
    if on_path:
        near = newton.mu == schedule.last_mu and step.size <= path.attainable
        return Decision.DONE if near and _masses_match(path, report) else decision, error
    if not step.size < K.PREDICTOR_FROM * path.attainable:
        return decision, error
    if newton.damping > 0 and newton.cells.whole > 0:  # damped gaps would hide errors
        newton.damping, newton.is_undamped = 0.0, step.size < path.resolved
        return decision, error
    growth, is_lagging = _predict(path), newton.barrier.min_change < -K.MAX_CLOSING
    if is_lagging or growth > K.MAX_OPENING:  # too far from the path to trust that step
        if _group_unresolved(path, report):
            return Decision.MERGE, error
        return Decision.LAGGING if is_lagging and not report.holds_mu else decision, error
    if _find_ties(path, report):
        return Decision.MERGE, error
    size, allowed = predictor.size, path.attainable
    if path.is_far:
        size, allowed = centroid_step(path), path.max_error
    error = 2 * size / allowed  # about to open, Y moves as √μ, and the step covers half
    if error <= 1:
        masked, rest = _hidden_errors(path)
        error = max(error, max(masked, rest) / allowed)
        is_lost = newton.nearest < K.LOST_DISTANCE * path.resolved
        if is_lost and masked > K.PREDICTOR_FROM * path.attainable:
            return Decision.JAMMED, error
    is_sure = predictor.max_turn < K.SURE_TURN and newton.error < K.SURE_MASS
    if not error <= (1.0 if is_sure else min(max(TIE_TOL / tolerance, K.MIN_TOL_SHARE), 1.0)):
        return Decision.CONTINUE, error
    is_done = not path.needs_cells or _masses_match(path, report)
    return Decision.DONE if is_done else Decision.HOLD_MU, error


@helper
def meets_gradient_bound(path: CentralPath) -> bool:
    """Whether the gradient alone shows that the point is within the goal, and hides no tie.

    D is at least as convex as ½‖Y‖², so Y is no further off than X − Y is from the centroids. After
    a whole step a mass is off only by what a neighbour holds, which moves a centroid by that share
    of the cell's size.
    """
    newton, square, d = path.newton, 0.0, path.d
    affine, pairs, moments = newton.cells.affine, newton.cells.pairs, newton.cells.moments
    volumes, descent = newton.volumes, newton.descent
    for i in range(newton.n):
        square += descent[i, d] ** 2 * volumes[i] ** (2 / d - 1)
        for a in range(d):
            miss = descent[i, a] - moments[i, a] / moments[i, d] * descent[i, d]
            square += miss**2 / volumes[i]
    if not square <= path.attainable**2 or path.needs_cells:
        return False
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        span = pair_products(affine, affine, i, j, path.settings.torus, 0)[0]
        if not square * (1 / volumes[i] + 1 / volumes[j]) < span:
            return False
    path.progress.gap = square / 2
    return True
