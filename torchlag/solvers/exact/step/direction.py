"""The Newton step to the present μ."""

from ....ops.cells.torus import carry_back, rise
from ....ops.linalg.vectors import clear, copy, pair_products, pair_push, swept
from ....ops.runtime.jit import Array, helper
from .. import constants as K
from ..system import form, solve, weigh_facets
from .barrier import note, offer, repel
from .damping import damp
from .iterate import Newton, is_held
from .terms import Step, settle


@helper
def _brace(newton: Newton, most: float) -> None:
    """Raise the facets' scales for the step to come, and list the springs that matter.

    A step moves a facet by the change in the two functions over the *new* |yᵢ − yⱼ|. With the old
    distance in the Hessian, a step that closes a tie fivefold overshoots fivefold. So each scale is
    divided by the share of the slack that the step should leave, down to 1 / ``most``.

    A weak spring between cells that share no facet is left out, as it would only add fill.
    """
    barrier, mu, volumes, scales = newton.barrier, newton.mu, newton.volumes, newton.scales
    newton.held = newton.springs = barrier.count
    pairs, places, directions = barrier.pairs, barrier.places, barrier.directions
    slacks, forces, rates, expected = barrier.slacks, barrier.forces, barrier.rates, newton.expected
    clear(expected)
    for k in range(len(places)):
        e = places[k]
        if e >= 0:
            fall = max(1 - mu / (forces[e] * slacks[e]), 0.0)
            expected[e] = max(1 - min(max(rates[e], 0.0), 1.0) * fall, 1 / most)
            scales[k] /= expected[e]
    ends, ways, stiffness, count = newton.ends, newton.directions, newton.stiffness, 0
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        least = K.FAINT_SPRING * min(volumes[i], volumes[j]) * slacks[e] ** 2
        if expected[e] > 0 or max(forces[e] * slacks[e], mu) > least:
            ends[count, 0], ends[count, 1], stiffness[count] = i, j, forces[e] / slacks[e]
            for a in range(newton.d):
                ways[count, a] = directions[e, a]
            count += 1
            expected[e] = expected[e] if expected[e] > 0 else -1.0
    newton.springs = count


@helper
def _second_order(newton: Newton, closest: float, out: Array) -> None:
    """Write the terms that the linear system missed in the present step, which has been noted.

    A tie whose force triples should keep a third of its slack, but the linear step takes it to −1
    times that. An extra force holds such a pair back, and aims to leave it ``closest`` of its slack
    at least. And a facet moves too far if its pair closes more than ``_brace`` expected. The excess
    of moments that it would move is brought up to date from that of the present step.
    """
    barrier, mu, extras, step = newton.barrier, newton.mu, newton.extras, newton.change
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    forces, stretches, places = barrier.forces, barrier.stretches, barrier.places
    clear(out)
    for e in range(len(pairs)):
        extra, change = barrier.extras[e], stretches[e]
        load = max(mu + slacks[e] * (extra - forces[e] * change), K.LEAST_LOAD * mu)
        aim = min(max(mu / load - 1, closest - 1), max(change, 0.0))
        extras[e], stretches[e] = extra + forces[e] * (aim - change), aim - change
        pair_push(out, pairs[e, 0], pairs[e, 1], directions, e, extras[e])
    cells, excess, expected, scales = newton.cells, newton.excess, newton.expected, newton.scales
    affine, facets, shifts, blocks = cells.affine, cells.pairs, cells.shifts, cells.blocks
    for k in range(len(places)):
        e, i, j, shift = places[k], facets[k, 0], facets[k, 1], shifts[k]
        if e >= 0:
            span, along, _ = pair_products(affine, step, i, j, cells.torus, shift)
            share = max(1 + (along + stretches[e] * slacks[e] ** 2) / span, closest) / expected[e]
            kept, factor = (1 - share, 1 - share) if share < 1 else (0.0, 1 / share - 1)
            lift, own = rise(cells.torus, step, j, shift), 0.0
            for a in range(blocks.shape[1]):
                moved = swept(blocks, k, a, step, i, j, lift)
                excess[k, a] = own = kept * excess[k, a] + factor * scales[k] * moved
                out[i, a] -= own
                out[j, a] += own
            carry_back(cells.torus, out, j, shift, own)


@helper
def correct(newton: Newton, plain: Step, closest: float) -> Step:
    """Give the step its second-order terms, at the cost of a solve or two more."""
    barrier, step, first, change = newton.barrier, plain, newton.spare, newton.vector
    note(barrier, newton.change)
    if max(-barrier.least, barrier.greatest) < K.STRAIGHT:
        return plain
    copy(newton.change, first)
    clear(newton.excess)
    for _ in range(K.CORRECTIONS):
        least = min(barrier.least, closest - 1)
        _second_order(newton, K.AIM * closest, change)
        solve(newton, change, K.ROUGH_SOLVE)
        for i in range(newton.n):
            for a in range(newton.block):
                change[i, a] += first[i, a]
        found = settle(change, newton.right, newton.volumes, is_held(newton))
        note(barrier, change)
        if found.decrement < K.KEPT_DESCENT * plain.decrement or barrier.least < least:
            break
        step = found
        copy(change, newton.change)
        copy(newton.extras, barrier.extras)
        if barrier.least > closest - 1:
            break
    return step


@helper
def find_direction(newton: Newton, length: float, tolerance: float) -> Step:
    """Form the Hessian, and leave the plain step in ``change``. The last had this ``length``."""
    cells, barrier = newton.cells, newton.barrier
    if newton.mu > 0:
        offer(barrier, cells.pairs, cells.shifts, cells, newton.anchors, newton.mu)
        damp(newton)
    weigh_facets(newton)
    _brace(newton, 1 / K.FASTEST if length > K.SHORT else 1.0)
    form(newton)
    clear(barrier.extras)
    copy(newton.descent, newton.right)
    repel(barrier, newton.right, newton.mu)
    solve(newton, newton.right, tolerance)
    copy(newton.vector, newton.change)
    return settle(newton.change, newton.right, newton.volumes, is_held(newton))
