"""The soft argmax over tiles of samples, each with only the cells that can nearly win in it.

A call takes a part of each item's tiles, and prunes the cells on its way down to them.
"""

import math

from ..cells.prune import descend
from ..runtime.jit import (
    Array,
    Float1D,
    Float2D,
    Float3D,
    Float4D,
    Int1D,
    Int2D,
    Pointer,
    helper,
    inline,
    kernel,
    offset,
    pointer,
)
from ..runtime.lanes import Lanes, greater, store, total
from .lanes import PART, ROUGH_REACH, TILE, exp2, fill, fill_part, load, load_part, log, rough_exp2

# The fields of ``Tiles`` and of ``SoftFunctions``, and how many ε from winning a cell is skipped.
Batch = tuple[
    Float3D, Float2D, Float4D, Int2D, Float3D, Float2D, Float1D, Float2D, Int1D, Int1D, float
]
# A tile's part of an array (k, samples): where it begins, the step between its rows, and k.
Rows = tuple[Pointer, int, int]
# A tile's z and weights, its item's affine and 1/ε, its candidates and their number.
Frame = tuple[Rows, Pointer, Pointer, float, Pointer, int]


@helper
def begin(batch: Batch, item: int, slack: Array, lists: Array, sizes: Array) -> tuple[int, int]:
    """List an item's cells at the root of its tree. Returns the number of its tiles and lists."""
    _, _, _, levels, _, volumes, eps, _, _, level, reach = batch
    height, largest, count = 1, 0.0, 0
    while 1 << height <= levels[level[item] + 1, 1] - levels[level[item], 1]:
        height += 1
    for volume in volumes[item]:
        largest = max(largest, volume)
    for i in range(len(slack)):
        if volumes[item, i] > 0:  # a small cell may never win
            slack[i] = eps[item] * (reach + math.log(largest / volumes[item, i]))
            lists[height - 1, count] = i
            count += 1
    sizes[height - 1] = count
    return levels[level[item] + 1, 0] - levels[level[item], 0], height


@inline
def enter(
    batch: Batch, item: int, leaf: int, is_first: bool, slack: Array, lists: Array, sizes: Array
) -> Frame:
    z, weights, boxes, levels, affine, _, eps, _, which, level, _ = batch
    g, at = which[item], level[item]
    tree, tile = boxes[g][levels[at, 1] : levels[at + 1, 1]], levels[at, 0] + leaf
    count = descend(affine[item], slack, tree, leaf, is_first, lists, sizes)
    samples = offset(pointer(z[g]), tile * TILE), z.shape[2], z.shape[1]
    weight = offset(pointer(weights[g]), tile * TILE)
    return samples, weight, pointer(affine[item]), 1 / eps[item], pointer(lists), count


@inline
def _rows(table: Array, leaf: int) -> Rows:
    return offset(pointer(table), leaf * TILE), table.shape[1], table.shape[0]


@inline
def row(rows: Rows, a: int) -> Pointer:
    """One of a tile's rows."""
    return offset(rows[0], a * rows[1])


@inline
def _scores(rows: Rows, table: Pointer, cell: int, base: int) -> Lanes:
    """⟨rows[:, s], table[cell] − table[base]⟩. The difference keeps the digits of a tie."""
    k, scores = rows[2], fill(0.0)
    for a in range(k):
        scores += load(row(rows, a)) * (table[cell * k + a] - table[base * k + a])
    return scores


@helper
def _normalise(scores: Pointer, count: int, sharpness: float, reach: float, top: Pointer) -> None:
    """Turn a part of a tile's scores into shares. Their divisor goes a tile after ``top``."""
    highest, sums, rate = load_part(top), fill_part(0.0), sharpness / math.log(2)
    for k in range(count):
        logits = (load_part(offset(scores, k * TILE)) - highest) * rate
        powers = rough_exp2(logits) if reach <= ROUGH_REACH else exp2(logits)
        store(offset(scores, k * TILE), powers)
        sums += powers
    store(offset(top, TILE), sums)
    inverse = 1.0 / sums
    for k in range(count):
        store(offset(scores, k * TILE), load_part(offset(scores, k * TILE)) * inverse)


@helper
def write_shares(frame: Frame, work: Pointer, reach: float, wants_value: bool) -> float:
    """Write each candidate's p. Returns the tile's part of the value, if that is wanted."""
    z, weight, affine, sharpness, cells, count = frame
    top, spare = fill(0.0), offset(work, count * TILE)
    store(work, fill(1.0 if count == 1 else 0.0))
    if count > 1:
        for k in range(1, count):
            scores = _scores(z, affine, cells[k], cells[0])
            store(offset(work, k * TILE), scores)
            top = greater(top, scores)
        store(spare, top)
        for first in range(0, TILE, PART):
            _normalise(offset(work, first), count, sharpness, reach, offset(spare, first))
    if not wants_value:
        return 0.0
    if count > 1:
        top += log(load(offset(spare, TILE))) * (1 / sharpness)
    for a in range(z[2]):
        top += load(row(z, a)) * affine[cells[0] * z[2] + a]
    return total(top * load(weight))


@helper
def _covary(frame: Frame, rows: Rows, table: Pointer, work: Pointer) -> None:
    """Multiply each p by its score's departure from the sample's mean score."""
    _, _, _, _, cells, count = frame
    spare, mean, excess = offset(work, count * TILE), fill(0.0), fill(0.0)
    for k in range(count):
        scores = _scores(rows, table, cells[k], cells[0])
        store(offset(spare, k * TILE), scores)
        mean += load(offset(work, k * TILE)) * scores
    for k in range(count):  # the terms must sum to zero exactly, since 1/ε magnifies what is left
        excess += load(offset(work, k * TILE)) * (load(offset(spare, k * TILE)) - mean)
    for k in range(count):
        p = offset(work, k * TILE)
        store(p, load(p) * (load(offset(spare, k * TILE)) - mean - excess))


@kernel
def reduce_tiles(
    batch: Batch, part: int, parts: int, space: Float1D, slack: Float1D, lists: Int2D, sizes: Int1D,
    rows: Float3D, table: Float3D, by_sample: Float3D, by_cell: Float3D, to_cells: bool,
    values: Float1D,
) -> None:  # fmt: skip
    """Add to ``by_cell`` or to ``by_sample``, with the covariate (rows, table).

    An array with no items is left out, or stands for what None does in ``Softmax``.
    """
    work = pointer(space)
    for item in range(len(by_cell)):
        tiles, height = begin(batch, item, slack, lists, sizes)
        first, value = tiles * part // parts, 0.0
        for leaf in range(first, tiles * (part + 1) // parts):
            frame = enter(batch, item, leaf, leaf == first, slack, lists[:height], sizes)
            z, weight, _, _, cells, count = frame
            if count == 1 and len(table) > 0:
                continue
            value += write_shares(frame, work, batch[10], len(values) > 0)
            if len(table) > 0:
                factors = _rows(rows[item], leaf) if len(rows) > 0 else z
                _covary(frame, factors, pointer(table[item]), work)
            payload = _rows(by_sample[item], leaf) if len(by_sample) > 0 else z
            for k in range(count):
                p, own = (
                    load(offset(work, k * TILE)),
                    offset(pointer(by_cell[item]), cells[k] * z[2]),
                )
                if len(by_sample) == 0:
                    p *= load(weight)
                for a in range(z[2]):
                    if to_cells:
                        own[a] += total(p * load(row(payload, a)))
                    else:
                        store(row(payload, a), load(row(payload, a)) + p * own[a])
        if len(values) > 0:
            values[item] = value
