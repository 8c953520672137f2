"""Cells measured by Qhull, on domains that are unions of convex parts."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import torchlag as tl


def box_planes(lower, upper):
    """Rows (n, c) for ⟨x, n⟩ + c ≤ 0, as Qhull has them."""
    eye = np.eye(len(lower))
    return np.r_[np.c_[-eye, lower], np.c_[eye, np.negative(upper)]]


def boxes_as_mesh(boxes, density=None):
    """Boxes of unlike sizes meet in faces that their simplices do not share."""
    d = len(boxes[0][0])
    steps = np.tri(d + 1, d, -1, dtype=bool)
    paths = np.array([steps[:, order] for order in itertools.permutations(range(d))])
    corners = np.concatenate([np.where(paths, upper, lower) for lower, upper in boxes])
    density = None if density is None else np.repeat(density, len(paths))
    return tl.Mesh(corners.reshape(-1, d), np.arange(corners.size // d).reshape(-1, d + 1), density)


def _hull(planes):
    d = planes.shape[1] - 1
    ball = linprog(-np.eye(d + 1)[d], np.c_[planes[:, :d], np.ones(len(planes))], -planes[:, d],
                   bounds=(None, None))  # fmt: skip
    if ball.x[d] < 1e-9:
        return None
    return ConvexHull(HalfspaceIntersection(planes, ball.x[:d]).intersections, qhull_options="Qt")


def qhull_cells(seeds, weights, parts, density=None):
    """Volumes, centroids, covariances, surface areas, and the matrix of the facets' areas.

    A face is a wall or a facet unless the same cell goes on just beyond it. So that this holds of
    whole faces, the parts must meet in whole faces.
    """
    (n, d), density = seeds.shape, np.ones(len(parts)) if density is None else density
    moments, surfaces, facets = np.zeros((n, d + 1, d + 1)), np.zeros(n), np.zeros((n, n))
    heights = (seeds**2).sum(1) - weights
    for i, (walls, rho) in itertools.product(range(n), zip(parts, density, strict=True)):
        planes = np.delete(np.c_[2 * (seeds - seeds[i]), heights[i] - heights], i, 0)
        planes /= np.linalg.norm(planes[:, :d], axis=1, keepdims=True)
        if (hull := _hull(np.r_[planes, walls])) is None:
            continue
        apex = hull.points.mean(0)
        for face, plane in zip(hull.points[hull.simplices], hull.equations, strict=True):
            u = np.c_[np.r_[face, [apex]], np.ones(d + 1)]
            volume = abs(np.linalg.det(u)) / math.factorial(d)
            moments[i] += (
                rho * volume * (u.T @ u + np.outer(u.sum(0), u.sum(0))) / (d + 1) / (d + 2)
            )
            area = d * volume / -(plane @ u[-1])
            beyond = face.mean(0) + 1e-9 * plane[:d]
            j = (heights - 2 * seeds @ beyond).argmin()
            is_inside = any((own @ np.r_[beyond, 1] < 0).all() for own in parts)
            surfaces[i] += area * (j != i or not is_inside)
            facets[i, j] += area * (j > i and is_inside)
    volumes = moments[:, d, d]
    ratios = moments / np.maximum(volumes, 1e-300)[:, None, None]
    means = ratios[:, d, :d]
    covariances = ratios[:, :d, :d] - means[:, :, None] * means[:, None]
    return volumes, np.where(volumes[:, None] > 0, means, seeds), covariances, surfaces, facets
