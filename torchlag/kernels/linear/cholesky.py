"""Block Cholesky factorisation for graphs of up to some thousand nodes.

The graph changes at nearly every Newton step, so the ordering must be as cheap as the numbers.
Minimum degree on rows of bits gives the order and the fill in one pass.
"""

from typing import Any

import numpy as np
from numba.core import types

from ..runtime.jit import (
    Array,
    Size,
    brief,
    helper,
    intrinsic,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from .blocks import (
    add_product,
    add_row_image,
    add_times,
    factorize,
    padded_blocks,
    padded_size,
    solve_lower,
    solve_upper,
    unload,
)
from .sparse import Matrix


@intrinsic
def _count_bits(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.int64), generate


@brief
def _eliminate(starts: Array, columns: Array, bits: Array, work: Array, fill_starts: Array) -> None:
    """Eliminate nodes of least degree. Row i of ``bits`` is left with i's later neighbours."""
    n, words = work.shape[1], bits.shape[1]
    order, rank, degree = pointer(work[0]), pointer(work[1]), pointer(work[2])
    for i in range(n):
        degree[i] = starts[i + 1] - starts[i] - 1
        for e in range(starts[i] + 1, starts[i + 1]):
            bits[i, columns[e] >> 6] |= 1 << (columns[e] & 63)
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
        own = offset(pointer(bits), i * words)
        for word in range(words):
            rest = own[word]
            while rest != 0:
                j = 64 * word + _count_bits((rest & -rest) - 1)
                rest &= rest - 1
                other, count = offset(pointer(bits), j * words), -2
                for m in range(words):
                    other[m] |= own[m]
                    count += _count_bits(other[m])
                other[i >> 6] &= ~(1 << (i & 63))
                other[j >> 6] &= ~(1 << (j & 63))
                degree[j] = count


@helper
def _list_fill(bits: Array, work: Array, fill_starts: Array, fill: Array) -> None:
    """Write each row of the factor as ranks, in rising order."""
    n, words = work.shape[1], bits.shape[1]
    order, rank, spare = work[0], work[1], bits[n]
    for step in range(n):
        for word in range(words):
            rest = bits[order[step], word]
            while rest != 0:
                j = rank[64 * word + _count_bits((rest & -rest) - 1)]
                spare[j >> 6] |= 1 << (j & 63)
                rest &= rest - 1
        at = fill_starts[step]
        fill[at] = step
        for word in range(step >> 6, words):
            rest, spare[word] = spare[word], 0
            while rest != 0:
                at += 1
                fill[at] = 64 * word + _count_bits((rest & -rest) - 1)
                rest &= rest - 1


@kernel
def _factorize(
    side: Size, starts: Array, columns: Array, blocks: Array, bits: Array, work: Array,
    fill_starts: Array, fill: Array, factor: Array, sums: Array,
) -> None:  # fmt: skip
    """A = UᵀU by rows. Each finished row waits in a list at the next row that it must update."""
    k, n = len(side), work.shape[1]
    _list_fill(bits, work, fill_starts, fill)
    order, rank, place = pointer(work[0]), pointer(work[1]), pointer(work[2])
    head, link, cursor = pointer(work[3]), pointer(work[4]), pointer(work[5])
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
                for m in range(k * k):
                    target[m] += a[e * k * k + m]
        factorize(side, pivot, offset(a, starts[order[i]] * k * k))
        for e in range(first + 1, last):
            for c in range(k):
                solve_lower(side, pivot, offset(u, e * k * k + c), k)
    for e in range(len(fill)):  # from ranks to nodes, for the solves
        at[e] = order[at[e]]


@brief
def _solve(
    side: Size, order: Array, starts: Array, fill: Array, factor: Array, vector: Array
) -> None:
    k, n = len(side), len(order)
    u, x, at = pointer(factor), pointer(vector), pointer(fill)
    for i in range(n):
        own = offset(x, order[i] * k)
        solve_lower(side, offset(u, starts[i] * k * k), own, 1)
        for e in range(starts[i] + 1, starts[i + 1]):
            for r in range(k):
                add_times(side, offset(x, at[e] * k), -own[r], offset(u, (e * k + r) * k))
    for i in range(n - 1, -1, -1):
        own = offset(x, order[i] * k)
        add_row_image(side, own, -1.0, u, at, starts[i] + 1, starts[i + 1], x)
        solve_upper(side, offset(u, starts[i] * k * k), own, 1)


class Cholesky:
    """The factor of a symmetric positive definite matrix. Calling it solves a system."""

    def __init__(self, matrix: Matrix) -> None:
        n, k = matrix.rows, matrix.blocks.shape[1]
        bits = np.zeros((n + 1, (n + 63) // 64), np.int64)  # the last row is spare
        work, starts = np.empty((6, n), np.int64), np.empty(n + 1, np.int64)
        _eliminate(matrix.starts, matrix.columns, bits, work, starts)
        fill, factor = np.empty(starts[n], np.int64), np.empty((starts[n], k, k))
        _factorize(size(k), *matrix, bits, work, starts, fill, factor, padded_blocks(n, k))
        self._factor = size(k), work[0], starts, fill, factor

    def __call__(self, vector: Array) -> Array:
        solution = vector.copy()
        _solve(*self._factor, solution)
        return solution
