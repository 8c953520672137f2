"""The loop: a damped Newton method that follows a path, for all the items of a batch at once.

Each *round* evaluates one trial point for each item. An item that accepts it gets a new step, and
any other a shorter one. Those decisions stay in tensors, so a round needs no read by the host.
Between rounds the host reads once, to see which items are still running.
"""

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
from .problems.base import AnyIterate, AnyStep, Iterate, Newton, Problem
from .progress import watcher
from .tables import Table, inner

AnyProblem = Problem[Any, Any, Any]


@dataclass
class State(Table, Generic[AnyIterate, AnyStep]):
    """Each item's last accepted iterate, and its step from there."""

    iterate: AnyIterate
    step: AnyStep
    error: Tensor
    steps: Tensor  # how many iterates it has had


class Outcome(NamedTuple):
    """How each item stands, on the host."""

    steps: Array
    statuses: Array
    errors: Array

    @classmethod
    def of(cls, state: State[Any, Any], shards: Shards, limit: Array | int = 0) -> "Outcome":
        """By one read. An item whose linear solve broke down has no decrement, and has stalled."""
        numbers = state.steps, state.error, state.step.length, state.step.decrement
        steps, errors, lengths, decrements = shards.read(*numbers).reshape(4, -1)
        statuses = np.where(steps < limit, Status.RUNNING.value, Status.MAX_ITER.value)
        statuses[(lengths <= linesearch.SHORTEST) | ~np.isfinite(decrements)] = Status.STALLED.value
        statuses[errors <= 1] = Status.CONVERGED.value
        return cls(steps.astype(np.int64), statuses, errors)


AnyState = State[Any, Any]
Watch = Callable[[AnyProblem, AnyState], None]


class Evaluated(NamedTuple):
    """Some items, an iterate of each, and the cells there."""

    problem: AnyProblem
    iterate: Iterate
    cells: Any

    def take(self, rows: Tensor) -> "Evaluated":
        """Those items. Their cells are found again if they are not all."""
        cells = self.cells if len(rows) == len(self.problem) else None
        return Evaluated(self.problem.take(rows), self.iterate.take(rows), cells)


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
    accepts, length = linesearch.judge(problem, state.iterate, state.step, trial)
    kept = state.but(step=state.step.but(length=length))
    if is_running is not None:
        moved = advance(problem, trial, cells, state.step, state.steps)
        kept.step.length = torch.where(is_running, length, state.step.length)
        return moved.where(accepts & is_running, kept)
    if (flags := problem.shards.read(accepts)).all():
        return advance(problem, trial, cells, state.step, state.steps)
    if not flags.any():
        return kept
    rows = send(np.flatnonzero(flags), accepts)
    some = state.take(rows)
    return kept.put(
        rows, advance(problem.take(rows), trial.take(rows), None, some.step, some.steps)
    )


def minimize(first: Evaluated, steps: Array, max_steps: int, watch: Watch | None) -> AnyState:
    """Run rounds until no item is running. Each has taken some ``steps`` already."""
    problem, listener, limit, like = (
        first.problem,
        watcher(),
        steps + max_steps,
        first.iterate.value,
    )
    result = state = advance(*first, None, send(steps[:, None, None], like))
    rows = np.arange(len(state))
    while True:
        if problem.shards.name:  # the ranks may have rounded apart
            state = state.map(problem.shards.agree)
        outcome = Outcome.of(state, problem.shards, limit[rows])
        running = outcome.statuses == Status.RUNNING.value
        if watch is not None:
            watch(problem, state)
        if listener is not None:
            listener(float(outcome.errors.max()))
        if not running.any():
            return result.put(send(rows, like), state)
        if problem.branches and not running.all():
            result, going = result.put(send(rows, like), state), send(np.flatnonzero(running), like)
            problem, state, rows = problem.take(going), state.take(going), rows[running]
        threads.stop_if_asked()
        is_running = None if problem.branches else send(running[:, None, None], like)
        state = newton_round(problem, state, is_running)


def solve(
    problem: AnyProblem, cold: Callable[[Any], Evaluated], warm: tuple[Evaluated, Tensor] | None,
    max_steps: int, watch: Watch | None = None,
) -> tuple[Any, AnyState]:  # fmt: skip
    """The problem as its starts have it, and each item's last state.

    ``warm`` comes with flags for the items that it suits. The others start ``cold``, and so do
    those that then fail to converge soon.
    """
    steps = np.zeros(len(problem))
    if warm is None or not (suits := problem.shards.read(warm[1]).ravel()).any():
        first = cold(problem)
        return first.problem, minimize(first, steps, max_steps, watch)
    first = warm[0].take(send(np.flatnonzero(suits), warm[1]))
    state = minimize(first, steps[suits], min(max_steps, WARM_STEPS), watch)
    outcome, is_left = Outcome.of(state, problem.shards), ~suits
    steps[suits], is_left[suits] = outcome.steps, outcome.statuses != Status.CONVERGED.value
    if not is_left.any():
        return first.problem, state
    left, places = (send(x, warm[1]) for x in (np.flatnonzero(is_left), suits.cumsum() - 1))
    again = cold(problem.take(left))
    rest = minimize(again, steps[is_left], max_steps, watch)
    return warm[0].problem.put(left, again.problem), state.map(lambda x: x[places]).put(left, rest)
