"""The shapes of single cells, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from .kernels.diagram import Record
from .kernels.jit import Array

_SAME_PLACE = 1e-12  # of the measure's width: vertices this near are one


@dataclass(frozen=True, eq=False)
class Part:
    """A convex polytope: an interval, a polygon whose vertices go anticlockwise, a polyhedron."""

    vertices: Array  # (V, d)
    faces: list[Array]  # each face's vertices: an end, an edge, or a polygon that winds outwards
    across: Array  # (F,) the cell on the other side of each face, or −1


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell within its domain. On a convex domain it has one part, and otherwise any number."""

    parts: tuple[Part, ...]

    @property
    def vertices(self) -> Array:
        """The vertices of all the parts, (V, d). For one polygon they go round it."""
        return np.concatenate([part.vertices for part in self.parts] or [np.empty((0, 0))])

    @property
    def faces(self) -> list[Array]:
        """The faces of all the parts, as indices into ``vertices``."""
        starts = np.cumsum([0, *(len(part.vertices) for part in self.parts)])
        return [
            face + s for part, s in zip(self.parts, starts, strict=False) for face in part.faces
        ]


def _weld(part: Part) -> Part:
    """Merge the vertices that stand in one place where many cells meet, and drop empty faces."""
    vertices, d = part.vertices, part.vertices.shape[1]
    leaders = np.array([(np.abs(vertices - v).max(1) <= _SAME_PLACE).argmax() for v in vertices])
    kept, index = np.unique(leaders, return_inverse=True)
    faces = [index[face] for face in part.faces]
    faces = [face[face != np.roll(face, 1)] if d > 1 else face for face in faces]
    real = [k for k, face in enumerate(faces) if len(face) >= d]
    return Part(vertices[kept], [faces[k] for k in real], part.across[real])


def collect_cells(records: list[Record], rows: Array, count: int, frame: Array) -> list[Cell]:
    """Cells in the user's units. ``rows`` gives each recorded cell's row, out of ``count``."""
    parts: list[list[Part]] = [[] for _ in range(count)]
    names = np.append(rows, -1)
    for vertices, corners, table in records:
        if len(table) == 0:
            continue
        ends = np.cumsum(table[:, 3])
        starts = ends - table[:, 3]
        firsts = np.flatnonzero(np.diff(table[:, :2], axis=0, prepend=-1).any(1))
        lowest = np.minimum.reduceat(corners, starts[firsts])
        following = np.arange(1, len(corners) + 1)
        following[ends - 1] = starts
        short = np.abs(vertices[corners] - vertices[corners[following]]).max(1) <= _SAME_PLACE
        needs_weld = np.logical_or.reduceat(short, starts[firsts]) & (vertices.shape[1] > 1)
        local = corners - np.repeat(lowest, np.diff(starts[firsts], append=len(corners)))
        faces = [local[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        bounds = zip(
            firsts, [*firsts[1:], len(table)], lowest, [*lowest[1:], len(vertices)], strict=True
        )
        for weld, (first, last, low, high) in zip(needs_weld, bounds, strict=True):
            part = Part(vertices[low:high], faces[first:last], names[table[first:last, 2]])
            part = _weld(part) if weld else part
            placed = Part(frame[:-1] + frame[-1] * part.vertices, part.faces, part.across)
            parts[rows[table[first, 0]]].append(placed)
    return [Cell(tuple(own)) for own in parts]
