"""The shapes of single cells, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from ..ops.cells.runs import Record
from ..ops.cells.torus import cells_of
from ..ops.runtime.jit import Array

_SAME_PLACE = 1e-12  # of the measure's width: vertices this near are one
_SHARED = 1e-10  # the same for the vertices of different cells, which round differently


@dataclass(frozen=True, eq=False)
class Part:
    """A convex polytope: an interval, a polygon whose vertices go anticlockwise, a polyhedron."""

    vertices: Array  # (V, d)
    faces: list[Array]  # each face's vertices: an end, an edge, or a polygon that winds outwards
    across: Array  # (F,) the cell on the other side of each face, or −1

    def __repr__(self) -> str:
        return f"Part(vertices={len(self.vertices)}, faces={len(self.faces)})"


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


def _renamed(faces: list[Array], names: Array, d: int) -> dict[int, Array]:
    """The faces, by number, that are left when vertices with the same name become one."""
    faces = [names[face] for face in faces]
    if d > 1 and len(set(names.tolist())) < len(names):
        faces = [face[face != np.roll(face, 1)] for face in faces]
    return {k: face for k, face in enumerate(faces) if len(face) >= d}


def _weld(part: Part) -> Part:
    """Merge the vertices that stand in one place where many cells meet, and drop empty faces."""
    vertices = part.vertices
    leaders = np.array([(np.abs(vertices - v).max(1) <= _SAME_PLACE).argmax() for v in vertices])
    kept, index = np.unique(leaders, return_inverse=True)
    faces = _renamed(part.faces, index, vertices.shape[1])
    return Part(vertices[kept], list(faces.values()), part.across[list(faces)])


def shared_vertices(parts: list[Part]) -> tuple[Array, list[tuple[Array, list[Array]]]]:
    """One list of points, and each part's vertices and faces as indices into it."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points = np.concatenate([part.vertices for part in parts])
    (count, d), sizes = points.shape, [len(part.vertices) for part in parts]
    reach = _SHARED * np.ptp(points, axis=0).max() + 4 * np.spacing(np.abs(points).max())
    pairs = KDTree(points).query_pairs(reach, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    names = connected_components(graph, directed=False)[1].astype(np.int64)
    owns = np.split(names, np.cumsum(sizes)[:-1])  # views, which follow ``names``
    for k, (part, own) in enumerate(zip(parts, owns, strict=True)):
        if len(set(own.tolist())) < len(own) and len(_renamed(part.faces, own, d)) <= d:
            own[:] = count + sum(sizes[:k]) + np.arange(len(own))  # a sliver keeps its own
    _, firsts, names[:] = np.unique(names, return_index=True, return_inverse=True)
    shapes = []
    for part, own in zip(parts, owns, strict=True):
        faces = list(_renamed(part.faces, own, d).values())
        shapes.append((np.array(list(dict.fromkeys(np.concatenate(faces).tolist()))), faces))
    return points[firsts], shapes


def collect_cells(record: Record, rows: Array, origins: Array, width: float) -> list[Cell]:
    """Cells in the user's units. ``rows`` gives each recorded cell's row, which has an origin."""
    parts: list[list[Part]] = [[] for _ in origins]
    vertices, corners, table = record.vertices, record.corners, record.faces
    across = np.append(rows, -1)[np.maximum(cells_of(table[:, 2]), -1)]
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
        part = Part(vertices[low:high], faces[first:last], across[first:last])
        part = _weld(part) if weld else part
        row = rows[table[first, 0]]
        parts[row].append(Part(origins[row] + width * part.vertices, part.faces, part.across))
    return [Cell(tuple(own)) for own in parts]
