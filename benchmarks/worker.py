"""Time one job in a process of its own, so that its peak memory and its failures are its own.

A job is a function in ours.py or theirs.py. It takes arrays and returns a function that does the
work and gives (answer, steps).
"""

import importlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple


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


def _work(name: str, arguments: dict[str, Any], small: dict[str, Any] | None) -> Timing:
    module, function = name.split(".")
    job = getattr(importlib.import_module(module), function)
    job(**(small or arguments))()  # compile and load, on a small case if the large one is slow
    run, times = job(**arguments), []
    Path("/proc/self/clear_refs").write_text("5")  # start the peak afresh
    before = _status("VmRSS")
    while sum(times) < 4 or (len(times) < 3 and sum(times) < 15):
        start = time.perf_counter()
        answer, steps = run()
        times.append(time.perf_counter() - start)
    times = sorted(times[len(times) > 3 :])
    return Timing(times[(len(times) - 1) // 2], steps, _status("VmHWM") - before, answer)


def measure(
    name: str,
    arguments: dict[str, Any],
    small: dict[str, Any] | None = None,
    *,
    limit: float = 900,
    python: str = sys.executable,
) -> Timing:
    """Run a job on two cores. One that passes the time limit is reported as taking that."""
    variables = {"OMP_NUM_THREADS": "2", "LOOM_NB_THREADS": "2"}
    cores = sorted(os.sched_getaffinity(0))[:2]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "job.pickle")
        file.write_bytes(pickle.dumps((name, arguments, small, cores)))
        try:
            done = subprocess.run(
                [python, __file__, file],
                env=os.environ | variables,
                timeout=limit,
                text=True,
                capture_output=True,
            )
        except subprocess.TimeoutExpired:
            return Timing(limit, note="stopped")
        if done.returncode and name.startswith("theirs") and "ModuleNotFoundError" in done.stderr:
            return Timing(math.nan, note="not installed")
        if done.returncode:
            raise RuntimeError(f"{name} failed:\n{done.stderr}")
        return Timing(*pickle.loads(file.read_bytes()))


if __name__ == "__main__":
    *order, allowed = pickle.loads(Path(sys.argv[1]).read_bytes())
    os.sched_setaffinity(0, allowed)
    Path(sys.argv[1]).write_bytes(pickle.dumps(tuple(_work(*order))))
