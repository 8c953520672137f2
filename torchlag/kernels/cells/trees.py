"""Spatial order, and the implicit binary trees that are built on it.

A tree is a heap: node 1 is the root, node k has the children 2k and 2k + 1, and the leaves fill
the second half. Leaf l holds a run of consecutive items, so the last leaves may be empty.
"""

import numpy as np

from ..runtime import threads
from ..runtime.jit import HUGE, Array, Pointer, Size, helper, kernel, offset, pointer, scratch
from ..runtime.structs import Struct, floats, ints

LEAF = 8  # generators in a leaf of the affine tree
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


@helper
def _bound(axes: Size, rows: Pointer, first: int, last: int, node: Pointer) -> None:
    d = len(axes)
    b = d + 1
    mean, scatter = scratch(axes), scratch(axes)
    for a in range(b):
        low, high, total = HUGE, -HUGE, 0.0
        for i in range(first, last):
            value = rows[i * b + a]
            low, high, total = min(low, value), max(high, value), total + value
        mean[a] = total / (last - first)
        if a < d:
            node[a], node[d + a], node[2 * d + a] = (low + high) / 2, (high - low) / 2, 0.0
    for k in range(d * b):
        scatter[k] = 0.0
    for i in range(first, last):
        for a in range(d):
            for c in range(b):
                scatter[a * b + c] += (rows[i * b + a] - mean[a]) * (rows[i * b + c] - mean[c])
    for _ in range(4):  # Gauss-Seidel on the normal equations: any slope gives a valid bound
        for a in range(d):
            rest = scatter[a * b + d]
            for c in range(d):
                rest -= scatter[a * b + c] * node[2 * d + c]
            if scatter[a * b + a] > 0.0:
                node[2 * d + a] = min(max(node[2 * d + a] + rest / scatter[a * b + a], -1e3), 1e3)
    least = HUGE
    for i in range(first, last):
        value = rows[i * b + d]
        for a in range(d):
            value -= node[2 * d + a] * (rows[i * b + a] - node[a])
        least = min(least, value)
    node[3 * d] = least


class AffineTree(Struct):
    """Bounds on the functions ⟨x, y⟩ − φ, over a tree of their generators.

    A node holds the centre c and half-widths h of its generators, the slope a of φ against them,
    and m = min φ − ⟨a, y − c⟩. All its functions are at most ⟨x, c⟩ − m + Σₖ hₖ|xₖ − aₖ|, which is
    tight near x = a, where its cells are, however far from there the generators lie.
    """

    d: int
    n: int
    count: int
    order = ints("n")
    place = ints("n")  # each row's, in that order
    generators = floats("n d")  # in that order
    rows = floats("n d+1")
    nodes = floats("count 10")  # (c, h, a, m)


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
                for a in range(3 * d + 1):
                    node[a] = HUGE if a == 3 * d else 0.0
        level, span = level // 2, span * 2
