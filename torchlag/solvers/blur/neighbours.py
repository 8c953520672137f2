"""Pairs of nearby points, for a barrier on samples, whose cells have no facets."""

import numpy as np

from ...integrators.exact import ExactIntegrator
from ...kernels.runtime.jit import Array


def neighbour_pairs(points: Array) -> Array:
    """Delaunay edges i < j in up to three dimensions, and nearest neighbours in more."""
    n, d = points.shape
    if d <= 3:
        margin = 0.1 * np.ptp(points, axis=0).max() + 1e-9
        box = ExactIntegrator.of_box(np.stack([points.min(0) - margin, points.max(0) + margin]))
        return box.facets(np.column_stack([points, (points**2).sum(1) / 2]), 0.0)[0]
    from scipy.spatial import KDTree

    _, nearest = KDTree(points).query(points, list(range(1, min(n, 3 * d) + 1)))
    pairs = np.stack([np.repeat(np.arange(n), nearest.shape[1]), nearest.ravel()], 1)
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], 1), axis=0)
