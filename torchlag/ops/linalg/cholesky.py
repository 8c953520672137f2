"""Block Cholesky factorisation for graphs of up to some thousand nodes.

The graph changes at nearly every Newton step, so the ordering must be as cheap as the numbers.
Minimum degree on rows of bits gives the order and the fill in one pass.
"""

import numpy as np

from ..runtime.jit import (
    Array,
    Float1D,
    Float2D,
    Float3D,
    Int1D,
    Pointer,
    Side,
    count_bits,
    gil_kernel,
    helper,
    kernel,
    lowest_bit,
    offset,
    pointer,
    scratch,
    size,
)
from .blocks import (
    add_block,
    add_product,
    add_row_product,
    add_times,
    factorize,
    padded_blocks,
    padded_size,
    solve_lower,
    solve_upper,
    unload,
)
from .sparse import Matrix, graph_of


@gil_kernel
def eliminate(starts: Int1D, columns: Int1D, marks: Int1D, work: Int1D, fill_starts: Int1D) -> None:
    """Eliminate nodes of least degree. Row i of the bits is left with i's later neighbours.

    ``marks`` has n + 1 rows of bits, and ``work`` 6 n numbers, of which the first n are the order.
    """
    n, bits, order = len(starts) - 1, pointer(marks), pointer(work)
    words, rank, degree = (n + 63) // 64, offset(order, n), offset(order, 2 * n)
    for word in range((n + 1) * words):
        bits[word] = 0
    for i in range(n):
        degree[i] = starts[i + 1] - starts[i] - 1
        for e in range(starts[i] + 1, starts[i + 1]):
            bits[i * words + (columns[e] >> 6)] |= 1 << (columns[e] & 63)
    fill_starts[0], i, least = 0, n, 0
    for step in range(n):
        while i < n and degree[i] > least:  # go on round the nodes, and look anew at the end
            i += 1
        if i == n:
            i, least = 0, n
            for j in range(n):
                least = min(least, degree[j])
            while degree[i] > least:
                i += 1
        fill_starts[step + 1] = fill_starts[step] + degree[i] + 1
        order[step], rank[i], degree[i] = i, step, n
        own = offset(bits, i * words)
        for word in range(words):
            rest = own[word]
            while rest != 0:
                j = 64 * word + lowest_bit(rest)
                rest &= rest - 1
                other, count = offset(bits, j * words), -2
                for m in range(words):
                    other[m] |= own[m]
                    count += count_bits(other[m])
                other[i >> 6] &= ~(1 << (i & 63))
                other[j >> 6] &= ~(1 << (j & 63))
                degree[j] = count


@helper
def _list_fill(n: int, bits: Pointer, order: Pointer, fill_starts: Pointer, fill: Pointer) -> None:
    """Write each row of the factor as ranks, in rising order."""
    words = (n + 63) // 64
    rank, spare = offset(order, n), offset(bits, n * words)
    for step in range(n):
        for word in range(words):
            rest = bits[order[step] * words + word]
            while rest != 0:
                j = rank[64 * word + lowest_bit(rest)]
                spare[j >> 6] |= 1 << (j & 63)
                rest &= rest - 1
        at = fill_starts[step]
        fill[at] = step
        for word in range(step >> 6, words):
            rest, spare[word] = spare[word], 0
            while rest != 0:
                at += 1
                fill[at] = 64 * word + lowest_bit(rest)
                rest &= rest - 1


@kernel
def factorize_rows(
    side: Side, starts: Int1D, columns: Int1D, entries: Int1D, blocks: Float3D, bits: Int1D,
    work: Int1D, fill_starts: Int1D, fill: Int1D, factor: Float3D, sums: Float1D,
) -> None:  # fmt: skip
    """A = UᵀU by rows. Each finished row waits in a list at the next row that it must update."""
    k, n, order = len(side), len(starts) - 1, pointer(work)
    _list_fill(n, pointer(bits), order, pointer(fill_starts), pointer(fill))
    rank, place, head = offset(order, n), offset(order, 2 * n), offset(order, 3 * n)
    link, cursor = offset(order, 4 * n), offset(order, 5 * n)
    u, a, at, left = pointer(factor), pointer(blocks), pointer(fill), scratch(side)
    for i in range(n):
        head[i] = -1
    for i in range(n):
        first, last = fill_starts[i], fill_starts[i + 1]
        for e in range(first, last):
            place[at[e]] = (e - first) * padded_size(side)
        link[i], cursor[i], row = head[i], first, i
        while row >= 0:
            following, end = link[row], fill_starts[row + 1]
            if row != i:
                for r in range(k):
                    for m in range(k):
                        left[r * k + m] = -u[(cursor[row] * k + m) * k + r]
                for e in range(cursor[row], end):
                    target = offset(pointer(sums), place[at[e]])
                    add_product(side, target, left, offset(u, e * k * k))
            cursor[row] += 1
            if cursor[row] < end:
                link[row], head[at[cursor[row]]] = head[at[cursor[row]]], row
            row = following
        pivot = offset(u, first * k * k)
        unload(side, pointer(sums), last - first, pivot)
        for e in range(starts[order[i]], starts[order[i] + 1]):
            if rank[columns[e]] >= i:
                target = offset(pivot, place[rank[columns[e]]] // padded_size(side) * k * k)
                add_block(side, target, 1.0, offset(a, entries[e] // 2 * k * k), entries[e] & 1)
        factorize(side, pivot, offset(a, entries[starts[order[i]]] // 2 * k * k))
        for e in range(first + 1, last):
            for c in range(k):
                solve_lower(side, pivot, offset(u, e * k * k + c), k)
    for e in range(len(fill)):  # from ranks to nodes, for the solves
        at[e] = order[at[e]]


@gil_kernel
def substitute(
    side: Side, order: Int1D, starts: Int1D, fill: Int1D, factor: Float3D, vector: Float2D
) -> None:
    """Overwrite a right-hand side with the solution."""
    k, n = len(side), len(vector)
    u, x, at = pointer(factor), pointer(vector), pointer(fill)
    for i in range(n):
        own = offset(x, order[i] * k)
        solve_lower(side, offset(u, starts[i] * k * k), own, 1)
        for e in range(starts[i] + 1, starts[i + 1]):
            for r in range(k):
                add_times(side, offset(x, at[e] * k), -own[r], offset(u, (e * k + r) * k))
    for i in range(n - 1, -1, -1):
        own = offset(x, order[i] * k)
        add_row_product(side, own, -1.0, u, at, starts[i] + 1, starts[i + 1], x)
        solve_upper(side, offset(u, starts[i] * k * k), own, 1)


class Cholesky:
    """The factor of a symmetric positive definite matrix. Calling it solves a system."""

    def __init__(self, matrix: Matrix) -> None:
        graph, blocks = graph_of(matrix), matrix.half.blocks
        n, k = len(graph.starts) - 1, blocks.shape[1]
        bits, work = np.empty((n + 1) * ((n + 63) // 64), np.int64), np.empty(6 * n, np.int64)
        starts = np.empty(n + 1, np.int64)
        eliminate(graph.starts, graph.columns, bits, work, starts)
        fill, factor = np.empty(starts[n], np.int64), np.empty((starts[n], k, k))
        factorize_rows(
            size(k), *graph, blocks, bits, work, starts, fill, factor, padded_blocks(n, k)
        )
        self._factor = size(k), work, starts, fill, factor

    def __call__(self, vector: Array) -> Array:
        solution = vector.copy()
        substitute(*self._factor, solution)
        return solution
