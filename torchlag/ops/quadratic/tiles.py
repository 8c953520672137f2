"""Samples in compact tiles, and for each tile the cells that can come near winning in it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime import threads
from ..runtime.jit import Array
from ..softmax.base import send
from ..softmax.lanes import TILE
from ..softmax.on_torch import chunk_size, spans
from ..softmax.tiles import sort_samples
from .forms import Parts, products
from .images import images_between, ways_of

_FAN = 4  # children of a node in the tree over the tiles
_ALIKE = 0.7  # of the longest list in a chunk: a shorter one goes to the next
_DENSE = 0.9  # of the mass lies in tiles that are no denser than the measure's ``density``
_THIN = 1e-3  # of a tile's variance: what each axis gains, so that none is flat


def _grouped(values: Tensor, axis: int, size: int) -> Tensor:
    """An axis cut into runs. Copies of its last entry fill the last run."""
    count = values.shape[axis]
    index = torch.arange(-(-count // size) * size, device=values.device).clamp_(max=count - 1)
    return values.index_select(axis, index).unflatten(axis, (-1, size))


def _levels(values: Tensor) -> list[Tensor]:
    """The least of values (G, tiles, ...) under each node, level by level from below the root."""
    levels = [values]
    while levels[0].shape[1] > _FAN:
        levels.insert(0, _grouped(levels[0], 1, _FAN).amin(2))
    return levels


def _order(z: Array, has_weight: Array) -> Array:
    """Weightless samples come last, so that a batch's padding changes no other tile."""
    kinds = np.flatnonzero(has_weight), np.flatnonzero(~has_weight)
    return np.concatenate([rows[sort_samples(z[None, :, rows])[0]] for rows in kinds if len(rows)])


def box_densities(points: Tensor, weights: Tensor) -> Tensor:
    """The mass for a volume of samples (..., d, m) with weights (..., 1, m), if they fill a box."""
    masses = weights.sum(-1, keepdim=True)
    shares = weights / masses.clamp(min=1e-300)
    spokes = points - (shares * points).sum(-1, keepdim=True)
    squares = 12 * (shares * spokes) @ spokes.mT
    gain = _THIN * squares.diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-12
    return masses[..., 0, 0] / (squares + gain.expand(squares.shape[:-1]).diag_embed()).det().sqrt()


class TileTree:
    """The samples z (G, d + 1, M) of G measures, with their weights. The host sorts them."""

    def __init__(self, z: Tensor, weights: Tensor) -> None:
        self.order = send(np.stack([*map(_order, z.cpu().numpy(), (weights > 0).cpu().numpy())]), z)
        points = z[:, :-1].take_along_dim(self.order[:, None], 2)
        points = _grouped(points, 2, TILE).transpose(1, 2)
        self.count, self.dimension = points.shape[1:3]
        lower, upper = points.amin(3), points.amax(3)
        self.bounds = torch.stack([lower.amin(1), upper.amax(1)], 1)
        self.centres = ((lower + upper) / 2).flatten(0, 1)
        self.offsets = points.flatten(0, 1) - self.centres[..., None]  # (G × tiles, d, TILE)
        self.products = products(self.offsets, 1)
        spare = self.count * TILE - z.shape[2]
        self.weights = pad(weights.gather(1, self.order), (0, spare)).view(-1, 1, TILE)
        self.boxes = []  # for each level, the middles and half sides (2, d, G × nodes, children)
        for ends in _levels(torch.stack([lower, -upper], 2)):
            low, high = ends[:, :, 0], -ends[:, :, 1]
            boxes = _grouped(torch.stack([high + low, high - low], 2) / 2, 1, _FAN)
            self.boxes.append(boxes.flatten(0, 1).permute(2, 3, 0, 1).contiguous())

    @cached_property
    def _densest(self) -> tuple[Tensor, Tensor]:
        """For each measure, a tile that is about as dense as any, and its ``box_densities``."""
        found = box_densities(self.offsets, self.weights).view(-1, self.count).sort(1)
        masses = self.weights.sum(2).view(-1, self.count).gather(1, found.indices)
        ranks = (masses.cumsum(1) < _DENSE).sum(1, keepdim=True)
        return found.indices.gather(1, ranks), found.values.gather(1, ranks)[:, 0]

    @property
    def density(self) -> Tensor:
        """About each measure's greatest mass for a volume, (G,)."""
        return self._densest[1]

    def densest_samples(self) -> Tensor:
        """Those that it is the density of, (G, TILE), with −1 for any that a tile lacks."""
        places = self._densest[0] * TILE + torch.arange(TILE, device=self.order.device)
        return pad(self.order, (0, -self.order.shape[1] % TILE), value=-1).gather(1, places)

    def in_tiles(self, values: Tensor, which: Tensor) -> Tensor:
        """From some items' values (B, M, c) to (B × tiles, c, TILE)."""
        rows = values.take_along_dim(self.order[which, :, None], 1)
        return pad(rows, (0, 0, 0, -rows.shape[1] % TILE)).view(-1, TILE, rows.shape[2]).mT

    def from_tiles(self, values: Tensor, which: Tensor) -> Tensor:
        """The reverse."""
        rows = values.mT.reshape(len(which), -1, values.shape[1])
        return rows.take_along_dim(self.order.argsort(1)[which, :, None], 1)


class TileRun(NamedTuple):
    """Some tiles with their candidates. Tiles and cells are numbered through the items."""

    tiles: Tensor  # (n,)
    sources: Tensor  # the same, numbered through the measures
    cells: Tensor  # (n, K)
    is_listed: Tensor  # (n, K): if not, the place only fills up the row
    shifts: Tensor | None  # (n, K), on a periodic box


