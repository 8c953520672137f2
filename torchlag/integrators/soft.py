"""Soft cells of weighted samples, written once over the reductions that a backend supplies.

The maximum becomes ε log Σ exp(⟨z, affine[i]⟩ / ε). The prior vᵢ of the usual form is folded into
φᵢ, so these potentials are already those of the hard cells. With p a sample's softmax, the Hessian
is the mean of (diag p − p pᵀ) ⊗ z zᵀ / ε: a graph Laplacian whose pair (i, j) weighs pᵢ pⱼ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.cells.prune import Candidates
from ..kernels.linear.sparse import laplacian
from ..kernels.runtime.jit import Array
from ..kernels.softmax.on_numba import NumbaSoftmax
from ..kernels.softmax.tiles import MERGE, Softmax, Tiles
from .cells import Curvature, heavy_enough

Backend = Callable[[Tiles, Array, float, Candidates], Softmax]

_WEAK = 1e-4  # a pair with less of either cell's overlap stays out of the preconditioner
_DIFFUSE = 0.2  # a cell that loses more of its overlap that way gets it back on the diagonal
_COARSEST = 24  # samples to a cell that a coarsened measure keeps
_REACHES = 15.0, 37.0  # a share of e to minus the second is lost in float64
_QUANTILES_FROM = 20_000  # merged samples, at most
_MOST_BLUR = 1 / 1200  # a hundredth of the variance along an axis, at the width 1


def auto_blur(measure: "SoftIntegrator", cells: Array) -> Array:
    """The ε of ``eps="auto"`` for each number of cells, for a measure of the width 1.

    It draws points inside C towards the barycentre by about ε over the variance. Above 3D neither
    the spacing nor the cell size is small, however many samples there are, so ε needs a bound.
    """
    root = -1 / measure.dimension
    blur = 0.1 * measure.tiles.samples**root * cells**root
    return blur if measure.dimension <= 3 else np.minimum(blur, _MOST_BLUR)


def reach_for(tolerance: float) -> float:
    """The ``reach`` that skips only what a tolerance can't see."""
    return min(max(2 - math.log(tolerance), _REACHES[0]), _REACHES[1])


class SoftCells:
    """Soft cells, with their derivatives in the affine functions and in the samples."""

    def __init__(
        self, tiles: Tiles, affine: Array, blur: float, softmax: Softmax, reach: float
    ) -> None:
        self.noise = blur * math.exp(-reach)  # the error in the value, beyond its rounding
        self.tiles, self.affine, self.blur, self.softmax = tiles, affine, blur, softmax
        self.value, self.moments = softmax.value, softmax.moments

    def _thinned(self, diagonal: Array, pairs: Array, blocks: Array) -> tuple[Array, Array, Array]:
        """Each strong pair once, and the diagonal that stands for the others."""
        n, overlap = len(diagonal), diagonal[:, -1, -1]
        merged = laplacian(n, pairs, blocks, np.ones(len(pairs)))
        i, j = np.repeat(np.arange(n), np.diff(merged.starts)), merged.columns
        weights = -merged.blocks[:, -1, -1]
        kept = (i < j) & (weights > _WEAK * np.minimum(overlap[i], overlap[j]))
        pairs, blocks = np.stack([i[kept], j[kept]], 1), -merged.blocks[kept]
        listed = laplacian(n, pairs, blocks, np.ones(len(pairs)))
        rest = diagonal - listed.blocks[listed.starts[:-1]]
        rest[rest[:, -1, -1] <= _DIFFUSE * overlap] = 0
        return pairs, blocks, rest

    def curvature(self, block: int) -> Curvature:
        """The Hessian in the last ``block`` columns: all d + 1, or the potentials alone."""
        diagonal, pairs, blocks = self.softmax.overlaps()
        if diagonal is not None:
            pairs, blocks, rest = self._thinned(diagonal, pairs, blocks)
            diagonal = rest[:, -block:, -block:] / self.blur
        blocks = np.ascontiguousarray(blocks[:, -block:, -block:])
        scales = np.full(len(pairs), 1 / self.blur)
        if diagonal is None:
            return Curvature(pairs, blocks, scales)

        def curve(direction: Array) -> Array:
            whole = np.zeros_like(self.affine)
            whole[:, -block:] = direction
            return np.ascontiguousarray(self.curve(whole)[:, -block:])

        return Curvature(pairs, blocks, scales, diagonal, curve)

    def curve(self, direction: Array) -> Array:
        """The whole Hessian times a direction of shape (N, d + 1)."""
        return self.softmax.to_cells(None, (None, direction)) / self.blur

    def pull_back(self, direction: Array) -> tuple[Array, Array]:
        """The gradient of ⟨direction, moments⟩ in the samples' points (M, d) and weights (M,)."""
        tiles = self.tiles
        mean = self.softmax.to_samples(direction)
        drift = self.softmax.to_samples(self.affine, (None, direction)) / self.blur
        points = tiles.weights * (mean + drift)[:-1]
        return tiles.restore(points).T, tiles.restore((mean * tiles.z).sum(0))

    def push_forward(self, points: Array, weights: Array) -> Array:
        """The change in the moments for a change in the samples: the adjoint of ``pull_back``."""
        tiles = self.tiles
        moves = tiles.arrange(np.vstack([points.T, np.zeros(len(points))]))
        direct = self.softmax.to_cells(tiles.weights * moves + tiles.arrange(weights) * tiles.z)
        return direct + self.softmax.to_cells(None, (moves, self.affine)) / self.blur


