"""Every task on samples: Newton's method while ε falls.

Each level multiplies ε by about 0.3, and the early levels use merged samples. The cells depend only
on affine / ε, so the tangent of the path solves H t = (Δε / ε) H affine with the Hessian at hand. A
fit lowers its barrier along with ε. For the hard argmax the path goes on until its tangent says
that the rest of it moves the generators by less than the goal.
"""

import math

import numpy as np

from ...integrators.cells import Curvature
from ...integrators.soft import SoftCells, SoftIntegrator
from ...kernels.runtime.jit import Array
from .. import constants as K
from ..item import Item
from ..newton.barrier import Barrier, barrier_unit, offer, reset
from ..newton.terms import Step, objective
from ..problem import Ending
from ..progress import record
from ..start import first_affine, is_far, is_near, spread_of, warm_affine
from .neighbours import neighbour_pairs
from .newton import SoftNewton, balanced_cells


class BlurPath:
    """The running state of one such solve, down to the ε ``wanted``."""

    def __init__(self, item: Item, measure: SoftIntegrator, wanted: float, is_warm: bool) -> None:
        self.item, self.measure, self.wanted, terms = item, measure, wanted, item.terms
        self.volumes, self.cell_size, self.moves = item.volumes, item.cell_size, bool(terms.moves)
        self.projects = self.moves and not terms.dilation  # its answer needs no cells
        self.scale, self.early = item.scale or 1.0, item.early or 1.0
        self.goal = max(item.goal, K.FINEST_SOFT_GOAL * max(self.scale, 1))
        self.last_blur, self.open_ended = wanted, wanted == 0 and self.moves
        if wanted == 0:
            # Transport has no generators to watch, but its value errs by ε log N at most.
            enough = 0.0 if self.moves else K.VALUE_BLUR * terms.tolerance * self.cell_size**2
            self.last_blur = self.scale * max(enough, K.LEAST_BLUR)
        self.last_mu = terms.separation * barrier_unit(item, self.scale)
        if terms.dilation:  # a fit's generators are larger at the first blur
            self.early = max(self.early, K.EARLIEST)
        self.first_blur = K.FIRST_EPS * self.early * self.cell_size**2
        warm = self._warm_start() if is_warm else None
        measure, cells = warm or self._cold_start()
        self.newton = newton = SoftNewton(measure, item.points, self.volumes, cells, self.moves)
        if self.last_mu:
            first_mu = K.FIRST_KAPPA * barrier_unit(item, self.early)
            newton.mu = self.last_mu if warm else max(first_mu, self.last_mu)
            newton.barrier = Barrier(d=item.d)
            reset(newton.barrier, item.n)
            offer(
                newton.barrier, neighbour_pairs(item.anchors), cells.affine, item.anchors, newton.mu
            )
        self.rate, self.restart, self.answer = K.EPS_RATE, (cells.affine, cells.blur), cells.affine
        self.level_start: int | None = None

    def _measure_for(self, blur: float) -> SoftIntegrator:
        """The coarsest samples that still put some in the band between two cells."""
        if blur <= self.last_blur:
            return self.measure
        spacing = blur / (K.BAND * self.early * self.cell_size)
        return self.measure.coarsened(spacing, len(self.volumes))

    def _is_recent(self, cells: SoftCells) -> bool:
        """Whether X − Y is within a fraction of a cell of the centroids, as it is at a solution."""
        centroids = cells.moments[:, :-1] / -cells.moments[:, -1:]
        misfit = spread_of(self.item.points - cells.affine[:, :-1] - centroids, self.volumes)
        return not self.moves or misfit < K.RECENT * self.cell_size * max(1, self.scale)

    def _warm_start(self) -> tuple[SoftIntegrator, SoftCells] | None:
        """The earlier solve's cells, at the least blur at which they are near enough."""
        affine, volumes = np.empty_like(self.item.table), self.volumes
        warm_affine(self.item, affine)
        blur = min(self.item.start.blur, self.first_blur)
        blur = max(self.last_blur, blur if self.moves else K.SHARPEST_START * self.first_blur)
        while True:
            measure = self._measure_for(blur)
            soft = balanced_cells(measure, affine, blur, volumes, volumes * K.SOFT_START_MASS[0])
            if soft is not None and is_near(soft.moments, volumes, K.SOFT_LIGHTEST):
                return (measure, soft) if self._is_recent(soft) else None
            blur *= K.SOFTER[0]
            if blur > self.first_blur:
                return None

    def _cold_start(self) -> tuple[SoftIntegrator, SoftCells]:
        """Blur over about a cell, or more if some cell would starve."""
        affine, volumes = np.empty_like(self.item.table), self.volumes
        first_affine(self.item, self.early, affine)
        blur = max(self.first_blur, self.last_blur)
        while True:
            measure, start = self._measure_for(blur), affine.copy()
            start[:, -1] -= blur * np.log(volumes * len(volumes))
            if cells := balanced_cells(
                measure, start, blur, volumes, volumes * K.SOFT_START_MASS[1]
            ):
                return measure, cells
            blur *= K.SOFTER[1]

    def _tangent(self, pending: Array) -> tuple[Array, Step]:
        """The step to ε = 0, to first order, from where the pending one ends."""
        newton, ahead = self.newton, self.newton.cells.affine.copy()
        ahead[:, -newton.block :] += pending
        return newton.solve(-newton.cells.curve(ahead)[:, -newton.block :], K.SOFT_SOLVE[1])

    def _is_centred(self, step: Step) -> bool:
        """The decrement is weighed against the mass that cells share, a few samples at small ε."""
        newton, blur = self.newton, self.newton.cells.blur
        shared = blur * newton.hessian.stiffness.sum()
        allowed = blur * (K.SOFT_DECREMENT[0] * shared + K.SOFT_DECREMENT[1])
        return bool(newton.error < K.SOFT_CENTRED and step.decrement < allowed)

    def _lower(self, pending: Array, tangent: Array, steps: int) -> bool:
        """Move to the next level along the tangent, and take the pending step on the way."""
        newton = self.newton
        if self.level_start is not None:
            self.rate **= K.EPS_HASTE[min(max(steps - self.level_start, 1), len(K.EPS_HASTE)) - 1]
        self.rate, self.level_start = min(max(self.rate, K.EPS_RATES[0]), K.EPS_RATES[1]), steps
        blur, rate, mu = newton.cells.blur, self.rate, max(newton.mu * K.SLOWEST, self.last_mu)
        if mu < newton.mu:
            pending, _ = newton.solve(newton.descent(mu), K.SOFT_SOLVE[1])
        for kept in K.LOWERING_MASS:
            lower = blur * rate if blur * rate > K.LAST_LEVEL * self.last_blur else self.last_blur
            move, measure = pending + (1 - lower / blur) * tangent, self._measure_for(lower)
            length = newton.longest(move)
            if cells := newton.cells_at(move, length, lower, kept, measure):
                newton.measure, newton.mu = measure, mu
                newton.move(cells, length)
                return True
            rate, pending = math.sqrt(max(rate, lower / blur)), pending / 2
        return False

    def _direction(self, curvature: Curvature) -> tuple[Array, Step]:
        """A cell that shares no sample has no curvature. A damping bounds its step, then fades."""
        newton, scale = self.newton, self.scale
        if scale < self.early:
            scale = max(scale, spread_of(newton.cells.affine[:, :-1].copy(), newton.volumes))
        damping = K.DAMPING * newton.mass_errors() + K.LONE_DAMPING
        newton.linearize(curvature, newton.volumes * damping / scale)
        tolerance = min(max(newton.error, K.SOFT_SOLVE[0]), K.SOFT_SOLVE[1])
        return newton.solve(newton.descent(newton.mu), tolerance)

    def _is_last(self, change: Array, step: Step, curvature: Curvature) -> bool:
        """Whether a projection at a fixed ε is within its goal once it has taken this step.

        If a step changes the logits by δ, the Hessian changes by the share δ along it. So it leaves
        about δ / 2 of the decrement's root, which bounds the error in Y.
        """
        if not self.projects or self.wanted == 0 or step.size > K.QUADRATIC * self.goal:
            return False
        blocks, moves = curvature.blocks, np.subtract(*change[curvature.pairs.T])
        if curvature.diagonal is not None:  # the pairs left out, as if their other end stood still
            blocks = np.concatenate([blocks, curvature.diagonal])
            moves = np.concatenate([moves, change])
        squares = np.einsum("ea,eab,eb->e", moves, blocks, moves) / (blocks[:, -1, -1] + K.TINY)
        share = math.sqrt(squares.max(initial=0)) / self.wanted + self.newton.hessian.residual
        is_short = share * math.sqrt(abs(step.decrement)) <= self.goal and share < K.SMALL_LOGITS
        return is_short and not is_far(self.item, self.newton.cells.affine)

    def _end(self, ending: Ending, rest: Array | None = None) -> Ending:
        affine = self.newton.cells.affine
        self.answer = affine + rest if rest is not None and self.projects else affine
        return ending

    def follow(self) -> Ending:
        """Take steps until the goal is met, the steps run out or none helps."""
        progress, newton, near_end = self.item.progress, self.newton, False
        mass_tolerance = self.item.terms.tolerance ** (0.5 if self.projects else 1.0)
        keeps_history = progress.keeps_history
        for steps in range(progress.steps + 1, progress.limit + 1):
            cells, curvature = newton.cells, newton.cells.curvature(newton.block)
            blur, (change, step) = cells.blur, self._direction(curvature)
            gap = step.decrement / 2 + (blur - self.wanted) * math.log(len(self.volumes))
            error = max(step.size / self.goal, newton.error / mass_tolerance)
            value = objective(cells.affine, self.volumes) if keeps_history else 0.0
            record(progress, len(change), value, -newton.value, gap, error)
            if blur >= K.SHARPEST_START * self.first_blur or self.wanted > 0:
                self.restart = cells.affine, blur
            arrived = blur <= self.last_blur and newton.mu <= self.last_mu
            if arrived and self._is_last(change, step, curvature):
                return self._end(Ending.CONVERGED, change)
            is_short = (arrived or near_end) and step.size <= self.goal
            if is_short and newton.masses_match(mass_tolerance):
                if arrived:  # at the least ε, the tangent of an open-ended path is only rounding
                    return self._end(Ending.CONVERGED, change)
                tangent, rest = self._tangent(change)
                if 2 * rest.size <= self.goal:
                    return self._end(Ending.CONVERGED, change + tangent)
                near_end = False
            if not (arrived or near_end) and self._is_centred(step):
                tangent, rest = self._tangent(change)
                if self._lower(change, tangent, steps):
                    final = newton.mu <= self.last_mu and newton.measure is self.measure
                    near_end = self.open_ended and final and 2 * rest.size <= self.goal
                    continue
            if not newton.advance(change, step):
                return self._end(Ending.STALLED)
        return self._end(Ending.SPENT)
