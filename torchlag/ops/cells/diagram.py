"""Laguerre cells, clipped to a domain, and their integrals.

Each cell is cut out of the domain's bounding box, and then meets each convex piece near it.
"""

import math

from ..runtime.jit import (
    HUGE,
    Array,
    Axes,
    Pointer,
    Size,
    gil_kernel,
    helper,
    inline,
    kernel,
    offset,
    pointer,
    scratch,
    service,
)
from ..runtime.structs import serve
from .convex import NO_ROOM, ROUNDING, UNTOUCHED, cut, list_faces
from .runs import Record, Run
from .search import clip_cell
from .torus import cell_of, owns
from .trees import build_tree

FIRST_ROOM = 256  # vertices in a cell


@gil_kernel
def room_for_facets(cells: int, d: int) -> int:
    """A first guess at the facets of so many cells, which is mostly enough."""
    return cells * (1 + d * d) + 64


@inline
def simplex_sizes(axes: Size, p: Pointer, apex: Pointer) -> tuple[float, float]:
    """For d points, rows of p: the volume of their cone to an apex, and their squared area."""
    if len(axes) == 1:
        return abs(p[0] - apex[0]), 1.0
    if len(axes) == 2:
        u, v = p[2] - p[0], p[3] - p[1]
        return ((p[0] - apex[0]) * v - (p[1] - apex[1]) * u) / 2, u * u + v * v
    u = (p[4] - p[1]) * (p[8] - p[2]) - (p[5] - p[2]) * (p[7] - p[1])
    v = (p[5] - p[2]) * (p[6] - p[0]) - (p[3] - p[0]) * (p[8] - p[2])
    t = (p[3] - p[0]) * (p[7] - p[1]) - (p[4] - p[1]) * (p[6] - p[0])
    cone = ((p[0] - apex[0]) * u + (p[1] - apex[1]) * v + (p[2] - apex[2]) * t) * (1 / 6)
    return cone, (u * u + v * v + t * t) / 4


@inline
def _add_facet(axes: Size, p: Pointer, total: Pointer, mass: float, block: Pointer) -> None:
    """Over a simplex of d vertices with the sum s, the mean of z zᵀ is (Σ z zᵀ + s sᵀ)/(d² + d)."""
    d = len(axes)
    b = d + 1
    for a in range(d):
        for c in range(a + 1):
            value = total[a] * total[c]
            for k in range(d):
                value += p[k * d + a] * p[k * d + c]
            block[a * b + c] += value * (mass * (1 / (d * b)))
        block[d * b + a] -= total[a] * (mass * (1 / d))
    block[d * b + d] += mass


@helper
def _integrate(
    axes: Size, xs: Pointer, room: int, corners: Pointer, faces: Pointer, count: int,
    density: float, facet_density: float, moments: Pointer, places: Pointer, blocks: Array,
    wants_inertia: bool,
) -> tuple[float, float]:  # fmt: skip
    """Add one convex part to a cell's moments, and each face to the block in its place, if any.

    Only the lower triangles of the blocks are written. Returns its volume, and perhaps ∫ |x|² dρ.
    """
    d = len(axes)
    apex, p, total, moment = scratch(axes), scratch(axes), scratch(axes), scratch(axes)
    for a in range(d):
        apex[a], moment[a] = xs[a * room], 0.0
    volume, inertia, first = 0.0, 0.0, 0
    for face in range(count):
        last, place = faces[2 * face], places[face]
        for fan in range(first, last - d + 1):
            for a in range(d):
                p[a] = total[a] = xs[a * room + corners[first]]
                for k in range(1, d):
                    p[k * d + a] = xs[a * room + corners[fan + k]]
                    total[a] += p[k * d + a]
            cone, squared_area = simplex_sizes(axes, p, apex)
            volume += cone
            for a in range(d):
                moment[a] += cone * (total[a] + apex[a])
            if wants_inertia:
                squares = 0.0
                for a in range(d):
                    squares += apex[a] ** 2 + (total[a] + apex[a]) ** 2
                    for k in range(d):
                        squares += p[k * d + a] ** 2
                inertia += cone * squares
            if place >= 0:
                mass = facet_density * math.sqrt(squared_area)
                if blocks.shape[1] == 1:
                    pointer(blocks)[place] += mass
                else:
                    block = offset(pointer(blocks), place * (d + 1) ** 2)
                    _add_facet(axes, p, total, mass, block)
        first = last
    for a in range(d):
        moments[a] += density * moment[a] / (d + 1)
    moments[d] -= density * volume
    return volume, density * inertia / ((d + 1) * (d + 2))


