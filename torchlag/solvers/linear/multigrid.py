"""A preconditioner for block Laplacians: smoothed-aggregation multigrid over a Cholesky factor.

The Hessian is small on directions that give neighbouring cells the same affine function. So a
coarse unknown is one affine function for a group of cells, and nearly tied cells, whose link is
stiff, fall in one group.
"""

from collections.abc import Callable

import numpy as np

from ...kernels.linear.cholesky import Cholesky
from ...kernels.linear.multigrid import GaussSeidel, aggregate, interpolation, product, transpose
from ...kernels.linear.sparse import Matrix, multiply
from ...kernels.runtime.jit import Array
from .. import constants as K


def is_small(matrix: Matrix, effort: float) -> bool:
    """Whether to factorise. The fill grows with the degree, which stands for the dimension."""
    degree = len(matrix.columns) / matrix.rows
    return matrix.rows <= effort * K.FACTORISED[degree >= K.SOLID_DEGREE]


def preconditioner(matrix: Matrix, effort: float) -> Callable[[Array], Array]:
    """An approximate inverse. A greater ``effort`` factorises a finer level."""
    if is_small(matrix, effort):
        return Cholesky(matrix)
    smoother = GaussSeidel(matrix)
    groups, count = aggregate(smoother, K.STRONG_LINK)
    coarse = None
    if count < K.COARSER * matrix.rows:
        up = interpolation(smoother, groups, count, K.SMOOTHING, K.FAINT_LINK)
        down = transpose(up, count)
        coarse = preconditioner(
            product(down, product(matrix, up, count, False), count, True), effort
        )

    def cycle(right: Array) -> Array:
        solution = np.zeros_like(right)
        smoother.sweep(right, solution, backward=False)
        if coarse is not None:
            solution += multiply(up, coarse(multiply(down, right - multiply(matrix, solution))))
        smoother.sweep(right, solution, backward=True)
        return solution

    return cycle
