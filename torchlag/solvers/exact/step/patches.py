"""Solve the few places that hold a step back by themselves, with the cells round them fixed.

Near ties take many short steps to sort themselves out, each at its own time. Among many cells some
always do, so the steps would grow with N. A patch is a small problem of the same kind: its cells,
and a rim of others whose functions are pinned. Its minimum is that of D over its own cells.
"""

from ....ops.cells.clipper import cut_cells, no_hints, set_box
from ....ops.cells.torus import cell_of
from ....ops.linalg.vectors import clear, pair_along
from ....ops.runtime.jit import helper
from ....ops.runtime.structs import Struct, ints
from ...constants import KEPT_MASS
from .. import constants as K
from ..noise import copy_noise
from .barrier import admit, offer, reset, slack_at
from .crossings import uncross
from .direction import correct, find_direction
from .iterate import Newton, accept, try_step
from .search import advance

_CALM, _TROUBLED, _TAKEN = range(3)


class Patches(Struct):
    """Work space."""

    d: int
    block: int
    newton: Newton
    n: int
    states = ints("n")  # whether each cell is calm, troubled or taken by a patch already
    numbers = ints("n")  # each cell's in the present patch, or −1
    members = ints("n")  # its free cells, and then its rim
    tails = ints("n")  # the barrier's pairs with the same second cell are a linked list
    held: int
    links = ints("held")
    count: int
    pairs = ints("count 2")  # those that the patches' barriers took on
    shifts = ints("count")


@helper
def _mark_trouble(newton: Newton, patches: Patches) -> bool:
    """Mark the cells round far-off masses and blocking pairs. Returns whether they are few."""
    n, barrier, hints = newton.n, newton.barrier, newton.cells.hints
    states, members = patches.states, patches.members
    descent, volumes = newton.descent, newton.aims
    square, count = 0.0, 0
    for i in range(n):
        square += (descent[i, newton.d] / volumes[i]) ** 2 / n
    allowed = min(max(K.OUTLYING[0] * square**0.5, K.OUTLYING[1]), K.OUTLYING[2])
    for i in range(n):
        states[i] = _TROUBLED if abs(descent[i, newton.d]) > allowed * volumes[i] else _CALM
    stretches, pairs = barrier.stretches, barrier.pairs
    for e in range(barrier.count):
        if stretches[e] < -K.BLOCKING:
            states[pairs[e, 0]] = states[pairs[e, 1]] = _TROUBLED
    for i in range(n):
        members[count] = i
        count += states[i] == _TROUBLED
    first = 0
    for _ in range(K.RINGS):
        last = count
        for i in members[first:last]:
            for label in hints.cells[hints.starts[i] : hints.starts[i + 1]]:
                j = cell_of(label)
                if states[j] == _CALM:
                    states[j], members[count], count = _TROUBLED, j, count + 1
        first = last
    return 0 < count <= K.MOST_PATCHED * n


@helper
def _enrol(patches: Patches, i: int, count: int) -> int:
    if patches.numbers[i] >= 0:
        return count
    patches.numbers[i], patches.members[count] = count, i
    return count + 1


@helper
def _gather(newton: Newton, patches: Patches, seed: int) -> tuple[int, int]:
    """List the troubled cells that are joined to one, and their rim. Counts the first, and all."""
    hints, barrier, states, members = (
        newton.cells.hints,
        newton.barrier,
        patches.states,
        patches.members,
    )
    free, count = 0, _enrol(patches, seed, 0)
    while free < count:
        i, free = members[free], free + 1
        states[i] = _TAKEN
        for label in hints.cells[hints.starts[i] : hints.starts[i + 1]]:
            j = cell_of(label)
            count = _enrol(patches, j, count) if states[j] == _TROUBLED else count
    first = 0
    for _ in range(K.RIM):
        last = count
        for i in members[first:last]:
            for label in hints.cells[hints.starts[i] : hints.starts[i + 1]]:
                j = cell_of(label)
                count = _enrol(patches, j, count)
        first = last
    for i in members[:free]:
        for end in range(2):
            e = patches.tails[i] if end else barrier.heads[i]
            while e >= 0:
                count = _enrol(patches, barrier.pairs[e, 1 - end], count)
                e = patches.links[e] if end else barrier.links[e]
    return free, count


