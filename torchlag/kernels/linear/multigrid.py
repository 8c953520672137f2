"""The loops of smoothed-aggregation multigrid on block matrices."""

from collections.abc import Callable

import numpy as np

from ..runtime import threads
from ..runtime.jit import Array, Size, kernel, offset, pointer, scratch, size
from .blocks import (
    add_product,
    add_row_image,
    factorize,
    padded_blocks,
    padded_size,
    solve_lower,
    solve_upper,
    unload,
)
from .sparse import Matrix

_DEEPEST = 4  # a sweep has up to 2 to this power runs
_GROUPING_GRAIN = 5000  # rows that make a thread worth waking to group them


@kernel
def _factorize_diagonal(side: Size, starts: Array, blocks: Array, pivots: Array) -> None:
    k = len(side)
    for i in range(len(pivots)):
        block, pivot = offset(pointer(blocks), starts[i] * k * k), pointer(pivots[i])
        for m in range(k * k):
            pivot[m] = block[m]
        factorize(side, pivot, block)


@kernel
def _relax(
    side: Size, rows: Array, backward: bool, starts: Array, columns: Array, blocks: Array,
    pivots: Array, right: Array, vector: Array,
) -> None:  # fmt: skip
    k = len(side)
    total, x, at, a = scratch(side), pointer(vector), pointer(columns), pointer(blocks)
    for step in range(len(rows)):
        i = rows[len(rows) - 1 - step] if backward else rows[step]
        for r in range(k):
            total[r] = pointer(right)[i * k + r]
        add_row_image(side, total, -1.0, a, at, starts[i] + 1, starts[i + 1], x)
        solve_lower(side, offset(pointer(pivots), i * k * k), total, 1)
        solve_upper(side, offset(pointer(pivots), i * k * k), total, 1)
        for r in range(k):
            x[i * k + r] = total[r]


@kernel
def _enclose(starts: Array, columns: Array, runs: int, nodes: Array) -> None:
    """In a heap over equal runs of rows, find the lowest node that holds a row's neighbours."""
    n = len(nodes)
    for i in range(n):
        low, high = i, i
        for e in range(starts[i], starts[i + 1]):
            low, high = min(low, columns[e]), max(high, columns[e])
        low, high = runs + low * runs // n, runs + high * runs // n
        while low != high:
            low, high = low >> 1, high >> 1
        nodes[i] = low


