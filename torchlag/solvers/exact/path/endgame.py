"""Whether a solve goes on, merges its ties, is done or has jammed.

A fit and a transport end on the path. A projection looks ahead to μ = 0. That step closes a tie
fully, against halfway for a pair that is about to open. The ties that it shows are merged, and the
smooth problem that is left converges quadratically. With no tie left, the step measures the error.
A torus has no projections, so here no pair has a shift.
"""

import enum
import math

from ....ops.cells.clipper import add_curve
from ....ops.cells.groups import begin, close, join
from ....ops.linalg.assembly import add_springs
from ....ops.linalg.vectors import clear, copy, pair_products
from ....ops.runtime.jit import helper
from ...constants import DOUBTFUL_TOL, FINEST_MASS, PLAINLY_OFF, TINY
from .. import constants as K
from ..step.barrier import note
from ..step.terms import Step, masses_are_resolved, settle
from ..system import solve
from .far import centroid_step, find_stiffness
from .state import Path, Report


class Verdict(enum.IntEnum):
    """The endgame's answers."""

    CONTINUE = 0
    ARRIVED = 1  # go on at this μ, since only the masses are left
    MERGE = 2
    DONE = 3
    JAMMED = 4
    LAGGING = 5  # go on, but some slack is far behind the fall of μ


@helper
def _masses_match(path: Path, report: Report) -> bool:
    """Whether they are within the tolerance, or have stopped improving where rounding may rule.

    An error there is a matter of chance, so one that would give a warning gets some more steps.
    """
    newton, tolerance = path.newton, max(path.terms.tolerance, FINEST_MASS)
    if newton.error <= tolerance or (newton.error < report.error / 2):
        return newton.error <= tolerance
    find_stiffness(path)
    if not masses_are_resolved(
        newton.cells.affine, newton.descent, newton.aims, newton.least, tolerance
    ):
        return False
    path.redraws -= 1
    can_step = report.length > 0 and path.progress.steps + 1 < path.progress.limit
    is_off = newton.error > max(PLAINLY_OFF[0] * tolerance, PLAINLY_OFF[1])
    return not (is_off and can_step and path.redraws >= 0)


@helper
def _look_ahead(path: Path) -> float:
    """Find the step to μ = 0. Returns the greatest factor by which it opens a pair."""
    newton, ahead = path.newton, path.ahead
    ahead.n, ahead.facets = newton.n, newton.facets
    change, affine, pairs = ahead.change, newton.cells.affine, newton.cells.pairs
    solve(newton, newton.descent, K.AHEAD_SOLVE)
    copy(newton.vector, change)
    ahead.size = settle(change, newton.descent, newton.volumes, False).size
    note(newton.barrier, change)
    clear(ahead.motion)
    add_curve(newton.cells, newton.scales, 1.0, change, ahead.motion)
    now, left, turns, growth = ahead.now, ahead.left, ahead.turns, 0.0
    for e in range(len(pairs)):
        span, along, square = pair_products(
            affine, change, pairs[e, 0], pairs[e, 1], path.terms.torus, 0
        )
        now[e] = math.sqrt(max(span, TINY))
        left[e], turns[e] = (
            math.sqrt(max(span + 2 * along + square, 0.0)),
            math.sqrt(square) / now[e],
        )
        growth = max(growth, left[e] / now[e])
    return growth


@helper
def _join_closed(path: Path, firmness: float, widest: float) -> int:
    """Group the pairs that the step closes, if they bear enough force and are near enough."""
    newton, ahead, barrier = path.newton, path.ahead, path.newton.barrier
    pairs, volumes, now, left = newton.cells.pairs, newton.volumes, ahead.now, ahead.left
    begin(ahead.ties, newton.n)
    ahead.nearest = math.inf
    for e in range(len(pairs)):
        if left[e] < K.TIED * now[e] and now[e] < widest:
            i, j, at = pairs[e, 0], pairs[e, 1], barrier.places[e]
            force = barrier.forces[at] if at >= 0 else 0.0
            if force * (1 / volumes[i] + 1 / volumes[j]) > firmness:
                join(ahead.ties.labels, i, j)
                ahead.nearest = min(ahead.nearest, now[e])
    close(ahead.ties)
    return ahead.ties.count


@helper
def _find_ties(path: Path, report: Report) -> bool:
    """Group the ties that are ripe. A merge is never undone, so the iterate must be steady.

    An error e in the volumes puts the forces off by about e², so no group may hang on pairs with
    less force than that. A pair that float64 is about to lose is merged in any case.
    """
    newton, ahead, widest = path.newton, path.ahead, 0.0
    pairs, now, left = newton.cells.pairs, ahead.now, ahead.left
    for e in range(len(pairs)):
        widest = max(widest, left[e] if left[e] < K.TIED * now[e] else 0.0)
    firmness = min(newton.error**2, K.FIRM) * path.cell_size
    ripe = report.long >= K.STEADY and min(2 * ahead.size, widest) <= path.aim
    if not (ripe and _join_closed(path, firmness, math.inf) == _join_closed(path, -1.0, math.inf)):
        _join_closed(path, -1.0, path.resolved)
    labels, ahead.doubt = ahead.ties.labels, 0.0
    for e in range(len(pairs)):
        if labels[pairs[e, 0]] != labels[pairs[e, 1]]:
            ahead.doubt = max(ahead.doubt, ahead.turns[e])
    return ahead.ties.count < newton.n


