"""The moments and the areas of exact cells, and their derivatives in the rows (y, φ).

If the rows change by δ, the facet of cell i against cell j moves outwards at the speed
v = ⟨z, δᵢ − δⱼ⟩ / |yᵢ − yⱼ|, with z = (x, −1), and a wall stands still. Then

    d ∫ g over a cell = Σ ∫ g v over its faces,
    d area of a face  = Σ ∫ (v′ − v cos θ) / sin θ over its ridges,

where v′ is the speed of the face beyond the ridge and θ the angle between the normals. Neither
needs a vertex's motion, which has no finite value where three planes share a line. A dilation about
a point multiplies a moment of the degree p about it at the rate d + p, so the first formula gives
the moments themselves too, but for that factor. Against an image of cell j, δⱼ is that image's.
"""

import math

from ..linalg.vectors import copy
from ..runtime.jit import Axes, Pointer, Size, helper, inline, kernel, offset, pointer, scratch
from ..runtime.structs import Service, floats, ints, serve
from .diagram import simplex_sizes
from .precise import precise_plane
from .runs import Run
from .torus import cell_of, lap_of, lift_adjoint, nearest_shift, owns, potential_lift, resize

VALUE, FORWARD, REVERSE = range(3)
LAPS = 5  # along an axis, a facet's shift is one of so many round 0
RUN = 2048  # cells whose faces are held at a time
# A face's row in ``sides`` has its unit normal, its speed as a function of z, 1 / |yᵢ − yⱼ| or 0
# for a wall, and the factors on its area in a surface and in a facet. Last comes the row's length.
_SPEED, _INVERSE, _SURFACE, _FACET, _SIDE = 3, 7, 8, 9, 10
_PARALLEL = 1e-28  # sin² θ
_COINCIDENT = 1e-10  # of two planes


class CellMoments(Run):
    """The job of measuring a batch of diagrams. In reverse mode, measures and areas are input."""

    build_tree: Service
    mode: int
    items: int
    rows: int
    affine = floats("items rows d+1")
    affine_tails = floats("items rows d+1")
    used = ints("items rows")
    changes = floats("items rows d+1")  # δ, or in reverse mode the gradient
    boxed: int  # the items, or 0 if they share their domain
    boxes = floats("boxed 2 d")
    wall_count: int
    walls = floats("wall_count d+1")  # each wall's unit normal, and its weight in a surface
    columns: int
    measures = floats("items rows columns")  # ∫ u uᵀ with u = (x − anchor, 1), then the surface
    anchors = floats("items rows d")
    width: int
    pairs = ints("items width 2")  # for a derivative: each item's rows and labels in order, then −1
    areas = floats("items width")
    found: int
    keys = ints("found")  # the parts of facets that a value finds. The digits are item, i, j, laps
    sizes = floats("found")
    cached: int  # the items, or 0 if there is no neighbour cache
    most: int
    near = ints("cached rows most")  # some of each row's likely neighbours, then −1
    noted: int  # the items, or 0 in a derivative
    met = ints("noted rows most")  # the same for the neighbours that were found
    faced = ints("noted rows")  # whether a row is beyond some facet
    places = ints("rows")  # the rest is work space: each cell's row,
    cells = ints("rows")  # each row's cell,
    firsts = ints("rows")  # and its first pair,
    face_count: int
    sides = floats("face_count 10")
    vertex_count: int
    meetings = ints("vertex_count d+1")  # the faces at each vertex, then their number


@inline
def _speed(d: int, side: Pointer, x: Pointer) -> float:
    speed = -side[_SPEED + d]
    for a in range(d):
        speed += side[_SPEED + a] * x[a]
    return speed


@inline
def _speed_adjoint(d: int, side: Pointer, x: Pointer, amount: float) -> None:
    """The adjoint of ``_speed``."""
    for a in range(d):
        side[_SPEED + a] += amount * x[a]
    side[_SPEED + d] -= amount


