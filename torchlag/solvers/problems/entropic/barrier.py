"""A fit's barrier on samples, as in ``newton/barrier.py``, over a fixed list of pairs."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.softmax.on_torch import chunk_size, spans
from ... import constants as K
from .tables import Table


@dataclass
class Barrier(Table):
    """Pairs of cells. A place that holds none has no direction, the slack 1 and no effect."""

    anchors: Tensor  # (B, N, d)
    pairs: Tensor  # (B, E, 2), filled up with −1
    first: Tensor  # (B, E, d + 1): each pair's cells, as an index of rows (y, φ)
    second: Tensor
    directions: Tensor  # (B, E, d + 1), with nothing in φ
    lengths: Tensor  # (B, E): the distances between the anchors
    vacant: Tensor  # (B, E)

    @classmethod
    def of_pairs(cls, anchors: Tensor, pairs: Tensor) -> Self:
        """Each pair's direction is that between its anchors."""
        rows = pad(anchors, (0, 1))
        first, second = pairs.clamp(min=0)[..., None].expand(-1, -1, -1, rows.shape[2]).unbind(2)
        gaps, vacant = rows.gather(1, first) - rows.gather(1, second), (pairs[..., 0] < 0).double()
        lengths = gaps.norm(dim=2) + vacant + K.TINY
        return cls(anchors, pairs, first, second, gaps / lengths[..., None], lengths, vacant)

    def holding(self, affine: Tensor) -> Self:
        """Without the pairs that these functions put in the wrong order."""
        pairs = torch.where(self.along(affine)[..., None] > 0, self.pairs, -1)
        return self.of_pairs(self.anchors, pairs)

    def across(self, rows: Tensor) -> Tensor:
        """The first cell's row less the second's, (B, E, d + 1)."""
        return rows.gather(1, self.first) - rows.gather(1, self.second)

    def along(self, rows: Tensor) -> Tensor:
        """The same along the pair's direction, (B, E)."""
        return (self.across(rows) * self.directions).sum(2)

    def slacks(self, affine: Tensor) -> Tensor:
        """(B, E)."""
        return self.along(affine) + self.vacant

    def spread(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """Rows with each pair's vector added at its first cell and taken from its second."""
        return rows.scatter_add(1, self.first, vectors).scatter_add_(1, self.second, -vectors)

    def push(self, rows: Tensor, forces: Tensor) -> Tensor:
        """The same for forces (B, E) along the directions."""
        return self.spread(rows, forces[..., None] * self.directions)

    def stiffen(self, springs: Tensor, diagonal: Tensor, links: Tensor | None) -> None:
        """Add the matrix of springs (B, E) to some diagonal blocks, and to the links if any."""
        count, edges, k = self.directions.shape
        items = torch.arange(count, device=springs.device)[:, None]
        for part in spans(edges, 4 * chunk_size(springs.device) // (count * k * k)):
            along, i, j = self.directions[:, part], self.first[:, part, 0], self.second[:, part, 0]
            blocks = (springs[:, part, None] * along)[..., None] * along[..., None, :]
            for near, far in ((i, j), (j, i)):
                diagonal.index_put_((items, near), blocks, accumulate=True)
                if links is not None:
                    links.transpose(2, 3).index_put_((items, near, far), -blocks, accumulate=True)


def moved_forces(
    slacks: Tensor, forces: Tensor, stretches: Tensor, length: Tensor, mu: Tensor, after: Tensor
) -> Tensor:
    """The primal-dual update, for part of a step that leaves the slacks ``after``."""
    pull, central = mu / slacks - forces * (1 + stretches), mu / after
    moved = forces + torch.maximum(pull, length * pull)  # a pair that blocks stiffens in full
    return moved.clamp_(central / K.DRIFT, central * K.DRIFT)
