"""Newton's method while the blur falls: every task on samples, and transport on a domain.

On samples each level multiplies ε by about 0.3, and the early levels use merged samples. The cells
depend only on affine / ε, so the tangent of the path solves H t = (Δε / ε) H affine with the
Hessian at hand. A fit lowers its barrier along with ε. For the hard argmax the path goes on until
its tangent says that the rest of it moves the generators by less than the goal.
"""

import math

import numpy as np

from ...integrators.cells import Cells, Curvature, Integrator
from ...kernels.runtime.jit import Array
from ..newton.barrier import FIRST_KAPPA, Barrier, barrier_unit
from ..problem import Outcome, Problem, Progress, Restart
from ..start import (
    first_affine,
    first_cells,
    first_scale,
    generator_scale,
    is_near,
    is_recent,
    spread_of,
    warm_affine,
)
from ..ties import split_close
from .neighbours import neighbour_pairs
from .newton import EPSILON, Newton, Step, balanced_cells

_FIRST_BLUR = 0.5  # times scale × (cell size)²
_EARLY = 0.01  # the least scale at which a fit starts
_FIRST_RATE, _FASTEST, _SLOWEST = 0.3, 0.2, 0.7  # what a level multiplies ε by
_CENTRED = 0.1  # the volume error at which the next level may begin
_LINEAR = 0.01  # the tolerance of the solve for a step on samples
_QUADRATIC = 100  # times the goal: a step this short may leave less than the goal behind
_SHARPEST_START = 0.02  # of the first blur: harder cells than these are no use to a later solve
_RESOLVED = 1e-11  # times the scale: the least ε at which the shares are sound


