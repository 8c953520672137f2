"""Spatial order, and the implicit binary trees that are built on it.

A tree is a heap: node 1 is the root, node k has the children 2k and 2k + 1, and the leaves fill
the second half. Leaf l holds a run of consecutive items, so the last leaves may be empty.
"""

import math

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    HUGE,
    Array,
    Axes,
    Float2D,
    Int1D,
    Pointer,
    Size,
    gil_kernel,
    helper,
    inline,
    inline_in_order,
    kernel,
    offset,
    pointer,
    scratch,
    size,
)
from ..runtime.structs import Struct, floats, ints

LEAF = 8  # generators in a leaf of the affine tree
_FITTED = 32  # the most generators that a node's paraboloid is fitted to
_THREADED = 2**13  # points that a thread sorts at a time


@inline
def _partition(
    x: Pointer, order: Pointer, d: int, axis: int, low: int, high: int, pivot: float, ties: bool
) -> int:
    """Put first the rows below a pivot, and perhaps its ties. Returns where the others begin."""
    for j in range(low, high + 1):  # every row is swapped, since a branch would be mispredicted
        is_below = x[j * d + axis] <= pivot if ties else x[j * d + axis] < pivot
        for e in range(d):
            x[low * d + e], x[j * d + e] = x[j * d + e], x[low * d + e]
        order[low], order[j], low = order[j], order[low], low + is_below
    return low


@inline
def _draw(state: int, low: int, high: int) -> tuple[int, int]:
    """The next state of a Lehmer generator, and a row in ``low..high``."""
    state = state * 48271 % (2**31 - 1)
    return state, low + (state * (high - low + 1) >> 31)


@inline
def _select(x: Pointer, order: Pointer, d: int, axis: int, low: int, high: int, k: int) -> None:
    """Move rows ``low..high`` until none before row k is greater than any from there on."""
    state = 16807 * (high - low) % (2**31 - 1)
    while low < k <= high:  # pivots at fixed places would take n² steps on rows in some orders
        state, first = _draw(state, low, high)
        state, second = _draw(state, low, high)
        a, b, c = x[first * d + axis], x[second * d + axis], x[k * d + axis]
        pivot = max(min(a, b), min(max(a, b), c))
        rest = _partition(x, order, d, axis, low, high, pivot, False)
        if rest == low:
            rest = max(_partition(x, order, d, axis, low, high, pivot, True), low + 1)
        elif k < rest:
            high = rest - 1
            continue
        low = rest


@inline
def _extent(x: Pointer, d: int, first: int, last: int) -> tuple[float, float]:
    low, high = HUGE, -HUGE
    for i in range(first, last):
        low, high = min(low, x[i * d]), max(high, x[i * d])
    return low, high


@inline
def _halve(x: Pointer, order: Pointer, d: int, first: int, middle: int, last: int) -> None:
    axis, widest, is_halved = 0, -1.0, False
    for a in range(d):
        left = _extent(offset(x, a), d, first, middle)
        right = _extent(offset(x, a), d, middle, last)
        width = max(left[1], right[1]) - min(left[0], right[0])
        if width > widest:
            axis, widest, is_halved = a, width, left[1] <= right[0]
    if not is_halved:
        _select(x, order, d, axis, first, last - 1, middle)


