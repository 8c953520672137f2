"""Samples sorted into compact tiles, and the reductions that a backend supplies on them."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..cells.prune import Candidates, candidates
from ..cells.trees import box_tree, spatial_order
from ..runtime.jit import Array

TILE = 64  # samples in a tile
MERGE = 4  # samples that become one at the next coarser level


class Tiles:
    """Samples in spatial order. Weightless copies of the last one fill the last tile."""

    def __init__(self, points: Array, weights: Array, order: Array | None = None) -> None:
        self.order = spatial_order(points, MERGE) if order is None else order
        self.samples, d = points.shape
        self.count = -(-self.samples // TILE)
        self.z = np.full((d + 1, self.count * TILE), -1.0)  # (x, −1), one sample to a column
        self.z[:d] = points[self.order[-1], :, None]
        self.z[:d, : self.samples] = points.take(self.order, 0).T
        self.weights = self.arrange(weights)
        by_tile = self.z[:d].reshape(d, self.count, TILE)
        self.boxes = box_tree(by_tile.min(2).T, by_tile.max(2).T)
        self.weighted = self.z * self.weights
        self.on_device: dict[str, Any] = {}  # KeOps's copies

    def arrange(self, values: Array) -> Array:
        """Put per-sample values, with the samples last, in the tiles' order."""
        arranged = np.zeros((*values.shape[:-1], self.count * TILE))
        arranged[..., : self.samples] = values.take(self.order, -1)
        return arranged

    def restore(self, arranged: Array) -> Array:
        """The inverse of ``arrange``."""
        values = np.empty((*arranged.shape[:-1], self.samples))
        values[..., self.order] = arranged[..., : self.samples]
        return values

    def candidates(self, affine: Array, slack: Array) -> Candidates:
        """For each tile, the cells that come within their slack of winning in it."""
        return candidates(affine, slack, self.boxes, self.count)

    @cached_property
    def coarser(self) -> "Tiles":
        """Each run of neighbouring samples merged into its barycentre."""
        weights = self.weights.reshape(-1, MERGE).sum(1)
        moments = self.weighted[:-1].reshape(len(self.z) - 1, -1, MERGE).sum(2)
        kept = weights > 0
        points = (moments.compress(kept, 1) / weights[kept]).T
        return Tiles(points, weights[kept], np.arange(len(points)))


class Softmax(Protocol):
    """Reductions over p[s, i], the softmax over the cells i of ⟨z[s], affine[i]⟩ / ε.

    Per-sample arrays are in the tiles' order, with the samples last. A ``covariate`` (c, e) puts
    the factor ⟨c[s], e[i]⟩ − Σⱼ p[s, j] ⟨c[s], e[j]⟩ on each term. None in place of c stands for z.
    """

    value: float  # Σ weight × ε log Σ exp
    moments: Array  # (N, d + 1): Σ weight × p × z

    def to_cells(
        self, payload: Array | None, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        """Σₛ p[s, i] × payload[:, s] for each cell. None stands for weight × z."""

    def to_samples(
        self, payload: Array, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        """Σᵢ p[s, i] × payload[i] for each sample."""

    def overlaps(self) -> tuple[Array | None, Array, Array]:
        """Σ weight × p(1 − p) z zᵀ for each cell; then strong pairs and Σ weight × p p′ z zᵀ.

        A pair may be listed many times, each with a part of its sum. If every pair is listed, the
        first result is None.
        """