@helper
def _record(
    d: int, i: int, piece: int, xs: Pointer, room: int, n: int, corners: Pointer, faces: Pointer,
    count: int, record: Record,
) -> None:  # fmt: skip
    used = record.vertex_count, record.corner_count, record.face_count
    record.vertex_count, record.face_count = used[0] + n, used[2] + count
    record.corner_count = used[1] + faces[2 * count - 2]
    vertices, all_corners, all_faces = record.vertices, record.corners, record.faces
    first = 0
    for face in range(count):
        row, last = all_faces[used[2] + face], faces[2 * face]
        row[0], row[1], row[2], row[3] = i, piece, faces[2 * face + 1], last - first
        first = last
    for k in range(first):
        all_corners[used[1] + k] = used[0] + corners[k]
    for v in range(n):
        for a in range(d):
            vertices[used[0] + v, a] = xs[a * room + v]


@helper
def _next_piece(axes: Size, boxes: Array, bounds: Pointer, piece: int) -> int:
    """The first piece from this one on whose box meets the bounds; past the last if none does."""
    d, leaves = len(axes), len(boxes) // 2
    while piece < leaves:
        level = 0
        while (leaves + piece) >> level & 1 == 0:
            level += 1
        meets = True
        while level >= 0 and meets:
            box = offset(pointer(boxes), ((leaves + piece) >> level) * 2 * d)
            for a in range(d):
                meets = meets and box[a] < bounds[d + a] and box[d + a] > bounds[a]
            if meets:
                level -= 1
        if meets:
            break
        piece += 1 << level
    return piece


@helper
def _meet_pieces(
    axes: Size, i: int, run: Run, xs: Pointer, links: Pointer, room: int, n: int, corners: Pointer,
    faces: Pointer, moments: Pointer, slots: Pointer,
) -> bool:  # fmt: skip
    d, region, blocks, places = len(axes), run.region, run.diagram.blocks, offset(links, 21 * room)
    boxes, starts, planes, density = region.boxes, region.starts, region.planes, region.density
    part_xs, part_links, bounds = offset(xs, (d + 1) * room), offset(links, 8 * room), scratch(axes)
    for a in range(d):
        bounds[a], bounds[d + a] = HUGE, -HUGE
        for v in range(n):
            bounds[a] = min(bounds[a], xs[a * room + v])
            bounds[d + a] = max(bounds[d + a], xs[a * room + v])
    rounding = ROUNDING if len(density) == 1 else 0.0  # two pieces would both keep that margin
    piece = _next_piece(axes, boxes, bounds, 0)
    while piece < len(density):
        for a in range(d):
            for v in range(n):
                part_xs[a * room + v] = xs[a * room + v]
        for k in range(8 * n if d == 3 else n):
            part_links[k] = links[k]
        m = n
        for k in range(starts[piece], starts[piece + 1]):
            if m > 0:
                plane = offset(pointer(planes), k * (d + 1))
                left = cut(axes, part_xs, part_links, room, m, plane, -1 - 2 * d - k, rounding)
                m = m if left == UNTOUCHED else left
        if m == NO_ROOM:
            return False
        if m > 0:
            count, rho = list_faces(axes, part_links, m, corners, faces), run.share * density[piece]
            for face in range(count):
                places[face] = slots[faces[2 * face + 1]] if faces[2 * face + 1] > i else -1
            _integrate(
                axes, part_xs, room, corners, faces, count, rho, rho, moments, places, blocks, False
            )
            if run.records:
                _record(d, i, piece, part_xs, room, m, corners, faces, count, run.record)
        piece = _next_piece(axes, boxes, bounds, piece + 1)
    return True


@helper
def add_moments(axes: Size, run: Run, n: int, moments: Pointer) -> int:
    """Find only the moments of the cell in the run's buffers. Returns the number of its faces."""
    xs, links = pointer(run.coordinates), pointer(run.links)
    room, blocks = run.room, run.diagram.blocks
    corners, faces = offset(links, 16 * room), offset(links, 19 * room)
    for a in range(len(axes) + 1):
        moments[a] = 0.0
    if run.region.count > 0 and not _meet_pieces(
        axes, run.n, run, xs, links, room, n, corners, faces, moments, links
    ):
        return NO_ROOM
    count, places = list_faces(axes, links, n, corners, faces), offset(links, 21 * room)
    for face in range(count):
        places[face] = -1
    _integrate(
        axes, xs, room, corners, faces, count, run.background, 0.0, moments, places, blocks, False
    )
    return int(count)


@inline
def _complete(blocks: Pointer, k: int, first: int, last: int) -> None:
    """Fill in the upper triangles."""
    if k == 1:
        return
    for e in range(first, last):
        for a in range(k):
            for c in range(a):
                blocks[(e * k + c) * k + a] = blocks[(e * k + a) * k + c]


