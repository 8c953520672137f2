"""Generators that are so near each other that soft cells can't tell them apart.

The border between two hard cells moves by 1 / |yᵢ − yⱼ| for a unit of potential, but the soft cells'
Hessian stops at 1 / ε. A Newton step would then throw one twin's whole cell to the other.
"""

import numpy as np
from torch import Tensor

from ...ops.runtime.jit import Array
from .constants import NEIGHBOURS


def near_pairs(points: Array, radius: float) -> tuple[Array, Array, Array]:
    """Each of some points (N, d) with its nearest few within a radius, and their distances."""
    from scipy.spatial import KDTree

    distances, others = KDTree(points).query(points, NEIGHBOURS + 1, distance_upper_bound=radius)
    rows, ranks = np.nonzero((others < len(points)) & (others != np.arange(len(points))[:, None]))
    return rows, others[rows, ranks], distances[rows, ranks]


def ties_of(points: Array, radius: float) -> Array:
    """Number the chains of such pairs, in order of appearance."""
    from scipy.sparse import coo_array, csgraph

    i, j, _ = near_pairs(points, radius)
    links = coo_array((np.ones(len(i)), (i, j)), (len(points),) * 2)
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


class Twins:
    """The filter (V + T)⁻¹ V, for distinct generators (1, N, d) with the volumes V (1, N, 1).

    T is the Laplacian of the pairs within a radius. It shrinks the difference between a pair's rows
    by their distance over that radius, and leaves smooth changes as they are.
    """

    def __init__(self, generators: Tensor, volumes: Tensor, radius: float) -> None:
        from scipy.sparse import coo_array, csgraph, diags_array, linalg

        self.volumes = own = volumes[0].numpy(force=True)
        i, j, distances = near_pairs(generators[0].numpy(force=True), radius)
        weights = np.minimum(own[i, 0], own[j, 0]) * (radius / distances - 1) / 4
        links = coo_array((weights / np.bincount(i)[i], (i, j)), (len(own),) * 2)
        self.factor = linalg.splu(
            (csgraph.laplacian(links + links.T) + diags_array(own[:, 0])).tocsc()
        )
        self.exist = len(i) > 0

    def __call__(self, rows: Tensor) -> Tensor:
        if not self.exist:
            return rows
        return rows.new_tensor(self.factor.solve(self.volumes * rows[0].numpy(force=True))[None])
