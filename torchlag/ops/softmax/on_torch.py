"""The soft argmax as dense products in chunks: any device, any dimension, nothing to compile."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.jit import HUGE
from .base import (
    Covariate,
    Effort,
    Functions,
    Overlaps,
    as_laplacian,
    diagonal_blocks,
    laplacian_of_pairs,
    send,
)

CHUNKS = {"cpu": 2**19}  # entries of B × N × M in hand at once: a CPU's should fit its cache,
CHUNK = 2**25  # and any other device's should outlast the launch of a kernel
LAUNCHES = 8  # how much dearer a product is there, being dozens of small kernels: a guess
LEADERS = 6  # each sample links this many of its likeliest cells in the strong pairs
_LOWEST = -400.0  # the least log₂ of a share. Products of two stay clear of slow subnormal numbers
_KEPT = 4  # chunks of shares that are kept from one sum to the next
_ROUGH = 128  # samples of a chunk that a rough block takes one by one


def chunk_size(device: torch.device) -> int:
    """The most entries of an M × N array to hold."""
    return CHUNKS.get(device.type, CHUNK)


def spans(total: int, most: int) -> list[slice]:
    """Even parts of ``range(total)``, of at most ``most`` or else of one."""
    parts = -(-total // max(most, 1))
    return [slice(total * k // parts, total * (k + 1) // parts) for k in range(parts)]


class Chunk(NamedTuple):
    """The shares of some items in some samples."""

    items: slice
    samples: slice
    z: Tensor  # (b, k, m), or (1, k, m) if the items share it
    weights: Tensor  # (b, 1, m), likewise
    p: Tensor  # (b, N, m)
    tops: Tensor  # (b, 1, m): log₂ Σ exp
    weighted: Tensor  # weights × z


class TorchBackend:
    """The ``Backend`` that needs no other form of the samples."""

    depth = 0

    def __init__(self, z: Tensor, weights: Tensor, reach: float) -> None:
        self.z, self.weights, self.reach = z, weights[:, None], reach

    @cached_property
    def weighted(self) -> Tensor:
        """weights × z."""
        return self.z * self.weights

    @cached_property
    def usual(self) -> Tensor:
        """The mean of z zᵀ, (G, k, k)."""
        return self.weighted @ self.z.mT / (self.weights.sum(2, keepdim=True) + 1 / HUGE)

    def softmax(self, functions: Functions) -> "TorchSoftmax":
        return TorchSoftmax(self, functions)

    def prices(self, cells: int, block: int) -> tuple[float, ...]:
        """From the nanoseconds that each takes on a CPU, for an entry of M × N."""
        _, columns, samples = self.z.shape
        factor = (cells * block) ** 3 / (100 * cells * max(samples, 1))
        blocks = 1 + 0.5 * block + 0.04 * block**2
        strong = blocks + 10 + 30 * block**2 / cells + factor
        whole = 0.5 * block + 0.04 * cells * block**2 + factor
        rough = 8 + blocks * _ROUGH / max(samples, _ROUGH)
        product = (2 + 0.12 * columns) * (1 if self.z.is_cpu else LAUNCHES)
        return rough / product, blocks / product, strong / product, whole / product


class TorchSoftmax:
    """The reductions of ``Softmax``. It keeps its shares if they fit in a few chunks."""

    def __init__(self, backend: TorchBackend, functions: Functions) -> None:
        self.backend, self.shape = backend, functions.affine.shape
        affine, self.blur = functions.affine, send(functions.blur, backend.z)[:, None, None]
        self.which = send(functions.which, affine) if len(backend.z) > 1 else None
        self.logits = affine / self.blur
        self.logits[..., -1].masked_fill_(functions.volumes == 0, HUGE)
        self.room = chunk_size(affine.device)
        self.volumes = functions.volumes

    def _own(self, table: Tensor, items: slice) -> Tensor:
        """The items' entries of a table with one for each measure."""
        return table if self.which is None else table.index_select(0, self.which[items])

    def _chunk(self, items: slice, samples: slice) -> Chunk:
        tables = self.backend.z, self.backend.weights, self.backend.weighted
        z, weights, weighted = (self._own(table[..., samples], items) for table in tables)
        p = (self.logits[items] / math.log(2)) @ z  # a CPU's exp2 is three times as fast as exp
        tops = p.amax(1, keepdim=True)
        totals = p.sub_(tops).clamp_(min=_LOWEST).exp2_().sum(1, keepdim=True)
        p.div_(totals)
        return Chunk(items, samples, z, weights, p, tops.add_(totals.log2_()), weighted)

    def _each_chunk(self) -> Iterator[Chunk]:
        (count, n, k), m = self.shape, self.backend.z.shape[-1]
        rows = n if self.which is None else max(n, k)
        for items in spans(count, self.room // max(rows * m, 1)):
            for samples in spans(m, self.room // rows):
                yield self._chunk(items, samples)

    @cached_property
    def _kept(self) -> list[Chunk] | None:
        (count, n, k), m = self.shape, self.backend.z.shape[-1]
        fits = count * max(n, k * (self.which is not None)) * m <= _KEPT * self.room
        return list(self._each_chunk()) if fits else None

    def _chunks(self) -> Iterable[Chunk]:
        return self._kept or self._each_chunk()

    def _thinned(self, chunk: Chunk) -> Chunk:
        """Without the samples that one cell has to itself, if that is over half of them."""
        volumes, unshared = self.volumes[chunk.items], chunk.p.amax(1)
        smallest = volumes.where(volumes > 0, 1.0).amin(1, keepdim=True) * volumes.shape[1]
        count = int((unshared <= 1 - math.exp(-self.backend.reach) * smallest).sum(1).max())
        if 2 * count > unshared.shape[1]:
            return chunk
        places = unshared.topk(count, largest=False, sorted=False).indices[:, None]
        z, weights, p = (
            x.expand(len(places), -1, -1).gather(2, places.expand(-1, x.shape[1], -1))
            for x in chunk[2:5]
        )
        return chunk._replace(z=z, weights=weights, p=p, weighted=z * weights)

    @cached_property
    def _kept_thin(self) -> list[Chunk] | None:
        """On a device, asking for their number would cost more than it saves."""
        return list(map(self._thinned, self._kept)) if self._kept and self.logits.is_cpu else None

    def _shared(self) -> Iterable[Chunk]:
        """Chunks with all the samples that add to the Hessian."""
        return self._kept_thin or self._chunks()

    def _terms(self, chunk: Chunk, covariate: Covariate) -> Tensor:
        if covariate is None:
            return chunk.p
        rows, table = covariate
        terms = table[chunk.items] @ (
            chunk.z if rows is None else rows[chunk.items, :, chunk.samples]
        )
        terms.sub_((terms * chunk.p).sum(1, keepdim=True)).mul_(chunk.p)
        # The terms must sum to zero exactly, since 1/ε magnifies what is left.
        return terms.addcmul_(chunk.p, terms.sum(1, keepdim=True), value=-1)

    def integrals(self) -> tuple[Tensor, Tensor]:
        value, moments = self.logits.new_zeros(self.shape[0]), torch.zeros_like(self.logits)
        for chunk in self._chunks():
            value[chunk.items].add_((chunk.weights * chunk.tops).sum((1, 2)))
            moments[chunk.items].add_(chunk.p @ chunk.weighted.mT)
        return value * self.blur[:, 0, 0] * math.log(2), moments

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        sums = torch.zeros_like(self.logits)
        is_product = payload is None and covariate is not None and covariate[0] is None
        for chunk in self._shared() if is_product else self._chunks():
            rows = chunk.weighted if payload is None else payload[chunk.items, :, chunk.samples]
            sums[chunk.items].add_(self._terms(chunk, covariate) @ rows.mT)
        return sums

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        sums = payload.new_empty(self.shape[0], *self.backend.z.shape[1:])
        for chunk in self._chunks():
            terms = self._terms(chunk, covariate)
            sums[chunk.items, :, chunk.samples] = payload[chunk.items].mT @ terms
        return sums

    def _spread(self, p: Tensor, z: Tensor) -> Iterator[tuple[Tensor, slice]]:
        """p ⊗ z as (b, N × block, some samples), and which those are."""
        for part in spans(p.shape[-1], 4 * self.room // (p.shape[0] * p.shape[1] * z.shape[1])):
            yield (p[:, :, None, part] * z[:, None, :, part]).flatten(1, 2), part

    def _diagonal(self, block: int) -> Tensor:
        sums = self.logits.new_zeros(self.shape[0], self.shape[1] * block, block)
        for chunk in self._shared():
            terms, z = (1 - chunk.p).mul_(chunk.p).mul_(chunk.weights), chunk.z[:, -block:]
            for spread, part in self._spread(terms, z):
                sums[chunk.items].add_(spread @ z[..., part].mT)
        return sums.div_(self.blur).unflatten(1, (-1, block))

    def _rough_diagonal(self, block: int) -> Tensor:
        """What a cell shares of the other samples is taken to be spread like the samples."""
        usual = self._own(self.backend.usual, slice(None))[:, None, -block:, -block:]
        sums = self.logits.new_zeros(*self.shape[:2], block, block)
        others = self.logits.new_zeros(self.shape[:2])
        for chunk in self._shared():
            terms = (1 - chunk.p).mul_(chunk.p).mul_(chunk.weights / self.blur[chunk.items])
            most, places = terms.topk(min(_ROUGH, terms.shape[2]), sorted=False)
            z = chunk.z[:, -block:]
            firsts = torch.arange(len(z), device=z.device)[:, None, None] * z.shape[2]
            rows = z.mT.reshape(-1, block).contiguous().index_select(0, (places + firsts).flatten())
            rows = rows.view(most.shape[:2].numel(), -1, block).mul_(
                most.sqrt().flatten(0, 1)[..., None]
            )
            sums[chunk.items].flatten(0, 1).baddbmm_(rows.mT, rows)
            others[chunk.items].add_(terms.sum(2) - most.sum(2))
        return sums.addcmul_(others.clamp_(min=0)[..., None, None], usual)

    def _whole(self, block: int) -> Tensor:
        count, n, _ = self.shape
        shared = self.logits.new_zeros(count, n * block, n * block)
        for chunk in self._shared():
            for spread, _ in self._spread(chunk.p, chunk.z[:, -block:] * chunk.weights.sqrt()):
                shared[chunk.items].baddbmm_(spread, spread.mT)
        return as_laplacian(shared.div_(self.blur).view(count, n, block, n, block))

    def _leaders(self) -> Iterator[tuple[Chunk, Tensor]]:
        """Chunks whose p is that of each sample's likeliest cells, and those cells."""
        for chunk in self._shared():
            p, cells = chunk.p.topk(min(LEADERS, self.shape[1]), 1)
            yield chunk._replace(p=p), cells

    def _strong(self, block: int) -> Tensor:
        count, n, _ = self.shape
        sums = self.logits.new_zeros(count, n * n, block * block)
        for (items, _, z, weights, p, *_), cells in self._leaders():
            for part in spans(p.shape[-1], self.room // (len(p) * block**2)):
                rows = z[:, -block:, part].mT
                outer = (rows[..., None] * rows[..., None, :]).flatten(2) * weights[..., part].mT
                for i in range(p.shape[1]):
                    for j in range(i):
                        terms = (p[:, i, part] * p[:, j, part])[..., None] * outer
                        places = (cells[:, i, part] * n + cells[:, j, part])[..., None]
                        sums[items].scatter_add_(1, places.expand_as(terms), terms)
        return laplacian_of_pairs(sums.div_(self.blur).view(count, n, n, block, block))

    def overlaps(self, block: int, effort: Effort) -> Overlaps:
        if effort == Effort.WHOLE:
            links = self._whole(block)
            return Overlaps(links, links.new_zeros(*self.shape[:2], block, block))
        diagonal = (self._rough_diagonal if effort == Effort.ROUGH else self._diagonal)(block)
        if effort < Effort.STRONG:
            return Overlaps(None, diagonal)
        links = self._strong(block)
        return Overlaps(links, diagonal - diagonal_blocks(links))


def label_points(points: Tensor, affine: Tensor) -> Tensor:
    """The hard argmax at points (M, d)."""
    parts = spans(len(points), chunk_size(points.device) // len(affine))
    generators, potentials = affine[:, :-1].T, affine[:, -1]
    found = [(points[part] @ generators).sub_(potentials).argmax(1) for part in parts or [slice(0)]]
    return torch.cat(found)
