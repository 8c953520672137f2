"""Run torchlag and each installed peer on the same inputs and cores, and write the results.

Needs Linux. The measured data come from the folder that TORCHLAG_SHARED names.
"""

import argparse
import os
import platform
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from report import Report
from scipy.spatial import KDTree
from timing import in_turns
from worker import Worker, measure, measure_together

import torchlag as tl

COLUMNS = "Case", "torchlag", "Peer", "Its cost", "Its time / ours", "RMS difference"
PAPER = {"voronoi20": (100, 552), "steel243": (10, 500), "cross728": (100, 1001)}  # t, steps
CLOUDS = "fresh", "uniform", "normal"
SHARED = Path(folder) if (folder := os.environ.get("TORCHLAG_SHARED")) else None
Case = dict[str, Any]


def cube(d: int) -> tl.Box:
    """The unit cube."""
    return tl.Box([0] * d, [1] * d)


def uniform(count: int, d: int, seed: int = 0) -> Case:
    """Uniform points with log-normal volumes."""
    random = np.random.default_rng(seed)
    points, volumes = random.random((count, d)), random.lognormal(0, 0.5, count)
    return {"points": points, "volumes": volumes / volumes.sum()}


def near_voronoi(count: int, d: int) -> Case:
    """Those points, with random weights so small that each point stays in its cell."""
    points = uniform(count, d)["points"]
    nearest = KDTree(points).query(points, 2)[0][:, 1]
    return {"points": points, "weights": np.random.default_rng(1).random(count) * nearest**2}


def grains(count: int, d: int, seed: int = 0) -> Case:
    """The centroids of those points' cells, each coordinate off by 5% of a cell size."""
    case = uniform(count, d, seed)
    centroids = tl.transport(case["points"], case["volumes"], cube(d)).centroids.numpy()
    noise = np.random.default_rng(seed + 1).normal(0, 0.05 * count ** (-1 / d), (count, d))
    return case | {"points": centroids + noise}


def sobol(count: int) -> np.ndarray:
    """Samples of the unit square."""
    return cube(2).sample(count).points.numpy()


def reference(shared: Path, name: str) -> tuple[Case, np.ndarray, np.ndarray]:
    """One of the paper's cases, its centroids and its projection."""
    table = np.loadtxt(shared / f"reference/{name}.csv", delimiter=",", skiprows=1)
    t = PAPER[name][0]
    return (
        {"points": table[:, 1:3] * t / (t - 1), "volumes": table[:, 0]},
        table[:, 1:3],
        table[:, 3:],
    )


def steel(shared: Path) -> Case:
    """4,587 measured grains, scaled to the unit square."""
    table = np.loadtxt(shared / "data/steel4587/clean.csv", delimiter=",", skiprows=1)
    points = (table[:, :2] - [-999.2353, -901.1993]) / [999.9357, 901.8997]
    return {"points": points, "volumes": table[:, 2] / table[:, 2].sum()}


def few_samples() -> Case:
    """A small hard problem on samples, forward and backward."""
    points = np.random.default_rng(0).normal(0.5, 0.4, (16, 2))
    rows = {"points": points, "volumes": np.full(16, 1 / 16), "samples": sobol(256)}
    return rows | {"eps": 0, "passes": "both"}


def cloud(name: str, shape: tuple[int, ...], count: int) -> Case:
    """Points with equal volumes on Sobol samples of their cube, forward and backward."""
    random = np.random.default_rng(0)
    points = random.normal(0.5, 1, shape) if name == "normal" else random.random(shape)
    return {
        "points": 0.05 * points if name == "fresh" else points,
        "volumes": np.ones(shape[-2]),
        "samples": cube(shape[-1]).sample(count).points.numpy(),
        "passes": "both",
    }


