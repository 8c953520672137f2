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

_STRONG = 0.12  # a link's least share of the strongest at either end, for it to form a group
_DAMPING = 0.7
_FAINT = 0.05  # of a row's diagonal: a weaker link takes no part in interpolation


def is_small(matrix: Matrix, effort: float) -> bool:
    """Whether to factorise. The fill grows with the degree, which stands for the dimension."""
    degree = len(matrix.columns) / matrix.rows
    return matrix.rows <= effort * (2500 if degree < 12 else 150)


def preconditioner(matrix: Matrix, effort: float) -> Callable[[Array], Array]:
    """An approximate inverse. A greater ``effort`` factorises a finer level."""
    if is_small(matrix, effort):
        return Cholesky(matrix)
    smoother = GaussSeidel(matrix)
    groups, count = aggregate(smoother, _STRONG)
    coarse = None
    if count < 0.9 * matrix.rows:
        up = interpolation(smoother, groups, count, _DAMPING, _FAINT)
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
