"""Samples sorted into compact tiles, with coarser copies, for the kernels that prune."""

from typing import NamedTuple

import numpy as np

from ..cells.trees import leaf_count, spatial_order
from ..runtime import threads
from ..runtime.jit import HUGE, Array, Float2D, Float3D, Float4D, Int2D, helper, kernel
from .lanes import TILE, aligned

MERGE = 4  # neighbouring samples that become one at the next level
_FEWEST = 1024  # samples in a level of merged ones
_GRAIN = 20_000  # samples that make a thread worth waking


class Tiles(NamedTuple):
    """The samples of G measures, level after level. Weightless copies fill a level's last tile."""

    z: Array  # (G, k, tiles × TILE)
    weights: Array  # (G, tiles × TILE)
    boxes: Array  # (G, nodes, 2, d): a tree over each level's tiles
    levels: Array  # (levels + 1, 2): the first tile and the first node of each


def sort_samples(z: Array) -> Array:
    """An order (G, M) in which the tiles are compact. Any other would give the same sums."""

    def part(first: int, last: int) -> list[Array]:
        return [spatial_order(own[:-1].T, MERGE) for own in z[first:last]]

    parts = threads.over_ranges(part, len(z), _GRAIN // z.shape[-1] + 1)
    return np.stack([order for orders in parts for order in orders])


@helper
def _merge(z: Array, weights: Array, first: int, last: int, end: int) -> None:
    """Fill the places from ``last`` to ``end`` with the barycentres of the runs before them."""
    for s in range(last, end):
        run = first + MERGE * (s - last)
        weights[s] = 0.0
        for m in range(MERGE if run < last else 0):
            weights[s] += weights[run + m]
        for a in range(len(z)):
            z[a, s] = z[a, min(run, last - 1)]
            for m in range(1, MERGE if weights[s] > 0 else 0):
                z[a, s] += weights[run + m] / weights[s] * (z[a, run + m] - z[a, run])


@helper
def _bound(z: Array, first: int, last: int, boxes: Array) -> None:
    """The tree of boxes round some tiles."""
    leaves = len(boxes) // 2
    for node in range(2 * leaves - 1, 0, -1):
        for a in range(len(z) - 1):
            low, high, tile = HUGE, -HUGE, first + node - leaves
            if node < leaves:
                low = min(boxes[2 * node, 0, a], boxes[2 * node + 1, 0, a])
                high = max(boxes[2 * node, 1, a], boxes[2 * node + 1, 1, a])
            elif tile < last:
                for s in range(tile * TILE, (tile + 1) * TILE):
                    low, high = min(low, z[a, s]), max(high, z[a, s])
            boxes[node, 0, a], boxes[node, 1, a] = low, high


@kernel
def fill_tiles(
    given: Float3D, masses: Float2D, order: Int2D, z: Float3D, weights: Float2D, boxes: Float4D,
    levels: Int2D,
) -> None:  # fmt: skip
    count = order.shape[1]
    for g in range(len(z)):
        for s in range(levels[1, 0] * TILE):
            source = order[g, min(s, count - 1)]
            weights[g, s] = masses[g, source] if s < count else 0.0
            for a in range(z.shape[1]):
                z[g, a, s] = given[g, a, source]
        for level in range(len(levels) - 1):
            first, last = levels[level, 0], levels[level + 1, 0]
            if level > 0:
                _merge(z[g], weights[g], levels[level - 1, 0] * TILE, first * TILE, last * TILE)
            _bound(z[g], first, last, boxes[g, levels[level, 1] : levels[level + 1, 1]])


def lay_out(z: Array, weights: Array, order: Array) -> Tiles:
    """Put samples (G, k, M) in an order."""
    (measures, k, count), sizes = z.shape, [(0, 0)]
    while len(sizes) == 1 or count >= _FEWEST:
        sizes.append((-(-count // TILE), 2 * leaf_count(count, TILE)))
        count = sizes[-1][0] * TILE // MERGE
    levels = np.cumsum(sizes, 0)
    tiles = Tiles(
        aligned(measures, k, int(levels[-1, 0]) * TILE),
        aligned(measures, int(levels[-1, 0]) * TILE),
        np.empty((measures, levels[-1, 1], 2, k - 1)),
        levels,
    )
    fill_tiles(z, weights, order, *tiles)
    return tiles
