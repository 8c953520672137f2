"""Newton's method while t rises, from the grains' own ellipsoids.

It minimises ∫ log Σ exp fᵢ dρ plus the cells' ``Terms``. Each item has its own t, its own step
length and its own end, after which it drops out.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....ops.quadratic.cells import Cells
from ....ops.quadratic.forms import Parts, ellipsoids, inverted
from ....ops.runtime.jit import Array
from ... import constants as K
from ...interface import Status
from ...progress import watcher
from ..entropic.tables import Table, take
from . import constants as C
from .items import Items


@dataclass
class State(Table):
    """How far along its path each item is."""

    forms: Tensor  # (B, N, k)
    moments: Tensor  # of the soft cells
    integral: Tensor  # (B,)
    t: Array
    steps: Array
    gap: Array  # half the last decrement
    error: Array  # the worst miss over its cell's volume, as a multiple of tol
    ending: Array


@dataclass
class Move(Table):
    """A Newton step. A matrix's *room* is its lead over the flattest that is allowed."""

    change: Tensor  # (B, N, k)
    descent: Tensor  # minus the gradient at its start
    axes: Tensor  # (B, N, d, d): the room is axes axesᵀ, with the least last
    rates: Tensor  # the change in the matrix is axes rates axesᵀ

    def taken(self, length: float) -> Tensor:
        """Part of it, on a curve along which each matrix keeps some room and holds no other back.

        The rates stretch the axes and shear them. On a straight line, a shear would cost room.
        """
        rates = length * self.rates
        axes = self.axes + self.axes @ rates.tril(-1)
        stretches = (1 + rates.diagonal(0, -2, -1)).clamp_(min=C.KEPT_ROOM)
        matrix = axes * stretches[..., None, :] @ axes.mT - self.axes @ self.axes.mT
        return Parts.of(length * self.change)._replace(matrix=matrix).forms()


def _move(items: Items, state: State, cells: Cells, descent: Tensor, misses: Tensor) -> Move:
    """Small cells are far from quadratic, so each is damped by its own miss.

    A solve that breaks down gives no step, and the search then reports a stall.
    """
    system = items.system(cells, items.send(state.t), C.DAMPING * misses, C.FAINT)
    change = system.solve(descent, np.full(len(items), C.SOLVE))[0].nan_to_num_(0, 0, 0)
    root = torch.linalg.cholesky_ex(items.terms.metrics).L
    room = root.mT @ (Parts.of(state.forms).matrix - items.terms.floors) @ root
    sizes, turn = (x.flip(-1) for x in torch.linalg.eigh(room))
    axes = inverted(root.mT) @ turn * sizes.sqrt()[..., None, :]
    return Move(change, descent, axes, inverted(axes) @ Parts.of(change).matrix @ inverted(axes).mT)


def _try(items: Items, state: State, move: Move, length: float) -> tuple[State, Array, Cells]:
    """Where a step leads, whether it passes Armijo's test, and the cells there.

    Near the end rounding hides the fall, and the slopes at both ends decide.
    """
    terms, t, taken = items.terms, items.send(state.t), move.taken(length)
    cells = items.cells(forms := state.forms + taken)
    integral, moments = cells.integrals()
    linear = state.integral - integral + (terms.targets() * taken).sum((1, 2))
    fall, first, last, size = items.read(
        linear + terms.penalty(state.forms, t) - terms.penalty(forms, t),
        (move.descent * taken).sum((1, 2)),
        ((terms.moments(forms, t) - moments) * taken).sum((1, 2)),
        (terms.targets() * forms).abs().sum((1, 2)),
    )
    noise = math.exp(-items.measure.reach) + K.VALUE_ROUNDING * K.EPSILON * size
    fall = np.where(np.abs(fall) <= noise, (first + last) / 2, fall)
    moved = state.but(forms=forms, moments=moments, integral=integral)
    return moved, (fall >= C.SUFFICIENT * first) & (first > 0), cells


def _search(items: Items, state: State, move: Move) -> tuple[State, Cells | None]:
    """Move every item, or end it as stalled. The new cells come too, if one try made them all."""
    rows, after = np.arange(len(items)), state
    for tries in range(K.HALVINGS):
        some = items.take(rows), state.take(rows), move.take(rows)
        moved, will_do, cells = _try(*some, 0.5**tries)
        after = after.put(rows[will_do], moved.take(np.flatnonzero(will_do)))
        if will_do.all():
            return after, cells if len(rows) == len(items) else None
        rows = rows[~will_do]
    # Before the last t, an item that can't move is at that t's solution, and goes on to the next.
    is_stuck = np.isin(np.arange(len(items)), rows) & (state.t == items.t)
    return after.but(ending=is_stuck * Status.STALLED.value), None


def follow(items: Items, most: int) -> State:
    """Take steps until each item has met its tolerance, has used its steps or is stuck."""
    forms, zeros, listener = ellipsoids(items.terms.metrics), np.zeros(len(items)), watcher()
    cells: Cells | None = (first := items.cells(forms))
    integral, moments = first.integrals()
    t, counts = zeros + min(items.t, C.FIRST_T), zeros.astype(np.int64)
    ended = state = State(forms, moments, integral, t, counts, zeros, zeros, counts)
    rows = np.arange(len(items))
    while True:
        descent = items.terms.moments(state.forms, items.send(state.t)) - state.moments
        misses = items.terms.sizes(descent)
        errors = misses / items.terms.volumes
        error = items.read(errors.where(items.terms.volumes > 0, 0.0).amax(1))[0] / items.tolerance
        is_over = [(error <= 1) & (state.t == items.t), state.steps >= most]
        ending = np.select(is_over, [Status.CONVERGED.value, Status.MAX_ITER.value], state.ending)
        state = state.but(error=error, ending=ending)
        if listener is not None:
            listener(float(error.max()))
        if ending.any():
            over, going = np.flatnonzero(ending), np.flatnonzero(ending == 0)
            ended = ended.put(rows[over], state.take(over))
            if len(going) == 0:
                return ended
            items, state, rows, cells = items.take(going), state.take(going), rows[going], None
            descent, misses = take(descent, going), take(misses, going)
        move = _move(items, state, cells or items.cells(state.forms), descent, misses)
        decrement = items.read((move.change * descent).sum((1, 2)))[0]
        state, cells = _search(items, state, move)
        t = np.where(decrement < C.CENTRED, np.minimum(C.RAISE * state.t, items.t), state.t)
        state = state.but(t=t, steps=state.steps + 1, gap=decrement / 2)
