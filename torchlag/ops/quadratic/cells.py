"""Sums over the cells of quadratic functions: soft ones, their Hessian, and the hard ones."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cells.torus import cells_of
from ..runtime.jit import HUGE
from ..softmax.lanes import TILE
from ..softmax.on_torch import chunk_size, spans
from .forms import basis, ellipsoids, shifts, times
from .images import keyed, unkeyed, ways_of
from .tiles import Lists, TileRun, TileTree, candidates

_LOWEST = -80.0  # the least log of a share. Products of two stay clear of slow subnormal numbers
_HOME = 1.0  # how far below 0 a grain's ellipsoid may be in a tile that is its home
_REACH = 30.0  # in ``sum_cells``, a share under e to minus this is none
_LABELLED = 2**20  # points that are sorted into tiles at a time


class Sites(NamedTuple):
    """Where the cells of some items are, whatever their functions."""

    tiles: TileTree
    which: Tensor  # (B,): each item's measure
    origins: Tensor  # (B, N, d)
    slack: Tensor  # (B, N): how far below the winner a cell still counts; −∞ if it is left out
    homes: Lists  # a few likely winners in each tile
    periods: Tensor | None = None  # (B, d), with 0 between walls


def homes_of(
    tiles: TileTree, which: Tensor, origins: Tensor, covariances: Tensor, used: Tensor,
    periods: Tensor | None = None,
) -> Lists:  # fmt: skip
    """For each tile, the grains whose own ellipsoids come near it."""
    slack = torch.full_like(origins[..., 0], _HOME).masked_fill_(~used, -math.inf)
    floors = origins.new_zeros(len(origins), tiles.count)
    return candidates(tiles, which, origins, ellipsoids(covariances), slack, floors, periods)


class Links(NamedTuple):
    """The form Σ (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) over pairs, with both about the first one's origin."""

    pairs: Tensor  # (E, 2), numbered through the items
    blocks: Tensor  # (E, k, k)
    shifts: Tensor | None  # (E,): on a periodic box, uⱼ is that of this image


