"""Run kernels side by side on as many threads as torch is set to use.

Kernels release the GIL, so plain threads serve. Unlike an OpenMP team, they survive a fork and
calls from several threads at once.
"""

import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Member(threading.local):
    """What a thread knows of the team that it works in, if any."""

    def __init__(self) -> None:
        self.stop: threading.Event | None = None
        self.turn = np.zeros(1, np.int64)  # set while one of the team runs Python


member = _Member()
_MOST_THREADS = 256  # the pool starts a thread only when all its others are busy
_pool = ThreadPoolExecutor(_MOST_THREADS, "torchlag")


def _renew_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "torchlag")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_pool)


def available() -> int:
    """The number of threads that the caller may use: one, if it is itself part of a team."""
    return 1 if member.stop else torch.get_num_threads()


def stop_if_asked() -> None:
    """End a long task whose team has been interrupted."""
    if member.stop is not None and member.stop.is_set():
        raise KeyboardInterrupt


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[function(item) for item in items]``, with the items shared among threads."""
    count = min(len(items), available()) if len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    tickets, stop, turn = itertools.count(), threading.Event(), np.zeros(1, np.int64)

    def work() -> None:
        own, member.stop, member.turn = member.turn, stop, turn
        try:
            while not stop.is_set() and (index := next(tickets)) < len(items):
                results[index] = function(items[index])
        except BaseException as error:
            errors.append(error)
            stop.set()
        finally:
            member.stop, member.turn, turn[0] = None, own, 0

    team = [_pool.submit(work) for _ in range(count - 1)]
    try:
        work()
        wait(team)
    finally:
        stop.set()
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
