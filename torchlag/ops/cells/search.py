"""Cut one Laguerre cell out of the bounding box, by the half-spaces of the cells that may matter.

Candidates are the cell's cached neighbours, from a similar diagram, and those of each cell that
cuts. With no cache they are the nearest generators. A search of the affine tree then finds
any that are left. On a torus it is searched again for each shift that can bring one near, and the
cell's own images take the place of the box's sides.
"""

import math

from ..runtime.jit import (
    HUGE,
    Array,
    Pointer,
    Size,
    helper,
    inline,
    lowest_bit,
    offset,
    pointer,
    scratch,
)
from ..runtime.lanes import above, greater, lesser
from ..runtime.structs import serve
from .convex import LANES, ROUNDING, UNTOUCHED, cut, fill, load, real_lanes, relabel, start
from .runs import Run
from .torus import Torus, cell_of, image_of, plane_between, translation, unit
from .trees import LEAF, AffineTree

_MOST_NEAR = 56  # generators to begin with. The search does the rest
_REACHES = 0.1, 0.22, 0.45  # in 1D, 2D and 3D: their distance over four leaves' radius, squared


@inline
def _enlist(
    mark: int, others: Pointer, count: int, shift: int, seen: Pointer, queue: Pointer, end: int,
    most: int,
) -> int:  # fmt: skip
    """Append the shifted labels that lack this mark to the queue, and return its new end.

    A cell remembers only the last of its images, so a label can come twice. That does no harm.
    """
    for k in range(count):
        queue[end] = label = others[k] + shift
        j = cell_of(label)
        own = label - j + mark
        end += (seen[j] != own) & (end < most)  # a branch would be mispredicted half of the time
        seen[j] = own if end < most else -1
    return end


@helper
def _cut_by_cells(
    axes: Size, torus: Torus, w: Pointer, i: int, queue: Pointer, count: int, xs: Pointer,
    links: Pointer, room: int, n: int,
) -> tuple[int, int]:  # fmt: skip
    """Try the queued cells and keep those that cut. Returns the vertices' count, and theirs."""
    b, plane, cuts = len(axes) + 1, scratch(axes), 0
    for k in range(count):
        label = queue[k]
        j = cell_of(label)
        plane_between(axes, torus, offset(w, i * b), offset(w, j * b), label - j, plane)
        left = cut(axes, xs, links, room, n, plane, label, ROUNDING) if j != i else UNTOUCHED
        if left != UNTOUCHED:
            n, queue[cuts], cuts = left, label, cuts + 1
            if n <= 0:
                break
    return n, cuts


@helper
def _cut_by_cells_precisely(
    run: Run, i: int, queue: Pointer, count: int, n: int
) -> tuple[int, int]:
    """The same for a finished cell. One loop for both would slow a solve."""
    cuts = 0
    for k in range(count):
        run.cell, run.label, run.vertices = i, queue[k], n
        serve(run.cut_precisely)
        if run.vertices != UNTOUCHED:
            n, queue[cuts], cuts = run.vertices, queue[k], cuts + 1
            if n <= 0:
                break
    return n, cuts


@inline
def _cut_by_queue(
    axes: Size, run: Run, torus: Torus, w: Pointer, i: int, queue: Pointer, count: int, xs: Pointer,
    links: Pointer, room: int, n: int,
) -> tuple[int, int]:  # fmt: skip
    if run.precise > 0:
        return _cut_by_cells_precisely(run, i, queue, count, n)
    return _cut_by_cells(axes, torus, w, i, queue, count, xs, links, room, n)


@inline
def _may_cut(axes: Size, own: Pointer, node: Pointer, xs: Pointer, room: int, n: int) -> bool:
    """After its row, ``own`` has the translation of its cell."""
    d = len(axes)
    margin, half, inverse, reached = abs(own[d]), node[3 * d] / 2, node[3 * d + 1], 0
    for a in range(d):
        margin += abs(own[a]) + node[d + a] * abs(node[2 * d + a])
    for first in range(0, n, LANES):
        heights = fill(own[d] - node[3 * d + 2])
        for a in range(d):
            x = load(offset(xs, a * room + first)) + own[d + 1 + a]
            away = greater(x - node[2 * d + a], node[2 * d + a] - x)
            u = lesser(away * inverse, node[d + a])
            heights += x * (node[a] - own[a]) + u * (away - half * u)
        reached |= ~above(-1e-14 * margin, heights) & real_lanes(n, first)
    return reached != 0


