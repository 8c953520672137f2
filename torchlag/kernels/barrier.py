"""The loops over the barrier's pairs. ``solvers/barrier.py`` gives their meaning.

A pair's numbers are a column of ``state``, and pairs with the same first cell form a linked list.
"""

import math

from .cells.pairs import pair_along, pair_push
from .runtime.jit import HUGE, Array, Size, brief, inline, offset, pointer

ROWS = 6
SLACK, FORCE, RATE, STRETCH, SWING, EXPECTED = range(ROWS)  # the rows of ``state``
_TURN = 0.5  # the tangent of the angle by which a step may turn a facet without drag
_DRIFT = 100.0  # how far force × slack may stray from μ, as a factor


@brief
def offer(
    offered: Array, affine: Array, anchors: Array, mu: float, count: int, heads: Array,
    links: Array, pairs: Array, directions: Array, state: Array, places: Array,
) -> int:  # fmt: skip
    """Append the offered pairs that are new and have a positive slack, and return the new count."""
    for k in range(len(offered)):
        i, j = min(offered[k, 0], offered[k, 1]), max(offered[k, 0], offered[k, 1])
        at = heads[i]
        while at >= 0 and pairs[at, 1] != j:
            at = links[at]
        if at < 0:
            square = 1e-300
            for a in range(anchors.shape[1]):
                square += (anchors[i, a] - anchors[j, a]) ** 2
            for a in range(anchors.shape[1]):
                directions[count, a] = (anchors[i, a] - anchors[j, a]) / math.sqrt(square)
            slack = pair_along(affine, i, j, directions, count)
            if slack > 0:
                at, count = count, count + 1
                pairs[at, 0], pairs[at, 1], links[at], heads[i] = i, j, heads[i], at
                state[SLACK, at], state[FORCE, at], state[RATE, at] = slack, mu / slack, 0.0
                state[SWING, at] = 0.0
        places[k] = at
    return count


@brief
def brace(
    blocks: Array, scales: Array, places: Array, pairs: Array, directions: Array, state: Array,
    mu: float, most: float, unit: float, faint: float, volumes: Array, kept: Array, ways: Array,
    springs: Array,
) -> tuple[int, int]:  # fmt: skip
    """Raise the offered pairs' scales in place, and list the springs that matter.

    A scale is divided by the share of the slack that a step to μ should leave. A drag is the pair's
    swing × its facet's stiffness × a unit. ``springs`` has rows for stiffnesses, drags and work.
    Those with no facet come first. Returns their count, and that of all.
    """
    drags = springs[2]
    for e in range(len(pairs)):
        drags[e] = -1.0  # no facet
    for k in range(len(places)):
        e = places[k]
        if e >= 0:
            fall = max(1 - mu / (state[FORCE, e] * state[SLACK, e]), 0.0)
            state[EXPECTED, e] = max(1 - min(max(state[RATE, e], 0.0), 1.0) * fall, 1 / most)
            scales[k] /= state[EXPECTED, e]
            drags[e] = unit * state[SWING, e] * scales[k] * blocks[k, -1, -1]
    former, count = 0, 0
    for facets in range(2):
        former = count
        for e in range(len(pairs)):
            i, j, drag = pairs[e, 0], pairs[e, 1], drags[e]
            slack, least = state[SLACK, e], faint * min(volumes[i], volumes[j])
            heavy = max(state[FORCE, e] * slack, mu) > least * slack**2
            if drag >= 0 if facets else drag < 0 and heavy:
                kept[count, 0], kept[count, 1] = i, j
                springs[0, count], springs[1, count] = state[FORCE, e] / slack, max(drag, 0.0)
                for a in range(directions.shape[1]):
                    ways[count, a] = directions[e, a]
                count += 1
    return former, count


@brief
def repel(out: Array, pairs: Array, directions: Array, state: Array, mu: float) -> None:
    """Add each pair's force on the path, μ / slack."""
    for e in range(len(pairs)):
        pair_push(out, pairs[e, 0], pairs[e, 1], directions, e, mu / state[SLACK, e])


@brief
def second_order(
    side: Size, affine: Array, step: Array, offered: Array, blocks: Array, scales: Array,
    places: Array, pairs: Array, directions: Array, state: Array, mu: float, closest: float,
    extra: Array, excess: Array, out: Array,
) -> None:  # fmt: skip
    """Add to ``out`` the terms that the linear system missed in the noted step.

    ``extra`` holds each pair's added force, and ``excess`` the moments that each facet would move
    beyond the system's. Both come in as they were for that step, and are brought up to date.
    The correction aims to leave each slack ``closest`` of its size at least.
    """
    for e in range(len(pairs)):
        slack, force, change = state[SLACK, e], state[FORCE, e], state[STRETCH, e]
        load = max(mu + slack * (extra[e] - force * change), 1e-10 * mu)  # new force × old slack
        aim = min(max(mu / load - 1, closest - 1), max(change, 0.0))
        extra[e], state[STRETCH, e] = extra[e] + force * (aim - change), aim - change
        pair_push(out, pairs[e, 0], pairs[e, 1], directions, e, extra[e])
    b, change_of, right = len(side), pointer(step), pointer(out)
    for k in range(len(places)):
        e, i, j = places[k], offered[k, 0], offered[k, 1]
        if e >= 0:
            span, along, _ = _products(affine, step, i, j)
            left = 1 + (along + state[STRETCH, e] * state[SLACK, e] ** 2) / span
            share = max(left, closest) / state[EXPECTED, e]
            block, own = offset(pointer(blocks), k * b * b), offset(pointer(excess), k * b)
            kept, factor = (1 - share, 1 - share) if share < 1 else (0.0, 1 / share - 1)
            for a in range(b):
                moved = 0.0
                for c in range(b):
                    moved += block[a * b + c] * (change_of[i * b + c] - change_of[j * b + c])
                own[a] = kept * own[a] + factor * scales[k] * moved
                right[i * b + a] -= own[a]
                right[j * b + a] += own[a]


