"""Each generator's nearest few, on the host: its ties, its twins and its likely borders.

A border moves by 1 / |yᵢ − yⱼ| for a unit of potential. *Twins* are generators that are so near
that soft cells can't tell them apart, and their potentials must be as near as they are.
"""

from typing import Any, NamedTuple

import numpy as np

from ...ops.runtime.jit import Array
from .constants import NEIGHBOURS


class NearPairs(NamedTuple):
    """Each of some points with its nearest few, so that many pairs are listed both ways."""

    points: int
    first: Array
    second: Array
    distances: Array

    @classmethod
    def of(cls, points: Array, radius: float = np.inf) -> "NearPairs":
        """Those within a radius."""
        from scipy.spatial import KDTree

        n, tree = len(points), KDTree(points)
        distances, others = tree.query(points, NEIGHBOURS + 1, distance_upper_bound=radius)
        rows, ranks = np.nonzero((others < n) & (others != np.arange(n)[:, None]))
        return cls(n, rows, others[rows, ranks], distances[rows, ranks])

    def groups(self) -> Array:
        """Number the chains of pairs, in order of appearance."""
        from scipy.sparse.csgraph import connected_components

        links = triangle(self.points, self.first, self.second, np.ones(len(self.first)))
        return connected_components(links, directed=False)[1].astype(np.int64)

    def links(self, volumes: Array, factors: Array) -> Any:
        """Each pair's lesser volume times its factor, as a ``triangle``."""
        weights = np.minimum(volumes[self.first], volumes[self.second]) * factors / 2
        return triangle(self.points, self.first, self.second, weights)

    def smoothed(self, rows: Array, volumes: Array, radius: float) -> Array:
        """(V + T)⁻¹ V rows, for the Laplacian T of the twins within a radius.

        That shrinks the difference between twins' rows by about their distance over the radius.
        """
        from scipy.sparse import csgraph, diags_array, linalg

        links = self.links(volumes, np.maximum(radius / self.distances - 1, 0))
        matrix = csgraph.laplacian(links + links.T) + diags_array(volumes)
        return linalg.splu(matrix.tocsc()).solve(volumes[:, None] * rows)


def triangle(size: int, first: Array, second: Array, weights: Array) -> Any:
    """The sparse upper triangle that adds up some pairs' weights."""
    from scipy.sparse import csr_array

    places = np.minimum(first, second), np.maximum(first, second)
    return csr_array((weights, places), (size, size))
