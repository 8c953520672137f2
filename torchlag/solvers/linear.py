"""The linear solve: preconditioned conjugate gradients, on all the items of a batch at once."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..ops.runtime import threads
from ..ops.runtime.jit import Array
from ..ops.shards import Shards
from .constants import TINY
from .tables import inner

STEP_TOLERANCE = 0.04  # that of a Newton step's iterative solve
MOST_PRODUCTS = 2000  # in a solve. Some tens are usual, and some hundreds for a derivative


class Hessian(ABC):
    """A positive definite operator on each item's rows (B, N, k), and its preconditioner."""

    shards: Shards
    is_exact = False  # whether the preconditioner is the inverse, as far as a Newton step can tell
    budget = MOST_PRODUCTS  # the products that cost as much as a better preconditioner would

    @abstractmethod
    def product(self, direction: Tensor) -> Tensor:
        """The Hessian-vector product."""

    @abstractmethod
    def precondition(self, residual: Tensor, tolerance: float) -> Tensor:
        """An approximate inverse. The tolerance is for an exact one that iterates."""

    def improve(self) -> bool:
        """Take a better preconditioner, if there is one."""
        return False

    def sizes(self, residual: Tensor, preconditioned: Tensor) -> list[Tensor]:
        """A residual's squared norms, which must all fall. The first is the preconditioner's."""
        return [inner(residual, preconditioned)]


def conjugate_gradients(
    hessian: Hessian, right: Tensor, solution: Tensor | None, tolerance: float
) -> tuple[Tensor, Array]:
    """Go on from a solution, or from zero, for at most the Hessian's budget.

    Returns the solution and the relative residuals (B,). A device waits at a read, so it has fewer.
    """

    def preconditioned(residual: Tensor) -> tuple[Tensor, list[Tensor]]:
        found = hessian.shards.agree(hessian.precondition(residual, tolerance))
        return found, hessian.sizes(residual, found)

    residual, (direction, sizes) = right, preconditioned(right)
    first, next_read = torch.cat(sizes, 1).abs_().add_(TINY), 1 if right.is_cpu else 2
    if solution is None:
        solution = torch.zeros_like(right)
    else:
        residual = right - hessian.product(solution)
        direction, sizes = preconditioned(residual)
    for spent in range(hessian.budget + 1):
        left = torch.cat(sizes, 1).div_(first).abs_().amax(1, keepdim=True)
        if spent >= min(next_read, hessian.budget):
            residuals = hessian.shards.read(left).ravel() ** 0.5
            if not (residuals > tolerance).any():
                break
            next_read = spent + 1 if right.is_cpu else spent * 3 // 2 + 1
        if spent == hessian.budget:
            break
        threads.stop_if_asked()
        image = hessian.product(direction)
        curvature = inner(direction, image)
        is_open = (left > tolerance**2) & (curvature > 0)
        length = torch.where(is_open, sizes[0] / curvature, 0.0)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        previous, (following, sizes) = sizes[0], preconditioned(residual)
        direction = following.addcmul_(torch.where(is_open, sizes[0] / previous, 0.0), direction)
    return solution, residuals


def refine(hessian: Hessian, right: Tensor, tolerance: float) -> tuple[Tensor, Array]:
    """H⁻¹ right to a relative tolerance, and the residuals (B,) that were reached."""
    solution, residuals = conjugate_gradients(hessian, right, None, tolerance)
    while (residuals > tolerance).any() and hessian.improve():
        solution, residuals = conjugate_gradients(hessian, right, solution, tolerance)
    return solution, residuals


def solve(hessian: Hessian, right: Tensor) -> tuple[Tensor, float]:
    """A Newton step and its worst residual. It trusts an exact preconditioner, with no read."""
    if hessian.is_exact:
        return hessian.shards.agree(hessian.precondition(right, STEP_TOLERANCE)), 0.0
    solution, residuals = refine(hessian, right, STEP_TOLERANCE)
    return solution, float(residuals.max())


class CholeskyFactors:
    """Those of symmetric matrices. Calling it solves, with NaN where one is not definite."""

    def __init__(self, matrices: Tensor) -> None:
        # In 512D this layout takes 0.6 of the time of the default one.
        self.upper, faults = torch.linalg.cholesky_ex(matrices.mT, upper=True)
        self.upper[..., 0, 0].masked_fill_(faults != 0, math.nan)
        self.lower = self.upper.mT

    def __call__(self, right: Tensor) -> Tensor:
        """``cholesky_solve`` would copy the factors at every call."""
        column = right.reshape(*self.upper.shape[:-1], 1)
        half = torch.linalg.solve_triangular(self.lower, column, upper=False)
        solution: Tensor = torch.linalg.solve_triangular(self.upper, half, upper=True)
        return solution.view(right.shape)