@helper
def _take_item(job: CellMoments, item: int) -> None:
    """Hand the clipper an item's box, its rows in use and their cached neighbours."""
    d, diagram, neighbours, used = job.d, job.diagram, job.neighbours, job.used[item]
    places, cells, n = job.places, job.cells, 0
    for row in range(job.rows):
        places[n], cells[row] = row, n if used[row] else -1
        n += used[row]
    diagram.n = diagram.neighbours.n = job.precise = n
    given, affine = job.affine[item], diagram.affine
    given_tails, tails = job.affine_tails[item], job.tails
    for i in range(n):
        for a in range(d + 1):
            affine[i, a], tails[i, a] = given[places[i], a], given_tails[places[i], a]
    if job.boxed:
        copy(job.boxes[item], job.region.bounds)
    torus = job.region.torus
    resize(torus, job.region.bounds)
    neighbours.n = n if job.cached else 0
    if job.cached:
        neighbours.count = n * job.most
        near, starts, others, end = job.near[item], neighbours.starts, neighbours.cells, 0
        for i in range(n):
            starts[i] = end
            for row in near[places[i]]:
                if row >= 0 and cells[row] >= 0:
                    others[end] = j = cells[row]
                    for a in range(d):
                        others[end] += nearest_shift(torus, a, affine[i, a] - affine[j, a])
                    end += 1
        starts[n] = end
    pairs, first = job.pairs[item], 0
    for row in range(job.rows):
        while first < len(pairs) and 0 <= pairs[first, 0] < row:
            first += 1
        job.firsts[row] = first
    serve(job.build_tree)


@helper
def _note_neighbours(job: CellMoments, item: int) -> None:
    found, met, places, end = job.diagram.neighbours, job.met[item], job.places, 0
    starts, cells = found.starts, found.cells
    for i in range(job.first, job.last):
        begin, end = end, starts[i + 1]
        for k in range(min(end - begin, job.most)):
            met[places[i], k] = places[cell_of(cells[begin + k])]


@inline
def _meet_walls(axes: Size, job: CellMoments, piece: int, side: Pointer, x: Pointer) -> None:
    """Correct the factors of a facet through x, if it lies in a wall of its piece.

    It is then no facet. The cell behind it has it in place of the wall. The cell in front has a
    sliver, with both the facet and the wall, and should have neither.
    """
    d, starts, planes = len(axes), job.region.starts, job.region.planes
    for k in range(starts[piece], starts[piece + 1]):
        weight, cosine, height = job.walls[2 * d + k, d], 0.0, -planes[k, d]
        for a in range(d):
            cosine, height = cosine + side[a] * planes[k, a], height + x[a] * planes[k, a]
        miss = abs(height)
        for a in range(d):
            miss += abs(side[a] - cosine * planes[k, a])
        if miss < _COINCIDENT:
            side[_FACET] -= weight
            if cosine < 0:
                side[_SURFACE] -= 2 * weight


@helper
def _describe_faces(axes: Size, job: CellMoments, item: int) -> None:
    """Fill in the record's ``sides`` and ``meetings``."""
    d, record, places, walls = len(axes), job.record, job.places, job.walls
    job.face_count, job.vertex_count = record.face_count, record.vertex_count
    faces, corners, meetings, sides = record.faces, record.corners, job.meetings, job.sides
    changes, density = job.changes[item], job.region.density
    for v in range(len(meetings)):
        meetings[v, d] = 0
    corner, torus, plane = 0, job.region.torus, scratch(axes)
    for f in range(len(faces)):
        side, i, j = pointer(sides[f]), faces[f, 0], cell_of(faces[f, 2])
        for a in range(_SIDE):
            side[a] = 0.0
        if j < 0:
            for a in range(d):
                side[a] = walls[-1 - j, a]
            side[_SURFACE] = walls[-1 - j, d]
        else:
            square, shift = 1e-300, faces[f, 2] - j
            precise_plane(axes, job, i, faces[f, 2], plane)
            for a in range(d):
                square += plane[a] ** 2
            side[_INVERSE] = inverse = 1 / math.sqrt(square)
            for a in range(d):
                side[a] = inverse * plane[a]
            side[_SURFACE] = side[_FACET] = len(density) == 0 or density[faces[f, 1]] > 0
            if len(density) > 0:
                x = pointer(record.vertices[corners[corner]])
                _meet_walls(axes, job, faces[f, 1], side, x)
            if job.mode == FORWARD:
                for a in range(d + 1):
                    side[_SPEED + a] = inverse * (changes[places[i], a] - changes[places[j], a])
                side[_SPEED + d] -= inverse * potential_lift(torus, changes, places[j], shift)
        for k in range(corner, corner + faces[f, 3]):
            at = pointer(meetings[corners[k]])
            at[at[d]], at[d] = f, at[d] + 1
        corner += faces[f, 3]


