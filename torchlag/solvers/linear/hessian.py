"""The Hessian of the dual at one point, and linear solves with it."""

import math
from collections.abc import Callable

import numpy as np

from ...integrators.cells import Cells, Curvature
from ...kernels.cells.pairs import along, group_means, push
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.sparse import Springs, anchor, laplacian, multiply
from ...kernels.runtime import threads
from ...kernels.runtime.jit import Array
from ...kernels.steps import dot
from .multigrid import preconditioner

_NO_DAMPING = np.empty(0)
_PATIENCE = 120  # iterations with one preconditioner


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    solution: Array,
    tolerance: float,
    weights: Array | None,
) -> float:
    """Improve ``solution`` in place, and return its relative residual.

    That is measured in the preconditioner's norm. One that may be far off in some directions could
    hide the others, so with ``weights`` the residual must be as small in their norm too.
    """
    residual, direction = right, precondition(right)
    size = start = dot(right, direction)
    if solution.any():
        residual = right - apply(solution)
        direction = precondition(residual)
        size = dot(residual, direction)
    plain = 0.0 if weights is None else dot(right, weights * right)

    def remaining() -> float:
        other = dot(residual, weights * residual) / plain if plain > 0 else 0.0
        return math.sqrt(max(abs(size / start), other)) if start != 0 else 0.0

    for _ in range(_PATIENCE):
        if not remaining() > tolerance:
            break
        threads.stop_if_asked()
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        following = precondition(residual)
        previous, size = size, dot(residual, following)
        direction = following + size / previous * direction
    return remaining()


class Hessian:
    """The volumes on the generators' diagonal, the cells' curvature, and the barrier's springs.

    Its blocks span (y, φ), or φ alone when the generators are fixed. A constant added to every φ
    changes nothing, so the largest cell's φ is held by a spring of its own. That leaves the
    solution exact for any right-hand side whose φ part sums to zero.
    """

    def __init__(
        self,
        cells: Cells,
        curvature: Curvature,
        volumes: Array,
        springs: Springs | None = None,
        damping: Array | None = None,
    ) -> None:
        self.cells, self.springs, self.complete = cells, springs, curvature.complete
        self.volumes, self.effort, self.residual = volumes, 1.0, 0.0
        self.damping = _NO_DAMPING if damping is None else damping
        self.matrix = starts, _, blocks = laplacian(len(volumes), *curvature[:3], springs)
        if curvature.diagonal is not None:
            blocks[starts[:-1]] += curvature.diagonal
        self.held, self.hold = anchor(starts, blocks, volumes, self.damping)
        self.weights = None if self.complete else 1 / volumes[:, None]
        self.inverse = preconditioner(self.matrix, self.effort)
        self.is_factored = self.complete and isinstance(self.inverse, Cholesky)

    @property
    def stiffness(self) -> Array:
        """How fast each cell's mass falls as its own potential rises."""
        return self.matrix.blocks[self.matrix.starts[:-1], -1, -1]

    def _apply(self, direction: Array) -> Array:
        if self.complete:
            return multiply(self.matrix, direction)
        k = direction.shape[1]
        whole = np.zeros_like(self.cells.affine)
        whole[:, -k:] = direction
        image = np.ascontiguousarray(self.cells.curve(whole)[:, -k:])
        image[:, :-1] += self.volumes[:, None] * direction[:, :-1]
        if len(self.damping):
            image[:, -1] += self.damping * direction[:, -1]
        image[self.held, -1] += self.hold * direction[self.held, -1]
        if self.springs is not None:
            pairs, directions, stiffness, _ = self.springs
            push(image, pairs, directions, stiffness * along(direction, pairs, directions))
        return image

    def resistance(self, step: Array) -> float:
        """How much further Y could go than a step, if the springs did not hold it back.

        D is at least as convex as ½‖Y‖², so a force f on a cell moves it by f / v at most.
        """
        assert self.springs is not None
        pairs, directions, stiffness, drags = self.springs
        forces = np.zeros((len(step), directions.shape[1]))
        push(forces, pairs, directions, stiffness * along(step, pairs, directions))
        if drags.any():
            push(forces, pairs, step[pairs[:, 0], :-1] - step[pairs[:, 1], :-1], drags)
        return math.sqrt(dot(forces, forces / self.volumes[:, None]))

    def _precondition(self, residual: Array) -> Array:
        solution = self.inverse(residual)
        if not self.complete:  # its diagonal part resists a common shift, which costs only Σ v = 1
            solution[:, :-1] += residual[:, :-1].sum(0)
        return solution

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve to a relative tolerance, and leave the residual reached in ``self.residual``."""
        if self.is_factored and tolerance >= 1e-6:
            return self.inverse(right)
        solution = np.zeros_like(right)
        for _ in range(4):
            self.residual = conjugate_gradients(
                self._apply, self._precondition, right, solution, tolerance, self.weights
            )
            if not self.residual > tolerance:
                break
            if not isinstance(self.inverse, Cholesky) and self.effort < 10:
                self.effort *= 8
                self.inverse = preconditioner(self.matrix, self.effort)
        return solution


class Merged:
    """The Hessian from before a merge, for the groups. Its ties are stiff enough to move as one."""

    def __init__(self, whole: Hessian, groups: Array, cells: Cells) -> None:
        self.whole, self.groups, self.cells = whole, groups, cells

    def resistance(self, step: Array) -> float:
        """How much further Y could go than the last step solved for, by the merged cells' Hessian.

        The old one has springs, and may have a stiff facet that is gone now.
        """
        volumes = np.bincount(self.groups, self.whole.volumes)[:, None]
        forces = (self.right - self.cells.curve(step))[:, :-1] - volumes * step[:, :-1]
        return math.sqrt(dot(forces, forces / volumes))

    def solve(self, right: Array, tolerance: float) -> Array:
        """Share each group's right-hand side among its cells, and average their steps."""
        self.right, groups, volumes = right, self.groups, self.whole.volumes
        shares = volumes / np.bincount(groups, volumes)[groups]
        return group_means(
            groups, volumes, self.whole.solve(shares[:, None] * right[groups], tolerance)
        )
