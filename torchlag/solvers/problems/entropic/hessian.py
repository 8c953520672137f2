"""The Hessian of the entropic dual: the integral's Laplacian, and the terms of single cells."""

from functools import cached_property

from torch import Tensor

from ....ops.softmax.base import Approximation
from ....ops.softmax.samples import SoftCells
from ...linear import MOST_PRODUCTS, Hessian
from ...tables import inner
from .dual import Dual
from .preconditioners import DenseFactor, ExtraTerms, PreconditionerPolicy, SparseFactor


class EntropicHessian(Hessian):
    """At some cells, with a diagonal (B, N, block) and the barrier's weights."""

    factor: DenseFactor | SparseFactor

    def __init__(
        self, dual: Dual, cells: SoftCells, diagonal: Tensor, weights: Tensor | None,
        policy: PreconditionerPolicy,
    ) -> None:  # fmt: skip
        self.dual, self.cells, self.policy, self.shards = dual, cells, policy, dual.shards
        term = dual.noise_at(cells.functions.affine)
        self.extra = ExtraTerms(diagonal, weights, None if term is None else term.blocks())
        self._factorize()

    def _factorize(self) -> None:
        parts, approximation = (self.dual, self.cells, self.extra), self.policy.options[0][0]
        if approximation == Approximation.SPARSE:
            self.factor = SparseFactor(*parts)
        else:
            self.factor = DenseFactor(*parts, approximation)
        self.is_exact = self.factor.is_exact
        self.budget = int(min(self.policy.next_price(len(self.dual)), MOST_PRODUCTS))

    def improve(self) -> bool:
        if self.policy.next_price(len(self.dual)) > MOST_PRODUCTS:
            return False
        del self.policy.options[0], self.factor
        self._factorize()
        return True

    def product(self, direction: Tensor) -> Tensor:
        dual, extra = self.dual, self.extra
        image = dual.free(self.cells.hessian_product(dual.padded(direction)))
        image.addcmul_(extra.diagonal, direction)
        if extra.noise is not None:
            image += (extra.noise * direction[..., None, :]).sum(3)
        if dual.barrier is None or extra.barrier is None:
            return image
        return dual.barrier.add_transposed(image, extra.barrier * dual.barrier.along(direction))

    @cached_property
    def _common(self) -> Tensor:
        """The inverse on a change that all the cells have alike, which the Laplacian ignores."""
        used, diagonal = 1 - self.dual.unused, self.extra.diagonal
        if self.extra.noise is not None:
            diagonal = diagonal + self.extra.noise.diagonal(0, 2, 3)
        return used / (diagonal * used).sum(1, keepdim=True)

    def precondition(self, residual: Tensor, tolerance: float) -> Tensor:
        solution = self.factor.solve(residual, tolerance)
        if not self.is_exact:
            solution.addcmul_(residual.sum(1, keepdim=True), self._common)
        return solution

    def sizes(self, residual: Tensor, preconditioned: Tensor) -> list[Tensor]:
        """A preconditioner that is far off in some directions could hide the rest from its norm."""
        sizes = super().sizes(residual, preconditioned)
        return sizes if self.is_exact else [*sizes, -inner(residual, residual / self.dual.divisors)]
