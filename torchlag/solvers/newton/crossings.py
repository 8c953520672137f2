"""Neighbours that have met in the wrong order, with ⟨xᵢ − xⱼ, yᵢ − yⱼ⟩ ≤ 0.

The barrier cannot take on such a pair. Most turn round by themselves. The others close in on the
kink at yᵢ = yⱼ, and each step is cut shorter than the last. There the two cells act as one, which
can be cut again, the right way round, with little effect on the rest.
"""

import math

from ...kernels.linear.vectors import clear, pair_products
from ...kernels.runtime.jit import helper
from .. import constants as K
from .barrier import move, note, offer
from .iterate import Newton, accept, try_step


@helper
def _closest_crossing(newton: Newton) -> tuple[int, int, float]:
    """The crossed pair that is closest for the least slack that its cells have, and that slack."""
    barrier, affine, pairs, rooms = (
        newton.barrier,
        newton.cells.affine,
        newton.cells.pairs,
        newton.least,
    )
    widest = K.TINY
    for slack in barrier.slacks:
        widest = max(widest, slack)
    for i in range(newton.n):
        rooms[i] = widest
    for e in range(barrier.count):
        for i in barrier.pairs[e]:
            rooms[i] = min(rooms[i], barrier.slacks[e])
    found, best = (0, 0, 0.0), K.CROSSED
    for k in range(barrier.offered):
        i, j = pairs[k, 0], pairs[k, 1]
        room = min(rooms[i], rooms[j])
        gap = math.sqrt(pair_products(affine, affine, i, j)[0]) / room
        if barrier.places[k] < 0 and gap < best and j < newton.n - newton.pinned:
            found, best = (
                (i, j, room) if newton.volumes[i] < newton.volumes[j] else (j, i, room),
                gap,
            )
    return found


@helper
def uncross(newton: Newton) -> bool:
    """Turn round one close pair that the barrier refuses, if there is one."""
    cells, anchors, change, d = newton.cells, newton.anchors, newton.change, newton.d
    offer(newton.barrier, cells.pairs, cells.affine, anchors, newton.mu)
    light, heavy, room = _closest_crossing(newton)
    affine, moments, square = cells.affine, cells.moments, K.TINY
    for a in range(d):
        square += (anchors[light, a] - anchors[heavy, a]) ** 2
    clear(change)
    for attempt in range(K.CUTS if room > 0 else 0):
        opening = K.CROSSED * room * K.NARROWER**attempt / math.sqrt(square)
        change[light, d] = affine[heavy, d] - affine[light, d]
        for a in range(d):  # through their joint centroid
            way = opening * (anchors[light, a] - anchors[heavy, a])
            middle = -(moments[light, a] + moments[heavy, a]) / (
                moments[light, d] + moments[heavy, d]
            )
            change[light, a] = affine[heavy, a] + way - affine[light, a]
            change[light, d] += way * middle
        if try_step(newton, change, 1.0, cells.blur, K.KEPT_MASS):
            accept(newton)
            note(newton.barrier, change)
            move(newton.barrier, newton.cells.affine, 1.0, newton.mu)
            return True
    return False
