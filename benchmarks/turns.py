"""Time this commit in turns with another, on one thread and on two.

Each commit has a process of its own, on the same two cores, and only one runs at a time.
"""

import argparse
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
FIRST_RUN = """
import time, torch, torchlag as tl
began, points = time.perf_counter(), torch.rand({}, requires_grad=True)
tl.ConvexOrderProjection(tl.Box([0] * {d}, [1] * {d}){})(points).square().sum().backward()
print(time.perf_counter() - began)
"""
FIRST_RUNS = {
    "4 × 16 points in a square": FIRST_RUN.format("4, 16, 2", "", d=2),
    "32 points on 2,048 samples in 2D": FIRST_RUN.format("32, 2", ".sample(2048)", d=2),
    "the same in 128D": FIRST_RUN.format("32, 128", ".sample(2048)", d=128),
    "the same in 512D": FIRST_RUN.format("32, 512", ".sample(2048)", d=512),
}
Case = tuple[str, str, Callable[[], dict[str, Any]]]  # a label, a job of ours.py and its input


def _batch(items: int, count: int, d: int, spread: float = 1.0, **more: Any) -> dict[str, Any]:
    points = spread * np.random.default_rng(0).random((items, count, d))
    return {"points": points, "volumes": np.ones(count), "passes": "both"} | more


def batches() -> Iterator[Case]:
    """Forward and backward, as in a training loop."""
    import run

    import torchlag as tl

    def grains() -> dict[str, Any]:
        case = _batch(256, 16, 2)
        centroids = tl.transport(case["points"], None, run.cube(2)).centroids.numpy()
        return case | {"points": np.random.default_rng(1).normal(centroids, 0.05 / 4)}

    yield "64 × 64 in 2D", "project", lambda: _batch(64, 64, 2)
    yield "256 × 16 in 2D", "project", lambda: _batch(256, 16, 2)
    yield "fit, 256 × 16 in 2D", "fit", grains
    yield "32 × 64 in 3D", "project", lambda: _batch(32, 64, 3)
    yield "8 × 16 in 2D", "project", lambda: _batch(8, 16, 2)
    yield "16 × 16, a fresh network's", "project", lambda: _batch(16, 16, 2, 0.05)
    yield "256 × 16, a fresh network's", "project", lambda: _batch(256, 16, 2, 0.05)
    yield "4 × 2,000 in 3D", "project", lambda: _batch(4, 2000, 3, 5.0)


def on_samples() -> Iterator[Case]:
    """Forward and backward on samples, and the single problems on them of results.md."""
    import run

    def fit(cells: int, count: int) -> dict[str, Any]:
        return run.grains(cells, 2) | {"samples": run.sobol(count)}

    def tied() -> dict[str, Any]:
        return _batch(1, 1000, 2, 0.01, samples=run.sobol(10**5))

    cases = [("fresh", (1, 64, 2), 4096), ("uniform", (128, 16, 2), 1024)]
    cases += [(name, (64, 64, 2), 4096) for name in run.CLOUDS]
    for name, shape, count in cases + [(name, (1, 32, 32), 2048) for name in run.CLOUDS]:
        label = f"{shape[0]} × {shape[1]} in {shape[2]}D, {name}, {count:,} samples"
        yield label, "project", functools.partial(run.cloud, name, shape, count)
    yield "1,000 tied points, 100,000 samples", "project", tied
    yield "16 points, 256 samples, `eps=0`", "project", run.few_samples
    if run.SHARED is not None:
        grid = {"samples": run.cube(2).sample(64**2, "grid").points.numpy(), "eps": 0}
        case = run.reference(run.SHARED, "voronoi20")[0] | grid
        yield "voronoi20, 64² grid, `eps=0`, forward", "project", case.copy
    for cells, count in ((256, 262_144), (1000, 100_000), (1000, 1_000_000)):
        label = f"fit, {cells:,} cells, {count:,} samples"
        yield label, "fit", functools.partial(fit, cells, count)


