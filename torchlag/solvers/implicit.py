"""The derivative of a solution, by the implicit function theorem.

A solution x of the inputs θ satisfies R(x, θ) = 0, where R is the objective's gradient. So
H dx = −∂R/∂θ dθ, with the Hessian H = ∂R/∂x. Forward mode solves that system. H is symmetric, so
reverse mode solves H u = ∂L/∂x for a loss L, and subtracts uᵀ ∂R/∂θ from the loss's own ∂L/∂θ.
No step of the solve is needed.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from torch import Tensor

from ..ops.runtime.jit import Array
from .linear import Hessian, refine
from .tables import joined

Tensors = Sequence[Tensor]


class Optimality(Protocol):
    """R at some items' solutions, and their outputs, which are functions of x and θ."""

    tolerance: float

    @property
    def hessian(self) -> Hessian:
        """∂R/∂x."""

    def adjoint_right(self, cotangents: Tensors) -> Tensor:
        """∂L/∂x, from the outputs' cotangents."""

    def input_cotangents(self, adjoint: Tensor, cotangents: Tensors) -> Tensors:
        """∂L/∂θ − uᵀ ∂R/∂θ."""

    def residual_jvp(self, tangents: Tensors) -> tuple[Tensor, Tensors]:
        """∂R/∂θ dθ, and the outputs' tangents at a fixed x."""

    def output_tangents(self, change: Tensor, direct: Tensors) -> Tensors:
        """Those, with what dx adds."""


def vjp(optimality: Optimality, cotangents: Tensors) -> tuple[Tensors, Array]:
    """The inputs' cotangents, and the residuals of the linear solve."""
    right = optimality.adjoint_right(cotangents)
    adjoint, residuals = refine(optimality.hessian, right, optimality.tolerance)
    return optimality.input_cotangents(adjoint, cotangents), residuals


def jvp(optimality: Optimality, tangents: Tensors) -> tuple[Tensors, Array]:
    """The outputs' tangents, and the same."""
    right, direct = optimality.residual_jvp(tangents)
    change, residuals = refine(optimality.hessian, -right, optimality.tolerance)
    return optimality.output_tangents(change, direct), residuals


Mode = Callable[..., tuple[Tensors, Array]]


def differentiate(
    mode: Mode, parts: Iterable[tuple[slice, Optimality]], given: Tensors
) -> tuple[list[Tensor], Array]:
    """``vjp`` or ``jvp`` of a batch, which comes a few items at a time."""
    found = (mode(optimality, [x[items] for x in given]) for items, optimality in parts)
    results, residuals = zip(*found, strict=True)
    return [*map(joined, zip(*results, strict=True))], joined(residuals)