@helper
def _set_up(newton: Newton, patches: Patches, free: int, count: int) -> None:
    """Copy a patch out, as the earlier ones have left it."""
    own, members, numbers, d = patches.newton, patches.members, patches.numbers, newton.d
    own.n, own.pinned, own.mu, own.damping = count, count - free, newton.mu, newton.damping
    own.trial.n, own.trial.blur = count, newton.cells.blur
    affine, barrier = own.trial.affine, newton.barrier
    for k in range(count):
        i = members[k]
        own.volumes[k] = newton.volumes[i] if k < free else 0.0
        for a in range(d + 1):
            affine[k, a] = newton.cells.affine[i, a] + newton.change[i, a]
        for a in range(d):
            own.points[k, a], own.anchors[k, a] = newton.points[i, a], newton.anchors[i, a]
    copy_noise(newton.noise, members[:count], False, own.noise)
    cut_cells(own.clipper, own.trial, no_hints(own.clipper), own.least[:0])
    reset(own.barrier, count)
    for k in range(free):
        for end in range(2):
            e = patches.tails[members[k]] if end else barrier.heads[members[k]]
            while e >= 0:
                force = barrier.forces[e] * barrier.slacks[e]
                other, shift = numbers[barrier.pairs[e, 1 - end]], barrier.shifts[e] * (1 - 2 * end)
                admit(own.barrier, k, other, shift, own.trial, own.anchors, force)
                e = patches.links[e] if end else barrier.links[e]
    accept(own)


@helper
def _settle(own: Newton, closest: float) -> None:
    """Take steps at the present μ, until one is whole and leaves little to do."""
    length, halved = 0.0, True
    for _ in range(K.PATCH_STEPS):
        step = find_direction(own, length, 0.0)
        if not halved and closest < K.CLOSEST:
            step = correct(own, step, closest)
        length, halved = advance(own, step, closest)
        if length < K.STUCK and not uncross(own) and length == 0:
            break
        if length == 1 and own.error < K.SETTLED[0] and -own.barrier.least < K.SETTLED[1]:
            break


@helper
def _hand_back(newton: Newton, patches: Patches, free: int, known: int) -> None:
    """Add a patch's moves to the step, and list the pairs that it has come to hold."""
    own, members = patches.newton, patches.members
    for k in range(free):
        for a in range(newton.d + 1):
            newton.change[members[k], a] = (
                own.cells.affine[k, a] - newton.cells.affine[members[k], a]
            )
    for e in range(known, own.barrier.count):
        pair = own.barrier.pairs[e]
        if pair[0] < free:
            patches.count += 1
            patches.shifts[patches.count - 1] = own.barrier.shifts[e]
            for end in range(2):
                patches.pairs[patches.count - 1, end] = members[pair[end]]


@helper
def _take_moves(newton: Newton, patches: Patches) -> None:
    """Move to where the patches ended, unless a cell outside them would suffer."""
    barrier = newton.barrier
    if not try_step(newton, newton.change, 1.0, newton.cells.blur, KEPT_MASS):
        return
    pairs, directions, affine = barrier.pairs, barrier.directions, newton.trial.affine
    for e in range(len(pairs)):
        if not slack_at(barrier, affine, e) > 0:
            return
    for e in range(len(pairs)):
        if pair_along(newton.change, pairs[e, 0], pairs[e, 1], directions, e) != 0:
            barrier.slacks[e] = slack_at(barrier, affine, e)
            barrier.forces[e] = newton.mu / barrier.slacks[e]
    accept(newton)
    offer(barrier, patches.pairs, patches.shifts, newton.cells, newton.anchors, newton.mu)


@helper
def solve_patches(newton: Newton, patches: Patches, closest: float) -> None:
    """After a step, solve each patch of cells that held it back or that it left far off."""
    barrier, n = newton.barrier, newton.n
    patches.n, patches.held, patches.count = n, barrier.count, 0
    if not _mark_trouble(newton, patches):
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
        if patches.states[seed] == _TROUBLED:
            free, count = _gather(newton, patches, seed)
            if free < count <= K.FACTORISED_WHOLE[newton.d - 1]:
                _set_up(newton, patches, free, count)
                known = patches.newton.barrier.count
                _settle(patches.newton, closest)
                _hand_back(newton, patches, free, known)
                moved = True
            for i in patches.members[:count]:
                numbers[i] = -1
    if moved:
        _take_moves(newton, patches)
