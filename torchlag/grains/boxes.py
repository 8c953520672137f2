"""The box that a table's grains came from."""

import warnings
from typing import Any

import numpy as np

from ..diagrams import diagram
from ..errors import ConvergenceWarning
from ..fitting import fit
from ..io.labels import Array
from ..measures.base import Measure
from ..measures.domains import Box
from ..tessellation.result import Tessellation
from .ellipsoids import diameters

_SHAPE_ERROR = 0.4  # the most by which the cells' mean variance may miss the grains', relatively
_MOST_ERROR = 3.0  # of log(side), where the box is one grain thick. More shows a wrong unit
_SIGNIFICANT = 2.0  # standard errors
_WALL_BIAS = 0.1  # of a cell size: how far off the cells at a true wall may say that it is
_WALL_POINTS, _WALL_ROUNDS = 2000, 5
_MIN_WALL_CELLS = 3  # fewer cells at a wall can't belie it
_NOISE_MARGIN = 0.5  # of a cell size: noise does not put a centroid further outside


def usual_guess(centroids: Array, volumes: Array, domain: Measure) -> Tessellation:
    """The cells with seeds at the centroids, and the squared radii of equal balls as weights."""
    return diagram(centroids, (diameters(volumes, domain.dimension) / 2) ** 2, domain)


def _guess_in(bounds: Array, centroids: Array, volumes: Array) -> Tessellation:
    scale = (bounds[1] - bounds[0]).prod() / volumes.sum()
    return usual_guess(centroids, scale * volumes, Box(*bounds))


def _fit_in(bounds: Array, centroids: Array, volumes: Array) -> Tessellation:
    """A rough fit. Its cells are nearer to the grains than the guess's, even if it stops short."""
    options: dict[str, Any] = {"centroid_noise": "auto", "volume_noise": "auto", "tol": 1e-2}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return fit(centroids, volumes, Box(*bounds), max_iter=50, on_failure="warn", **options)


def _mean_and_variance(centroids: Array, volumes: Array) -> tuple[Array, Array]:
    mean = np.average(centroids, 0, volumes)
    return mean, np.average((centroids - mean) ** 2, 0, volumes)


def _box_of_cubes(centroids: Array, volumes: Array) -> Array:
    """The corners of the box that cubes would fill, if they had these centres and shares of it."""
    (mean, between), shares = _mean_and_variance(centroids, volumes), volumes / volumes.sum()
    d, squares = len(mean), 12 * between
    sides = np.full(d, np.sqrt(squares.max()))
    for _ in range(50):
        sides = np.sqrt(squares + shares @ shares ** (2 / d) * sides.prod() ** (2 / d))
    return np.array([mean - sides / 2, mean + sides / 2])


def _mean_variance(covariances: Array, volumes: Array) -> Array:
    return np.average(covariances.diagonal(0, 1, 2), 0, volumes)


def _within_variance(cells: Tessellation) -> Array:
    return _mean_variance(cells.covariances.numpy(), cells.volumes.numpy())


def _box_by_moments(within: Array, centroids: Array, volumes: Array) -> Array:
    """The corners of the box that has the grains' mean and variance.

    Its variance, side² / 12, is that between the centroids plus that ``within`` the grains, which
    is only estimated. It takes the grains' total volume if the error of that estimate
    allows, so that missing grains or a wrong unit do not change it.
    """
    mean, between = _mean_and_variance(centroids, volumes)
    sides = np.sqrt(12 * (between + within))
    errors = _SHAPE_ERROR * within / (2 * between + 1e-9 * within)  # those of log(sides)
    errors = np.minimum(errors, _MOST_ERROR)
    excess = np.log(volumes.sum() / sides.prod())
    if abs(excess) < errors.sum():
        sides *= np.exp(excess * errors / errors.sum())
    return np.array([mean - sides / 2, mean + sides / 2])


def box_of_ellipsoids(centroids: Array, volumes: Array, covariances: Array) -> Array:
    """The corners of the box that grains with these moments would fill."""
    return _box_by_moments(_mean_variance(covariances, volumes), centroids, volumes)


