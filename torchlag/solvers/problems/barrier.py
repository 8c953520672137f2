"""A fit's log barrier −μ Σ log sₑ on tensors, over a fixed list of pairs of cells.

The *slack* of the pair e = (i, j) is sₑ = ⟨nₑ, yᵢ − yⱼ⟩, where nₑ is the unit vector between the
cells' anchors. The method is primal-dual: the Hessian has λₑ / sₑ in place of μ / sₑ², with
multipliers λ that take Newton steps on λ s = μ. A number for each pair is (B, E, 1).
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops.softmax.on_torch import KEPT, chunk_size, spans
from .. import constants as K
from ..tables import Table

_KEPT_SLACK = 0.1  # the least share of a slack that a step must leave


@dataclass
class BarrierPoint(Table):
    """The barrier's part of an iterate."""

    mu: Tensor
    slacks: Tensor
    multipliers: Tensor


@dataclass
class LogBarrier(Table):
    """Pairs of cells. A place that holds none has no direction, the slack 1 and no effect."""

    anchors: Tensor  # (B, N, d)
    pairs: Tensor  # (B, E, 2), filled up with −1
    first: Tensor  # (B, E, d + 1): each pair's cells, as an index of rows (y, φ)
    second: Tensor
    directions: Tensor  # (B, E, d + 1): (n, 0)
    lengths: Tensor  # the distances between the anchors
    vacant: Tensor

    @classmethod
    def of_pairs(cls, anchors: Tensor, pairs: Tensor) -> Self:
        """Each pair's direction is that between its anchors."""
        rows, vacant = pad(anchors, (0, 1)), (pairs[..., :1] < 0).double()
        first, second = pairs.clamp(min=0)[..., None].expand(-1, -1, -1, rows.shape[2]).unbind(2)
        gaps = rows.gather(1, first) - rows.gather(1, second)
        lengths = gaps.norm(dim=2, keepdim=True) + vacant + K.TINY
        return cls(anchors, pairs, first, second, gaps / lengths, lengths, vacant)

    def feasible_at(self, x: Tensor) -> Self:
        """Without the pairs that these rows put in the wrong order."""
        return self.of_pairs(self.anchors, torch.where(self.along(x) > 0, self.pairs, -1))

    def across(self, rows: Tensor) -> Tensor:
        """The first cell's row less the second's, (B, E, d + 1)."""
        return rows.gather(1, self.first) - rows.gather(1, self.second)

    def along(self, rows: Tensor) -> Tensor:
        """The same along the pair's direction: A rows, where s = A x."""
        return (self.across(rows) * self.directions).sum(2, keepdim=True)

    def slacks(self, x: Tensor) -> Tensor:
        """s."""
        return self.along(x) + self.vacant

    def scatter(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """Rows with each pair's vector added at its first cell and taken from its second."""
        return rows.scatter_add(1, self.first, vectors).scatter_add_(1, self.second, -vectors)

    def add_transposed(self, rows: Tensor, values: Tensor) -> Tensor:
        """rows + Aᵀ values."""
        return self.scatter(rows, values * self.directions)

    def add_hessian(self, weights: Tensor, diagonal: Tensor, links: Tensor | None) -> None:
        """Add Aᵀ diag(weights) A to some diagonal blocks, and to the links if any, in place."""
        count, edges, k = self.directions.shape
        items = torch.arange(count, device=weights.device)[:, None]
        for part in spans(edges, KEPT * chunk_size(weights.device) // (count * k * k)):
            along, i, j = self.directions[:, part], self.first[:, part, 0], self.second[:, part, 0]
            blocks = (weights[:, part] * along)[..., None] * along[..., None, :]
            for near, far in ((i, j), (j, i)):
                diagonal.index_put_((items, near), blocks, accumulate=True)
                if links is not None:
                    links.transpose(2, 3).index_put_((items, near, far), -blocks, accumulate=True)

    def longest(self, point: BarrierPoint, direction: Tensor) -> Tensor:
        """The longest step, up to 1, that leaves each slack a share of its size."""
        closing = (self.along(direction) / point.slacks).amin(1, keepdim=True)
        return (closing / (_KEPT_SLACK - 1)).clamp_(min=1).reciprocal_()

    def moved(
        self, point: BarrierPoint, direction: Tensor, length: Tensor, x: Tensor, mu: Tensor
    ) -> BarrierPoint:
        """After part of a step that aims at ``mu`` has led to x."""
        change = self.along(direction)
        foreseen = point.slacks.addcmul(length, change)
        slacks = self.slacks(x).clamp_(min=K.SLACK_ROUNDING * foreseen)
        newton = (mu - point.multipliers * (point.slacks + change)) / point.slacks
        # A multiplier that rises takes its whole step, so that a blocking pair stiffens at once.
        multipliers, central = point.multipliers + newton.maximum(length * newton), mu / slacks
        return BarrierPoint(
            mu, slacks, multipliers.clamp_(central / K.COMPLEMENTARITY, central * K.COMPLEMENTARITY)
        )
