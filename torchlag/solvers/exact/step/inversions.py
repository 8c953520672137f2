"""Inverted pairs: neighbours that have met with ⟨xᵢ − xⱼ, yᵢ − yⱼ⟩ ≤ 0.

The barrier is not defined for such a pair. Most right themselves. The others close in on the kink
at yᵢ = yⱼ, and each step is cut shorter than the last. There the two cells act as one, which can be
cut again with a positive slack, with little effect on the rest.
"""

import math

from ....ops.cells.torus import image_of, translation
from ....ops.linalg.vectors import clear, pair_products
from ....ops.runtime.jit import helper, pointer
from ...constants import KEPT_MASS, TINY
from .. import constants as K
from .barrier import add_pairs, pair_direction, set_slack_steps, update_pairs
from .iterate import NewtonState, accept, try_step


@helper
def _closest_inversion(newton: NewtonState) -> tuple[int, int, int, float]:
    """The inverted pair with the least distance, relative to the least slack of its cells.

    Returns its lighter cell, the other with its shift, and that slack.
    """
    barrier, cells, rooms = newton.barrier, newton.cells, newton.min_masses
    pairs, widest = cells.pairs, TINY
    for slack in barrier.slacks:
        widest = max(widest, slack)
    for i in range(newton.n):
        rooms[i] = widest
    for e in range(barrier.count):
        for i in barrier.pairs[e]:
            rooms[i] = min(rooms[i], barrier.slacks[e])
    found, best = (0, 0, 0, 0.0), K.FLIP_DISTANCE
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
def flip_inversion(newton: NewtonState) -> bool:
    """Give the closest inverted pair a positive slack. Returns whether there was one to flip."""
    cells, change, d = newton.cells, newton.change, newton.d
    add_pairs(newton.barrier, cells.pairs, cells.shifts, cells, newton.anchors, newton.mu)
    light, heavy, shift, room = _closest_inversion(newton)
    if not room > 0:
        return False
    affine, moments, direction = cells.affine, cells.moments, newton.spare[0, :d]
    pair_direction(cells, newton.anchors, light, heavy, shift, direction)
    clear(change)
    for attempt in range(K.MAX_FLIPS):
        image_of(d, cells.torus, pointer(affine[heavy]), shift, pointer(change[light]))
        change[light, d] -= affine[light, d]
        for a in range(d):  # through their joint centroid
            opening = K.FLIP_DISTANCE * room * K.FLIP_RATE**attempt * direction[a]
            moved = moments[heavy, a] - moments[heavy, d] * translation(cells.torus, shift, a)
            middle = -(moments[light, a] + moved) / (moments[light, d] + moments[heavy, d])
            change[light, a] += opening - affine[light, a]
            change[light, d] += opening * middle
        if try_step(newton, change, 1.0, cells.background_density, KEPT_MASS):
            accept(newton)
            set_slack_steps(newton.barrier, change)
            update_pairs(newton.barrier, newton.cells.affine, 1.0, newton.mu)
            return True
    return False
