"""Laguerre cells, clipped to a domain, and their integrals.

Each cell starts as the domain's bounding box and is cut by other cells' half-spaces. Candidates
come from hints, the neighbours in a similar diagram, and from the hints of each cell that cuts;
or from a search of the affine tree, which misses none. The cell then meets each convex piece near
it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    HUGE,
    Array,
    Pointer,
    Size,
    helper,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from .convex import NO_ROOM, UNTOUCHED, WALL, cut, list_faces, start
from .trees import LEAF, affine_tree

_NO_INTS = np.empty(0, np.int64)
_NO_TREE = (_NO_INTS, _NO_INTS, np.empty((0, 1)))
_NO_RECORD = (np.empty((0, 1)), _NO_INTS, np.empty((0, 4), np.int64))


class Pieces(NamedTuple):
    """A domain as convex pieces of constant density. A box has none, only its bounds."""

    bounds: Array  # (2, d)
    boxes: Array  # the pieces' box tree
    starts: Array  # (pieces + 1,) where each piece's planes begin
    planes: Array  # (planes, d + 1) rows (n, c) for ⟨x, n⟩ ≤ c
    density: Array  # (pieces,)


class Hints(NamedTuple):
    """Each cell's neighbours within the bounding box, as compressed rows."""

    starts: Array
    cells: Array

    def merged(self, groups: Array) -> "Hints":
        """The neighbours of groups of cells."""
        rows, cells = groups.repeat(self.starts[1:] - self.starts[:-1]), groups[self.cells]
        starts = np.zeros(groups.max() + 2, np.int64)
        np.bincount(rows, minlength=len(starts) - 1).cumsum(out=starts[1:])
        return Hints(starts, cells[rows.argsort(kind="stable")])


class Diagram(NamedTuple):
    """Integrals of z = (x, −1) over the cells, and of z zᵀ over the facets between them."""

    moments: Array  # (N, d + 1)
    pairs: Array  # (E, 2) with i < j, in order of i
    blocks: Array  # (E, d + 1, d + 1), or only the areas (E, 1, 1)
    hints: Hints
    covered: float  # the cells' summed size within the bounding box; too much if a cut was missed


class Record(NamedTuple):
    """The faces of every convex part of every cell."""

    vertices: Array  # (V, d)
    corners: Array  # the faces' vertices, one face after another
    faces: Array  # (F, 4): cell, piece, label, number of corners


_NO_HINTS = Hints(_NO_INTS, _NO_INTS)


@inline
def _enlist(i: int, others: Pointer, count: int, seen: Pointer, queue: Pointer, end: int) -> int:
    """Append the cells that cell i has not seen to the queue, and return its new end."""
    for k in range(count):
        j = others[k]
        queue[end] = j
        end += seen[j] != i  # a branch here would be mispredicted half of the time
        seen[j] = i
    return end


@helper
def _cut_by_cells(
    axes: Size, w: Pointer, i: int, queue: Pointer, count: int, xs: Pointer, links: Pointer,
    room: int, n: int,
) -> tuple[int, int]:  # fmt: skip
    """Try the queued cells and keep those that cut. Returns the vertices' count, and theirs."""
    b, plane, cuts = len(axes) + 1, scratch(axes), 0
    for k in range(count):
        j = queue[k]
        for a in range(b):
            plane[a] = w[j * b + a] - w[i * b + a]
        left = cut(axes, xs, links, room, n, plane, j)
        if left != UNTOUCHED:
            n, queue[cuts], cuts = left, j, cuts + 1
            if n <= 0:
                break
    return n, cuts


@inline
def _may_cut(axes: Size, own: Pointer, node: Pointer, xs: Pointer, room: int, n: int) -> bool:
    d = len(axes)
    highest, margin = -HUGE, abs(own[d])
    for a in range(d):
        margin += abs(own[a])
    for v in range(n):
        height = own[d] - node[3 * d]
        for a in range(d):
            x = xs[a * room + v]
            height += x * (node[a] - own[a]) + node[d + a] * abs(x - node[2 * d + a])
        highest = max(highest, height)
    return bool(highest >= -1e-14 * margin)


