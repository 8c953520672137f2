"""The rows (y, φ) of finished cells as double-doubles, in arrays (..., N, d + 1).

The border between two cells follows from the difference of their rows. In float64 that is lost
where seeds nearly coincide or lie far away, since φ holds a seed's square. Here it keeps its
digits. One row, the winner at the origin, is taken from all the others, which changes no cell.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array
from .double_double import DoubleDouble, add, multiply, subtract, two_product, two_sum

_LARGEST = 1e100  # of a generator or a potential, in the measure's frame
_MOST_LAPS = 1e15  # beyond so many periods, float64 can't place a seed in its own


def _lowest(potentials: Array, used: Array) -> Array:
    """The row in use with the least potential, as an index (..., 1, 1)."""
    return np.where(used, potentials, np.inf).argmin(-1)[..., None, None]


def _add_columns(total: DoubleDouble, x: DoubleDouble) -> DoubleDouble:
    """Add each column of x to the one column of the total."""
    for a in range(x[0].shape[-1]):
        total = add(total, (x[0][..., a, None], x[1][..., a, None]))
    return total


def _joined(slopes: DoubleDouble, potentials: DoubleDouble) -> DoubleDouble:
    heads = np.concatenate([slopes[0], potentials[0]], -1)
    return heads, np.concatenate([slopes[1], potentials[1]], -1)


class Affine(NamedTuple):
    """Cell i is where ⟨x − origin, generators[i]⟩ − potentials[i] is greatest."""

    generators: Array  # (..., N, d)
    potentials: Array  # (..., N)
    origin: Array  # (..., 1, d)

    def too_large(self, centre: Array, width: Array) -> Array:
        """Which rows could overflow in a frame. Those with NaN are among them."""
        slopes = np.abs(self.generators).max(-1) / width[..., 0]
        shift = np.abs(centre - self.origin).max(-1) / width[..., 0]
        heights = np.abs(self.potentials) / width[..., 0] ** 2
        return ~((slopes + 1) * (shift + 1) + heights < _LARGEST)

    def rows(self, used: Array, centre: Array) -> DoubleDouble:
        """Those of functions of x − centre."""
        rows = np.concatenate([self.generators, self.potentials[..., None]], -1)
        heads, tails = two_sum(rows, -np.take_along_axis(rows, _lowest(self.potentials, used), -2))
        if not (shift := self.origin - centre).any():
            return heads, tails
        slopes, potentials = (heads[..., :-1], tails[..., :-1]), (heads[..., -1:], tails[..., -1:])
        return _joined(slopes, _add_columns(potentials, multiply(slopes, (shift, 0.0))))


class Power(NamedTuple):
    """Cell i is where |x − seeds[i] − tails[i] + laps[i] × periods|² − weights[i] is least."""

    seeds: Array  # (..., N, d)
    weights: Array  # (..., N)
    tails: Array  # (..., N, d): what rounding took from the seeds
    laps: Array  # (..., N, d): the whole periods that bring each seed into a periodic box
    periods: Array  # (..., 1, d), with 0 between walls

    def taken(self, index: Array) -> "Power":
        """Some rows of a single item."""
        rows = self.seeds[index], self.weights[index], self.tails[index], self.laps[index]
        return Power(*rows, self.periods)

    def too_large(self, centre: Array, width: Array) -> Array:
        """Which rows could overflow in a frame. Those with NaN are among them."""
        squares = (((self.seeds - centre + self.tails) / width) ** 2).sum(-1)
        sizes = squares + np.abs(self.weights) / width[..., 0] ** 2
        return ~((sizes < _LARGEST) & (np.abs(self.laps) < _MOST_LAPS).all(-1))

    def rows(self, used: Array, centre: Array) -> DoubleDouble:
        """Those of functions of x − centre. Along a periodic axis, y is still the seed."""
        spokes = two_sum(self.seeds, -centre)
        if self.tails.any():
            spokes = add(spokes, (self.tails, 0.0))
        if self.laps.any():
            spokes = subtract(spokes, two_product(self.laps, self.periods))
        index = _lowest((spokes[0] ** 2).sum(-1) - self.weights, used)
        weights = self.weights[..., None]
        head, tail, weight = (np.take_along_axis(x, index, -2) for x in (*spokes, weights))
        steps = subtract(spokes, (head, tail))
        squares = multiply(steps, add(spokes, (head, tail)))  # |s|² − |r|² = ⟨s − r, s + r⟩
        heads, tails = _add_columns(two_sum(weight, -weights), squares)
        wraps = self.periods > 0
        slopes = np.where(wraps, spokes[0], steps[0]), np.where(wraps, spokes[1], steps[1])
        return _joined(slopes, (heads / 2, tails / 2))


def in_unit(rows: DoubleDouble, width: Array | float) -> DoubleDouble:
    """The same cells, with lengths measured in widths."""
    inverse = 1 / width, 0.0
    heads, tails = multiply(rows, inverse)
    potentials = multiply((heads[..., -1:], tails[..., -1:]), inverse)
    return _joined((heads[..., :-1], tails[..., :-1]), potentials)
