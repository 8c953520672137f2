"""The loops of smoothed-aggregation multigrid on block matrices."""

import itertools
from collections.abc import Callable
from typing import Any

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
    Size,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from .assembly import with_transpose
from .blocks import (
    add_block,
    add_product,
    padded_blocks,
    padded_size,
    solve_lower,
    solve_upper,
    unload,
)
from .seams import TorusNodes, seam_translation
from .sparse import BlockRows, GaussSeidel, Graph, Matrix

CompressedRows = tuple[Int1D, Int1D, Float3D]  # the fields of ``BlockRows``


@kernel
def _find_strengths(
    first: int, last: int, starts: Int1D, entries: Int1D, blocks: Float3D, links: Float1D,
    out: Float1D,
) -> None:  # fmt: skip
    """Copy out each connection's entry in φ, and find each row's strongest."""
    for i in range(first, last):
        out[i] = 0.0
        for e in range(starts[i] + 1, starts[i + 1]):
            links[e] = blocks[entries[e] >> 1, -1, -1]
            out[i] = max(out[i], -links[e])


@kernel
def _choose_roots(
    starts: Int1D, columns: Int1D, links: Float1D, strong: Float1D, roots: Int1D
) -> None:
    """A free node whose strong neighbours are all free becomes the root of their aggregate."""
    for i in range(len(roots)):
        if roots[i] >= 0:
            continue
        free, some = True, False
        for e in range(starts[i] + 1, starts[i + 1]):
            if -links[e] > max(strong[i], strong[columns[e]]):
                free, some = free and roots[columns[e]] < 0, True
        if free and some:
            roots[i] = i
            for e in range(starts[i] + 1, starts[i + 1]):
                if -links[e] > max(strong[i], strong[columns[e]]):
                    roots[columns[e]] = i


@kernel
def _join_aggregates(
    first: int, last: int, starts: Int1D, columns: Int1D, links: Float1D, least: Float1D,
    roots: Int1D, out: Int1D,
) -> None:  # fmt: skip
    """A free node joins the aggregate to which it has the strongest connection."""
    for i in range(first, last):
        best, out[i] = least[i], roots[i]
        if roots[i] >= 0:
            continue
        for e in range(starts[i] + 1, starts[i + 1]):
            if -links[e] > best and roots[columns[e]] >= 0:
                best, out[i] = -links[e], roots[columns[e]]


def aggregate(matrix: Matrix, whole: Graph, threshold: float) -> tuple[Array, Array]:
    """Aggregate nodes along their strong connections, as the blocks' last entry measures them.

    Roots are chosen greedily. The rest join by a strong connection, or in the end by any. Returns
    each node's aggregate, and each aggregate's root.
    """
    n, links = len(matrix.order.rows), np.empty(len(whole.columns))
    graph, strong, roots = (*whole[:2], links), np.empty(n), np.full(n, -1)

    def share(loop: Callable[..., None], *arrays: Array) -> None:
        threads.over_ranges(lambda *run: loop(*run, *arrays), n, matrix.half.grain)

    share(_find_strengths, whole.starts, whole.entries, matrix.half.blocks, links, strong)
    strong *= threshold
    _choose_roots(*graph, strong, roots)
    for least in (strong, strong, np.zeros_like(strong)):
        share(_join_aggregates, *graph, least, roots.copy(), roots)
    own = np.arange(n)
    roots = np.where(roots < 0, own, roots)
    numbers = np.cumsum(roots == own)
    return numbers.take(roots) - 1, np.flatnonzero(roots == own)