@inline
def _sort(points: Array, order: Array, d: int, span: int, leaf: int) -> None:
    n, x, rows = len(points), pointer(points), pointer(order)
    while span > leaf:
        for first in range(0, n - span // 2, span):
            _halve(x, rows, d, first, first + span // 2, min(first + span, n))
        span //= 2


@kernel
def sort_runs(points: Float2D, order: Int1D, span: int, leaf: int) -> None:
    """Halve each run of ``span`` rows across its widest axis, down to runs of ``leaf``."""
    d = points.shape[1]
    if d == 1:  # a constant lets the compiler unroll the loops over a row
        _sort(points, order, 1, span, leaf)
    elif d == 2:
        _sort(points, order, 2, span, leaf)
    elif d == 3:
        _sort(points, order, 3, span, leaf)
    else:
        _sort(points, order, d, span, leaf)


def leaf_count(items: int, leaf: int) -> int:
    """The power of two that is the number of leaves in a tree over so many items."""
    return 1 << max(-(-items // leaf) - 1, 0).bit_length()


@inline
def sort_rows(points: Array, order: Array, d: int, leaf: int) -> int:
    """``spatial_order`` for kernels, which moves the rows too. Returns the number of leaves."""
    leaves = 1
    while leaves * leaf < len(order):
        leaves *= 2
    for i in range(len(order)):
        order[i] = i
    _sort(points, order, d, leaves * leaf, leaf)
    return leaves


@helper
def sort_keys(keys: Array, order: Array) -> None:
    """Sort a column (n, 1), and write where each key was."""
    sort_rows(keys, order, 1, 1)


def spatial_order(points: Array, leaf: int) -> Array:
    """A permutation in which each aligned run of ``leaf`` × 2^k points is compact."""
    order, rows = np.arange(len(points)), np.array(points, order="C")
    span = leaf * leaf_count(len(points), leaf)

    def cut(span: int, run: int) -> None:
        parts = [slice(first, first + span) for first in range(0, len(rows), span)]
        threads.each(lambda part: sort_runs(rows[part], order[part], span, run), parts)

    while span > _THREADED:
        cut(span, span // 2)
        span //= 2
    cut(span, leaf)
    return order


def box_tree(lower: Array, upper: Array) -> Array:
    """The bounding boxes (nodes, 2, d) of a tree with one given box to a leaf."""
    count, d = lower.shape
    leaves = leaf_count(count, 1)
    boxes = np.empty((2 * leaves, 2, d))
    boxes[:, 0], boxes[:, 1] = HUGE, -HUGE
    boxes[leaves : leaves + count, 0], boxes[leaves : leaves + count, 1] = lower, upper
    while leaves > 1:
        left, right = boxes[leaves : 2 * leaves : 2], boxes[leaves + 1 : 2 * leaves : 2]
        np.minimum(left[:, 0], right[:, 0], out=boxes[leaves // 2 : leaves, 0])
        np.maximum(left[:, 1], right[:, 1], out=boxes[leaves // 2 : leaves, 1])
        leaves //= 2
    return boxes


@inline
def _features(axes: Size, row: Pointer, node: Pointer, out: Pointer) -> None:
    """For u = y − c, write u and ½|u|²."""
    d = len(axes)
    out[d] = 0.0
    for a in range(d):
        out[a] = row[a] - node[a]
        out[d] += out[a] ** 2 / 2


@helper
def _fit(axes: Size, rows: Pointer, first: int, last: int, node: Pointer) -> None:
    """The slope and the curvature of φ, by least squares on some rows. Any give a valid bound."""
    d, stride = len(axes), (last - first) // _FITTED + 1
    b, count, level, fitted = d + 1, 0, 0.0, offset(node, 2 * d)
    z, mean, right, scatter = scratch(axes), scratch(axes), scratch(axes), scratch(axes)
    for k in range(b * b):
        mean[k] = right[k] = scatter[k] = 0.0
    for i in range(first, last, stride):
        _features(axes, offset(rows, i * b), node, z)
        value = rows[i * b + d] - rows[first * b + d]
        count, level = count + 1, level + value
        for a in range(b):
            mean[a], right[a] = mean[a] + z[a], right[a] + z[a] * value
            for c in range(b):
                scatter[a * b + c] += z[a] * z[c]
    for a in range(b):
        fitted[a], right[a] = 0.0, right[a] - mean[a] * level / count
        for c in range(b):
            scatter[a * b + c] -= mean[a] * mean[c] / count
    for _ in range(6):  # Gauss-Seidel on the normal equations
        for a in range(b):
            rest = right[a]
            for c in range(b):
                rest -= scatter[a * b + c] * fitted[c]
            if scatter[a * b + a] > 1e-12 * mean[a] ** 2 + 1e-200:
                value = fitted[a] + rest / scatter[a * b + a]
                fitted[a] = min(max(value, -1e3), 1e3) if a < d else max(value, 0.0)
    square = 1e-200
    for a in range(d):
        square += node[d + a] ** 2
    fitted[d] = min(max(fitted[d], 1e-100), 1e3 / math.sqrt(square))


@inline_in_order
def _residual(axes: Size, potential: float, node: Pointer, z: Pointer) -> float:
    """A potential less the node's paraboloid. It must round alike with and without threads."""
    for a in range(len(axes) + 1):
        potential -= node[2 * len(axes) + a] * z[a]
    return potential


@helper
def _bound(axes: Size, rows: Pointer, first: int, last: int, node: Pointer) -> None:
    d = len(axes)
    b, low, high, z = d + 1, scratch(axes), scratch(axes), scratch(axes)
    for a in range(d):
        low[a], high[a] = HUGE, -HUGE
    for i in range(first, last):
        for a in range(d):
            low[a], high[a] = min(low[a], rows[i * b + a]), max(high[a], rows[i * b + a])
    for a in range(d):
        node[a], node[d + a] = (low[a] + high[a]) / 2, (high[a] - low[a]) / 2
    _fit(axes, rows, first, last, node)
    least = HUGE
    for i in range(first, last):
        _features(axes, offset(rows, i * b), node, z)
        least = min(least, _residual(axes, rows[i * b + d], node, z))
    node[3 * d + 1], node[3 * d + 2] = 1 / node[3 * d], least


class AffineTree(Struct):
    """Bounds on the functions ⟨x, y⟩ − φ, over a tree of their generators.

    A node holds the centre c and half-widths h of its generators, and a paraboloid below their
    potentials: φ ≥ m + ⟨a, u⟩ + ½q|u|² with u = y − c. So its functions are at most ⟨x, c⟩ − m plus
    the greatest ⟨x − a, u⟩ − ½q|u|² in its box. That is tight for Voronoi cells, however far from
    their generators they lie.
    """

    d: int
    n: int
    count: int
    order = ints("n")
    place = ints("n")  # each row's, in that order
    generators = floats("n d")  # work space
    rows = floats("n d+1")
    nodes = floats("count 12")  # (c, h, a, q, 1/q, m)


@gil_kernel
def _take_rows(tree: AffineTree, affine: Float2D) -> None:
    order, place, rows = tree.order, tree.place, tree.rows
    for rank in range(len(order)):
        place[order[rank]] = rank
        for a in range(affine.shape[1]):
            rows[rank, a] = affine[order[rank], a]


@kernel
def _bound_level(axes: Axes, tree: AffineTree, level: int) -> None:
    """Bound the nodes of the level that has so many."""
    d, span, nodes = len(axes), LEAF * tree.count // (2 * level), tree.nodes
    for k in range(level):
        node = offset(pointer(nodes), (level + k) * nodes.shape[1])
        if k * span < tree.n:
            _bound(axes, pointer(tree.rows), k * span, min((k + 1) * span, tree.n), node)
        else:
            for a in range(3 * d + 3):
                node[a] = HUGE if a == 3 * d + 2 else 0.0


@helper
def build_tree(axes: Size, tree: AffineTree, affine: Array) -> None:
    """Build the tree of some rows (y, φ)."""
    tree.n = len(affine)
    generators = tree.generators
    for i in range(len(affine)):
        for a in range(len(axes)):
            generators[i, a] = affine[i, a]
    level = sort_rows(generators, tree.order, len(axes), LEAF)
    tree.count = 2 * level
    _take_rows(tree, affine)
    while level >= 1:
        _bound_level(axes, tree, level)
        level //= 2


def build_tree_threaded(tree: AffineTree, affine: Array) -> None:
    """``build_tree``, shared among threads. The tree is the same."""
    axes, leaves = size(tree.d), leaf_count(len(affine), LEAF)
    tree.set(order=spatial_order(affine[:, :-1], LEAF), count=2 * leaves)
    _take_rows(tree, affine)
    threads.each(lambda k: _bound_level(axes, tree, leaves >> k), range(leaves.bit_length()))
