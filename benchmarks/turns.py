"""Time this commit in turns with another, on one thread and on two.

Each commit has a process of its own, on the same two cores, and only one runs at a time.
"""

import argparse
import functools
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import run
from report import Report, duration
from timing import in_turns
from worker import Worker

import torchlag as tl

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "1385c39"
Case = tuple[str, str, Callable[[], dict[str, Any]]]  # a label, a job of ours.py and its input


def _batch(items: int, count: int, d: int, spread: float = 1.0, **more: Any) -> dict[str, Any]:
    points = spread * np.random.default_rng(0).random((items, count, d))
    return {"points": points, "volumes": np.ones(count), "passes": "both"} | more


def batches() -> Iterator[Case]:
    """Forward and backward, as in a training loop."""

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


def _at_release_eps(case: dict[str, Any], factor: float = 1.0) -> dict[str, Any]:
    """The case with the release's default ε as a number, since the rule for it has changed."""
    (count, d), cells = case["samples"].shape, case["points"].shape[-2]
    eps = 0.1 * (count * cells) ** (-1 / d)
    if d > 3:
        eps = min(eps, 1 / 1200)
    return case | {"eps": factor * eps * float(tl.Samples(case["samples"]).width) ** 2}


def targets() -> Iterator[Case]:
    """The cases whose gain over the release has a target: 2, 2, 2.5 and 3, in this order."""

    def uniform() -> dict[str, Any]:
        return _batch(64, 64, 2, samples=run.sobol(4096), eps=0.1 / 512)

    def normal(cells: int, count: int, d: int, seed: int) -> dict[str, Any]:
        random = np.random.default_rng(seed)
        samples, points = random.normal(size=(count, d)), random.normal(size=(cells, d))
        return {"points": points, "volumes": np.ones(cells), "samples": samples, "eps": 0.01}

    yield "64 × 64 in 2D, uniform, 4,096 samples", "project", uniform
    yield "8 points on a box", "project", lambda: _batch(1, 8, 2)
    for cells, count, d, draws in ((32, 256, 16, 6), (256, 4096, 64, 2)):
        for seed in range(draws):  # the release's time varies sixfold with the draw
            label = f"transport, {cells} in {d}D, {count:,} samples, seed {seed}"
            yield label, "transport", functools.partial(normal, cells, count, d, seed)


def on_samples() -> Iterator[Case]:
    """Forward and backward on samples, and the single problems on them of results.md."""

    def cloud(name: str, shape: tuple[int, ...], count: int) -> dict[str, Any]:
        return _at_release_eps(run.cloud(name, shape, count))

    def fit(cells: int, count: int) -> dict[str, Any]:
        case = run.grains(cells, 2) | {"samples": run.sobol(count)}
        return _at_release_eps(case, 1 / 99)  # which is 1 / (t − 1)

    def tied() -> dict[str, Any]:
        return _at_release_eps(_batch(1, 1000, 2, 0.01, samples=run.sobol(10**5)))

    cases = [("fresh", (1, 64, 2), 4096), ("uniform", (128, 16, 2), 1024)]
    cases += [(name, (64, 64, 2), 4096) for name in run.CLOUDS]
    for name, shape, count in cases + [(name, (1, 32, 32), 2048) for name in run.CLOUDS]:
        label = f"{shape[0]} × {shape[1]} in {shape[2]}D, {name}, {count:,} samples"
        yield label, "project", functools.partial(cloud, name, shape, count)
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


def features() -> Iterator[Case]:
    """One case of each other kind of work."""

    def cells(count: int, d: int, **more: Any) -> Callable[[], dict[str, Any]]:
        return lambda: run.uniform(count, d) | more

    def pixels(temperature: float) -> dict[str, Any]:
        return {"points": run.uniform(200, 3)["points"], "side": 48, "temperature": temperature}

    batch = _batch(64, 64, 2)
    before = np.random.default_rng(1).normal(batch["points"], 0.001)
    yield "64 × 64 in 2D, from a start", "project", lambda: batch | {"before": before}
    yield "periodic transport, 10,000 in 3D", "transport", cells(10_000, 3, periodic=True)
    yield "anisotropic fit, 300 in 2D", "fit_anisotropic", cells(300, 2)
    yield "geometry, 64 × 64 in 2D", "geometry", lambda: {"points": batch["points"]}
    for temperature in (0.003, 0.03):
        label = f"pixel loss, 200 cells at 48³, temperature {temperature}"
        yield label, "pixel_loss", functools.partial(pixels, temperature)
    yield "labels, 1,000 cells, 10⁶ samples", "labels", cells(1000, 2, samples=run.sobol(10**6))
    yield "rasterize, 1,000 cells at 256³", "rasterize", cells(1000, 3, side=256)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with a commit's files. A folder that is given is used as it is."""
    if Path(commit).is_dir():
        yield Path(commit).resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield Path(folder)


def compare(
    workers: list[Worker], job: str, case: dict[str, Any], rounds: int, seconds: float
) -> list[str]:
    """A row's figures."""
    turns = []
    for worker in workers:
        worker.load(f"ours.{job}", case)
        turns += [functools.partial(worker.turn, threads) for threads in (1, 2)]
    times = in_turns(turns, rounds, seconds)
    one, two, their_one, their_two = times.T
    ratios = [f"{np.median(own):.2f}" for own in (one / two, their_one / one, their_two / two)]
    spent = [duration(own) for own in np.median(times, 0)]
    return [*spent[:2], ratios[0], *spent[2:], *ratios[1:], str(len(times))]


def main() -> None:
    """Run the parts that the command line names."""
    parts = "targets", "batches", "singles", "samples", "features"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE, help="a commit, or a folder with torchlag")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 10_000, 100_000])
    parser.add_argument("--turns", type=int, default=1, help="for each case, at least")
    parser.add_argument("--seconds", type=float, default=8, help="for each case, at least")
    options, report = parser.parse_args(), Report()
    tables = {"targets": targets(), "batches": batches(), "singles": singles(options.sizes)}
    tables |= {"samples": on_samples(), "features": features()}
    columns = "Case", "One thread", "Two", "Gain", "Theirs on one", "On two"
    columns += "Theirs / ours on one", "On two", "Turns"
    report.say(f"# Against commit {options.against}")
    with ExitStack() as stack:
        sources = ROOT, stack.enter_context(checked_out(options.against))
        workers = [Worker(stack, limit=24 * 3600, source=source) for source in sources]
        for part in options.only:
            report.section(part.title(), *columns)
            for label, job, draw in tables[part]:
                report.row(label, *compare(workers, job, draw(), options.turns, options.seconds))


if __name__ == "__main__":
    main()
