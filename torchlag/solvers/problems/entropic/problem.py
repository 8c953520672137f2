"""The entropic dual as the engine sees it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ....ops.softmax.samples import SoftCells
from ..base import Newton, Problem
from . import constants as C
from .dual import Dual, PathIterate, PathStep
from .hessian import EntropicHessian
from .preconditioners import PreconditionerPolicy
from .schedule import plan, remaining
from .stopping import error_of


@dataclass
class EntropicProblem(Dual, Problem[PathIterate, PathStep, EntropicHessian]):
    """``Dual`` gives ``evaluate``, ``retract`` and ``decrease``."""

    policy: PreconditionerPolicy

    def hessian(self, iterate: PathIterate, cells: SoftCells | None) -> EntropicHessian:
        """Cells that share no sample with the rest have no curvature, so the potentials are damped.

        As in the method of Levenberg and Marquardt, the damping is the worst relative error of a
        mass over a trust radius. It fades with the error, so convergence stays quadratic.

        In a measure's tails some cell is nearly always cut off so, and would cut every step short.
        So in transport each cell has a radius of its own too, which follows its last move.
        """
        here, error = iterate.point, iterate.mass_error
        if self.task.dilation:  # a fit's generators may be far above their scale early on
            error = error / (self.size_of(here.x) / self.scales.scale).clamp_(min=1)
        if (noise := self.noise_at(here.x)) is not None:  # a target that has given way is softer
            error = error * noise.exponents.clamp(max=0).exp_()
        diagonal = self.diagonal.addcmul(self.damping, error)
        if here.move is not None:
            radius = torch.where(here.move * iterate.descent > 0, C.ONWARD * here.move, here.move)
            radius.abs_().add_(self.scales.first_eps, alpha=C.LEAST_RADIUS)
            diagonal.addcdiv_(iterate.descent.abs(), radius)
        weights = None if here.barrier is None else here.barrier.multipliers / here.barrier.slacks
        cells = cells or self.cells(self.affine(here.x), here.eps)
        return EntropicHessian(self, cells, diagonal, weights, self.policy)

    def converged(self, iterate: PathIterate) -> bool:
        """In transport the masses tell."""
        if self.task.optimises_generators or not self.branches:
            return False
        error = (iterate.mass_error / self.tolerance).maximum(remaining(self, iterate.point))
        return bool(self.shards.read(error).max() <= 1)

    def schedule(
        self, iterate: PathIterate, newton: Newton[EntropicHessian], last: PathStep | None
    ) -> PathStep:
        return plan(self, iterate, newton, last, self.needs)

    def error(
        self, iterate: PathIterate, newton: Newton[EntropicHessian], step: PathStep,
        last: PathStep | None,
    ) -> Tensor:  # fmt: skip
        if not self.needs(step.to_go <= 1):
            return step.to_go.maximum(iterate.mass_error / self.tolerance)  # which is only reported
        return error_of(self, iterate, newton, step, last)


def problem_of(dual: Dual) -> EntropicProblem:
    """With a policy of its own."""
    return EntropicProblem(**vars(dual), policy=PreconditionerPolicy(dual))
