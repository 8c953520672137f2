"""Assemble a symmetric matrix from the edges of a graph. Pairs may repeat."""

from typing import NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    Array,
    Float1D,
    Float2D,
    Float3D,
    Int1D,
    Int2D,
    Pointer,
    Side,
    gil_kernel,
    helper,
    inline,
    kernel,
    offset,
    pointer,
    size,
)
from .blocks import add_block
from .sparse import BlockRows, Matrix, on_range, sweep_order
from .vectors import pair_dot, pair_scatter


class BarrierHessian(NamedTuple):
    """The barrier's Hessian: the form Σ stiffness ⟨direction, yᵢ − yⱼ⟩² on rows (y, φ)."""

    pairs: Array
    directions: Array
    stiffness: Array


_PINNED = 1e100  # a stiffness that no other comes near
_NO_BARRIER = BarrierHessian(np.empty((0, 2), np.int64), np.empty((0, 1)), np.empty(0))


@inline
def _carve(work: Array, n: int, edges: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Where each row's edges end, a mark for each row, and each edge's source and entry."""
    ends = pointer(work)
    sources = offset(ends, 2 * n + 2)
    return ends, offset(ends, n + 2), sources, offset(sources, edges)


@gil_kernel
def find_pattern(
    pairs: Int2D, barrier: Int2D, rows: Int1D, ranks: Int1D, starts: Int1D, columns: Int1D,
    work: Int1D,
) -> int:  # fmt: skip
    """List each row's edges, and give those with the same other end one entry. Counts those."""
    n, total = len(starts) - 1, len(pairs) + len(barrier)
    ends, marks, sources, places = _carve(work, n, total)
    for i in range(2 * n + 2):
        ends[i] = 0
    for some in (pairs, barrier):
        for e in range(len(some)):
            ends[max(ranks[some[e, 0]], ranks[some[e, 1]]) + 2] += 1
    for i in range(n):
        ends[i + 2] += ends[i + 1]
    source = 0
    for some in (pairs, barrier):
        for e in range(len(some)):
            one, other = ranks[some[e, 0]], ranks[some[e, 1]]
            at = ends[max(one, other) + 1]
            sources[at], places[at] = source, some[e, int(other < one)]
            ends[max(one, other) + 1], source = at + 1, source + 1
    used = 0
    for rank in range(n):
        begin = starts[rank] = marks[rows[rank]] = used
        columns[used], used = rows[rank], used + 1
        for at in range(ends[rank], ends[rank + 1]):
            j = places[at]
            is_new = marks[j] < begin
            columns[used], marks[j] = j, used if is_new else marks[j]
            places[at], used = marks[j], used + is_new
    starts[n] = used
    return used


def _blank(n: int, k: int, pairs: Array, barrier: Array) -> tuple[Matrix, Array]:
    """A matrix with its pattern, and the work space that says where each edge goes."""
    order, edges = sweep_order(n, k, pairs, barrier), len(pairs) + len(barrier)
    starts, columns = np.empty(n + 1, np.int64), np.empty(n + edges + 1, np.int64)
    work = np.empty(2 * (n + 1 + edges), np.int64)
    used = find_pattern(pairs, barrier, order.rows, order.ranks, starts, columns, work)
    return Matrix(BlockRows(starts, columns[:used], np.empty((used, k, k))), order), work


@kernel
def fill_rows(
    side: Side, first: int, last: int, work: Int1D, blocks: Float3D, scales: Float1D,
    directions: Float2D, stiffness: Float1D, ranks: Int1D, starts: Int1D, columns: Int1D,
    out: Float3D,
) -> None:  # fmt: skip
    """Write some rows of the Laplacian. If its blocks are numbers, the last of each is taken."""
    k, stride = len(side), blocks.shape[1] ** 2
    given = offset(pointer(blocks), stride - k * k)
    ends, _, sources, places = _carve(work, len(starts) - 1, len(blocks) + len(stiffness))
    entries = pointer(out)
    for rank in range(first, last):
        for e in range(starts[rank] * k * k, starts[rank + 1] * k * k):
            entries[e] = 0.0
        for at in range(ends[rank], ends[rank + 1]):
            e, entry = sources[at], offset(entries, places[at] * k * k)
            if places[at] == starts[rank]:  # a node's edge to itself
                continue
            if e < len(blocks):
                add_block(side, entry, -scales[e], offset(given, e * stride), False)
            else:
                along = offset(pointer(directions), (e - len(blocks)) * (k - 1))
                for r in range(k - 1):
                    for c in range(k - 1):
                        entry[r * k + c] -= stiffness[e - len(blocks)] * (along[r] * along[c])
        for e in range(starts[rank] + 1, starts[rank + 1]):
            for diagonal in (starts[rank], starts[ranks[columns[e]]]):
                target = offset(entries, diagonal * k * k)
                add_block(side, target, -1.0, offset(entries, e * k * k), False)


def laplacian(
    n: int, pairs: Array, blocks: Array, scales: Array, barrier: BarrierHessian | None = None,
    block: int = 0,
) -> Matrix:  # fmt: skip
    """The matrix of Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) and the barrier's Hessian."""
    k, barrier = block or blocks.shape[1], barrier or _NO_BARRIER
    matrix, work = _blank(n, k, pairs, barrier.pairs)
    arrays = work, blocks, scales, *barrier[1:], matrix.order.ranks, *matrix.half
    matrix.order.run(on_range(fill_rows, size(k), *arrays))
    return matrix


@kernel
def _add_rows(
    side: Side, first: int, last: int, work: Int1D, pairs: Int2D, blocks: Float3D, starts: Int1D,
    columns: Int1D, out: Float3D,
) -> None:  # fmt: skip
    k = len(side)
    ends, _, sources, places = _carve(work, len(starts) - 1, len(pairs))
    for rank in range(first, last):
        for e in range(starts[rank] * k * k, starts[rank + 1] * k * k):
            pointer(out)[e] = 0.0
        for at in range(ends[rank], ends[rank + 1]):
            e, entry = sources[at], offset(pointer(out), places[at] * k * k)
            for end in range(2):
                if pairs[e, end] == columns[starts[rank]]:
                    add_block(side, entry, 1.0, offset(pointer(blocks), e * k * k), end == 1)


def with_transpose(n: int, pairs: Array, blocks: Array) -> Matrix:
    """C + Cᵀ, where C has these blocks at these rows and columns."""
    matrix, work = _blank(n, blocks.shape[1], pairs, _NO_BARRIER.pairs)
    side, half = size(blocks.shape[1]), matrix.half
    threads.over_ranges(on_range(_add_rows, side, work, pairs, blocks, *half), n, half.grain)
    return matrix


@gil_kernel
def add_diagonal(
    ranks: Int1D, starts: Int1D, blocks: Float3D, volumes: Float1D, damping: Float1D, pinned: int
) -> None:
    """Add the volumes in y and the damping in φ. With no damping, ground the largest cell's φ.

    If the last cells are pinned, all their unknowns are fixed instead.
    """
    last, held = blocks.shape[1] - 1, 0
    for i in range(len(volumes)):
        for a in range(last):
            blocks[starts[ranks[i]], a, a] += volumes[i]
        if len(damping):
            blocks[starts[ranks[i]], last, last] += damping[i]
        if volumes[i] > volumes[held]:
            held = i
    for i in range(len(volumes) - pinned, len(volumes)):
        for a in range(last + 1):
            blocks[starts[ranks[i]], a, a] = _PINNED
    if len(damping) == pinned == 0:
        at = starts[ranks[held]]
        blocks[at, last, last] += max(blocks[at, last, last], volumes[held])


@helper
def add_barrier_product(
    out: Array, pairs: Array, directions: Array, stiffness: Array, step: Array
) -> None:
    """Add the product of the barrier's Hessian with a step."""
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        pair_scatter(out, i, j, directions, e, stiffness[e] * pair_dot(step, i, j, directions, e))
