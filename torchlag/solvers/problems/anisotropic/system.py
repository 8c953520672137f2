"""The Newton system: sparse blocks, and conjugate gradients over a ladder of ever larger groups.

The Hessian is small on directions that give neighbouring cells the same function. So a coarse
unknown is one function for a group of cells. A group is a run of cells, in an order in which runs
are compact. The coarsest level, which in a small problem is the only one, is dense.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.quadratic.cells import Links, merged
from ....ops.quadratic.forms import shifts, times
from ....ops.quadratic.images import keyed, unkeyed, ways_of
from ....ops.runtime.jit import Array
from ....ops.softmax.on_torch import chunk_size
from ... import constants as K
from ..entropic.conjugate import conjugate_gradients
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


def _substitute(root: Tensor, right: Tensor) -> Tensor:
    """Solve with each item's Cholesky factor. ``cholesky_solve`` would copy it at every call."""
    half = torch.linalg.solve_triangular(root, right.reshape(len(root), -1, 1), upper=False)
    whole: Tensor = torch.linalg.solve_triangular(root.mT, half, upper=True)
    return whole.view_as(right)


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
        return partial(_substitute, torch.linalg.cholesky_ex(half + half.mT).L)
    own = torch.cholesky_inverse(torch.linalg.cholesky_ex(diagonal).L)
    groups, moves = level.coarser()
    coarse = _inverse(groups, *groups.blocks())

    def inverse(right: Tensor) -> Tensor:
        runs = pad(right, (0, 0, 0, -n % C.GROUP)).view(items, -1, C.GROUP * k)
        shared = times(moves.mT, coarse(times(moves, runs)))
        return times(own, right).add_(shared.view(items, -1, k)[:, :n])

    return inverse


class System:
    """A level's matrix, ready to solve with."""

    def __init__(self, level: Level, order: Tensor, read: Callable[..., Array]) -> None:
        level, self.order, self.read = level.arranged(order), order[..., None], read
        self.diagonal, self.across = level.blocks()
        self.inverse = _inverse(level, self.diagonal, self.across)
        self.first, self.second = level.links.pairs.mT.contiguous()

    def _apply(self, direction: Tensor) -> Tensor:
        rows, image = direction.flatten(0, 1), times(self.diagonal, direction).flatten(0, 1)
        image.index_add_(0, self.first, times(self.across, rows.index_select(0, self.second)))
        image.index_add_(0, self.second, times(self.across.mT, rows.index_select(0, self.first)))
        return image.view_as(direction)

    def _precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        solution = self.inverse(residual)
        return solution, (solution * residual).sum((1, 2), keepdim=True)[None]

    def solve(self, right: Tensor, tolerance: Array) -> tuple[Tensor, Array]:
        """The solutions, and the relative residuals reached."""
        order = self.order.expand_as(right)
        parts = self._apply, self._precondition, right.gather(1, order)
        found, left = conjugate_gradients(*parts, None, tolerance, C.MOST_PRODUCTS, self.read)
        return torch.empty_like(found).scatter_(1, order, found), left
