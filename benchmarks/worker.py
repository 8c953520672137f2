"""Time one job in a process of its own, so that its peak memory and its failures are its own.

A job is a function in ours.py or theirs.py. It takes arrays and returns a function that does the
work and gives (answer, steps).
"""

import importlib
import math
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

Case = dict[str, Any]
TURNS, TURNS_SECONDS = 5, 8  # jobs that take turns go on until both are reached


class Timing(NamedTuple):
    """The median time of a job, and what else it reported."""

    seconds: float
    steps: float | None = None
    megabytes: float = math.nan
    answer: Any = None
    note: str = ""  # why there is no answer


def _status(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def _alone(times: list[float]) -> bool:
    """Whether to run again."""
    return sum(times) < 4 or (len(times) < 3 and sum(times) < 15)


def _when_asked(channel: int) -> Callable[[list[float]], bool]:
    """Run for a tenth of a second in each turn. A byte gives a turn, and another hands it back."""
    ends = -math.inf

    def goes_on(times: list[float]) -> bool:
        nonlocal ends
        if time.perf_counter() < ends:
            return True
        os.write(channel, b".")
        is_asked, ends = bool(os.read(channel, 1)), time.perf_counter() + 0.1
        return is_asked

    return goes_on


def _work(name: str, arguments: Case, small: Case | None, channel: int | None) -> Timing:
    module, function = name.split(".")
    job = getattr(importlib.import_module(module), function)
    job(**(small or arguments))()  # compile and load, on a small case if the large one is slow
    run, times = job(**arguments), []
    goes_on = _alone if channel is None else _when_asked(channel)
    Path("/proc/self/clear_refs").write_text("5")  # start the peak afresh
    before = _status("VmRSS")
    while goes_on(times):
        start = time.perf_counter()
        answer, steps = run()
        times.append(time.perf_counter() - start)
    times = sorted(times[len(times) > 3 :])
    return Timing(times[(len(times) - 1) // 2], steps, _status("VmHWM") - before, answer)


class _Process:
    """A job on two cores, which is ended with the ``stack`` if it is still running."""

    def __init__(
        self,
        stack: ExitStack,
        python: str,
        name: str,
        arguments: Case,
        small: Case | None,
        channel: int | None = None,
    ) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.name, self.file, self.log = name, folder / "job.pickle", folder / "log"
        cores = sorted(os.sched_getaffinity(0))[:2]
        self.file.write_bytes(pickle.dumps((name, arguments, small, channel, cores)))
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [python, __file__, self.file],
                env=os.environ | {"OMP_NUM_THREADS": "2", "LOOM_NB_THREADS": "2"},
                stdout=subprocess.DEVNULL,
                stderr=log,
                pass_fds=[] if channel is None else [channel],
            )
        stack.enter_context(self.process)
        stack.callback(self.process.kill)

    def timing(self, limit: float) -> Timing:
        try:
            if self.process.wait(limit) == 0:
                return Timing(*pickle.loads(self.file.read_bytes()))
        except subprocess.TimeoutExpired:
            return Timing(limit, note="stopped")
        errors = self.log.read_text(errors="replace")
        if self.name.startswith("theirs") and "ModuleNotFoundError" in errors:
            return Timing(math.nan, note="not installed")
        raise RuntimeError(f"{self.name} failed:\n{errors}")


def measure(
    name: str,
    arguments: Case,
    small: Case | None = None,
    *,
    limit: float = 900,
    python: str = sys.executable,
) -> Timing:
    """Run a job on two cores. One that passes the time limit is reported as taking that."""
    with ExitStack() as stack:
        return _Process(stack, python, name, arguments, small).timing(limit)


def measure_in_turns(
    names: Sequence[str], arguments: Case, small: Case, *, limit: float = 900
) -> list[Timing]:
    """Run jobs in turns on the same two cores, which cancels slow drift.

    A turn that passes the time limit is an error.
    """
    with ExitStack() as stack:
        processes, channels = [], []
        for name in names:
            channel, end = map(stack.enter_context, socket.socketpair())
            processes.append(_Process(stack, sys.executable, name, arguments, small, end.fileno()))
            end.close()
            channel.settimeout(limit)
            channels.append(channel)
        ready = [channel for channel in channels if channel.recv(1)]  # the others have failed
        turns, began = 0, time.perf_counter()
        while ready and (turns < TURNS or time.perf_counter() - began < TURNS_SECONDS):
            for channel in list(ready):
                time.sleep(0.02)  # until the other's threads have stopped spinning
                channel.send(b".")
                if not channel.recv(1):
                    ready.remove(channel)
            turns += 1
        for channel in channels:
            channel.close()
        return [process.timing(limit) for process in processes]


if __name__ == "__main__":
    *order, allowed = pickle.loads(Path(sys.argv[1]).read_bytes())
    os.sched_setaffinity(0, allowed)
    Path(sys.argv[1]).write_bytes(pickle.dumps(tuple(_work(*order))))
