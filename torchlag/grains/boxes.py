"""The box that a table's grains came from."""

import numpy as np

from ..diagrams import diagram
from ..io.labels import Array
from ..measures.domains import Box
from ..tessellation.result import Tessellation
from .statistics import diameters

_MOMENT_ROUNDS, _WALL_ROUNDS = 2, 6
_SHAPE_ERROR = 0.15  # the relative error of the guess's mean variance, as that of the grains
_SIGNIFICANT = 3.0  # standard errors
_WALL_BIAS = 0.15  # of a cell size: how far off the cells at a true wall may say that it is
_WALL_POINTS = 2000
_NOISY = 0.5  # of a cell size: noise does not put a centroid further outside


def usual_guess(centroids: Array, volumes: Array, box: Box) -> Tessellation:
    """The cells with seeds at the centroids, and the squared radii of equal balls as weights."""
    return diagram(centroids, (diameters(volumes, box.dimension) / 2) ** 2, box)


def _guess_in(bounds: Array, centroids: Array, shares: Array) -> Tessellation:
    return usual_guess(centroids, shares * (bounds[1] - bounds[0]).prod(), Box(*bounds))


def _sides_of_cubes(between: Array, shares: Array) -> Array:
    """The sides of the box that cubes would fill, if their centres had these variances."""
    d, squares = len(between), 12 * between
    sides = np.full(d, np.sqrt(squares.max()))
    for _ in range(50):
        sides = np.sqrt(squares + shares @ shares ** (2 / d) * sides.prod() ** (2 / d))
    return sides


def _by_moments(centroids: Array, volumes: Array) -> Array:
    """The corners of the box that has the grains' mean and variance.

    Its variance, side² / 12, is that between the centroids plus that within the grains, for which
    the guess's cells stand in. It takes the grains' total volume only if the error of that stand-in
    allows, so that missing grains or a wrong unit do not change it.
    """
    shares = volumes / volumes.sum()
    mean = shares @ centroids
    between = shares @ (centroids - mean) ** 2
    sides = _sides_of_cubes(between, shares)
    for _ in range(_MOMENT_ROUNDS):
        guess = _guess_in(np.array([mean - sides / 2, mean + sides / 2]), centroids, shares)
        variances = guess.covariances.numpy().diagonal(0, 1, 2)
        within = guess.volumes.numpy() @ variances / sides.prod()
        sides = np.sqrt(12 * (between + within))
        errors = _SHAPE_ERROR * within / (2 * between + 1e-9 * within)
        excess = np.log(volumes.sum() / sides.prod())
        if abs(excess) < _SIGNIFICANT * np.linalg.norm(errors):
            sides *= np.exp(excess * errors**2 / (errors @ errors))
    return np.array([mean - sides / 2, mean + sides / 2])


def _wall_moves(bounds: Array, centroids: Array, shares: Array) -> tuple[Array, Array]:
    """How far the cells at each wall would have it move, and the standard errors, both (2, d).

    A cell's centroid follows its wall by about half. The median is over the wall's area.
    """
    guess, d = _guess_in(bounds, centroids, shares), centroids.shape[1]
    misses = centroids - guess.centroids.numpy()
    count = min(_WALL_POINTS, 4 * len(centroids))
    points = np.tile(
        np.random.default_rng(0).uniform(bounds[0], bounds[1], (count, d)), (2, d, 1, 1)
    )
    for axis in range(d):
        points[:, axis, :, axis] = bounds[:, axis, None]
    rows = guess.labels(points).numpy()
    moves, errors = np.empty((2, 2, d))
    for side, axis in np.ndindex(2, d):
        lower, median, upper = np.percentile(2 * misses[rows[side, axis], axis], [16, 50, 84])
        moves[side, axis] = median
        errors[side, axis] = (upper - lower) / 2 / np.sqrt(len(np.unique(rows[side, axis])))
    return moves, errors


def _holding(bounds: Array, centroids: Array, slack: float) -> Array:
    """The box, widened to those centroids that are more than ``slack`` outside it."""
    extremes = np.array([centroids.min(0), centroids.max(0)])
    return np.where((extremes - bounds) * [[-1], [1]] > slack, extremes, bounds)


def infer_box(centroids: Array, volumes: Array) -> Box:
    """The box with the grains' moments, unless the cells at its walls belie it.

    The moments are precise if the volumes' errors are independent. If instead more is missing at
    one side, or the grains fill no box, each wall goes where its cells' centroids say.
    """
    count, d = centroids.shape
    if not np.ptp(centroids, axis=0).any():
        half = volumes.sum() ** (1 / d) / 2
        return Box(centroids[0] - half, centroids[0] + half)
    bounds, shares = _by_moments(centroids, volumes), volumes / volumes.sum()
    size = ((bounds[1] - bounds[0]).prod() / count) ** (1 / d)
    bounds = _holding(bounds, centroids, _NOISY * size)
    moves, errors = _wall_moves(bounds, centroids, shares)
    if (np.abs(moves) <= _WALL_BIAS * size + _SIGNIFICANT * errors).all():
        return Box(*bounds)
    for _ in range(_WALL_ROUNDS):
        bounds = _holding(bounds + moves, centroids, 0)
        moves, _ = _wall_moves(bounds, centroids, shares)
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
