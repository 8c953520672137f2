"""The log barrier −μ Σ log sᵢⱼ, with sᵢⱼ = ⟨nᵢⱼ, yᵢ − yⱼ⟩ and nᵢⱼ the direction from xⱼ to xᵢ.

Every solution has sᵢⱼ ≥ 0, so the barrier does not change the limit. It keeps generators apart, and
so off the kinks of D. Steps are primal-dual: each slack s has a multiplier z, with z s = μ on the
central path. On a torus, xⱼ and yⱼ are those of the image that met cell i.
"""

import math

from ....ops.cells.runs import Diagram
from ....ops.cells.torus import translation
from ....ops.linalg.vectors import pair_dot, pair_scatter
from ....ops.runtime.jit import Array, helper, inline
from ....ops.runtime.structs import Struct, floats, ints
from ...constants import COMPLEMENTARITY, DEGREE_RATIO_3D, SLACK_ROUNDING, TINY
from .. import constants as K
from ..item import ExactItem


class PairBarrier(Struct):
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
    multipliers = floats("count")
    rates = floats("count")  # d log s / d log μ: 1 in a tie, and 0 for a pair that stays apart
    slack_steps = floats("count")  # Δs / s, for the step last given to ``set_slack_steps``
    min_change: float  # of those and 0
    max_change: float
    corrections = floats("count")  # what the correctors added to that step's Δz
    offered: int
    places = ints("offered")  # the places of the pairs last given to ``add_pairs``, or −1


@helper
def barrier_unit(item: ExactItem, scale: float) -> float:
    """μ at κ = 1."""
    return scale * item.cell_size**2 / item.n / (DEGREE_RATIO_3D if item.d >= 3 else 1.0)


@helper
def reset(barrier: PairBarrier, cells: int) -> None:
    """Drop all pairs."""
    barrier.n, barrier.count, barrier.offered = cells, 0, 0
    for i in range(cells):
        barrier.heads[i] = -1


@inline
def pair_direction(
    cells: Diagram, anchors: Array, i: int, j: int, shift: int, direction: Array
) -> tuple[float, float]:
    """Write a pair's n. Returns the distance between its anchors, and its offset."""
    square, offset, slope = TINY, 0.0, cells.torus.slope
    for a in range(len(direction)):
        k = translation(cells.torus, shift, a)
        direction[a] = anchors[i, a] - anchors[j, a] - (1 + slope) * k
        square, offset = square + direction[a] ** 2, offset + direction[a] * slope * k
    for a in range(len(direction)):
        direction[a] /= math.sqrt(square)
    return math.sqrt(square), offset / math.sqrt(square)


@inline
def slack_at(barrier: PairBarrier, affine: Array, e: int) -> float:
    """A pair's s, for some functions."""
    i, j = barrier.pairs[e, 0], barrier.pairs[e, 1]
    return float(pair_dot(affine, i, j, barrier.directions, e) - barrier.offsets[e])


@inline
def add_pair(
    barrier: PairBarrier, i: int, j: int, shift: int, cells: Diagram, anchors: Array, mu: float
) -> int:
    """A pair's place, or −1 if it is new and has s ≤ 0. A new pair starts with z s = mu."""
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
    barrier.offsets[at] = pair_direction(cells, anchors, i, j, shift, barrier.directions[at])[1]
    slack = slack_at(barrier, cells.affine, at)
    if not slack > 0:
        barrier.count = at
        return -1
    barrier.links[at], barrier.heads[i] = barrier.heads[i], at
    barrier.slacks[at], barrier.multipliers[at] = slack, mu / slack
    barrier.rates[at] = barrier.slack_steps[at] = barrier.corrections[at] = 0.0
    return at


