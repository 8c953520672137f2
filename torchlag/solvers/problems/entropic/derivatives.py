"""The optimality condition of the entropic dual, for ``implicit.py``.

With W = (Y, φ) and G(W) the soft cells' moments, R = G + (v (Y − X), v) + the barrier's gradient.
In transport only the φ rows hold, and Y is an input. The outputs are W and G. The inputs are X, v,
the samples, log ε, log μ, and a term added to R, through which the noise comes in.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.base import Precision
from ...implicit import Mode, Tensors, differentiate
from ...interface import LinearizationPoint, Wanted, derivative_tolerance
from ..barrier import LogBarrier
from .hessian import EntropicHessian
from .problem import EntropicProblem
from .scales import OnSamples, dual_of
from .solve import parts_of


class EntropicOptimality:
    """That of some items, at their solutions."""

    def __init__(
        self, dual: EntropicProblem, at: LinearizationPoint[Tensor], wants: Wanted
    ) -> None:
        self.affine, self.mu, weights = at.affine, at.mu.view(-1, 1, 1), None
        dual = dual.but(precision=Precision(hessian=dual.precision.hessian))
        if dual.task.separation:
            dual.barrier = LogBarrier.of_pairs(at.anchors, at.pairs)
            self.slacks = dual.barrier.slacks(at.affine)
            weights = self.mu / self.slacks**2
        self.dual, self.used, self.wants = dual, 1 - dual.unused, wants
        self.cells = dual.cells(at.affine, at.smoothing.view(-1, 1, 1))
        self.hessian = EntropicHessian(dual, self.cells, dual.diagonal, weights, dual.policy)
        self.tolerance = derivative_tolerance(dual.tolerance)
        self.by_volume = pad(at.affine[..., :-1] - dual.points, (0, 1), value=1.0)  # ∂R/∂v

    def _solvable(self, right: Tensor) -> Tensor:
        """The unknowns' columns, less what no change in the potentials could answer."""
        right = self.dual.free(right).clone()
        masses = right[..., -1:]
        excess = masses.sum(1, keepdim=True) * (self.dual.scales.is_loose - 1)
        masses.addcmul_(excess, self.dual.volumes)
        return right

    def _by_points(self, rows: Tensor, is_transposed: bool) -> Tensor:
        """−∂R/∂X times some rows. A pair's term in the barrier is μ Δx / ⟨Δx, Δy⟩."""
        image, barrier = self.dual.quadratic * rows, self.dual.barrier
        if barrier is None:
            return image
        ends = barrier.directions, pad(barrier.across(self.affine)[..., :-1], (0, 1)) / self.slacks
        measured, moved = ends if is_transposed else ends[::-1]
        across = pad(barrier.across(rows)[..., :-1], (0, 1))
        turns = across - moved * (across * measured).sum(2, keepdim=True)
        return barrier.scatter(image, turns * self.mu / (barrier.lengths * self.slacks))

    def _by_log_mu(self) -> Tensor:
        """∂R/∂log μ."""
        zeros, barrier = torch.zeros_like(self.affine), self.dual.barrier
        return zeros if barrier is None else barrier.add_transposed(zeros, -self.mu / self.slacks)

    def _by_log_eps(self) -> Tensor:
        """∂G/∂log ε. The moments depend only on W / ε."""
        return -self.cells.hessian_product(self.affine)

    def adjoint_right(self, cotangents: Tensors) -> Tensor:
        on_answer, on_moments = cotangents
        if self.dual.projects:  # whose moments no result shows
            return self._solvable(on_answer)
        return self._solvable(on_answer + self.cells.hessian_product(on_moments))

    def input_cotangents(self, adjoint: Tensor, cotangents: Tensors) -> Tensors:
        """Those of X, v, the samples' points and weights, (log ε, log μ) and the added term."""
        on_answer, on_moments = cotangents
        dual, cells, u = self.dual, self.cells, self.dual.padded(adjoint) * self.used
        through_moments = on_moments - u
        if dual.task.optimises_generators:
            on_points = self._by_points(u, is_transposed=True)
        else:
            on_points = (on_answer + cells.hessian_product(through_moments)) * self.used
        on_samples = u.new_empty(len(u), 0, u.shape[2] - 1), u.new_empty(len(u), 0)
        if self.wants.samples or dual.shards.name:  # the other ranks may want them
            on_samples = cells.vjp(through_moments, self.wants.samples)
        on_logs = u.new_zeros(len(u), 2)
        if self.wants.regularisers or dual.shards.name:
            terms = through_moments * self._by_log_eps(), -u * self._by_log_mu()
            on_logs = torch.stack(terms, 1).sum((2, 3))
        on_term = -u
        return on_points[..., :-1], (on_term * self.by_volume).sum(2), *on_samples, on_logs, on_term

    def residual_jvp(self, tangents: Tensors) -> tuple[Tensor, Tensors]:
        in_points, in_volumes, in_term, in_logs, *in_samples = tangents
        moves, (in_eps, in_mu) = pad(in_points, (0, 1)), in_logs[..., None, None].unbind(1)
        in_moments = in_eps * self._by_log_eps()
        if in_samples:
            in_moments += self.cells.jvp(*in_samples)
        right = in_volumes[..., None] * self.by_volume + in_mu * self._by_log_mu()
        if in_term.numel():
            right += in_term
        if self.dual.task.optimises_generators:
            right -= self._by_points(moves, is_transposed=False)
            moves = torch.zeros_like(moves)
        else:
            in_moments += self.cells.hessian_product(moves)
        return self._solvable(right + in_moments), (moves, in_moments)

    def output_tangents(self, change: Tensor, direct: Tensors) -> Tensors:
        (in_answer, in_moments), change = direct, self.dual.padded(change) * self.used
        return in_answer + change, (in_moments + self.cells.hessian_product(change)) * self.used


def differentiate_on_samples(
    mode: Mode, problems: OnSamples, at: LinearizationPoint[Tensor], given: Tensors,
    wants: Wanted = Wanted(False, False),  # noqa: B008
) -> tuple[list[Tensor], Array]:  # fmt: skip
    """``implicit.vjp`` or ``implicit.jvp`` of a batch."""

    def parts() -> Iterator[tuple[slice, EntropicOptimality]]:
        dual = dual_of(replace(problems, eps=at.smoothing))[0]
        for items, problem in parts_of(dual):
            own = at if len(problem) == len(dual) else LinearizationPoint(*(x[items] for x in at))
            yield items, EntropicOptimality(problem, own, wants)

    return differentiate(mode, parts(), given)
