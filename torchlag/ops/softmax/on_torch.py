"""The soft argmax as dense products in chunks: any device, any dimension, nothing to compile.

It is also the plain reference for the other backends.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.jit import HUGE
from .base import (
    Approximation,
    Covariate,
    Overlaps,
    PairList,
    Precision,
    SoftFunctions,
    as_laplacian,
    diagonal_blocks,
    laplacian_of_pairs,
)

CHUNKS = {"cpu": 2**19}  # entries of B × N × M in hand at once: a CPU's should fit its cache,
CHUNK = 2**25  # and any other device's should outlast the launch of a kernel
KEPT = 4  # chunks that a solve may keep of one array
LAUNCHES = 8  # how much dearer a product is off the CPU, being dozens of small kernels: a guess
LEADERS = 6  # each sample links this many of its likeliest cells in the strong pairs
_ROUGH = 128  # samples of a chunk that a rough block takes one by one
_THINNED = 2**15  # entries of a chunk from which it pays to drop the samples that are not shared
_LOG2E = 1 / math.log(2)  # a CPU's exp2 is three times as fast as its exp


def chunk_size(device: torch.device) -> int:
    """The most entries of an M × N array to hold."""
    return CHUNKS.get(device.type, CHUNK)


def spans(total: int, most: int) -> list[slice]:
    """Even parts of ``range(total)``, of at most ``most`` or else of one."""
    parts = -(-total // max(most, 1))
    return [slice(total * k // parts, total * (k + 1) // parts) for k in range(parts)]


def _part(tensor: Tensor, span: slice, axis: int = 0) -> Tensor:
    """A slice along an axis. The whole costs no operator call."""
    length = span.stop - span.start
    return tensor if length == tensor.shape[axis] else tensor.narrow(axis, span.start, length)


class SampleRun:
    """The m samples z (b, k, m) of b items and their weights (b, 1, m), and the forms of them."""

    def __init__(self, z: Tensor, weights: Tensor, precision: Precision) -> None:
        self.z, self.weights, self.precision = z, weights, precision
        self.weighted = functools.cache(
            lambda block: (z[:, -block:] * weights).to(precision.shares).mT
        )
        self.roots = functools.cache(
            lambda block: (z[:, -block:] * weights.sqrt()).to(precision.hessian)
        )

    @cached_property
    def narrow_z(self) -> Tensor:
        """In the shares' type, whose range a sample with no weight may be beyond."""
        return (
            self.z
            if self.precision.shares == self.z.dtype
            else self.z.where(self.weights > 0, 0).float()
        )


class Chunk(NamedTuple):
    """The shares of some items in some samples."""

    items: slice
    samples: slice
    run: SampleRun
    p: Tensor  # (b, N, m)
    tops: Tensor  # (b, 1, m): log₂ Σ exp


def _total(chunks: Iterable[Chunk], terms: Callable[[Chunk], Sequence[Tensor]]) -> list[Tensor]:
    """Each item's sums of some terms (b, ...) over its chunks."""

    def add(sums: Sequence[Tensor], more: Sequence[Tensor]) -> Sequence[Tensor]:
        return [own.double().add_(other) for own, other in zip(sums, more, strict=True)]

    runs = itertools.groupby(chunks, lambda chunk: chunk.items)
    parts = [functools.reduce(add, map(terms, run)) for _, run in runs]
    return list(parts[0]) if len(parts) == 1 else [*map(torch.cat, zip(*parts, strict=True))]


def _sum_of_products(pairs: Iterator[tuple[Tensor, Tensor]]) -> Tensor:
    total = torch.bmm(*next(pairs))
    for left, right in pairs:
        total.baddbmm_(left, right)
    return total


