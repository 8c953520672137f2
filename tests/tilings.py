"""Periodic cells by way of a tiling: all the images near a box, as plain cells or plain NumPy."""

import itertools

import numpy as np

import torchlag as tl

SIDES = np.array([1.0, 1.3, 0.7])
AXES = ["x", "xy", "y.", "xyz", "xz.", "z.."]  # dots stand for the axes with walls


def box_of(axes, sides=SIDES, lower=0.0):
    """A box with as many dimensions as ``axes`` has characters."""
    d = len(axes)
    return tl.Box(lower + np.zeros(d), lower + sides[:d], [name in axes for name in "xyz"[:d]])


def periods(box):
    return (box.upper - box.lower).numpy() * box.periodic


def laps(box, most=1):
    """Whole periods (K, d), with 0 first."""
    along = [0, *range(-most, 0), *range(1, most + 1)]
    return np.array(list(itertools.product(*(along if flag else [0] for flag in box.periodic))))


def random_cells(rng, box, count):
    """Seeds in the box, and weights that seldom empty a cell."""
    sides = (box.upper - box.lower).numpy()
    seeds = box.lower.numpy() + rng.random((count, box.dimension)) * sides
    return seeds, 0.002 * rng.random(count) * (sides.prod() / count) ** (2 / box.dimension)


def scattered(rng, points, box):
    """Each in any image of the box."""
    return points + rng.integers(-3, 4, points.shape) * periods(box)


def tiled(seeds, weights, box):
    """The 3ᵈ tiling in a plain box. Its first cells are the periodic ones."""
    ways = laps(box) * periods(box)
    whole = tl.Box(box.lower.numpy() - periods(box), box.upper.numpy() + periods(box))
    return tl.diagram(np.concatenate(seeds + ways[:, None]), np.tile(weights, len(ways)), whole)


def powers(points, seeds, weights, box, matrices=None):
    """Each cell's least squared distance less its weight, (M, N)."""
    spokes = np.asarray(points)[:, None] - np.asarray(seeds)
    spokes -= np.round(spokes / (box.upper - box.lower).numpy()) * periods(box)
    images = spokes + (laps(box) * periods(box))[:, None, None]
    stretched = images if matrices is None else (np.asarray(matrices) @ images[..., None])[..., 0]
    squares = np.einsum("...i,...i->...", images, stretched)
    return squares.min(0) - np.asarray(weights)


def pixels(box, shape):
    """The centres of an image [z,] y, x, in its order."""
    places = (np.argwhere(np.ones(shape)) + 0.5) / shape
    return box.lower.numpy() + places[:, ::-1] * (box.upper - box.lower).numpy()