@inline
def _is_near(axes: Size, own: Pointer, node: Pointer, reach: float) -> bool:
    d, square = len(axes), 0.0
    for a in range(d):
        square += max(abs(own[a] - node[a]) - node[d + a], 0.0) ** 2
    return bool(square <= reach)


@inline
def _next_leaf(
    axes: Size, own: Pointer, nodes: Array, home: int, step: int, reach: float, xs: Pointer,
    room: int, n: int,
) -> int:  # fmt: skip
    """The first step from this one on whose leaf, home ^ step, is in reach or may cut n vertices.

    That order goes outwards from the home leaf. Past the last leaf, none is left.
    """
    leaves = len(nodes) // 2
    while step < leaves:
        level = lowest_bit(step | leaves)  # of the largest node that starts here
        while level >= 0:
            node = offset(pointer(nodes), ((leaves + (home ^ step)) >> level) * nodes.shape[1])
            if n > 0:
                is_wanted = _may_cut(axes, own, node, xs, room, n)
            else:
                is_wanted = _is_near(axes, own, node, reach)
            if not is_wanted:
                break
            level -= 1
        if level < 0:
            break
        step += 1 << level
    return step


@helper
def _count_shifts(
    axes: Size, torus: Torus, root: Pointer, span: Pointer, margin: float, laps: Pointer
) -> int:
    """Those that bring a seed of the tree within so many periods of a box.

    Along each axis, ``laps`` gets the first of them and then their number.
    """
    d, total = len(axes), 1
    for a in range(d):
        laps[a], laps[d + a], period = 0.0, 1.0, torus.periods[a]
        if period > 0:
            middle, half = root[a] / torus.slope, root[d + a] / torus.slope + margin * period
            laps[a] = math.ceil((span[a] - middle - half) / period)
            laps[d + a] = math.floor((span[d + a] - middle + half) / period) - laps[a] + 1
        total *= int(laps[d + a])
    return total


@inline
def _nth_shift(axes: Size, laps: Pointer, number: int) -> int:
    shift = 0
    for a in range(len(axes)):
        count = int(laps[len(axes) + a])
        shift, number = shift + (int(laps[a]) + number % count) * unit(a), number // count
    return shift


@inline
def _look_back(axes: Size, torus: Torus, row: Pointer, shift: int, own: Pointer) -> None:
    """A cell meets the tree's images as its own opposite image meets the tree."""
    d = len(axes)
    image_of(d, torus, row, -shift, own)
    for a in range(d):
        own[d + 1 + a] = translation(torus, -shift, a)


@helper
def _nearest(
    axes: Size, torus: Torus, tree: AffineTree, i: int, keys: Pointer, queue: Pointer
) -> int:
    """List the generators round row i's, nearest first, so that few cuts are cut away again."""
    order, nodes, rows, d = tree.order, tree.nodes, pointer(tree.rows), len(axes)
    rank, leaves, reach, count, shifts = tree.place[i], len(nodes) // 2, 0.0, 0, 0
    row, home, found = offset(rows, rank * (d + 1)), rank // LEAF, offset(queue, _MOST_NEAR + LEAF)
    own, laps = scratch(axes), scratch(axes)
    for a in range(d):
        reach += _REACHES[d - 1] * nodes[max((leaves + home) >> 2, 1), d + a] ** 2
    if torus.wraps:
        for a in range(d):
            radius = min(math.sqrt(reach) / torus.slope, torus.periods[a])
            own[a], own[d + a] = row[a] / torus.slope - radius, row[a] / torus.slope + radius
        shifts = _count_shifts(axes, torus, pointer(nodes[1]), own, 0.0, laps)
    for number in range(-1, shifts):
        shift = _nth_shift(axes, laps, number) if number >= 0 else 0
        if shift == 0 and number >= 0:
            continue
        _look_back(axes, torus, row, shift, own)
        step = _next_leaf(axes, own, nodes, home, 0, reach, keys, 0, 0) if shift else 0
        while step < leaves and count < _MOST_NEAR:
            first = (home ^ step) * LEAF
            for k in range(first, min(first + LEAF, len(order))):
                square = 0.0
                for a in range(d):
                    square += (rows[k * (d + 1) + a] - own[a]) ** 2
                found[count], keys[count] = order[k] + shift, square
                count += (square <= reach) & (k != rank)
            step = _next_leaf(axes, own, nodes, home, step + 1, reach, keys, 0, 0)
    for k in range(count):  # counting takes no branch
        place = 0
        for m in range(count):
            place += (keys[m] < keys[k]) | ((keys[m] == keys[k]) & (m < k))
        queue[place] = found[k]
    return count