class BlurPath:
    """The running state of one such solve."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self.problem, self.progress = problem, progress
        measure, volumes = problem.measure, problem.volumes
        self.scale = generator_scale(problem) or 1.0
        self.goal = max(problem.goal, 1000 * EPSILON * max(self.scale, 1))
        self.last_blur, self.open_ended = problem.blur, False
        if measure.smooth and problem.blur == 0:
            # Transport has no generators to watch, but its value errs by ε log N at most.
            self.open_ended = problem.task != "transport"
            enough = 0.0 if self.open_ended else 0.1 * problem.tolerance * problem.cell_size**2
            self.last_blur = self.scale * max(enough, _RESOLVED)
        self.last_mu = problem.separation * barrier_unit(problem, self.scale)
        anchors = split_close(problem.points, problem.cell_size) if self.last_mu else problem.points
        self.early = first_scale(problem, self.scale)
        if problem.task == "fit":  # its generators are larger at the first blur
            self.early = max(self.early, _EARLY)
        self.first_blur = _FIRST_BLUR * self.early * problem.cell_size**2
        warm = self._warm_start()
        if warm is not None:
            measure, cells = warm
        elif measure.smooth:
            measure, cells = self._soft_start(first_affine(problem, anchors, self.early))
        else:
            cells = first_cells(problem, first_affine(problem, anchors, self.scale), 1)
        self.newton = Newton(measure, problem.points, volumes, cells, problem.task != "transport")
        if self.last_mu:
            first_mu = FIRST_KAPPA * barrier_unit(problem, self.early)
            self.newton.mu = self.last_mu if warm else max(first_mu, self.last_mu)
            self.newton.barrier = Barrier(anchors)
            self.newton.barrier.offer(neighbour_pairs(anchors), cells.affine, self.newton.mu)
        self.rate, self.restart = _FIRST_RATE, Restart(cells.affine, 0.0, cells.blur)
        self.level_start: int | None = None

    def _measure_for(self, blur: float) -> Integrator:
        """The coarsest samples that still put some in the band between two cells."""
        problem = self.problem
        if blur <= self.last_blur:
            return problem.measure
        spacing = blur / (0.15 * self.early * problem.cell_size)
        return problem.measure.coarsened(spacing, len(problem.volumes))

    def _warm_start(self) -> tuple[Integrator, Cells] | None:
        """The earlier solve's cells, at the least blur at which they are near enough."""
        problem, affine = self.problem, warm_affine(self.problem)
        measure, volumes = problem.measure, problem.volumes
        if affine is None or problem.start is None:
            return None
        if not measure.smooth:
            # For fixed generators, the potentials that leave no cell empty form a convex set.
            cells, cold = None, first_affine(problem, problem.points, self.scale)
            for share in (0.0, 0.1, 0.4):
                affine[:, -1] += share * (cold[:, -1] - affine[:, -1])
                cells = measure.cells(affine.copy(), 0.0, volumes, near=cells, block=1)
                if cells is not None and is_near(cells, volumes, 1000):
                    return measure, cells
            return None
        blur = max(self.last_blur, min(problem.start.blur, self.first_blur))
        if problem.task == "transport":
            blur = max(self.last_blur, _SHARPEST_START * self.first_blur)
        while True:
            measure = self._measure_for(blur)
            soft = balanced_cells(measure, affine, blur, volumes, 0.3 * volumes)
            if soft is not None and is_near(soft, volumes, 3):
                return (measure, soft) if is_recent(problem, soft) else None
            blur *= 5
            if blur > self.first_blur:
                return None

    def _soft_start(self, affine: Array) -> tuple[Integrator, Cells]:
        """Blur over about a cell, or more if some cell would starve."""
        volumes = self.problem.volumes
        blur = max(self.first_blur, self.last_blur)
        while True:
            measure, start = self._measure_for(blur), affine.copy()
            start[:, -1] -= blur * np.log(volumes * len(volumes))
            if cells := balanced_cells(measure, start, blur, volumes, 0.01 * volumes):
                return measure, cells
            blur *= 4

    def _tangent(self, pending: Step) -> Step:
        """The step to ε = 0, to first order, from where the pending one ends."""
        newton, ahead = self.newton, self.newton.cells.affine.copy()
        ahead[:, -newton.block :] += pending.change
        return newton.solve(-newton.cells.curve(ahead)[:, -newton.block :], _LINEAR)

    def _is_centred(self, step: Step) -> bool:
        """The decrement is weighed against the mass that cells share, a few samples at small ε."""
        newton, blur = self.newton, self.newton.cells.blur
        shared = blur * newton.hessian.stiffness.sum()
        return bool(newton.error < _CENTRED and step.decrement < blur * (0.002 * shared + 1e-6))

    def _lower(self, pending: Array, tangent: Array) -> bool:
        """Move to the next level along the tangent, and take the pending step on the way."""
        newton, steps = self.newton, self.progress.steps
        if self.level_start is not None:
            spent = steps - self.level_start
            self.rate **= 1.2 if spent <= 1 else 0.7 if spent >= 4 else 1.0
        self.rate, self.level_start = min(max(self.rate, _FASTEST), _SLOWEST), steps
        blur, rate, mu = newton.cells.blur, self.rate, max(newton.mu * 0.2, self.last_mu)
        if mu < newton.mu:
            pending = newton.solve(newton.descent(mu), _LINEAR).change
        for attempt in range(8):
            lower = blur * rate if blur * rate > 1.3 * self.last_blur else self.last_blur
            move, measure = pending + (1 - lower / blur) * tangent, self._measure_for(lower)
            length = newton.longest(move)
            if cells := newton.cells_at(move, length, lower, 0.5 if attempt < 4 else 1e-3, measure):
                newton.measure, newton.mu = measure, mu
                newton.adopt(cells)
                if newton.barrier is not None:
                    newton.barrier.move(cells.affine, length, mu)
                return True
            rate, pending = math.sqrt(max(rate, lower / blur)), pending / 2
        return False

    def _direction(self, curvature: Curvature) -> Step:
        """The Newton step at the current level."""
        newton, error = self.newton, self.newton.error
        if self.problem.measure.smooth:
            # A cell that shares no sample has no curvature. This bounds its step, and then fades.
            scale = self.scale
            if scale < self.early:
                scale = max(scale, spread_of(newton.cells.affine[:, :-1], newton.volumes))
            damping = newton.volumes * (0.1 * newton.mass_errors() + 1e-11) / scale
            newton.linearize(
                curvature, newton.barrier.springs() if newton.barrier else None, damping
            )
            tolerance = min(_LINEAR, max(error, 1e-4))
        else:
            newton.linearize(curvature)
            tolerance = min(0.05, max(error, 0.03 * self.problem.tolerance / (error + 1e-300)))
        return newton.solve(newton.descent(newton.mu), tolerance)

    def _is_last(self, step: Step, curvature: Curvature) -> bool:
        """Whether a projection at a fixed ε is within its goal once it has taken this step.

        If a step changes the logits by δ, the Hessian changes by the share δ along it. So it leaves
        about δ / 2 of the decrement's root, which bounds the error in Y.
        """
        problem, newton, change = self.problem, self.newton, step.change
        if problem.task != "project" or problem.blur == 0 or step.size > _QUADRATIC * self.goal:
            return False
        blocks, moves = curvature.blocks, np.subtract(*change[curvature.pairs.T])
        if curvature.diagonal is not None:  # the pairs left out, as if their other end stood still
            blocks = np.concatenate([blocks, curvature.diagonal])
            moves = np.concatenate([moves, change])
        squares = np.einsum("ea,eab,eb->e", moves, blocks, moves) / (blocks[:, -1, -1] + 1e-300)
        share = math.sqrt(squares.max(initial=0)) / problem.blur + newton.hessian.residual
        left = share * math.sqrt(abs(step.decrement))
        return (
            left <= self.goal and share < 0.03 and not problem.is_far(newton.cells.affine[:, :-1])
        )

    def _outcome(self, converged: bool, rest: Array | None = None) -> Outcome:
        newton, cells = self.newton, self.newton.cells
        extrapolates = rest is not None and self.problem.task == "project"
        affine = cells.affine + rest if extrapolates else cells.affine
        barrier = (newton.mu, newton.barrier.pairs) if newton.barrier else ()
        return Outcome(cells, np.arange(len(affine)), affine, converged, self.restart, *barrier)

    def follow(self) -> Outcome:
        """Take steps until the goal is met, the steps run out or none helps."""
        problem, progress, newton = self.problem, self.progress, self.newton
        smooth, near_end = problem.measure.smooth, False
        mass_tolerance = problem.tolerance ** (0.5 if problem.task == "project" else 1.0)
        while not progress.is_spent:
            if not smooth and newton.cells.blur and newton.error < 3 * _CENTRED:
                newton.fade_blur()
            curvature = newton.cells.curvature(newton.block)
            blur, step = newton.cells.blur, self._direction(curvature)
            rest = (blur - problem.blur) * math.log(len(problem.volumes)) if smooth else 0.0
            progress.error = max(step.size / self.goal, newton.error / mass_tolerance)
            newton.record(progress, step.decrement / 2 + rest)
            if blur >= _SHARPEST_START * self.first_blur or problem.blur > 0:
                self.restart = Restart(newton.cells.affine, 0.0, blur)
            arrived = blur <= self.last_blur and newton.mu <= self.last_mu
            if arrived and self._is_last(step, curvature):
                return self._outcome(True, step.change)
            if (
                (arrived or near_end)
                and step.size <= self.goal
                and newton.masses_match(mass_tolerance)
            ):
                if arrived:  # at the least ε, the tangent of an open-ended path is only rounding
                    return self._outcome(True, step.change)
                tangent = self._tangent(step)
                if 2 * tangent.size <= self.goal:
                    return self._outcome(True, step.change + tangent.change)
                near_end = False
            if smooth and not (arrived or near_end) and self._is_centred(step):
                tangent = self._tangent(step)
                if self._lower(step.change, tangent.change):
                    final = newton.mu <= self.last_mu and newton.measure is problem.measure
                    near_end = self.open_ended and final and 2 * tangent.size <= self.goal
                    continue
            if newton.advance(step) == 0:
                break
        return self._outcome(False)
