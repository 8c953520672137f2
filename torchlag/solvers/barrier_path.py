"""Projections and fits on exact cells: Newton's method along the barrier's path, μ → 0.

Three things ease together. The barrier's weight is μ = κ × scale × (cell size)² / N. Volumes far
below the mean are raised to a floor, since a speck of a cell would cut every step short. And on a
domain that does not fill its bounds, the blur fades out.

A projection ends when the step to μ = 0 is within the goal. That step also shows which pairs are
ties: it closes them fully, against halfway for a pair that is about to open. Ties are merged, and
the smooth problem that is left converges quadratically.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.barrier import closings
from ..kernels.jit import Array
from ..kernels.pairs import connected_groups, distances, group_means
from ..measures.cells import Cells
from .barrier import FIRST_KAPPA, Barrier, barrier_unit
from .newton import EPSILON, Newton, Step
from .problem import Outcome, Problem, Progress, Restart
from .start import first_affine, first_cells, generator_scale, is_near, warm_affine
from .ties import reopen_ties, split_close

_SLOWEST, _FASTEST = 0.2, 0.1  # what a level multiplies μ by
_CENTRED = 0.5  # the volume error at which the next level may begin
_MANY, _STRAY, _TYPICAL = 1000, 4, 0.15  # or, with more cells, these worst and RMS errors
_FIRST_FLOOR, _FLOOR_RATE = 0.4, 0.4  # of the mean volume; and its factor a level
_IN_SIGHT = 300  # times the goal: from steps this short, each also looks ahead to μ = 0
_EARLY = 1e-4  # above this κ, a level may begin after a step that was cut a little short
_TIED = 0.1  # the step to μ = 0 leaves less than this of a tied pair's distance
_RESOLVED = 1e-12  # times scale / cell size: the least distance between generators that is sound
_LINEAR = 0.03  # the tolerance of an iterative solve for a step
_BRISK = 0.3  # of the first κ: where a projection of 100 points or more starts
_SHORT = 0.01  # of a full step. After less, the next is not expected to close any pair
_LONG = 0.7  # of a full step. Only after two such steps is a closed pair believed to be a tie
_CLEAR = 0.1  # the doubt below which merging the ties leaves no use for the barrier
_SURE = 1e-6  # the tolerance to which a doubtful pair is followed, since derivatives depend on it


class Ahead(NamedTuple):
    """The step to μ = 0."""

    change: Array
    ties: Array  # the pairs that it closes, if they are ripe for merging
    doubt: float  # the greatest relative change that it makes in any other pair's yᵢ − yⱼ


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
        if not self._begin_warm():
            self.stale = np.inf
            fits, (count, d) = problem.task == "fit", self.points.shape
            # In 3D, raised volumes so contradict a fit's centroids that small cells thrash.
            self.floor = _FIRST_FLOOR / count / (4 if fits and d == 3 else 1)
            affine = first_affine(problem, anchors, scale)
            cells = first_cells(problem, affine, affine.shape[1])
            kappa = FIRST_KAPPA * (3 if problem.cautious else 1 if fits or count < 100 else _BRISK)
            self._begin(cells, max(kappa * self.unit, self.last_mu))
        self.restart = Restart(self.newton.cells.affine, self.newton.mu, 0.0)
        self.lowered, self.frozen, self.jammed = False, False, False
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
        self.floor = 0.0
        self._begin(cells, max(self.last_mu, min(problem.start.mu, FIRST_KAPPA * self.unit)))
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
        if ready and centred:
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

    def _merge(self, ahead: Ahead) -> bool:
        """Merge the ties, unless that upsets the cells and a lower μ can still cure that."""
        newton, here = self.newton, self.newton.cells.affine
        groups = connected_groups(ahead.ties, len(self.volumes))
        volumes = np.bincount(groups, self.volumes)
        urgent = distances(here, ahead.ties).min() < self.resolved / 10
        for length in (1.0, 0.0) if ahead.doubt < 1 else (0.0,):
            affine = group_means(groups, self.volumes, here + length * ahead.change)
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
        self.barrier = self.barrier.merged(groups, self.points, affine, newton.mu)
        self._begin(cells, newton.mu)
        if length and ahead.doubt < _CLEAR:
            self.newton.mu /= 100
            self.barrier.recentre(self.newton.mu)
        return True

    def _are_firm(self, pairs: Array, tied: Array) -> bool:
        """Whether to believe these ties, since a merge is never undone.

        The iterate must be near the path. And an error e in the volumes puts the forces off by
        about e², so no group may hang on pairs with less force than that.
        """
        if self.long < 2 or self.barrier.swinging or not tied.any():
            return False
        ties, count = pairs[tied], len(self.volumes)
        reach = self.barrier.forces()[tied] * (1 / self.volumes[ties]).sum(1)
        firm = reach > min(self.newton.error**2, 1e-3) * self.problem.cell_size
        return bool(
            firm.all()
            or connected_groups(ties[firm], count).max() == connected_groups(ties, count).max()
        )

    def _look_ahead(self, pairs: Array) -> Ahead | None:
        """The step to μ = 0 and what it shows; None if it can't be trusted."""
        newton = self.newton
        step = newton.solve(newton.descent(0.0), _LINEAR / 5)
        self.barrier.note(step.change)
        table = np.empty((3, len(pairs)))
        nearest, growth = closings(newton.cells.affine, step.change, pairs, table)
        if self.barrier.stretches[0] < -1.2 or growth > 1.3:
            return None
        now, left, changes = table
        # Where a pair is about to open, Y moves as √μ, and the step covers half of what is left.
        error, tied = 2 * step.size / self.goal, left < _TIED * now
        if (error > 1 and (left[tied] > self.goal).any()) or not self._are_firm(pairs, tied):
            tied &= now < self.resolved
        ties = pairs[tied]
        if error <= 1 and not len(ties):  # a stiff spring may be what keeps the step short
            error = max(error, newton.hessian.resistance(step.change) / self.goal)
            self.jammed = error > _IN_SIGHT and nearest < self.resolved / 100
            # A facet that turns by θ, or a volume off by θ, leaves a second-order error behind.
            turns = changes**2 - (left / now - 1) ** 2
            rest = self.volumes[pairs[:, 0]] @ turns**2 + self.volumes @ newton.mass_errors() ** 4
            rest = min(math.sqrt(rest) * self.problem.cell_size, 30 * step.size)
            error = max(error, rest / self.goal)
        self.progress.error, changes[tied] = error, 0
        return Ahead(step.change, ties, float(changes.max(initial=0)))

    def _outcome(self, converged: bool, step: Array | None = None) -> Outcome:
        cells = self.newton.cells
        affine = cells.affine if step is None else cells.affine + step
        barrier = (self.newton.mu, self.barrier.pairs) if self.last_mu else ()
        return Outcome(cells, self.owners, affine, converged, self.restart, *barrier)

    def _direction(self, length: float) -> tuple[Step, Array]:
        """The Newton step to the current μ, and the pairs of cells that share a facet."""
        newton, barrier = self.newton, self.barrier
        curvature = newton.cells.curvature(newton.block)
        barrier.offer(curvature.pairs, newton.cells.affine, newton.mu)
        most = 1 / _FASTEST if length > _SHORT else 1.0
        springs = barrier.brace(curvature, newton.volumes, newton.mu, most, self.problem.cell_size)
        newton.linearize(curvature, springs)
        step = newton.solve(newton.descent(newton.mu), _LINEAR)
        barrier.note_swings(newton.cells.affine, step.change, curvature.pairs)
        return step, curvature.pairs

    def follow(self) -> Outcome:
        """Take steps until the goal is met, the steps run out or none helps."""
        tolerance, progress, length = self.problem.tolerance, self.progress, 0.0
        while len(self.volumes) > 1 and not progress.is_spent:
            newton = self.newton
            if len(self.volumes) == len(self.owners) and newton.error < _CENTRED:
                self.restart = Restart(newton.cells.affine, newton.mu, 0.0)
            self._choose_level(length)
            step, pairs = self._direction(length)
            if progress.steps == 0 and step.size > self.stale:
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
                if len(ahead.ties) and self._merge(ahead):
                    length = 1.0
                    continue
                clear = ahead.doubt < _CLEAR / 10 and newton.error < 1e-3
                allowed = 1.0 if clear else min(max(_SURE / tolerance, 0.01), 1.0)
                self.frozen = progress.error <= allowed and not len(ahead.ties)
                if self.frozen and (not self.needs_cells or newton.masses_match(tolerance)):
                    return self._outcome(True, None if self.needs_cells else ahead.change)
            length = newton.advance(step, min(0.1, self.rate / 2))
            if length == 0 or self.jammed:
                break
            blocked = length < 0.1 and self.barrier.stretches[0] < -3
            self.blocked = self.blocked + 1 if blocked else 0
            self.long = self.long + 1 if length > _LONG else 0
        return self._outcome(len(self.volumes) == 1)
