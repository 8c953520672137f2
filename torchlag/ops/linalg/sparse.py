"""Symmetric sparse matrices of small square blocks: their storage, products and sweeps.

Large ones are bound by the speed of memory. So a pair of rows has one block, which is kept with
whichever of them a sweep comes to later. That row reads the earlier one's unknowns and adds to its
sums, in the same pass.

Sweeps go in an order that does not depend on the number of threads. Runs of rows go side by side,
then the seams between pairs of runs, and so on up a tree. A row only touches those below it in the
tree, so threads never write to the same place.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    Array,
    Float2D,
    Float3D,
    Int1D,
    Int2D,
    Pointer,
    Side,
    Size,
    gil_kernel,
    inline,
    kernel,
    offset,
    pointer,
    prefetch,
    scratch,
    size,
)
from .blocks import add_row_product, add_row_transposes, factorize, solve_lower, solve_upper

GRAIN = 50_000  # numbers in a matrix that make a thread worth waking
_PREFETCH = 768  # numbers that a sweep asks for before it needs them
_MAX_DEPTH = 4  # a sweep has up to 2 to this power runs


class BlockRows(NamedTuple):
    """Compressed rows of blocks."""

    starts: Array  # (rows + 1,)
    columns: Array  # (entries,)
    blocks: Array  # (entries, k, k)

    @property
    def grain(self) -> int:
        """The number of rows that make a thread worth waking."""
        return GRAIN * (len(self.starts) - 1) // max(self.blocks.size, 1) + 1


class SweepOrder(NamedTuple):
    """The order of a sweep."""

    rows: Array
    ranks: Array  # each row's place in it
    stages: Sequence[Sequence[tuple[int, int]]]  # the ranges of places that can go side by side

    def run(self, loop: Callable[[int, int], None], backward: bool = False) -> None:
        """Call ``loop(first, last)`` on each range."""
        for stage in self.stages[:: -1 if backward else 1]:
            threads.each(lambda part: loop(*part), stage)


class Matrix(NamedTuple):
    """Rows in the order of a sweep. Each has its diagonal block, then those of earlier rows."""

    half: BlockRows
    order: SweepOrder


class Graph(NamedTuple):
    """A matrix's whole rows, in their own order and with the diagonal first."""

    starts: Array
    columns: Array
    entries: Array  # twice each block's place in the half, plus 1 if it is transposed


def on_range(loop: Callable[..., None], side: Size, *rest: object) -> Callable[[int, int], None]:
    """A kernel of a block size, a range of rows and these arguments, as a function of the range."""
    return lambda first, last: loop(side, first, last, *rest)


@kernel
def _reach(pairs: Int2D, furthest: Int1D) -> None:
    for e in range(len(pairs)):
        i, j = min(pairs[e, 0], pairs[e, 1]), max(pairs[e, 0], pairs[e, 1])
        furthest[i] = max(furthest[i], j)


@kernel
def _arrange(runs: int, ranks: Int1D, rows: Int1D, ends: Int1D) -> None:
    """Sort rows by the lowest node of a heap over the runs that holds their later neighbours.

    ``ranks`` comes with the last neighbour of each row. The last nodes go first.
    """
    n = len(rows)
    per_row = runs / n
    for i in range(n):
        low, high = runs + int(i * per_row), runs + int(ranks[i] * per_row)
        while low != high:
            low, high = low >> 1, high >> 1
        ranks[i] = 2 * runs - 1 - low
        ends[ranks[i] + 2] += 1
    for k in range(2, len(ends)):
        ends[k] += ends[k - 1]
    for i in range(n):
        node = ranks[i]
        ranks[i] = ends[node + 1]
        rows[ranks[i]], ends[node + 1] = i, ranks[i] + 1


