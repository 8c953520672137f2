"""The log barrier −μ Σ log sᵢⱼ, with sᵢⱼ = ⟨nᵢⱼ, yᵢ − yⱼ⟩ and nᵢⱼ the direction from xⱼ to xᵢ.

Every solution has sᵢⱼ ≥ 0, so the barrier leaves the limit alone. It keeps generators apart, and
so off the kinks of the dual. Steps are primal-dual: each pair has a force of its own, which tends
to μ / s. On a torus, xⱼ and yⱼ are those of the image that met cell i.
"""

import math

from ....ops.cells.runs import Diagram
from ....ops.cells.torus import way
from ....ops.linalg.vectors import pair_along, pair_push
from ....ops.runtime.jit import Array, helper, inline
from ....ops.runtime.structs import Struct, floats, ints
from ...constants import DRIFT, SLACK_ROUNDING, SOLID_NEIGHBOURS, TINY
from .. import constants as K
from ..item import Item


class Barrier(Struct):
    """The pairs of cells that are kept apart. Those with the same first cell are a linked list."""

    d: int
    n: int
    heads = ints("n")
    count: int
    pairs = ints("count 2")
    shifts = ints("count")
    links = ints("count")
    directions = floats("count d")
    offsets = floats("count")  # what the shift takes from the slack
    slacks = floats("count")
    forces = floats("count")
    rates = floats("count")  # d log s / d log μ: 1 in a tie, and 0 for a pair that stays apart
    stretches = floats("count")  # the relative change that the noted step makes in s
    least: float  # of those and 0
    greatest: float
    extras = floats("count")  # the force that a correction added to that step
    offered: int
    places = ints("offered")  # where the last pairs offered stand, or −1


@helper
def barrier_unit(item: Item, scale: float) -> float:
    """μ at κ = 1."""
    return scale * item.cell_size**2 / item.n / (SOLID_NEIGHBOURS if item.d >= 3 else 1.0)


@helper
def reset(barrier: Barrier, cells: int) -> None:
    """Hold no pairs."""
    barrier.n, barrier.count, barrier.offered = cells, 0, 0
    for i in range(cells):
        barrier.heads[i] = -1


@inline
def orient(
    cells: Diagram, anchors: Array, i: int, j: int, shift: int, direction: Array
) -> tuple[float, float]:
    """Write a pair's n. Returns the distance between its anchors, and its offset."""
    square, offset, slope = TINY, 0.0, cells.torus.slope
    for a in range(len(direction)):
        k = way(cells.torus, shift, a)
        direction[a] = anchors[i, a] - anchors[j, a] - (1 + slope) * k
        square, offset = square + direction[a] ** 2, offset + direction[a] * slope * k
    for a in range(len(direction)):
        direction[a] /= math.sqrt(square)
    return math.sqrt(square), offset / math.sqrt(square)


@inline
def slack_at(barrier: Barrier, affine: Array, e: int) -> float:
    """A pair's s, for some functions."""
    i, j = barrier.pairs[e, 0], barrier.pairs[e, 1]
    return float(pair_along(affine, i, j, barrier.directions, e) - barrier.offsets[e])


@inline
def admit(
    barrier: Barrier, i: int, j: int, shift: int, cells: Diagram, anchors: Array, force: float
) -> int:
    """A pair's place, if it is held or has a positive slack. A new one bears this force."""
    if i == j:
        return -1
    i, j, shift = min(i, j), max(i, j), shift if i < j else -shift
    at = barrier.heads[i]
    while at >= 0 and (barrier.pairs[at, 1] != j or barrier.shifts[at] != shift):
        at = barrier.links[at]
    if at >= 0:
        return at
    at = barrier.count
    barrier.count += 1
    barrier.pairs[at, 0], barrier.pairs[at, 1], barrier.shifts[at] = i, j, shift
    barrier.offsets[at] = orient(cells, anchors, i, j, shift, barrier.directions[at])[1]
    slack = slack_at(barrier, cells.affine, at)
    if not slack > 0:
        barrier.count = at
        return -1
    barrier.links[at], barrier.heads[i] = barrier.heads[i], at
    barrier.slacks[at], barrier.forces[at] = slack, force / slack
    barrier.rates[at] = barrier.stretches[at] = barrier.extras[at] = 0.0
    return at


