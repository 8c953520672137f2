"""Every task on samples: Newton's method while ε falls.

Each level multiplies ε by about 0.3, and the early levels may use merged samples. The cells depend
only on affine / ε, so the tangent of the path solves H t = (Δε / ε) H affine with the Hessian at
hand. A fit lowers its barrier along with ε. For the hard argmax the path goes on until its tangent
says that the rest of it moves the generators by less than the goal.

Each item has its own ε, its own step length and its own end, after which it drops out.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.samples import SoftCells
from ... import constants as K
from ...interface import Status
from . import constants as C
from .inverses import Others
from .items import Items
from .noise import noise_blocks
from .schedule import begin_level, has_arrived, is_centred, next_mu
from .search import Moves, search
from .state import Report, State
from .system import Ladder, System


def _linearize(items: Items, state: State, cells: SoftCells, ladder: Ladder) -> System:
    """Cells that share no sample with the rest have no curvature, so a damping bounds their step.

    One part fades with their error. The other stays until the last level, for the tangent.
    """
    point, scale, arrived = state.point, items.scale, has_arrived(items, state)
    if items.task.dilation:  # its generators shrink along the path
        scale = np.maximum(scale, np.sqrt(items.read(_squared_size(items, point.affine))[0]))
    trust = np.minimum(scale / C.DAMPING, np.where(state.was_cut, C.TRUST * point.blur, np.inf))
    floor = items.floor.addcmul(items.volumes, items.send(~arrived * C.TETHER / scale, 2))
    damping = floor.addcdiv(point.descent[..., -1].abs(), items.send(trust, 2))
    springs = None if items.barrier is None else state.forces / state.slacks
    return System(items, cells, Others(damping, springs, noise_blocks(items, point.affine)), ladder)


def _descent(items: Items, state: State, mu: Array) -> Tensor:
    """Minus the gradient of D, with a barrier of weight ``mu``."""
    if items.barrier is None:
        return state.point.descent
    return items.barrier.push(state.point.descent, items.send(mu, 2) / state.slacks)


def _squared_size(items: Items, step: Tensor) -> Tensor:
    return (items.stiff * step).mul_(step).sum((1, 2))


def _direction(
    items: Items, state: State, system: System, tolerance: Array
) -> tuple[Tensor, Report]:
    right, stiffness = _descent(items, state, state.mu), system.inverse.stiffness
    change = system.solve(right, tolerance)
    square, decrement, total = items.read(
        _squared_size(items, change),
        (change * right).sum((1, 2)),
        stiffness.sum(1),
    )
    blur = state.point.blur
    return change, Report(
        np.sqrt(square), decrement, blur * total, np.maximum(system.residual, C.COMPLETE)
    )


def _tangent(
    items: Items, state: State, cells: SoftCells, system: System, change: Tensor, wanted: Array
) -> Tensor:
    """The step to ε = 0, to first order, from where the pending one ends."""
    whole = change if items.task.optimises_generators else pad(change, (items.points.shape[2], 0))
    right = cells.curve(state.point.affine + whole)[..., -items.block :]
    return system.solve(right * items.send(-1.0 * wanted), np.full(len(wanted), C.SOLVE[1]))


def _is_last(
    items: Items, state: State, report: Report, stiffness: Tensor, arrived: Array
) -> Array:
    """Whether a projection at a fixed ε is within its goal once it has taken this step.

    If a step changes the logits by δ, the Hessian changes by the share δ along it. So it leaves
    about δ / 2 of the decrement's root, which bounds the error in Y. The decrement is ε δ² summed
    over the mass that cells share, and at worst it all lies with the cell that shares least.
    A group of cells can share still less with the rest, so the steps must also be seen to shrink
    quadratically.
    """
    is_short = (report.size <= C.QUADRATIC * items.goal) & (items.wanted > 0) & ~items.is_far
    needed_shrinkage = np.sqrt(report.size / (C.FORESEEN * items.goal))
    is_short &= arrived & items.projects & (report.size * needed_shrinkage <= state.sizes[:, 0])
    if not is_short.any():
        return is_short
    least = items.read(stiffness.add(items.unused, alpha=1 / K.TINY).amin(1))[0]
    root = np.sqrt(np.abs(report.decrement))
    share = root / state.point.blur / np.sqrt(np.abs(least) + K.TINY) + report.residual
    return is_short & (share * root <= items.goal) & (share < C.SMALL_LOGITS)


def _masses_match(
    items: Items, state: State, errors: Tensor, stiffness: Tensor, tolerance: float
) -> Array:
    """Whether errors in the masses are within a relative tolerance, or are only rounding."""
    facets = items.send(1 / (items.cell_size * items.count), 2)
    rounding = K.MASS_ROUNDING * facets.addcmul(state.point.affine.abs().sum(2), stiffness)
    aims = items.volumes if (noise := items.term(state.point.affine)) is None else noise.aims()
    allowed = rounding.clamp_(min=max(tolerance, K.FINEST_MASS) * aims)
    return items.read((errors.abs() - allowed).amax(1))[0] <= 0


def _noted(items: Items, state: State, report: Report, mass_tolerance: float) -> State:
    """After counting a step, and keeping its start if a later solve could use that."""
    point = state.point
    state = state.but(
        steps=state.steps + 1,
        sizes=np.stack([state.sizes[:, 1], report.size], 1),
        gap=report.decrement / 2 + (point.blur - items.wanted) * np.log(items.count),
        error=np.maximum(report.size / items.goal, point.error / mass_tolerance),
    )
    keeps = (point.blur >= C.SHARPEST_START * items.first_blur) | (items.wanted > 0)
    if keeps.all():
        state.restart, state.restart_blur = point.affine, point.blur
    elif keeps.any():
        state.restart = torch.where(items.send(keeps), point.affine, state.restart)
        state.restart_blur = np.where(keeps, point.blur, state.restart_blur)
    return state


def _step(items: Items, state: State, cells: SoftCells, system: System) -> tuple[State, Moves]:
    """Form each item's moves, or end it."""
    mass_tolerance, point = items.tolerance ** (0.5 if items.projects else 1.0), state.point
    arrived = has_arrived(items, state)
    change, report = _direction(items, state, system, np.where(arrived, *C.SOLVE))
    state, stiffness = _noted(items, state, report, mass_tolerance), system.inverse.stiffness
    lowers, is_near = ~arrived & is_centred(items, state, report), arrived
    moves = Moves(change, change, change, report.decrement, state.mu, lowers)
    if lowers.any():
        moves.tangent = _tangent(items, state, cells, system, change, lowers)
        if items.barrier is not None and ((mu := next_mu(state, lowers)) < state.mu).any():
            rough = np.full(len(items), C.SOLVE[1])
            moves.mu, moves.pending = mu, system.solve(_descent(items, state, mu), rough)
        if items.task.optimises_generators and not items.wanted.all():
            is_short = items.read(_squared_size(items, moves.tangent))[0] <= items.goal**2
            is_short &= (
                lowers & (items.wanted == 0) & (state.mu <= state.last_mu) & (point.level == 0)
            )
            is_near, moves.lowers = arrived | is_short, lowers & ~is_short
        state = begin_level(state, moves.lowers)
    state.answer = point.affine
    state.ending = (state.steps >= state.limit) * Status.MAX_ITER.value
    if is_near.any():
        done = _is_last(items, state, report, stiffness, arrived)
        # A cell that is leaving a tie moves by only ε a step, but the decrement shows its pull.
        is_still = arrived | (report.decrement <= items.tolerance * point.blur)
        if (settled := is_near & is_still & ~done & (report.size <= items.goal)).any():
            errors = point.descent[..., -1]
            settled &= _masses_match(items, state, errors, stiffness, mass_tolerance)
            if items.projects and items.wanted.all():
                # A step may be short because a cell has a gap between samples to cross. The error
                # in its mass then moves its point in proportion, and the damping takes it up. Any
                # other error is a share that dies away by a factor e in each of a few such steps.
                is_tail = items.send(C.TAIL * report.size <= items.goal, 2)
                errors = torch.where(is_tail, system.others.damping * change[..., -1], errors)
                settled &= _masses_match(items, state, errors, stiffness, items.tolerance)
            done |= settled
        state.ending[done] = Status.CONVERGED.value
        if items.projects and done.any():
            # At the least ε, the tangent of an open-ended path is only rounding.
            rest = change.addcmul(items.send(1.0 * ~arrived), moves.tangent)
            state.answer = state.answer.addcmul(items.send(1.0 * done), rest)
    return state, moves


def follow(items: Items, state: State, watch: Callable[[State], None]) -> State:
    """Take steps until each item has met its goal, has used its steps or finds none that helps."""
    ended, rows, ladder = state, np.arange(len(items)), Ladder(items)
    cells, moves = None, None
    while True:
        if moves is None:
            cells = cells or items.cells(state.point.affine, state.point.blur, state.point.level)
            state, moves = _step(items, state, cells, _linearize(items, state, cells, ladder))
            watch(state)
        else:
            (state, cells), moves = search(items, state, moves), None
        if state.ending.any():
            over, going = np.flatnonzero(state.ending), np.flatnonzero(state.ending == 0)
            ended = ended.put(rows[over], state.take(over))
            if len(going) == 0:
                return ended
            items, state, rows, cells = items.take(going), state.take(going), rows[going], None
            moves = None if moves is None else moves.take(going)