@kernel
def _prolong(
    side: Side, first: int, last: int, starts: Int1D, columns: Int1D, entries: Int1D,
    blocks: Float3D, ranks: Int1D, pivots: Float3D, groups: Int1D, roots: Int1D, seeds: Float2D,
    periods: Float1D, damping: float, cutoff: float, marks: Int1D, counts: Int1D,
    out_columns: Int1D, out: Float3D,
) -> int:  # fmt: skip
    k, used = len(side), 0
    for i in range(first, last):
        row, pivot = used, offset(pointer(pivots), ranks[i] * k * k)
        least = cutoff * blocks[entries[starts[i]] >> 1, k - 1, k - 1]
        for e in range(starts[i], starts[i + 1]):
            block = offset(pointer(blocks), (entries[e] >> 1) * k * k)
            group = groups[i if -block[k * k - 1] < least else columns[e]]
            if marks[group] < row:
                marks[group], out_columns[used] = used, group
                for m in range(k * k):
                    pointer(out)[used * k * k + m] = 0.0
                used += 1
            target = offset(pointer(out), marks[group] * k * k)
            add_block(side, target, -damping, block, entries[e] & 1)
            for a in range(len(periods)):
                across = seam_translation(seeds, periods, roots[group], columns[e], a)
                if across == 0:
                    continue
                for r in range(k):
                    place = (k - 1) * k + r if entries[e] & 1 else r * k + k - 1
                    target[r * k + a] -= damping * block[place] * across
        for e in range(row, used):
            for c in range(k):
                solve_lower(side, pivot, offset(pointer(out), e * k * k + c), k)
                solve_upper(side, pivot, offset(pointer(out), e * k * k + c), k)
        for c in range(k):
            out[row, c, c] += 1.0
        for a in range(len(periods)):
            out[row, k - 1, a] += seam_translation(seeds, periods, roots[groups[i]], i, a)
        counts[i] = used - row
    return used


def prolongator(
    smoother: GaussSeidel, whole: Graph, groups: Array, roots: Array, places: TorusNodes,
    damping: float, cutoff: float,
) -> BlockRows:  # fmt: skip
    """The smoothed prolongator (I − ω D⁻¹A) P₀. P₀ copies an aggregate's unknowns to its members.

    To keep it sparse, a neighbour whose connection is below ``cutoff`` of a row's diagonal counts
    as a member of that row's own aggregate. A member across a seam gets those unknowns' image.
    """
    (half, order), starts = smoother.matrix, np.zeros(len(groups) + 1, np.int64)

    def part(first: int, last: int) -> tuple[Array, Array]:
        room = whole.starts[last] - whole.starts[first]
        columns, blocks = np.empty(room, np.int64), np.empty((room, *half.blocks.shape[1:]))
        used = _prolong(
            smoother.side, first, last, *whole, half.blocks, order.ranks, smoother.pivots, groups,
            roots, *places, damping, cutoff, np.full(len(roots), -1), starts[1:], columns,
            blocks,
        )  # fmt: skip
        return columns[:used], blocks[:used]

    parts = threads.over_ranges(part, len(groups), half.grain)
    return BlockRows(starts.cumsum(), *map(threads.join, zip(*parts, strict=True)))


@kernel
def _transpose(
    side: Side, starts: Int1D, columns: Int1D, blocks: Float3D, ends: Int1D, rows: Int1D,
    out: Float3D,
) -> None:  # fmt: skip
    k = len(side)
    for e in range(len(columns)):
        ends[columns[e] + 2] += 1
    for j in range(2, len(ends)):
        ends[j] += ends[j - 1]
    for i in range(len(starts) - 1):
        for e in range(starts[i], starts[i + 1]):
            at = ends[columns[e] + 1]
            rows[at], ends[columns[e] + 1] = i, at + 1
            for r in range(k):
                for c in range(k):
                    pointer(out)[(at * k + r) * k + c] = pointer(blocks)[(e * k + c) * k + r]


def transpose(matrix: BlockRows, width: int) -> BlockRows:
    """The transpose of a matrix with ``width`` block columns."""
    ends = np.zeros(width + 2, np.int64)
    rows, blocks = np.empty_like(matrix.columns), np.empty_like(matrix.blocks)
    _transpose(size(blocks.shape[1]), *matrix, ends, rows, blocks)
    return BlockRows(ends[:-1], rows, blocks)


