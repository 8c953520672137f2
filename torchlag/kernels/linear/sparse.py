"""Sparse matrices of small square blocks: assembly from a graph, and products."""

from typing import NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    Array,
    Pointer,
    Size,
    brief,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from .blocks import add_row_image
from .vectors import pair_along, pair_push

GRAIN = 100_000  # matrix entries that make a thread worth waking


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


class Springs(NamedTuple):
    """The form Σ stiffness ⟨direction, yᵢ − yⱼ⟩² on rows (y, φ)."""

    pairs: Array
    directions: Array
    stiffness: Array


_NO_SPRINGS = Springs(np.empty((0, 2), np.int64), np.empty((0, 1)), np.empty(0))


@inline
def _carve(work: Array, n: int, edges: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Where each row's edges end, a mark for each row, and each edge's source and entry."""
    ends = pointer(work)
    sources = offset(ends, 2 * n + 2)
    return ends, offset(ends, n + 2), sources, offset(sources, 2 * edges)


@brief
def find_pattern(pairs: Array, springs: Array, starts: Array, columns: Array, work: Array) -> int:
    """List each row's edges, and give those with the same other end one entry. Counts those."""
    n, total = len(starts) - 1, len(pairs) + len(springs)
    ends, marks, sources, places = _carve(work, n, total)
    for i in range(2 * n + 2):
        ends[i] = 0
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
    return used


@kernel
def fill_rows(
    side: Size, first: int, last: int, work: Array, blocks: Array, scales: Array,
    directions: Array, stiffness: Array, starts: Array, out: Array,
) -> None:  # fmt: skip
    """Write some rows of the Laplacian. If its blocks are numbers, the last of each is taken."""
    k, stride = len(side), blocks.shape[1] ** 2
    given = offset(pointer(blocks), stride - k * k)
    ends, _, sources, places = _carve(work, len(starts) - 1, len(blocks) + len(stiffness))
    entries, block, total = pointer(out), scratch(side), scratch(side)
    for e in range(starts[first] * k * k, starts[last] * k * k):
        entries[e] = 0.0
    for i in range(first, last):
        for m in range(k * k):
            total[m] = 0.0
        for at in range(ends[i], ends[i + 1]):
            e = sources[at]
            if e < len(blocks):
                for m in range(k * k):
                    block[m] = scales[e] * given[e * stride + m]
            else:
                along = offset(pointer(directions), (e - len(blocks)) * (k - 1))
                weight = stiffness[e - len(blocks)]
                for r in range(k):
                    for c in range(k):
                        inside = r < k - 1 and c < k - 1
                        block[r * k + c] = weight * along[r] * along[c] if inside else 0.0
            entry = offset(entries, places[at] * k * k)
            for m in range(k * k):
                entry[m] -= block[m]
                total[m] += block[m]
        for m in range(k * k):
            entries[starts[i] * k * k + m] = total[m]


def laplacian(
    n: int,
    pairs: Array,
    blocks: Array,
    scales: Array,
    springs: Springs | None = None,
    block: int = 0,
) -> Matrix:
    """The matrix of Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) and the springs. Pairs may repeat."""
    k, springs = block or blocks.shape[1], springs or _NO_SPRINGS
    tied, forces = springs.pairs, springs[1:]
    halves = 2 * (len(pairs) + len(tied))
    starts, columns = np.empty(n + 1, np.int64), np.empty(n + halves, np.int64)
    work = np.empty(2 * (n + 1 + halves), np.int64)
    used = find_pattern(pairs, tied, starts, columns, work)
    out = np.empty((used, k, k))
    threads.over_ranges(
        lambda first, last: fill_rows(
            size(k), first, last, work, blocks, scales, *forces, starts, out
        ),
        n,
        GRAIN * n // out.size + 1,
    )
    return Matrix(starts, columns[:used], out)


@brief
def anchor(starts: Array, blocks: Array, volumes: Array, damping: Array) -> None:
    """Add the volumes in y and the damping in φ. With no damping, hold the largest cell's φ."""
    last, held = blocks.shape[1] - 1, 0
    for i in range(len(volumes)):
        for a in range(last):
            blocks[starts[i], a, a] += volumes[i]
        if len(damping):
            blocks[starts[i], last, last] += damping[i]
        if volumes[i] > volumes[held]:
            held = i
    if len(damping) == 0:
        blocks[starts[held], last, last] += max(blocks[starts[held], last, last], volumes[held])


@brief
def add_springs(out: Array, pairs: Array, directions: Array, stiffness: Array, step: Array) -> None:
    """Add the springs' matrix times a step."""
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        pair_push(out, i, j, directions, e, stiffness[e] * pair_along(step, i, j, directions, e))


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
