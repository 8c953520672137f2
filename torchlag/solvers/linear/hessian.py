"""Conjugate gradients, for a Hessian that is too large to factorise or too full to store."""

import math
from collections.abc import Callable

import numpy as np

from ...integrators.cells import Curvature
from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.sparse import Springs, add_springs, anchor, laplacian, multiply
from ...kernels.linear.vectors import dot
from ...kernels.runtime import threads
from ...kernels.runtime.jit import Array
from .. import constants as K
from .multigrid import preconditioner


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

    for _ in range(K.PATIENCE):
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
        curvature: Curvature,
        block: int,
        volumes: Array,
        springs: Springs | None = None,
        damping: Array | None = None,
    ) -> None:
        self.curve, self.springs, self.complete = curvature.curve, springs, curvature.complete
        self.volumes, self.effort, self.residual = volumes, 1.0, 0.0
        self.damping = np.empty(0) if damping is None else damping
        self.matrix = starts, _, blocks = laplacian(len(volumes), *curvature[:3], springs, block)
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
        if self.curve is None:
            return multiply(self.matrix, direction)
        image = self.curve(direction)
        image[:, :-1] += self.volumes[:, None] * direction[:, :-1]
        if len(self.damping):
            image[:, -1] += self.damping * direction[:, -1]
        image[self.held, -1] += self.hold * direction[self.held, -1]
        if self.springs is not None:
            add_springs(image, *self.springs, direction)
        return image

    def _precondition(self, residual: Array) -> Array:
        solution = self.inverse(residual)
        if not self.complete:  # its diagonal part resists a common shift, which costs only Σ v = 1
            solution[:, :-1] += residual[:, :-1].sum(0)
        return solution

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve to a relative tolerance, and leave the residual reached in ``self.residual``."""
        if self.is_factored and tolerance >= K.FACTOR_ACCURACY:
            return self.inverse(right)
        solution = np.zeros_like(right)
        for _ in range(K.RESTARTS):
            self.residual = conjugate_gradients(
                self._apply, self._precondition, right, solution, tolerance, self.weights
            )
            if not self.residual > tolerance:
                break
            if not isinstance(self.inverse, Cholesky) and self.effort < K.EFFORT**2:
                self.effort *= K.EFFORT
                self.inverse = preconditioner(self.matrix, self.effort)
        return solution
