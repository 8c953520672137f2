"""The distribution of sizes and shapes in a map, in a volume, or in a volume's sections."""

from typing import NamedTuple

import numpy as np
import torch

from ...io.labels import Array
from ...tessellation.result import Tessellation, sizes_of
from ..ellipsoids import ball_covariances, ball_volume, diameters, reaches
from ..statistics import from_moments

_UNRESOLVED = 0.01  # of the area is in the smallest grains, of which a map may miss or invent many
_MOST_WEIGHT = 1.5  # of a whole grain. Without a bound, a few large ones would outweigh the rest
_RARELY_WHOLE = 0.25  # a chance to fit in a map
_LEAST_WHOLE = 0.25  # of a phase's area
_THINNEST = 1e-3  # of its squared diameter: the least variance along z of a sliced grain
_SLICES = 8  # through each half of a measured grain's ellipsoid


def quantiles(values: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Each value stands at the middle of its weight."""
    order = np.argsort(values, kind="stable")
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    found: Array = np.interp(levels, middles, values[order])
    return found


class Population(NamedTuple):
    """Grains, or sections of grains. Each entry stands for any number of its like."""

    d: int
    rows: Array  # the grain that each comes from
    diameters: Array
    shares: Array  # of the area in 2D, or of the volume in 3D, in any unit
    covariances: Array | None

    @classmethod
    def of(cls, volumes: Array, covariances: Array | None, d: int) -> "Population":
        """The rows that have a volume."""
        return cls(d, np.arange(len(volumes)), diameters(volumes, d), volumes, covariances).where(
            volumes > 0
        )

    def where(self, kept: Array) -> "Population":
        """Some of the entries."""
        shapes = None if self.covariances is None else self.covariances[kept]
        return Population(self.d, self.rows[kept], self.diameters[kept], self.shares[kept], shapes)

    def stretched(self, stretch: Array) -> "Population":
        """Under a symmetric map (d, d)."""
        shapes = None if self.covariances is None else stretch @ self.covariances @ stretch
        factor = np.linalg.det(stretch) ** (1 / self.d)
        return self._replace(diameters=factor * self.diameters, covariances=shapes)

    def numbers(self) -> Array:
        """How many grains each entry stands for."""
        found: Array = self.shares / (ball_volume(self.d) * self.diameters**self.d)
        return found

    def quartiles(self) -> Array:
        """Those of the diameters, weighted by area or by volume."""
        return quantiles(self.diameters, self.shares, [0.25, 0.5, 0.75])

    def resolved(self) -> "Population":
        """Without the smallest entries, which have 1% of the area between them."""
        order = np.argsort(self.diameters, kind="stable")
        first = np.cumsum(self.shares[order]).searchsorted(_UNRESOLVED * self.shares.sum())
        return self.where(self.diameters >= self.diameters[order[first]])

    def aspect_ratios(self) -> Array:
        """Each entry's, with 0 for one that is flat or unknown."""
        if self.covariances is None:
            return np.zeros(len(self.rows))
        moments = torch.from_numpy(self.shares), torch.from_numpy(self.covariances)
        return np.asarray(from_moments(*moments, self.d).aspect_ratio)

    def shaped(self) -> "Population":
        """The resolved entries that have a shape."""
        resolved = self.resolved()
        return resolved.where(resolved.aspect_ratios() > 0)

    def mean_aspect_ratio(self, by_size: bool = False) -> float | None:
        """The mean over those grains: by number, or by area or volume."""
        if len((shaped := self.shaped()).rows) == 0:
            return None
        weights = shaped.shares if by_size else shaped.numbers()
        return float(np.average(shaped.aspect_ratios(), weights=weights))


def uncut(grains: Population, is_cut: Array, phases: Array, sides: Array) -> Population:
    """A map's grains as they would be if its edge cut none. The flags and phases are by row.

    Cut grains are left out. A large grain is more often cut, so each whole one is weighted by the
    inverse of its chance to fit within the map's sides, after Miles and Lantuéjoul. A grain that
    could hardly fit keeps its area, as do those of a phase that is mostly cut. So does each phase.
    """
    shares, spreads = grains.shares.copy(), grains.covariances
    if spreads is None:
        spreads = ball_covariances(shares, 2)
    chances = np.maximum(1 - 2 * reaches(spreads) / sides, 0).prod(1)
    for phase in np.unique(phases):
        own = (phases[grains.rows] == phase) & (chances >= _RARELY_WHOLE)
        whole = shares[own] * ~is_cut[grains.rows[own]]
        if whole.sum() > _LEAST_WHOLE * shares[own].sum():
            weighted = whole * np.minimum(1 / chances[own], _MOST_WEIGHT)
            shares[own] = weighted * (shares[own].sum() / weighted.sum())
    return grains._replace(shares=shares).where(shares > 0)


def sliced(grains: Population) -> Population:
    """The sections across z of 3D grains, each of which counts as its ellipsoid or its ball."""
    heights = (np.arange(_SLICES) + 0.5) / _SLICES
    areas, count = np.tile(1 - heights**2, len(grains.rows)), len(grains.rows)
    grains = grains.where(np.repeat(np.arange(count), _SLICES))
    sizes, shapes = grains.diameters * np.sqrt(areas), None
    if (whole := grains.covariances) is not None:
        depths = np.maximum(whole[:, 2:, 2:], _THINNEST * grains.diameters[:, None, None] ** 2)
        shapes = whole[:, :2, :2] - whole[:, :2, 2:] * whole[:, 2:, :2] / depths
        sizes *= np.sqrt(grains.diameters / (2 * np.sqrt(5 * depths[:, 0, 0])))
    return Population(2, grains.rows, sizes, grains.shares * areas, shapes)


def of_cells(cells: Tessellation) -> Population:
    """Those that are not empty."""
    covariances = sizes_of(cells, "statistics").covariances.numpy()
    return Population.of(cells.volumes.numpy(), covariances, cells.measure.dimension)


def of_sections(cells: Tessellation, count: int) -> Population:
    """The cells in so many planes across z, which are evenly spaced."""
    lower, upper = cells.measure.bounds[:, 2].tolist()
    heights = lower + (upper - lower) * (np.arange(count) + 0.5) / count
    planes = [of_cells(cells.section("z", height)) for height in heights]
    return Population(2, *(np.concatenate(parts) for parts in list(zip(*planes, strict=True))[1:]))
