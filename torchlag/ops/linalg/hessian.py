"""A sparse Hessian on the host, with conjugate gradients if it is too large to factorise."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..cells.runs import Diagram
from ..runtime import threads
from ..runtime.jit import Array
from . import constants as K
from .assembly import BarrierHessian, add_diagonal, laplacian
from .cholesky import Cholesky
from .preconditioner import CoarseLevel, Operator, preconditioner
from .seams import TorusNodes, add_seams
from .sparse import Matrix, multiply
from .vectors import add_scaled, dot


class PairHessian(NamedTuple):
    """A sparse Hessian: Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) over pairs, plus a diagonal part."""

    pairs: Array
    blocks: Array
    scales: Array
    diagonal: Array | None = None  # it stands for pairs that are left out
    wrapped: Diagram | None = None  # the cells that the pairs are from, if they lie on a torus


def conjugate_gradients(
    apply: Operator, precondition: Operator, rhs: Array, solution: Array, tolerance: float
) -> float:
    """Improve ``solution`` in place. Returns the relative residual in the preconditioner's norm."""
    residual, direction = rhs.copy(), precondition(rhs)
    size = start = dot(rhs, direction)
    if solution.any():
        residual = rhs - apply(solution)
        direction = precondition(residual)
        size = dot(residual, direction)

    def remaining() -> float:
        return math.sqrt(abs(size / start)) if start != 0 else 0.0

    for _ in range(K.MAX_CG_STEPS):
        if not remaining() > tolerance:
            break
        threads.stop_if_asked()
        product = apply(direction)
        curvature = dot(direction, product)
        if not curvature > 0:
            break
        add_scaled(solution, size / curvature, direction)
        add_scaled(residual, -size / curvature, product)
        following = precondition(residual)
        previous, size = size, dot(residual, following)
        add_scaled(following, size / previous, direction)
        direction = following
    return remaining()


class Deflation:
    """A direction w that is solved for exactly, which leaves A − A w wᵀA / wᵀA w to iterate on."""

    def __init__(self, matrix: Matrix, functions: Array, volumes: Array) -> None:
        self.matrix, self.direction = matrix, functions.copy()
        self.direction[:, -1] -= functions[volumes.argmax(), -1]  # which is the grounded one
        self.image = multiply(matrix, self.direction)
        self.curvature = max(dot(self.direction, self.image), np.finfo(float).tiny)

    def project(self, vector: Array) -> Array:
        """Take out of a right-hand side what the direction accounts for, in place."""
        add_scaled(vector, -dot(self.direction, vector) / self.curvature, self.image)
        return vector

    def product(self, vector: Array) -> Array:
        """With the deflated matrix."""
        return self.project(multiply(self.matrix, vector))

    def complete(self, solution: Array, rhs: Array) -> Array:
        """Add the part along the direction to a solution of the deflated system, in place."""
        along = dot(self.direction, rhs) - dot(self.image, solution)
        add_scaled(solution, along / self.curvature, self.direction)
        return solution


class BlockHessian:
    """The volumes on the generators' diagonal, plus the cells' Hessian and the barrier's.

    Its blocks span (y, φ), or φ alone when the generators are fixed. A constant added to every φ
    changes nothing, so the largest cell's φ is grounded by a diagonal term. That leaves the
    solution exact for any right-hand side whose φ part sums to zero. The matrix may be that of
    several parts with no pair between them, if the damping makes each definite. ``growth``
    multiplies the size up to which it is factorised.

    A ``dilation`` (N, block) is the cells' own functions. To scale them moves no cell, so small
    generators leave that direction almost without curvature. No aggregate of the multigrid has it,
    and conjugate gradients would need a hundred iterations to find it, so it is deflated.
    """

    def __init__(
        self, curvature: PairHessian, block: int, volumes: Array,
        barrier: BarrierHessian | None = None, damping: Array | None = None, growth: float = 1,
        kept: list[CoarseLevel] | None = None, dilation: Array | None = None,
    ) -> None:  # fmt: skip
        self.growth, self.residual = growth, 0.0
        self.matrix = laplacian(len(volumes), *curvature[:3], barrier, block)
        (starts, columns, blocks), ranks = self.matrix.half, self.matrix.order.ranks
        self.places = TorusNodes()
        if (cells := curvature.wrapped) is not None and block > 1:
            add_seams(cells, curvature.scales, ranks, starts, columns, blocks)
            self.places = TorusNodes(cells.affine[:, :-1] / cells.torus.slope, cells.torus.periods)
        if curvature.diagonal is not None:
            blocks[starts[ranks]] += curvature.diagonal
        add_diagonal(ranks, starts, blocks, volumes, np.empty(0) if damping is None else damping, 0)
        self.inverse = preconditioner(self.matrix, self.places, self.growth, kept)
        self.deflated = None if dilation is None else Deflation(self.matrix, dilation, volumes)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve to a relative tolerance, and leave the residual reached in ``self.residual``."""
        if isinstance(self.inverse, Cholesky) and tolerance >= K.FACTOR_ACCURACY:
            return self.inverse(rhs)
        if self.deflated is None:
            return self._iterate(partial(multiply, self.matrix), rhs, tolerance)
        rest = self._iterate(self.deflated.product, self.deflated.project(rhs.copy()), tolerance)
        return self.deflated.complete(rest, rhs)

    def _iterate(self, product: Operator, rhs: Array, tolerance: float) -> Array:
        solution = np.zeros_like(rhs)
        for _ in range(K.MAX_RESTARTS):
            self.residual = conjugate_gradients(product, self.inverse, rhs, solution, tolerance)
            if not self.residual > tolerance:
                break
            if not isinstance(self.inverse, Cholesky) and self.growth < K.COARSEST_GROWTH**2:
                self.growth *= K.COARSEST_GROWTH
                self.inverse = preconditioner(self.matrix, self.places, self.growth)
        return solution
