"""Soft cells of weighted samples, written once over the reductions that a backend supplies.

The maximum becomes ε log Σ exp(⟨z, affine[i]⟩ / ε). The prior vᵢ of the usual form is folded into
φᵢ, so these potentials are already those of the hard cells. Tensors stay on the samples' device,
and a sum onto the cells is also one over the ranks that share the samples.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.jit import Array
from ..shards import Shards
from .backends import hold
from .base import Approximation, Overlaps, SoftFunctions

_REACHES = 15.0, 37.0  # a share of e to minus the second is lost in float64
_ONE_POINT = 1e-20  # the variance below which samples are taken to have the spread 1
_SERIAL = 2**15  # entries up to which torch wakes no thread, as a matrix product would, to spin
_BINS, _BULK = 256, 0.5  # of a histogram, which are even within so many widths and grow beyond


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
        weighted = offsets * self.weights[:, None]
        if offsets.numel() * self.dimension < _SERIAL:
            return self.shards.sum((weighted[:, None] * offsets[:, :, None]).sum(3))[0]
        return self.shards.sum(weighted @ offsets.mT)[0]

    def measures_of(self, items: int) -> Array:
        """Each item's measure."""
        return np.arange(items) % len(self.z) if self.which is None else self.which

    def of_item(self, item: int) -> "SoftIntegrator":
        """For a batch that is only that item."""
        _ = self.backend, self.histograms  # so that the copies share them
        own = copy.copy(self)
        own.which = np.array([item % len(self.z)])
        return own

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

    def quantiles(self, shares: Tensor, which: Tensor) -> Tensor:
        """The places (B, d, n) below which each axis has these shares of the mass, about."""
        edges, masses = (table.index_select(0, which) for table in self.histograms)
        after = torch.searchsorted(masses, shares.contiguous()).clamp_(1, _BINS)
        low, high = masses.gather(2, after - 1), masses.gather(2, after)
        along = ((shares - low) / (high - low).clamp_(min=1e-300)).clamp_(0, 1)
        return edges.gather(2, after - 1).lerp_(edges.gather(2, after), along)

    def weights_vjp(self, on_shares: Tensor, which: Tensor) -> Tensor:
        """From a gradient (B, M) in the weights that sum to 1, that in the weights as given."""
        (mean,) = self.shards.sum((on_shares * self.weights[which]).sum(1, keepdim=True))
        return (on_shares - mean) * (self.has_mass / self.total)[which]

    def weights_jvp(self, in_weights: Tensor, which: Tensor) -> Tensor:
        """The adjoint of that."""
        (gained,) = self.shards.sum(in_weights.sum(1, keepdim=True))
        return (in_weights - self.weights[which] * gained) * (self.has_mass / self.total)[which]

    def prices(self, cells: int, block: int) -> Sequence[float]:
        """Those of ``Backend``, alike on all ranks. Ranks can't add up lists of pairs."""
        prices: Sequence[float] = self.backend.prices(cells, block)
        if not self.shards.name:
            return prices
        own = prices[: Approximation.SPARSE] if self.z.shape[2] else [0.0] * Approximation.SPARSE
        return [*self.shards.most(torch.tensor(own, device="cpu")).tolist(), math.inf]


class SoftCells:
    """Soft cells, with their derivatives in the affine functions and in the samples."""

    def __init__(self, measure: SoftIntegrator, functions: SoftFunctions) -> None:
        self.measure, self.functions, self.shards = measure, functions, measure.shards
        self.softmax, self.eps = measure.backend.softmax(functions), functions.eps

    def integrals(self, block: int) -> tuple[Tensor, ...]:
        """The integral of the soft maximum (B, 1, 1), and the moments (B, N, block)."""
        return self.shards.sum(*self.softmax.integrals(block))

    def overlaps(self, block: int, approximation: Approximation) -> Overlaps:
        """The integral's Hessian, or a part of it."""
        parts = self.softmax.overlaps(block, approximation)
        return Overlaps(*(None if x is None else self.shards.sum(x)[0] for x in parts))

    def hessian_product(self, direction: Tensor) -> Tensor:
        """The integral's whole Hessian times a direction (B, N, d + 1)."""
        return self.shards.sum(self.softmax.to_cells(None, (None, direction)))[0] / self.eps

    def _samples(self) -> tuple[Tensor, Tensor]:
        """Each item's z and weights, or the one measure's."""
        z, weights = self.measure.z, (self.measure.weights * self.measure.has_mass)[:, None]
        return (
            (z, weights)
            if len(z) == 1
            else (z[self.functions.which], weights[self.functions.which])
        )

    def vjp(self, direction: Tensor, is_wanted: bool) -> tuple[Tensor, Tensor]:
        """The gradient of ⟨direction, moments⟩ in the points (B, M, d) and the weights (B, M).

        A rank that does not want it gets none, but the others need its part of their mean.
        """
        (z, weights), mean = self._samples(), self.softmax.to_samples(direction)
        on_weights = self.measure.weights_vjp((mean * z).sum(1), self.functions.which)
        if not is_wanted:
            return mean[:, :-1, :0].mT, on_weights[:, :0]
        drift = self.softmax.to_samples(self.functions.affine, (None, direction)) / self.eps
        return (weights * (mean + drift))[:, :-1].mT, on_weights

    def jvp(self, in_points: Tensor, in_weights: Tensor) -> Tensor:
        """The change in the moments for a change in the samples: the adjoint of ``vjp``."""
        (z, weights), moves = self._samples(), torch.nn.functional.pad(in_points, (0, 1)).mT
        in_shares = self.measure.weights_jvp(in_weights, self.functions.which)[:, None]
        direct = self.softmax.to_cells(weights * moves + in_shares * z)
        drift = self.softmax.to_cells(None, (moves, self.functions.affine)) / self.eps
        return self.shards.sum(direct + drift)[0]