def paper(report: Report, options: argparse.Namespace) -> None:
    """The paper's three projections, at the default tolerance."""
    report.section("The paper's cases", *COLUMNS)
    if SHARED is None:
        return report.say("\nSkipped: TORCHLAG_SHARED is not set.")
    for name, (_, steps) in PAPER.items():
        case, centroids, _ = reference(SHARED, name)
        baseline = case | {"start": centroids, "steps": steps}
        theirs = measure("theirs.frank_wolfe", baseline, baseline | {"steps": 1})
        report.versus(name, measure("ours.project", case), "Frank-Wolfe over pysdot", theirs, 2e-4)
    case, _, exact = reference(SHARED, "voronoi20")
    case["samples"] = cube(2).sample(64**2, "grid").points.numpy()
    ours = measure("ours.project", case | {"eps": 0})
    theirs = measure("theirs.weak_transport", case | {"steps": 200}, case | {"steps": 1})
    report.versus("voronoi20, 64² grid, `eps=0`", ours, "POT", theirs, 2e-3)
    if not theirs.note:
        errors = [np.sqrt(np.mean((timing.answer - exact) ** 2)) for timing in (ours, theirs)]
        report.say(
            "\nOn the grid, the RMS error against the exact cells' answer is "
            f"{errors[0]:.1e} for torchlag and {errors[1]:.1e} for POT."
        )
    return None


def scaling(report: Report, options: argparse.Namespace) -> None:
    """Transport and the default fit at each size. A fit is set against one pysdot transport."""
    report.section("Transport and fits", *COLUMNS)
    for d in (2, 3):
        small = uniform(3000, d)
        for count in options.sizes:
            case, label = uniform(count, d), f"{count:,} in {d}D"
            ours = measure("ours.transport", case, small)
            report.point(d, "torchlag transport", count, ours)
            for peer, python in (("sdot", options.sdot_python), ("pysdot", sys.executable)):
                theirs = measure(f"theirs.{peer}", case, small, limit=options.limit, python=python)
                report.versus(f"transport, {label}", ours, peer, theirs, 1e-6)
                report.point(d, f"{peer} transport", count, theirs)
            ours = measure("ours.fit", grains(count, d), grains(3000, d))
            report.versus(f"fit, {label}", ours, "one pysdot transport", theirs)
            report.point(d, "torchlag fit", count, ours)
    if SHARED is not None:
        case = steel(SHARED)
        theirs = measure("theirs.pysdot", case, limit=options.limit)
        report.versus(
            "transport, steel4587", measure("ours.transport", case), "pysdot", theirs, 1e-6
        )
        report.versus("fit, steel4587", measure("ours.fit", case), "one pysdot transport", theirs)


def seeds(report: Report, options: argparse.Namespace) -> None:
    """Ten draws of one fit, since its steps depend on the draw."""
    report.section("A fit of 10,000 in 2D, on ten seeds", *COLUMNS)
    costs = []
    for seed in range(0, 20, 2):  # the odd ones draw the noise
        ours = measure("ours.fit", grains(10_000, 2, seed), grains(3000, 2))
        theirs = measure("theirs.pysdot", uniform(10_000, 2, seed), uniform(3000, 2))
        report.versus(f"seed {seed}", ours, "one pysdot transport", theirs)
        costs.append(ours.seconds / theirs.seconds)
    if np.isfinite(costs).all():
        report.say(
            f"\nA fit costs {np.median(costs):.2f} pysdot transports in the median, "
            f"and {max(costs):.2f} at worst."
        )


def geogram(report: Report, options: argparse.Namespace) -> None:
    """A first diagram and a transport at each size, in turns with a C++ driver over geogram."""
    report.section("Against geogram, in turns", *COLUMNS)
    for job, draw, allowed in (("diagram", near_voronoi, 1e-10), ("transport", uniform, 1e-6)):
        for d in (2, 3):
            for count in options.sizes:
                names = f"ours.{job}", f"theirs.geogram_{job}"
                ours, theirs = measure_together(names, draw(count, d), draw(3000, d))
                report.versus(f"{job}, {count:,} in {d}D", ours, "geogram", theirs, allowed)
                if job == "transport":
                    report.point(d, "geogram transport", count, theirs)


