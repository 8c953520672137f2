"""Neighbours that have met in the wrong order, with ⟨xᵢ − xⱼ, yᵢ − yⱼ⟩ ≤ 0.

The barrier cannot take on such a pair. Most turn round by themselves. The others close in on the
kink at yᵢ = yⱼ, and each step is cut shorter than the last. There the two cells act as one, which
can be cut again, the right way round, with little effect on the rest.
"""

import math

from ....ops.cells.torus import image_of, way
from ....ops.linalg.vectors import clear, pair_products
from ....ops.runtime.jit import helper, pointer
from ...constants import KEPT_MASS, TINY
from .. import constants as K
from .barrier import move, note, offer, orient
from .iterate import Newton, accept, try_step


@helper
def _closest_crossing(newton: Newton) -> tuple[int, int, int, float]:
    """The crossed pair that is closest for the least slack that its cells have.

    Returns its lighter cell, the other with its shift, and that slack.
    """
    barrier, cells, pairs, rooms = newton.barrier, newton.cells, newton.cells.pairs, newton.least
    widest = TINY
    for slack in barrier.slacks:
        widest = max(widest, slack)
    for i in range(newton.n):
        rooms[i] = widest
    for e in range(barrier.count):
        for i in barrier.pairs[e]:
            rooms[i] = min(rooms[i], barrier.slacks[e])
    found, best = (0, 0, 0, 0.0), K.CROSSED
    for k in range(barrier.offered):
        i, j = pairs[k, 0], pairs[k, 1]
        room = min(rooms[i], rooms[j])
        shift = cells.shifts[k]
        span = pair_products(cells.affine, cells.affine, i, j, cells.torus, shift)[0]
        gap = math.sqrt(span) / room
        if barrier.places[k] < 0 and gap < best and i < j < newton.n - newton.pinned:
            is_lighter, best = newton.volumes[i] < newton.volumes[j], gap
            found = (i, j, shift, room) if is_lighter else (j, i, -shift, room)
    return found


@helper
def uncross(newton: Newton) -> bool:
    """Turn round one close pair that the barrier refuses, if there is one."""
    cells, change, d = newton.cells, newton.change, newton.d
    offer(newton.barrier, cells.pairs, cells.shifts, cells, newton.anchors, newton.mu)
    light, heavy, shift, room = _closest_crossing(newton)
    affine, moments, direction = cells.affine, cells.moments, newton.spare[0, :d]
    orient(cells, newton.anchors, light, heavy, shift, direction)
    clear(change)
    for attempt in range(K.CUTS if room > 0 else 0):
        image_of(d, cells.torus, pointer(affine[heavy]), shift, pointer(change[light]))
        change[light, d] -= affine[light, d]
        for a in range(d):  # through their joint centroid
            opening = K.CROSSED * room * K.NARROWER**attempt * direction[a]
            moved = moments[heavy, a] - moments[heavy, d] * way(cells.torus, shift, a)
            middle = -(moments[light, a] + moved) / (moments[light, d] + moments[heavy, d])
            change[light, a] += opening - affine[light, a]
            change[light, d] += opening * middle
        if try_step(newton, change, 1.0, cells.blur, KEPT_MASS):
            accept(newton)
            note(newton.barrier, change)
            move(newton.barrier, newton.cells.affine, 1.0, newton.mu)
            return True
    return False
