"""Give a job a process of its own, so that its peak memory and its failures are its own.

A job is a function in ours.py or theirs.py. It takes arrays and returns a function that does the
work and gives (answer, steps).
"""

import importlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from timing import in_turns, turn_of, use_two_cores

Case = dict[str, Any]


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


class _Job:
    """A worker's side of it. The methods are those of ``Worker``."""

    def load(self, name: str, arguments: Case, small: Case | None) -> None:
        module, function = name.split(".")
        job = getattr(importlib.import_module(module), function)
        job(**(small or arguments))()
        self.work = job(**arguments)
        Path("/proc/self/clear_refs").write_text("5")  # start the peak afresh
        self.before = _status("VmRSS")

    def _run(self) -> None:
        self.answer, self.steps = self.work()

    def turn(self, threads: int | None) -> float:
        if threads is not None:
            sys.modules["torch"].set_num_threads(threads)
        return turn_of(self._run)()

    def outcome(self) -> tuple[Any, ...]:
        return self.steps, _status("VmHWM") - self.before, self.answer


class Worker:
    """A process on two cores, which ends with the ``stack``.

    It imports torchlag from ``source``, if that is given. Once it has had ``limit`` seconds, a call
    raises ``TimeoutError``. One for a peer that is not installed raises ``ModuleNotFoundError``.
    """

    def __init__(
        self,
        stack: ExitStack,
        limit: float = 900,
        python: str = sys.executable,
        source: Path | None = None,
    ) -> None:
        self.left, self.name = limit, ""
        self.log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))  # noqa: SIM115
        self.pipe, end = map(stack.enter_context, Pipe())
        variables = {"OMP_NUM_THREADS": "2", "LOOM_NB_THREADS": "2"}
        if source is not None:
            variables["PYTHONPATH"] = str(source)
        process = subprocess.Popen(
            [python, __file__, str(end.fileno())],
            env=os.environ | variables,
            stdout=subprocess.DEVNULL,
            stderr=self.log,
            pass_fds=[end.fileno()],
        )
        end.close()
        stack.enter_context(process)
        stack.callback(process.kill)

    def _ask(self, *order: Any) -> Any:
        began = time.perf_counter()
        try:
            self.pipe.send(order)
            if not self.pipe.poll(max(self.left, 0)):
                raise TimeoutError(f"{self.name} passed its time limit")
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.log.seek(0)
            errors = self.log.read()
            is_absent = self.name.startswith("theirs") and "ModuleNotFoundError" in errors
            failure = ModuleNotFoundError if is_absent else RuntimeError
            raise failure(f"{self.name} failed:\n{errors}") from None
        finally:
            self.left -= time.perf_counter() - began

    def load(self, name: str, arguments: Case, small: Case | None = None) -> None:
        """Set a job up, and run it once to compile: on a ``small`` case, if it is slow."""
        self.name = name
        self._ask("load", name, arguments, small)

    def turn(self, threads: int | None = None) -> float:
        """Take a turn, with torch set to so many threads."""
        return self._ask("turn", threads)

    def outcome(self, times: np.ndarray) -> Timing:
        """What the job gave, with the median of these times."""
        return Timing(float(np.median(times)), *self._ask("outcome"))


def measure(
    name: str,
    arguments: Case,
    small: Case | None = None,
    *,
    limit: float = 900,
    python: str = sys.executable,
) -> Timing:
    """Time one job. One that passes the time limit is reported as taking that."""
    with ExitStack() as stack:
        worker = Worker(stack, limit, python)
        try:
            worker.load(name, arguments, small)
            return worker.outcome(in_turns([worker.turn], rounds=3, seconds=4, patience=15))
        except TimeoutError:
            return Timing(limit, note="stopped")
        except ModuleNotFoundError:
            return Timing(math.nan, note="not installed")


def measure_together(names: Sequence[str], arguments: Case, small: Case) -> list[Timing]:
    """Time some jobs in turns with each other."""
    with ExitStack() as stack:
        timings, workers = {}, {name: Worker(stack) for name in names}
        for name in names:
            try:
                workers[name].load(name, arguments, small)
            except ModuleNotFoundError:
                timings[name] = Timing(math.nan, note="not installed")
                del workers[name]
        times = in_turns([worker.turn for worker in workers.values()], rounds=5, seconds=8)
        for (name, worker), own in zip(workers.items(), times.T, strict=True):
            timings[name] = worker.outcome(own)
        return [timings[name] for name in names]


def _serve(pipe: Connection) -> None:
    use_two_cores()
    job = _Job()
    while True:
        method, *arguments = pipe.recv()
        pipe.send(getattr(job, method)(*arguments))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
