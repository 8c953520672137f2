"""Projections and fits on exact cells: Newton's method along the barrier's path, μ → 0.

Three things ease together. The barrier's weight is μ = κ × scale × (cell size)² / N. Volumes far
below the mean are raised to a floor, since a speck of a cell would cut every step short. And on a
domain that does not fill its bounds, the blur fades out.

A projection ends when the step to μ = 0 is within the goal. The ties that this step shows are
merged, and the smooth problem that is left converges quadratically.
"""

import numpy as np

from ...integrators.cells import Cells
from ...kernels.cells.pairs import distances, group_means
from ...kernels.runtime.jit import Array
from ..blur.newton import EPSILON, Newton, Step
from ..linear.hessian import Merged
from ..newton.barrier import FIRST_KAPPA, Barrier, barrier_unit
from ..problem import Outcome, Problem, Progress, Restart
from ..start import first_affine, first_cells, first_scale, generator_scale, is_near, warm_affine
from ..ties import reopen_ties, split_close
from .crossings import uncross
from .endgame import Ahead

_SLOWEST, _FASTEST = 0.2, 0.1  # what a level multiplies μ by
_CENTRED = 0.5  # the volume error at which the next level may begin
_MANY, _STRAY, _TYPICAL = 1000, 4, 0.15  # or, with more cells, these worst and RMS errors
_FIRST_FLOOR, _FLOOR_RATE = 0.2, 0.4  # of the mean volume; and its factor a level
_IN_SIGHT = 300  # times the goal: from steps this short, each also looks ahead to μ = 0
_EARLY = 1e-4  # above this κ, a level may begin after a step that was cut a little short
_RESOLVED = 1e-12  # times scale / cell size: the least distance between generators that is sound
_LINEAR = 0.03  # the tolerance of an iterative solve for a step
_BRISK = 0.3  # of the first κ: where a projection of 100 points or more starts
_TAME = 1e-2  # above this κ facets turn far: a step is not corrected, and at most halves a slack
_WARM_KAPPA = 3e-8  # the least for a warm start, or each of a series would start lower
_SHORT = 0.01  # of a full step. After less, the next is not expected to close any pair
_STUCK = 0.05  # of a full step. After less, a pair in the wrong order may be to blame
_LONG = 0.7  # of a full step. Only after two such steps is a closed pair believed to be a tie
_CLEAR = 0.1  # the doubt below which merging the ties leaves no use for the barrier
_SURE = 1e-6  # the tolerance to which a doubtful pair is followed, since derivatives depend on it


