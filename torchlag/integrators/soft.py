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
from ..kernels.softmax.tiles import MERGE, Softmax, Tiles
from ..kernels.steps import heavy_enough
from .cells import Cells, Curvature

Backend = Callable[[Tiles, Array, float, Candidates], Softmax]

_WEAK = 1e-4  # a pair with less of either cell's overlap stays out of the preconditioner
_DIFFUSE = 0.2  # a cell that loses more of its overlap that way gets it back on the diagonal
_COARSEST = 24  # samples to a cell that a coarsened measure keeps
_MOST_BLUR = 1 / 1200  # a hundredth of the variance along an axis, at the width 1


def auto_blur(dimension: int, spacing: float, cell_size: float) -> float:
    """The ε of ``eps="auto"``, for a measure of the width 1.

    It draws points inside C towards the barycentre by about ε over the variance. Above 3D neither
    the spacing nor the cell size is small, however many samples there are, so ε needs a bound.
    """
    blur = 0.1 * spacing * cell_size
    return blur if dimension <= 3 else min(blur, _MOST_BLUR)


class SoftCells:
    """Soft cells, with their derivatives in the affine functions and in the samples."""

    def __init__(
        self, tiles: Tiles, affine: Array, blur: float, softmax: Softmax, reach: float
    ) -> None:
        self.noise = blur * math.exp(-reach)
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
        diagonal, pairs, blocks = self.softmax.overlaps()
        if diagonal is not None:
            pairs, blocks, rest = self._thinned(diagonal, pairs, blocks)
            diagonal = rest[:, -block:, -block:] / self.blur
        blocks = np.ascontiguousarray(blocks[:, -block:, -block:])
        scales = np.full(len(pairs), 1 / self.blur)
        return Curvature(pairs, blocks, scales, diagonal)

    def curve(self, direction: Array) -> Array:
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
    backend: Backend
    reach: float

    smooth = True
    fills_bounds = False
    tie_distance = 0.0

    def __post_init__(self) -> None:
        self.dimension, self.bounds = len(self.barycentre), self.tiles.boxes[1]

    def cells(
        self,
        affine: Array,
        blur: float,
        volumes: Array,
        *,
        near: Cells | None = None,
        least: Array | None = None,
        block: int | None = None,
        groups: Array | None = None,
    ) -> SoftCells | None:
        slack = blur * (self.reach + np.log(volumes.max() / volumes))  # small cells may never win
        softmax = self.backend(self.tiles, affine, blur, self.tiles.candidates(affine, slack))
        if least is not None and not heavy_enough(softmax.moments, least):
            return None
        return SoftCells(self.tiles, affine, blur, softmax, self.reach)

    def coarsened(self, spacing: float, cells: int) -> "SoftIntegrator":
        tiles = self.tiles
        while tiles.samples / MERGE >= max(spacing**-self.dimension, _COARSEST * cells, 1024):
            tiles = tiles.coarser
        return self if tiles is self.tiles else replace(self, tiles=tiles)
