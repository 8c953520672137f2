"""Cut one Laguerre cell out of the bounding box, by the half-spaces of the cells that may matter.

Candidates come from hints, the neighbours in a similar diagram, and from the hints of each cell
that cuts. With no hints they are the nearest generators. A search of the affine tree then finds
any that are left.
"""

from ..runtime.jit import (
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
from .convex import LANES, ROUNDING, UNTOUCHED, cut, fill, load, real_lanes, start
from .runs import Run
from .trees import LEAF, AffineTree

_MOST_NEAR = 56  # generators to begin with. The search does the rest
_REACHES = (
    0.1,
    0.22,
    0.45,
)  # in 1, 2 and 3 dimensions: their distance over four leaves' radius, squared


@inline
def _enlist(mark: int, others: Pointer, count: int, seen: Pointer, queue: Pointer, end: int) -> int:
    """Append the cells that lack this mark to the queue, and return its new end."""
    for k in range(count):
        j = others[k]
        queue[end] = j
        end += seen[j] != mark  # a branch here would be mispredicted half of the time
        seen[j] = mark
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
        left = cut(axes, xs, links, room, n, plane, j, ROUNDING)
        if left != UNTOUCHED:
            n, queue[cuts], cuts = left, j, cuts + 1
            if n <= 0:
                break
    return n, cuts


@inline
def _may_cut(axes: Size, own: Pointer, node: Pointer, xs: Pointer, room: int, n: int) -> bool:
    d = len(axes)
    margin, half, inverse, reached = abs(own[d]), node[3 * d] / 2, node[3 * d + 1], 0
    for a in range(d):
        margin += abs(own[a]) + node[d + a] * abs(node[2 * d + a])
    for first in range(0, n, LANES):
        heights = fill(own[d] - node[3 * d + 2])
        for a in range(d):
            x = load(offset(xs, a * room + first))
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
        level = lowest_bit(step) if step else 0  # of the largest node that starts here
        while level >= 0:
            node = offset(pointer(nodes), ((leaves + (home ^ step)) >> level) * nodes.shape[1])
            if not (
                _may_cut(axes, own, node, xs, room, n) if n else _is_near(axes, own, node, reach)
            ):
                break
            level -= 1
        if level < 0:
            break
        step += 1 << level
    return step


@helper
def _nearest(axes: Size, tree: AffineTree, i: int, keys: Pointer, queue: Pointer) -> int:
    """List the generators round row i's, nearest first, so that few cuts are cut away again."""
    order, nodes, rows, d = tree.order, tree.nodes, pointer(tree.rows), len(axes)
    rank, leaves, reach, count = tree.place[i], len(nodes) // 2, 0.0, 0
    own, home, found = offset(rows, rank * (d + 1)), rank // LEAF, offset(queue, _MOST_NEAR + LEAF)
    for a in range(d):
        reach += _REACHES[d - 1] * nodes[max((leaves + home) >> 2, 1), d + a] ** 2
    step = 0
    while step < leaves and count < _MOST_NEAR:
        first = (home ^ step) * LEAF
        for k in range(first, min(first + LEAF, len(order))):
            square = 0.0
            for a in range(d):
                square += (rows[k * (d + 1) + a] - own[a]) ** 2
            found[count], keys[count] = order[k], square
            count += (square <= reach) & (k != rank)
        step = _next_leaf(axes, own, nodes, home, step + 1, reach, keys, 0, 0)
    for k in range(count):  # counting takes no branch
        place = 0
        for m in range(count):
            place += (keys[m] < keys[k]) | ((keys[m] == keys[k]) & (m < k))
        queue[place] = found[k]
    return count


@helper
def clip_cell(axes: Size, run: Run, i: int, mark: int) -> int:
    """Leave cell i in the run's buffers, and a new mark on the cells tried. Counts its vertices."""
    d, room, tree = len(axes), run.room, run.tree
    w, xs, links = pointer(run.diagram.affine), pointer(run.coordinates), pointer(run.links)
    hint_starts, hints = pointer(run.hints.starts), pointer(run.hints.cells)
    seen = pointer(run.marks)
    front = queue = offset(seen, 2 * run.n)
    n, cuts = start(axes, xs, links, room, pointer(run.region.bounds)), min(run.hints.n, 1)
    seen[i], front[0] = mark, i
    if cuts == 0:
        count = _nearest(axes, tree, i, offset(xs, (d + 1) * room), queue)
        count = _enlist(mark, queue, count, seen, queue, 0)
        n, _ = _cut_by_cells(axes, w, i, queue, count, xs, links, room, n)
    while cuts > 0 and n > 0:  # the hints of the cells that cut in the last round
        count, following = 0, offset(front, cuts)
        for c in range(cuts):
            begin, end = hint_starts[front[c]], hint_starts[front[c] + 1]
            count = _enlist(mark, offset(hints, begin), end - begin, seen, following, count)
        n, cuts = _cut_by_cells(axes, w, i, following, count, xs, links, room, n)
        front, cuts = following, 0 if tree.n > 0 else cuts
    if tree.n == 0:
        return n
    order, nodes, own = tree.order, tree.nodes, offset(w, i * (d + 1))
    home, step = tree.place[i] // LEAF, 0
    while step < len(nodes) // 2 and n > 0:
        first = (home ^ step) * LEAF
        others, count = offset(pointer(order), first), min(len(order) - first, LEAF)
        count = _enlist(mark, others, count, seen, queue, 0)
        n, _ = _cut_by_cells(axes, w, i, queue, count, xs, links, room, n)
        if n > 0:
            step = _next_leaf(axes, own, nodes, home, step + 1, 0.0, xs, room, n)
    return n
