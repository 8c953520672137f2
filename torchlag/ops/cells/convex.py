"""One convex polytope in 1, 2 or 3 dimensions: start it as a box, cut it, list its faces.

A polytope of n vertices lives in two buffers with room for ``room`` vertices each:

- ``xs``: coordinate a of vertex v at ``a * room + v``. Row d holds heights over the cutting plane.
- ``links``: eight integers a vertex. They hold the label of each face, and in 3D the edges.

A face's label is the cell beyond it, plus any shift of ``torus``, or −1 − w for wall w. The box's
lower sides are the first d walls, its upper sides the next d, and the planes of a domain's pieces
follow.

Every cut leaves a valid structure whatever signs rounding gives the heights, so points where many
planes meet need no special case. They become several vertices in one place.
"""

from ..runtime.jit import Pointer, Size, by_dimension, helper, inline, lowest_bit, offset
from ..runtime.lanes import above, sources, store

NO_ROOM, UNTOUCHED = -1, -2  # returned in place of a vertex count
LANES = 8  # vertices measured at once. ``room`` is a multiple of this
ROUNDING = 2e-15  # the usual height, relative to a plane's size, that a cut counts as zero
fill, load = sources(LANES)


@inline
def _crossing(xs: Pointer, room: int, d: int, kept: int, lost: int, new: int) -> None:
    """Put vertex ``new`` where the edge between two vertices meets the plane."""
    below, over = min(xs[d * room + kept], 0.0), xs[d * room + lost]
    part = below / (below - over)
    for a in range(d):
        x = offset(xs, a * room)
        x[new] = x[kept] + part * (x[lost] - x[kept])


# An interval is its lower and its upper end, each with a label.


@helper
def _start_interval(xs: Pointer, links: Pointer, room: int, box: Pointer) -> int:
    xs[0], xs[1], links[0], links[1] = box[0], box[1], -1, -2
    return 2


@helper
def _split_interval(xs: Pointer, links: Pointer, room: int, n: int, zero: float, label: int) -> int:
    lost = 0 if xs[room] > zero else 1
    _crossing(xs, room, 1, 1 - lost, lost, lost)
    links[lost] = label
    return 2


@helper
def _interval_faces(links: Pointer, n: int, corners: Pointer, faces: Pointer) -> int:
    for v in range(2):
        corners[v], faces[2 * v], faces[2 * v + 1] = v, v + 1, links[v]
    return 2


# A polygon is its vertices, anticlockwise, each with the label of the edge that leaves it.


