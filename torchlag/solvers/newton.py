"""Damped Newton steps on the dual, at whatever point of a path the caller has reached.

    D(Y, φ) = Σ vᵢ (½|yᵢ|² − ⟨yᵢ, xᵢ⟩ + φᵢ) + ∫ maxᵢ (⟨x, yᵢ⟩ − φᵢ) dρ − μ Σ log sᵢⱼ

Transport is the same problem with Y held fixed and no barrier.
"""

import math

import numpy as np

from ..kernels import threads
from ..kernels.jit import Array
from ..measures.cells import Cells, Integrator
from .barrier import Barrier
from .hessian import Hessian, dot
from .problem import Progress

EPSILON = float(np.finfo(np.float64).eps)
_KEPT_MASS = 0.1  # of a cell's mass or its target, whichever is less, that a step must leave it
_HALVINGS = 40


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

    def __init__(
        self, measure: Integrator, points: Array | None, volumes: Array, cells: Cells
    ) -> None:
        self.measure, self.points, self.cells = measure, points, cells
        self.block = 1 if points is None else measure.dimension + 1
        self.barrier: Barrier | None = None
        self.mu = 0.0
        self.hessian: Hessian
        self.side = len(volumes) ** (1 / measure.dimension - 1)  # the area of a typical facet
        self.aim(volumes)

    def aim(self, volumes: Array) -> None:
        """Set the target volumes. The gradient is moments + pull × affine + offset."""
        self.volumes = volumes
        self._pull, self._offset = np.zeros((2, *self.cells.affine.shape))
        self._offset[:, -1] = volumes
        if self.points is not None:
            self._pull[:, :-1] = volumes[:, None]
            self._offset[:, :-1] = -volumes[:, None] * self.points

    @property
    def masses(self) -> Array:
        """The cells' masses."""
        return -self.cells.moments[:, -1]

    def mass_errors(self) -> Array:
        """Each cell's mass against its target, as a relative error."""
        return np.abs(self.cells.moments[:, -1] / self.volumes + 1)

    def masses_match(self, tolerance: float) -> bool:
        """Whether every mass is within a relative tolerance, or as near as float64 can put it."""
        affine = self.cells.affine
        rounding = 8 * EPSILON * (np.abs(affine).sum(1) * self.hessian.stiffness + self.side)
        return bool((self.mass_errors() <= max(tolerance, 1e-11) + rounding / self.volumes).all())

    def norm(self, step: Array) -> float:
        """The weighted RMS size of a step's Y part."""
        return math.sqrt(np.einsum("ij,ij,ij->", self._pull[:, -self.block :], step, step))

    def gradient(self, cells: Cells) -> Array:
        """The gradient of D without its barrier, in the columns that are free."""
        return (cells.moments + self._pull * cells.affine + self._offset)[:, -self.block :]

    def value(self, cells: Cells) -> float:
        """D without its barrier. In transport, also without its constant terms."""
        return cells.value + dot(cells.affine, 0.5 * self._pull * cells.affine + self._offset)

    def linearize(self, stiffening: Array | None = None, damping: Array | None = None) -> None:
        """Form the Hessian, with each pair of cells made stiffer by a factor."""
        threads.stop_if_asked()
        curvature = self.cells.curvature(self.block)
        if stiffening is not None:
            curvature = curvature._replace(scales=curvature.scales * stiffening)
        springs = None if self.barrier is None else self.barrier.springs()
        self.hessian = Hessian(self.cells, curvature, self.volumes, springs, damping)

    def descent(self, mu: float) -> Array:
        """Minus the gradient of D, with a barrier of weight ``mu``."""
        descent = -self.gradient(self.cells)
        descent[:, -1] -= descent[:, -1].sum() * self.volumes  # rounding, which no step removes
        if self.barrier is not None and mu > 0:
            self.barrier.push(descent, mu)
        return descent

    def solve(self, right: Array, tolerance: float) -> Array:
        """A step for a right-hand side. It leaves the mean potential alone."""
        step = self.hessian.solve(right, tolerance)
        step[:, -1] -= np.einsum("i,i->", self.volumes, step[:, -1])
        return step

    def cells_at(
        self, step: Array, blur: float, measure: Integrator | None = None, kept: float = _KEPT_MASS
    ) -> Cells | None:
        """The cells after a step, or None if it takes too much of some cell's mass."""
        affine = self.cells.affine.copy()
        affine[:, -self.block :] += step
        least = kept * np.minimum(self.masses, self.volumes)
        measure = measure or self.measure
        if measure.smooth:
            return balanced_cells(measure, affine, blur, self.volumes, least)
        return measure.cells(
            affine, blur, self.volumes, near=self.cells, least=least, block=self.block
        )

    def fade_blur(self) -> None:
        """Lower a domain's blur as far as the cells bear: to nothing, if they are ready."""
        blur, nothing = self.cells.blur, np.zeros((1, 1))
        for lower, kept in ((0.0, 0.5), (0.1, 0.3), (0.3, 0.3), (0.6, 0.3)):
            if cells := self.cells_at(nothing, lower * blur, kept=kept):
                self.cells = cells
                return

    def record(self, progress: Progress, gap: float) -> None:
        """Count a step at the current cells."""
        if progress.history is None:
            progress.record(0.0, 0.0, gap)
        else:
            progress.record(self.norm(self.cells.affine) ** 2 / 2, -self.value(self.cells), gap)

    def longest(self, step: Array, closest: float = 0.1) -> tuple[float, Array]:
        """How much of a step leaves each slack ``closest`` of its size; and their stretches."""
        if self.barrier is None:
            return 1.0, np.empty(0)
        stretches = self.barrier.stretches(step)
        return (1 - closest) / max(-stretches.min(initial=0.0), 1 - closest), stretches

    def advance(self, step: Array, descent: Array, closest: float = 0.1) -> float:
        """Take as much of a step as lowers D, and return that fraction: 0 if none does.

        Near the end rounding hides the fall in D, and the slope at the new point decides.
        """
        slope = -dot(step, descent)
        if not slope < 0:
            return 0.0
        length, stretches = self.longest(step, closest)
        before = self.value(self.cells)
        noise = 100 * EPSILON * (abs(before) + abs(self.cells.value)) + self.cells.noise
        for _ in range(_HALVINGS):
            cells = self.cells_at(length * step, self.cells.blur)
            if cells is not None:
                rise = self.value(cells) - before - self.mu * np.log1p(length * stretches).sum()
                if abs(rise) <= noise:
                    ahead = dot(step, self.gradient(cells))
                    ahead -= self.mu * (stretches / (1 + length * stretches)).sum()
                    rise = length * (slope + ahead) / 2
                if rise <= 1e-4 * length * slope:
                    self.cells = cells
                    if self.barrier is not None:
                        self.barrier.move(cells.affine, stretches, length, self.mu)
                    return length
            length /= 2
        return 0.0
