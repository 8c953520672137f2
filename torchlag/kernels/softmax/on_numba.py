"""The soft argmax on the CPU. Every inner loop runs over one tile, so it vectorises."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..cells.prune import Candidates
from ..runtime import threads
from ..runtime.jit import HUGE, Array, Pointer, helper, inline, kernel, offset, pointer
from .tiles import TILE, Tiles

Result = TypeVar("Result")
Frame = tuple[Array, Array, Array, Array, Array, float]  # z, weights, starts, cells, affine, 1/ε

_TAYLOR = tuple(1 / math.factorial(k) for k in range(14, -1, -1))
_SPARE = 4  # rows of the work space that come before the candidates' shares
_LOWEST = -60.0  # a share below e to this power counts as none
_LEADING = 0.2  # a pair with this much of a cell's overlap in a tile is listed, however faint
_FEW, _CHEAP = 5, 2000  # all pairs are listed if Σ candidates² ≤ _FEW × Σ candidates + _CHEAP
_NOTHING = np.empty((0, 0))


@inline
def _exp(x: float) -> float:
    """e^x for x ≤ 0 as (e^(x/64))^64. The library's exp does not vectorise; this is 4× as fast."""
    small, total = max(x, _LOWEST) * (1 / 64), 0.0
    for k in range(len(_TAYLOR)):
        total = total * small + _TAYLOR[k]
    for _ in range(6):
        total *= total
    return total if x > _LOWEST else 0.0


@inline
def _scores(rows: Array, tile: int, table: Array, cell: int, base: int, out: Pointer) -> None:
    """⟨rows[:, s], table[cell] − table[base]⟩ for the tile's samples."""
    for s in range(TILE):
        out[s] = 0.0
    for a in range(len(rows)):
        factor, row = table[cell, a] - table[base, a], offset(pointer(rows[a]), tile * TILE)
        for s in range(TILE):
            out[s] += factor * row[s]


@inline
def _dot(left: Pointer, right: Pointer) -> float:
    total = 0.0
    for s in range(TILE):
        total += left[s] * right[s]
    return total


@helper
def _shares(frame: Frame, tile: int, work: Pointer) -> None:
    """Fill ``work``: rows of top scores and normalisers, two spares, then each candidate's p."""
    z, _, starts, cells, affine, sharpness = frame
    first, count = starts[tile], starts[tile + 1] - starts[tile]
    top, total = work, offset(work, TILE)
    for s in range(TILE):
        top[s], total[s] = 0.0, 0.0
    for k in range(count):
        p = offset(work, (_SPARE + k) * TILE)
        _scores(z, tile, affine, cells[first + k], cells[first], p)
        for s in range(TILE):
            top[s] = max(top[s], p[s])
    if count == 1:
        for s in range(TILE):
            total[s] = work[_SPARE * TILE + s] = 1.0
        return
    for k in range(count):
        p = offset(work, (_SPARE + k) * TILE)
        for s in range(TILE):
            p[s] = _exp((p[s] - top[s]) * sharpness)
        for s in range(TILE):
            total[s] += p[s]
    for s in range(TILE):
        work[2 * TILE + s] = 1 / total[s]
    for k in range(count):
        p = offset(work, (_SPARE + k) * TILE)
        for s in range(TILE):
            p[s] *= work[2 * TILE + s]


@helper
def _covary(frame: Frame, tile: int, rows: Array, table: Array, work: Pointer) -> None:
    """Multiply each p by its score's departure from the sample's mean score."""
    starts, cells = frame[2], frame[3]
    first, count = starts[tile], starts[tile + 1] - starts[tile]
    mean, score = work, offset(work, TILE)
    total, leader = offset(work, 2 * TILE), offset(work, (_SPARE - 1) * TILE)
    for s in range(TILE):
        mean[s], total[s], leader[s] = 0.0, 0.0, -1.0
    for k in range(1, count):
        _scores(rows, tile, table, cells[first + k], cells[first], score)
        for s in range(TILE):
            mean[s] += work[(_SPARE + k) * TILE + s] * score[s]
    for k in range(count):
        _scores(rows, tile, table, cells[first + k], cells[first], score)
        p = offset(work, (_SPARE + k) * TILE)
        for s in range(TILE):
            leader[s] = k if p[s] > 0.2 else leader[s]
            p[s] *= score[s] - mean[s]
            total[s] += p[s]
    for k in range(count):  # the terms must sum to zero exactly, since 1/ε magnifies what is left
        p = offset(work, (_SPARE + k) * TILE)
        for s in range(TILE):
            p[s] -= total[s] if leader[s] == k else 0.0


