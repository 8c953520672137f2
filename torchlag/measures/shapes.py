"""Domains as simplices and as convex pieces."""

import math
from typing import NamedTuple

import numpy as np

from ..ops.cells.runs import Pieces
from ..ops.cells.trees import box_tree, spatial_order
from ..ops.runtime.jit import Array

_NUDGE = 3e-13  # of the domain's size


class Shape(NamedTuple):
    """Simplices of constant density. If they fill one convex piece, its planes too."""

    simplices: Array  # (S, d + 1, d)
    density: Array  # (S,)
    planes: Array | None = None  # rows (n, c) for ⟨x, n⟩ ≤ c

    @property
    def masses(self) -> Array:
        """Each simplex's size times its density."""
        return simplex_sizes(self.simplices) * self.density

    @property
    def bounds(self) -> Array:
        """The bounding box, (2, d)."""
        return np.stack([self.simplices.min((0, 1)), self.simplices.max((0, 1))])

    def statistics(self) -> tuple[float, Array, float]:
        """The total mass, the barycentre and the root of the summed variances."""
        masses, corner = self.masses, self.simplices[0, 0]
        shares, k = masses / masses.sum(), self.simplices.shape[1]
        mean = shares @ (self.simplices - corner).mean(1)
        offsets = self.simplices - corner - mean
        squares = ((offsets**2).sum((1, 2)) + (offsets.sum(1) ** 2).sum(1)) / (k * (k + 1))
        return float(masses.sum()), corner + mean, math.sqrt(shares @ squares)

    def pieces(self) -> Pieces:
        """The convex pieces, with a total mass of 1."""
        bounds, total = self.bounds, self.masses.sum()
        if self.planes is not None:
            boxes, starts = box_tree(bounds[:1], bounds[1:]), np.array([0, len(self.planes)])
            return Pieces(bounds, boxes, starts, self.planes, self.density[:1] / total)
        order = spatial_order(self.simplices.mean(1), 1)
        simplices, k = self.simplices[order], self.simplices.shape[1]
        # On a regular mesh a facet can converge onto a face, where rounding would count it in both
        # simplices or in neither. So each face is nudged, by an odd function of its plane.
        planes, side = face_planes(simplices).reshape(-1, k), np.ptp(bounds, axis=0).max()
        phases = planes[:, :-1] @ np.sqrt([2, 3, 5][: k - 1]) + 77 * planes[:, -1] / side
        planes[:, -1] += _NUDGE * side * np.sin(phases)
        margin = 100 * _NUDGE * side
        return Pieces(
            bounds,
            box_tree(simplices.min(1) - margin, simplices.max(1) + margin),
            k * np.arange(len(order) + 1),
            planes,
            self.density[order] / total,
        )


def simplex_sizes(simplices: Array) -> Array:
    """Lengths, areas or volumes, whichever way each simplex winds."""
    return np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])) / math.factorial(
        simplices.shape[2]
    )


def face_planes(simplices: Array) -> Array:
    """Rows (n, c) with outward unit normals, (S, d + 1, d + 1). Face k is opposite vertex k."""
    count, k, d = simplices.shape
    planes = np.empty((count, k, k))
    for apex in range(k):
        face = np.delete(simplices, apex, axis=1)
        edges = face[:, 1:] - face[:, :1]
        if d == 3:
            normals = np.cross(edges[:, 0], edges[:, 1])
        else:
            normals = edges[:, 0, ::-1] * [1, -1] if d == 2 else np.ones((count, 1))
        outward = np.sign((normals * (face[:, 0] - simplices[:, apex])).sum(1))
        normals *= (outward / np.linalg.norm(normals, axis=1))[:, None]
        planes[:, apex, :d], planes[:, apex, d] = normals, (normals * face.mean(1)).sum(1)
    return planes


def mesh_shape(vertices: Array, simplices: Array, density: Array) -> Shape:
    """The simplices that have mass. One that is flat to rounding has none."""
    corners = vertices[simplices]
    longest = np.ptp(corners, axis=1).max(1)
    kept = (density > 0) & (simplex_sizes(corners) > 1e-14 * longest ** vertices.shape[1])
    return Shape(corners[kept], density[kept])


def hull_shape(vertices: Array) -> Shape:
    """The convex hull of some points."""
    if vertices.shape[1] == 1:
        return Shape(np.array([[vertices.min(0), vertices.max(0)]]), np.ones(1))
    from scipy.spatial import ConvexHull

    centre = vertices.mean(0)
    hull = ConvexHull(vertices - centre)
    planes = np.unique(hull.equations, axis=0)  # the triangles of one face share their plane
    planes[:, -1] = planes[:, :-1] @ centre - planes[:, -1]
    apex = np.broadcast_to(centre, (len(hull.simplices), 1, len(centre)))
    cones = np.concatenate([apex, vertices[hull.simplices]], 1)
    return Shape(cones, np.ones(len(cones)), planes)


def polygon_shape(vertices: Array, ring_ends: Array) -> Shape:
    """A simple polygon with holes, from its rings one after another."""
    edges = np.roll(vertices, -1, 0) - vertices
    turns = cross(edges, np.roll(edges, -1, 0))
    if len(ring_ends) == 1 and (turns.min() >= 0 or turns.max() <= 0):
        return hull_shape(vertices)
    from mapbox_earcut import triangulate_float64

    triangles = triangulate_float64(vertices - vertices[0], ring_ends.astype(np.uint32))
    triangles = triangles.reshape(-1, 3).astype(np.int64)
    return mesh_shape(vertices, triangles, np.ones(len(triangles)))


def cross(left: Array, right: Array) -> Array:
    """The cross product of vectors in the plane."""
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]