class TorchBackend:
    """The ``Backend`` that needs no other form of the samples."""

    depth = 0

    def __init__(self, z: Tensor, weights: Tensor, reach: float) -> None:
        self.z, self.weights, self.reach = z, weights[:, None], reach
        self.runs: dict[tuple[int, Precision], SampleRun] = {}

    @cached_property
    def mean_square(self) -> Tensor:
        """The mean of z zᵀ, (G, k, k)."""
        return self.z * self.weights @ self.z.mT / (self.weights.sum(2, keepdim=True) + 1 / HUGE)

    def of_items(self, table: Tensor, which: Tensor) -> Tensor:
        """Some items' entries of a table with one for each measure."""
        if len(table) > 1:
            return table.index_select(0, which)
        return table if len(which) == 1 else table.expand(len(which), *table.shape[1:])

    def run(self, which: Tensor, samples: slice, precision: Precision) -> SampleRun:
        """Some items' samples. Those of a single measure are kept, if they are taken whole."""
        is_kept = self.z.shape[0] == 1 and samples.stop - samples.start == self.z.shape[2]
        if is_kept and (key := (which.shape[0], precision)) in self.runs:
            return self.runs[key]
        z, weights = (self.of_items(_part(x, samples, 2), which) for x in (self.z, self.weights))
        run = SampleRun(z, weights, precision)
        if is_kept:
            self.runs = {key: run}
        return run

    def softmax(self, functions: SoftFunctions) -> "TorchSoftmax":
        return TorchSoftmax(self, functions)

    def scores(self, generators: Tensor, which: Tensor) -> Tensor | None:
        """⟨x, y⟩ for each cell and sample, if there is room for them."""
        if generators.shape[:2].numel() * self.z.shape[2] > KEPT * chunk_size(self.z.device):
            return None
        return generators.bmm(self.of_items(self.z[:, :-1], which))

    def prices(self, cells: int, block: int) -> tuple[float, ...]:
        """From the nanoseconds that each takes on a CPU, for an entry of M × N."""
        _, columns, samples = self.z.shape
        factor = (cells * block) ** 3 / (100 * cells * max(samples, 1))
        blocks = 1 + 0.5 * block + 0.04 * block**2
        strong = blocks + 10 + 30 * block**2 / cells + factor
        dense = 0.5 * block + 0.04 * cells * block**2 + factor
        rough = 8 + blocks * _ROUGH / max(samples, _ROUGH)
        product = (2 + 0.12 * columns) * (1 if self.z.is_cpu else LAUNCHES)
        return rough / product, blocks / product, strong / product, dense / product, math.inf