@inline
def _first_box(axes: Size, run: Run, i: int, labels: Pointer) -> int:
    """The bounds, but along a periodic axis the half period on either side of the seed."""
    d, torus, bounds, box = len(axes), run.region.torus, pointer(run.region.bounds), scratch(axes)
    xs, links = pointer(run.coordinates), pointer(run.links)
    if not torus.wraps:
        return int(start(axes, xs, links, run.room, bounds))
    for a in range(d):
        seed, period = run.diagram.affine[i, a] / torus.slope, torus.periods[a]
        for side in range(2):
            w, sign = side * d + a, 2 * side - 1
            box[w] = seed + sign * period / 2 if period > 0 else bounds[w]
            labels[w] = i + sign * unit(a) if period > 0 else -1 - w
    n = int(start(axes, xs, links, run.room, box))
    relabel(axes, links, n, labels)
    return n


@helper
def _search(axes: Size, run: Run, i: int, mark: int, shift: int, n: int) -> int:
    """Cut by whatever in the tree reaches the cell after this shift."""
    order, nodes, torus, room = run.tree.order, run.tree.nodes, run.region.torus, run.room
    w, xs, links = pointer(run.diagram.affine), pointer(run.coordinates), pointer(run.links)
    seen, own, home = pointer(run.marks), scratch(axes), run.tree.place[i] // LEAF
    queue = offset(seen, 2 * run.n)
    _look_back(axes, torus, offset(w, i * (len(axes) + 1)), shift, own)
    step = _next_leaf(axes, own, nodes, home, 0, 0.0, xs, room, n) if shift else 0
    while step < len(nodes) // 2 and n > 0:
        first = (home ^ step) * LEAF
        others, count = offset(pointer(order), first), min(len(order) - first, LEAF)
        count = _enlist(mark, others, count, shift, seen, queue, 0, 2 * LEAF)
        n, _ = _cut_by_queue(axes, run, torus, w, i, queue, count, xs, links, room, n)
        if n > 0:
            step = _next_leaf(axes, own, nodes, home, step + 1, 0.0, xs, room, n)
    return n


@helper
def _search_images(axes: Size, run: Run, i: int, mark: int, n: int) -> int:
    """At any point, only a cell's nearest image matters, and that is within half a period."""
    d, xs, span, laps = len(axes), pointer(run.coordinates), scratch(axes), scratch(axes)
    for a in range(d):
        low, high = HUGE, -HUGE
        for v in range(a * run.room, a * run.room + n):
            low, high = min(low, xs[v]), max(high, xs[v])
        span[a], span[d + a] = low, high
    root = pointer(run.tree.nodes[1])
    for number in range(_count_shifts(axes, run.region.torus, root, span, 0.5, laps)):
        shift = _nth_shift(axes, laps, number)
        if shift != 0 and n > 0:
            n = _search(axes, run, i, mark, shift, n)
    return n


@helper
def clip_cell(axes: Size, run: Run, i: int, mark: int) -> int:
    """Leave cell i in the run's buffers, and a new mark on the cells tried. Counts its vertices."""
    d, room, tree, torus = len(axes), run.room, run.tree, run.region.torus
    w, xs, links = pointer(run.diagram.affine), pointer(run.coordinates), pointer(run.links)
    starts, cached = pointer(run.neighbours.starts), pointer(run.neighbours.cells)
    seen, most = pointer(run.marks), run.marks.size - 2 * run.n - 1
    front = queue = offset(seen, 2 * run.n)
    n, cuts = _first_box(axes, run, i, queue), min(run.neighbours.n, 1)
    seen[i], front[0] = mark, i
    if cuts == 0:
        count = _nearest(axes, torus, tree, i, offset(xs, (d + 1) * room), queue)
        count = _enlist(mark, queue, count, 0, seen, queue, 0, most)
        n, _ = _cut_by_queue(axes, run, torus, w, i, queue, count, xs, links, room, n)
    while cuts > 0 and n > 0:  # the cached neighbours of the cells that cut in the last round
        count, following, most = 0, offset(front, cuts), most - cuts
        for c in range(cuts):
            j = cell_of(front[c])
            others, length = offset(cached, starts[j]), starts[j + 1] - starts[j]
            count = _enlist(mark, others, length, front[c] - j, seen, following, count, most)
        n, cuts = _cut_by_queue(axes, run, torus, w, i, following, count, xs, links, room, n)
        front, cuts = following, 0 if tree.n > 0 else cuts
    if tree.n > 0 and n > 0:
        n = _search(axes, run, i, mark, 0, n)
    return _search_images(axes, run, i, mark, n) if tree.n > 0 and n > 0 and torus.wraps else n
