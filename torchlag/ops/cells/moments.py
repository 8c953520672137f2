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

from ..runtime.jit import Axes, Pointer, Size, helper, inline, kernel, offset, pointer, scratch
from ..runtime.structs import Service, floats, ints, serve
from .diagram import simplex_sizes
from .precise import precise_plane
from .runs import Run
from .torus import carry_back, cell_of, lap_of, nearest_shift, owns, resize, rise

VALUE, FORWARD, REVERSE = range(3)
LAPS = 5  # along an axis, a facet's shift is one of so many round 0
RUN = 2048  # cells whose faces are held at a time
# A face's row in ``sides`` has its unit normal, its speed as a function of z, 1 / |yᵢ − yⱼ| or 0
# for a wall, and the factors on its area in a surface and in a facet. Last comes the row's length.
_SPEED, _INVERSE, _SURFACE, _FACET, _SIDE = 3, 7, 8, 9, 10
_PARALLEL = 1e-28  # sin² θ
_COINCIDENT = 1e-10  # of two planes


class Survey(Run):
    """A batch of diagrams. In reverse mode the measures and the areas are read, not written."""

    plant: Service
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
    hinted: int  # the items, or 0 if there are no hints
    most: int
    near = ints("hinted rows most")  # some of each row's likely neighbours, then −1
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
def _pull(d: int, side: Pointer, x: Pointer, amount: float) -> None:
    """The adjoint of ``_speed``."""
    for a in range(d):
        side[_SPEED + a] += amount * x[a]
    side[_SPEED + d] -= amount


@helper
def _take_item(survey: Survey, item: int) -> None:
    """Hand the clipper an item's box, its rows in use and their hints."""
    d, diagram, hints, used = survey.d, survey.diagram, survey.hints, survey.used[item]
    places, cells, n = survey.places, survey.cells, 0
    for row in range(survey.rows):
        places[n], cells[row] = row, n if used[row] else -1
        n += used[row]
    diagram.n = diagram.hints.n = survey.precise = n
    given, affine = survey.affine[item], diagram.affine
    given_tails, tails = survey.affine_tails[item], survey.tails
    for i in range(n):
        for a in range(d + 1):
            affine[i, a], tails[i, a] = given[places[i], a], given_tails[places[i], a]
    for a in range(2 * d if survey.boxed else 0):
        pointer(survey.region.bounds)[a] = pointer(survey.boxes[item])[a]
    torus = survey.region.torus
    resize(torus, survey.region.bounds)
    hints.n = n if survey.hinted else 0
    if survey.hinted:
        hints.count = n * survey.most + 1
        near, starts, others, end = survey.near[item], hints.starts, hints.cells, 0
        for i in range(n):
            starts[i] = end
            for row in near[places[i]]:
                others[end] = j = cells[max(row, 0)]
                for a in range(d if torus.wraps and j >= 0 else 0):
                    others[end] += nearest_shift(torus, a, affine[i, a] - affine[j, a])
                end += row >= 0 and j >= 0
        starts[n] = end
    pairs, first = survey.pairs[item], 0
    for row in range(survey.rows):
        while first < len(pairs) and 0 <= pairs[first, 0] < row:
            first += 1
        survey.firsts[row] = first
    serve(survey.plant)


@helper
def _note_neighbours(survey: Survey, item: int) -> None:
    found, met, places, end = survey.diagram.hints, survey.met[item], survey.places, 0
    starts, cells = found.starts, found.cells
    for i in range(survey.first, survey.last):
        begin, end = end, starts[i + 1]
        for k in range(min(end - begin, survey.most)):
            met[places[i], k] = places[cell_of(cells[begin + k])]