class TorchSoftmax:
    """The reductions of ``Softmax``. It keeps its shares if they fit in a few chunks."""

    def __init__(self, backend: TorchBackend, functions: SoftFunctions) -> None:
        self.backend, self.functions, self.shape = backend, functions, functions.affine.shape
        self.eps, self.room = functions.eps, chunk_size(functions.affine.device)

    def _logits(self, items: slice, samples: slice, z: Tensor) -> Tensor:
        """In base 2."""
        own = self.functions
        affine, unused, eps = (_part(x, items) for x in (own.affine, own.unused, own.eps))
        if own.scores is None:
            return torch.baddbmm(unused, affine / eps, z, beta=-HUGE, alpha=_LOG2E)
        offsets = torch.addcdiv(unused * -HUGE, affine[..., -1:], eps, value=-_LOG2E)
        return offsets.addcdiv(_part(_part(own.scores, items), samples, 2), eps, value=_LOG2E)

    def _chunk(self, items: slice, samples: slice) -> Chunk:
        precision = self.functions.precision
        run = self.backend.run(_part(self.functions.which, items), samples, precision)
        logits = self._logits(items, samples, run.z)
        tops = logits.amax(1, keepdim=True)
        # Subnormal numbers are slow, so a share is 0 unless the product of two is clear of them.
        lowest = math.log2(torch.finfo(precision.hessian).tiny) / 2.1
        p = torch.threshold_(logits.sub_(tops).to(precision.shares), lowest, -math.inf).exp2_()
        totals = p.sum(1, keepdim=True)
        return Chunk(items, samples, run, p.div_(totals), tops.add_(totals.log2_()))

    def _each_chunk(self) -> Iterator[Chunk]:
        (count, n, k), (measures, _, m) = self.shape, self.backend.z.shape
        rows = n if measures == 1 else max(n, k)
        for items in spans(count, self.room // max(rows * m, 1)):
            for samples in spans(m, self.room // rows) or [slice(0, 0)]:
                yield self._chunk(items, samples)

    @cached_property
    def _kept(self) -> list[Chunk] | None:
        (count, n, k), (measures, _, m) = self.shape, self.backend.z.shape
        rows = n if measures == 1 else max(n, k)
        return list(self._each_chunk()) if count * rows * m <= KEPT * self.room else None

    def _chunks(self) -> Iterable[Chunk]:
        return self._kept or self._each_chunk()

    def _thinned(self, chunk: Chunk) -> Chunk:
        """Without the samples that one cell has to itself, if that is over half of them."""
        sizes = _part(self.functions.volumes + self.functions.unused, chunk.items)
        least = math.exp(-self.backend.reach) * self.shape[1] * sizes.amin(1, keepdim=True)
        tops = chunk.p.amax(1, keepdim=True)
        count = int((tops <= 1 - least).sum(2).max())
        if 2 * count > tops.shape[2]:
            return chunk
        places = tops.topk(count, largest=False, sorted=False).indices
        rows = chunk.run.z, chunk.run.weights, chunk.p
        z, weights, p = (x.gather(2, places.expand(-1, x.shape[1], -1)) for x in rows)
        return chunk._replace(run=SampleRun(z, weights, self.functions.precision), p=p)

    @cached_property
    def _kept_thin(self) -> list[Chunk] | None:
        if self._kept and self.functions.may_read and self._kept[0].p.numel() >= _THINNED:
            return list(map(self._thinned, self._kept))
        return None

    def _shared(self) -> Iterable[Chunk]:
        """Chunks with all the samples that add to the Hessian."""
        return self._kept_thin or self._chunks()

    def _terms(self, chunk: Chunk, covariate: Covariate) -> Tensor:
        if covariate is None:
            return chunk.p
        rows, table = covariate
        own = (
            chunk.run.narrow_z
            if rows is None
            else rows[chunk.items, :, chunk.samples].to(chunk.p.dtype)
        )
        terms = _part(table, chunk.items).to(chunk.p.dtype).bmm(own)
        terms.sub_((terms * chunk.p).sum(1, keepdim=True)).mul_(chunk.p)
        # The terms must sum to zero exactly, since 1/ε magnifies what is left.
        return terms.addcmul_(chunk.p, terms.sum(1, keepdim=True), value=-1)

    def integrals(self, block: int) -> tuple[Tensor, Tensor]:
        def terms(chunk: Chunk) -> tuple[Tensor, Tensor]:
            value = (chunk.tops * chunk.run.weights).sum(2, keepdim=True)
            return value, chunk.p.bmm(chunk.run.weighted(block))

        value, moments = _total(self._chunks(), terms)
        return value.mul_(self.eps).div_(_LOG2E), moments.double()

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        def terms(chunk: Chunk) -> tuple[Tensor]:
            if payload is None:
                rows = chunk.run.weighted(self.shape[2])
            else:
                rows = payload[chunk.items, :, chunk.samples].to(chunk.p.dtype).mT
            return (self._terms(chunk, covariate).bmm(rows),)

        is_product = payload is None and covariate is not None and covariate[0] is None
        return _total(self._shared() if is_product else self._chunks(), terms)[0].double()

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        sums = payload.new_empty(self.shape[0], *self.backend.z.shape[1:])
        for chunk in self._chunks():
            rows = payload[chunk.items].mT.to(chunk.p.dtype)
            sums[chunk.items, :, chunk.samples] = rows.bmm(self._terms(chunk, covariate))
        return sums

    def _spreads(self, p: Tensor, roots: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """p ⊗ roots (b, N × block, some samples) in the Hessian's type, and those roots."""
        p, most = p.to(roots.dtype), KEPT * self.room // (p.shape[0] * p.shape[1] * roots.shape[1])
        for span in spans(p.shape[2], most) or [slice(0, 0)]:
            rows = _part(roots, span, 2)
            yield (_part(p, span, 2).unsqueeze(2) * rows.unsqueeze(1)).flatten(1, 2), rows

    def _diagonal(self, block: int) -> Tensor:
        def terms(chunk: Chunk) -> tuple[Tensor]:
            spreads = self._spreads((1 - chunk.p).mul_(chunk.p), chunk.run.roots(block))
            return (_sum_of_products((spread, rows.mT) for spread, rows in spreads),)

        return (_total(self._shared(), terms)[0] / self.eps).unflatten(1, (-1, block))

    def _rough_diagonal(self, block: int) -> Tensor:
        """What a cell shares of the other samples is taken to be spread like the samples."""

        def terms(chunk: Chunk) -> tuple[Tensor, Tensor]:
            variances, roots = (1 - chunk.p).mul_(chunk.p), chunk.run.roots(block).mT.contiguous()
            shared = variances * chunk.run.weights
            most, places = shared.topk(min(_ROUGH, shared.shape[2]), sorted=False)
            items = torch.arange(len(roots), device=roots.device)[:, None, None]
            rows = roots[items, places].mul_(
                variances.gather(2, places).sqrt_()[..., None].to(roots)
            )
            return rows.mT @ rows, shared.sum(2) - most.sum(2)

        sums, others = _total(self._shared(), terms)
        square = self.backend.of_items(self.backend.mean_square, self.functions.which)
        rest = others.clamp_(min=0)[..., None, None] * square[:, None, -block:, -block:]
        return rest.add_(sums).div_(self.eps[..., None])

    def _dense(self, block: int) -> Tensor:
        def terms(chunk: Chunk) -> tuple[Tensor]:
            spreads = self._spreads(chunk.p, chunk.run.roots(block))
            return (_sum_of_products((spread, spread.mT) for spread, _ in spreads),)

        count, n, _ = self.shape
        links = _total(self._shared(), terms)[0] / -self.eps
        return as_laplacian(links.view(count, n, block, n, block))

    def _leaders(self) -> Iterator[tuple[Chunk, Tensor]]:
        """Chunks whose p is that of each sample's likeliest cells, and those cells."""
        for chunk in self._shared():
            p, cells = chunk.p.topk(min(LEADERS, self.shape[1]), 1)
            yield chunk._replace(p=p), cells

    def _strong_pairs(self, block: int) -> Tensor:
        count, n, _ = self.shape
        sums = self.eps.new_zeros(count, n * n, block * block)
        for (items, _, run, p, _), cells in self._leaders():
            z, weights = run.z, run.weights
            for part in spans(p.shape[-1], self.room // (len(p) * block**2)):
                rows = z[:, -block:, part].mT
                outer = (rows[..., None] * rows[..., None, :]).flatten(2) * weights[..., part].mT
                for j, i in itertools.combinations(range(p.shape[1]), 2):
                    terms = (p[:, i, part] * p[:, j, part])[..., None] * outer
                    places = (cells[:, i, part] * n + cells[:, j, part])[..., None]
                    sums[items].scatter_add_(1, places.expand_as(terms), terms)
        return laplacian_of_pairs(sums.div_(self.eps).view(count, n, n, block, block))

    def overlaps(self, block: int, approximation: Approximation) -> Overlaps:
        if approximation == Approximation.DENSE:
            return Overlaps(self._dense(block), None)
        if approximation == Approximation.ROUGH_BLOCKS:
            return Overlaps(None, self._rough_diagonal(block))
        if approximation == Approximation.BLOCKS:
            return Overlaps(None, self._diagonal(block))
        links = self._strong_pairs(block)
        return Overlaps(links, self._diagonal(block) - diagonal_blocks(links))

    def pair_lists(self, block: int) -> Sequence[PairList]:
        raise NotImplementedError("this backend declines a sparse Hessian")


def label_points(points: Tensor, affine: Tensor) -> Tensor:
    """The hard argmax at points (M, d)."""
    parts = spans(len(points), chunk_size(points.device) // len(affine))
    generators, potentials = affine[:, :-1].T, affine[:, -1]
    found = [(points[part] @ generators).sub_(potentials).argmax(1) for part in parts or [slice(0)]]
    return torch.cat(found)
