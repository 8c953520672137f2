"""Rows whose generators are tied: their merged cell, and how they share its points.

No plane parts such rows, and each has the merged cell's centroid. So a point goes to one of them by
a hash of its place, with chances in proportion to their volumes.
"""

import numpy as np
import torch
from torch import Tensor

from ..ops.runtime.jit import Array

# The hash is constant on the cubes of a grid, so that rounding a point seldom changes its label.
# Their side, in widths, and an offset that keeps their faces off any lattice of points.
_SIDE, _OFFSET = 2.0**-30, 0.381966
# Those of SplitMix64. torch computes with signed words, which have the same bits.
_GOLDEN, _FIRST, _SECOND = (
    word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def _shifted(words: Tensor, bits: int) -> Tensor:
    """The logical shift to the right."""
    return (words >> bits) & (2 ** (64 - bits) - 1)


def _mixed(words: Tensor) -> Tensor:
    """The output function of SplitMix64."""
    words = (words ^ _shifted(words, 30)) * _FIRST
    words = (words ^ _shifted(words, 27)) * _SECOND
    return words ^ _shifted(words, 31)


def _uniform(points: Tensor) -> Tensor:
    """A number in [0, 1) for each point (M, d), the same on any machine."""
    cubes = (points / _SIDE + _OFFSET).floor().view(torch.int64)
    salts = torch.arange(1, points.shape[1] + 1, device=points.device) * _GOLDEN
    return _shifted(_mixed(_mixed(cubes + salts).sum(1)), 11).double() * 2.0**-53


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

    def assign(self, rows: Tensor, points: Tensor) -> Tensor:
        """For points (M, d) in the measure's frame, a row of the same group as each of these."""
        shares = self.shares[self.members].clip(1e-300, 1)
        totals = np.repeat(np.add.reduceat(shares, self.starts), self.counts)
        tables = (shares / totals).cumsum(), self.groups, self.members, self.starts, self.counts
        ends, groups, members, starts, counts = (
            torch.from_numpy(x).to(rows.device) for x in tables
        )
        own = groups[rows]  # group g spans g to g + 1
        places = torch.searchsorted(ends, own + _uniform(points), right=True)
        return members[places.clamp(starts[own], (starts + counts - 1)[own])]