class GaussSeidel:
    """Block Gauss-Seidel sweeps, in an order that does not depend on the number of threads.

    Runs of rows go side by side, then the seams between pairs of runs, and so on up a tree.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.side = matrix, size(matrix.blocks.shape[1])
        self.pivots = np.empty((matrix.rows, *matrix.blocks.shape[1:]))
        _factorize_diagonal(self.side, matrix.starts, matrix.blocks, self.pivots)
        grains = matrix.rows // matrix.grain
        depth = min((grains >= 2) + (grains // 32).bit_length(), _DEEPEST)
        nodes = np.empty(matrix.rows, np.uint8)
        _enclose(matrix.starts, matrix.columns, 1 << depth, nodes)
        ends = np.bincount(nodes, minlength=2 << depth).cumsum()
        rows = np.split(nodes.argsort(kind="stable"), ends[:-1])
        self.stages = [rows[1 << level : 2 << level] for level in range(depth, -1, -1)]

    def sweep(self, right: Array, vector: Array, backward: bool) -> None:
        """Improve ``vector`` in place. A backward sweep is the adjoint of a forward one."""

        def relax(rows: Array) -> None:
            _relax(self.side, rows, backward, *self.matrix, self.pivots, right, vector)

        for stage in self.stages[:: -1 if backward else 1]:
            threads.each(relax, stage)


@kernel
def _strongest(first: int, last: int, starts: Array, links: Array, out: Array) -> None:
    for i in range(first, last):
        out[i] = 0.0
        for e in range(starts[i] + 1, starts[i + 1]):
            out[i] = max(out[i], -links[e])


@kernel
def _lead(
    rows: Array, starts: Array, columns: Array, links: Array, strong: Array, leaders: Array
) -> None:
    """A free node whose strong neighbours are all free takes them."""
    for i in rows:
        free, some = leaders[i] < 0, False
        for e in range(starts[i] + 1, starts[i + 1] if free else 0):
            if -links[e] > max(strong[i], strong[columns[e]]):
                free, some = free and leaders[columns[e]] < 0, True
        if free and some:
            leaders[i] = i
            for e in range(starts[i] + 1, starts[i + 1]):
                if -links[e] > max(strong[i], strong[columns[e]]):
                    leaders[columns[e]] = i


@kernel
def _follow(
    first: int, last: int, starts: Array, columns: Array, links: Array, least: Array,
    leaders: Array, out: Array,
) -> None:  # fmt: skip
    """A free node takes the leader at the end of its best link."""
    for i in range(first, last):
        best, out[i] = least[i], leaders[i]
        for e in range(starts[i] + 1, starts[i + 1] if leaders[i] < 0 else 0):
            if -links[e] > best and leaders[columns[e]] >= 0:
                best, out[i] = -links[e], leaders[columns[e]]


def aggregate(smoother: GaussSeidel, threshold: float) -> tuple[Array, int]:
    """Group nodes along their strong links, as the blocks' last entry measures them.

    Leaders are chosen in the order of a sweep. The rest follow a strong link, or in the end any.
    """
    matrix = smoother.matrix
    graph = matrix.starts, matrix.columns, np.ascontiguousarray(matrix.blocks[:, -1, -1])
    strong, leaders = np.empty(matrix.rows), np.full(matrix.rows, -1)

    def share(loop: Callable[..., None], *arrays: Array) -> None:
        threads.over_ranges(lambda *run: loop(*run, *arrays), matrix.rows, _GROUPING_GRAIN)

    share(_strongest, graph[0], graph[2], strong)
    strong *= threshold
    for stage in smoother.stages:
        threads.each(lambda rows: _lead(rows, *graph, strong, leaders), stage)
    for least in (strong, strong, np.zeros_like(strong)):
        share(_follow, *graph, least, leaders.copy(), leaders)
    own = np.arange(matrix.rows)
    leaders = np.where(leaders < 0, own, leaders)
    numbers = np.cumsum(leaders == own)
    return numbers.take(leaders) - 1, int(numbers[-1])


@kernel
def _interpolation(
    side: Size, first: int, last: int, starts: Array, columns: Array, blocks: Array, pivots: Array,
    groups: Array, damping: float, faint: float, marks: Array, counts: Array, out_columns: Array,
    out: Array,
) -> int:  # fmt: skip
    k, used = len(side), 0
    for i in range(first, last):
        row, pivot = used, offset(pointer(pivots), i * k * k)
        for e in range(starts[i], starts[i + 1]):
            weak = -blocks[e, k - 1, k - 1] < faint * blocks[starts[i], k - 1, k - 1]
            group = groups[i if weak else columns[e]]
            if marks[group] < row:
                marks[group], out_columns[used] = used, group
                for m in range(k * k):
                    pointer(out)[used * k * k + m] = 0.0
                used += 1
            target = offset(pointer(out), marks[group] * k * k)
            for m in range(k * k):
                target[m] -= damping * pointer(blocks)[e * k * k + m]
        for e in range(row, used):
            for c in range(k):
                solve_lower(side, pivot, offset(pointer(out), e * k * k + c), k)
                solve_upper(side, pivot, offset(pointer(out), e * k * k + c), k)
        for c in range(k):
            out[row, c, c] += 1.0
        counts[i] = used - row
    return used


def _stack(counts: Array, parts: list[tuple[Array, Array]]) -> Matrix:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return Matrix(starts, *map(threads.join, zip(*parts, strict=True)))


def interpolation(
    smoother: GaussSeidel, groups: Array, count: int, damping: float, faint: float
) -> Matrix:
    """(I − damping D⁻¹A) times the matrix that copies a group's unknowns to its members.

    To keep it sparse, a neighbour whose link is less than ``faint`` of a row's diagonal counts as
    a member of that row's own group.
    """
    matrix = smoother.matrix
    counts = np.empty(matrix.rows, np.int64)

    def part(first: int, last: int) -> tuple[Array, Array]:
        room = matrix.starts[last] - matrix.starts[first]
        columns, blocks = np.empty(room, np.int64), np.empty((room, *matrix.blocks.shape[1:]))
        used = _interpolation(
            smoother.side, first, last, *matrix, smoother.pivots, groups, damping, faint,
            np.full(count, -1), counts, columns, blocks,
        )  # fmt: skip
        return columns[:used], blocks[:used]

    return _stack(counts, threads.over_ranges(part, matrix.rows, matrix.grain))


@kernel
def _transpose(
    side: Size, starts: Array, columns: Array, blocks: Array, ends: Array, rows: Array, out: Array
) -> None:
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


def transpose(matrix: Matrix, width: int) -> Matrix:
    """The transpose of a matrix with ``width`` block columns."""
    ends = np.zeros(width + 2, np.int64)
    rows, blocks = np.empty_like(matrix.columns), np.empty_like(matrix.blocks)
    _transpose(size(blocks.shape[1]), *matrix, ends, rows, blocks)
    return Matrix(ends[:-1], rows, blocks)


@kernel
def _count_product(
    first: int, last: int, left: tuple[Array, ...], right: tuple[Array, ...], marks: Array,
    counts: Array,
) -> None:  # fmt: skip
    seen, at = pointer(marks), pointer(right[1])
    for i in range(first, last):
        count = 0
        for e in range(left[0][i], left[0][i + 1]):
            j = left[1][e]
            for f in range(right[0][j], right[0][j + 1]):
                count += seen[at[f]] != i
                seen[at[f]] = i
        counts[i] = count


@kernel
def _product(
    side: Size, first: int, last: int, left: tuple[Array, ...], right: tuple[Array, ...],
    square: bool, marks: Array, sums: Array, starts: Array, columns: Array, blocks: Array,
) -> None:  # fmt: skip
    k = len(side)
    out, place, at, factor = pointer(sums), pointer(marks), pointer(right[1]), scratch(side)
    for i in range(first, last):
        row = used = starts[i]
        if square:
            place[i], columns[used], used = used, i, used + 1
        for e in range(left[0][i], left[0][i + 1]):
            j = left[1][e]
            for m in range(k * k):  # a copy, which can stay in registers
                factor[m] = pointer(left[2])[e * k * k + m]
            for f in range(right[0][j], right[0][j + 1]):
                if place[at[f]] < row:
                    place[at[f]], columns[used], used = used, at[f], used + 1
                other = offset(pointer(right[2]), f * k * k)
                target = offset(out, (place[at[f]] - row) * padded_size(side))
                add_product(side, target, factor, other)
        unload(side, out, used - row, offset(pointer(blocks), row * k * k))


def product(left: Matrix, right: Matrix, width: int, square: bool) -> Matrix:
    """left × right, where right has ``width`` block columns."""
    k, factors = left.blocks.shape[1], (tuple(left), tuple(right))
    starts = np.zeros(left.rows + 1, np.int64)
    threads.over_ranges(
        lambda first, last: _count_product(first, last, *factors, np.full(width, -1), starts[1:]),
        left.rows,
        left.grain,
    )
    longest = starts.max()
    np.cumsum(starts, out=starts)
    out = Matrix(starts, np.empty(starts[-1], np.int64), np.empty((starts[-1], k, k)))

    def part(first: int, last: int) -> None:
        work = np.full(width, -1), padded_blocks(longest, k)
        _product(size(k), first, last, *factors, square, *work, *out)

    threads.over_ranges(part, left.rows, left.grain // 4 + 1)
    return out