def singles(sizes: list[int]) -> Iterator[Case]:
    """The single problems on exact cells of results.md."""
    import run

    if run.SHARED is not None:
        cases = {name: run.reference(run.SHARED, name)[0] for name in run.PAPER}
        for name, case in cases.items():
            yield name, "project", case.copy
        for job in ("transport", "fit"):
            yield f"{job}, steel4587", job, functools.partial(run.steel, run.SHARED)
    for d in (2, 3):
        for count in sizes:
            for job, draw in (("transport", run.uniform), ("fit", run.grains)):
                yield f"{job}, {count:,} in {d}D", job, functools.partial(draw, count, d)
    yield "quantize, 10,000 in 3D", "quantize", functools.partial(run.uniform, 10_000, 3)


def _serve(source: str, pipe: Any) -> None:
    sys.path.insert(0, source)
    import ours
    import torch

    while (order := pipe.recv()) is not None:
        if isinstance(order, tuple):
            work = getattr(ours, order[0])(**order[1])
        else:
            torch.set_num_threads(order)
            began, times = time.perf_counter(), []
            while not times or time.perf_counter() - began < 0.1:  # the first may find a cold cache
                start = time.perf_counter()
                work()
                times.append(time.perf_counter() - start)
            pipe.send(float(np.median(times)))


def in_turns(pipes: list[Any], job: str, case: dict[str, Any], seconds: float) -> np.ndarray:
    """Times (turns, commit, threads − 1). A first turn, which may compile, is left out."""

    def run(pipe: Any, threads: int) -> float:
        time.sleep(0.02)  # until the other's threads have stopped spinning
        pipe.send(threads)
        return pipe.recv()

    for pipe in pipes:
        pipe.send((job, case))
        if case["points"].size < 100_000:  # the smaller sizes have compiled for the larger
            run(pipe, 2)
    turns, began = [], time.perf_counter()
    while time.perf_counter() - began < seconds:
        turns.append([[run(pipe, threads) for threads in (1, 2)] for pipe in pipes])
    return np.array(turns)


def first_run(source: str, program: str) -> str:
    """The time of a first forward and backward pass, with nothing compiled and 8 GB to use."""
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_DATA, (8 * 10**9,) * 2)
    with tempfile.TemporaryDirectory() as cache:
        how = {"cwd": source, "env": os.environ | {"NUMBA_CACHE_DIR": cache}, "preexec_fn": limit}
        try:
            printed = subprocess.check_output([sys.executable, "-c", program], timeout=120, **how)
        except subprocess.TimeoutExpired:
            return "over 120 s"
        except subprocess.CalledProcessError:
            return "failed"
    return f"{float(printed):.1f} s"


def main() -> None:
    """Run the parts that the command line names."""
    parts = "batches", "singles", "samples", "compiling"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="6c8e899", help="a commit, or a folder with torchlag")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 10_000, 100_000])
    parser.add_argument("--seconds", type=float, default=8, help="for each case, at least")
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    from report import Report

    report, spawn = Report(), multiprocessing.get_context("spawn")
    report.say(f"# Against commit {options.against}")
    with tempfile.TemporaryDirectory() as other:
        if Path(options.against).is_dir():
            other = options.against
        else:
            files = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", other], input=files, check=True)
        pipes = []
        for source in (str(ROOT), other):
            pipe, end = spawn.Pipe()
            spawn.Process(target=_serve, args=(source, end), daemon=True).start()
            pipes.append(pipe)
        columns = (
            "One thread",
            "Two",
            "Gain",
            "Theirs on one",
            "On two",
            "Their best / ours",
            "Turns",
        )
        tables = {"batches": batches(), "singles": singles(options.sizes), "samples": on_samples()}
        for part, cases in tables.items():
            if part in options.only:
                report.section(part.title(), "Case", *columns)
                for label, job, draw in cases:
                    times = in_turns(pipes, job, draw(), options.seconds)
                    ours, theirs = np.moveaxis(times, 1, 0)
                    best = theirs[:, np.median(theirs, 0).argmin()]
                    gain, lead = (f"{np.median(x / ours[:, 1]):.2f}" for x in (ours[:, 0], best))
                    spent = [f"{1e3 * x:,.{int(x < 0.1)}f} ms" for x in np.median(times, 0).flat]
                    report.row(label, *spent[:2], gain, *spent[2:], lead, str(len(times)))
        for pipe in pipes:
            pipe.send(None)
        if "compiling" in options.only:
            report.section("The first run", "Case", "This commit", "Theirs")
            for label, program in FIRST_RUNS.items():
                report.row(label, *(first_run(source, program) for source in (str(ROOT), other)))


if __name__ == "__main__":
    main()