@dataclass
class Lists:
    """Each tile's candidates, as a run of ``cells``."""

    starts: Tensor  # (B, tiles)
    counts: Tensor
    cells: Tensor  # numbered within their item
    shifts: Tensor | None  # on a periodic box, where a cell can be listed with several

    def take(self, rows: Tensor) -> "Lists":
        """Those of some items."""
        return Lists(self.starts[rows], self.counts[rows], self.cells, self.shifts)

    def chunks(self, cells: int, which: Tensor) -> Iterator[TileRun]:
        """Tiles with lists of like lengths. ``which`` is each item's measure."""
        each, device = self.counts.shape[1], self.cells.device
        counts, order = self.counts.flatten().sort(descending=True, stable=True)
        longer = np.cumsum(torch.bincount(counts).cpu().numpy()[::-1])[::-1]  # or as long
        first = 0
        while first < len(order):
            threads.stop_if_asked()
            most = int(np.flatnonzero(longer > first)[-1])
            room = max(chunk_size(device) // (most * TILE), 1)
            last = min(first + room, max(int(longer[math.ceil(_ALIKE * most)]), first + room // 16))
            tiles, places = order[first:last], torch.arange(most, device=device)
            is_listed, items = places < counts[first:last, None], tiles // each
            entries = self.starts.flatten()[tiles, None] + places.where(is_listed, 0)
            shifts = None if self.shifts is None else self.shifts[entries]
            sources = which[items] * each + tiles % each
            yield TileRun(
                tiles, sources, self.cells[entries] + cells * items[:, None], is_listed, shifts
            )
            first = last


def _ceilings(table: Tensor, boxes: Tensor) -> Tensor:
    """Upper bounds (E, children) of concave functions on boxes.

    Each rests on a plane between the box and the summit: one across an axis, or the one that is
    level at the box's middle.
    """
    d = boxes.shape[1]
    peak, place, widths, matrix = table[..., None].split([1, d, d, d * d])
    spokes, halves = boxes[0] - place, boxes[1]
    normal = sum(row * spoke for row, spoke in zip(matrix.split(d), spokes, strict=True))
    square = (normal * spokes).sum(0)
    clear = (square - normal.abs_().mul_(halves).sum(0)).clamp_(min=0)  # type: ignore[union-attr]
    across = spokes.abs_().sub_(halves).clamp_(min=0).square_().div_(widths).amax(0)
    return peak[0] - torch.maximum(across, clear.square_().div_(square.clamp_(min=1e-300))) / 2


def candidates(
    tiles: TileTree, which: Tensor, origins: Tensor, forms: Tensor, slack: Tensor, floors: Tensor,
    periods: Tensor | None,
) -> Lists:  # fmt: skip
    """The cells whose forms (B, N, k) may come within their slack of a tile's floor (B, tiles).

    A cell with the slack −∞ is left out. A tile that would have no cell keeps its likeliest. With
    periods (B, d), those images count too that rise so high anywhere within the samples' bounds.
    """
    parts, (items, n) = Parts.of(forms), slack.shape
    place, peak, inverse = parts.summit()
    columns = (peak + slack)[..., None], origins + place, inverse.diagonal(0, 2, 3)
    table = torch.cat([*columns, parts.matrix.flatten(2)], 2).flatten(0, 1).mT.contiguous()
    rows, shifts = (slack.flatten() > -math.inf).nonzero()[:, 0], None
    if periods is not None:
        leads = (columns[0] - floors.amin(1)[:, None, None]).clamp(min=0)
        radii = (2 * leads * columns[2]).sqrt()
        ends = tiles.bounds[which, :, None] - columns[1][:, None]
        low, high = (x.flatten(0, 1)[rows] for x in (ends[:, 0] - radii, ends[:, 1] + radii))
        chosen, shifts = images_between(low, high, periods[rows // n])
        rows = rows[chosen]
    table = table.index_select(1, rows)
    if shifts is not None and periods is not None:
        table[1 : 1 + periods.shape[1]] += ways_of(shifts, periods[rows // n]).mT
    cells, nodes = torch.arange(len(rows), device=rows.device), torch.zeros_like(rows)
    for boxes, least in zip(tiles.boxes, _levels(floors), strict=True):
        width, owners = least.shape[1], rows[cells] // n
        parents = -(-width // _FAN)
        sources, places = which[owners] * parents + nodes, owners * parents + nodes
        bounds = torch.cat(
            [
                _ceilings(table.index_select(1, cells[part]), boxes.index_select(2, sources[part]))
                for part in spans(len(cells), chunk_size(cells.device) // (2 * _FAN))
            ]
        )
        best = bounds.new_full((items * parents, _FAN), -math.inf)
        best.scatter_reduce_(0, places[:, None].expand(-1, _FAN), bounds, "amax")
        best = torch.minimum(best.view(items, -1)[:, :width], least)
        bars = pad(best, (0, parents * _FAN - width), value=math.inf).view(-1, _FAN)
        kept, child = (bounds >= bars[places]).nonzero().unbind(1)
        cells, nodes = cells[kept], nodes[kept] * _FAN + child
    places, order = (rows[cells] // n * tiles.count + nodes).sort(stable=True)
    counts = torch.bincount(places, minlength=items * tiles.count)
    starts = counts.cumsum(0) - counts
    shifts = None if shifts is None else shifts[cells[order]]
    return Lists(starts.view(items, -1), counts.view(items, -1), rows[cells[order]] % n, shifts)