@helper
def _start_polygon(xs: Pointer, links: Pointer, room: int, box: Pointer) -> int:
    for v in range(4):
        xs[v], xs[room + v] = box[2 * ((v + 1) // 2 % 2)], box[1 + 2 * (v // 2)]
        links[v] = -1 - (v + 1) % 4
    return 4


@helper
def _split_polygon(xs: Pointer, links: Pointer, room: int, n: int, zero: float, label: int) -> int:
    end, v, crossings, notes = n, n - 1, 0, offset(links, 4 * room)
    for following in range(n):  # with no branch on a height, which is mispredicted too often
        kept, keeps_next = xs[2 * room + v] <= zero, xs[2 * room + following] <= zero
        xs[end], xs[room + end], links[end] = xs[v], xs[room + v], links[v]
        notes[2 * crossings], notes[2 * crossings + 1] = v, end + kept
        end, crossings = end + kept + (kept != keeps_next), crossings + (kept != keeps_next)
        v = following
    for k in range(crossings):
        v, new = notes[2 * k], notes[2 * k + 1]
        kept, following = xs[2 * room + v] <= zero, v + 1 if v + 1 < n else 0
        _crossing(xs, room, 2, v if kept else following, following if kept else v, new)
        links[new] = label if kept else links[v]
    for v in range(end - n):
        xs[v], xs[room + v], links[v] = xs[n + v], xs[room + n + v], links[n + v]
    return end - n


@helper
def _polygon_faces(links: Pointer, n: int, corners: Pointer, faces: Pointer) -> int:
    for v in range(n):
        corners[2 * v], corners[2 * v + 1] = v, v + 1 if v + 1 < n else 0
        faces[2 * v], faces[2 * v + 1] = 2 * v + 2, links[v]
    return n


# In a polyhedron three half-edges leave each vertex v: e = 8v, 8v + 1 and 8v + 2. links[e] is the
# opposite half-edge and links[e + 4] the label of the face on the left of e. links[8v + 3] and
# links[8v + 7] are free for lists. This is the three-valent scheme of Powell and Abel's r3d, with
# labelled faces.


@inline
def _turn(edge: int) -> int:
    """The next half-edge at the same vertex. ``_turn(links[e])`` follows e round its face."""
    return edge + 1 if edge & 3 < 2 else edge - 2


@inline
def _turn_back(edge: int) -> int:
    return edge - 1 if edge & 3 else edge + 2


@helper
def _start_polyhedron(xs: Pointer, links: Pointer, room: int, box: Pointer) -> int:
    for v in range(8):
        odd = (v ^ (v >> 1) ^ (v >> 2)) & 1  # mirrored corners list their axes backwards
        for a in range(3):
            xs[a * room + v] = box[a + 3 * ((v >> a) & 1)]
            slot, across = 2 - a if odd else a, (a + 1 + odd) % 3
            links[8 * v + slot] = 8 * (v ^ (1 << a)) + 2 - slot
            links[8 * v + slot + 4] = -1 - across - 3 * ((v >> across) & 1)
    return 8


@helper
def _split_polyhedron(
    xs: Pointer, links: Pointer, room: int, n: int, zero: float, label: int
) -> int:
    heights = offset(xs, 3 * room)
    lost, end = 0, n
    for v in range(n):
        links[8 * lost + 3] = v
        lost += heights[v] > zero
    for k in range(lost):  # each half-edge from a lost vertex to a kept one gets a new vertex
        for slot in range(3):
            edge = links[8 * end + 7] = 8 * links[8 * k + 3] + slot
            end += heights[links[edge] >> 3] <= zero
    for v in range(n, end):
        edge = links[8 * v + 7]
        inward = links[edge]
        _crossing(xs, room, 3, inward >> 3, edge >> 3, v)
        links[8 * v], links[inward], links[edge] = inward, 8 * v, 8 * v
        links[8 * v + 4], links[8 * v + 5] = links[edge + 4], links[inward + 4]
        links[8 * v + 6] = label
    for v in range(n, end):  # close each face that was cut, by way of its few lost vertices
        edge = links[_turn_back(links[8 * v + 7])]
        for _ in range(2):
            further = links[_turn_back(edge)]
            edge = further if edge < 8 * n else edge
        while edge < 8 * n:
            edge = links[_turn_back(edge)]
        links[edge + 1], links[8 * v + 2] = 8 * v + 2, edge + 1
    for k in range(lost - 1, -1, -1):  # fill the holes with the last vertices
        v = links[8 * k + 3]
        end -= 1
        if v < end:
            for slot in range(3):
                opposite = links[8 * end + slot]
                xs[slot * room + v] = xs[slot * room + end]
                links[8 * v + slot], links[opposite] = opposite, 8 * v + slot
                links[8 * v + slot + 4] = links[8 * end + slot + 4]
    return end


@helper
def _polyhedron_faces(links: Pointer, n: int, corners: Pointer, faces: Pointer) -> int:
    """A word has four bits for each of 16 vertices. They mark the half-edges not yet walked."""
    words, count, end = (n + 15) >> 4, 0, 0
    for word in range(words):
        links[8 * word + 3] = 0x7777_7777_7777_7777 >> 4 * max(16 * (word + 1) - n, 0)
    for word in range(words):
        while links[8 * word + 3]:
            bit = lowest_bit(links[8 * word + 3])
            first = edge = 128 * word + 2 * bit - (bit & 3)
            while True:
                links[8 * (edge >> 7) + 3] &= ~(1 << (edge >> 1 & 60 | edge & 3))
                corners[end] = edge >> 3
                edge, end = _turn(links[edge]), end + 1
                if edge == first:
                    break
            faces[2 * count], faces[2 * count + 1] = end, links[edge + 4]
            count += 1
    return count


# start(axes, xs, links, room, box) makes the box (lower, upper) and returns its vertex count.
start = by_dimension(_start_interval, _start_polygon, _start_polyhedron)
# list_faces(axes, links, n, corners, faces) returns the number of faces. It writes their vertices,
# one face after another, to corners, and for each face its end there and its label to faces.
list_faces = by_dimension(_interval_faces, _polygon_faces, _polyhedron_faces)
# split(axes, xs, links, room, n, zero, label) cuts off the vertices with heights above zero.
split = by_dimension(_split_interval, _split_polygon, _split_polyhedron)


@inline
def relabel(axes: Size, links: Pointer, n: int, labels: Pointer) -> None:
    """Give each side w of a box that is not yet cut the label ``labels[w]``."""
    for v in range(n):
        first, count = (8 * v + 4, 3) if len(axes) == 3 else (v, 1)
        for place in range(first, first + count):
            links[place] = labels[-1 - links[place]]


@inline
def face_at(axes: Size, links: Pointer, n: int, v: int, k: int) -> int:
    """The label of face k of the d that meet at vertex v."""
    if len(axes) == 3:
        return int(links[8 * v + 4 + k])
    return int(links[v - k if v >= k else n - 1])


@inline
def real_lanes(n: int, first: int) -> int:
    """A bit for each of the lanes from ``first`` on that holds one of n vertices."""
    return (1 << min(n - first, LANES)) - 1


@inline
def cut(
    axes: Size, xs: Pointer, links: Pointer, room: int, n: int, plane: Pointer, label: int,
    rounding: float,
) -> int:  # fmt: skip
    """Keep the part where ⟨x, plane[:d]⟩ ≤ plane[d], and return its number of vertices."""
    d = len(axes)
    zero = abs(plane[d])
    for a in range(d):
        zero += abs(plane[a])
    zero *= rounding
    lost, kept = 0, 0
    for first in range(0, n, LANES):
        heights, real = fill(-plane[d]), real_lanes(n, first)
        for a in range(d):
            heights += plane[a] * load(offset(xs, a * room + first))
        store(offset(xs, d * room + first), heights)
        lost, kept = lost | above(heights, zero) & real, kept | above(-zero, heights) & real
    if lost == 0:
        return UNTOUCHED
    if kept == 0:
        return 0
    if 4 * n > room:
        return NO_ROOM
    return int(split(axes, xs, links, room, n, zero, label))