def _wall_moves(bounds: Array, centroids: Array, volumes: Array) -> tuple[Array, Array]:
    """How far the cells at each wall would have it move, and the standard errors, both (2, d).

    A cell's centroid follows its wall by about half. The median is over the wall's area.
    """
    guess, d = _guess_in(bounds, centroids, volumes), centroids.shape[1]
    residuals = centroids - guess.centroids.numpy()
    count = min(_WALL_POINTS, 4 * len(centroids))
    points = np.tile(
        np.random.default_rng(0).uniform(bounds[0], bounds[1], (count, d)), (2, d, 1, 1)
    )
    for axis in range(d):
        points[:, axis, :, axis] = bounds[:, axis, None]
    rows = guess.labels(points).numpy()
    moves, errors = np.empty((2, 2, d))
    for side, axis in np.ndindex(2, d):
        lower, median, upper = np.percentile(2 * residuals[rows[side, axis], axis], [16, 50, 84])
        moves[side, axis] = median
        cells = len(np.unique(rows[side, axis]))
        deviation = (upper - lower) / 2
        errors[side, axis] = deviation / np.sqrt(cells) if cells >= _MIN_WALL_CELLS else np.inf
    return moves, errors


def _widened(bounds: Array, centroids: Array, slack: float) -> Array:
    """The box, widened to those centroids that are more than ``slack`` outside it."""
    extremes = np.array([centroids.min(0), centroids.max(0)])
    return np.where((extremes - bounds) * [[-1], [1]] > slack, extremes, bounds)


def infer_box(centroids: Array, volumes: Array, covariances: Array | None) -> Box:
    """The box with the grains' moments, unless the cells at its walls belie it.

    The moments are precise if the volumes' errors are independent. If instead more is missing at
    one side, or the grains fill no box, each wall goes where its cells' centroids say.
    """
    count, d = centroids.shape
    if not np.ptp(centroids, axis=0).any():
        half = volumes.sum() ** (1 / d) / 2
        return Box(centroids[0] - half, centroids[0] + half)
    if covariances is not None:  # flat cells stand in badly for elongated grains
        bounds = box_of_ellipsoids(centroids, volumes, covariances)
        if np.isclose((bounds[1] - bounds[0]).prod(), volumes.sum(), 1e-6, 0):
            return Box(*_widened(bounds, centroids, 0))
    bounds = _box_of_cubes(centroids, volumes)
    within = _within_variance(_guess_in(bounds, centroids, volumes))
    bounds = _box_by_moments(within, centroids, volumes)
    size = ((bounds[1] - bounds[0]).prod() / count) ** (1 / d)
    bounds = _widened(bounds, centroids, _NOISE_MARGIN * size)
    moves, errors = _wall_moves(bounds, centroids, volumes)
    if (np.abs(moves) <= _WALL_BIAS * size + _SIGNIFICANT * errors).all():
        within = _within_variance(_fit_in(bounds, centroids, volumes))
        bounds = _box_by_moments(within, centroids, volumes)
        return Box(*_widened(bounds, centroids, _NOISE_MARGIN * size))
    for _ in range(_WALL_ROUNDS):
        bounds = _widened(bounds + _wall_moves(bounds, centroids, volumes)[0], centroids, 0)
    return Box(*bounds)


def box_round(centroids: Array) -> Box:
    """The box of grains with no sizes: half of their spacing beyond the outermost centroids."""
    (count, d), lower, upper = centroids.shape, centroids.min(0), centroids.max(0)
    if not (upper > lower).any():
        raise ValueError("the table has no sizes, and its centroids are all at one point")
    low, high = 0.0, 2 * (upper - lower).max()
    for _ in range(60):  # the spacing is the side of a cube with a grain's share of the box
        spacing = (low + high) / 2
        is_short = (upper - lower + spacing).prod() > count * spacing**d
        low, high = (spacing, high) if is_short else (low, spacing)
    return Box(lower - high / 2, upper + high / 2)


def voronoi_volumes(centroids: Array) -> Array:
    """Those of the centroids' Voronoi cells, in the box round them."""
    return diagram(centroids, np.zeros(len(centroids)), box_round(centroids)).volumes.numpy()
