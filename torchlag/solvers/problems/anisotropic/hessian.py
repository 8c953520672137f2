"""The anisotropic Hessian in sparse blocks, and its additive multilevel preconditioner.

The Hessian is small on directions that give neighbouring cells the same function. So a coarse
unknown is one function for a group of cells. A group is a run of cells, in an order in which runs
are compact. The coarsest level, which in a small problem is the only one, is dense.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.quadratic.cells import Links, merged
from ....ops.quadratic.forms import shifts, times
from ....ops.quadratic.images import keyed, unkeyed, ways_of
from ....ops.shards import Shards
from ....ops.softmax.on_torch import chunk_size
from ... import constants as K
from ...linear import CholeskyFactors, Hessian
from . import constants as C


def dense_rows(device: torch.device) -> int:
    """The most rows of a matrix that is factorised whole."""
    return math.isqrt(chunk_size(device))


class Level(NamedTuple):
    """A matrix: the links' Laplacian, and blocks of the nodes' own."""

    origins: Tensor  # (B, n, d)
    masses: Tensor  # (B, n): 0 for a node that is left out
    own: Tensor  # (B, n, k, k)
    links: Links
    periods: Tensor | None = None  # (B, d)

    def arranged(self, order: Tensor) -> "Level":
        """With each item's nodes in an order (B, n)."""
        items = torch.arange(len(order), device=order.device)[:, None]
        ranks = (order.argsort(1) + items * order.shape[1]).flatten()
        links = self.links._replace(pairs=ranks[self.links.pairs])
        origins, masses, own = (x[items, order] for x in (self.origins, self.masses, self.own))
        return Level(origins, masses, own, links, self.periods)

    def blocks(self) -> tuple[Tensor, Tensor]:
        """The diagonal blocks (B, n, k, k), and each link's in its first node's row."""
        (first, second), blocks = self.links.pairs.unbind(1), self.links.blocks
        origins = self.origins.flatten(0, 1)
        offsets = origins[first] - origins[second]
        if self.links.shifts is not None and self.periods is not None:
            offsets -= ways_of(self.links.shifts, self.periods[first // self.origins.shape[1]])
        moves = shifts(offsets)
        across = blocks @ moves.mT
        diagonal = self.own.flatten(0, 1).index_add(0, first, blocks)
        diagonal = diagonal.index_add_(0, second, moves @ across).view_as(self.own)
        diagonal.diagonal(0, 2, 3).add_((self.masses == 0)[..., None]).mul_(1 + C.JITTER)
        return diagonal, across.neg_()

    def coarser(self) -> tuple["Level", Tensor]:
        """The groups' level, and the ``shifts`` (B, groups, k, GROUP × k) to their origins."""
        (items, n), spare = self.masses.shape, -self.masses.shape[1] % C.GROUP
        masses, origins, own = (
            pad(x, (0, 0) * (x.ndim - 2) + (0, spare)).unflatten(1, (-1, C.GROUP))
            for x in (self.masses, self.origins, self.own)
        )
        totals, count = masses.sum(2), masses.shape[1] * items
        middles = (masses[..., None] * origins).sum(2) / (totals[..., None] + K.TINY)
        moves = shifts(origins - middles[:, :, None]) * (masses > 0)[..., None, None]
        places = self.links.pairs + self.links.pairs // n * spare
        is_outer = places[:, 0] // C.GROUP != places[:, 1] // C.GROUP
        if (laps := self.links.shifts) is not None:
            is_outer |= laps != 0
            laps = laps[is_outer]
        places, blocks = places[is_outer], self.links.blocks[is_outer]
        first, groups = moves.flatten(0, 2)[places[:, 0]], places // C.GROUP
        keys, blocks = merged(
            keyed(groups[:, 0], groups[:, 1], count, laps), first @ blocks @ first.mT
        )
        pairs, laps = unkeyed(keys, count, laps is not None)
        level = Level(
            middles,
            totals,
            (moves @ own @ moves.mT).sum(2),
            Links(pairs, blocks, laps),
            self.periods,
        )
        return level, moves.transpose(2, 3).flatten(3)


def _inverse(level: Level, diagonal: Tensor, across: Tensor) -> Callable[[Tensor], Tensor]:
    """The sum of each level's diagonal inverse, and the coarsest one's whole inverse."""
    items, n, k, _ = diagonal.shape
    if n * k <= dense_rows(diagonal.device):
        first, second = level.links.pairs.unbind(1)
        half = diagonal.new_zeros(items * n, n, k, k)
        half.flatten(0, 1).index_add_(0, first * n + second % n, across)
        half = half.view(items, n, n, k, k)
        half.diagonal(0, 1, 2).add_(diagonal.permute(0, 2, 3, 1), alpha=0.5)
        half = half.transpose(2, 3).reshape(items, n * k, n * k)
        return CholeskyFactors(half + half.mT)
    own = torch.cholesky_inverse(torch.linalg.cholesky_ex(diagonal).L)
    groups, moves = level.coarser()
    coarse = _inverse(groups, *groups.blocks())

    def inverse(right: Tensor) -> Tensor:
        runs = pad(right, (0, 0, 0, -n % C.GROUP)).view(items, -1, C.GROUP * k)
        shared = times(moves.mT, coarse(times(moves, runs)))
        return times(own, right).add_(shared.view(items, -1, k)[:, :n])

    return inverse


class AnisotropicHessian(Hessian):
    """A level's matrix. It works on the cells in an order in which runs are compact."""

    def __init__(self, level: Level, order: Tensor, shards: Shards) -> None:
        level, self.shards = level.arranged(order), shards
        self.diagonal, self.across = level.blocks()
        self.inverse = _inverse(level, self.diagonal, self.across)
        self.first, self.second = level.links.pairs.mT.contiguous()
        self.order = order[..., None].expand(self.diagonal.shape[:3])

    def _unsorted(self, rows: Tensor) -> Tensor:
        return torch.empty_like(rows).scatter_(1, self.order, rows)

    def product(self, direction: Tensor) -> Tensor:
        direction = direction.gather(1, self.order)
        rows, image = direction.flatten(0, 1), times(self.diagonal, direction).flatten(0, 1)
        image.index_add_(0, self.first, times(self.across, rows.index_select(0, self.second)))
        image.index_add_(0, self.second, times(self.across.mT, rows.index_select(0, self.first)))
        return self._unsorted(image.view_as(direction))

    def precondition(self, residual: Tensor, tolerance: float) -> Tensor:
        return self._unsorted(self.inverse(residual.gather(1, self.order)))
