"""Damped Newton steps on the dual of soft cells, at whatever ε the path has reached."""

import numpy as np

from ...integrators.cells import Curvature
from ...integrators.soft import SoftCells, SoftIntegrator
from ...kernels.linear.sparse import Springs
from ...kernels.linear.vectors import dot
from ...kernels.runtime import threads
from ...kernels.runtime.jit import Array
from .. import constants as K
from ..linear.hessian import Hessian
from ..newton.barrier import Barrier, log_growth, longest, move, repel
from ..newton.terms import Step, dual_terms, is_enough, masses_are_resolved, settle, step_to


def balanced_cells(
    measure: SoftIntegrator, affine: Array, blur: float, volumes: Array, least: Array
) -> SoftCells | None:
    """Soft cells, after one Sinkhorn update of the potentials if some mass is far off.

    A small soft cell's mass is exponential in its potential. Newton's method needs a step for each
    factor e that it is off; this update removes them all, and never raises D.
    """
    cells = measure.cells(affine, blur, volumes, K.BALANCEABLE * least)
    if cells is None:
        return None
    ratios = -cells.moments[:, -1] / volumes
    if ratios.min() > K.BALANCED[0] and ratios.max() < K.BALANCED[1]:
        return cells
    affine = affine.copy()
    affine[:, -1] += blur * np.log(ratios)
    return measure.cells(affine, blur, volumes, least)


class SoftNewton:
    """The running state of a solve: the cells, the barrier and the last Hessian."""

    cells: SoftCells
    value: float  # D without its barrier; in transport, also without its constant terms
    error: float  # the worst relative error of a cell's mass
    hessian: Hessian

    def __init__(
        self, measure: SoftIntegrator, points: Array, volumes: Array, cells: SoftCells, moves: bool
    ) -> None:
        self.measure, self.points, self.volumes = measure, points, volumes
        self.block = measure.dimension + 1 if moves else 1
        self.barrier: Barrier | None = None
        self.mu = 0.0
        self.adopt(cells)

    def _terms(self, cells: SoftCells) -> tuple[float, float, Array]:
        descent = np.empty((len(self.volumes), self.block))
        value, error = dual_terms(cells.affine, cells.moments, self.volumes, self.points, descent)
        return value + cells.value, error, descent

    def adopt(self, cells: SoftCells) -> None:
        """Move to other cells, or take note of new volumes."""
        self.cells = cells
        self.value, self.error, self._descent = self._terms(cells)

    def mass_errors(self) -> Array:
        """Each cell's mass against its target, as a relative error."""
        return np.abs(self._descent[:, -1]) / self.volumes

    def masses_match(self, tolerance: float) -> bool:
        """Whether every mass is within a relative tolerance, or as near as float64 can put it."""
        tolerance, stiffness = max(tolerance, K.FINEST_MASS), self.hessian.stiffness
        return masses_are_resolved(
            self.cells.affine, self._descent, self.volumes, stiffness, tolerance
        )

    def linearize(self, curvature: Curvature, damping: Array) -> None:
        """Form the Hessian."""
        threads.stop_if_asked()
        vars(self).pop("hessian", None)  # free the last one first
        held = self.barrier
        springs = Springs(held.pairs, held.directions, held.forces / held.slacks) if held else None
        self.hessian = Hessian(curvature, self.block, self.volumes, springs, damping)

    def descent(self, mu: float) -> Array:
        """Minus the gradient of D, with a barrier of weight ``mu``."""
        if self.barrier is None or mu == 0:
            return self._descent
        descent = self._descent.copy()
        repel(self.barrier, descent, mu)
        return descent

    def solve(self, right: Array, tolerance: float) -> tuple[Array, Step]:
        """A step for a right-hand side. It leaves the mean potential alone."""
        change = self.hessian.solve(right, tolerance)
        return change, settle(change, right, self.volumes)

    def cells_at(
        self, change: Array, length: float, blur: float, kept: float, measure: SoftIntegrator
    ) -> SoftCells | None:
        """The cells after part of a step, or None if that takes too much of some cell's mass."""
        here, volumes = self.cells, self.volumes
        affine, least = np.empty(here.affine.shape), np.empty(len(volumes))
        step_to(here.affine, change, length, here.moments, volumes, kept, affine, least)
        return balanced_cells(measure, affine, blur, volumes, least)

    def longest(self, change: Array) -> float:
        """How much of a step the barrier allows."""
        return longest(self.barrier, change, K.SOFT_CLOSEST) if self.barrier else 1.0

    def move(self, cells: SoftCells, length: float) -> None:
        """Move to the cells after part of the step that ``longest`` last saw."""
        self.adopt(cells)
        if self.barrier:
            move(self.barrier, cells.affine, length, self.mu)

    def advance(self, change: Array, step: Step) -> bool:
        """Take as much of a step as lowers D. Returns whether any does."""
        length, barrier, here = self.longest(change), self.barrier, self.cells
        size = (K.VALUE_ROUNDING + len(self.volumes)) * (abs(self.value) + abs(here.value))
        noise = here.noise + K.EPSILON * (size + self.mu * (barrier.count if barrier else 0))
        for _ in range(K.HALVINGS if 0 < step.decrement < np.inf else 0):
            if cells := self.cells_at(change, length, here.blur, K.KEPT_MASS, self.measure):
                value, _, descent = self._terms(cells)
                growth, slope = log_growth(barrier, length) if barrier else (0.0, 0.0)
                rise, ahead = value - self.value - self.mu * growth, dot(change, descent)
                if is_enough(rise, noise, length, step.decrement, ahead + self.mu * slope):
                    self.move(cells, length)
                    return True
            length /= 2
        return False
