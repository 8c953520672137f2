"""The optimality condition of the anisotropic fit, for ``implicit.py``.

R is the soft cells' moments less those that the cells' terms ask for. The output is the forms. The
inputs are the moments asked for, and the samples' points and weights.
"""

from collections.abc import Iterator

from torch import Tensor

from ....ops.runtime.jit import Array
from ...implicit import Mode, Tensors, differentiate
from ...interface import derivative_tolerance
from . import constants as C
from .problem import AnisotropicProblem
from .solve import Moments, parts_of


class AnisotropicOptimality:
    """That of some items, at their solutions."""

    def __init__(self, problem: AnisotropicProblem, forms: Tensor, wants_samples: bool) -> None:
        self.cells, self.tolerance = problem.cells(forms), derivative_tolerance(problem.tolerance)
        t, faint = problem.t_of(problem.t), C.FAINT * self.tolerance
        self.hessian = problem.hessian_of(self.cells, t, 0.0, faint)
        self.problem, self.wants_samples = problem, wants_samples

    def adjoint_right(self, cotangents: Tensors) -> Tensor:
        return cotangents[0]

    def input_cotangents(self, adjoint: Tensor, cotangents: Tensors) -> Tensors:
        if not self.wants_samples:
            return [adjoint]
        on_points, on_shares = self.cells.vjp(-adjoint)
        return adjoint, on_points, self.problem.measure.weights_vjp(on_shares, self.problem.which)

    def residual_jvp(self, tangents: Tensors) -> tuple[Tensor, Tensors]:
        in_moments, *in_samples = tangents
        if not in_samples:
            return -in_moments, ()
        in_shares = self.problem.measure.weights_jvp(in_samples[1], self.problem.which)
        return self.cells.jvp(in_samples[0], in_shares) - in_moments, ()

    def output_tangents(self, change: Tensor, direct: Tensors) -> Tensors:
        return [change]


def differentiate_forms(
    mode: Mode, moments: Moments, forms: Tensor, given: Tensors, wants_samples: bool = False
) -> tuple[list[Tensor], Array]:
    """``implicit.vjp`` or ``implicit.jvp`` of a batch."""

    def parts() -> Iterator[tuple[slice, AnisotropicOptimality]]:
        for items, problem in parts_of(moments):
            yield items, AnisotropicOptimality(problem, forms[items], wants_samples)

    return differentiate(mode, parts(), given)
