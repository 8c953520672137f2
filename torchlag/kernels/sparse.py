"""Sparse matrices of small square blocks: assembly from a graph, and products."""

from typing import NamedTuple

import numpy as np

from . import threads
from .blocks import add_row_image
from .jit import Array, Size, brief, kernel, offset, pointer, scratch, size

GRAIN = 600_000  # matrix entries that make a thread worth waking


class Matrix(NamedTuple):
    """Compressed rows of blocks. In a square matrix each row begins with its diagonal block."""

    starts: Array  # (rows + 1,)
    columns: Array  # (entries,)
    blocks: Array  # (entries, k, k)

    @property
    def rows(self) -> int:
        """The number of block rows."""
        return len(self.starts) - 1

    @property
    def grain(self) -> int:
        """The number of rows that make a thread worth waking."""
        return GRAIN * self.rows // max(self.blocks.size, 1) + 1


@brief
def _pattern(
    pairs: Array, springs: Array, starts: Array, columns: Array, sources: Array, marks: Array,
    places: Array, ends: Array,
) -> None:  # fmt: skip
    """List each row's edges, and give those with the same other end one entry."""
    n, total = len(marks), len(pairs) + len(springs)
    for e in range(total):
        edge = pairs[e] if e < len(pairs) else springs[e - len(pairs)]
        ends[edge[0] + 2] += 1
        ends[edge[1] + 2] += 1
    for i in range(n):
        ends[i + 2] += ends[i + 1]
    for e in range(total):
        edge = pairs[e] if e < len(pairs) else springs[e - len(pairs)]
        for end in range(2):
            at = ends[edge[end] + 1]
            sources[at], places[at], ends[edge[end] + 1] = e, edge[1 - end], at + 1
    used = 0
    for i in range(n):
        starts[i], columns[used] = used, i
        used += 1
        for at in range(ends[i], ends[i + 1]):
            j = places[at]
            if marks[j] <= starts[i]:
                marks[j], columns[used] = used, j
                used += 1
            places[at] = marks[j]
    starts[n] = used


@kernel
def _fill(
    side: Size, first: int, last: int, ends: Array, sources: Array, places: Array, blocks: Array,
    scales: Array, directions: Array, stiffness: Array, drags: Array, diagonal: Array,
    starts: Array, out: Array,
) -> None:  # fmt: skip
    k = len(side)
    entries, block, total = pointer(out), scratch(side), scratch(side)
    for e in range(starts[first] * k * k, starts[last] * k * k):
        entries[e] = 0.0
    for i in range(first, last):
        for m in range(k * k):
            total[m] = pointer(diagonal)[i * k * k + m]
        for at in range(ends[i], ends[i + 1]):
            e = sources[at]
            if e < len(blocks):
                for m in range(k * k):
                    block[m] = scales[e] * pointer(blocks)[e * k * k + m]
            else:
                along = offset(pointer(directions), (e - len(blocks)) * (k - 1))
                weight = stiffness[e - len(blocks)]
                drag = drags[e - len(blocks)] if len(drags) else 0.0
                for r in range(k):
                    for c in range(k):
                        inside = r < k - 1 and c < k - 1
                        value = weight * along[r] * along[c] if inside else 0.0
                        block[r * k + c] = value + drag if inside and r == c else value
            entry = offset(entries, places[at] * k * k)
            for m in range(k * k):
                entry[m] -= block[m]
                total[m] += block[m]
        for m in range(k * k):
            entries[starts[i] * k * k + m] = total[m]


def laplacian(
    diagonal: Array,
    pairs: Array,
    blocks: Array,
    scales: Array,
    springs: tuple[Array, Array, Array] | None = None,
    drags: Array | None = None,
) -> Matrix:
    """The matrix of Σ uᵢᵀ Dᵢ uᵢ + Σ scale (uᵢ − uⱼ)ᵀ B (uᵢ − uⱼ) + Σ stiffness ⟨n, uᵢ − uⱼ⟩².

    ``springs`` holds the last sum's pairs, directions n and stiffnesses. The directions lack the
    last coordinate, which is zero. ``drags`` adds drag × |uᵢ − uⱼ|², also without that
    coordinate, to each spring. A pair may be listed many times.
    """
    n, k, _ = diagonal.shape
    spring_pairs, directions, stiffness = springs or (pairs[:0], np.empty((0, 1)), scales[:0])
    drags = scales[:0] if drags is None else drags
    halves = 2 * (len(pairs) + len(spring_pairs))
    starts, columns = np.empty(n + 1, np.int64), np.empty(n + halves, np.int64)
    sources, places = np.empty((2, halves), np.int64)
    ends = np.zeros(n + 2, np.int64)
    _pattern(pairs, spring_pairs, starts, columns, sources, np.zeros(n, np.int64), places, ends)
    matrix = Matrix(starts, columns[: starts[n]], np.empty((starts[n], k, k)))
    parts = ends, sources, places, blocks, scales, directions, stiffness, drags, diagonal, starts
    threads.over_ranges(
        lambda first, last: _fill(size(k), first, last, *parts, matrix.blocks), n, matrix.grain
    )
    return matrix


@kernel
def _multiply(
    side: Size, first: int, last: int, starts: Array, columns: Array, blocks: Array,
    vector: Array, out: Array,
) -> None:  # fmt: skip
    k = len(side)
    total, x, at = scratch(side), pointer(vector), pointer(columns)
    for i in range(first, last):
        for r in range(k):
            total[r] = 0.0
        add_row_image(side, total, 1.0, pointer(blocks), at, starts[i], starts[i + 1], x)
        for r in range(k):
            pointer(out)[i * k + r] = total[r]


def multiply(matrix: Matrix, vector: Array) -> Array:
    """matrix × vector, for a vector of shape (columns, k)."""
    k = vector.shape[1]
    out = np.empty((matrix.rows, k))
    threads.over_ranges(
        lambda first, last: _multiply(size(k), first, last, *matrix, vector, out),
        matrix.rows,
        matrix.grain,
    )
    return out