@inline
def _over_face(
    axes: Size, mode: int, vertices: Pointer, corners: Pointer, count: int, side: Pointer,
    anchor: Pointer, density: float, moments: Pointer,
) -> float:  # fmt: skip
    """Add a face's part of ∫ u uᵀ v, and return its area.

    The rule on each simplex is Stroud's of degree 3: its centre, and a point towards each vertex.
    """
    d = len(axes)
    p, total, x, u, area = scratch(axes), scratch(axes), scratch(axes), scratch(axes), 0.0
    u[d] = 1.0
    for fan in range(count - d + 1):
        for a in range(d):
            p[a] = total[a] = vertices[corners[0] * d + a]
            for k in range(1, d):
                p[k * d + a] = vertices[corners[fan + k] * d + a]
                total[a] += p[k * d + a]
        for a in range(d):
            x[a] = p[a] - side[a]
        size = d * simplex_sizes(axes, p, x)[0]  # with a sign, since rounding can fold a face
        area += size
        if not density > 0:
            continue
        for k in range(d + 1):
            for a in range(d):
                x[a] = (total[a] + 2 * p[k * d + a]) / (d + 2) if k < d else total[a] / d
                u[a] = x[a] - anchor[a]
            weight = density * size * (((d + 2) ** 2 / d if k < d else -d * d) / (4 * (d + 1)))
            weight *= 1.0 if mode == REVERSE else _speed(d, side, x)
            upstream = 0.0
            for a in range(d + 1):
                for c in range(d + 1):
                    if mode == REVERSE:
                        upstream += moments[a * (d + 1) + c] * u[a] * u[c]
                    else:
                        moments[a * (d + 1) + c] += weight * u[a] * u[c]
            if mode == REVERSE:
                _speed_adjoint(d, side, x, weight * upstream)
    return area


@inline
def _beyond(d: int, meetings: Pointer, face: int, one: int, other: int) -> int:
    """The other face that has these two vertices."""
    found = face
    for k in range(d):
        candidate = meetings[one * (d + 1) + k]
        for m in range(d):
            is_it = (candidate != face) & (candidate == meetings[other * (d + 1) + m])
            found = candidate if is_it else found
    return found


@inline
def _over_ridges(
    axes: Size, mode: int, vertices: Pointer, corners: Pointer, count: int, face: int,
    sides: Pointer, meetings: Pointer, on_surface: float, on_facet: float,
) -> tuple[float, float]:  # fmt: skip
    """A face's part in the change of a surface and of a facet, or in reverse mode its adjoint.

    A ridge in a wall counts with that wall's weight, so not at all where a facet only goes on into
    the next piece.
    """
    d = len(axes)
    side, x, surface, facet = offset(sides, face * _SIDE), scratch(axes), 0.0, 0.0
    if d == 1:
        return surface, facet
    for k in range(count):
        one, other = corners[k], corners[k - (d - 2) if k > 0 else (count - 1) * (d - 2)]
        beyond = offset(sides, _beyond(d, meetings, face, one, other) * _SIDE)
        length, cosine, sine = 0.0 if d == 3 else 1.0, 0.0, 0.0
        for a in range(d):
            x[a] = (vertices[one * d + a] + vertices[other * d + a]) / 2
            length += (vertices[one * d + a] - vertices[other * d + a]) ** 2
            cosine += side[a] * beyond[a]
            for c in range(a):
                sine += (side[a] * beyond[c] - side[c] * beyond[a]) ** 2
        rate = math.sqrt(length / max(sine, _PARALLEL)) if sine > _PARALLEL else 0.0
        is_rim = beyond[_INVERSE] == 0
        in_surface = rate * (beyond[_SURFACE] if is_rim else side[_SURFACE])
        in_facet = rate * (beyond[_SURFACE] if is_rim else side[_FACET])
        if mode == REVERSE:
            upstream = in_surface * on_surface + in_facet * on_facet
            _speed_adjoint(d, beyond, x, upstream)
            _speed_adjoint(d, side, x, -upstream * cosine)
        else:
            speed = _speed(d, beyond, x) - cosine * _speed(d, side, x)
            surface, facet = surface + in_surface * speed, facet + in_facet * speed
    return surface, facet