@helper
def _cut_by_tree(
    axes: Size, w: Pointer, i: int, tree: tuple[Array, Array, Array], seen: Pointer,
    queue: Pointer, xs: Pointer, links: Pointer, room: int, n: int,
) -> int:  # fmt: skip
    """Visit the leaves outwards from the cell's own, so that it shrinks early."""
    order, place, nodes = tree
    d, leaves = len(axes), len(nodes) // 2
    own, home = offset(w, i * (d + 1)), place[i] // LEAF
    step = 0
    while step < leaves and n > 0:
        leaf, level = home ^ step, 0
        while step >> level & 1 == 0 and 2 << level <= step:  # the largest node that starts here
            level += 1
        while level >= 0 and _may_cut(
            axes, own, offset(pointer(nodes), ((leaves + leaf) >> level) * (3 * d + 1)), xs, room, n
        ):
            level -= 1
        if level < 0:
            others, count = offset(pointer(order), leaf * LEAF), len(order) - leaf * LEAF
            count = _enlist(i, others, min(count, LEAF), seen, queue, 0)
            n, _ = _cut_by_cells(axes, w, i, queue, count, xs, links, room, n)
        step += 1 << max(level, 0)
    return n


@inline
def _simplex_sizes(axes: Size, p: Pointer, apex: Pointer) -> tuple[float, float]:
    """For d points, rows of p: the volume of their cone to an apex, and their squared area."""
    if len(axes) == 1:
        return abs(p[0] - apex[0]), 1.0
    if len(axes) == 2:
        u, v = p[2] - p[0], p[3] - p[1]
        return ((p[0] - apex[0]) * v - (p[1] - apex[1]) * u) / 2, u * u + v * v
    u = (p[4] - p[1]) * (p[8] - p[2]) - (p[5] - p[2]) * (p[7] - p[1])
    v = (p[5] - p[2]) * (p[6] - p[0]) - (p[3] - p[0]) * (p[8] - p[2])
    t = (p[3] - p[0]) * (p[7] - p[1]) - (p[4] - p[1]) * (p[6] - p[0])
    cone = ((p[0] - apex[0]) * u + (p[1] - apex[1]) * v + (p[2] - apex[2]) * t) * (1 / 6)
    return cone, (u * u + v * v + t * t) / 4


@inline
def _add_facet(axes: Size, p: Pointer, total: Pointer, mass: float, block: Pointer) -> None:
    """Over a simplex of d vertices with the sum s, the mean of z zᵀ is (Σ z zᵀ + s sᵀ)/(d² + d)."""
    d = len(axes)
    b = d + 1
    for a in range(d):
        for c in range(a + 1):
            value = total[a] * total[c]
            for k in range(d):
                value += p[k * d + a] * p[k * d + c]
            block[a * b + c] += value * (mass * (1 / (d * b)))
        block[d * b + a] -= total[a] * (mass * (1 / d))
    block[d * b + d] += mass


@helper
def _integrate(
    axes: Size, i: int, xs: Pointer, room: int, corners: Pointer, faces: Pointer, count: int,
    density: float, facet_density: float, moments: Pointer, slots: Pointer, blocks: Array,
) -> float:  # fmt: skip
    """Add one convex part to cell i's moments and to the lower triangles of its facets' blocks."""
    d = len(axes)
    apex, p, total, moment = scratch(axes), scratch(axes), scratch(axes), scratch(axes)
    for a in range(d):
        apex[a], moment[a] = xs[a * room], 0.0
    volume, first = 0.0, 0
    for face in range(count):
        last, j = faces[2 * face], faces[2 * face + 1]
        for fan in range(first, last - d + 1):
            for a in range(d):
                p[a] = total[a] = xs[a * room + corners[first]]
                for k in range(1, d):
                    p[k * d + a] = xs[a * room + corners[fan + k]]
                    total[a] += p[k * d + a]
            cone, squared_area = _simplex_sizes(axes, p, apex)
            volume += cone
            for a in range(d):
                moment[a] += cone * (total[a] + apex[a])
            if j > i:
                mass = facet_density * math.sqrt(squared_area)
                if blocks.shape[1] == 1:
                    pointer(blocks)[slots[j]] += mass
                else:
                    block = offset(pointer(blocks), slots[j] * (d + 1) ** 2)
                    _add_facet(axes, p, total, mass, block)
        first = last
    for a in range(d):
        moments[i * (d + 1) + a] += density * moment[a] / (d + 1)
    moments[i * (d + 1) + d] -= density * volume
    return volume


@helper
def _record(
    d: int, i: int, piece: int, xs: Pointer, room: int, n: int, corners: Pointer, faces: Pointer,
    count: int, record: tuple[Array, Array, Array], used: Pointer,
) -> bool:  # fmt: skip
    vertices, all_corners, all_faces = record
    if max(used[0] + n, used[1] + 3 * n, used[2] + count) > len(vertices):
        return False
    first = 0
    for face in range(count):
        row, last = all_faces[used[2] + face], faces[2 * face]
        row[0], row[1], row[2], row[3] = i, piece, faces[2 * face + 1], last - first
        first = last
    for k in range(first):
        all_corners[used[1] + k] = used[0] + corners[k]
    for v in range(n):
        for a in range(d):
            vertices[used[0] + v, a] = xs[a * room + v]
    used[0], used[1], used[2] = used[0] + n, used[1] + first, used[2] + count
    return True