def samples(report: Report, options: argparse.Namespace) -> None:
    """Labels and fits on samples of the square, against one dense argmax over the same samples."""
    report.section("Samples", *COLUMNS)
    for cells, count in ((256, 262_144), (1000, 100_000), (1000, 1_000_000)):
        case = uniform(cells, 2) | {"samples": sobol(count)}
        tess = tl.transport(case["points"], case["volumes"], cube(2))
        dense = {"generators": case["points"], "potentials": tess.potentials.numpy()}
        theirs = measure("theirs.dense_argmax", dense | {"samples": case["samples"]})
        label = f"{cells:,} cells, {count:,} samples"
        report.versus(f"labels, {label}", measure("ours.labels", case), "dense KeOps", theirs, 0)
        ours = measure("ours.fit", case | grains(cells, 2), grains(50, 2) | {"samples": sobol(999)})
        report.versus(f"fit, {label}", ours, "one dense KeOps argmax", theirs)


def dimensions(report: Report, options: argparse.Namespace) -> None:
    """Many dimensions, where nothing is compiled. The peer has no backward pass."""
    report.section("32 points on 2,048 samples, forward and backward", *COLUMNS)
    for d, name in [(32, name) for name in CLOUDS] + [(128, "uniform"), (512, "uniform")]:
        case = cloud(name, (32, d), 2048) | {"eps": 1 / 1200}  # the same for the peer
        given = {key: value for key, value in case.items() if key != "passes"}
        ours, theirs = measure("ours.project", case), measure("theirs.lbfgs", given)
        report.versus(f"{d}D, {name}", ours, "L-BFGS, forward only", theirs, 1e-5)


def training(report: Report, options: argparse.Namespace) -> None:
    """The layer as a training loop calls it, on equal volumes."""
    report.section("Training, forward and backward", *COLUMNS)
    random = np.random.default_rng(0)
    batch = {"points": random.random((64, 64, 2)), "volumes": np.full(64, 1 / 64)}
    ours, theirs = (
        measure("ours.project", batch | {"passes": "both"}),
        measure("theirs.pysdot", batch),
    )
    report.versus("64 items of 64 uniform points, box", ours, "64 pysdot transports", theirs)
    ours = measure("ours.project", few_samples())
    case = {name: few_samples()[name] for name in ("points", "volumes", "samples")}
    report.versus(
        "16 points, 256 samples, `eps=0`",
        ours,
        "cvxpylayers",
        measure("theirs.cvxpy_layer", case),
        5e-3,
    )

    clouds = {"uniform": batch["points"], "normal, σ = 1": random.normal(0.5, 1, (64, 64, 2))}
    cases = {
        f"64 × 64, {name}, {label}": batch | {"points": points, "samples": drawn}
        for name, points in clouds.items()
        for label, drawn in (("box", None), ("4,096 samples", sobol(4096)))
    }
    report.section("Backward passes", "Case", "Forward", "Backward", "Backward / forward")
    for name, case in cases.items():
        forward, backward = (
            measure("ours.project", case | {"passes": p}) for p in ("forward", "backward")
        )
        ratio = f"{backward.seconds / forward.seconds:.2f}"
        report.row(name, forward, backward._replace(steps=None), ratio)

    if SHARED is not None:
        cases |= {name: reference(SHARED, name)[0] for name in PAPER}
    columns = "Case", "Cold", "Warm", "Warm / cold steps", "Warm / cold time"
    report.section("Warm starts after a move of 1% of a cell size", *columns)
    for name, case in cases.items():
        points = case["points"]
        moved = points + random.normal(0, 0.01 / (2 * points.shape[-2]) ** 0.5, points.shape)
        cold, warm = (
            measure("ours.project", case | {"points": moved, "before": before})
            for before in (None, points)
        )
        ratios = f"{warm.steps / cold.steps:.2f}", f"{warm.seconds / cold.seconds:.2f}"
        report.row(name, cold, warm, *ratios)


