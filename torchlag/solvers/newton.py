"""The loop: a damped Newton method that follows a path, for all the items of a batch at once.

Each *round* evaluates one trial point for each item. An item that accepts it gets a new step, and
any other a shorter one. Those decisions stay in tensors, so a round needs no read by the host.
Between rounds the host reads once, to see which items are still running.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.runtime import threads
from ..ops.runtime.jit import Array
from ..ops.shards import Shards
from ..ops.softmax.base import send
from . import linear, linesearch
from .constants import WARM_STEPS
from .interface import Status
from .problems.base import AnyIterate, AnyProblem, AnyStep, Iterate, Newton
from .progress import watcher
from .tables import Table, inner


@dataclass
class State(Table, Generic[AnyIterate, AnyStep]):
    """Each item's last accepted iterate, and its step from there."""

    iterate: AnyIterate
    step: AnyStep
    error: Tensor
    steps: Tensor  # how many iterates it has had


AnyState = State[Any, Any]
Watch = Callable[[AnyProblem, AnyState], None]
OUTCOME = np.dtype([("steps", np.int64), ("status", np.int64), ("error", np.float64)])


class Evaluated(NamedTuple, Generic[AnyIterate]):
    """Some items, an iterate of each, and the cells there."""

    problem: AnyProblem
    iterate: AnyIterate
    cells: Any

    def take(self, rows: Tensor) -> "Evaluated[AnyIterate]":
        """Those items. Their cells are found again if they are not all."""
        cells = self.cells if len(rows) == len(self.problem) else None
        return Evaluated(self.problem.take(rows), self.iterate.take(rows), cells)


class Solved(NamedTuple):
    """Some items as their starts have them, their last states, and an ``OUTCOME`` for each."""

    problem: Any
    state: AnyState
    outcomes: Array


def _outcome(steps: float, error: float, length: float, decrement: float, limit: float) -> Any:
    """An item whose linear solve broke down has no decrement, and has stalled."""
    if error <= 1:
        status = Status.CONVERGED
    elif length <= linesearch.SHORTEST or not math.isfinite(decrement):
        status = Status.STALLED
    else:
        status = Status.RUNNING if steps < limit else Status.MAX_ITER
    return steps, status.value, error


def _outcomes(state: AnyState, shards: Shards, limits: Array) -> Array:
    """By one read."""
    numbers = shards.read(state.steps, state.error, state.step.length, state.step.decrement)
    return np.array([*map(_outcome, *numbers.reshape(4, -1).tolist(), limits.tolist())], OUTCOME)


def _agreed(state: AnyState, shards: Shards) -> AnyState:
    """The first rank's, by one message, since the ranks may have rounded apart."""
    agreed = iter(shards.agree_all(*state.tensors()))
    return state.map(lambda own: next(agreed).to(own.dtype))


def advance(
    problem: AnyProblem, iterate: Iterate, cells: Any, last: Any, steps: Tensor
) -> AnyState:
    """The state at a new iterate, to which the step ``last`` led."""
    if last is not None and problem.converged(iterate):
        return State(iterate, last, torch.ones_like(steps), steps + 1)
    hessian = problem.hessian(iterate, cells)
    direction, residual = linear.solve(hessian, iterate.descent)
    newton = Newton(direction, inner(direction, iterate.descent), residual, hessian)
    step = problem.schedule(iterate, newton, last)
    return State(iterate, step, problem.error(iterate, newton, step, last), steps + 1)


def newton_round(problem: AnyProblem, state: AnyState, is_running: Tensor | None) -> AnyState:
    """Try each item's step. A problem that branches has only items that are running."""
    trial, cells = problem.evaluate(problem.retract(state.iterate, state.step))
    search = linesearch.Trial(problem, state.iterate, state.step, trial)
    accepts = search.is_accepted()
    if is_running is not None:
        length = search.next_length().where(is_running, state.step.length)
        kept = state.but(step=state.step.but(length=length))
        moved = advance(problem, trial, cells, state.step, state.steps)
        return moved.where(accepts & is_running, kept)
    if (flags := problem.shards.read(accepts)).all():
        return advance(problem, trial, cells, state.step, state.steps)
    kept = state.but(step=state.step.but(length=search.next_length()))
    if not flags.any():
        return kept
    some = state.take(rows := send(np.flatnonzero(flags), accepts))
    moved = advance(problem.take(rows), trial.take(rows), None, some.step, some.steps)
    return kept.put(rows, moved)


def minimize(first: Evaluated[Any], steps: Array, max_steps: int, watch: Watch | None) -> Solved:
    """Run rounds until no item is running. Each has taken some ``steps`` already."""
    problem, listener, like = first.problem, watcher(), first.iterate.value
    result = state = advance(*first, None, send(steps[:, None, None], like))
    rows, outcomes, heard = np.arange(len(state)), np.empty(len(state), OUTCOME), 0
    while True:
        if problem.shards.name:
            state = _agreed(state, problem.shards)
        outcomes[rows] = latest = _outcomes(state, problem.shards, steps[rows] + max_steps)
        running = latest["status"] == Status.RUNNING.value
        if watch is not None:
            watch(problem, state)
        if listener is not None and latest["steps"].max() > heard:
            heard = latest["steps"].max()
            listener(float(latest["error"].max()))
        if not (count := np.count_nonzero(running)):
            return Solved(first.problem, result.put(send(rows, like), state), outcomes)
        if problem.branches and count < len(rows):
            result, going = result.put(send(rows, like), state), send(np.flatnonzero(running), like)
            problem, state, rows = problem.take(going), state.take(going), rows[running]
        threads.stop_if_asked()
        is_running = None if problem.branches else send(running[:, None, None], like)
        state = newton_round(problem, state, is_running)


def solve(
    problem: AnyProblem, cold: Callable[[Any], Evaluated[Any]],
    warm: tuple[Evaluated[Any], Tensor] | None, max_steps: int, watch: Watch | None = None,
) -> Solved:  # fmt: skip
    """``warm`` comes with flags for the items that it suits.

    The others start ``cold``, and so do those that then fail to converge soon.
    """
    steps = np.zeros(len(problem))
    if warm is None or not (suits := problem.shards.read(warm[1]).ravel()).any():
        return minimize(cold(problem), steps, max_steps, watch)
    (first, like), places = warm, suits.cumsum() - 1
    suited = first.take(send(np.flatnonzero(suits), like))
    solved = minimize(suited, steps[suits], min(max_steps, WARM_STEPS), watch)
    steps[suits], outcomes = solved.outcomes["steps"], solved.outcomes[places]
    is_left = ~suits | (outcomes["status"] != Status.CONVERGED.value)
    if not is_left.any():
        return solved
    left, rows = send(np.flatnonzero(is_left), like), send(places, like)
    again = minimize(cold(problem.take(left)), steps[is_left], max_steps, watch)
    state, outcomes[is_left] = solved.state.map(lambda x: x[rows]), again.outcomes
    return Solved(first.problem.put(left, again.problem), state.put(left, again.state), outcomes)
