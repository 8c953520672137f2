"""The hard argmax on the CPU, at scattered points and on grids.

The box is halved again and again into bins, and the cells are pruned down that tree. A point then
finds its bin by arithmetic and tries the few cells that are left there, so nothing is sorted.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime import threads
from ..runtime.jit import (
    HUGE,
    Array,
    Byte1D,
    Byte3D,
    Float1D,
    Float2D,
    Float3D,
    Int1D,
    Int2D,
    Int3D,
    Label2D,
    SampleAxes,
    kernel,
    offset,
    pointer,
    size,
)
from .double_double import difference
from .prune import candidates
from .runs import Pieces


class _Bins(NamedTuple):
    counts: Array  # (d,) bins along each axis
    codes: Array  # (d, most): a bin's leaf is the sum of its codes along the axes
    near: tuple[Array, Array]  # the leaves' ``candidates``


@kernel
def _halve(boxes: Float3D, cuts: Int1D, codes: Int2D) -> None:
    d, depth = boxes.shape[2], len(cuts)
    for level in range(depth):
        axis = cuts[level]
        for node in range(2 << level, 4 << level):
            parent, box = pointer(boxes[node >> 1]), pointer(boxes[node])
            for k in range(2 * d):
                box[k] = parent[k]
            box[axis + d * (1 - node % 2)] = (parent[axis] + parent[d + axis]) / 2
    for axis in range(d):
        bit = 0
        for level in range(depth - 1, -1, -1):
            if cuts[level] == axis:
                for k in range(codes.shape[1]):
                    codes[axis, k] += (k >> bit & 1) << (depth - 1 - level)
                bit += 1


def _bins(affine: Array, slack: Array, bounds: Array, points: int) -> _Bins:
    d = bounds.shape[1]
    depth = max(1, min(points // 48, 64 * len(affine), 1 << 20)).bit_length() - 1
    sides, cuts = (bounds[1] - bounds[0]).tolist(), np.empty(depth, np.int64)
    for level in range(depth):
        cuts[level] = axis = sides.index(max(sides))
        sides[axis] /= 2
    counts = 1 << np.bincount(cuts, minlength=d)
    boxes, codes = np.empty((2 << depth, 2, d)), np.zeros((d, counts.max()), np.int64)
    boxes[1] = bounds
    _halve(boxes, cuts, codes)
    return _Bins(counts, codes, candidates(affine, slack, boxes, 1 << depth))


@kernel
def _extent(axes: SampleAxes, points: Float2D, first: int, last: int, bounds: Float2D) -> None:
    d, x = len(axes), pointer(points)
    for a in range(d):
        low, high = HUGE, -HUGE
        for i in range(first, last):
            low, high = min(low, x[i * d + a]), max(high, x[i * d + a])
        bounds[0, a], bounds[1, a] = low, high


@kernel
def _look_up(
    axes: SampleAxes, points: Float2D, first: int, last: int, frame: Float2D, counts: Int1D,
    codes: Int2D, starts: Int1D, cells: Int1D, affine: Float2D, labels: Int1D,
) -> None:  # fmt: skip
    d = len(axes)
    origin, low, density = pointer(frame[0]), pointer(frame[1]), pointer(frame[2])
    for i in range(first, last):
        x, leaf = offset(pointer(points), i * d), 0
        for a in range(d):
            place = min(int((x[a] - origin[a] - low[a]) * density[a]), pointer(counts)[a] - 1)
            leaf += pointer(codes)[a * codes.shape[1] + max(place, 0)]
        winner, best = 0, -HUGE
        for k in range(pointer(starts)[leaf], pointer(starts)[leaf + 1]):
            cell = pointer(cells)[k]
            row = offset(pointer(affine), cell * (d + 1))
            score = -row[d]
            for a in range(d):
                score += (x[a] - origin[a]) * row[a]
            winner, best = cell if score > best else winner, max(score, best)
        pointer(labels)[i] = winner


def label_points(points: Array, origin: Array, affine: Array) -> Array:
    """argmaxᵢ ⟨x − origin, yᵢ⟩ − φᵢ at finite points (M, d)."""
    count, d = points.shape

    def extent(first: int, last: int) -> Array:
        bounds = np.empty((2, d))
        _extent(size(d), points, first, last, bounds)
        return bounds

    corners = np.concatenate(threads.over_ranges(extent, count, 200_000)) - origin
    bounds = np.stack([corners.min(0), corners.max(0)])
    bins, labels = _bins(affine, np.zeros(len(affine)), bounds, count), np.empty(count, np.int64)
    frame = np.stack([origin, bounds[0], bins.counts / np.maximum(bounds[1] - bounds[0], 1e-290)])
    arrays: Any = frame, bins.counts, bins.codes, *bins.near, affine, labels
    threads.over_ranges(lambda *run: _look_up(size(d), points, *run, *arrays), count, 20_000)
    return labels


@kernel
def _look_up_precisely(
    points: Float2D, leaves: Int1D, first: int, last: int, starts: Int1D, cells: Int1D,
    heads: Float2D, tails: Float2D, labels: Int1D,
) -> None:  # fmt: skip
    """Each candidate meets the winner so far, by the difference of their rows."""
    d = points.shape[1]
    for i in range(first, last):
        winner = cells[starts[leaves[i]]]
        for k in range(starts[leaves[i]] + 1, starts[leaves[i] + 1]):
            cell, lead = cells[k], 0.0
            for a in range(d + 1):
                own, other = (heads[cell, a], tails[cell, a]), (heads[winner, a], tails[winner, a])
                lead += difference(own, other) * (points[i, a] if a < d else -1.0)
            if lead > 0:
                winner = cell
        labels[i] = winner


def label_points_precisely(points: Array, heads: Array, tails: Array) -> Array:
    """argmaxᵢ ⟨x, yᵢ⟩ − φᵢ for double-double rows, which may differ by less than a rounding."""
    count, d = points.shape
    bounds = np.stack([points.min(0), points.max(0)])
    slack = 1e-14 * (np.abs(heads) @ np.append(np.abs(bounds).max(0), 1.0))
    bins, labels = _bins(heads, slack, bounds, count), np.empty(count, np.int64)
    places = (points - bounds[0]) * (bins.counts / np.maximum(bounds[1] - bounds[0], 1e-290))
    leaves = bins.codes[np.arange(d), np.minimum(places.astype(int), bins.counts - 1)].sum(1)
    rest: Any = *bins.near, heads, tails, labels
    threads.over_ranges(lambda *run: _look_up_precisely(points, leaves, *run, *rest), count, 20_000)
    return labels


def grid_axes(bounds: Array, counts: list[int]) -> list[Array]:
    """The centres of a grid's voxels along x, y, …"""
    return [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for low, high, count in zip(bounds[0], bounds[1], counts, strict=True)
    ]