@kernel
def _reduce(
    frame: Frame, first: int, last: int, rows: Array, table: Array, by_sample: Array,
    by_cell: Array, to_cells: bool, wants_value: bool, space: Array,
) -> float:  # fmt: skip
    z, weights, starts, cells, affine, sharpness = frame
    work, value = pointer(space), 0.0
    for tile in range(first, last):
        count = starts[tile + 1] - starts[tile]
        if count == 1 and len(table) > 0:
            continue
        _shares(frame, tile, work)
        if wants_value:
            weight = offset(pointer(weights), tile * TILE)
            part = _dot(weight, work)
            for a in range(len(z)):
                part += affine[cells[starts[tile]], a] * _dot(
                    weight, offset(pointer(z[a]), tile * TILE)
                )
            for s in range(TILE if count > 1 else 0):
                excess = work[TILE + s] - 1
                part += weight[s] * (excess if excess < 1e-8 else math.log(1 + excess)) / sharpness
            value += part
        if len(table) > 0:
            _covary(frame, tile, rows, table, work)
        for k in range(count):
            cell, p = cells[starts[tile] + k], offset(work, (_SPARE + k) * TILE)
            for a in range(len(by_sample)):
                row = offset(pointer(by_sample[a]), tile * TILE)
                if to_cells:
                    by_cell[cell, a] += _dot(p, row)
                else:
                    factor = by_cell[cell, a]
                    for s in range(TILE):
                        row[s] += p[s] * factor
    return value


@helper
def _add_outer(z: Array, tile: int, weight: Pointer, spare: Pointer, block: Pointer) -> None:
    """block += Σ weight × z zᵀ."""
    b = len(z)
    for a in range(b):
        row = offset(pointer(z[a]), tile * TILE)
        for s in range(TILE):
            spare[s] = weight[s] * row[s]
        for c in range(a + 1):
            block[a * b + c] += _dot(spare, offset(pointer(z[c]), tile * TILE))
            block[c * b + a] = block[a * b + c]


@helper
def _rank_overlaps(frame: Frame, tile: int, work: Pointer, notes: Array, diagonal: Array) -> float:
    """Note each candidate's overlap and peak share in a tile. Returns a strong pair's overlap."""
    z, weights, starts, cells, _, _ = frame
    count, weight = starts[tile + 1] - starts[tile], offset(pointer(weights), tile * TILE)
    total = 0.0
    for k in range(count):
        p, summed, highest = offset(work, (_SPARE + k) * TILE), 0.0, 0.0
        for s in range(TILE):
            work[s] = weight[s] * p[s] * (1 - p[s])
            summed, highest = summed + work[s], max(highest, p[s])
        notes[0, k], notes[1, k], total = summed, highest, total + summed
        _add_outer(z, tile, work, offset(work, TILE), pointer(diagonal[cells[starts[tile] + k]]))
    return float(1e-5 * count * total)  # the more cells share a tile, the fewer pairs are listed