@helper
def make_room(axes: Size, run: Run) -> None:
    """Set up the work space for the cells of the run's diagram."""
    run.n, run.room = run.diagram.n, max(run.room, FIRST_ROOM)
    seen, xs = pointer(run.marks), pointer(run.coordinates)
    for i in range(run.n):
        seen[i] = -1
    for v in range((2 * len(axes) + 2) * run.room):  # a cut reads past the last vertex
        xs[v] = 0.0


@service
def build_run_tree(run: Run, axes: Axes) -> None:
    """Build the tree in which the run searches all the cells."""
    build_tree(axes, run.tree, run.diagram.affine)


@service
def sweep_run(run: Run, axes: Axes) -> None:
    """Compute a run of cells. Their facets and neighbours are counted from the run's start."""
    diagram, record, found, d = run.diagram, run.record, run.diagram.neighbours, len(axes)
    make_room(axes, run)
    found.n, room, has_pieces = run.n, run.room, run.region.count > 0
    diagram.facets = room_for_facets(run.last - run.first, d)
    diagram.whole = diagram.facets if has_pieces else 0
    found.count, k = 2 * diagram.facets, diagram.block
    if run.records:
        record.vertex_count = record.corner_count = record.face_count = 0
    xs, links = pointer(run.coordinates), pointer(run.links)
    corners, faces = offset(links, 16 * room), offset(links, 19 * room)
    seen, sizes, ends = pointer(run.marks), pointer(diagram.sizes), pointer(found.starts)
    slots, places, inertias = offset(seen, run.n), offset(links, 21 * room), diagram.inertias
    ends[0], run.light_cells, min_masses = 0, 0, run.min_masses
    covered, lost, near_end, pair_end, n = 0.0, 0.0, 0, 0, 0
    for i in range(run.first, run.last):
        n, ends[i + 1] = clip_cell(axes, run, i, i), near_end
        sums, sizes[i], inertias[i] = offset(pointer(diagram.moments), i * (d + 1)), 0.0, 0.0
        for a in range(d + 1):
            sums[a] = 0.0
        if n == NO_ROOM or run.light_cells > run.max_light:
            break
        if n == 0:
            if len(min_masses) > 0 and min_masses[i] > 0:
                run.light_cells += 1
            continue
        count, pair_start = list_faces(axes, links, n, corners, faces), pair_end
        found.count, diagram.facets = near_end + count, pair_end + count
        near, pairs, out = pointer(found.cells), pointer(diagram.pairs), pointer(diagram.blocks)
        shifts = pointer(diagram.shifts)
        for face in range(count):
            label = faces[2 * face + 1]
            j, is_own = cell_of(label), owns(i, label)
            listed = label - j - 2 - i  # a mark that no search leaves
            if j >= 0 and seen[j] != listed:
                seen[j], near[near_end], near_end = listed, label, near_end + (j != i)
                ends[i + 1] = near_end
                if is_own:
                    pairs[2 * pair_end], pairs[2 * pair_end + 1] = i, j
                    shifts[pair_end], slots[j], pair_end = label - j, pair_end, pair_end + 1
            places[face] = slots[j] if is_own else -1
        for e in range(pair_start * k * k, pair_end * k * k):
            out[e] = 0.0
        volume, inertias[i] = _integrate(
            axes, xs, room, corners, faces, count, run.background,
            1.0 if has_pieces else run.facet_background, sums,
            places, diagram.blocks, run.region.torus.wraps,
        )  # fmt: skip
        sizes[i] = volume
        rounded = math.floor(volume * 2.0**30) * 2.0**-30  # these sum without rounding
        covered, lost = covered + rounded, lost + (volume - rounded)
        if has_pieces:
            diagram.whole = pair_end
            whole = pointer(diagram.whole_blocks)
            for e in range(pair_start * k * k, pair_end * k * k):
                whole[e], out[e] = out[e], out[e] * run.facet_background
            _complete(whole, k, pair_start, pair_end)
            if not _meet_pieces(axes, i, run, xs, links, room, n, corners, faces, sums, slots):
                n = NO_ROOM
                break
        elif run.records:
            _record(d, i, 0, xs, room, n, corners, faces, count, record)
        _complete(out, k, pair_start, pair_end)
        if len(min_masses) > 0 and min_masses[i] > -sums[d]:
            run.light_cells += 1
    diagram.whole = pair_end if has_pieces else 0
    found.count, diagram.facets, diagram.covered = near_end, pair_end, covered + lost
    if n == NO_ROOM:
        run.room *= 2
        serve(run.sweep)


@kernel
def sweep(run: Run) -> None:
    """Run its ``sweep`` from Python."""
    serve(run.sweep)
