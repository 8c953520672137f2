"""A preconditioner for block Laplacians: smoothed-aggregation multigrid over a Cholesky factor.

The Hessian is small on directions that give neighbouring cells the same affine function. So a
coarse unknown is one affine function for an aggregate of cells, and nearly tied cells, whose
connection is strong, fall in one aggregate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array
from . import constants as K
from .cholesky import Cholesky
from .multigrid import aggregate, galerkin_product, prolongator, transpose
from .seams import TorusNodes
from .sparse import GaussSeidel, Matrix, graph_of, multiply_rows

Operator = Callable[[Array], Array]


def is_small(matrix: Matrix, growth: float) -> bool:
    """Whether to factorise. The fill grows with the degree, which stands for the dimension."""
    n = len(matrix.order.rows)
    degree = 2 * len(matrix.half.columns) / n - 1
    return n <= growth * K.MAX_COARSEST[1 if degree >= K.DEGREE_OF_3D else 0]


class CoarseLevel(NamedTuple):
    """A coarse-grid correction: an approximate inverse on the aggregates' functions."""

    inverse: Operator
    pivots: Array  # of the matrix that it was made for, by rows

    def suits(self, pivots: Array) -> bool:
        """Whether all the rows of a later matrix are about as stiff."""
        is_alike = pivots.shape == self.pivots.shape
        return is_alike and bool(np.abs(pivots / self.pivots - 1).max() < K.MAX_PIVOT_CHANGE)


def _correction(smoother: GaussSeidel, growth: float, places: TorusNodes) -> Operator | None:
    """The coarse-grid correction P (PᵀAP)⁻¹ Pᵀ, if there are few enough aggregates."""
    matrix, whole = smoother.matrix, graph_of(smoother.matrix)
    groups, roots = aggregate(matrix, whole, K.STRENGTH_THRESHOLD)
    if len(roots) >= K.MAX_COARSE_SHARE * len(groups):
        return None
    up = prolongator(smoother, whole, groups, roots, places, K.JACOBI_WEIGHT, K.FILTER_THRESHOLD)
    del whole
    down = transpose(up, len(roots))
    coarse = preconditioner(galerkin_product(matrix, up, down), places.of(roots), growth)
    return lambda residual: multiply_rows(up, coarse(multiply_rows(down, residual)))


class VCycle:
    """A V-cycle. It keeps the coarse levels of an earlier matrix, if they suit this one."""

    def __init__(
        self, matrix: Matrix, growth: float, earlier: list[CoarseLevel], places: TorusNodes
    ) -> None:
        self.smoother = GaussSeidel(matrix)
        pivots = self.smoother.pivots.diagonal(axis1=1, axis2=2).take(matrix.order.ranks, 0)
        if not (earlier and earlier[0].suits(pivots)):
            earlier.clear()  # which frees them first
            if inverse := _correction(self.smoother, growth, places):
                earlier.append(CoarseLevel(inverse, pivots))
        self.correction = earlier[0].inverse if earlier else None

    def __call__(self, rhs: Array) -> Array:
        solution, residual = self.smoother.forward(rhs)
        if self.correction is not None:
            solution += self.correction(residual)
        self.smoother.backward(rhs, solution)
        return solution


def preconditioner(
    matrix: Matrix, places: TorusNodes, growth: float, kept: list[CoarseLevel] | None = None
) -> Operator:
    """An approximate inverse. ``growth`` multiplies the size of the level that is factorised.

    A series of similar matrices passes one list, in which their coarse levels are ``kept``.
    """
    if is_small(matrix, growth):
        return Cholesky(matrix)
    return VCycle(matrix, growth, [] if kept is None else kept, places)