@kernel
def _overlaps(
    frame: Frame, first: int, last: int, space: Array, notes: Array, diagonal: Array, pairs: Array,
    blocks: Array,
) -> int:  # fmt: skip
    """List the strong pairs, or all that share a sample if ``diagonal`` has no rows."""
    z, weights, starts, cells, _, _ = frame
    work, used, complete = pointer(space), 0, len(diagonal) == 0
    overlap, peak = pointer(notes[0]), pointer(notes[1])
    for tile in range(first, last):
        count, own = starts[tile + 1] - starts[tile], offset(pointer(cells), starts[tile])
        if count == 1:
            continue
        _shares(frame, tile, work)
        weight, strong, largest = offset(pointer(weights), tile * TILE), 0.0, 1 / HUGE
        if not complete:
            strong = _rank_overlaps(frame, tile, work, notes, diagonal)
        for k in range(count):
            if complete:
                overlap[k] = peak[k] = 1.0
            largest = max(largest, overlap[k])
        for k in range(count):
            p = offset(work, (_SPARE + k) * TILE)
            for m in range(count if peak[k] > min(_LEADING, strong / largest) else 0):
                least = min(strong, _LEADING * min(overlap[k], overlap[m]))
                most = min(peak[k] * overlap[m], peak[m] * overlap[k])
                if (peak[m], m) >= (peak[k], k) or most <= least:
                    continue
                q, summed = offset(work, (_SPARE + m) * TILE), 0.0
                for s in range(TILE):
                    work[s] = weight[s] * p[s] * q[s]
                    summed += work[s]
                if summed > least:
                    if used == len(pairs):
                        return -1
                    pairs[used, 0], pairs[used, 1], block = own[m], own[k], pointer(blocks[used])
                    for e in range(len(z) ** 2):
                        block[e] = 0.0
                    _add_outer(z, tile, work, offset(work, TILE), block)
                    used += 1
    return used


class NumbaSoftmax:
    """The reductions of ``tiles.Softmax``, threaded over tiles."""

    def __init__(self, tiles: Tiles, affine: Array, eps: float, near: Candidates) -> None:
        self.frame = (tiles.z, tiles.weights, *near, affine, 1 / eps)
        self.tiles, self.near, self.cells = tiles, near, len(affine)
        self.value, self.moments = self._to_cells(None, None, wants_value=True)

    def _over_tiles(self, work: Callable[[int, int, Array], Result]) -> list[Result]:
        grain = 400 * self.tiles.count // len(self.near.cells) + 1
        return threads.over_ranges(
            lambda first, last: work(first, last, np.empty((self.cells + _SPARE) * TILE)),
            self.tiles.count,
            grain,
            per_thread=2,
        )

    def _factors(self, covariate: tuple[Array | None, Array] | None) -> tuple[Array, Array]:
        rows, table = covariate or (None, _NOTHING)
        return self.tiles.z if rows is None else rows, table

    def _to_cells(
        self, payload: Array | None, covariate: tuple[Array | None, Array] | None, wants_value: bool
    ) -> tuple[float, Array]:
        rows = self.tiles.weighted if payload is None else payload
        factors = self._factors(covariate)

        def part(first: int, last: int, space: Array) -> tuple[float, Array]:
            out = np.zeros((self.cells, len(rows)))
            return _reduce(
                self.frame, first, last, *factors, rows, out, True, wants_value, space
            ), out

        values, sums = zip(*self._over_tiles(part), strict=True)
        return sum(values), sum(sums[1:], sums[0])

    def to_cells(
        self, payload: Array | None, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        return self._to_cells(payload, covariate, wants_value=False)[1]

    def to_samples(
        self, payload: Array, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        out, factors = (
            np.zeros((payload.shape[1], self.tiles.count * TILE)),
            self._factors(covariate),
        )
        self._over_tiles(
            lambda first, last, space: _reduce(
                self.frame, first, last, *factors, out, payload, False, False, space
            )
        )
        return out

    def overlaps(self) -> tuple[Array | None, Array, Array]:
        b, counts = len(self.tiles.z), self.near.starts[1:] - self.near.starts[:-1]
        complete = counts @ counts <= _FEW * len(self.near.cells) + _CHEAP

        def part(first: int, last: int, space: Array) -> tuple[Array, Array, Array]:
            room = 4 * int(self.near.starts[last] - self.near.starts[first]) + 512
            while True:
                diagonal = np.zeros((0 if complete else self.cells, b, b))
                notes = np.empty((2, self.cells))
                pairs, blocks = np.empty((room, 2), np.int64), np.empty((room, b, b))
                used = _overlaps(self.frame, first, last, space, notes, diagonal, pairs, blocks)
                if used >= 0:
                    return diagonal, pairs[:used], blocks[:used]
                room *= 4

        diagonals, pairs, blocks = zip(*self._over_tiles(part), strict=True)
        diagonal = None if complete else sum(diagonals[1:], diagonals[0])
        return diagonal, threads.join(pairs), threads.join(blocks)