@inline
def _find(job: CellMoments, item: int, i: int, label: int) -> int:
    """The place of a facet that row i owns among an item's pairs, or −1."""
    pairs = job.pairs[item]
    for place in range(job.firsts[i], len(pairs)):
        if pairs[place, 0] != i or pairs[place, 1] == label:
            return place if pairs[place, 0] == i else -1
    return -1


@helper
def _visit_faces(axes: Size, job: CellMoments, item: int) -> None:
    d, mode, record, places = len(axes), job.mode, job.record, job.places
    faces, vertices, region = record.faces, pointer(record.vertices), job.region
    sides, meetings, areas = pointer(job.sides), pointer(job.meetings), job.areas[item]
    measures, anchors, surface = job.measures[item], job.anchors[item], (d + 1) ** 2
    uniform, end = 1.0, 0
    for a in range(d):
        uniform /= region.bounds[1, a] - region.bounds[0, a]
    for f in range(len(faces)):
        i, other = places[faces[f, 0]], cell_of(faces[f, 2])
        j = places[other] if other >= 0 else -1
        label = faces[f, 2] - other + j
        corners, count = offset(pointer(record.corners), end), faces[f, 3]
        side, out, anchor = offset(sides, f * _SIDE), pointer(measures[i]), pointer(anchors[i])
        density, end = region.density[faces[f, 1]] if region.count > 0 else uniform, end + count
        if mode == VALUE:
            for a in range(d):
                if f == 0 or faces[f - 1, 0] != faces[f, 0]:
                    anchor[a] = vertices[corners[0] * d + a]
                side[_SPEED + d] += side[a] * (anchor[a] - vertices[corners[0] * d + a])
        area = 0.0
        if mode == VALUE or j >= 0:
            area = _over_face(axes, mode, vertices, corners, count, side, anchor, density, out)
        if mode == VALUE:
            out[surface] += side[_SURFACE] * area
            if j >= 0 and area > _COINCIDENT:
                job.faced[item, j] = 1
            if owns(i, label):
                key = (item * job.rows + i) * job.rows + j
                for a in range(d):
                    key = key * LAPS + lap_of(label, a) + LAPS // 2
                job.found += 1
                job.keys[job.found - 1] = key
                job.sizes[job.found - 1] = side[_FACET] * area
            continue
        place = _find(job, item, i, label) if owns(i, label) else -1
        given = out[surface], areas[place] if place >= 0 else 0.0
        changes = _over_ridges(axes, mode, vertices, corners, count, f, sides, meetings, *given)
        if mode == FORWARD:
            out[surface] += changes[0]
            if place >= 0:
                areas[place] += changes[1]


@helper
def _scatter_gradient(axes: Size, job: CellMoments, item: int) -> None:
    faces, sides, changes = job.record.faces, job.sides, job.changes[item]
    for f in range(len(faces)):
        if cell_of(faces[f, 2]) >= 0:
            i, j = job.places[faces[f, 0]], job.places[cell_of(faces[f, 2])]
            for a in range(len(axes) + 1):
                gradient = sides[f, _INVERSE] * sides[f, _SPEED + a]
                changes[i, a] += gradient
                changes[j, a] -= gradient
            shift = faces[f, 2] - cell_of(faces[f, 2])
            lift_adjoint(job.region.torus, changes, j, shift, -gradient)


@kernel
def measure_runs(axes: Axes, job: CellMoments, first: int, last: int) -> None:
    """Measure some runs of cells, which are counted through the items."""
    runs = -(-job.rows // RUN)
    for run in range(first, last):
        item = run // runs
        if run == first or run % runs == 0:
            _take_item(job, item)
        job.first = min(run % runs * RUN, job.diagram.n)
        job.last = min(job.first + RUN, job.diagram.n)
        serve(job.sweep)
        if job.mode == VALUE:
            _note_neighbours(job, item)
        _describe_faces(axes, job, item)
        _visit_faces(axes, job, item)
        if job.mode == REVERSE:
            _scatter_gradient(axes, job, item)
