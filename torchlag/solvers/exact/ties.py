"""Rows that share a cell, and rows that must not.

Tied generators act as one, whose point is their weighted mean and whose volume is their sum. The
merged problem is again a projection, with the same answer.
"""

import math

from ...ops.cells.groups import Groups, average, gather
from ...ops.linalg.vectors import clear, copy
from ...ops.runtime.jit import Array, helper
from ..constants import ANCHOR_SPACING, TINY
from .item import ExactItem


@helper
def merge_groups(groups: Groups, points: Array, volumes: Array, owners: Array) -> None:
    """Put each group's mean point and total volume in the first rows, and renumber ``owners``."""
    average(groups, volumes, points, points)
    copy(groups.masses[: groups.count], volumes)
    labels = groups.labels
    for i in range(len(owners)):
        owners[i] = labels[owners[i]]


@helper
def merge_close(
    groups: Groups, points: Array, volumes: Array, owners: Array, distance: float, per_volume: float
) -> int:
    """Merge points nearer than distance + per_volume × their summed volumes, until none are."""
    while True:
        gather(groups, points, volumes, distance, per_volume)
        if groups.count == len(points):
            return groups.count
        merge_groups(groups, points, volumes, owners)
        points, volumes = points[: groups.count], volumes[: groups.count]


@helper
def split_anchors(item: ExactItem) -> None:
    """Spread anchors that nearly coincide along a line, so that each pair has a direction."""
    groups, anchors, spacing = item.groups, item.anchors, ANCHOR_SPACING * item.cell_size
    gather(groups, anchors, item.volumes, spacing / 2, 0.0)
    labels, sizes, ranks, square = groups.labels, groups.marks, groups.order, 0.0
    clear(sizes)
    for i in range(item.n):
        ranks[i] = sizes[labels[i]]
        sizes[labels[i]] += 1
    for a in range(item.d):
        square += math.cos(a + 0.5) ** 2
    for i in range(item.n):
        along = spacing * (ranks[i] - (sizes[labels[i]] - 1) / 2) / math.sqrt(square)
        for a in range(item.d):
            anchors[i, a] += along * math.cos(a + 0.5)


@helper
def reopen_ties(item: ExactItem, affine: Array, size: float) -> None:
    """Split cells with equal rows: by ``size`` along their anchors, through their centroid."""
    groups, anchors, volumes, d = item.groups, item.anchors, item.volumes, item.d
    gather(groups, affine, volumes, 0.0, 0.0)
    labels, middles, squares = groups.labels, item.table, groups.keys
    average(groups, volumes, anchors, middles)
    clear(squares)
    for i in range(item.n):
        g = labels[i]
        for a in range(d):
            squares[g, 0] += volumes[i] / groups.masses[g] * (anchors[i, a] - middles[g, a]) ** 2
    for i in range(item.n):
        g = labels[i]
        for a in range(d):
            spoke = (anchors[i, a] - middles[g, a]) * size / math.sqrt(squares[g, 0] + TINY)
            affine[i, d] += spoke * (middles[g, a] - affine[i, a])
            affine[i, a] += spoke