@helper
def _next_piece(axes: Size, boxes: Array, bounds: Pointer, piece: int) -> int:
    """The first piece from this one on whose box meets the bounds; past the last if none does."""
    d, leaves = len(axes), len(boxes) // 2
    while piece < leaves:
        level = 0
        while (leaves + piece) >> level & 1 == 0:
            level += 1
        meets = True
        while level >= 0 and meets:
            box = offset(pointer(boxes), ((leaves + piece) >> level) * 2 * d)
            for a in range(d):
                meets = meets and box[a] < bounds[d + a] and box[d + a] > bounds[a]
            level -= meets
        if meets:
            break
        piece += 1 << level
    return piece


@helper
def _meet_pieces(
    axes: Size, i: int, pieces: tuple[Array, ...], xs: Pointer, links: Pointer, room: int, n: int,
    corners: Pointer, faces: Pointer, moments: Pointer, slots: Pointer, blocks: Array,
    record: tuple[Array, Array, Array], used: Pointer,
) -> bool:  # fmt: skip
    d = len(axes)
    _, boxes, starts, planes, density = pieces
    part_xs, part_links, bounds = offset(xs, (d + 1) * room), offset(links, 8 * room), scratch(axes)
    for a in range(d):
        bounds[a], bounds[d + a] = HUGE, -HUGE
        for v in range(n):
            bounds[a] = min(bounds[a], xs[a * room + v])
            bounds[d + a] = max(bounds[d + a], xs[a * room + v])
    piece = _next_piece(axes, boxes, bounds, 0)
    while piece < len(density):
        for a in range(d):
            for v in range(n):
                part_xs[a * room + v] = xs[a * room + v]
        for k in range(8 * n if d == 3 else n):
            part_links[k] = links[k]
        m = n
        for k in range(starts[piece], starts[piece + 1]):
            if m > 0:
                plane = offset(pointer(planes), k * (d + 1))
                left = cut(axes, part_xs, part_links, room, m, plane, WALL)
                m = m if left == UNTOUCHED else left
        if m == NO_ROOM:
            return False
        if m > 0:
            count, rho = list_faces(axes, part_links, m, corners, faces), density[piece]
            _integrate(
                axes, i, part_xs, room, corners, faces, count, rho, rho, moments, slots, blocks
            )
            if len(record[0]) > 0 and not _record(
                d, i, piece, part_xs, room, m, corners, faces, count, record, used
            ):
                return False
        piece = _next_piece(axes, boxes, bounds, piece + 1)
    return True