def sweep_order(n: int, k: int, *pairs: Array) -> SweepOrder:
    """That of a matrix with k × k blocks, on the diagonal and at these pairs."""
    grains = (n + len(pairs[0])) * k * k // GRAIN
    depth = min(1 + (grains // 32).bit_length(), _MAX_DEPTH) if grains >= 2 else 0
    ranks, rows, ends = np.arange(n), np.empty(n, np.int64), np.zeros((2 << depth) + 1, np.int64)
    for some in pairs:
        _reach(some, ranks)
    _arrange(1 << depth, ranks, rows, ends)
    parts = itertools.pairwise(ends.tolist())
    stages = [list(itertools.islice(parts, 1 << level)) for level in range(depth, -1, -1)]
    return SweepOrder(rows, ranks, stages)


@gil_kernel
def mirror(
    starts: Int1D, columns: Int1D, out_starts: Int1D, out_columns: Int1D, entries: Int1D
) -> None:
    """Write a half's ``Graph``. Its starts need room for one more."""
    n, ends = len(starts) - 1, offset(pointer(out_starts), 1)
    for i in range(n + 2):
        out_starts[i] = 0
    for rank in range(n):
        ends[columns[starts[rank]] + 1] += starts[rank + 1] - starts[rank]
        for e in range(starts[rank] + 1, starts[rank + 1]):
            ends[columns[e] + 1] += 1
    for i in range(n):
        ends[i + 1] += ends[i]
    for rank in range(n):
        i = columns[starts[rank]]
        for e in range(starts[rank], starts[rank + 1]):
            j, at = columns[e], ends[i]
            out_columns[at], entries[at], ends[i] = j, 2 * e, at + 1
            if j != i:
                at = ends[j]
                out_columns[at], entries[at], ends[j] = i, 2 * e + 1, at + 1


def graph_of(matrix: Matrix) -> Graph:
    """Find the whole rows."""
    (starts, columns, _), n = matrix.half, len(matrix.order.rows)
    out = np.empty(n + 2, np.int64), *np.empty((2, 2 * len(columns) - n), np.int64)
    mirror(starts, columns, *out)
    return Graph(out[0][:-1], *out[1:])


@inline
def _fetch_ahead(side: Size, blocks: Pointer, begin: int, end: int, backward: bool) -> None:
    """A processor does not foresee a sweep that goes down the rows and up each one."""
    k = len(side)
    if k > 1:
        for m in range(begin * k * k, end * k * k, 8):
            prefetch(offset(blocks, m - _PREFETCH if backward else m + _PREFETCH))


@kernel
def _multiply(
    side: Side, first: int, last: int, starts: Int1D, columns: Int1D, blocks: Float3D,
    vector: Float2D, out: Float2D, is_half: bool,
) -> None:  # fmt: skip
    k = len(side)
    total, x, at, a = scratch(side), pointer(vector), pointer(columns), pointer(blocks)
    for row in range(first, last):
        begin, end = starts[row], starts[row + 1]
        i = at[begin] if is_half else row
        _fetch_ahead(side, a, begin, end, False)
        for r in range(k):
            total[r] = 0.0
        add_row_product(side, total, 1.0, a, at, begin, end, x)
        for r in range(k):
            pointer(out)[i * k + r], total[r] = total[r], x[i * k + r] if is_half else 0.0
        if is_half:
            add_row_transposes(side, pointer(out), a, at, begin + 1, end, total)


def multiply(matrix: Matrix, vector: Array) -> Array:
    """matrix × vector, for a vector of shape (n, k)."""
    side, out = size(vector.shape[1]), np.empty_like(vector)
    matrix.order.run(on_range(_multiply, side, *matrix.half, vector, out, True))
    return out


def multiply_rows(rows: BlockRows, vector: Array) -> Array:
    """The same, for a matrix that is stored whole."""
    side, out = size(vector.shape[1]), np.empty((len(rows.starts) - 1, vector.shape[1]))
    threads.over_ranges(on_range(_multiply, side, *rows, vector, out, False), len(out), rows.grain)
    return out


@kernel
def _factorize_diagonal(
    side: Side, first: int, last: int, starts: Int1D, blocks: Float3D, pivots: Float3D
) -> None:
    k = len(side)
    for rank in range(first, last):
        block, pivot = offset(pointer(blocks), starts[rank] * k * k), pointer(pivots[rank])
        for m in range(k * k):
            pivot[m] = block[m]
        factorize(side, pivot, block)


@kernel
def _relax(
    side: Side, first: int, last: int, backward: bool, starts: Int1D, columns: Int1D,
    blocks: Float3D, pivots: Float3D, rhs: Float2D, vector: Float2D, rest: Float2D,
) -> None:  # fmt: skip
    k = len(side)
    total, x, at, a = scratch(side), pointer(vector), pointer(columns), pointer(blocks)
    for step in range(last - first):
        rank = last - 1 - step if backward else first + step
        begin, end = starts[rank], starts[rank + 1]
        i, pivot = at[begin], offset(pointer(pivots), rank * k * k)
        _fetch_ahead(side, a, begin, end, backward)
        for r in range(k):
            total[r] = pointer(rhs)[i * k + r]
        add_row_product(side, total, -1.0, a, at, begin + 1, end, x)
        solve_lower(side, pivot, total, 1)
        solve_upper(side, pivot, total, 1)
        for r in range(k):
            x[i * k + r], total[r], pointer(rest)[i * k + r] = total[r], -total[r], 0.0
        add_row_transposes(side, pointer(rest), a, at, begin + 1, end, total)


class GaussSeidel:
    """Block Gauss-Seidel sweeps. A backward one is the adjoint of a forward one."""

    def __init__(self, matrix: Matrix) -> None:
        (starts, _, blocks), n = matrix.half, len(matrix.order.rows)
        self.matrix, self.side = matrix, size(blocks.shape[1])
        self.pivots = np.empty((n, *blocks.shape[1:]))  # in the order of a sweep
        loop = on_range(_factorize_diagonal, self.side, starts, blocks, self.pivots)
        threads.over_ranges(loop, n, matrix.half.grain)

    def _sweep(self, backward: bool, *vectors: Array) -> None:
        half, order = self.matrix
        order.run(on_range(_relax, self.side, backward, *half, self.pivots, *vectors), backward)

    def forward(self, rhs: Array) -> tuple[Array, Array]:
        """A first solution, and its residual."""
        solution, residual = np.empty_like(rhs), np.empty_like(rhs)
        self._sweep(False, rhs, solution, residual)
        return solution, residual

    def backward(self, rhs: Array, solution: Array) -> None:
        """Improve a solution in place."""
        rest = rhs.copy()
        self._sweep(True, rest, solution, rest)
