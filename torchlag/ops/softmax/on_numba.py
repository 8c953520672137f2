"""The soft argmax on the host, by the kernels that prune. Threads share the tiles."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..runtime import threads
from ..runtime.jit import Array
from .base import Approximation, Covariate, Overlaps, PairList, SoftFunctions, laplacian_of_pairs
from .compiling import compile_sparse
from .lanes import TILE, aligned
from .on_torch import TorchBackend, spans
from .pairs import list_pairs
from .pruned import reduce_tiles
from .tiles import lay_out, sort_samples

Result = TypeVar("Result")
Space = tuple[Array, Array, Array, Array]
First = tuple[Any, int, int, Array, Array, Array, Array]  # a kernel's batch, part, parts and space

WIDEST = 8  # the most columns for which pairs are worth listing
_CROWD = 24  # cells in a tile, beyond which listing all their pairs costs more than iterating
_SMALL = 150, 64  # an item of so few cells, which is always factorised, has this crowd instead
_ONE_TIE = 0.9  # of its cells: a crowd of more is one tie, which the diagonal serves as well
_PACK = 512  # cells of several items that share a list of pairs, so that a batch takes few calls
_GRAIN = 700  # tiles × candidates that make a thread worth waking
_PRIORITY = 0.5  # the scale of the Gumbel noise on the logits that name hubs. Less gives more hubs
_RESIDUE = 1e-4  # of a cell's usual stiffness: a link to a hub with less may be mere rounding
_NOTHING = np.empty((0, 0, 0))


@functools.cache
def _square(block: int) -> Array:
    """Where each entry of a symmetric block stands in its triangle."""
    rows, columns = np.indices((block, block))
    longer = np.maximum(rows, columns)
    return longer * (longer + 1) // 2 + np.minimum(rows, columns)


@functools.lru_cache(4)
def _priorities(cells: int) -> Array:
    return np.exp(np.random.default_rng(0).gumbel(0, _PRIORITY, cells))


def _with_hubs(items: slice, pairs: Array, blocks: Array, rest: Array, usual: Array) -> PairList:
    """Number the hubs that are in use."""
    if not (is_link := pairs[:, 1] < 0).any():
        return PairList(items, pairs, blocks, rest, 0)
    is_kept = ~is_link | (blocks[:, -1, -1] > _RESIDUE * usual[pairs[:, 0]])
    np.add.at(rest, pairs[~is_kept, 0], blocks[~is_kept])
    pairs, blocks, is_link = pairs[is_kept], blocks[is_kept], is_link[is_kept]
    names, numbers = np.unique(pairs[is_link, 1], return_inverse=True)
    pairs[is_link, 1] = len(rest) + numbers
    return PairList(items, pairs, blocks, rest, len(names))


def _total(parts: Sequence[Array]) -> Array:
    return sum(parts[1:], parts[0])


class NumbaBackend:
    """Samples in tiles. A cell further than ``reach`` × ε from winning in one is skipped there.

    ``memory`` keeps their order from call to call, for as long as they seem to be the same.
    """

    def __init__(self, z: Tensor, weights: Tensor, reach: float, memory: dict[str, Any]) -> None:
        rows, self.reach, self.dense = z.numpy(), reach, TorchBackend(z, weights, reach)
        glance = rows.shape, rows[..., :: rows.shape[-1] // 61 + 1].tobytes()
        seen, order = memory.get("order", (None, None))
        self.order = order if seen == glance else sort_samples(rows)
        memory["order"] = glance, self.order
        self.tiles = lay_out(rows, weights.numpy(), self.order)
        self.spaces: dict[tuple[int, int], Space] = {}
        self.counts = np.diff(self.tiles.levels[:, 0])
        self.depth, self.height = len(self.counts) - 1, int(self.tiles.levels[1, 1]).bit_length()

    def work_space(self, cells: int) -> Space:
        """What a kernel needs for itself. Each thread keeps its own, since small calls are many."""
        if (key := (threading.get_ident(), cells)) not in self.spaces:
            k, lists = self.tiles.z.shape[1], np.empty((self.height, cells), np.int64)
            lanes = aligned((2 * cells + k * (k + 1)) * TILE)
            self.spaces[key] = lanes, np.empty(cells), lists, np.empty(self.height, np.int64)
        return self.spaces[key]

    def softmax(self, functions: SoftFunctions) -> "NumbaSoftmax":
        return NumbaSoftmax(self, functions)

    def scores(self, generators: Tensor, which: Tensor) -> None:
        """The kernels never find most of them."""

    def prices(self, cells: int, block: int) -> tuple[float, ...]:
        rough, blocks, strong, dense, sparse = self.dense.prices(cells, block)
        if self.tiles.z.shape[1] <= WIDEST:
            compile_sparse(block)
            sparse = 1.0
        return rough, blocks, 1.0 if block <= WIDEST else strong, dense, sparse


class NumbaSoftmax:
    """The reductions of ``Softmax``, for all the items of some functions or for a run of them."""

    def __init__(
        self, backend: NumbaBackend, functions: SoftFunctions, items: slice = slice(None)
    ) -> None:
        def rows(tensor: Tensor) -> Array:
            return np.ascontiguousarray(tensor.numpy()[items])

        affine, self.which = rows(functions.affine), rows(functions.which)
        volumes, usual = rows(functions.volumes)[..., 0], rows(functions.usual)[..., 0]
        eps, level = rows(functions.eps).ravel(), np.zeros_like(self.which)
        if functions.level is not None:
            level = rows(functions.level).ravel()
        self.backend, self.functions, self.shape = backend, functions, affine.shape
        self.batch = *backend.tiles, affine, volumes, eps, usual, self.which, level, backend.reach
        self.load = sum(backend.counts[level].tolist()) * min(self.shape[1], _CROWD)

    def _over_tiles(self, work: Callable[[First], Result]) -> list[Result]:
        """Call ``work`` on each part, with the first arguments of a kernel."""
        n, most = self.shape[1], threads.available()
        parts = max(
            min(self.load // _GRAIN, 2 * most - (most == 1), int(self.backend.counts[0])), 1
        )

        def run(part: int) -> Result:
            return work((self.batch, part, parts, *self.backend.work_space(n)))

        return threads.each(run, range(parts))

    def _places(self) -> Array:
        return self.backend.order[self.which, None]

    def _arrange(self, values: Tensor | None) -> Array:
        """An array (B, k, M) in the tiles' order."""
        if values is None:
            return _NOTHING
        arranged = np.zeros((*values.shape[:2], self.backend.counts[0] * TILE))
        arranged[..., : values.shape[2]] = np.take_along_axis(values.numpy(), self._places(), 2)
        return arranged

    def _factors(self, covariate: Covariate) -> tuple[Array, Array]:
        if covariate is None:
            return _NOTHING, _NOTHING
        return self._arrange(covariate[0]), covariate[1].contiguous().numpy()

    def _to_cells(
        self, payload: Tensor | None, covariate: Covariate, valued: int
    ) -> tuple[Tensor, Tensor]:
        given = *self._factors(covariate), self._arrange(payload)

        def work(first: First) -> tuple[Array, Array]:
            values, sums = np.zeros(valued), np.zeros(self.shape)
            reduce_tiles(*first, *given, sums, True, values)
            return values, sums

        values, sums = zip(*self._over_tiles(work), strict=True)
        return torch.from_numpy(_total(values)), torch.from_numpy(_total(sums))

    def integrals(self, block: int) -> tuple[Tensor, Tensor]:
        values, moments = self._to_cells(None, None, self.shape[0])
        return values.view(-1, 1, 1), moments[..., -block:]

    def to_cells(self, payload: Tensor | None, covariate: Covariate = None) -> Tensor:
        return self._to_cells(payload, covariate, 0)[1]

    def to_samples(self, payload: Tensor, covariate: Covariate = None) -> Tensor:
        count, (items, _, k) = self.backend.order.shape[1], self.shape
        sums = np.zeros((items, k, self.backend.counts[0] * TILE))
        found = np.empty((items, k, count))
        given = *self._factors(covariate), sums, payload.contiguous().numpy(), False, np.empty(0)
        self._over_tiles(lambda first: reduce_tiles(*first, *given))
        np.put_along_axis(found, self._places(), sums[..., :count], 2)
        return torch.from_numpy(found)

    def pairs(self, block: int, crowd: int, has_hubs: bool = False) -> tuple[Array, Array, Array]:
        """``Overlaps`` as a list: pairs of the B × N cells, their blocks, and the ``rest``.

        Each thread may list a part of a pair's sum.
        """
        (items, n, _), entries = self.shape, block * (block + 1) // 2
        is_single = self.functions.precision.hessian == torch.float32
        options = crowd, is_single, _priorities(n) if has_hubs else np.empty(0)

        def work(first: First) -> tuple[Array, Array, Array]:
            room, notes = items * n * min(n // 2, crowd) + 1, np.empty((3, n))
            while True:
                rest, slots = np.zeros((items, n, entries)), np.full(2 << room.bit_length(), -1)
                pairs, sums = np.empty((room, 2), np.int64), np.empty((room, entries))
                used = list_pairs(*first, block, notes, *options, rest, slots, pairs, sums)
                if used >= 0:
                    return pairs[:used], sums[:used].take(_square(block), 1), rest
                room *= 4

        pairs, blocks, rests = zip(*self._over_tiles(work), strict=True)
        rest = _total(rests).take(_square(block), 2)
        return threads.join(pairs), threads.join(blocks), rest

    def pair_lists(self, block: int) -> Sequence[PairList]:
        (count, n, _), crowd = self.shape, _CROWD
        if n <= _SMALL[0]:
            crowd = max(crowd, min(int(_ONE_TIE * n), _SMALL[1]))

        def listed(items: slice) -> PairList:
            is_whole = items.stop - items.start == count
            part = self if is_whole else NumbaSoftmax(self.backend, self.functions, items)
            pairs, blocks, rest = part.pairs(block, crowd, has_hubs=True)
            usual = self.functions.usual.numpy()[items].ravel()
            return _with_hubs(items, pairs, blocks, rest.reshape(-1, block, block), usual)

        return threads.each(listed, spans(count, _PACK // n))

    def overlaps(self, block: int, approximation: Approximation) -> Overlaps:
        if approximation < Approximation.STRONG_PAIRS:
            return Overlaps(None, torch.from_numpy(self.pairs(block, 0)[2]))
        if approximation == Approximation.DENSE:
            return self.backend.dense.softmax(self.functions).overlaps(block, approximation)
        items, n, _ = self.shape
        pairs, blocks, rest = map(torch.from_numpy, self.pairs(block, _CROWD))
        sums = blocks.new_zeros(items * n * n, block, block)
        sums.index_add_(0, pairs[:, 0] * n + pairs[:, 1] % n, blocks)
        return Overlaps(laplacian_of_pairs(sums.view(items, n, n, block, block)), rest)