@kernel
def _sweep(
    axes: Size, affine: Array, first: int, last: int, pieces: tuple[Array, ...],
    hint_starts: Array, hint_cells: Array, tree: tuple[Array, Array, Array],
    background: float, facet_background: float, floats: Array, ints: Array,
    moments: Array, ends: Array, near: Array, pairs: Array, blocks: Array,
    record: tuple[Array, Array, Array], used: Array,
) -> float:  # fmt: skip
    """Compute cells ``first..last``. Returns their size in the box, or −1 if a buffer is short."""
    d, k = len(axes), blocks.shape[1]
    room = len(floats) // (2 * d + 2)
    w, xs, links, hints = pointer(affine), pointer(floats), pointer(ints), pointer(hint_cells)
    corners, faces = offset(links, 16 * room), offset(links, 19 * room)
    seen, sums = offset(links, 21 * room), pointer(moments)
    slots = offset(seen, len(affine))
    queue = offset(slots, len(affine))
    for i in range(len(affine)):
        seen[i] = -1
    covered, lost, near_end, pair_end = 0.0, 0.0, 0, 0
    for i in range(first, last):
        n = start(axes, xs, links, room, pointer(pieces[0]))
        seen[i], ends[i + 1] = i, near_end
        for a in range(d + 1):
            sums[i * (d + 1) + a] = 0.0
        front, cuts = queue, min(len(hint_starts), 1)
        front[0] = i
        while cuts > 0 and n > 0:  # the hints of the cells that cut in the last round
            count, following = 0, offset(front, cuts)
            for c in range(cuts):
                begin, end = hint_starts[front[c]], hint_starts[front[c] + 1]
                count = _enlist(i, offset(hints, begin), end - begin, seen, following, count)
            n, cuts = _cut_by_cells(axes, w, i, following, count, xs, links, room, n)
            front, cuts = following, 0 if len(tree[0]) > 0 else cuts
        if len(tree[0]) > 0:
            n = _cut_by_tree(axes, w, i, tree, seen, queue, xs, links, room, n)
        if n == NO_ROOM or near_end + n > len(near) or pair_end + n > len(pairs):
            return -1.0
        if n == 0:
            continue
        count, pair_start = list_faces(axes, links, n, corners, faces), pair_end
        for face in range(count):
            j = faces[2 * face + 1]
            if j != WALL and seen[j] == i:
                seen[j], near[near_end], near_end = -1, j, near_end + 1
                ends[i + 1] = near_end
                if j > i:
                    pairs[pair_end, 0], pairs[pair_end, 1], slots[j] = i, j, pair_end
                    pair_end += 1
        out = pointer(blocks)
        for e in range(pair_start * k * k, pair_end * k * k):
            out[e] = 0.0
        volume = _integrate(
            axes, i, xs, room, corners, faces, count, background, facet_background, sums, slots,
            blocks,
        )  # fmt: skip
        rounded = math.floor(volume * 2.0**30) * 2.0**-30  # these sum without rounding
        covered, lost = covered + rounded, lost + (volume - rounded)
        if len(pieces[4]) > 0:
            if not _meet_pieces(
                axes, i, pieces, xs, links, room, n, corners, faces, sums, slots, blocks, record,
                pointer(used),
            ):  # fmt: skip
                return -1.0
        elif len(record[0]) > 0 and not _record(
            d, i, 0, xs, room, n, corners, faces, count, record, pointer(used)
        ):
            return -1.0
        if k > 1:
            for e in range(pair_start, pair_end):
                for a in range(d + 1):
                    for c in range(a):
                        out[(e * k + c) * k + a] = out[(e * k + a) * k + c]
    used[3], used[4] = near_end, pair_end
    return covered + lost


def laguerre_diagram(
    affine: Array,
    pieces: Pieces,
    hints: Hints | None,
    *,
    search: bool,
    background: tuple[float, float],
    block: int,
    records: list[Record] | None = None,
) -> Diagram:
    """Integrate over the cells of the rows (y, φ) of ``affine``.

    Without ``search`` only the hints are tried, so cells can come out too large. ``background`` is
    a density added on the whole bounding box, one for cells and one for facets. ``block`` is d + 1,
    or 1 for the facets' areas alone. The cells' faces are appended to ``records`` if it is given.
    """
    n, d = affine.shape[0], affine.shape[1] - 1
    tree = affine_tree(affine) if search else _NO_TREE
    moments, starts = np.empty((n, d + 1)), np.zeros(n + 1, np.int64)
    axes, given = size(d), (tuple(pieces), *(hints or _NO_HINTS), tree, *background)

    def sweep(first: int, last: int) -> tuple[float, Array, Array, Array, slice, Record | None]:
        room, space = 256, (last - first) * (2, 4, 10)[d - 1] + 128
        while True:
            near, pairs = np.empty(2 * space, np.int64), np.empty((space, 2), np.int64)
            blocks, used = np.empty((space, block, block)), np.zeros(5, np.int64)
            record = _NO_RECORD
            if records is not None:
                rows = 10 * space
                record = np.empty((rows, d)), np.empty(rows, int), np.empty((rows, 4), int)
            work = np.zeros(room * (2 * d + 2)), np.empty(21 * room + 3 * n + 1, np.int64)
            covered = _sweep(
                axes, affine, first, last, *given, *work, moments, starts, near, pairs, blocks,
                record, used,
            )  # fmt: skip
            if covered >= 0:
                *counts, near_end, end = used.tolist()
                kept = None
                if records is not None:
                    kept = Record(*(a[:count] for a, count in zip(record, counts, strict=True)))
                return (
                    covered,
                    near[:near_end],
                    pairs[:end],
                    blocks[:end],
                    slice(first + 1, last + 1),
                    kept,
                )
            room, space = 2 * room, 2 * space

    parts = threads.over_ranges(sweep, n, (1000, 200, 20)[d - 1], 1 if n < 5000 else 4)
    covered, near, pairs, blocks, rows, kept = zip(*parts, strict=True)
    for run in rows[1:]:  # each part counted its neighbours from zero
        starts[run] += starts[run.start - 1]
    if records is not None:
        records.extend(kept)
    found = Hints(starts, threads.join(near))
    return Diagram(moments, threads.join(pairs), threads.join(blocks), found, sum(covered))