@inline
def _products(affine: Array, step: Array, i: int, j: int) -> tuple[float, float, float]:
    """For u = yᵢ − yⱼ and the step's change w in it: |u|², ⟨u, w⟩ and |w|²."""
    span, along, change = 0.0, 0.0, 0.0
    for a in range(affine.shape[1] - 1):
        apart, moved = affine[i, a] - affine[j, a], step[i, a] - step[j, a]
        span, along, change = span + apart**2, along + apart * moved, change + moved**2
    return span, along, change


@brief
def note_swings(affine: Array, step: Array, offered: Array, places: Array, state: Array) -> float:
    """Raise the swing of each pair whose facet the step turns too far, and let the others fade.

    Returns the greatest.
    """
    greatest = 0.0
    for k in range(len(places)):
        e, (span, along, change) = places[k], _products(affine, step, offered[k, 0], offered[k, 1])
        turn = (change * span - along**2) / (_TURN * span) ** 2
        if e >= 0:
            swing = (1 + state[SWING, e]) * math.sqrt(turn) if turn > 1 else state[SWING, e]
            state[SWING, e] = 0.3 * min(swing, 30.0) if swing > 0.03 else 0.0
            greatest = max(greatest, state[SWING, e])
    return greatest


@brief
def stretch(step: Array, pairs: Array, directions: Array, state: Array) -> tuple[float, float]:
    """Note the relative change that a step makes in each slack. Returns the least and greatest."""
    least, greatest = 0.0, 0.0
    for e in range(len(pairs)):
        change = pair_along(step, pairs[e, 0], pairs[e, 1], directions, e) / state[SLACK, e]
        state[STRETCH, e], least, greatest = change, min(least, change), max(greatest, change)
    return least, greatest


@brief
def closings(affine: Array, step: Array, pairs: Array, out: Array) -> tuple[float, float]:
    """For each pair: |yᵢ − yⱼ| before a step and after it, and the relative change in yᵢ − yⱼ.

    Returns the least distance before, and the greatest factor by which one grows.
    """
    nearest, growth = HUGE, 0.0
    for e in range(len(pairs)):
        span, along, change = _products(affine, step, pairs[e, 0], pairs[e, 1])
        span = max(span, 1e-300)
        out[0, e], out[2, e] = math.sqrt(span), math.sqrt(change / span)
        out[1, e] = math.sqrt(max(span + 2 * along + change, 0.0))
        nearest, growth = min(nearest, out[0, e]), max(growth, out[1, e] / out[0, e])
    return nearest, growth


@brief
def log_growth(state: Array, count: int, length: float) -> tuple[float, float]:
    """The change in Σ log slack over part of the noted step, and its slope at the end."""
    total, product, slope = 0.0, 1.0, 0.0
    for e in range(count):
        factor = 1 + length * state[STRETCH, e]
        product, slope = product * factor, slope + state[STRETCH, e] / factor
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product), slope


@brief
def move(
    affine: Array, pairs: Array, directions: Array, state: Array, extra: Array, volumes: Array,
    length: float, mu: float,
) -> None:  # fmt: skip
    """Update the slacks, forces and rates after part of the noted step.

    ``extra`` and ``volumes`` may be empty. With volumes, a weak spring that the whole step would
    have closed gets about the force that it takes to hold its cells back.
    """
    for e in range(len(pairs)):
        slack, force, change = state[SLACK, e], state[FORCE, e], state[STRETCH, e]
        new_slack = pair_along(affine, pairs[e, 0], pairs[e, 1], directions, e)
        new_slack = max(new_slack, 1e-3 * slack * (1 + length * change))  # against rounding
        pull = mu / slack - force * (1 + change) + (extra[e] if len(extra) else 0.0)
        new_force = force + max(pull, length * pull)  # a pair that blocks stiffens in full
        new_force = min(max(new_force, mu / new_slack / _DRIFT), mu / new_slack * _DRIFT)
        fall = new_force * new_slack / (force * slack) - 1
        if fall < -0.4:
            state[RATE, e] = length * change / fall
        if change < -1 and len(volumes):
            mass = min(volumes[pairs[e, 0]], volumes[pairs[e, 1]])
            if force < mass * slack:
                new_force = max(new_force, -2 * mass * slack * (1 + change))
        state[SLACK, e], state[FORCE, e] = new_slack, new_force
