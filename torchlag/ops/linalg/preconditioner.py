"""A preconditioner for block Laplacians: smoothed-aggregation multigrid over a Cholesky factor.

The Hessian is small on directions that give neighbouring cells the same affine function. So a
coarse unknown is one affine function for a group of cells, and nearly tied cells, whose link is
stiff, fall in one group.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array
from . import constants as K
from .cholesky import Cholesky
from .multigrid import aggregate, coarsen, interpolation, transpose
from .seams import Places
from .sparse import GaussSeidel, Matrix, graph_of, image

Inverse = Callable[[Array], Array]
_ANYWHERE = Places()


def is_small(matrix: Matrix, effort: float) -> bool:
    """Whether to factorise. The fill grows with the degree, which stands for the dimension."""
    n = len(matrix.order.rows)
    degree = 2 * len(matrix.half.columns) / n - 1
    return n <= effort * K.FACTORISED[degree >= K.SOLID_DEGREE]


class Coarse(NamedTuple):
    """An approximate inverse on the functions that groups of cells share."""

    inverse: Inverse
    pivots: Array  # of the matrix that it was made for, by rows

    def suits(self, pivots: Array) -> bool:
        """Whether all the rows of a later matrix are about as stiff."""
        is_alike = pivots.shape == self.pivots.shape
        return is_alike and bool(np.abs(pivots / self.pivots - 1).max() < K.SIMILAR)


def _correction(smoother: GaussSeidel, effort: float, places: Places) -> Inverse | None:
    """The way to a coarser level and back, if it has few enough groups."""
    matrix, whole = smoother.matrix, graph_of(smoother.matrix)
    groups, leaders = aggregate(matrix, whole, K.STRONG_LINK)
    if len(leaders) >= K.COARSER * len(groups):
        return None
    up = interpolation(smoother, whole, groups, leaders, places, K.SMOOTHING, K.FAINT_LINK)
    del whole
    down = transpose(up, len(leaders))
    coarse = preconditioner(coarsen(matrix, up, down), effort, None, places.of(leaders))
    return lambda residual: image(up, coarse(image(down, residual)))


class Cycle:
    """A V-cycle. It keeps the coarse levels of an earlier matrix, if they suit this one."""

    def __init__(
        self, matrix: Matrix, effort: float, earlier: list[Coarse], places: Places
    ) -> None:
        self.smoother = GaussSeidel(matrix)
        pivots = self.smoother.pivots.diagonal(axis1=1, axis2=2).take(matrix.order.ranks, 0)
        if not (earlier and earlier[0].suits(pivots)):
            earlier.clear()  # which frees them first
            if inverse := _correction(self.smoother, effort, places):
                earlier.append(Coarse(inverse, pivots))
        self.correction = earlier[0].inverse if earlier else None

    def __call__(self, right: Array) -> Array:
        solution, residual = self.smoother.forward(right)
        if self.correction is not None:
            solution += self.correction(residual)
        self.smoother.backward(right, solution)
        return solution


def preconditioner(
    matrix: Matrix, effort: float, kept: list[Coarse] | None = None, places: Places = _ANYWHERE
) -> Inverse:
    """An approximate inverse. A greater ``effort`` factorises a finer level.

    A series of similar matrices passes one list, in which their coarse levels are ``kept``.
    """
    if is_small(matrix, effort):
        return Cholesky(matrix)
    return Cycle(matrix, effort, [] if kept is None else kept, places)
