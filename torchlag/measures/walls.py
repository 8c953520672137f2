"""Which faces of a domain's simplices are its walls, and which only part two simplices."""

import numpy as np

from ..kernels.cells.runs import Pieces, Walled
from ..kernels.cells.trees import box_tree, spatial_order
from ..kernels.runtime.jit import Array
from .shapes import Shape, face_planes

# Of the domain's size. A lattice's facets lie in a mesh's faces and pass through its vertices,
# where rounding would decide who has them. So the mesh moves aside, as a whole.
_ASIDE = 1e-13
_ALIKE = 1e-10  # planes that differ by less are one


def _overlaps(faces: Array, planes: Array) -> Array:
    """The pairs of faces (F, d, d) that lie back to back, and whose boxes meet in more than a rim.

    Each is listed both ways. They are where a vertex of one simplex stands on the face of another.
    """
    from scipy.spatial import KDTree

    near = KDTree(planes).sparse_distance_matrix(KDTree(-planes), _ALIKE, output_type="ndarray")
    i, j, lower, upper = near["i"], near["j"], faces.min(1), faces.max(1)
    common = np.minimum(upper[i], upper[j]) - np.maximum(lower[i], lower[j])
    meet = (common > -_ALIKE).all(1) & ((common > _ALIKE).sum(1) >= faces.shape[1] - 1)
    return np.column_stack([i, j])[meet]


def walled(shape: Shape) -> Walled:
    """A face is a wall unless two simplices have it.

    Where two walls overlap, neither is one. On each side a piece with no mass, which is that
    simplex cut by the other's sides, takes the area off again.
    """
    if shape.planes is not None:
        return Walled(shape.pieces(), np.ones(len(shape.planes)), 0.0)
    (count, k, d), shift = shape.simplices.shape, _ASIDE * np.ptp(shape.bounds, axis=0).max()
    vertices, simplices = np.unique(shape.simplices.reshape(-1, d), axis=0, return_inverse=True)
    turns = (np.arange(k)[:, None] + np.arange(k)) % k  # row m begins with m
    faces = np.sort(simplices.reshape(count, k)[:, turns[:, 1:]].reshape(-1, d), 1)
    _, names, owners = np.unique(faces, axis=0, return_inverse=True, return_counts=True)
    weights = (owners[names.ravel()] == 1).astype(float)
    walls, planes = np.flatnonzero(weights), face_planes(shape.simplices).reshape(-1, k)
    pairs = walls[_overlaps(vertices[faces[walls]], planes[walls])]
    planes[:, d] += shift * planes[:, :d] @ np.sqrt([1, 0.3, 0.07][:d])

    sides = pairs[..., None] // k * k + turns[pairs % k]  # each begins with the shared plane
    extra = np.concatenate([sides[:, 0], sides[:, 1, 1:]], 1)
    planes = np.concatenate([planes, planes[extra.ravel()]])
    weights = np.append(weights, np.tile(-np.eye(1, k + d)[0], len(pairs)))
    corners = np.concatenate([shape.simplices, shape.simplices[pairs[:, 0] // k]])
    density = np.append(shape.density / shape.masses.sum(), np.zeros(len(pairs)))

    sizes, order = np.where(density > 0, k, k + d), spatial_order(corners.mean(1), 1)
    starts = np.append(0, sizes[order].cumsum())
    rows = np.repeat((sizes.cumsum() - sizes)[order] - starts[:-1], sizes[order])
    rows += np.arange(len(rows))
    boxes = box_tree(corners[order].min(1) - 10 * shift, corners[order].max(1) + 10 * shift)
    bounds = shape.bounds + np.array([[-10 * shift], [10 * shift]])
    pieces = Pieces(bounds, boxes, starts, planes[rows], density[order])
    return Walled(pieces, weights[rows], 10 * _ASIDE)
