"""Cut a finished cell so that its faces are right where generators nearly coincide.

If rows j and k differ by g, their planes against a third cell i nearly coincide, and float64 places
the ridge between them only to 1e-16 / g. That changes no volume, so a solve has no need of this.
But it decides which of the two is cell i's neighbour, and over what area.

A vertex on the face against j has the height 0 over j's plane pⱼ. So its height over pₖ is also
that over pₖ − λ pⱼ, for any λ. With the λ that makes this least, and the rows as double-doubles,
that height has all its digits. Only vertices that are near pₖ need it.
"""

from ..runtime.jit import Axes, Pointer, Size, helper, inline, offset, pointer, scratch, service
from ..runtime.lanes import above, store
from .convex import LANES, NO_ROOM, ROUNDING, UNTOUCHED, face_at, fill, load, real_lanes, split
from .double_double import DoubleDouble, add, difference, multiply, subtract
from .runs import Run
from .torus import cell_of, translation
from .trees import build_tree

_NEAR = 1e-5  # of a plane's size. A greater height has eleven digits as it is
_TREE_SLACK = 1e-13  # of a node's size: more than the tails, which the tree leaves out


@inline
def _entry(run: Run, row: int, column: int) -> DoubleDouble:
    place = row * (run.d + 1) + column
    return pointer(run.diagram.affine)[place], pointer(run.tails)[place]


@helper
def _exact_plane(axes: Size, run: Run, i: int, label: int, heads: Pointer, tails: Pointer) -> None:
    """Write a label's row less row i, as double-doubles. A torus must have the slope 1."""
    d, j = len(axes), cell_of(label)
    for a in range(d + 1):
        heads[a], tails[a] = subtract(_entry(run, j, a), _entry(run, i, a))
    if label == j:
        return
    for a in range(d):
        k = translation(run.region.torus, label, a)
        rise = multiply((k, 0.0), add(_entry(run, j, a), (k / 2, 0.0)))
        heads[a], tails[a] = add((heads[a], tails[a]), (k, 0.0))
        heads[d], tails[d] = add((heads[d], tails[d]), rise)


@inline
def precise_plane(axes: Size, run: Run, i: int, label: int, out: Pointer) -> None:
    """Write the same, rounded to float64."""
    if label != cell_of(label):
        _exact_plane(axes, run, i, label, out, scratch(axes))
        return
    for a in range(len(axes) + 1):
        out[a] = difference(_entry(run, label, a), _entry(run, i, a))


@inline
def _plane_size(axes: Size, plane: Pointer) -> float:
    """What the rounding of a height is in proportion to."""
    size = 0.0
    for a in range(len(axes) + 1):
        size += abs(plane[a])
    return size


@inline
def _rises_above(axes: Size, xs: Pointer, room: int, n: int, plane: Pointer, level: float) -> bool:
    """Write the vertices' heights over a plane, and say whether any is above a level."""
    d, found = len(axes), 0
    for first in range(0, n, LANES):
        heights = fill(-plane[d])
        for a in range(d):
            heights += plane[a] * load(offset(xs, a * room + first))
        store(offset(xs, d * room + first), heights)
        found |= above(heights, level) & real_lanes(n, first)
    return found != 0


@helper
def _refined_height(axes: Size, run: Run, i: int, label: int, n: int, v: int) -> float:
    """The height of vertex v over a label's plane, or 0 if rounding could give it either sign."""
    d, xs, room = len(axes), pointer(run.coordinates), run.room
    heads, tails = scratch(axes), scratch(axes)
    face_heads, face_tails = scratch(axes), scratch(axes)
    _exact_plane(axes, run, i, label, heads, tails)
    height, least, rest = xs[d * room + v], _plane_size(axes, heads), scratch(axes)
    for k in range(d):
        face = face_at(axes, pointer(run.links), n, v, k)
        if cell_of(face) < 0:
            continue
        _exact_plane(axes, run, i, face, face_heads, face_tails)
        product, square = 0.0, 1e-300
        for a in range(d + 1):
            product += heads[a] * face_heads[a]
            square += face_heads[a] ** 2
        for a in range(d + 1):
            along = multiply((product / square, 0.0), (face_heads[a], face_tails[a]))
            rest[a] = difference((heads[a], tails[a]), along)
        if _plane_size(axes, rest) < least:
            height, least = -rest[d], _plane_size(axes, rest)
            for a in range(d):
                height += rest[a] * xs[a * room + v]
    return height if abs(height) > ROUNDING * least else 0.0


@inline
def _cut(axes: Size, run: Run, i: int, label: int, n: int) -> int:
    """A cell that is left no thicker than rounding is empty."""
    xs, room, plane = pointer(run.coordinates), run.room, scratch(axes)
    precise_plane(axes, run, i, label, plane)
    size = _plane_size(axes, plane)
    if not _rises_above(axes, xs, room, n, plane, -_NEAR * size):
        return UNTOUCHED
    heights, is_lost, is_kept = offset(xs, len(axes) * room), False, False
    for v in range(n):
        if abs(heights[v]) <= _NEAR * size:
            heights[v] = _refined_height(axes, run, i, label, n, v)
        is_lost |= heights[v] > 0
        is_kept |= heights[v] < -ROUNDING * size
    if not is_lost:
        return UNTOUCHED
    if not is_kept:
        return 0
    if 4 * n > room:
        return NO_ROOM
    return int(split(axes, xs, pointer(run.links), room, n, 0.0, label))


@service
def cut_precisely(run: Run, axes: Axes) -> None:
    """Cut the run's ``cell`` by its ``label``, and count the ``vertices`` as ``cut`` does."""
    if cell_of(run.label) == run.cell:  # its own images are the sides of its first box
        run.vertices = UNTOUCHED
    else:
        run.vertices = _cut(axes, run, run.cell, run.label, run.vertices)


@service
def build_precise_tree(run: Run, axes: Axes) -> None:
    """Build a search tree that also finds the cells which cut by less than a rounding."""
    build_tree(axes, run.tree, run.diagram.affine)
    d, nodes = len(axes), run.tree.nodes
    for k in range(1, len(nodes)):
        size = abs(nodes[k, 3 * d + 2])
        for a in range(2 * d):
            size += abs(nodes[k, a])
        nodes[k, 3 * d + 2] -= _TREE_SLACK * size