@inline
def _add_row(
    side: Size, factor: Pointer, columns: Pointer, blocks: Pointer, first: int, last: int,
    slots: Pointer, listed: Pointer, sums: Pointer, used: int,
) -> int:  # fmt: skip
    """Add factor × some entries to a sum of sparse rows. Returns how many columns it then has.

    A column's place counts from 1, so that 0 is none.
    """
    k = len(side)
    for f in range(first, last):
        j = columns[f]
        listed[used], used = j, used + (slots[j] == 0)
        slots[j] = used if slots[j] == 0 else slots[j]
        target = offset(sums, (slots[j] - 1) * padded_size(side))
        add_product(side, target, factor, offset(blocks, f * k * k))
    return used


@kernel
def _half_product(
    side: Side, first: int, last: int, down: CompressedRows, half: CompressedRows,
    ranks: Int1D, up: CompressedRows, marks: Int2D, sums: Float1D, pairs: Int2D, out: Float3D,
) -> tuple[int, int]:  # fmt: skip
    """Rows of Pᵀ(L + D/2)P, until there is no room. Returns the next row, and the blocks' count."""
    k, n, used, factor = len(side), len(ranks), 0, scratch(side)
    slots, listed = pointer(marks[0]), pointer(marks[1])
    columns, blocks, fine = pointer(half[1]), pointer(half[2]), pointer(sums)
    for row in range(first, last):
        count = 0
        for e in range(down[0][row], down[0][row + 1]):
            begin, end = half[0][ranks[down[1][e]]], half[0][ranks[down[1][e]] + 1]
            for m in range(k * k):  # a copy, which can stay in registers
                factor[m] = pointer(down[2])[e * k * k + m] / 2
            rest = begin + 1
            count = _add_row(side, factor, columns, blocks, begin, rest, slots, listed, fine, count)
            for m in range(k * k):
                factor[m] *= 2
            count = _add_row(side, factor, columns, blocks, rest, end, slots, listed, fine, count)
        found, coarse = 0, offset(fine, count * padded_size(side))
        for at in range(count):
            j = listed[at]
            slots[j] = 0
            unload(side, offset(fine, at * padded_size(side)), 1, factor)
            found = _add_row(
                side, factor, pointer(up[1]), pointer(up[2]), up[0][j], up[0][j + 1],
                offset(slots, n), offset(listed, count), coarse, found,
            )  # fmt: skip
        if used + found > len(pairs):
            return row, used
        for at in range(found):
            j = listed[count + at]
            pairs[used + at, 0], pairs[used + at, 1], slots[n + j] = row, j, 0
        unload(side, coarse, found, offset(pointer(out), used * k * k))
        used += found
    return last, used


def galerkin_product(matrix: Matrix, up: BlockRows, down: BlockRows) -> Matrix:
    """PᵀAP. With A = L + D + Lᵀ, it is Pᵀ(L + D/2)P plus the transpose of that."""
    n, count, k = len(up.starts) - 1, len(down.starts) - 1, up.blocks.shape[1]
    half, ranks = matrix.half, matrix.order.ranks
    factors: tuple[Any, Any, Array, Any] = tuple(down), tuple(half), ranks, tuple(up)

    def part(first: int, last: int) -> list[tuple[Array, Array]]:
        pieces = []
        while first < last:  # one piece mostly has room. Memory that is not written costs nothing
            room = 2 * len(half.columns) * (last - first) // count + count
            work = np.zeros((2, n + count + 1), np.int64), padded_blocks(n + count, k)
            pairs, blocks = np.empty((room, 2), np.int64), np.empty((room, k, k))
            first, used = _half_product(size(k), first, last, *factors, *work, pairs, blocks)
            pieces.append((pairs[:used], blocks[:used]))
        return pieces

    pieces = itertools.chain(*threads.over_ranges(part, count, down.grain // 4 + 1))
    return with_transpose(count, *map(threads.join, zip(*pieces, strict=True)))
