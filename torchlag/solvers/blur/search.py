"""The line search. An item either moves to its next level, or takes what lowers D on this one."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...integrators.soft import SoftCells
from ...kernels.runtime.jit import Array
from .. import constants as K
from ..problem import Ending
from . import constants as C
from .barrier import moved_forces
from .items import Items
from .point import Point, balanced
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


def _is_enough(items: Items, state: State, to: Point, fall: Array, terms: list[Array]) -> Array:
    """Armijo's test. Near the end rounding hides the fall, and the slopes at both ends decide."""
    (length, growth, slope), here = terms, state.point
    size = (K.VALUE_ROUNDING + items.count) * (np.abs(here.value) + np.abs(here.integral))
    noise = here.blur * math.exp(-items.measure.reach)
    noise += K.EPSILON * (size + state.mu * state.slacks.shape[1])
    rise, ahead = to.value - here.value - state.mu * growth, to.ahead + state.mu * slope
    rise = np.where(np.abs(rise) <= noise, -length * (fall + ahead) / 2, rise)
    return (rise <= -K.SUFFICIENT * length * fall) & (fall > 0)


def _try(
    items: Items, state: State, moves: Moves, tries: int
) -> tuple[State, Array, SoftCells | None]:
    """One try by every item: where it leads, whether that will do, and the cells there."""
    here, lowers = state.point, moves.lowers & (tries < _LOWERINGS)
    blur, level, mu, kept = here.blur, here.level, state.mu, np.array(K.KEPT_MASS)
    step, share = moves.change, 0.5 ** (tries - _LOWERINGS * (moves.lowers & ~lowers))
    if lowers.any():
        lower, least = next_blur(items, state, tries)
        blur, mu = np.where(lowers, lower, blur), np.where(lowers, moves.mu, mu)
        level, kept = items.level_for(blur), np.where(lowers, least, kept)
        way = torch.addcmul(
            moves.pending * 0.5**tries, items.send(1 - blur / here.blur), moves.tangent
        )
        step = way if lowers.all() else torch.where(items.send(lowers), way, step)
        share = np.where(lowers, 1.0, share)
    length, barrier = items.send(share, 2), items.barrier
    if barrier is not None:
        stretches = barrier.along(step) / state.slacks
        closing = stretches.amin(1, keepdim=True).neg_().clamp_(min=1 - C.CLOSEST)
        length = length * (1 - C.CLOSEST) / closing
    whole = step if items.task.moves else pad(step, (items.points.shape[2], 0))
    affine = here.affine.addcmul(length[..., None], whole)
    point, cells = balanced(items, affine, blur, level, kept, here.ratios.clamp(max=1), step)
    moved, terms = state.but(point=point, mu=mu), [share, 0 * share, 0 * share]
    if barrier is not None:
        factors = 1 + length * stretches
        terms = list(items.read(length[:, 0], factors.log().sum(1), (stretches / factors).sum(1)))
        moved.slacks = barrier.slacks(affine).clamp_(min=K.SLACK_ROUNDING * state.slacks * factors)
        moved.forces = moved_forces(
            state.slacks, state.forces, stretches, length, items.send(mu, 2), moved.slacks
        )
    will_do = point.retained >= kept
    if not lowers.all():
        will_do &= lowers | _is_enough(items, state, point, moves.decrement, terms)
    moved.near_end = state.near_end & (lowers | ~moves.lowers)
    return moved, will_do, cells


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
    ending[rows] = Ending.STALLED
    return after.but(ending=ending), None
