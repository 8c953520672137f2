"""Soft cells of weighted samples, written once over the reductions that a backend supplies.

The maximum becomes ε log Σ exp(⟨z, affine[i]⟩ / ε). The prior vᵢ of the usual form is folded into
φᵢ, so these potentials are already those of the hard cells. Tensors stay on the samples' device,
and a sum onto the cells is also one over the ranks that share the samples.
"""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.jit import Array
from ..shards import Shards
from .backends import hold
from .base import Effort, Functions, Overlaps, send
from .tiles import MERGE

_COARSEST = 24  # samples to a cell that a coarsened measure keeps
_REACHES = 15.0, 37.0  # a share of e to minus the second is lost in float64
SMOOTHING = 0.1  # of the sample spacing × the cell size: the ε that hides single samples
MOST_EPS = 1 / 1200  # above 3D, where neither is small: a hundredth of the variance, at the width 1
_ONE_POINT = 1e-20  # the variance below which samples are taken to have the spread 1
_BINS, _BULK = 256, 0.5  # of a histogram, which are even within so many widths and grow beyond


def smooth_eps(samples: Any, cells: Any, d: int) -> Any:
    """The ε that hides so many round samples in so many cells, at the width 1."""
    return SMOOTHING * (samples * cells) ** (-1 / d)


class SoftIntegrator:
    """G measures, from their samples z = (x, −1) as (G, d + 1, M) and their weights (G, M).

    If G is not 1, each item of a batch has its own. A measure with no mass is replaced by a point
    at the origin, which passes no gradient to its samples.
    """

    def __init__(
        self, z: Tensor, weights: Tensor, shards: Shards, backend: str, tolerance: float,
        memory: dict[str, Any],
    ) -> None:  # fmt: skip
        self.z, self.shards, self.dimension = z, shards, z.shape[1] - 1
        (counts,) = shards.sum((weights > 0).sum(1).double())
        self.has_mass = (counts > 0)[:, None]
        weights = torch.where(self.has_mass, weights, 1.0)
        z[:, :-1] *= self.has_mass[..., None]
        weighted = z * weights[:, None]
        moments, squares = shards.sum(weighted.sum(2), weighted.mul_(z)[:, :-1].sum((1, 2)))
        self.total = -moments[:, -1:]
        self.weights, self.barycentre = weights / self.total, moments[:, :-1] / self.total
        variance = squares / self.total[:, 0] - self.barycentre.square().sum(1)
        variance, counts = shards.read(variance, counts)
        self.count, self.is_empty = np.maximum(counts, 1), counts == 0
        self.is_point = variance <= _ONE_POINT
        self.spread = np.sqrt(np.where(self.is_point, 1.0, variance))
        self.reach = min(max(2 - math.log(tolerance), _REACHES[0]), _REACHES[1])
        self.name, self.memory = backend, memory
        self.which: Array | None = None

    @cached_property
    def backend(self) -> Any:
        """The reductions."""
        return hold(self.name, self.z, self.weights, self.reach, self.memory)

    @cached_property
    def depth(self) -> int:
        """The highest level of merged samples. Ranks would not agree on one."""
        return 0 if self.shards.name else int(self.backend.depth)

    @cached_property
    def covariance(self) -> Tensor:
        """(G, d, d)."""
        offsets = self.z[:, :-1] - self.barycentre[..., None]
        return self.shards.sum((offsets * self.weights[:, None]) @ offsets.mT)[0]

    def measures_of(self, items: int) -> Array:
        """Each item's measure."""
        return np.arange(items) % len(self.z) if self.which is None else self.which

    def of_item(self, item: int) -> "SoftIntegrator":
        """For a batch that is only that item."""
        _ = self.backend, self.histograms  # so that the copies share them
        own = copy.copy(self)
        own.which = np.array([item % len(self.z)])
        return own

    def grainy_blur(self, cells: Array, which: Array) -> Array:
        """The ε below which single samples shape the cells of items with so many."""
        blur: Array = smooth_eps(self.count[which], cells, self.dimension)
        return blur if self.dimension <= 3 else blur.clip(max=MOST_EPS)

    def level_for(self, spacing: Array, cells: Array, which: Array) -> Array:
        """The coarsest samples that are as good, where nothing finer than ``spacing`` matters."""
        spare = self.count[which] * np.minimum(spacing**self.dimension, 1 / (_COARSEST * cells))
        levels = np.log(np.maximum(spare, 1)) / math.log(MERGE)
        return np.minimum(levels.astype(np.int64), self.depth)

    @cached_property
    def histograms(self) -> tuple[Tensor, Tensor]:
        """Edges along each axis, and the mass below each: (G, d, bins + 1). They need no sort."""
        places = (self.z[:, :-1] / _BULK).asinh_().mul_(self.weights[:, None] > 0)
        ends = places.new_zeros(2, *places.shape[:2], 1)
        if places.numel():
            ends = torch.stack([-places.amin(2, keepdim=True), places.amax(2, keepdim=True)])
        below, above = self.shards.most(ends)
        step = (below + above).clamp_(min=1e-300) / _BINS
        bins = places.add_(below).div_(step).clamp_(0, _BINS - 1).long().add_(1)
        masses = places.new_zeros(*places.shape[:2], _BINS + 1)
        (masses,) = self.shards.sum(
            masses.scatter_add_(2, bins, self.weights[:, None].expand_as(bins))
        )
        edges = torch.arange(_BINS + 1, device=step.device) * step - below
        return _BULK * edges.sinh_(), masses.cumsum(2)

    def quantiles(self, shares: Tensor, which: Array) -> Tensor:
        """The places (B, d, n) below which each axis has these shares of the mass, about."""
        edges, masses = (table.index_select(0, send(which, table)) for table in self.histograms)
        after = torch.searchsorted(masses, shares.contiguous()).clamp_(1, _BINS)
        low, high = masses.gather(2, after - 1), masses.gather(2, after)
        along = ((shares - low) / (high - low).clamp_(min=1e-300)).clamp_(0, 1)
        return edges.gather(2, after - 1).lerp_(edges.gather(2, after), along)

    def prices(self, cells: int, block: int) -> Array:
        """Those of ``Backend``, alike on all ranks."""
        prices = torch.tensor(self.backend.prices(cells, block), device="cpu")
        return self.shards.most(prices * (self.z.shape[2] > 0)).numpy()