@inline
def _meet_walls(axes: Size, survey: Survey, piece: int, side: Pointer, x: Pointer) -> None:
    """Mend the factors of a facet through x, if it lies in a wall of its piece.

    It is then no facet. The cell behind it has it in place of the wall. The cell in front has a
    sliver, with both the facet and the wall, and should have neither.
    """
    d, starts, planes = len(axes), survey.region.starts, survey.region.planes
    for k in range(starts[piece], starts[piece + 1]):
        weight, cosine, height = survey.walls[2 * d + k, d], 0.0, -planes[k, d]
        for a in range(d):
            cosine, height = cosine + side[a] * planes[k, a], height + x[a] * planes[k, a]
        miss = abs(height)
        for a in range(d):
            miss += abs(side[a] - cosine * planes[k, a])
        if miss < _COINCIDENT:
            side[_FACET] -= weight
            side[_SURFACE] -= 2 * weight * (cosine < 0)


@helper
def _describe_faces(axes: Size, survey: Survey, item: int) -> None:
    """Fill in the record's ``sides`` and ``meetings``."""
    d, record, places, walls = len(axes), survey.record, survey.places, survey.walls
    survey.face_count, survey.vertex_count = record.face_count, record.vertex_count
    faces, corners, meetings, sides = record.faces, record.corners, survey.meetings, survey.sides
    changes, density = survey.changes[item], survey.region.density
    for v in range(len(meetings)):
        meetings[v, d] = 0
    corner, torus, plane = 0, survey.region.torus, scratch(axes)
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
            precise_plane(axes, survey, i, faces[f, 2], plane)
            for a in range(d):
                square += plane[a] ** 2
            side[_INVERSE] = inverse = 1 / math.sqrt(square)
            for a in range(d):
                side[a] = inverse * plane[a]
            side[_SURFACE] = side[_FACET] = len(density) == 0 or density[faces[f, 1]] > 0
            if len(density) > 0:
                x = pointer(record.vertices[corners[corner]])
                _meet_walls(axes, survey, faces[f, 1], side, x)
            for a in range(d + 1 if survey.mode == FORWARD else 0):
                side[_SPEED + a] = inverse * (changes[places[i], a] - changes[places[j], a])
            if survey.mode == FORWARD:
                side[_SPEED + d] -= inverse * rise(torus, changes, places[j], shift)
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
        for k in range(d + 1 if density > 0 else 0):
            for a in range(d):
                x[a] = (total[a] + 2 * p[k * d + a]) / (d + 2) if k < d else total[a] / d
                u[a] = x[a] - anchor[a]
            weight = density * size * (((d + 2) ** 2 / d if k < d else -d * d) / (4 * (d + 1)))
            weight *= 1.0 if mode == REVERSE else _speed(d, side, x)
            load = 0.0
            for a in range(d + 1):
                for c in range(d + 1):
                    if mode == REVERSE:
                        load += moments[a * (d + 1) + c] * u[a] * u[c]
                    else:
                        moments[a * (d + 1) + c] += weight * u[a] * u[c]
            if mode == REVERSE:
                _pull(d, side, x, weight * load)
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
    """A face's part in the change of a surface and of a facet, or the pull of loads on those.

    A ridge in a wall counts with that wall's weight, so not at all where a facet only goes on into
    the next piece.
    """
    d = len(axes)
    side, x, surface, facet = offset(sides, face * _SIDE), scratch(axes), 0.0, 0.0
    for k in range(count if d > 1 else 0):
        one, other = corners[k], corners[k - (d - 2) if k > 0 else (count - 1) * (d - 2)]
        beyond = offset(sides, _beyond(d, meetings, face, one, other) * _SIDE)
        length, cosine, sine = 0.0 if d == 3 else 1.0, 0.0, 0.0
        for a in range(d):
            x[a] = (vertices[one * d + a] + vertices[other * d + a]) / 2
            length += (vertices[one * d + a] - vertices[other * d + a]) ** 2
            cosine += side[a] * beyond[a]
            for c in range(a):
                sine += (side[a] * beyond[c] - side[c] * beyond[a]) ** 2
        rate = math.sqrt(length / max(sine, _PARALLEL)) * (sine > _PARALLEL)
        is_rim = beyond[_INVERSE] == 0
        in_surface = rate * (beyond[_SURFACE] if is_rim else side[_SURFACE])
        in_facet = rate * (beyond[_SURFACE] if is_rim else side[_FACET])
        if mode == REVERSE:
            load = in_surface * on_surface + in_facet * on_facet
            _pull(d, beyond, x, load)
            _pull(d, side, x, -load * cosine)
        else:
            speed = _speed(d, beyond, x) - cosine * _speed(d, side, x)
            surface, facet = surface + in_surface * speed, facet + in_facet * speed
    return surface, facet


