"""The soft argmax as KeOps lazy-tensor reductions, each over the whole batch.

A reduction onto cells has one thread for each, so the samples are cut into runs, which are a second
batch axis. Only a small Hessian, which is a matrix product, is left to dense chunks.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.jit import HUGE
from .base import Covariate, SoftFunctions
from .keops import padded, reduce, winners
from .on_torch import LEADERS, Chunk, SampleRun, TorchBackend, TorchSoftmax, spans

_RUN, _RUNS = 512, 256  # the samples in a run, until there are so many runs
_WIDEST = 8  # with more columns, a formula for z zᵀ takes minutes to compile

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
    return (weight * p * (1 - p).relu() * z.tensorprod(z)).sum(**how)


def _likeliest(z: Any, logits: Any, how: Any) -> Any:
    return (-(z | logits)).argKmin(LEADERS, **how)


class KeopsBackend(TorchBackend):
    """Samples in rows (G, runs, m, columns). Weightless ones fill the last run."""

    def __init__(self, z: Tensor, weights: Tensor, reach: float) -> None:
        super().__init__(z, weights, reach)
        self.run_count = min(-(-z.shape[-1] // _RUN), _RUNS)
        self.rows, self.masses = padded(self.in_runs(z)), self.in_runs(self.weights)

    def in_runs(self, values: Tensor) -> Tensor:
        """From (B, columns, M)."""
        rows = pad(values.mT, (0, 0, 0, -values.shape[-1] % self.run_count))
        return rows.unflatten(1, (self.run_count, -1))

    def softmax(self, functions: SoftFunctions) -> "KeopsSoftmax":
        return KeopsSoftmax(self, functions)

    def scores(self, generators: Tensor, which: Tensor) -> None:
        """A formula finds them as it goes."""


class KeopsSoftmax(TorchSoftmax):
    """The reductions of ``Softmax``, on any device that KeOps supports."""

    backend: KeopsBackend

    def __init__(self, backend: KeopsBackend, functions: SoftFunctions) -> None:
        super().__init__(backend, functions)
        self.z, self.weights = backend.rows, backend.masses
        if len(self.z) > 1:
            self.z, self.weights = self.z[functions.which], self.weights[functions.which]
        self.logits = functions.affine / self.eps
        self.logits[..., -1:].add_(functions.unused, alpha=HUGE)
        self.table = padded(self.logits)[:, None]

    @cached_property
    def winners(self) -> Tensor:
        """Each sample's likeliest cell."""
        return winners(self.z, self.table)

    def _at_winners(self, rows: Tensor, table: Tensor) -> Tensor:
        """The first part of a shift, and room for the second."""
        return pad((rows * table.take_along_dim(self.winners, 2)).sum(3, keepdim=True), (0, 1))

    @cached_property
    def shift(self) -> Tensor:
        """log Σ exp. Shares are taken relative to the winner's first, so that none overflows."""
        shift = self._at_winners(self.z, self.table)
        shift[..., 1] = self._sum(torch.ones_like(self.table), False, shift)[..., 0].log()
        return shift

    def _sum(
        self, payload: Tensor, to_cells: bool, shift: Tensor, factor: tuple[Tensor, ...] = ()
    ) -> Tensor:
        zero = torch.zeros_like(self.table[..., :2])
        one = self.z, torch.full_like(shift[:1], -0.5), torch.zeros_like(self.table)
        c, m, e = factor or one
        samples, cells = [self.z, shift, c, m], [self.table, zero, e, zero]
        if to_cells:
            return reduce(_weighted_sum, cells, [*samples, payload]).sum(1)
        return reduce(_weighted_sum, samples, [*cells, payload])

    def _factor(self, covariate: Covariate) -> tuple[Tensor, ...]:
        if covariate is None:
            return ()
        c = self.z if covariate[0] is None else padded(self.backend.in_runs(covariate[0]))
        e = padded(covariate[1])[:, None]
        mean = self._at_winners(c, e)
        mean[..., 1] = self._sum(torch.ones_like(e), False, self.shift, (c, mean, e))[..., 0]
        return c, mean, e

    def integrals(self, block: int) -> tuple[Tensor, Tensor]:
        value = (self.weights * self.shift).sum((1, 2, 3))[:, None, None] * self.eps
        return value, self.to_cells(None)[..., -block:]

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        rows = self.weights * self.z if payload is None else padded(self.backend.in_runs(payload))
        sums = self._sum(rows, True, self.shift, self._factor(covariate))
        return sums[..., : self.shape[2]].contiguous()

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        sums = self._sum(padded(payload)[:, None], False, self.shift, self._factor(covariate))
        return sums.flatten(1, 2)[:, : self.backend.z.shape[-1], : self.shape[2]].mT

    def _diagonal(self, block: int) -> Tensor:
        k, width = self.shape[2], self.z.shape[-1]
        if width > _WIDEST:
            return super()._diagonal(block)
        sums = reduce(_variance, [self.table], [self.z, self.shift, self.weights]).sum(1)
        return (sums / self.eps).unflatten(2, (width, width))[..., k - block : k, k - block : k]

    def _leaders(self) -> Iterator[tuple[Chunk, Tensor]]:
        (count, n, k), everyone = self.shape, slice(None)
        for runs in spans(
            self.backend.run_count, self.room // (count * self.z[0, 0].numel() * LEADERS)
        ):
            cells = reduce(_likeliest, [self.z[:, runs]], [self.table]).long().flatten(1, 2).mT
            cells = cells[:, :n]  # it fills up with cell 0
            z, weights, shift = (
                x[:, runs].flatten(1, 2).mT for x in (self.z[..., :k], self.weights, self.shift)
            )
            chosen = self.logits[:, None].take_along_dim(cells[..., None], 2)
            p = ((chosen * z.mT[:, None]).sum(3) - shift[:, :1] - shift[:, 1:]).exp()
            run = SampleRun(z, weights, self.functions.precision)
            yield Chunk(everyone, everyone, run, p, shift), cells


def label_points(points: Tensor, affine: Tensor) -> Tensor:
    """The hard argmax at points (M, d)."""
    z = padded(pad(points, (0, 1), value=-1.0))
    return winners(z[None, None], padded(affine)[None, None]).flatten()