class SoftCells:
    """Soft cells, with their derivatives in the affine functions and in the samples."""

    def __init__(self, measure: SoftIntegrator, functions: Functions) -> None:
        self.measure, self.functions, self.shards = measure, functions, measure.shards
        self.softmax = measure.backend.softmax(functions)

    @cached_property
    def blur(self) -> Tensor:
        """(B, 1, 1)."""
        return send(self.functions.blur[:, None, None], self.functions.affine)

    def integrals(self) -> tuple[Tensor, ...]:
        """The integral of the soft maximum (B,), and the moments (B, N, d + 1)."""
        return self.shards.sum(*self.softmax.integrals())

    def overlaps(self, block: int, effort: Effort) -> Overlaps:
        """The Hessian in the last ``block`` columns: all d + 1, or the potentials alone."""
        links, rest = self.softmax.overlaps(block, effort)
        if links is None:
            return Overlaps(None, *self.shards.sum(rest))
        return Overlaps(*self.shards.sum(links, rest))

    def curve(self, direction: Tensor) -> Tensor:
        """The whole Hessian times a direction (B, N, d + 1)."""
        return self.shards.sum(self.softmax.to_cells(None, (None, direction)))[0] / self.blur

    def _samples(self) -> tuple[Tensor, ...]:
        measure = self.measure
        weights = measure.weights * measure.has_mass
        tables = measure.z, weights[:, None], (measure.total / measure.has_mass)[:, None]
        if len(measure.z) == 1:
            return tables
        return tuple(table[send(self.functions.which, table)] for table in tables)

    def vjp(self, direction: Tensor, is_wanted: bool) -> tuple[Tensor, Tensor]:
        """The gradient of ⟨direction, moments⟩ in the points (B, M, d) and the weights (B, M).

        A rank that does not want it gets none, but the others need its part of their mean.
        """
        z, weights, total = self._samples()
        mean = self.softmax.to_samples(direction)
        gains = (mean * z).sum(1, keepdim=True)
        (level,) = self.shards.sum((gains * weights).sum(2, keepdim=True))
        if not is_wanted:
            return mean[:, :-1, :0].mT, gains[:, 0, :0]
        drift = self.softmax.to_samples(self.functions.affine, (None, direction)) / self.blur
        return (weights * (mean + drift))[:, :-1].mT, ((gains - level) / total)[:, 0]

    def jvp(self, points: Tensor, gains: Tensor) -> Tensor:
        """The change in the moments for a change in the samples: the adjoint of ``vjp``."""
        z, weights, total = self._samples()
        moves = torch.nn.functional.pad(points, (0, 1)).mT
        (gained,) = self.shards.sum(gains.sum(1)[:, None, None])
        shares = (gains[:, None] - weights * gained) / total
        direct = self.softmax.to_cells(weights * moves + shares * z)
        drift = self.softmax.to_cells(None, (moves, self.functions.affine)) / self.blur
        return self.shards.sum(direct + drift)[0]
