"""For each leaf of a box tree, the cells that can win, or nearly win, somewhere in it."""

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    HUGE,
    Array,
    Float1D,
    Float2D,
    Float3D,
    Int1D,
    Int2D,
    Pointer,
    helper,
    kernel,
    offset,
    pointer,
)


@helper
def _filter(
    d: int, w: Pointer, slack: Pointer, box: Pointer, cells: Pointer, count: int, out: Pointer
) -> int:
    """Drop the cells that are further than their slack below the centre's winner on all the box."""
    winner, best = cells[0], -HUGE
    for k in range(count):
        row = offset(w, cells[k] * (d + 1))
        score = -2 * row[d]
        for a in range(d):
            score += (box[a] + box[d + a]) * row[a]
        if score > best:
            winner, best = cells[k], score
    top, kept = offset(w, winner * (d + 1)), 0
    for k in range(count):
        row = offset(w, cells[k] * (d + 1))
        lead = top[d] - row[d]
        margin = abs(lead)
        for a in range(d):
            most = max((row[a] - top[a]) * box[a], (row[a] - top[a]) * box[d + a])
            lead, margin = lead + most, margin + abs(most)
        out[kept] = cells[k]
        kept += lead + slack[cells[k]] >= -1e-12 * margin
    return kept


@helper
def descend(
    affine: Array, slack: Array, boxes: Array, leaf: int, is_first: bool, lists: Array, sizes: Array
) -> int:
    """Count a leaf's candidates, and leave them in ``lists[0]``. Leaves come in their order.

    ``lists[level]`` holds those of its ancestor at that level, and the last list holds all cells.
    """
    d, leaves = boxes.shape[2], len(boxes) // 2
    for level in range(len(lists) - 2, -1, -1):
        if is_first or leaf >> level != (leaf - 1) >> level:
            sizes[level] = _filter(
                d, pointer(affine), pointer(slack), pointer(boxes[(leaves + leaf) >> level]),
                pointer(lists[level + 1]), sizes[level + 1], pointer(lists[level]),
            )  # fmt: skip
    return int(sizes[0])


@kernel
def _prune(
    affine: Float2D, slack: Float1D, boxes: Float3D, first: int, last: int, lists: Int2D,
    sizes: Int1D, counts: Int1D, out: Int1D,
) -> int:  # fmt: skip
    used = 0
    for leaf in range(first, last):
        descend(affine, slack, boxes, leaf, leaf == first, lists, sizes)
        if used + sizes[0] > len(out):
            return -1
        for k in range(sizes[0]):
            out[used + k] = lists[0, k]
        counts[leaf], used = sizes[0], used + sizes[0]
    return used


def candidates(affine: Array, slack: Array, boxes: Array, leaves: int) -> tuple[Array, Array]:
    """The starts and cells of compressed rows: one for each of a box tree's first leaves."""
    n, levels = len(affine), (len(boxes) // 2).bit_length() + 1
    starts = np.zeros(leaves + 1, np.int64)

    def part(first: int, last: int) -> Array:
        lists, sizes = np.empty((levels, n), np.int64), np.full(levels, n)
        lists[-1] = np.arange(n)
        room = (last - first) * min(n, 32) + 32 * n
        while True:
            out = np.empty(room, np.int64)
            used = _prune(affine, slack, boxes, first, last, lists, sizes, starts[1:], out)
            if used >= 0:
                return out[:used]
            room *= 4

    parts = threads.over_ranges(part, leaves, 1000)
    return starts.cumsum(), threads.join(parts)