@helper
def offer(
    barrier: Barrier, pairs: Array, shifts: Array, cells: Diagram, anchors: Array, mu: float
) -> None:
    """Take on those of the pairs that are new and have a positive slack. No shifts stand for 0."""
    barrier.offered = len(pairs)
    for k in range(len(pairs)):
        shift = shifts[k] if len(shifts) else 0
        barrier.places[k] = admit(barrier, pairs[k, 0], pairs[k, 1], shift, cells, anchors, mu)


@helper
def regroup(barrier: Barrier, labels: Array, cells: Diagram, anchors: Array) -> None:
    """Hold the pairs between groups of cells. Those that become one add their forces."""
    pairs, forces = barrier.pairs, barrier.forces
    reset(barrier, cells.n)
    for e in range(len(pairs)):
        force = forces[e]
        at = admit(barrier, labels[pairs[e, 0]], labels[pairs[e, 1]], 0, cells, anchors, 0.0)
        if at >= 0:
            forces[at] += force


@helper
def recentre(barrier: Barrier, mu: float) -> None:
    """Forget the forces, and take those of the path."""
    for e in range(barrier.count):
        barrier.forces[e] = mu / barrier.slacks[e]


@helper
def repel(barrier: Barrier, out: Array, mu: float) -> None:
    """Add minus the barrier's gradient."""
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    for e in range(len(pairs)):
        pair_push(out, pairs[e, 0], pairs[e, 1], directions, e, mu / slacks[e])


@helper
def note(barrier: Barrier, step: Array) -> None:
    """Find the relative change that a step makes in each slack."""
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    stretches, least, greatest = barrier.stretches, 0.0, 0.0
    for e in range(len(pairs)):
        stretches[e] = change = (
            pair_along(step, pairs[e, 0], pairs[e, 1], directions, e) / slacks[e]
        )
        least, greatest = min(least, change), max(greatest, change)
    barrier.least, barrier.greatest = least, greatest


@helper
def longest(barrier: Barrier, step: Array, closest: float) -> float:
    """Note a step, and return how much of it leaves each slack ``closest`` of its size."""
    note(barrier, step)
    return (1 - closest) / max(-barrier.least, 1 - closest)


@helper
def log_growth(barrier: Barrier, length: float) -> tuple[float, float]:
    """The change in Σ log s over part of the noted step, and its slope at the end."""
    total, product, slope = 0.0, 1.0, 0.0
    for change in barrier.stretches:
        factor = 1 + length * change
        product, slope = product * factor, slope + change / factor
        if not 1e-100 < product < 1e100:  # a logarithm for each pair would cost more than the rest
            total, product = total + math.log(product), 1.0
    return total + math.log(product), slope


@helper
def move(barrier: Barrier, affine: Array, length: float, mu: float) -> None:
    """Update the slacks, forces and rates after part of the noted step."""
    slacks, forces, stretches = barrier.slacks, barrier.forces, barrier.stretches
    pairs, directions, offsets = barrier.pairs, barrier.directions, barrier.offsets
    extras = barrier.extras
    for e in range(len(slacks)):
        slack, force, change = slacks[e], forces[e], stretches[e]
        new_slack = pair_along(affine, pairs[e, 0], pairs[e, 1], directions, e) - offsets[e]
        new_slack = max(new_slack, SLACK_ROUNDING * slack * (1 + length * change))
        pull = mu / slack - force * (1 + change) + extras[e]
        new_force = force + max(pull, length * pull)  # a pair that blocks stiffens in full
        new_force = min(max(new_force, mu / new_slack / DRIFT), mu / new_slack * DRIFT)
        fall = new_force * new_slack / (force * slack) - 1
        if fall < -K.TELLING_FALL:
            barrier.rates[e] = length * change / fall
        slacks[e], forces[e], extras[e] = new_slack, new_force, 0.0