def alone(report: Report, options: argparse.Namespace) -> None:
    """What no peer does, and the gain from a second thread."""
    columns = "Case", "Two threads", "Turns", "Median gain over one thread", "Least and greatest"
    report.section("Threads, and cases with no peer", *columns)
    count, few = max(options.sizes), {"samples": sobol(999)}
    tied = {"points": 0.01 * uniform(1000, 2)["points"], "volumes": np.ones(1000)}
    twins = uniform(10_000, 3)
    twins["points"] = np.stack([twins["points"]] * 2)
    jobs = {
        "control: two separate transports, 10,000 in 3D": ("transport", twins, uniform(3000, 3)),
        f"transport, {count:,} in 3D": ("transport", uniform(count, 3), uniform(3000, 3)),
        f"transport, {count:,} in 2D": ("transport", uniform(count, 2), uniform(3000, 2)),
        f"fit, {count:,} in 2D": ("fit", grains(count, 2), grains(3000, 2)),
        f"fit, {count:,} in 3D": ("fit", grains(count, 3), grains(3000, 3)),
        "fit, 10,000 in 3D": ("fit", grains(10_000, 3), grains(3000, 3)),
        "fit, 1,000 cells, 1,000,000 samples": (
            "fit",
            grains(1000, 2) | {"samples": sobol(10**6)},
            grains(50, 2) | few,
        ),
        "layer and backward, 1,000 tied points, 100,000 samples": (
            "project",
            tied | {"samples": sobol(10**5), "passes": "both"},
            uniform(50, 2) | few,
        ),
        "rasterize, 1,000 cells at 512³": (
            "rasterize",
            uniform(1000, 3) | {"side": 512},
            uniform(50, 3) | {"side": 9},
        ),
    }
    for label, (job, case, small) in jobs.items():
        with ExitStack() as stack:
            worker = Worker(stack)
            worker.load(f"ours.{job}", case, small)
            two, one = in_turns([partial(worker.turn, 2), partial(worker.turn, 1)], seconds=60).T
            timing = worker.outcome(two)
        gains = one / two
        report.row(
            label,
            timing,
            str(len(gains)),
            f"{np.median(gains):.2f}",
            f"{gains.min():.2f} to {gains.max():.2f}",
        )
    timing = measure("ours.quantize", uniform(10_000, 3), uniform(50, 3))
    report.row("quantize, 10,000 in 3D", timing, "", "", "")


def million(report: Report, options: argparse.Namespace) -> None:
    """Very large fits."""
    report.section("A million grains", "Case", "torchlag")
    for d in (2, 3):
        timing = measure("ours.fit", grains(10**6, d), grains(3000, d), limit=7200)
        report.row(f"fit, 1,000,000 in {d}D", timing)
        report.point(d, "torchlag fit", 10**6, timing)


def main() -> None:
    """Run the suites that the command line names."""
    every = paper, scaling, seeds, geogram, samples, dimensions, training, alone, million
    suites = {suite.__name__: suite for suite in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 10_000, 100_000])
    parser.add_argument("--limit", type=float, default=90, help="seconds for a transport peer")
    parser.add_argument("--sdot-python", default=sys.executable, help="a Python that has sdot")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, help="where to write")
    options, report = parser.parse_args(), Report()
    names = (
        line.split(":")[1]
        for line in Path("/proc/cpuinfo").read_text().splitlines()
        if "model name" in line
    )
    report.say(
        f"# Benchmark results\n\nMeasured on two cores"
        f" ({next(names, 'unnamed CPU').strip()}), with Python {platform.python_version()}. "
        "[The method](../docs/benchmarks.md) explains the cases."
    )
    for name in options.only:
        suites[name](report, options)
    report.write(options.out)
    report.finish()


if __name__ == "__main__":
    main()