def merged(keys: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct keys, each with the sum of its blocks."""
    distinct, places = keys.unique(return_inverse=True)
    return distinct, blocks.new_zeros(len(distinct), *blocks.shape[1:]).index_add_(
        0, places, blocks
    )


class QuadraticCells:
    """The cells of concave forms (B, N, k), about their sites' origins.

    The best of a tile's home cells is a floor under the winner. A cell that stays further below it
    than its slack is left out, so a sum costs a few cells for each sample, however many there are.
    """

    def __init__(self, sites: Sites, forms: Tensor) -> None:
        self.sites, self.tiles, self.forms = sites, sites.tiles, forms
        floors = forms.new_empty(len(forms) * self.tiles.count)
        for chunk, _, scores in self._scores(sites.homes, forms):
            floors[chunk.tiles] = scores.amax(1).amin(1)
        floors = floors.view(len(forms), -1)
        self.lists = candidates(
            self.tiles, sites.which, sites.origins, forms, sites.slack, floors, sites.periods
        )

    def _scores(self, lists: Lists, forms: Tensor) -> Iterator[tuple[TileRun, Tensor, Tensor]]:
        """With each chunk, its tiles' ``shifts`` to the origins, and the values (n, K, TILE)."""
        origins, forms, tiles = self.sites.origins, forms.flatten(0, 1), self.tiles
        for chunk in lists.chunks(origins.shape[1], self.sites.which):
            offsets = tiles.centres[chunk.sources, None] - origins.flatten(0, 1)[chunk.cells]
            if chunk.shifts is not None and (periods := self.sites.periods) is not None:
                offsets -= ways_of(chunk.shifts, periods[chunk.tiles // tiles.count, None])
            moves = shifts(offsets)
            local = times(moves.mT, forms[chunk.cells])
            local[..., -1].masked_fill_(~chunk.is_listed, -HUGE)
            yield chunk, moves, local @ tiles.products.index_select(0, chunk.sources)

    def _shares(self) -> Iterator[tuple[TileRun, Tensor, Tensor, Tensor]]:
        """The same with the softmax of the values, and their soft maximum (n, 1, TILE)."""
        for chunk, moves, scores in self._scores(self.lists, self.forms):
            top = scores.amax(1, keepdim=True)
            sums = scores.sub_(top).clamp_(min=_LOWEST).exp_().sum(1, keepdim=True)
            yield chunk, moves, scores.div_(sums), sums.log_().add_(top)

    def integrals(self) -> tuple[Tensor, Tensor]:
        """The integral of log Σ exp (B,), and the soft cells' moments (B, N, k)."""
        values = self.forms.new_empty(len(self.forms) * self.tiles.count)
        moments = torch.zeros_like(self.forms).flatten(0, 1)
        for chunk, moves, shares, tops in self._shares():
            weights = self.tiles.weights[chunk.sources]
            values[chunk.tiles] = (tops * weights).sum((1, 2))
            local = shares @ self.tiles.products.index_select(0, chunk.sources).mul_(weights).mT
            moments.index_add_(0, chunk.cells.flatten(), times(moves, local).flatten(0, 1))
        return values.view(len(self.forms), -1).sum(1), moments.view_as(self.forms)

    def tracked_moments(self, forms: Tensor) -> Tensor:
        """Those moments through autograd, from a tensor that equals the cells' own forms."""
        moments = torch.zeros_like(self.forms).flatten(0, 1)
        for chunk, moves, scores in self._scores(self.lists, forms):
            terms = self.tiles.products[chunk.sources] * self.tiles.weights[chunk.sources]
            local = times(moves, scores.softmax(1) @ terms.mT)
            moments = moments.index_add(0, chunk.cells.flatten(), local.flatten(0, 1))
        return moments.view_as(self.forms)

    def _slopes(self, chunk: TileRun) -> Tensor:
        """The products' gradients in x, (n, k, d, TILE)."""
        z, d = pad(self.tiles.offsets[chunk.sources], (0, 0, 0, 1), value=1.0), self.tiles.dimension
        return 2 * basis(z, d)[:, :d] @ z[:, None]

    def vjp(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of ⟨direction, moments⟩ in the points (B, M, d) and the weights (B, M)."""
        tiles, both = self.tiles, (direction.flatten(0, 1), self.forms.flatten(0, 1))
        found = direction.new_empty(len(direction) * tiles.count, tiles.dimension + 1, TILE)
        for chunk, moves, shares, _ in self._shares():
            local, forms = (times(moves.mT, x[chunk.cells]) for x in both)
            values = local @ tiles.products[chunk.sources]
            mean = (shares * values).sum(1, keepdim=True)
            on_products = local.mT @ shares + forms.mT @ (shares * (values - mean))
            on_points = (on_products[:, :, None] * self._slopes(chunk)).sum(1)
            found[chunk.tiles] = torch.cat([on_points * tiles.weights[chunk.sources], mean], 1)
        rows = tiles.from_tiles(found, self.sites.which)
        return rows[..., :-1], rows[..., -1]

    def jvp(self, in_points: Tensor, in_weights: Tensor) -> Tensor:
        """The change in the moments for a change in the samples: the adjoint of ``vjp``."""
        tiles, changes = self.tiles, torch.zeros_like(self.forms).flatten(0, 1)
        given = tiles.in_tiles(torch.cat([in_points, in_weights[..., None]], 2), self.sites.which)
        for chunk, moves, shares, _ in self._shares():
            steps, gains = given[chunk.tiles].split([tiles.dimension, 1], 1)
            products, weights = tiles.products[chunk.sources], tiles.weights[chunk.sources]
            in_products = (self._slopes(chunk) * steps[:, None]).sum(2)
            rises = times(moves.mT, self.forms.flatten(0, 1)[chunk.cells]) @ in_products
            in_shares = shares * (rises - (shares * rises).sum(1, keepdim=True))
            local = (weights * in_shares + gains * shares) @ products.mT
            local += shares @ (weights * in_products).mT
            changes.index_add_(0, chunk.cells.flatten(), times(moves, local).flatten(0, 1))
        return changes.view_as(self.forms)

    def links(self, faint: Tensor) -> Links:
        """The integral's Hessian, less what two cells share in a tile if that is ``faint`` to both.

        The one with the lower ``faint`` (B, N) comes first in a pair, so give that to the smaller.
        """
        faint, k = faint.flatten(), self.forms.shape[2]
        found = [(self.lists.cells[:0], self.forms.new_empty(0, k, k))]
        for chunk, moves, shares, _ in self._shares():
            shares *= self.tiles.weights[chunk.sources].sqrt()
            bars = faint[chunk.cells].masked_fill_(~chunk.is_listed, math.inf)
            ranks = bars.argsort(dim=1, stable=True).argsort(1)
            is_strong = (shares @ shares.mT > bars[..., None]) & (ranks[..., None] < ranks[:, None])
            strong, rows = (is_strong & chunk.is_listed[:, None]).nonzero(), shares.flatten(0, 1)
            for part in spans(len(strong), chunk_size(faint.device) // (k * TILE)):
                tile, i, j = strong[part].unbind(1)
                terms = self.tiles.products.index_select(0, chunk.sources[tile])
                first, move = chunk.cells[tile, i], moves[tile, i]
                one, other = (rows.index_select(0, tile * shares.shape[1] + x) for x in (i, j))
                blocks = move @ (terms * one.mul_(other)[:, None] @ terms.mT) @ move.mT
                laps = None if (own := chunk.shifts) is None else own[tile, j] - own[tile, i]
                found.append(merged(keyed(first, chunk.cells[tile, j], len(faint), laps), blocks))
            if sum(len(keys) for keys, _ in found) > 3 * len(found[0][0]) + len(faint):
                found = [merged(*map(torch.cat, zip(*found, strict=True)))]
        keys, blocks = merged(*map(torch.cat, zip(*found, strict=True)))
        pairs, laps = unkeyed(keys, len(faint), self.sites.periods is not None)
        return Links(pairs, blocks, laps)

    def winners(self) -> Tensor:
        """The label of each sample's hard cell (B, tiles × TILE), in the tiles' order."""
        found = self.lists.cells.new_empty(len(self.forms) * self.tiles.count, TILE)
        for chunk, _, scores in self._scores(self.lists, self.forms):
            labels = chunk.cells % self.forms.shape[1] + (
                0 if chunk.shifts is None else chunk.shifts
            )
            found[chunk.tiles] = labels.gather(1, scores.max(1).indices)
        return found.view(len(self.forms), -1)


def _cells_at(
    points: Tensor, weights: Tensor, origins: Tensor, covariances: Tensor, forms: Tensor,
    periods: Tensor | None, reach: float,
) -> tuple[QuadraticCells, Tensor]:  # fmt: skip
    """One item's cells, which count until they are ``reach`` below the winner, and the labels."""
    round_ = 0.1 * covariances.diagonal(0, 1, 2).sum(1).abs() + 1e-9
    homely = covariances + torch.diag_embed(round_[:, None].expand_as(origins))
    labels = points.new_empty(len(points), dtype=torch.int64)
    which, slack = labels.new_zeros(1), reach + 1e-9 * (1 + forms[None, :, -1].abs())  # rounding
    tiles = TileTree(torch.cat([points, weights[:, None]], 1).mT[None], weights[None])
    homes = homes_of(tiles, which, origins[None], homely[None], slack > 0, periods)
    cells = QuadraticCells(Sites(tiles, which, origins[None], slack, homes, periods), forms[None])
    labels[tiles.order[0]] = cells.winners()[0, : len(points)]
    return cells, labels


def label_points(
    points: Tensor, origins: Tensor, covariances: Tensor, forms: Tensor, periods: Tensor | None
) -> Tensor:
    """The label of the greatest form (N, k) at points (M, d). The ellipsoids guide the search."""
    found = points.new_empty(len(points), dtype=torch.int64)
    for part in spans(len(points), _LABELLED):
        weights = torch.zeros_like(points[part, 0])
        found[part] = _cells_at(points[part], weights, origins, covariances, forms, periods, 0)[1]
    return found


def sum_cells(
    points: Tensor, weights: Tensor, origins: Tensor, covariances: Tensor, forms: Tensor,
    periods: Tensor | None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The soft cells' moments (N, k), differentiable in the forms, and each point's row."""
    rest = forms.detach(), periods, _REACH
    cells, labels = _cells_at(points, weights, origins, covariances, *rest)
    return cells.tracked_moments(forms[None])[0], cells_of(labels)
