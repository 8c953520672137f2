"""The primal-dual Newton direction at the present μ, and its correctors.

With Δz eliminated, it solves (∇²D + Σ (z/s) n nᵀ) δ = −∇D + Σ (μ/s) n.
"""

from ....ops.cells.torus import lift_adjoint, potential_lift
from ....ops.linalg.vectors import clear, copy, facet_product, pair_products, pair_scatter
from ....ops.runtime.jit import Array, helper
from .. import constants as K
from ..system import form_hessian, scale_facets, solve
from .barrier import add_barrier_descent, add_pairs, set_slack_steps
from .damping import damp_gaps
from .dual import StepNorms, measure_step
from .iterate import NewtonState, keeps_mean


@helper
def _scale_hessian(newton: NewtonState, most: float) -> None:
    """Raise the facets' scales for the step to come, and list the barrier's terms z/s.

    A step moves a facet by the change in the two functions over the *new* |yᵢ − yⱼ|. With the old
    distance in the Hessian, a step that closes a tie fivefold overshoots fivefold. So each scale is
    divided by the share of the slack that the step should leave, down to 1 / ``most``.

    A small term between cells that share no facet is left out, as it would only add fill.
    """
    barrier, mu, volumes, scales = newton.barrier, newton.mu, newton.volumes, newton.scales
    newton.pair_count = newton.barrier_terms = barrier.count
    pairs, places, directions = barrier.pairs, barrier.places, barrier.directions
    slacks, multipliers, expected = barrier.slacks, barrier.multipliers, newton.expected
    clear(expected)
    for k in range(len(places)):
        e = places[k]
        if e >= 0:
            fall = max(1 - mu / (multipliers[e] * slacks[e]), 0.0)
            expected[e] = max(1 - min(max(barrier.rates[e], 0.0), 1.0) * fall, 1 / most)
            scales[k] /= expected[e]
    ends, normals, stiffness, count = newton.ends, newton.directions, newton.stiffness, 0
    for e in range(len(pairs)):
        i, j = pairs[e, 0], pairs[e, 1]
        least = K.MIN_STIFFNESS * min(volumes[i], volumes[j]) * slacks[e] ** 2
        if expected[e] > 0 or max(multipliers[e] * slacks[e], mu) > least:
            ends[count, 0], ends[count, 1], stiffness[count] = i, j, multipliers[e] / slacks[e]
            for a in range(newton.d):
                normals[count, a] = directions[e, a]
            count += 1
            expected[e] = expected[e] if expected[e] > 0 else -1.0
    newton.barrier_terms = count


@helper
def _second_order(newton: NewtonState, kept_slack: float, out: Array) -> None:
    """Write a corrector's right-hand side: the terms that the linearisation missed in the step.

    If z triples, z s = μ leaves a third of s, but the linear step takes it to −s. An extra Δz makes
    up for that, and aims to leave ``kept_slack`` of s at least. And a facet moves too far if its
    pair closes more than ``_scale_hessian`` expected. ``excess`` has the moments that it then
    moves in excess, updated from corrector to corrector.
    """
    barrier, mu, corrections, step = newton.barrier, newton.mu, newton.corrections, newton.change
    pairs, directions, slacks = barrier.pairs, barrier.directions, barrier.slacks
    multipliers, slack_steps, places = barrier.multipliers, barrier.slack_steps, barrier.places
    clear(out)
    for e in range(len(pairs)):
        correction, change = barrier.corrections[e], slack_steps[e]
        product = max(mu + slacks[e] * (correction - multipliers[e] * change), K.MIN_PRODUCT * mu)
        wanted = min(max(mu / product - 1, kept_slack - 1), max(change, 0.0))
        slack_steps[e] = wanted - change
        corrections[e] = correction + multipliers[e] * (wanted - change)
        pair_scatter(out, pairs[e, 0], pairs[e, 1], directions, e, corrections[e])
    cells, excess, expected, scales = newton.cells, newton.excess, newton.expected, newton.scales
    affine, facets, shifts, blocks = cells.affine, cells.pairs, cells.shifts, cells.blocks
    for k in range(len(places)):
        e, i, j, shift = places[k], facets[k, 0], facets[k, 1], shifts[k]
        if e >= 0:
            span, along, _ = pair_products(affine, step, i, j, cells.torus, shift)
            left = max(1 + (along + slack_steps[e] * slacks[e] ** 2) / span, kept_slack)
            share = left / expected[e]
            kept, factor = (1 - share, 1 - share) if share < 1 else (0.0, 1 / share - 1)
            lift, own = potential_lift(cells.torus, step, j, shift), 0.0
            for a in range(blocks.shape[1]):
                moved = facet_product(blocks, k, a, step, i, j, lift)
                excess[k, a] = own = kept * excess[k, a] + factor * scales[k] * moved
                out[i, a] -= own
                out[j, a] += own
            lift_adjoint(cells.torus, out, j, shift, own)


@helper
def apply_correctors(newton: NewtonState, plain: StepNorms, kept_slack: float) -> StepNorms:
    """Add second-order correctors to the step, each for one more solve with its Hessian."""
    barrier, step, first, change = newton.barrier, plain, newton.spare, newton.vector
    set_slack_steps(barrier, newton.change)
    if max(-barrier.min_change, barrier.max_change) < K.MIN_CORRECTED:
        return plain
    copy(newton.change, first)
    clear(newton.excess)
    for _ in range(K.MAX_CORRECTORS):
        least = min(barrier.min_change, kept_slack - 1)
        _second_order(newton, K.CORRECTOR_MARGIN * kept_slack, change)
        solve(newton, change, K.CORRECTOR_CG_TOL)
        for i in range(newton.n):
            for a in range(newton.block):
                change[i, a] += first[i, a]
        found = measure_step(change, newton.rhs, newton.volumes, keeps_mean(newton))
        set_slack_steps(barrier, change)
        if found.decrement < K.KEPT_DECREMENT * plain.decrement or barrier.min_change < least:
            break
        step = found
        copy(change, newton.change)
        copy(newton.corrections, barrier.corrections)
        if barrier.min_change > kept_slack - 1:
            break
    return step


@helper
def find_direction(newton: NewtonState, length: float, tolerance: float) -> StepNorms:
    """Form the Hessian, and leave the Newton step in ``change``. The last had this length."""
    cells, barrier = newton.cells, newton.barrier
    if newton.mu > 0:
        add_pairs(barrier, cells.pairs, cells.shifts, cells, newton.anchors, newton.mu)
        damp_gaps(newton)
    scale_facets(newton)
    _scale_hessian(newton, 1 / K.MIN_RATE if length > K.SHORT_STEP else 1.0)
    form_hessian(newton)
    clear(barrier.corrections)
    copy(newton.descent, newton.rhs)
    add_barrier_descent(barrier, newton.rhs, newton.mu)
    solve(newton, newton.rhs, tolerance)
    copy(newton.vector, newton.change)
    return measure_step(newton.change, newton.rhs, newton.volumes, keeps_mean(newton))
