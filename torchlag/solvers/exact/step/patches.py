"""Nonlinear elimination: solve for the few cells that cut a step short, with the others fixed.

Near ties take many short steps to sort themselves out, each at its own time. Among many cells some
always do, so the steps would grow with N. A patch is a small problem of the same kind: its cells,
and a rim of others whose functions are pinned. Its minimum is that of D over its own cells.
"""

from ....ops.cells.clipper import cut_cells, no_neighbours, set_box
from ....ops.cells.torus import cell_of
from ....ops.linalg.vectors import clear, pair_dot
from ....ops.runtime.jit import helper
from ....ops.runtime.structs import Struct, ints
from ...constants import KEPT_MASS
from .. import constants as K
from ..noise import copy_noise
from .barrier import add_pair, add_pairs, reset, slack_at
from .direction import apply_correctors, find_direction
from .inversions import flip_inversion
from .iterate import NewtonState, accept, try_step
from .linesearch import line_search

_UNMARKED, _MARKED, _TAKEN = range(3)


class Patches(Struct):
    """Work space."""

    d: int
    block: int
    newton: NewtonState
    n: int
    states = ints("n")  # whether each cell is unmarked, marked, or in a patch already
    numbers = ints("n")  # each cell's in the present patch, or −1
    members = ints("n")  # its free cells, and then its rim
    tails = ints("n")  # the barrier's pairs with the same second cell are a linked list
    pair_count: int
    links = ints("pair_count")
    count: int
    pairs = ints("count 2")  # those that the patches' barriers took on
    shifts = ints("count")


@helper
def _mark_cells(newton: NewtonState, patches: Patches) -> bool:
    """Mark the cells round far-off masses and blocking pairs. Returns whether they are few."""
    n, barrier, neighbours = newton.n, newton.barrier, newton.cells.neighbours
    states, members = patches.states, patches.members
    descent, volumes = newton.descent, newton.targets
    square, count = 0.0, 0
    for i in range(n):
        square += (descent[i, newton.d] / volumes[i]) ** 2 / n
    allowed = min(max(K.OUTLIER_ERROR[0] * square**0.5, K.OUTLIER_ERROR[1]), K.OUTLIER_ERROR[2])
    for i in range(n):
        states[i] = _MARKED if abs(descent[i, newton.d]) > allowed * volumes[i] else _UNMARKED
    slack_steps, pairs = barrier.slack_steps, barrier.pairs
    for e in range(barrier.count):
        if slack_steps[e] < -K.BLOCKING_CHANGE:
            states[pairs[e, 0]] = states[pairs[e, 1]] = _MARKED
    for i in range(n):
        if states[i] == _MARKED:
            members[count], count = i, count + 1
    first = 0
    for _ in range(K.FREE_RINGS):
        last = count
        for i in members[first:last]:
            for label in neighbours.cells[neighbours.starts[i] : neighbours.starts[i + 1]]:
                j = cell_of(label)
                if states[j] == _UNMARKED:
                    states[j], members[count], count = _MARKED, j, count + 1
        first = last
    return 0 < count <= K.MAX_PATCHED * n


@helper
def _add_member(patches: Patches, i: int, count: int) -> int:
    if patches.numbers[i] >= 0:
        return count
    patches.numbers[i], patches.members[count] = count, i
    return count + 1


@helper
def _gather(newton: NewtonState, patches: Patches, seed: int) -> tuple[int, int]:
    """List a connected set of marked cells, then its rim. Returns its size, and the total."""
    neighbours, barrier = newton.cells.neighbours, newton.barrier
    states, members = patches.states, patches.members
    free, count = 0, _add_member(patches, seed, 0)
    while free < count:
        i, free = members[free], free + 1
        states[i] = _TAKEN
        for label in neighbours.cells[neighbours.starts[i] : neighbours.starts[i + 1]]:
            if states[cell_of(label)] == _MARKED:
                count = _add_member(patches, cell_of(label), count)
    first = 0
    for _ in range(K.RIM_RINGS):
        last = count
        for i in members[first:last]:
            for label in neighbours.cells[neighbours.starts[i] : neighbours.starts[i + 1]]:
                count = _add_member(patches, cell_of(label), count)
        first = last
    for i in members[:free]:
        for end in range(2):
            e = patches.tails[i] if end else barrier.heads[i]
            while e >= 0:
                count = _add_member(patches, barrier.pairs[e, 1 - end], count)
                e = patches.links[e] if end else barrier.links[e]
    return free, count


