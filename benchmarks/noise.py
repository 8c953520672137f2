"""Make noisy tables from maps of grains, fit them, and count the voxels in the right grain.

The measured maps come from the folder that TORCHLAG_SHARED names.
"""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from report import Report, duration
from scipy.spatial import KDTree
from timing import in_turns, turn_of

import torchlag as tl
from torchlag.grains.fitting import best_fit
from torchlag.grains.methods import Request
from torchlag.grains.record import row_labels

MAPS = {
    "Titanium, 81": "titanium/equiaxed81.npz",
    "Aluminium, 105": "aluminium105/labels.npz",
    "Titanium, 359": "titanium/elongated359.npz",
}
EQUIAXED, ELONGATED = ("Titanium, 81", "Aluminium, 105"), ("Titanium, 359",)
MOST_STEPS = 50  # of a fit that is told the noise
MOST_LOSS, MOST_BEHIND = 0.01, 0.02  # of the voxels: to the guess, and to a fit that knows more
MOST_COST = 20  # in fits with exact volumes
POINTS = 50_000


class Map(NamedTuple):
    """True grains, and some points with the row of the grain that each is in."""

    centroids: np.ndarray
    volumes: np.ndarray
    box: tl.Box
    points: np.ndarray
    rows: np.ndarray

    def share(self, tess: tl.Tessellation) -> float:
        """That of the points which are in their own grain's cell."""
        return float(np.mean(tess.labels(self.points).numpy() == self.rows))


class Case(NamedTuple):
    """What is wrong with a table."""

    volume_noise: float = 0.0
    centroid_noise: float = 0.0  # in cell sizes
    box: str = "true"  # or 2% off, or none
    missing: float = 0.0  # the share of the area at the top, from none at the bottom


CASES = [Case(v, x) for v in (0, 0.1, 0.3) for x in (0, 0.03, 0.1, 0.2)]
for noise in (0, 0), (0.1, 0.1), (0.3, 0.2):
    CASES += [Case(*noise, "2% off"), Case(*noise, "none")]
    CASES += [Case(*noise, box, 0.26) for box in ("true", "none")]


class Scores(NamedTuple):
    """The mean shares of the points that are right."""

    guess: float
    exact: float
    told: float
    default: float
    steps: int  # the most that a fit with the true noise took


def measured(path: Path) -> Map:
    """The grains of an image, and some of its labelled voxels."""
    grains = tl.read_grains(path)
    (lower, upper), labels = grains.bounds, row_labels(grains)
    voxels = np.random.default_rng(0).permutation(np.argwhere(np.isin(grains.image, labels)))
    voxels = voxels[:POINTS]
    points = lower + (voxels[:, ::-1] + 0.5) * (upper - lower) / grains.image.shape[::-1]
    rows = np.searchsorted(labels, grains.image[tuple(voxels.T)])
    return Map(grains.centroids, grains.volumes, tl.Box(lower, upper), points, rows)


def synthetic(count: int, d: int, periodic: bool = False, tol: float = 0.01) -> Map:
    """Round grains with log-normal sizes, as the command generates them."""
    rng, box = np.random.default_rng(1), tl.Box([0] * d, [50] * d, periodic)
    made = tl.quantize(rng.lognormal(0, 0.35 * d, count), box, tol=tol, progress=False)
    points = 50 * rng.random((POINTS, d))
    rows = made.labels(points).numpy()
    return Map(made.centroids.numpy(), made.volumes.numpy(), box, points, rows)


def usual_guess(truth: Map, grains: tl.Grains) -> float:
    """The share for seeds at the centroids, and weights from the radii of balls."""
    d = grains.centroids.shape[1]
    squares = (grains.volumes * math.gamma(d / 2 + 1) / math.pi ** (d / 2)) ** (2 / d)
    lifted = KDTree(np.column_stack([grains.centroids, np.sqrt(squares.max() - squares)]))
    return float(np.mean(lifted.query(np.pad(truth.points, ((0, 0), (0, 1))))[1] == truth.rows))


def cell_size(truth: Map) -> float:
    return float(truth.box.width) * len(truth.volumes) ** (-1 / truth.box.dimension)


def table(truth: Map, case: Case, seed: int) -> tuple[tl.Grains, tl.Box | None]:
    """The grains as they were measured, and the box that the user gives."""
    rng, (count, d) = np.random.default_rng(seed), truth.centroids.shape
    lower, upper = truth.box.bounds.numpy()
    deviation = case.centroid_noise * cell_size(truth)
    centroids = truth.centroids + deviation * rng.normal(size=(count, d))
    volumes = truth.volumes * np.exp(case.volume_noise * rng.normal(size=count))
    volumes *= truth.volumes.sum() / volumes.sum()
    volumes *= 1 - case.missing * (truth.centroids - lower)[:, 1] / (upper - lower)[1]
    grains = tl.Grains(centroids, volumes, tuple(map(str, range(count))))
    if case.box == "2% off":
        return grains, tl.Box(lower, lower + (upper - lower) * rng.choice([0.98, 1.02], d))
    return grains, truth.box if case.box == "true" else None


