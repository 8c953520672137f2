"""The pairs that a fit keeps apart on samples, whose cells have no facets.

They are part of the problem, so they are listed once, before the path, and on the host: torch has
no Delaunay triangulation.
"""

import numpy as np
import torch

from ....ops.cells.domain import ExactIntegrator
from ....ops.runtime.jit import Array
from ....ops.softmax.base import send
from ... import constants as K
from ..barrier import LogBarrier
from .dual import Dual
from .ties import leaders


def neighbour_pairs(points: Array) -> Array:
    """Delaunay edges in up to three dimensions, and nearest neighbours in more."""
    n, d = points.shape
    if d <= 3:
        margin = 0.1 * np.ptp(points, axis=0).max() + 1e-9
        box = ExactIntegrator.of_box(np.stack([points.min(0) - margin, points.max(0) + margin]))
        return box.facets(np.column_stack([points, (points**2).sum(1) / 2]))
    from scipy.spatial import KDTree

    _, nearest = KDTree(points).query(points, list(range(1, min(n, 3 * d) + 1)))
    pairs = np.stack([np.repeat(np.arange(n), nearest.shape[1]), nearest.ravel()], 1)
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], 1), axis=0)


def _anchors(dual: Dual) -> torch.Tensor:
    """The points, with those that nearly coincide set out along a line in their order."""
    spacing = K.ANCHOR_SPACING * dual.scales.cell_size
    if (firsts := leaders(dual, dual.points, spacing / 2)) is None:
        return dual.points
    ordered, order = firsts.sort(dim=1, stable=True)
    places = torch.empty_like(order).scatter_(
        1, order, torch.arange(order.shape[1], device=order.device).expand_as(order)
    )
    ends = sum(torch.searchsorted(ordered, firsts, right=side) for side in (False, True))
    line = np.cos(np.arange(dual.points.shape[2]) + 0.5)
    steps = spacing / 2 * send(line / np.linalg.norm(line), order)
    return dual.points + (2 * places + 1 - ends)[..., None] * steps


def barrier_for(dual: Dual) -> LogBarrier:
    """Between the neighbours among each item's points."""
    anchors, shards = _anchors(dual), dual.shards
    lists = []
    for rows in shards.read(torch.cat([anchors, dual.unused], 2))[0]:
        used = np.flatnonzero(rows[:, -1] == 0)
        lists.append(used[neighbour_pairs(rows[used, :-1])])
    pairs = np.full((len(lists), max(1, *map(len, lists)), 2), -1)
    for table, own in zip(pairs, lists, strict=True):
        table[: len(own)] = own
    return LogBarrier.of_pairs(anchors, send(pairs, anchors))