@helper
def add_pairs(
    barrier: PairBarrier, pairs: Array, shifts: Array, cells: Diagram, anchors: Array, mu: float
) -> None:
    """Add those pairs that are new and have a positive slack. Empty shifts stand for 0."""
    barrier.offered = len(pairs)
    for k in range(len(pairs)):
        shift = shifts[k] if len(shifts) else 0
        barrier.places[k] = add_pair(barrier, pairs[k, 0], pairs[k, 1], shift, cells, anchors, mu)


@helper
def merge_pairs(barrier: PairBarrier, labels: Array, cells: Diagram, anchors: Array) -> None:
    """Keep the pairs between groups of cells. Those that become one add their multipliers."""
    pairs, multipliers = barrier.pairs, barrier.multipliers
    reset(barrier, cells.n)
    for e in range(len(pairs)):
        z = multipliers[e]
        at = add_pair(barrier, labels[pairs[e, 0]], labels[pairs[e, 1]], 0, cells, anchors, 0.0)
        if at >= 0:
            multipliers[at] += z


@helper
def recentre(barrier: PairBarrier, mu: float) -> None:
    """Set z = μ / s."""
    for e in range(barrier.count):
        barrier.multipliers[e] = mu / barrier.slacks[e]


@helper
def add_barrier_descent(barrier: PairBarrier, out: Array, mu: float) -> None:
    """Add minus the barrier's gradient."""
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    for e in range(len(pairs)):
        pair_scatter(out, pairs[e, 0], pairs[e, 1], directions, e, mu / slacks[e])


@helper
def set_slack_steps(barrier: PairBarrier, step: Array) -> None:
    """Find Δs / s for each pair."""
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    slack_steps, min_change, max_change = barrier.slack_steps, 0.0, 0.0
    for e in range(len(pairs)):
        change = pair_dot(step, pairs[e, 0], pairs[e, 1], directions, e) / slacks[e]
        slack_steps[e] = change
        min_change, max_change = min(min_change, change), max(max_change, change)
    barrier.min_change, barrier.max_change = min_change, max_change


@helper
def max_step_length(barrier: PairBarrier, step: Array, kept_slack: float) -> float:
    """The greatest length, up to 1, at which a step leaves ``kept_slack`` of every slack."""
    set_slack_steps(barrier, step)
    return (1 - kept_slack) / max(-barrier.min_change, 1 - kept_slack)


@helper
def log_growth(barrier: PairBarrier, length: float) -> tuple[float, float]:
    """The change in Σ log s over this length of the step, and its slope at the end."""
    total, product, slope = 0.0, 1.0, 0.0
    for change in barrier.slack_steps:
        factor = 1 + length * change
        product, slope = product * factor, slope + change / factor
        if not 1e-100 < product < 1e100:  # a logarithm for each pair would cost more than the rest
            total, product = total + math.log(product), 1.0
    return total + math.log(product), slope


@helper
def update_pairs(barrier: PairBarrier, affine: Array, length: float, mu: float) -> None:
    """Update s, z and the rates after this length of the step, with Δz = μ/s − z (1 + Δs/s)."""
    slacks, multipliers, slack_steps = barrier.slacks, barrier.multipliers, barrier.slack_steps
    pairs, directions, offsets = barrier.pairs, barrier.directions, barrier.offsets
    corrections = barrier.corrections
    for e in range(len(slacks)):
        slack, z, change = slacks[e], multipliers[e], slack_steps[e]
        new_slack = pair_dot(affine, pairs[e, 0], pairs[e, 1], directions, e) - offsets[e]
        new_slack = max(new_slack, SLACK_ROUNDING * slack * (1 + length * change))
        dual_step = mu / slack - z * (1 + change) + corrections[e]
        new_z = z + max(dual_step, length * dual_step)  # an increase is taken in full
        new_z = min(max(new_z, mu / new_slack / COMPLEMENTARITY), mu / new_slack * COMPLEMENTARITY)
        fall = new_z * new_slack / (z * slack) - 1
        if fall < -K.MIN_RATE_FALL:
            barrier.rates[e] = length * change / fall
        slacks[e], multipliers[e], corrections[e] = new_slack, new_z, 0.0