class BarrierPath:
    """The running state of one such solve."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.progress = problem, progress
        self.fastest = _SLOWEST if problem.cautious else _FASTEST
        self.points, self.volumes = problem.points, problem.volumes
        self.owners = np.arange(len(self.volumes))
        scale = generator_scale(problem)
        self.unit = barrier_unit(problem, scale)
        self.last_mu = problem.separation * self.unit
        self.resolved = _RESOLVED * max(scale, problem.scale) / problem.cell_size
        self.goal = max(problem.goal, self.resolved, 10 * EPSILON / problem.cell_size)
        # Far from the measure Y is too coarse to give P as X − Y, and P is read from the cells.
        self.needs_cells = problem.task == "fit" or scale * 1e-13 > max(problem.goal, 1e-12)
        anchors = split_close(self.points, problem.cell_size) if self.last_mu else self.points
        self.barrier, self.rate = Barrier(anchors), _SLOWEST
        self.stale = 0.3 * problem.cell_size * max(scale, problem.scale)  # too long a warm step
        self.is_warm = self._begin_warm()
        if not self.is_warm:
            fits, count = problem.task == "fit", len(self.points)
            self.floor = _FIRST_FLOOR / count
            early = first_scale(problem, scale)
            affine = first_affine(problem, anchors, early)
            cells = first_cells(problem, affine, affine.shape[1])
            kappa = FIRST_KAPPA * (3 if problem.cautious else 1 if fits or count < 100 else _BRISK)
            self._begin(cells, max(kappa * barrier_unit(problem, early), self.last_mu))
        self.restart = Restart(self.newton.cells.affine, self.newton.mu, 0.0)
        self.last: Array | None = None  # the step from a merge to the answer
        self.lowered, self.frozen, self.jammed = False, False, False
        self.lagging = False  # whether this step found some slack far behind the fall of μ
        self.blocked, self.long = 0, 1  # how many of the last steps were very short, or long

    def _begin(self, cells: Cells, mu: float) -> None:
        self.newton = Newton(self.problem.measure, self.points, self.volumes, cells)
        self.newton.mu, self.newton.barrier = mu, self.barrier
        if self.floor:
            self._set_floor(self.floor)

    def _begin_warm(self) -> bool:
        """Go on from an earlier solve's point on the path, if it is near this problem's."""
        problem, affine = self.problem, warm_affine(self.problem)
        if affine is None or problem.start is None or problem.start.mu == 0:
            return False
        size = problem.start.mu * len(affine) / problem.cell_size  # the width of a tie at that μ
        affine = reopen_ties(affine, self.barrier.anchors, self.volumes, size)
        cells = problem.measure.cells(affine, 0.0, self.volumes)
        if cells is None or not is_near(cells, self.volumes, 30):
            return False
        pairs = cells.curvature(affine.shape[1]).pairs
        if not distances(affine, pairs).all():
            return False
        self.floor, self.barrier.volumes = 0.0, self.volumes
        mu = max(self.last_mu, min(problem.start.mu, FIRST_KAPPA * self.unit))
        if not self.last_mu:
            self.barrier.offer(np.concatenate([problem.start.pairs, pairs]), affine, mu)
            mu = max(mu / 2, _WARM_KAPPA * self.unit)
        self._begin(cells, mu)
        return True

    def _set_floor(self, floor: float) -> None:
        self.floor = floor if floor > self.volumes.min() else 0.0
        raised = np.maximum(self.volumes, self.floor)
        self.newton.volumes = raised / raised.sum() if self.floor else self.volumes
        self.newton.adopt(self.newton.cells)

    def _choose_level(self, length: float) -> None:
        """Go down the path after a full, quiet step. Back up if steps keep hitting the barrier."""
        newton, error = self.newton, self.newton.error
        ready = length > 0.6
        if newton.mu <= _EARLY * self.unit:
            ready = length > 0.99 and self.barrier.stretches[1] < 1 and not self.barrier.swinging
        centred = error < _CENTRED * (2 if self.floor else 1)
        if not centred and len(self.volumes) > _MANY and newton.mu > _EARLY * self.unit:
            centred = error < _STRAY and bool(np.mean(newton.mass_errors() ** 2) < _TYPICAL**2)
        if ready and centred and not (self.lagging and self.lowered):
            if error > _CENTRED / 3:
                self.rate = min(self.rate**0.7, _SLOWEST)
            elif self.lowered:
                self.rate = max(self.rate**1.4, self.fastest)
            if not self.frozen:
                lower = newton.mu * self.rate
                newton.mu = lower if lower > 2 * self.last_mu else self.last_mu
            if self.floor:
                self._set_floor(self.floor * (_FLOOR_RATE if newton.mu > self.last_mu else 0.1))
            if newton.cells.blur:
                newton.fade_blur()
            self.lowered = True
            return
        self.rate, self.lowered = min(self.rate**0.5, _SLOWEST), False
        if self.blocked >= 2 and newton.mu < FIRST_KAPPA * self.unit / 10:
            newton.mu, self.blocked = 10 * newton.mu, 0
            self.barrier.recentre(newton.mu)

    def _merge(self, ahead: Ahead, doubt: float) -> bool:
        """Merge the ties, unless that upsets the cells and a lower μ can still cure that.

        If the other pairs hardly move, the Hessian at hand can tell whether that ends the solve.
        """
        newton, here, groups = self.newton, self.newton.cells.affine, ahead.groups
        assert groups is not None
        volumes, urgent = np.bincount(groups, self.volumes), ahead.nearest < self.resolved / 10
        for length in (1.0, 0.0) if doubt < 1 else (0.0,):
            affine = group_means(groups, self.volumes, here + length * ahead.step.change)
            least = (0.01 if urgent and not length else 0.6) * volumes
            cells = newton.measure.cells(
                affine, 0.0, volumes, near=newton.cells, least=least, groups=groups
            )
            if cells is not None and (urgent or (cells.moments[:, -1] > -1.5 * volumes).all()):
                break
        else:
            return False
        self.points = group_means(groups, self.volumes, self.points)
        self.volumes, self.owners = volumes, groups[self.owners]
        self._begin(cells, newton.mu)
        if length and doubt < _CLEAR and not self.needs_cells:
            pairs = cells.curvature(newton.block).pairs
            last = Ahead(self.newton, pairs, Merged(newton.hessian, groups, cells))
            if last.doubt() < _CLEAR / 10 and self._is_end(last):
                self.progress.gap, self.last = last.step.decrement / 2, last.step.change
                return True
        self.barrier = self.newton.barrier = self.barrier.merged(
            groups, self.points, affine, newton.mu
        )
        if length and doubt < _CLEAR:
            self.newton.mu /= 100
            self.barrier.recentre(self.newton.mu)
        return True

    def _look_ahead(self, pairs: Array) -> Ahead | None:
        """The step to μ = 0, with the ties that are ripe for merging; None if it can't be trusted.

        A merge is never undone, so the iterate must be near the path.
        """
        ahead, barrier = Ahead(self.newton, pairs, self.newton.hessian), self.barrier
        barrier.note(ahead.step.change)
        self.lagging = barrier.stretches[0] < -1.2
        if self.lagging or ahead.growth > 1.3:
            return None
        if ahead.closed.any():
            near = 2 * ahead.step.size <= self.goal or ahead.left[ahead.closed].max() <= self.goal
            steady = self.long >= 2 and not barrier.swinging
            ripe = near and steady and ahead.are_firm(barrier.forces(), self.problem.cell_size)
            ahead.tie(ahead.closed if ripe else ahead.closed & (ahead.now < self.resolved))
        return ahead

    def _is_end(self, ahead: Ahead) -> bool:
        """Whether a step to μ = 0 that closes no tie is within the goal."""
        # Where a pair is about to open, Y moves as √μ, and the step covers half of what is left.
        newton, error = self.newton, 2 * ahead.step.size / self.goal
        if error <= 1:  # a stiff spring may be what keeps the step short
            error = max(error, ahead.hessian.resistance(ahead.step.change) / self.goal)
            self.jammed = error > _IN_SIGHT and ahead.nearest < self.resolved / 100
            error = max(error, ahead.remainder(self.problem.cell_size) / self.goal)
        self.progress.error = error
        if ahead.doubt() < _CLEAR / 10 and newton.error < 1e-3:
            return error <= 1
        return error <= min(max(_SURE / self.problem.tolerance, 0.01), 1.0)

    def _outcome(self, converged: bool, step: Array | None = None) -> Outcome:
        cells = self.newton.cells
        affine = cells.affine if step is None else cells.affine + step
        barrier = (self.newton.mu, self.barrier.pairs) if self.last_mu else ()
        return Outcome(cells, self.owners, affine, converged, self.restart, *barrier)

    def _closest(self) -> float:
        """The least share of a slack that a step must leave."""
        return 0.5 if self.newton.mu > _TAME * self.unit else self.rate / 2

    def _direction(self, length: float) -> tuple[Step, Array]:
        """The Newton step to the current μ, and the pairs of cells that share a facet."""
        newton, barrier = self.newton, self.barrier
        curvature = newton.cells.curvature(newton.block)
        barrier.offer(curvature.pairs, newton.cells.affine, newton.mu)
        most = 1 / _FASTEST if length > _SHORT else 1.0
        springs = barrier.brace(curvature, newton.volumes, newton.mu, most, self.problem.cell_size)
        newton.linearize(curvature, springs)
        descent = newton.descent(newton.mu)
        step = newton.solve(descent, _LINEAR)
        # With multigrid, a correction costs about what it saves in a cold solve.
        pays = self.is_warm or (newton.hessian.is_factored and not self.problem.cautious)
        if pays and newton.mu <= _TAME * self.unit:
            step = newton.corrected(step, descent, curvature, self._closest())
        barrier.note_swings(newton.cells.affine, step.change, curvature.pairs)
        return step, curvature.pairs

    def follow(self) -> Outcome:
        """Take steps until the goal is met, the steps run out or none helps."""
        tolerance, progress, length = self.problem.tolerance, self.progress, 0.0
        while len(self.volumes) > 1 and not progress.is_spent:
            newton = self.newton
            reached, centred = newton.mu, newton.error < _CENTRED
            self._choose_level(length)
            self.lagging = False
            step, pairs = self._direction(length)
            if centred and len(self.volumes) == len(self.owners):
                former = self.barrier.former[-len(self.owners) :]
                self.restart = Restart(newton.cells.affine, reached, 0.0, former)
            if self.is_warm and progress.steps == 0 and step.size > self.stale:
                break
            progress.error = max(
                step.size / self.goal, bool(self.last_mu) * newton.error / tolerance
            )
            newton.record(progress, step.decrement / 2 + (newton.mu - self.last_mu) * len(pairs))
            settled = not (self.floor or newton.cells.blur) and newton.error < _CENTRED
            if settled and newton.mu == self.last_mu:
                if step.size <= self.goal and newton.masses_match(tolerance):
                    return self._outcome(True)
            elif (
                settled
                and not self.last_mu
                and step.size < _IN_SIGHT * self.goal
                and (ahead := self._look_ahead(pairs))
            ):
                self.frozen = ahead.groups is None and self._is_end(ahead)
                if self.frozen and (not self.needs_cells or newton.masses_match(tolerance)):
                    return self._outcome(True, None if self.needs_cells else ahead.step.change)
                if ahead.groups is not None and self._merge(ahead, ahead.doubt()):
                    if self.last is not None:
                        return self._outcome(True, self.last)
                    length = 1.0
                    continue
            length = newton.advance(step, self._closest())
            if length < _STUCK and uncross(newton, pairs):
                length = _SHORT
            if length == 0 or self.jammed:
                break
            blocked = length < 0.1 and self.barrier.stretches[0] < -3
            self.blocked = self.blocked + 1 if blocked else 0
            self.long = self.long + 1 if length > _LONG else 0
        return self._outcome(len(self.volumes) == 1)
