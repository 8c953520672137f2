"""The line search. An item either moves to its next level, or takes what lowers D on this one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime.jit import Array
from ....ops.softmax.samples import SoftCells
from ... import constants as K
from ...interface import Status
from . import constants as C
from .barrier import moved_forces
from .items import Items
from .point import Point, Way, balanced
from .schedule import next_blur
from .state import State
from .tables import Table

_LOWERINGS = len(C.LOWERING_MASS)


@dataclass
class Moves(Table):
    """The steps (B, N, block) that each item has to choose from."""

    change: Tensor  # Newton's
    pending: Tensor  # the same for the next level's μ
    tangent: Tensor  # from there to ε = 0, to first order
    decrement: Array
    mu: Array  # the next level's
    lowers: Array  # whether to try for that level first


def _is_enough(
    items: Items, here: Point, to: Point, lowers: Array, promised: Array, gain: Any
) -> Array:
    """Whether D has fallen, with the barrier's ``gain``.

    On a level this is Armijo's test. Near the end rounding hides the fall, and the slopes at both
    ends decide. A lower ε lowers D by itself, so a move to the next level that raises D has gone
    astray, unless it has also come to finer samples.
    """
    size = (K.VALUE_ROUNDING + items.count) * (np.abs(here.value) + np.abs(here.integral))
    fall, noise = (
        here.value - to.value,
        here.blur * math.exp(-items.measure.reach) + K.EPSILON * size,
    )
    keeps_on = (fall + gain >= -noise) | (to.level != here.level)
    fall = np.where(np.abs(fall) <= noise, to.fall, fall) + gain
    return np.where(lowers, keeps_on, (fall >= C.SUFFICIENT * promised) & (promised > 0))


def _try(
    items: Items, state: State, moves: Moves, tries: int
) -> tuple[State, Array, SoftCells | None]:
    """One try by every item: where it leads, whether that will do, and the cells there."""
    here, lowers = state.point, moves.lowers & (tries < _LOWERINGS)
    kept: Any
    length: Any
    blur, level, mu, kept = here.blur, here.level, state.mu, K.KEPT_MASS
    move, length, growth, lowering = moves.change, 1.0, 0.0, np.count_nonzero(lowers)
    if tries:
        length = 0.5 ** (tries - _LOWERINGS * (moves.lowers & ~lowers))
        move = move * items.send(length)
    if lowering:
        lower, least = next_blur(items, state, tries)
        blur, mu = np.where(lowers, lower, blur), np.where(lowers, moves.mu, mu)
        level, kept = items.level_for(blur), np.where(lowers, least, kept)
        way = moves.tangent.mul(items.send(1 - blur / here.blur)).add_(
            moves.pending, alpha=0.5**tries
        )
        move = way if lowering == len(lowers) else torch.where(items.send(lowers), way, move)
    moved = state.but(mu=mu, was_cut=~lowers & (length <= 0.5**C.CUT))
    if (barrier := items.barrier) is not None:
        stretches, shares = barrier.along(move) / state.slacks, np.where(lowers, 1.0, length)
        # The halving begins from the longest step that the barrier allows.
        closing = stretches.amin(1, keepdim=True) / items.send(shares * (C.CLOSEST - 1), 2)
        allowed = closing.clamp_(min=1).reciprocal_()
        move, changes = move * allowed[..., None], stretches * allowed
        longest, growth = items.read(allowed[:, 0], changes.log1p().sum(1))
        length = length * longest
    affine = here.affine + (
        move if items.task.optimises_generators else pad(move, (items.points.shape[2], 0))
    )
    if barrier is not None:
        least_slacks = changes.add(1).mul_(state.slacks).mul_(K.SLACK_ROUNDING)
        moved.slacks = barrier.slacks(affine).clamp_(min=least_slacks)
        taken, weight = items.send(shares * longest, 2), items.send(mu, 2)
        moved.forces = moved_forces(
            state.slacks, state.forces, changes / taken, taken, weight, moved.slacks
        )
    since = Way(here.ratios.clamp(max=1), here.descent, move)
    moved.point, cells = balanced(items, affine, blur, level, kept, since)
    is_lower = _is_enough(items, here, moved.point, lowers, length * moves.decrement, mu * growth)
    return moved, is_lower & (moved.point.retained >= kept), cells


def search(items: Items, state: State, moves: Moves) -> tuple[State, SoftCells | None]:
    """Move every item, or end it as stalled. The new cells come too, if one try made them all."""
    rows, after = np.arange(len(items)), state
    for tries in range(_LOWERINGS + K.HALVINGS):
        moved, will_do, cells = _try(items.take(rows), state.take(rows), moves.take(rows), tries)
        if will_do.all():
            return after.put(rows, moved), cells if len(rows) == len(items) else None
        if will_do.any():
            after = after.put(rows[will_do], moved.take(np.flatnonzero(will_do)))
        rows = rows[~will_do]
    ending = after.ending.copy()
    ending[rows] = Status.STALLED.value
    return after.but(ending=ending), None