@inline
def _find(survey: Survey, item: int, i: int, label: int) -> int:
    """The place of a row's facet among an item's pairs, or −1."""
    pairs = survey.pairs[item]
    for place in range(survey.firsts[i], len(pairs) if owns(i, label) else 0):
        if pairs[place, 0] != i or pairs[place, 1] == label:
            return place if pairs[place, 0] == i else -1
    return -1


@helper
def _visit_faces(axes: Size, survey: Survey, item: int) -> None:
    d, mode, record, places = len(axes), survey.mode, survey.record, survey.places
    faces, vertices, region = record.faces, pointer(record.vertices), survey.region
    sides, meetings, areas = pointer(survey.sides), pointer(survey.meetings), survey.areas[item]
    measures, anchors, surface = survey.measures[item], survey.anchors[item], (d + 1) ** 2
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
        for a in range(d if mode == VALUE else 0):
            if f == 0 or faces[f - 1, 0] != faces[f, 0]:
                anchor[a] = vertices[corners[0] * d + a]
            side[_SPEED + d] += side[a] * (anchor[a] - vertices[corners[0] * d + a])
        area = 0.0
        if mode == VALUE or j >= 0:
            area = _over_face(axes, mode, vertices, corners, count, side, anchor, density, out)
        if mode == VALUE:
            out[surface] += side[_SURFACE] * area
            if j >= 0 and area > _COINCIDENT:
                survey.faced[item, j] = 1
            if owns(i, label):
                key = (item * survey.rows + i) * survey.rows + j
                for a in range(d):
                    key = key * LAPS + lap_of(label, a) + LAPS // 2
                survey.found += 1
                survey.keys[survey.found - 1] = key
                survey.sizes[survey.found - 1] = side[_FACET] * area
            continue
        place = _find(survey, item, i, label)
        loads = out[surface], areas[place] if place >= 0 else 0.0
        changes = _over_ridges(axes, mode, vertices, corners, count, f, sides, meetings, *loads)
        if mode == FORWARD:
            out[surface] += changes[0]
            if place >= 0:
                areas[place] += changes[1]


@helper
def _gather_pulls(axes: Size, survey: Survey, item: int) -> None:
    faces, sides, changes = survey.record.faces, survey.sides, survey.changes[item]
    for f in range(len(faces)):
        if cell_of(faces[f, 2]) >= 0:
            i, j = survey.places[faces[f, 0]], survey.places[cell_of(faces[f, 2])]
            for a in range(len(axes) + 1):
                pull = sides[f, _INVERSE] * sides[f, _SPEED + a]
                changes[i, a] += pull
                changes[j, a] -= pull
            carry_back(survey.region.torus, changes, j, faces[f, 2] - cell_of(faces[f, 2]), -pull)


@kernel
def survey_runs(axes: Axes, survey: Survey, first: int, last: int) -> None:
    """Measure some runs of cells, which are counted through the items."""
    runs = -(-survey.rows // RUN)
    for run in range(first, last):
        item = run // runs
        if run == first or run % runs == 0:
            _take_item(survey, item)
        survey.first = min(run % runs * RUN, survey.diagram.n)
        survey.last = min(survey.first + RUN, survey.diagram.n)
        serve(survey.sweep)
        if survey.mode == VALUE:
            _note_neighbours(survey, item)
        _describe_faces(axes, survey, item)
        _visit_faces(axes, survey, item)
        if survey.mode == REVERSE:
            _gather_pulls(axes, survey, item)
