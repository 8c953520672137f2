"""What a picture shows of some cells: from their convex parts, or from images of them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..io.labels import Array, borders
from ..ops.cells.raster import grid_axes
from .formats import grid_shape

Plane = tuple[int, float]  # an axis, and the coordinate along it
_PIXELS, _VOXELS = 1200, 96  # along the longest side of a flat picture, and of a solid


class Section(NamedTuple):
    """Flat cells: polygons, or else an image of rows between two corners."""

    rows: Array  # each polygon's, or those in the image
    edges: Any  # the lines between cells
    polygons: Sequence[Array] = ()
    image: Any = None
    corners: Any = None


class Face(NamedTuple):
    """A polygon on the outside of a solid."""

    row: int
    corners: Array  # anticlockwise from outside
    is_border: Sequence[bool]  # whether another cell is beyond the side after each corner


class Drawable(Protocol):
    """Some cells, as a picture needs them."""

    def section(self, plane: Plane | None) -> Section:
        """The cells in a plane, or all of them if they are flat."""

    def outer(self) -> list[Face]:
        """A solid's outer faces."""


class Convex(Protocol):
    """A convex part of a cell."""

    @property
    def vertices(self) -> Array: ...
    @property
    def faces(self) -> list[Array]: ...
    @property
    def across(self) -> Array: ...  # the cell beyond each face, or −1


def _flat(part: Convex, plane: Plane | None) -> tuple[Array, list[Array]]:
    """A part's polygon in the picture, and those of its edges that border another cell."""
    vertices = part.vertices
    shared = [part.faces[k] for k in np.flatnonzero(part.across >= 0)]
    if vertices.shape[1] == 1:
        low, high = vertices.min(), vertices.max()
        ends = [np.array([[vertices[face[0], 0], y] for y in (0, 1)]) for face in shared]
        return np.array([[low, 0], [high, 0], [high, 1], [low, 1]]), ends
    if plane is None:
        return vertices, [vertices[face] for face in shared]
    heights, flat = vertices[:, plane[0]] - plane[1], np.delete(vertices, plane[0], 1)
    if not heights.min() <= 0 < heights.max():
        return flat[:0], []

    def crossings(face: Array) -> Array:
        following = np.roll(face, -1)
        cut = (heights[face] > 0) != (heights[following] > 0)
        a, b = face[cut], following[cut]
        return flat[a] + (flat[b] - flat[a]) * (heights[a] / (heights[a] - heights[b]))[:, None]

    corners = np.concatenate([crossings(face) for face in part.faces])
    spokes = corners - corners.mean(0)
    edges = [edge for edge in map(crossings, shared) if len(edge)]
    return corners[np.argsort(np.arctan2(spokes[:, 1], spokes[:, 0]))], edges


@dataclass
class Polytopes:
    """The ``Drawable`` of convex parts, each with its row."""

    parts: Sequence[tuple[int, Convex]]

    def section(self, plane: Plane | None) -> Section:
        shapes = [(row, *_flat(part, plane)) for row, part in self.parts]
        shapes = [shape for shape in shapes if len(shape[1])]
        rows = np.array([row for row, _, _ in shapes], np.int64)
        edges = [edge for _, _, own in shapes for edge in own]
        return Section(rows, edges, [polygon for _, polygon, _ in shapes])

    def outer(self) -> list[Face]:
        found = []
        for row, part in self.parts:
            if not (is_outer := part.across < 0).any():
                continue
            sides = [list(itertools.pairwise([*own.tolist(), own[0]])) for own in part.faces]
            shared = {side[::-1] for k in np.flatnonzero(~is_outer) for side in sides[k]}
            found += [
                Face(row, part.vertices[part.faces[k]], [side in shared for side in sides[k]])
                for k in np.flatnonzero(is_outer)
            ]
        return found


@dataclass
class Pixels:
    """The ``Drawable`` of cells that are known on grids."""

    image: Callable[[list[Array]], Array]  # the rows on a grid along x, y, …, and −1 outside
    bounds: Array

    def _grid(self, corners: Array, most: int) -> tuple[list[Array], Array]:
        counts = grid_shape(corners, most, 0)[::-1]
        return grid_axes(corners, counts), (corners[1] - corners[0]) / counts

    def section(self, plane: Plane | None) -> Section:
        corners = self.bounds if plane is None else np.delete(self.bounds, plane[0], 1)
        axes, steps = self._grid(corners, _PIXELS)
        shape = len(axes[1]), len(axes[0])
        if plane is not None:
            axes.insert(plane[0], np.array([plane[1]]))
        image, edges = self.image(axes).reshape(shape), []
        for axis, places, values in borders(image):
            ends = places[values[:, 0] >= 0] + 1
            edges.append(corners[0] + steps * np.stack([ends - np.eye(2)[1 - axis], ends], 1))
        return Section(np.unique(image[image >= 0]), np.concatenate(edges), (), image, corners)

    def outer(self) -> list[Face]:
        axes, steps = self._grid(self.bounds, _VOXELS)
        image, units = np.pad(self.image(axes), 1, constant_values=-1), np.eye(3, dtype=int)
        faces: list[Face] = []
        for axis, places, values in borders(image):
            across, up = units[(axis + 1) % 3], units[(axis + 2) % 3]
            square, is_outer = np.array([0 * up, -across, -across - up, -up]), values[:, 0] < 0
            places, rows = places[is_outer, None], values[is_outer, 1]
            faces_up = image[tuple(places.T[::-1])].T[..., None] >= 0
            rings = np.where(faces_up, square, square[::-1])  # (faces, 4, 3)
            voxels = np.where(faces_up, places, places + units[axis])
            outwards = rings + np.roll(rings, -1, 1) + across + up
            beside = image[tuple((voxels + outwards).T[::-1])].T
            is_border = (beside >= 0) & (beside != rows[:, None])
            corners = self.bounds[0] + steps * (places + rings)
            faces += map(Face, rows.tolist(), corners, is_border.tolist())
        return faces
