"""Conjugate gradients, for a Hessian that is too large to factorise."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..cells.curvature import Curvature
from ..runtime import threads
from ..runtime.jit import Array
from . import constants as K
from .assembly import Springs, anchor, laplacian
from .cholesky import Cholesky
from .preconditioner import Coarse, preconditioner
from .seams import Places, add_seams
from .sparse import multiply
from .vectors import add_scaled, dot


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    solution: Array,
    tolerance: float,
) -> float:
    """Improve ``solution`` in place. Returns the relative residual in the preconditioner's norm."""
    residual, direction = right.copy(), precondition(right)
    size = start = dot(right, direction)
    if solution.any():
        residual = right - apply(solution)
        direction = precondition(residual)
        size = dot(residual, direction)

    def remaining() -> float:
        return math.sqrt(abs(size / start)) if start != 0 else 0.0

    for _ in range(K.PATIENCE):
        if not remaining() > tolerance:
            break
        threads.stop_if_asked()
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        add_scaled(solution, size / curvature, direction)
        add_scaled(residual, -size / curvature, image)
        following = precondition(residual)
        previous, size = size, dot(residual, following)
        add_scaled(following, size / previous, direction)
        direction = following
    return remaining()


class Hessian:
    """The volumes on the generators' diagonal, the cells' curvature, and the barrier's springs.

    Its blocks span (y, φ), or φ alone when the generators are fixed. A constant added to every φ
    changes nothing, so the largest cell's φ is held by a spring of its own. That leaves the
    solution exact for any right-hand side whose φ part sums to zero. The matrix may be that of
    several ``parts`` with no pair between them, if the damping holds each.
    """

    def __init__(
        self,
        curvature: Curvature,
        block: int,
        volumes: Array,
        springs: Springs | None = None,
        damping: Array | None = None,
        parts: int = 1,
        kept: list[Coarse] | None = None,
    ) -> None:
        self.effort, self.residual = float(parts), 0.0
        self.matrix = laplacian(len(volumes), *curvature[:3], springs, block)
        (starts, columns, blocks), ranks = self.matrix.half, self.matrix.order.ranks
        self.places = Places()
        if (cells := curvature.wrapped) is not None and block > 1:
            add_seams(cells, curvature.scales, ranks, starts, columns, blocks)
            self.places = Places(cells.affine[:, :-1] / cells.torus.slope, cells.torus.periods)
        if curvature.diagonal is not None:
            blocks[starts[ranks]] += curvature.diagonal
        anchor(ranks, starts, blocks, volumes, np.empty(0) if damping is None else damping, 0)
        self.inverse = preconditioner(self.matrix, self.effort, kept, self.places)
        self.is_factored = isinstance(self.inverse, Cholesky)

    def solve(self, right: Array, tolerance: float) -> Array:
        """Solve to a relative tolerance, and leave the residual reached in ``self.residual``."""
        if self.is_factored and tolerance >= K.FACTOR_ACCURACY:
            return self.inverse(right)
        solution = np.zeros_like(right)
        for _ in range(K.RESTARTS):
            self.residual = conjugate_gradients(
                partial(multiply, self.matrix), self.inverse, right, solution, tolerance
            )
            if not self.residual > tolerance:
                break
            if not isinstance(self.inverse, Cholesky) and self.effort < K.EFFORT**2:
                self.effort *= K.EFFORT
                self.inverse = preconditioner(self.matrix, self.effort, None, self.places)
        return solution
