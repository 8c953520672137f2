"""Damped Newton steps on the dual, at whatever point of a path the caller has reached.

    D(Y, φ) = Σ vᵢ (½|yᵢ|² − ⟨yᵢ, xᵢ⟩ + φᵢ) + ∫ maxᵢ (⟨x, yᵢ⟩ − φᵢ) dρ − μ Σ log sᵢⱼ

Transport is the same problem with Y held fixed and no barrier.
"""

from typing import NamedTuple

import numpy as np

from ...integrators.cells import Cells, Curvature, Integrator
from ...kernels.linear.sparse import Springs
from ...kernels.runtime import threads
from ...kernels.runtime.jit import Array
from ...kernels.steps import dot, dual_terms, settle, step_to
from ..linear.hessian import Hessian
from ..newton.barrier import UNCORRECTED, Barrier
from ..problem import Progress

EPSILON = float(np.finfo(np.float64).eps)
_KEPT_MASS = 0.1  # of a cell's mass or its target, whichever is less, that a step must leave it
_HALVINGS = 40
_STRAIGHT = 0.05  # a step that changes no slack by this share needs no correction
_AIM = 1.8  # what a correction aims to leave of a slack, over what a step must leave
_CORRECTIONS = 2
_ROUGH = 0.2  # the tolerance of an iterative solve for a correction


class Step(NamedTuple):
    """A solution of the Newton system."""

    change: Array  # in the free columns
    size: float  # its weighted RMS length in Y
    decrement: float  # its product with the right-hand side
    extra: Array = UNCORRECTED  # the force that a correction added to each of the barrier's pairs


def balanced_cells(
    measure: Integrator, affine: Array, blur: float, volumes: Array, least: Array
) -> Cells | None:
    """Soft cells, after one Sinkhorn update of the potentials if some mass is far off.

    A small soft cell's mass is exponential in its potential. Newton's method needs a step for each
    factor e that it is off; this update removes them all, and never raises D.
    """
    cells = measure.cells(affine, blur, volumes, least=1e-4 * least)
    if cells is None:
        return None
    ratios = -cells.moments[:, -1] / volumes
    if ratios.min() > 0.7 and ratios.max() < 1.5:
        return cells
    affine = affine.copy()
    affine[:, -1] += blur * np.log(ratios)
    return measure.cells(affine, blur, volumes, least=least)


