"""What the clipper is given, and what it finds."""

from typing import NamedTuple

from ..runtime.jit import Array
from ..runtime.structs import Service, Struct, floats, ints
from .torus import Torus
from .trees import AffineTree


class Pieces(NamedTuple):
    """A domain as convex pieces of constant density. A box has none, only its bounds."""

    bounds: Array  # (2, d)
    boxes: Array  # the pieces' box tree
    starts: Array  # (pieces + 1,) where each piece's planes begin
    planes: Array  # (planes, d + 1) rows (n, c) for ⟨x, n⟩ ≤ c
    density: Array  # (pieces,)


class Walled(NamedTuple):
    """Pieces, with what each plane's area adds to the surface of a cell that it bounds."""

    pieces: Pieces
    weights: Array  # (2d + planes,): the bounds' sides come first
    least: float  # a cell with no more mass only touches the domain


class Region(Struct):
    """``Pieces``, for the clipper."""

    d: int
    count: int
    nodes: int
    sides: int
    torus: Torus
    bounds = floats("2 d")
    boxes = floats("nodes 2 d")
    starts = ints("count+1")
    planes = floats("sides d+1")
    density = floats("count")


class NeighbourCache(Struct):
    """The labels of each cell's neighbours in the bounds, as compressed rows. n = 0 is none."""

    n: int
    count: int
    starts = ints("n+1")
    cells = ints("count")


class Diagram(Struct):
    """Integrals of z = (x, −1) over the cells of the rows (y, φ), and of z zᵀ over their facets."""

    d: int
    block: int  # d + 1, or 1 for the facets' areas alone
    n: int
    facets: int
    background_density: float  # the share of the mass that is uniform on the bounding box
    covered: float  # the cells' summed size within that box; too much if a cut was missed
    is_damped: bool  # whether a solver has added to the blocks
    neighbours: NeighbourCache
    torus: Torus  # for solvers: that of the region which it was cut from
    affine = floats("n d+1")
    moments = floats("n d+1")
    inertias = floats("n")  # ∫ |x|², on a torus alone
    pairs = ints("facets 2")  # i ≤ j, in order of i
    shifts = ints("facets")  # that of j's image, which is not 0 if j is i
    blocks = floats("facets block block")  # on i's side
    sizes = floats("n")  # within the bounding box
    whole: int  # the facets, or 0 if the domain is that box
    whole_blocks = floats("whole block block")  # within the box, with the density 1


class Record(Struct):
    """The faces of every convex part of every cell."""

    d: int
    vertex_count: int
    corner_count: int
    face_count: int
    vertices = floats("vertex_count d")
    corners = ints("corner_count")  # the faces' vertices, one face after another
    faces = ints("face_count 4")  # cell, piece, label, number of corners


class Run(Struct):
    """What ``sweep_run`` is to do, and its work space."""

    d: int
    block: int
    region: Region
    share: float  # a factor on the pieces' densities
    background: float  # a density added on the whole bounding box
    facet_background: float  # the same, for facets
    diagram: Diagram  # its affine functions are given, and the rest is found
    first: int  # the cells to find
    last: int
    neighbours: NeighbourCache
    tree: AffineTree  # with no rows, only the cache is tried, so cells can come out too large
    bounded: int  # the cells, or 0 if any mass will do
    min_masses = floats("bounded")
    max_light: int  # a run gives up once more cells than this are below their least mass
    light_cells: int  # how many were
    records: bool
    record: Record
    sweep: Service
    n: int
    room: int
    marks = ints("n+256 4")  # marks, slots and a queue
    coordinates = floats("room 8")
    links = ints("room 22")
    precise: int  # the cells if they are finished, for ``precise`` to cut, or 0 in a solve
    tails = floats("precise d+1")  # what the diagram's rows lack as double-doubles
    cut_precisely: Service  # the next three are its arguments, and the last its result too
    cell: int
    label: int
    vertices: int
