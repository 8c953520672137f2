"""Which faces of a domain's simplices are its walls, and which only part two simplices."""

import numpy as np

from ..ops.cells.runs import Pieces, Walled
from ..ops.cells.trees import box_tree, spatial_order
from ..ops.runtime.jit import Array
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


def _wall_simplices(shape: Shape) -> Array:
    """A well-shaped simplex behind each face that only one simplex has. Its apex comes first."""
    count, k, d = shape.simplices.shape
    vertices, simplices = np.unique(shape.simplices.reshape(-1, d), axis=0, return_inverse=True)
    others = (np.arange(k)[:, None] + np.arange(1, k)) % k
    faces = np.sort(simplices.reshape(count, k)[:, others].reshape(-1, d), 1)
    _, names, owners = np.unique(faces, axis=0, return_inverse=True, return_counts=True)
    walls = np.flatnonzero(owners[names.ravel()] == 1)
    normals, corners = (
        face_planes(shape.simplices).reshape(-1, k)[walls, :d],
        vertices[faces[walls]],
    )
    depths = np.ptp(shape.simplices[walls // k], axis=1).max(1, keepdims=True)
    return np.concatenate([(corners.mean(1) - depths * normals)[:, None], corners], 1)


def walled(shape: Shape) -> Walled:
    """The simplices, and a piece with no mass for each wall.

    A simplex can't measure its own walls, since the corners of a sliver are lost in rounding. Where
    two walls overlap, neither is one. On each side one more piece, which is that wall's cut by the
    other's sides, takes the area off again.
    """
    if shape.planes is not None:
        return Walled(shape.pieces(), np.ones(2 * shape.bounds.shape[1] + len(shape.planes)), 0.0)
    (count, k, d), shift = shape.simplices.shape, _ASIDE * np.ptp(shape.bounds, axis=0).max()
    behind = _wall_simplices(shape)
    faces, sides = behind[:, 1:], face_planes(behind)
    own, other = _overlaps(faces, sides[:, 0]).T
    overlaps = np.concatenate([sides[own], sides[other, 1:]], 1)
    planes = np.concatenate(
        [x.reshape(-1, k) for x in (face_planes(shape.simplices), sides, overlaps)]
    )
    planes[:, d] += shift * planes[:, :d] @ np.sqrt([1, 0.3, 0.07][:d])
    lower, upper = (
        np.concatenate([end(x, 1) for x in (shape.simplices, faces, faces[own])])
        for end in (np.min, np.max)
    )
    counts = count, len(faces), len(own)
    sizes, density = np.repeat([k, k, k + d], counts), np.zeros(sum(counts))
    density[:count], firsts = shape.density / shape.masses.sum(), sizes.cumsum() - sizes
    weights = np.zeros(len(planes))
    weights[firsts] = np.repeat([0, 1, -1], counts)

    order, margin = spatial_order(lower + upper, 1), 10 * shift
    starts = np.append(0, sizes[order].cumsum())
    rows = np.repeat(firsts[order] - starts[:-1], sizes[order]) + np.arange(len(planes))
    boxes = box_tree(lower[order] - margin, upper[order] + margin)
    bounds = shape.bounds + np.array([[-margin], [margin]])
    pieces = Pieces(bounds, boxes, starts, planes[rows], density[order])
    return Walled(pieces, np.append(np.zeros(2 * d), weights[rows]), 10 * _ASIDE)
