"""The Hessian of the dual at one point, and linear solves with it."""

import math
from collections.abc import Callable

import numpy as np

from ..kernels import threads
from ..kernels.cholesky import Cholesky
from ..kernels.jit import Array
from ..kernels.pairs import along, push
from ..kernels.sparse import laplacian, multiply
from ..kernels.steps import dot
from ..measures.cells import Cells, Curvature
from .multigrid import preconditioner

Springs = tuple[Array, Array, Array]  # pairs, unit directions, stiffnesses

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
        damping: Array | float = 0.0,
        drags: Array | None = None,
    ) -> None:
        n, k = len(volumes), curvature.blocks.shape[1]
        self.cells, self.springs, self.complete = cells, springs, curvature.complete
        self.own = np.empty((n, k))
        self.own[:, :-1] = volumes[:, None]
        self.own[:, -1] = damping
        diagonal = np.zeros((n, k, k)) if curvature.diagonal is None else curvature.diagonal.copy()
        diagonal.reshape(n, -1)[:, :: k + 1] += self.own
        self.matrix = laplacian(diagonal, *curvature[:3], springs, drags)
        self.weights = None if self.complete else 1 / volumes[:, None]
        self.effort, self.residual = 1.0, 0.0
        held = volumes.argmax()
        entry = self.matrix.blocks[self.matrix.starts[held]]
        self.held, self.hold = held, max(entry[-1, -1], volumes[held])
        entry[-1, -1] += self.hold
        self.inverse = preconditioner(self.matrix, self.effort)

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
        image = self.cells.curve(whole)[:, -k:] + self.own * direction
        image[self.held, -1] += self.hold * direction[self.held, -1]
        if self.springs is not None:
            pairs, directions, stiffness = self.springs
            push(image, pairs, directions, stiffness * along(direction, pairs, directions))
        return image

    def _precondition(self, residual: Array) -> Array:
        solution = self.inverse(residual)
        if not self.complete:  # its diagonal part resists a common shift, which costs only Σ v = 1
            solution[:, :-1] += residual[:, :-1].sum(0)
        return solution

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve to a relative tolerance, and leave the residual reached in ``self.residual``."""
        if self.complete and isinstance(self.inverse, Cholesky) and tolerance >= 1e-6:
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