def scores(truth: Map, case: Case, seeds: range) -> Scores:
    """All the fits have the same box, which is inferred if the user gives none."""
    found = []
    for seed in seeds:
        grains, box = table(truth, case, seed)
        fit = partial(tl.fit, grains.centroids, grains.volumes, box or grains.domain())
        deviation = case.centroid_noise * cell_size(truth)
        told = fit(centroid_noise=deviation, volume_noise=case.volume_noise)
        shares = map(truth.share, (fit(), told, tl.fit_grains(grains, box)))
        found.append((usual_guess(truth, grains), *shares, int(told.iterations)))
    return Scores(*np.mean(found, 0)[:4], max(steps for *_, steps in found))


def targets(name: str, case: Case, found: Scores) -> Iterator[tuple[str, float]]:
    """What the default must reach."""
    yield "the usual guess", found.guess - MOST_LOSS
    if name in EQUIAXED:
        yield "the fit that is told the noise", found.told - MOST_BEHIND
    if name not in ELONGATED and case in (Case(), Case(box="none")):
        yield "the exact fit", found.exact - MOST_BEHIND


def voxels_right(report: Report, maps: dict[str, Map], seeds: range) -> None:
    columns = "Usual guess", "Exact volumes", "Told the noise", "Default"
    title = f"Voxels right, the mean of {len(seeds)} seeds"
    report.section(title, "Grains", "σᵥ", "σₓ/h", "Box", "Missing", *columns)
    for name, truth in maps.items():
        for case in CASES:
            found = scores(truth, case, seeds)
            faults = f"{case[0]:g}", f"{case[1]:g}", case.box, f"{case.missing:.0%}"
            report.row(name, *faults, *(f"{share:.1%}" for share in found[:4]))
            for rival, least in targets(name, case, found):
                short = f"{100 * (least - found.default):.1f} points too far behind {rival}"
                report.require(found.default >= least, f"{name}, {case}: {short}")
            report.require(found.steps <= MOST_STEPS, f"{name}, {case}: {found.steps} steps")


def default(grains: tl.Grains, fits: list[tl.Tessellation]) -> None:
    """The default fit of a table, without the statistics of its report."""
    fits[:] = [best_fit(Request().methods(grains, False), grains, grains.domain(), False)[1]]


def cost(report: Report, counts: list[int]) -> None:
    """The default has no box, so it infers one too. Its peer has the true table and box."""
    columns = "Exact volumes", "Default", "Ratio", "Usual guess right", "Default right"
    report.section("The cost of the default", "Grains", "σᵥ", "σₓ/h", "Missing", *columns)
    for count, d in ((count, d) for count in counts for d in (2, 3)):
        truth = synthetic(count, d, tol=0.1)
        for case in Case(box="none"), Case(0.3, 0.2, "none", 0.26):
            grains, _ = table(truth, case, 0)
            clean, fits = partial(tl.fit, truth.centroids, truth.volumes, truth.box), []
            turns = turn_of(clean), turn_of(partial(default, grains, fits))
            exact, ours = np.median(in_turns(turns, 5 if count < 10_000 else 1), 0)
            faults = f"{case[0]:g}", f"{case[1]:g}", f"{case.missing:.0%}"
            times = duration(exact), duration(ours), f"{ours / exact:.1f}"
            shares = f"{usual_guess(truth, grains):.1%}", f"{truth.share(fits[-1]):.1%}"
            report.row(f"{count:,} in {d}D", *faults, *times, *shares)
            report.require(ours <= MOST_COST * exact, f"{count:,} in {d}D: {ours / exact:.0f} fits")


def main() -> None:
    """Print the tables, and fail if the default misses a target."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0, help="of five draws of the noise")
    parser.add_argument("--counts", type=int, nargs="*", default=[100, 400, 10_000, 100_000])
    options = parser.parse_args()
    if not (folder := os.environ.get("TORCHLAG_SHARED")):
        sys.exit("TORCHLAG_SHARED must name the folder with the measured data")
    warnings.simplefilter("ignore", UserWarning)
    torch.set_num_threads(2)
    maps = {name: measured(Path(folder) / "data" / file) for name, file in MAPS.items()}
    maps |= {"Round, 300 in 2D": synthetic(300, 2), "Round, 200 in 3D": synthetic(200, 3)}
    report = Report()
    voxels_right(report, maps, range(options.first_seed, options.first_seed + 5))
    cost(report, options.counts)
    report.finish()


if __name__ == "__main__":
    main()
