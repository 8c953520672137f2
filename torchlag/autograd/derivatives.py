"""Derivatives of a solution, from its optimality condition.

With W = (Y, φ), G(W) the cells' moments and θ the samples, a solution satisfies

    R = G(W, θ) + (v (Y − X), v) + the barrier's gradient = 0.

So H dW = −∂R, where H is the Hessian and ∂R the change in R at fixed W, and dG = G′ dW + ∂G.
Forward mode solves that system. Reverse mode solves it for the upstream gradient, since H is
symmetric. In transport only the φ rows hold, and dY is given. Tied rows share one cell, and so one
dW; each row's own x and v enter that cell's R, which is how equal points keep their own gradients.
"""

import numpy as np

from ..errors import ConvergenceError
from ..integrators.soft import SoftCells
from ..kernels.cells.pairs import along, group_means, push
from ..kernels.linear.sparse import Springs
from ..kernels.runtime.jit import Array
from ..solvers.linear.hessian import Hessian
from ..solvers.problem import Problem, centred
from ..solvers.start import generator_scale
from ..solvers.ties import group_sums, split_close


class Linearization:
    """The optimality condition of one problem, linearised at its solution."""

    def __init__(
        self, problem: Problem, affine: Array, owners: Array, pairs: Array, mu: float, blur: float
    ) -> None:
        self.problem, self.owners, self.pairs = problem, owners, pairs
        self.moves = problem.task != "transport"
        points, volumes = centred(problem).points, np.bincount(owners, problem.volumes)
        self.shares = (problem.volumes / volumes[owners])[:, None]
        self.by_volume = np.column_stack([affine[:, :-1] - points, np.ones(len(points))])  # ∂R/∂v
        at = np.empty((len(volumes), affine.shape[1]))
        at[owners] = affine
        cells = problem.measure.cells(at, blur, volumes)
        assert cells is not None
        self.cells, springs = cells, None
        if len(pairs):
            anchors = split_close(group_means(owners, problem.volumes, points), problem.cell_size)
            offsets = anchors[pairs[:, 0]] - anchors[pairs[:, 1]]
            lengths = np.linalg.norm(offsets, axis=1)
            self.directions = offsets / lengths[:, None]
            slacks = along(at, pairs, self.directions)
            self.spans = (at[pairs[:, 0], :-1] - at[pairs[:, 1], :-1]) / slacks[:, None]
            self.turning = mu / (slacks * lengths)
            springs = Springs(pairs, self.directions, mu / slacks**2)
        damping = 1e-11 * volumes / (generator_scale(problem) or 1.0)
        curvature = cells.curvature(at.shape[1] if self.moves else 1)
        self.hessian = Hessian(cells, curvature, volumes, springs, damping * problem.measure.smooth)

    def _solve(self, right: Array) -> Array:
        """H⁻¹ in the free columns, and zero in the others."""
        free, solution = slice(None) if self.moves else slice(-1, None), np.zeros_like(right)
        part = right[:, free].copy()
        part[:, -1] -= part[:, -1].sum() * np.bincount(self.owners, self.problem.volumes)
        tolerance = min(max(self.problem.tolerance, 1e-11), 1e-5)
        solution[:, free] = self.hessian.solve(part, tolerance)
        if not (self.hessian.residual < 1e-3 and np.isfinite(solution).all()):
            raise ConvergenceError(
                f"the linear solve for a derivative stopped at a residual of "
                f"{self.hessian.residual:.1e}: try a larger eps or separation, or a looser tol"
            )
        return solution

    def _turn(self, change: Array, adjoint: bool) -> Array:
        """The barrier's forces turn with the points: f = μ Δx / ⟨Δx, Δy⟩ on each pair."""
        out = np.zeros((len(self.cells.affine), self.problem.measure.dimension))
        if len(self.pairs):
            measured, moved = (
                (self.directions, self.spans) if adjoint else (self.spans, self.directions)
            )
            across = change[self.pairs[:, 0]] - change[self.pairs[:, 1]]
            across -= moved * (measured * across).sum(1, keepdims=True)
            push(out, self.pairs, across, self.turning)
        return out[self.owners]

    def pull_back(
        self, answer: Array, moments: Array, wants_samples: bool
    ) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """From gradients in the rows' (Y, φ) and moments, those in X, v and the samples."""
        on_affine = group_sums(self.owners, answer)
        on_moments = group_sums(self.owners, self.shares * moments)
        if on_moments.any():
            on_affine += self.cells.curve(on_moments)
        u = self._solve(on_affine)
        if self.moves:
            points = self.problem.volumes[:, None] * u[self.owners, :-1] + self._turn(
                u[:, :-1], True
            )
        else:
            points = self.shares * (on_affine - self.cells.curve(u))[self.owners, :-1]
        samples = None
        if wants_samples and isinstance(self.cells, SoftCells):
            samples = self.cells.pull_back(on_moments - u)
        return points, -(u[self.owners] * self.by_volume).sum(1), samples

    def push_forward(
        self, points: Array, volumes: Array, samples: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """From changes in X, v and the samples, those in the rows' (Y, φ) and moments."""
        direct, given = np.zeros((2, *self.cells.affine.shape))
        if samples is not None and isinstance(self.cells, SoftCells):
            direct = self.cells.push_forward(*samples)
        rows = volumes[:, None] * self.by_volume
        if self.moves:
            rows[:, :-1] -= self.problem.volumes[:, None] * points
            rows[:, :-1] -= self._turn(group_sums(self.owners, points), False)
            residual = direct + group_sums(self.owners, rows)
        else:
            given[:, :-1] = group_sums(self.owners, self.shares * points)
            residual = direct + group_sums(self.owners, rows) + self.cells.curve(given)
        change = given - self._solve(residual)
        return change[self.owners], self.shares * (direct + self.cells.curve(change))[self.owners]
