"""The sizes and shapes of grains or cells, as a report sums them up."""

import math
from typing import NamedTuple

import numpy as np

from ..io.images.unwrapping import measure_periodic
from ..io.labels import Array, borders

_PERCENTILES = 10, 50, 90
_SLIVER_STRETCH = 3.0  # times its grain's length: a cell that is longer is a sliver,
_SLIVER_LENGTH = 1.5  # if it is also longer than so many cell sizes
_DEFAULT_ELONGATION = 1.5  # a grain's length over its diameter, if it is not known


class ShapeStatistics(NamedTuple):
    """A number for each row, or NaN where it is not known."""

    lengths: Array  # the longest axis of the ellipsoid with its covariance
    aspects: Array  # that over the shortest
    neighbours: Array


def diameters(volumes: Array, d: int) -> Array:
    """Those of the balls with these volumes."""
    return 2 * (volumes * math.gamma(d / 2 + 1)) ** (1 / d) / math.sqrt(math.pi)


def shapes_of_table(covariances: Array | None, count: int) -> ShapeStatistics:
    """A flat ellipse has no aspect ratio."""
    unknown = np.full(count, np.nan)
    if covariances is None:
        return ShapeStatistics(unknown, unknown, unknown)
    least, most = np.linalg.eigvalsh(covariances)[:, [0, -1]].T
    aspects = np.sqrt(np.divide(most, least, unknown.copy(), where=least > 1e-12 * most))
    return ShapeStatistics(2 * np.sqrt((covariances.shape[1] + 2) * most), aspects, unknown)


def shapes_in(
    image: Array, sides: Array, count: int, periodic: tuple[bool, ...]
) -> ShapeStatistics:
    """Those in an image of rows and −1, whose voxels have these sides."""
    rows, _, _, covariances = measure_periodic(image, periodic)[0]
    covariances = (covariances + np.eye(image.ndim) / 12) * np.outer(sides, sides)
    if periodic:
        image = np.pad(image, [(0, 1 if flag else 0) for flag in periodic[::-1]], "wrap")
    keys = [np.unique(pairs[pairs[:, 0] >= 0] @ [count, 1]) for _, _, pairs in borders(image)]
    ends = np.concatenate(np.divmod(np.unique(np.concatenate(keys)), count))
    found = np.full((3, count + 1), np.nan)  # the outside takes the last column
    found[:2, rows] = shapes_of_table(covariances, len(rows))[:2]
    found[2, rows] = np.bincount(ends, minlength=count + 1)[rows]
    return ShapeStatistics(*found[:, :count])


def summary(values: Array) -> dict[str, float] | None:
    """The mean and three percentiles of the values that are known, if any are."""
    if not len(known := values[~np.isnan(values)]):
        return None
    parts = zip(_PERCENTILES, np.percentile(known, _PERCENTILES), strict=True)
    return {"mean": float(known.mean())} | {f"p{share}": float(value) for share, value in parts}


def slivers(
    measured: ShapeStatistics, fitted: ShapeStatistics, sizes: Array, cell_size: float
) -> Array:
    """The rows whose cells reach far beyond their grains, longest first."""
    is_unknown = np.isnan(measured.lengths)
    lengths = np.where(is_unknown, _DEFAULT_ELONGATION * sizes, np.fmax(measured.lengths, sizes))
    longest = np.maximum(_SLIVER_STRETCH * lengths, _SLIVER_LENGTH * cell_size)
    rows = np.flatnonzero(fitted.lengths > longest)
    return rows[np.argsort(-fitted.lengths[rows], kind="stable")]
