"""Rows that share a cell, and rows that must not.

Tied generators act as one, whose point is their weighted mean and whose volume is their sum. The
merged problem is again a projection, with the same answer.
"""

import numpy as np

from ..kernels.cells.pairs import close_groups, group_means
from ..kernels.runtime.jit import Array

_SPLIT = 1e-3  # of a cell size: how far apart the anchors of equal rows are put


def group_sums(groups: Array, values: Array) -> Array:
    """Σ values over each group, for values (N, k)."""
    return np.stack([np.bincount(groups, column) for column in values.T], 1)


def merge_close(points: Array, volumes: Array, per_volume: float, distance: float) -> Array:
    """Group points nearer than distance + per_volume × their summed volumes; then the groups."""
    owners = np.arange(len(points))
    while (groups := close_groups(points, distance / 2 + per_volume * volumes)) is not None:
        points, volumes = group_means(groups, volumes, points), np.bincount(groups, volumes)
        owners = groups[owners]
    return owners


def split_close(points: Array, cell_size: float) -> Array:
    """The points, but with those that nearly coincide set out along a line, in their order."""
    spacing = _SPLIT * cell_size
    groups = close_groups(points, np.full(len(points), spacing / 4))
    if groups is None:
        return points
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(points))
    ranks[order] = np.arange(len(points)) - np.repeat(np.cumsum(sizes) - (sizes + 1) / 2, sizes)
    line = np.cos(np.arange(points.shape[1]) + 0.5)
    return points + spacing * ranks[:, None] * line / np.linalg.norm(line)


def reopen_ties(affine: Array, points: Array, volumes: Array, size: float) -> Array:
    """Part rows that have one function: by ``size`` along their points, through their centroid."""
    groups = close_groups(affine, np.zeros(len(affine)))
    if groups is None:
        return affine
    middles = group_means(groups, volumes, points)[groups]
    spokes = points - middles
    lengths = np.sqrt(group_means(groups, volumes, spokes**2).sum(1, keepdims=True))
    spokes *= size / (lengths[groups] + 1e-300)
    return affine + np.column_stack([spokes, (spokes * (middles - affine[:, :-1])).sum(1)])