@helper
def _group_unresolved(path: Path, report: Report) -> bool:
    """Once a pair is lost with no step to trust, group all that float64 cannot tell apart.

    Among thousands of ties the step overshoots a few at every μ, so to wait would lose them all.
    Only pairs that the barrier holds count: μ has brought those together, and not a jam. A pair is
    lost sooner if the steps are only rounding, since that keeps a speck's mass from ever settling.
    """
    newton, ahead, pairs = path.newton, path.ahead, path.newton.cells.pairs
    if not newton.nearest < (1.0 if report.idle else K.LOST) * path.resolved:
        return False
    begin(ahead.ties, newton.n)
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        span = pair_products(newton.cells.affine, newton.cells.affine, i, j, path.terms.torus, 0)[0]
        if span < path.resolved**2 and newton.barrier.places[e] >= 0:
            join(ahead.ties.labels, i, j)
    close(ahead.ties)
    ahead.n, ahead.nearest, ahead.doubt = newton.n, 0.0, math.inf  # so the merge is urgent
    clear(ahead.change)
    return ahead.ties.count < newton.n


@helper
def _hidden_errors(path: Path) -> tuple[float, float]:
    """How much further Y could go than the step to μ = 0 does, for two reasons.

    A stiff spring may be what keeps the step short. D is at least as convex as ½‖Y‖², so a force f
    on a cell moves it by f / v at most. And a facet turned by θ, or a volume off by θ, costs θ².
    """
    newton, ahead, d = path.newton, path.ahead, path.d
    forces, volumes, pairs, held, rest = newton.spare, newton.volumes, newton.cells.pairs, 0.0, 0.0
    clear(forces)
    add_springs(forces, newton.ends, newton.directions, newton.stiffness, ahead.change)
    for i in range(newton.n):
        rest += newton.descent[i, d] ** 4 / volumes[i] ** 3
        for a in range(d):
            held += forces[i, a] ** 2 / volumes[i]
    for e in range(len(pairs)):
        across = ahead.turns[e] ** 2 - (ahead.left[e] / ahead.now[e] - 1) ** 2
        rest += volumes[pairs[e, 0]] * across**2
    return math.sqrt(held), min(math.sqrt(rest) * path.cell_size, K.MOST_REMAINDER * ahead.size)


@helper
def judge(path: Path, step: Step, report: Report) -> tuple[Verdict, float]:
    """The verdict on the present point, and its error as a multiple of what is allowed."""
    newton, schedule, ahead = path.newton, path.schedule, path.ahead
    tolerance = path.terms.tolerance
    on_path = schedule.last_mu > 0 or not path.terms.optimises_generators
    error = max(step.size / path.aim, newton.error / tolerance if on_path else 0.0)
    verdict = Verdict.ARRIVED if report.arrived else Verdict.CONTINUE
    if schedule.floor or newton.cells.blur or newton.noise.strength < 1:
        return verdict, error
    if newton.error >= K.CENTRED:
        return Verdict.MERGE if not on_path and _group_unresolved(path, report) else verdict, error
    if on_path:
        near = newton.mu == schedule.last_mu and step.size <= path.aim
        return Verdict.DONE if near and _masses_match(path, report) else verdict, error
    if not step.size < K.IN_SIGHT * path.aim:
        return verdict, error
    if newton.damping > 0 and newton.cells.whole > 0:  # damped gaps would hide errors
        newton.damping, newton.is_undamped = 0.0, step.size < path.resolved
        return verdict, error
    growth, is_lagging = _look_ahead(path), newton.barrier.least < -K.OVERSHOOT
    if is_lagging or growth > K.OPENING:  # too far from the path to trust that step
        if _group_unresolved(path, report):
            return Verdict.MERGE, error
        return Verdict.LAGGING if is_lagging and not report.arrived else verdict, error
    if _find_ties(path, report):
        return Verdict.MERGE, error
    size, aim = ahead.size, path.aim
    if path.is_far:
        size, aim = centroid_step(path), path.coarsest
    error = 2 * size / aim  # about to open, Y moves as √μ, and the step covers half
    if error <= 1:
        held, rest = _hidden_errors(path)
        error = max(error, max(held, rest) / aim)
        if held > K.IN_SIGHT * path.aim and newton.nearest < K.LOST * path.resolved:
            return Verdict.JAMMED, error
    is_sure = ahead.doubt < K.SURE_TURN and newton.error < K.SURE_MASS
    if not error <= (1.0 if is_sure else min(max(DOUBTFUL_TOL / tolerance, K.MOST_EXTRA), 1.0)):
        return Verdict.CONTINUE, error
    is_done = not path.needs_cells or _masses_match(path, report)
    return Verdict.DONE if is_done else Verdict.ARRIVED, error


@helper
def is_certain(path: Path) -> bool:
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
    is_sure = square <= path.aim**2 and not path.needs_cells
    for e in range(len(pairs) * is_sure):
        i, j = pairs[e, 0], pairs[e, 1]
        span = pair_products(affine, affine, i, j, path.terms.torus, 0)[0]
        is_sure &= square * (1 / volumes[i] + 1 / volumes[j]) < span
    if is_sure:
        path.progress.gap = square / 2
    return is_sure
