"""The images of periodic cells that reach into the box, for what is read off the box itself."""

import itertools

import numpy as np

from ..measures.rules import grid_counts
from ..ops.cells.domain import ExactIntegrator
from ..ops.cells.raster import grid_axes, label_grid
from ..ops.runtime.jit import Array


def _furthest(bounds: Array, seeds: Array, weights: Array, affine: Array) -> float:
    """A bound on the winner's squared distance less its weight, all over the box."""
    sides = bounds[1] - bounds[0]
    counts = grid_counts(sides, 2 * len(seeds))
    axes = grid_axes(bounds, counts)
    winners = label_grid(axes, affine)
    powers = -weights[winners]
    for a, centres in enumerate(np.ix_(*axes[::-1])[::-1]):
        powers += (np.abs(centres - seeds[winners, a]) + sides[a] / counts[a] / 2) ** 2
    return float(powers.max())


def reaching_images(box: ExactIntegrator, affine: Array) -> tuple[Array, Array]:
    """For rows (seed, φ) in the box: each image's row, in rising order, and the periods (d,) to it.

    Along an axis only the image beyond the further side can be nearer to a point than the seed is.
    Those that are too far from the box to win are left out, which is all but a rim of them.
    """
    seeds, (lower, upper) = affine[:, :-1], box.bounds
    weights = (seeds**2).sum(1) - 2 * affine[:, -1]
    most = _furthest(box.bounds, seeds, weights, affine)
    signs, found = np.where(seeds < 0, 1, -1), []
    for moves in itertools.product(*((0, 1) if flag else (0,) for flag in box.periodic)):
        way = signs * moves * (upper - lower)
        gaps = np.maximum(np.maximum(lower - seeds - way, seeds + way - upper), 0)
        rows = np.flatnonzero((gaps**2).sum(1) - weights <= most + 1e-9 * (1 + np.abs(weights)))
        found.append((rows, signs[rows] * moves))
    rows, laps = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(rows, kind="stable")
    return rows[order], laps[order]
