"""Fit measured grains whose centroids and volumes are given noise, and count the voxels right.

The measured data come from the folder that TORCHLAG_SHARED names.
"""

import argparse
import math
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from report import Report
from scipy.spatial import KDTree

import torchlag as tl
from torchlag.grains.comparison import compare
from torchlag.grains.record import Grains, row_labels

MAPS = {
    "Titanium, 81": "titanium/equiaxed81.npz",
    "Aluminium, 105": "aluminium105/labels.npz",
    "Titanium, 359": "titanium/elongated359.npz",
}
LEVELS = (0.1, 0.03), (0.1, 0.1), (0.0, 0.2), (0.3, 0.0), (0.3, 0.2)  # σᵥ, and σₓ over a cell size
MOST_STEPS, MOST_LOSS = 50, 0.01  # and the share of the voxels that a fit may lose to the guess
SAMPLES = 200  # to a cell


class Scores(NamedTuple):
    """The mean shares of the voxels that are in their own grain's cell."""

    guess: float
    plain: float
    noisy: float
    steps: int  # the most that a fit with the noise took


def usual_guess(grains: Grains, centroids: np.ndarray, volumes: np.ndarray) -> float:
    """The share for seeds at the centroids, and weights from the radii of balls."""
    assert grains.image is not None
    assert grains.bounds is not None
    (lower, upper), d, labels = grains.bounds, centroids.shape[1], row_labels(grains)
    squares = (volumes * math.gamma(d / 2 + 1) / math.pi ** (d / 2)) ** (2 / d)
    voxels = np.argwhere(np.isin(grains.image, labels))
    points = lower + (voxels[:, ::-1] + 0.5) * (upper - lower) / grains.image.shape[::-1]
    lifted = KDTree(np.column_stack([centroids, np.sqrt(squares.max() - squares)]))
    cells = lifted.query(np.pad(points, ((0, 0), (0, 1))))[1]
    return float(np.mean(labels[cells] == grains.image[tuple(voxels.T)]))


def scores(
    grains: Grains, measure: tl.Measure, of_volumes: float, share: float, seeds: int
) -> Scores:
    """With log-normal noise in the volumes, and a share of the cell size in each coordinate."""
    (count, d), found = grains.centroids.shape, []
    of_centroids = share * float(measure.width) * count ** (-1 / d)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        centroids = grains.centroids + of_centroids * rng.normal(size=(count, d))
        volumes = grains.volumes * np.exp(of_volumes * rng.normal(size=count))
        volumes *= grains.volumes.sum() / volumes.sum()
        plain = tl.fit(centroids, volumes, measure)
        noisy = tl.fit(
            centroids, volumes, measure, centroid_noise=of_centroids, volume_noise=of_volumes
        )
        shares = (compare(tess, grains)["voxel_agreement"] for tess in (plain, noisy))
        found.append((usual_guess(grains, centroids, volumes), *shares, int(noisy.iterations)))
    return Scores(*np.mean(found, 0)[:3], max(steps for *_, steps in found))


def main() -> None:
    """Print a table, and fail if a fit takes too many steps or falls behind the usual guess."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="draws of the noise")
    parser.add_argument("--on", choices=["domains", "samples"], default="domains")
    options = parser.parse_args()
    if not (folder := os.environ.get("TORCHLAG_SHARED")):
        sys.exit("TORCHLAG_SHARED must name the folder with the measured data")
    torch.set_num_threads(1)
    report = Report()
    columns = "Grains", "σᵥ", "σₓ/h", "The usual guess", "Plain fit", "With the noise", "Most steps"
    report.section(f"Voxels right on {options.on}, the mean of {options.seeds} seeds", *columns)
    for name, file in MAPS.items():
        grains = tl.read_grains(Path(folder) / "data" / file)
        measure = grains.domain()
        if options.on == "samples" and not isinstance(measure, tl.Samples):
            measure = measure.sample(SAMPLES * len(grains.ids))
        for level in LEVELS:
            found = scores(grains, measure, *level, options.seeds)
            shares = (f"{share:.1%}" for share in found[:3])
            report.row(name, *(f"{x:g}" for x in level), *shares, str(found.steps))
            is_met = found.steps <= MOST_STEPS and found.noisy >= found.guess - MOST_LOSS
            gain = f"{found.noisy - found.guess:+.1%} beside the usual guess"
            report.require(is_met, f"{name} at {level}: {gain}, in up to {found.steps} steps")
    report.finish()


if __name__ == "__main__":
    main()
