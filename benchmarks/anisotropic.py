"""Time the anisotropic fit: against PyAPD, as a map grows, and on a large volume.

The measured map comes from the folder that TORCHLAG_SHARED names. PyAPD is left out if it is not
installed. The command fails if a figure misses its target.
"""

import argparse
import importlib.util
import multiprocessing
import os
import resource
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from report import Report, duration
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from timing import in_turns, turn_of

import torchlag as tl

LEAST_RATIO, MOST_GROWTH, MOST_MEGABYTES = 20, 15, 4000
ITERATIONS = 100  # of PyAPD's fit to the pixels
Fit = Callable[[], Callable[[], torch.Tensor]]  # it fits, and gives what then labels the pixels


class Map:
    """An image of rows in which every pixel has one, with its moments."""

    def __init__(self, image: np.ndarray, device: str = "cpu") -> None:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "labels.npy"), image + 1)
            grains = tl.read_grains(path)
        self.rows = torch.from_numpy(np.unique(image, return_inverse=True)[1].ravel())
        self.samples = tl.Samples.from_image(np.ones(image.shape)).to(device)
        moments = grains.centroids, grains.volumes, grains.covariances
        self.moments = [torch.tensor(own, device=device) for own in moments]
        self.steps = 0

    def ours(self, t: float) -> Fit:
        """Our fit, which sees the moments alone."""

        def fit() -> Callable[[], torch.Tensor]:
            tess = tl.fit_anisotropic(*self.moments, self.samples, t=t)
            self.steps = int(tess.iterations)
            return lambda: tess.labels(self.samples.points)

        return fit

    def by_transport(self) -> Callable[[], torch.Tensor]:
        """PyAPD's fit to the moments: the grains' own ellipses, and weights for their areas."""
        from PyAPD import apd_system

        (centroids, volumes, covariances), side = self.moments, self.samples.bounds.max()
        matrices = torch.linalg.inv(covariances + torch.eye(2) / 12)
        matrices = (matrices / matrices.det().sqrt()[:, None, None]).contiguous()
        given = {"X": (centroids / side).contiguous(), "As": matrices, "device": "cpu"}
        system = apd_system(target_masses=volumes / volumes.sum(), heuristic_W=True, **given)
        system.set_pixels((self.samples.points / side).contiguous(), self.samples.weights / side**2)
        system.find_optimal_W(verbose=False)
        return system.assemble_apd

    def by_pixels(self, iterations: int = ITERATIONS) -> Callable[[], torch.Tensor]:
        """PyAPD's fit to the labels themselves, which needs float64 as torch's default.

        Its start fails on a grain of one pixel, so it is given that start with a pixel's variance.
        """
        from PyAPD import log_res_utils, min_diagram_system

        torch.set_default_dtype(torch.float64)
        (centroids, volumes, covariances), middle = self.moments, self.samples.barycentre
        half = self.samples.bounds.max() / 2
        matrices = torch.linalg.inv(16 * (covariances + torch.eye(2) / 12) / half**2)
        weights = volumes / volumes.sum() * matrices.det().sqrt() / torch.pi
        start = torch.column_stack(
            [matrices.flatten(1)[:, [0, 1, 3]], (centroids - middle) / half, weights]
        )
        start = log_res_utils.convert_from_phys_to_lr(start, 2)
        start = log_res_utils.convert_theta_between_bases(start - start[0], 2, 2)
        points = (self.samples.points - middle) / half
        plain = {"heuristic_guess": False, "data_rescaling_type": "", "device": "cpu"}
        system = min_diagram_system(points, self.rows, **plain)
        system.set_theta(start.contiguous())
        system.fit_theta(verbose=False, max_iter=iterations)
        torch.set_default_dtype(torch.float32)
        return system.assemble_diagram


def timed(fits: list[tuple[Map, Fit]], rounds: int) -> list[tuple[float, float]]:
    """Each fit's median seconds, and the share of its map's pixels that it puts right."""
    labellers = {}

    def run(place: int) -> None:
        labellers[place] = fits[place][1]()

    times = in_turns([turn_of(partial(run, place)) for place in range(len(fits))], rounds)
    rights = [labellers[place]().cpu() == own.rows for place, (own, _) in enumerate(fits)]
    return [(t, float(x.double().mean())) for t, x in zip(np.median(times, 0), rights, strict=True)]