@dataclass
class SoftIntegrator:
    """The ``Integrator`` of samples. A cell further than ``reach`` × ε from winning is skipped."""

    tiles: Tiles
    barycentre: Array
    spread: float
    quantiles: Array
    backend: Backend = NumbaSoftmax
    reach: float = _REACHES[0]

    smooth = True
    fills_bounds = False
    tie_distance = 0.0

    def __post_init__(self) -> None:
        self.dimension, self.bounds = len(self.barycentre), self.tiles.boxes[1]

    @classmethod
    def of_samples(cls, points: Array, weights: Array) -> "SoftIntegrator":
        """Sort some samples into tiles."""
        tiles = coarse = Tiles(points, weights / weights.sum())
        while coarse.samples > _QUANTILES_FROM:
            coarse = coarse.coarser
        quantiles = []
        for axis in coarse.z[:-1]:
            order = np.argsort(axis)
            below = np.cumsum(coarse.weights[order]) - coarse.weights[order] / 2
            quantiles.append(np.interp(np.linspace(0, 1, 65), below, axis[order]))
        barycentre = tiles.weighted[:-1].sum(1)
        offsets = tiles.z[:-1] - barycentre[:, None]
        spread = math.sqrt(np.einsum("s,as,as->", tiles.weights, offsets, offsets))
        return cls(tiles, barycentre, spread or 1.0, np.array(quantiles))

    def cells(
        self, affine: Array, blur: float, volumes: Array, least: Array | None = None
    ) -> SoftCells | None:
        """Integrate over the cells, or return None if one has less than its ``least`` mass."""
        slack = blur * (self.reach + np.log(volumes.max() / volumes))  # small cells may never win
        softmax = self.backend(self.tiles, affine, blur, self.tiles.candidates(affine, slack))
        if least is not None and not heavy_enough(softmax.moments, least):
            return None
        return SoftCells(self.tiles, affine, blur, softmax, self.reach)

    def coarsened(self, spacing: float, cells: int) -> "SoftIntegrator":
        """A cheaper measure that is as good where nothing finer than ``spacing`` matters."""
        tiles = self.tiles
        while tiles.samples / MERGE >= max(spacing**-self.dimension, _COARSEST * cells, 1024):
            tiles = tiles.coarser
        return self if tiles is self.tiles else replace(self, tiles=tiles)
