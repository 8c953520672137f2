"""The one way in which the benchmarks time things: in turns, which cancels a host's slow drift."""

import math
import os
import statistics
import time
from collections.abc import Callable, Sequence

import numpy as np

Turn = Callable[[], float]  # it takes a turn, and gives the seconds of one run
TURN = 0.1  # seconds, for which quick work is repeated in each turn
PAUSE = 0.02  # seconds between turns, in which threads stop spinning


def use_two_cores() -> None:
    """Keep this process, and those that it starts, on the same two cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])


def turn_of(work: Callable[[], object]) -> Turn:
    """The turn of some work in this process. It gives the median of its runs."""

    def turn() -> float:
        times: list[float] = []
        while sum(times) < TURN:
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        return statistics.median(times)

    return turn


def in_turns(
    turns: Sequence[Turn], rounds: int = 1, seconds: float = 0.0, patience: float = math.inf
) -> np.ndarray:
    """The times (rounds, turns), after at least so many rounds and seconds.

    No round begins once ``patience`` seconds have passed.
    """
    times, began, spent = [], time.perf_counter(), 0.0
    while (len(times) < rounds or spent < seconds) and spent < patience:
        times.append([])
        for turn in turns:
            time.sleep(PAUSE)
            times[-1].append(turn())
        spent = time.perf_counter() - began
    return np.array(times)


def medians(
    works: Sequence[Callable[[], object]], rounds: int = 1, seconds: float = 0.0
) -> list[float]:
    """The median seconds of each work in this process, after a run that may compile."""
    for work in works:
        work()
    return np.median(in_turns([*map(turn_of, works)], rounds, seconds), 0).tolist()