class Newton:
    """The running state of a solve: the cells, the barrier and the last Hessian."""

    cells: Cells
    value: float  # D without its barrier; in transport, also without its constant terms
    error: float  # the worst relative error of a cell's mass
    hessian: Hessian

    def __init__(
        self, measure: Integrator, points: Array, volumes: Array, cells: Cells, moves: bool = True
    ) -> None:
        self.measure, self.points, self.volumes = measure, points, volumes
        self.block = measure.dimension + 1 if moves else 1
        self.barrier: Barrier | None = None
        self.mu, self.halved = 0.0, False
        self.adopt(cells)

    def _terms(self, cells: Cells) -> tuple[float, float, Array]:
        descent = np.empty((len(self.volumes), self.block))
        value, error = dual_terms(cells.affine, cells.moments, self.volumes, self.points, descent)
        return value + cells.value, error, descent

    def adopt(self, cells: Cells) -> None:
        """Move to other cells, or take note of new volumes."""
        self.cells = cells
        self.value, self.error, self._descent = self._terms(cells)

    def mass_errors(self) -> Array:
        """Each cell's mass against its target, as a relative error."""
        return np.abs(self._descent[:, -1]) / self.volumes

    def masses_match(self, tolerance: float) -> bool:
        """Whether every mass is within a relative tolerance, or as near as float64 can put it."""
        if self.error <= max(tolerance, 1e-11):
            return True
        facet = len(self.volumes) ** (1 / self.measure.dimension - 1)
        rounding = 8 * EPSILON * (np.abs(self.cells.affine).sum(1) * self.hessian.stiffness + facet)
        allowed = np.maximum(max(tolerance, 1e-11), rounding / self.volumes)
        return bool((self.mass_errors() <= allowed).all())

    def linearize(
        self, curvature: Curvature, springs: Springs | None = None, damping: Array | None = None
    ) -> None:
        """Form the Hessian."""
        threads.stop_if_asked()
        vars(self).pop("hessian", None)  # free the last one first
        self.hessian = Hessian(self.cells, curvature, self.volumes, springs, damping)

    def descent(self, mu: float) -> Array:
        """Minus the gradient of D, with a barrier of weight ``mu``."""
        if self.barrier is None or mu == 0:
            return self._descent
        descent = self._descent.copy()
        self.barrier.push(descent, mu)
        return descent

    def solve(self, right: Array, tolerance: float) -> Step:
        """A step for a right-hand side. It leaves the mean potential alone."""
        change = self.hessian.solve(right, tolerance)
        return Step(change, *settle(change, right, self.volumes))

    def corrected(self, plain: Step, right: Array, curvature: Curvature, closest: float) -> Step:
        """A step for ``right`` with its second-order terms, at the cost of a solve or two more.

        Only a plain step is sure to make progress, so one follows any step that had to be halved.
        """
        barrier, step = self.barrier, plain
        assert barrier is not None
        barrier.note(plain.change)
        if self.halved or max(-barrier.stretches[0], barrier.stretches[1]) < _STRAIGHT:
            return plain
        extra, excess = np.zeros(len(barrier.pairs)), np.zeros(curvature.blocks.shape[:2])
        for _ in range(_CORRECTIONS):
            least, extra = min(barrier.stretches[0], closest - 1), extra.copy()
            terms = barrier.second_order(
                self.cells.affine, step.change, curvature, self.mu, _AIM * closest, extra, excess
            )
            change = plain.change + self.hessian.solve(terms, _ROUGH)
            size, decrement = settle(change, right, self.volumes)
            barrier.note(change)
            if decrement < 0.1 * plain.decrement or barrier.stretches[0] < least:
                break
            step = Step(change, size, decrement, extra)
            if barrier.stretches[0] > closest - 1:
                break
        return step

    def cells_at(
        self,
        change: Array,
        length: float,
        blur: float,
        kept: float = _KEPT_MASS,
        measure: Integrator | None = None,
    ) -> Cells | None:
        """The cells after part of a step, or None if that takes too much of some cell's mass."""
        here, volumes, measure = self.cells, self.volumes, measure or self.measure
        affine, least = np.empty(here.affine.shape), np.empty(len(volumes))
        step_to(here.affine, change, length, here.moments, volumes, kept, affine, least)
        if measure.smooth:
            return balanced_cells(measure, affine, blur, volumes, least)
        return measure.cells(affine, blur, volumes, near=here, least=least, block=self.block)

    def fade_blur(self) -> None:
        """Lower a domain's blur as far as the cells bear: to nothing, if they are ready."""
        for lower, kept in ((0.0, 0.5), (0.1, 0.3), (0.3, 0.3), (0.6, 0.3)):
            if cells := self.cells_at(self._descent, 0.0, lower * self.cells.blur, kept):
                return self.adopt(cells)
        return None

    def record(self, progress: Progress, gap: float) -> None:
        """Count a step at the current cells."""
        objective = 0.0
        if progress.history is not None:
            objective = self.volumes @ (self.cells.affine[:, :-1] ** 2).sum(1) / 2
        progress.record(objective, -self.value, gap)

    def longest(self, change: Array, closest: float = 0.1) -> float:
        """How much of a step leaves each slack ``closest`` of its size. The barrier notes it."""
        if self.barrier is None:
            return 1.0
        self.barrier.note(change)
        return (1 - closest) / max(-self.barrier.stretches[0], 1 - closest)

    def advance(self, step: Step, closest: float = 0.1) -> float:
        """Take as much of a step as lowers D, and return that fraction: 0 if none does.

        Near the end rounding hides the fall in D, and the slope at the new point decides.
        """
        if not 0 < step.decrement < np.inf:
            return 0.0
        length, barrier = self.longest(step.change, closest), self.barrier
        noise = (100 + len(self.volumes)) * EPSILON * (abs(self.value) + abs(self.cells.value))
        noise += self.cells.noise
        for halvings in range(_HALVINGS):
            if cells := self.cells_at(step.change, length, self.cells.blur):
                value, error, descent = self._terms(cells)
                growth, slope = (0.0, 0.0) if barrier is None else barrier.growth(length)
                rise = value - self.value - self.mu * growth
                if abs(rise) <= noise + EPSILON * self.mu * (len(barrier.pairs) if barrier else 0):
                    ahead = dot(step.change, descent) + self.mu * slope
                    rise = -length * (step.decrement + ahead) / 2
                if rise <= -1e-4 * length * step.decrement:
                    self.cells, self.value, self.error, self._descent = cells, value, error, descent
                    self.halved = halvings > 0
                    if barrier is not None:
                        barrier.move(cells.affine, length, self.mu, step.extra)
                    return length
            length /= 2
        return 0.0
