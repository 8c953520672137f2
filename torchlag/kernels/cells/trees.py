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
    Pointer,
    Size,
    helper,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
)
from ..runtime.structs import Struct, floats, ints

LEAF = 8  # generators in a leaf of the affine tree
_FITTED = 32  # the most generators that a node's paraboloid is fitted to
_THREADED = 2**14  # points from which threads share a sort


@helper
def _select(x: Pointer, order: Pointer, d: int, axis: int, low: int, high: int, k: int) -> None:
    """Move rows ``low..high`` until none before row k is greater than it, and none after less."""
    while low < high:
        a, b, c = x[low * d + axis], x[k * d + axis], x[high * d + axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = low, high
        while i <= j:
            while x[i * d + axis] < pivot:
                i += 1
            while x[j * d + axis] > pivot:
                j -= 1
            if i <= j:
                for e in range(d):
                    x[i * d + e], x[j * d + e] = x[j * d + e], x[i * d + e]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j


@kernel
def sort_runs(points: Array, order: Array, span: int, leaf: int) -> None:
    """Halve each run of ``span`` rows across its widest axis, down to runs of ``leaf``."""
    n, d = points.shape
    x = pointer(points)
    while span > leaf:
        for first in range(0, n - span // 2, span):
            last = min(first + span, n)
            axis, widest = 0, -1.0
            for a in range(d):
                low, high = HUGE, -HUGE
                for i in range(first, last):
                    low, high = min(low, x[i * d + a]), max(high, x[i * d + a])
                if high - low > widest:
                    axis, widest = a, high - low
            _select(x, pointer(order), d, axis, first, last - 1, first + span // 2)
        span //= 2


def leaf_count(items: int, leaf: int) -> int:
    """The power of two that is the number of leaves in a tree over so many items."""
    return 1 << max(-(-items // leaf) - 1, 0).bit_length()


@helper
def sort_rows(points: Array, order: Array, leaf: int) -> int:
    """``spatial_order`` for kernels, which moves the rows too. Returns the number of leaves."""
    leaves = 1
    while leaves * leaf < len(order):
        leaves *= 2
    for i in range(len(order)):
        order[i] = i
    sort_runs(points, order, leaves * leaf, leaf)
    return leaves


def spatial_order(points: Array, leaf: int) -> Array:
    """A permutation in which each aligned run of ``leaf`` × 2^k points is compact."""
    order, rows = np.arange(len(points)), np.array(points, order="C")
    span = leaf * leaf_count(len(points), leaf)
    run = span // 8 if span > _THREADED else span  # the first cuts, and then each run by itself
    sort_runs(rows, order, span, run)
    runs = [slice(first, first + run) for first in range(0, len(points), run)]
    threads.each(lambda part: sort_runs(rows[part], order[part], run, leaf), runs)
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
        value = rows[i * b + d]
        for a in range(b):
            value -= node[2 * d + a] * z[a]
        least = min(least, value)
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
    generators = floats("n d")  # in that order
    rows = floats("n d+1")
    nodes = floats("count 12")  # (c, h, a, q, 1/q, m)


@helper
def plant(axes: Size, tree: AffineTree, affine: Array) -> None:
    """Build the tree of some rows (y, φ)."""
    d = len(axes)
    n = tree.n = len(affine)
    order, place, generators, rows = tree.order, tree.place, tree.generators, tree.rows
    for i in range(n):
        for a in range(d):
            generators[i, a] = affine[i, a]
    level, span = sort_rows(generators, order, LEAF), LEAF
    for rank in range(n):
        place[order[rank]] = rank
        for a in range(d + 1):
            rows[rank, a] = affine[order[rank], a]
    tree.count = 2 * level
    while level >= 1:
        for k in range(level):
            node = offset(pointer(tree.nodes), (level + k) * tree.nodes.shape[1])
            if k * span < n:
                _bound(axes, pointer(rows), k * span, min((k + 1) * span, n), node)
            else:
                for a in range(3 * d + 3):
                    node[a] = HUGE if a == 3 * d + 2 else 0.0
        level, span = level // 2, span * 2