def against_pyapd(image: np.ndarray, report: Report, turns: int) -> None:
    """Both of its fits, beside ours at two values of t."""
    own, small = Map(image), Map(image[:40, :40])
    for first in (small.ours(100), small.by_transport, lambda: own.by_pixels(1)):
        first()()  # which compiles
    fits = {
        "torchlag, t = 100": own.ours(100),
        "torchlag, t = 1e4": own.ours(1e4),
        "PyAPD, from the moments": own.by_transport,
        f"PyAPD, from the pixels, {ITERATIONS} iterations": own.by_pixels,
    }
    found = dict(zip(fits, timed([(own, fit) for fit in fits.values()], turns), strict=True))
    report.section("Against PyAPD", "Fit", "Time", "Pixels right", "Its time over ours")
    for name, (seconds, share) in found.items():
        ratio = ""
        if name.startswith("PyAPD"):  # against the quickest of ours that has more pixels right
            better = [t for n, (t, s) in found.items() if n.startswith("torchlag") and s > share]
            ratio = f"{seconds / min(better):.3g}" if better else "none of ours is better"
            report.require(bool(better) and seconds / min(better) >= LEAST_RATIO, name)
        report.row(name, duration(seconds), f"{share:.1%}", ratio)


def mirrored(image: np.ndarray, down: int, across: int) -> np.ndarray:
    """Mirror images of a map side by side, each with grains of its own."""
    count, rows = int(image.max()) + 1, image.astype(np.int64)
    return np.block(
        [
            [rows[:: (-1) ** i, :: (-1) ** j] + count * (i * across + j) for j in range(across)]
            for i in range(down)
        ]
    )


def growth(image: np.ndarray, report: Report, turns: int, device: str) -> None:
    """The map, and ten of it."""
    maps = [Map(image, device), Map(mirrored(image, 2, 5), device)]
    maps[0].ours(1)()()  # which compiles
    report.section("Ten times the grains and pixels", "t", "One map", "Ten maps", "Ratio")
    for t in (100, 1e4):
        times = [seconds for seconds, _ in timed([(own, own.ours(t)) for own in maps], turns)]
        cells = [f"{duration(s)}, {own.steps} steps" for s, own in zip(times, maps, strict=True)]
        report.row(f"{t:g}", *cells, f"{times[1] / times[0]:.3g}")
        report.require(times[1] <= MOST_GROWTH * times[0], f"the growth at t = {t:g}")


def polycrystal(count: int, side: int) -> np.ndarray:
    """A cube of voxels, each in the nearest of 12 seeds by that seed's own metric."""
    rng = np.random.default_rng(0)
    seeds, turned = side * rng.random((count, 3)), Rotation.random(count, rng).as_matrix()
    roots, tree = rng.lognormal(0, 0.25, (count, 3, 1)) * turned, KDTree(seeds)
    image = np.empty((side,) * 3, np.int32)
    for z, layer in enumerate(image):
        points = np.column_stack([np.indices(layer.shape)[::-1].reshape(2, -1).T, [z] * side**2])
        near = tree.query(points, 12)[1]
        spokes = np.einsum("mkab,mkb->mka", roots[near], points[:, None] - seeds[near])
        layer.flat = near[np.arange(len(near)), (spokes**2).sum(2).argmin(1)]
    return image


def _solve_volume(device: str) -> tuple[float, float, int, float]:
    own = Map(polycrystal(1000, 128), device)
    (found,) = timed([(own, own.ours(1e4))], 1)
    return *found, own.steps, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6


def volume(report: Report, device: str) -> None:
    """In a process of its own, whose peak memory includes Python, torch and the image."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, share, steps, megabytes = pool.apply(_solve_volume, (device,))
    report.section("1,000 grains on 128³ voxels", "Time", "Steps", "Voxels right", "Host memory")
    report.row(duration(seconds), str(steps), f"{share:.1%}", f"{megabytes:,.0f} MB")
    report.require(megabytes <= MOST_MEGABYTES, "the memory")


def main() -> None:
    """Print the tables."""
    parts = "pyapd", "growth", "volume"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--device", default="cpu", help="for the growth and the volume")
    options, report = parser.parse_args(), Report()
    report.say(f"{torch.get_num_threads()} threads, torch {torch.__version__}")
    if {"pyapd", "growth"} & set(options.only):
        if "TORCHLAG_SHARED" not in os.environ:
            sys.exit("set TORCHLAG_SHARED to the folder with data/, or give --only volume")
        path = Path(os.environ["TORCHLAG_SHARED"], "data/titanium/elongated359.npz")
        image = tl.read_grains(path).image
        if "pyapd" in options.only and importlib.util.find_spec("PyAPD"):
            against_pyapd(image, report, options.turns)
        if "growth" in options.only:
            growth(image, report, options.turns, options.device)
    if "volume" in options.only:
        volume(report, options.device)
    report.finish()


if __name__ == "__main__":
    main()