@kernel
def _paint(
    xs: Float1D, runs: Int2D, rows: Float2D, row_codes: Int1D, first: int, last: int, starts: Int1D,
    cells: Int1D, affine: Float2D, scores: Float1D, image: Label2D,
) -> None:  # fmt: skip
    """``runs`` holds, for each bin along x, its first and last voxel and its code."""
    d, x, best = affine.shape[1] - 1, pointer(xs), pointer(scores)
    for row in range(first, last):
        labels = pointer(image[row])
        for i in range(len(xs)):
            best[i] = -HUGE
        for run in range(len(runs)):
            leaf = row_codes[row] + runs[run, 2]
            for k in range(starts[leaf], starts[leaf + 1]):
                cell = pointer(cells)[k]
                w = offset(pointer(affine), cell * (d + 1))
                slope, height = w[0], -w[d]
                for a in range(1, d):
                    height += rows[row, a - 1] * w[a]
                for i in range(runs[run, 0], runs[run, 1]):
                    score = height + slope * x[i]
                    labels[i], best[i] = cell if score > best[i] else labels[i], max(score, best[i])


def label_grid(axes: list[Array], affine: Array) -> Array:
    """The argmax on a grid with rising coordinates along x, y, …, as an int32 image [z,] y, x."""
    shape = [len(axis) for axis in reversed(axes)]
    bounds = np.array([[axis[0] for axis in axes], [axis[-1] for axis in axes]])
    bins = _bins(affine, np.zeros(len(affine)), bounds, int(np.prod(shape)) // 8)
    codes = []
    for axis, count, table in zip(axes, bins.counts, bins.codes, strict=True):
        places = (axis - axis[0]) * (count / max(axis[-1] - axis[0], 1e-290))
        codes.append(table[np.minimum(places.astype(int), count - 1)])
    firsts = np.flatnonzero(np.diff(codes[0], prepend=-1))
    runs = np.stack([firsts, np.append(firsts[1:], shape[-1]), codes[0][firsts]], 1)
    index = np.indices(shape[:-1]).reshape(len(shape) - 1, int(np.prod(shape[:-1])))[::-1]
    rows, row_codes = np.empty(index.shape[::-1]), np.zeros(index.shape[1], np.int64)
    for a, places in enumerate(index):
        rows[:, a] = axes[a + 1][places]
        row_codes += codes[a + 1][places]
    image = np.empty((len(rows), shape[-1]), np.int32)
    threads.over_ranges(
        lambda first, last: _paint(
            axes[0], runs, rows, row_codes, first, last, *bins.near, affine, np.empty(shape[-1]),
            image,
        ),
        len(rows),
        50_000 // shape[-1] + 1,
        per_thread=16,
    )  # fmt: skip
    return image.reshape(shape)


@kernel
def _cover(
    xs: Float1D, ys: Float1D, zs: Float1D, windows: Int3D, starts: Int1D, planes: Float2D,
    values: Float1D | Byte1D, image: Float3D | Byte3D,
) -> None:  # fmt: skip
    """Each row of voxels meets a convex piece in one interval."""
    d = planes.shape[1] - 1
    for piece in range(len(values)):
        window = windows[piece]
        for k in range(window[2, 0], window[2, 1]):
            for j in range(window[1, 0], window[1, 1]):
                low, high = -HUGE, HUGE
                for p in range(starts[piece], starts[piece + 1]):
                    room = planes[p, d] + 1e-13 * (abs(planes[p, d]) + xs[-1] - xs[0])
                    along_y = planes[p, 1] * ys[j] if d > 1 else 0.0
                    room -= along_y + (planes[p, 2] * zs[k] if d > 2 else 0.0)
                    if planes[p, 0] > 0:
                        high = min(high, room / planes[p, 0])
                    elif planes[p, 0] < 0:
                        low = max(low, room / planes[p, 0])
                    elif room < 0:
                        high = -HUGE
                if low > high:
                    continue
                for i in range(window[0, 0], window[0, 1]):
                    if low <= xs[i] <= high:
                        image[k, j, i] = values[piece]


def density_on_grid(pieces: Pieces, axes: list[Array], values: Array | None = None) -> Array:
    """Each voxel's piece's density, or its entry in ``values``; zero outside the domain."""
    values = pieces.density if values is None else values
    boxes = pieces.boxes[len(pieces.boxes) // 2 :][: len(values)]
    windows = np.tile([0, 1], (len(values), 3, 1))
    for a, axis in enumerate(axes):
        windows[:, a, 0] = np.searchsorted(axis, boxes[:, 0, a], side="left")
        windows[:, a, 1] = np.searchsorted(axis, boxes[:, 1, a], side="right")
    xs, ys, zs = (*axes, np.zeros(1), np.zeros(1))[:3]
    image = np.zeros((len(zs), len(ys), len(xs)), values.dtype)
    _cover(xs, ys, zs, windows, pieces.starts, pieces.planes, values, image)
    return image.reshape(image.shape[3 - len(axes) :])