@helper
def _set_up(newton: NewtonState, patches: Patches, free: int, count: int) -> None:
    """Copy a patch out, as the earlier ones have left it."""
    own, members, numbers, d = patches.newton, patches.members, patches.numbers, newton.d
    own.n, own.pinned, own.mu, own.damping = count, count - free, newton.mu, newton.damping
    own.trial.n, own.trial.background_density = count, newton.cells.background_density
    affine, barrier = own.trial.affine, newton.barrier
    for k in range(count):
        i = members[k]
        own.volumes[k] = newton.volumes[i] if k < free else 0.0
        for a in range(d + 1):
            affine[k, a] = newton.cells.affine[i, a] + newton.change[i, a]
        for a in range(d):
            own.points[k, a], own.anchors[k, a] = newton.points[i, a], newton.anchors[i, a]
    copy_noise(newton.noise, members[:count], False, own.noise)
    cut_cells(own.clipper, own.trial, no_neighbours(own.clipper), own.min_masses[:0])
    reset(own.barrier, count)
    for k in range(free):
        for end in range(2):
            e = patches.tails[members[k]] if end else barrier.heads[members[k]]
            while e >= 0:
                mu, other = barrier.multipliers[e] * barrier.slacks[e], barrier.pairs[e, 1 - end]
                shift = -barrier.shifts[e] if end else barrier.shifts[e]
                add_pair(own.barrier, k, numbers[other], shift, own.trial, own.anchors, mu)
                e = patches.links[e] if end else barrier.links[e]
    accept(own)


@helper
def _solve_patch(own: NewtonState, kept_slack: float) -> None:
    """Take steps at the present μ, until one is whole and leaves little to do."""
    length, halved = 0.0, True
    for _ in range(K.MAX_PATCH_STEPS):
        step = find_direction(own, length, 0.0)
        if not halved and kept_slack < K.KEPT_SLACK:
            step = apply_correctors(own, step, kept_slack)
        length, halved = line_search(own, step, kept_slack)
        if length < K.BLOCKED_STEP and not flip_inversion(own) and length == 0:
            break
        if length == 1 and own.error < K.PATCH_TOL[0] and -own.barrier.min_change < K.PATCH_TOL[1]:
            break


@helper
def _collect_moves(newton: NewtonState, patches: Patches, free: int, known: int) -> None:
    """Write a patch's moves into the step, and list the pairs that its barrier gained."""
    own, members = patches.newton, patches.members
    for k, i in enumerate(members[:free]):
        for a in range(newton.d + 1):
            newton.change[i, a] = own.cells.affine[k, a] - newton.cells.affine[i, a]
    for e in range(known, own.barrier.count):
        pair = own.barrier.pairs[e]
        if pair[0] < free:
            patches.count += 1
            patches.shifts[patches.count - 1] = own.barrier.shifts[e]
            for end in range(2):
                patches.pairs[patches.count - 1, end] = members[pair[end]]


@helper
def _take_moves(newton: NewtonState, patches: Patches) -> None:
    """Move to where the patches ended, unless a cell gets too light or a slack negative."""
    barrier = newton.barrier
    if not try_step(newton, newton.change, 1.0, newton.cells.background_density, KEPT_MASS):
        return
    pairs, directions, affine = barrier.pairs, barrier.directions, newton.trial.affine
    for e in range(len(pairs)):
        if not slack_at(barrier, affine, e) > 0:
            return
    for e in range(len(pairs)):
        if pair_dot(newton.change, pairs[e, 0], pairs[e, 1], directions, e) != 0:
            barrier.slacks[e] = slack_at(barrier, affine, e)
            barrier.multipliers[e] = newton.mu / barrier.slacks[e]
    accept(newton)
    add_pairs(barrier, patches.pairs, patches.shifts, newton.cells, newton.anchors, newton.mu)


@helper
def solve_patches(newton: NewtonState, patches: Patches, kept_slack: float) -> None:
    """After a step, solve each patch of cells that held it back or that it left far off."""
    barrier, n = newton.barrier, newton.n
    patches.n, patches.pair_count, patches.count = n, barrier.count, 0
    if not _mark_cells(newton, patches):
        return
    set_box(patches.newton.clipper, newton.clipper.region.bounds)
    numbers, tails, links, pairs = patches.numbers, patches.tails, patches.links, barrier.pairs
    for i in range(n):
        numbers[i] = tails[i] = -1
    for e in range(len(pairs)):
        links[e], tails[pairs[e, 1]] = tails[pairs[e, 1]], e
    clear(newton.change)
    moved = False
    for seed in range(n):
        if patches.states[seed] == _MARKED:
            free, count = _gather(newton, patches, seed)
            if free < count <= K.MAX_FACTORISED[newton.d - 1]:
                _set_up(newton, patches, free, count)
                known = patches.newton.barrier.count
                _solve_patch(patches.newton, kept_slack)
                _collect_moves(newton, patches, free, known)
                moved = True
            for i in patches.members[:count]:
                numbers[i] = -1
    if moved:
        _take_moves(newton, patches)
