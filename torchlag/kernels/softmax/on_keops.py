"""The soft argmax as KeOps lazy-tensor reductions. Per-sample data stays on the samples' device."""

from typing import Any

import torch
from torch import Tensor

from ..cells.prune import Candidates
from ..runtime.jit import Array
from .keops import block_ranges, padded, reduce, resident_samples, winners
from .tiles import Tiles

_LEADERS = 8  # each sample links this many of its likeliest cells in the preconditioner
_FAINT = 1e-12  # and lists no pair whose product of shares is less

# Both sides of a term are symmetric, so one formula reduces over the cells or over the samples.
# Each side gives a vector and a shift: the logit is ⟨a, b⟩ − s − t, the factor ⟨c, e⟩ − m − n.
# A shift has two parts, the winner's score and a correction, whose sum would round at small ε.


def _less(score: Any, outer: Any, inner: Any) -> Any:
    return score - (outer[0] + inner[0]) - (outer[1] + inner[1])


def _weighted_sum(a: Any, s: Any, c: Any, m: Any, *inner: Any) -> Any:
    b, t, e, n, payload, how = inner
    return (_less(a | b, s, t).exp() * _less(c | e, m, n) * payload).sum(**how)


def _variance(logits: Any, z: Any, shift: Any, weight: Any, how: Any) -> Any:
    p = ((logits | z) - shift[0] - shift[1]).exp()
    return (weight * p * (1 - p) * z.tensorprod(z)).sum(**how)


def _leaders(z: Any, logits: Any, how: Any) -> Any:
    return (-(z | logits)).argKmin(_LEADERS, **how)


class KeopsSoftmax:
    """The reductions of ``tiles.Softmax``, on any device that KeOps supports."""

    def __init__(
        self, tiles: Tiles, affine: Array, eps: float, near: Candidates, device: torch.device
    ) -> None:
        self.device, self.columns = device, affine.shape[1]
        self.z, self.weights = resident_samples(tiles, device)
        self.over_cells, self.over_samples = block_ranges(near, len(affine), device)
        self.logits = self._send(affine / eps)
        self.winners = winners(self.z, self.logits, self.over_cells)
        # Shares are first taken relative to the winner's, so none overflows and their sum is ≥ 1.
        self.shift = padded((self.z * self.logits[self.winners]).sum(1, keepdim=True), 2)
        self.shift[:, 1] = self._sum(torch.ones_like(self.logits), False)[:, 0].log()
        self.value = eps * float((self.weights * self.shift).sum())
        self.moments = self.to_cells(None)

    def _send(self, table: Array) -> Tensor:
        return padded(torch.from_numpy(table).to(self.device), self.z.shape[1])

    def _sum(
        self, payload: Tensor, to_cells: bool, factor: tuple[Tensor, Tensor, Tensor] | None = None
    ) -> Tensor:
        zero = torch.zeros_like(self.logits[:, :2])
        c, m, e = factor or (
            self.z,
            torch.full_like(self.shift, -0.5),
            torch.zeros_like(self.logits),
        )
        samples, cells = [self.z, self.shift, c, m], [self.logits, zero, e, zero]
        if to_cells:
            return reduce(_weighted_sum, cells, [*samples, payload], self.over_samples)
        return reduce(_weighted_sum, samples, [*cells, payload], self.over_cells)

    def _factor(
        self, covariate: tuple[Array | None, Array] | None
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        if covariate is None:
            return None
        c = self.z if covariate[0] is None else self._send(covariate[0].T)
        e = self._send(covariate[1])
        mean = padded((c * e[self.winners]).sum(1, keepdim=True), 2)
        mean[:, 1] = self._sum(torch.ones_like(e), False, (c, mean, e))[:, 0]
        return c, mean, e

    def to_cells(
        self, payload: Array | None, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        rows = self.weights * self.z if payload is None else self._send(payload.T)
        sums = self._sum(rows, True, self._factor(covariate))
        return sums[:, : self.columns].contiguous().cpu().numpy()

    def to_samples(
        self, payload: Array, covariate: tuple[Array | None, Array] | None = None
    ) -> Array:
        sums = self._sum(self._send(payload), False, self._factor(covariate))
        return sums[:, : self.columns].T.contiguous().cpu().numpy()

    def overlaps(self) -> tuple[Array, Array, Array]:
        (n, width), b = self.logits.shape, self.columns
        diagonal = reduce(
            _variance, [self.logits], [self.z, self.shift, self.weights], self.over_samples
        ).reshape(n, width, width)[:, :b, :b]
        leaders = reduce(_leaders, [self.z], [self.logits], self.over_cells).long().clamp(0, n - 1)
        keys, blocks = [], []
        shares: list[Tensor] = []
        for k in range(min(_LEADERS, n)):
            # Where a tile has too few candidates KeOps fills in cell 0, perhaps a second time.
            fresh = (leaders[:, :k] != leaders[:, k : k + 1]).all(1)
            logit = (self.z * self.logits[leaders[:, k]]).sum(1) - self.shift.sum(1)
            shares.append(logit.exp() * fresh)
            for m in range(k):
                product = shares[k] * shares[m]
                rows = (product > _FAINT).nonzero()[:, 0]
                z, pairs = self.z[rows, :b], leaders[rows, k] * n + leaders[rows, m]
                terms = (self.weights[rows] * product[rows, None] * z)[:, :, None] * z[:, None]
                unique, inverse = pairs.unique(return_inverse=True)
                keys.append(unique)
                blocks.append(terms.new_zeros(len(unique), b, b).index_add_(0, inverse, terms))
        listed = torch.cat([leaders[:0, 0], *keys])
        return (
            diagonal.contiguous().cpu().numpy(),
            torch.stack([listed // n, listed % n], 1).cpu().numpy(),
            torch.cat([diagonal[:0], *blocks]).cpu().numpy(),
        )
