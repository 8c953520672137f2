"""Run kernels side by side on as many threads as torch is set to use.

Kernels release the GIL, so plain threads serve. Unlike an OpenMP team, they survive a fork and
calls from several threads at once. Waking a thread takes longer than many kernels do, so one that
waits spins for a moment before it sleeps.
"""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .jit import SPINS, Array, Int1D, kernel, peek, turns

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Member(threading.local):
    errors: list[BaseException] | None = None  # those of the team that this thread works in


_member = _Member()
_COPY_GRAIN = 50_000
_TEAM_TURN = np.zeros(1, np.int64)


@kernel
def _copy(source: Int1D, target: Int1D) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def _spin(flag: Int1D) -> None:
    for _ in range(SPINS):
        if peek(flag):
            break


class _Signal:
    """What one thread gives and another waits for, any number of times in turn."""

    def __init__(self) -> None:
        self.flag, self.lock = np.zeros(1, np.int64), threading.Lock()
        self.lock.acquire()

    def give(self) -> None:
        self.flag[0] = 1
        self.lock.release()

    def wait(self) -> None:
        _spin(self.flag)
        if not self.lock.acquire(blocking=False):
            _TEAM_TURN[0] = 0
            self.lock.acquire()
        self.flag[0] = 0


class _Worker(threading.Thread):
    job: Callable[[], None] | None = None
    done: _Signal

    def __init__(self) -> None:
        super().__init__(name="torchlag", daemon=True)
        self.posted = _Signal()
        self.start()

    def post(self, job: Callable[[], None]) -> _Signal:
        self.job = job
        done = self.done = _Signal()
        self.posted.give()
        return done

    def run(self) -> None:
        turns.flag = _TEAM_TURN
        while True:
            self.posted.wait()
            assert self.job is not None
            self.job()
            self.job, done = None, self.done
            _idle.append(self)
            done.give()


_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _hire() -> _Worker:
    try:
        return _idle.pop()
    except IndexError:
        _spin(np.ones(1, np.int64))  # a fork must not find a worker holding the compiler's lock
        return _Worker()


def available() -> int:
    """The number of threads that the caller may use: one, if it is itself part of a team."""
    import torch  # not at the top, since a worker that compiles kernels does without it

    return torch.get_num_threads() if _member.errors is None else 1


def stop_if_asked() -> None:
    """End a long task whose team has been interrupted."""
    if _member.errors:
        raise KeyboardInterrupt


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[function(item) for item in items]``, with the items shared among threads."""
    count = min(len(items), available()) if len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    tickets, own = itertools.count(), turns.flag

    def work() -> None:
        try:
            _member.errors = errors
            while not errors and (index := next(tickets)) < len(items):
                results[index] = function(items[index])
        except BaseException as error:
            errors.append(error)
        finally:
            _member.errors = None

    try:
        turns.flag, _TEAM_TURN[0] = _TEAM_TURN, 1
        team = [_hire().post(work) for _ in range(count - 1)]
        work()
        for done in team:
            done.wait()
    except BaseException as error:  # Ctrl-C, which the others must hear of
        errors.append(error)
    finally:
        turns.flag, _TEAM_TURN[0] = own, 0
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]


def over_ranges(
    function: Callable[[int, int], Result], total: int, grain: int, per_thread: int = 1
) -> list[Result]:
    """Call ``function(first, last)`` on parts of ``range(total)`` no shorter than ``grain``."""
    if total < 2 * grain or (threads := available()) == 1:
        return [function(0, total)]
    parts = min(total // grain, threads * per_thread)
    return each(lambda k: function(total * k // parts, total * (k + 1) // parts), range(parts))


def join(parts: Sequence[Array]) -> Array:
    """The threads' parts, of 8-byte numbers, as one array. They share a large copy."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].size < _COPY_GRAIN:
        return np.concatenate(parts)
    ends = [0, *itertools.accumulate(map(len, parts))]
    whole = np.empty((ends[-1], *parts[0].shape[1:]), parts[0].dtype)
    targets = [whole[a:b].reshape(-1).view(np.int64) for a, b in itertools.pairwise(ends)]
    each(lambda k: _copy(parts[k].reshape(-1).view(np.int64), targets[k]), range(len(parts)))
    return whole
