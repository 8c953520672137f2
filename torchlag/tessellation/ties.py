"""Rows whose generators are tied: their merged cell, and how they share its points.

No plane parts such rows, and each has the merged cell's centroid. So a point goes to one of them by
a hash of its place, with chances in proportion to their volumes.
"""

import numpy as np

from ..ops.runtime.jit import Array

# The hash is constant on the cubes of a grid, so that rounding a point seldom changes its label.
# Their side, in widths, and an offset that keeps their faces off any lattice of points.
_SIDE, _OFFSET = 2.0**-30, 0.381966
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(words: Array) -> Array:
    """The output function of SplitMix64."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ words >> np.uint64(31))


def _uniform(points: Array) -> Array:
    """A number in [0, 1) for each point (M, d), the same on any machine."""
    cubes = np.floor(points / _SIDE + _OFFSET).view(np.uint64)
    salts = np.arange(1, points.shape[1] + 1, dtype=np.uint64) * _GOLDEN
    return (_mixed(_mixed(cubes + salts).sum(1)) >> np.uint64(11)) * 2.0**-53


class Ties:
    """The groups of a single tessellation, which are numbered from 0, with −1 outside a mask."""

    def __init__(self, groups: Array, shares: Array) -> None:
        used = np.flatnonzero(groups >= 0)
        self.groups, self.shares = groups, shares
        self.members = used[groups[used].argsort(kind="stable")]  # the rows, group by group
        self.counts = np.bincount(groups[used])
        self.starts = self.counts.cumsum() - self.counts
        self.leaders = self.members[self.starts]  # each group's first row
        self.is_tied = (groups >= 0) & (self.counts[groups] > 1)

    def merged(self, potentials: Array, eps: float) -> Array:
        """Each group's potential. With ε > 0 its soft cell is then the sum of its rows'."""
        own = potentials[self.members]
        least = np.minimum.reduceat(own, self.starts)
        if eps == 0:
            return least
        with np.errstate(over="ignore"):
            powers = np.exp((np.repeat(least, self.counts) - own) / eps)
        return least - eps * np.log(np.add.reduceat(powers, self.starts))

    def dealt(self, rows: Array, points: Array) -> Array:
        """For points (M, d) in the measure's frame, a row of the same group as each of these."""
        shares = self.shares[self.members].clip(1e-300, 1)
        totals = np.repeat(np.add.reduceat(shares, self.starts), self.counts)
        ends, groups = (shares / totals).cumsum(), self.groups[rows]  # group g spans g to g + 1
        places, first = ends.searchsorted(groups + _uniform(points), "right"), self.starts[groups]
        return self.members[places.clip(first, first + self.counts[groups] - 1)]
