"""Factors of the entropic Hessian or of a part of it, and the choice between them."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....ops.linalg.assembly import BarrierHessian
from ....ops.linalg.constants import MAX_COARSEST
from ....ops.linalg.hessian import BlockHessian, PairHessian
from ....ops.runtime import threads
from ....ops.softmax.base import Approximation, PairList, diagonal_blocks
from ....ops.softmax.on_torch import KEPT, chunk_size
from ....ops.softmax.samples import SoftCells
from ...linear import CholeskyFactors
from . import constants as C
from .dual import Dual


class PreconditionerPolicy:
    """The approximations of the Hessian that a solve may still take, each with its price.

    It starts with the best that is cheap. When conjugate gradients have spent what the next would
    cost, it takes that one for the rest of the path.
    """

    def __init__(self, dual: Dual) -> None:
        n, block = dual.points.shape[1], dual.block
        prices = dict(zip(Approximation, dual.measure.prices(n, block), strict=True))
        if n * block > C.MOST_ROWS:
            prices[Approximation.STRONG_PAIRS] = prices[Approximation.DENSE] = math.inf
        first = max((own for own in prices if prices[own] <= C.CHEAP), default=min(prices))
        self.options = [(first, prices[first])]
        for own in list(Approximation)[first + 1 : Approximation.SPARSE]:
            if all(prices[own] < prices[later] for later in prices if later > own):
                self.options.append((own, prices[own]))
        self.entries = (n * block) ** 2  # of a dense matrix
        entries = n * block**2 if first <= Approximation.BLOCKS else self.entries
        self.room = max(KEPT * chunk_size(dual.shards.device or dual.points.device) // entries, 1)
        if first == Approximation.SPARSE:
            self.room = len(dual)  # the most items to have in hand

    def next_price(self, items: int) -> float:
        """The products after which to move on, or infinity if so many items have no room to."""
        if len(self.options) == 1:
            return math.inf
        approximation, price = self.options[1]
        fits = approximation <= Approximation.BLOCKS or items * self.entries <= 2 * C.MOST_ROWS**2
        return max(price, 2 * C.CHEAP) if fits else math.inf


class ExtraTerms(NamedTuple):
    """What the Hessian has besides the integral's part."""

    diagonal: Tensor  # (B, N, block): the volumes for the generators, and a damping for φ
    barrier: Tensor | None  # (B, E, 1): the pairs' weights
    noise: Tensor | None  # (B, N, block, block)


def _left_out(missing: Any, stiffness: Any, usual: Any, slight: Any) -> tuple[Any, Any]:
    """Whether each cell's pairs that are left out matter, and the share that its diagonal keeps.

    A diagonal resists smooth directions, which pairs do not. So where they don't matter it takes
    only enough to hold a group of cells that hangs on those pairs alone.
    """
    matters = missing > (C.COMPLETE * stiffness.clip(max=usual)).clip(min=slight)
    return matters, (slight / missing.clip(min=slight)).clip(min=1.0 * matters)


def _slight(dual: Dual) -> Tensor:
    """A stiffness that hardly resists the smoothest direction. A dilation moves no cell."""
    scale = dual.scales.scale.clamp(min=1) if dual.task.optimises_generators else dual.scales.scale
    return dual.unused.addcdiv(dual.volumes, scale, value=C.SLIGHT)


class DenseFactor:
    """Cholesky's, of each item's matrix or of each cell's block, on the samples' device."""

    def __init__(
        self, dual: Dual, cells: SoftCells, extra: ExtraTerms, approximation: Approximation
    ) -> None:
        links, rest = cells.overlaps(dual.block, approximation)
        blocks = rest if links is None else diagonal_blocks(links)
        assert blocks is not None
        diagonal, self.is_exact = blocks.diagonal(0, 2, 3), rest is None
        self.stiffness = diagonal[..., -1:].clone()  # how fast a mass falls as its potential rises
        if links is not None and rest is not None:
            self.stiffness += (missing := rest[..., -1, -1:])
            kept = _left_out(missing, self.stiffness, dual.usual, _slight(dual))[1]
            blocks += rest * (kept * (missing > 0))[..., None]
        if dual.barrier is not None and extra.barrier is not None:
            dual.barrier.add_hessian(extra.barrier, blocks, links)
        if extra.noise is not None:
            blocks += extra.noise
        diagonal.mul_(1 + C.JITTER).add_(extra.diagonal)
        size = blocks.shape[1] * dual.block
        self.factors = CholeskyFactors(blocks if links is None else links.view(-1, size, size))

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """With the factors."""
        return self.factors(right)


class SparseFactor:
    """The solver of exact cells, on the host: a sparse Cholesky factor or a multigrid cycle."""

    def __init__(self, dual: Dual, cells: SoftCells, extra: ExtraTerms) -> None:
        (count, n, _), barrier = dual.volumes.shape, dual.barrier
        by_cell = -dual.divisors, dual.usual, _slight(dual), extra.diagonal
        sizes, usual, slight, damping = (x.numpy()[..., -1] for x in by_cell)
        stiffness, rounding = np.empty((count, n)), 16 * torch.finfo(dual.precision.hessian).eps

        def barrier_of(items: slice) -> BarrierHessian | None:
            if barrier is None or extra.barrier is None:
                return None
            pairs, directions, weights = (
                x.numpy()[items] for x in (barrier.pairs, barrier.directions, extra.barrier)
            )
            used, ends = pairs[..., 0] >= 0, pairs + n * np.arange(len(pairs))[:, None, None]
            return BarrierHessian(
                ends[used], directions[used][:, :-1].copy(), weights[used].ravel()
            )

        def form(listed: PairList) -> tuple[slice, BlockHessian, int, bool]:
            (items, pairs, blocks, rest, hubs), missing = listed, listed.rest[:, -1, -1].copy()
            sums = np.bincount(pairs.ravel(), blocks[:, -1, -1].repeat(2), len(rest) + hubs)
            own = sums[: len(rest)] + missing
            stiffness[items] = own.reshape(-1, n)
            matters, kept = _left_out(missing, own, usual[items].ravel(), slight[items].ravel())
            rest *= kept[:, None, None]
            if extra.noise is not None:
                rest += extra.noise[items].numpy().reshape(rest.shape)
            ridges = rounding * sums[len(rest) :]  # few samples may leave a hub's block singular
            diagonal = np.concatenate([rest, np.zeros((hubs, *rest.shape[1:]))]) if hubs else rest
            growth = float(len(rest) // n)
            # A crowded plane has the degree of a graph in 3D, but far less fill.
            if hubs and dual.measure.dimension <= 2 and n <= MAX_COARSEST[0]:
                growth *= MAX_COARSEST[0] / MAX_COARSEST[1]
            matrix = BlockHessian(
                PairHessian(pairs, blocks, np.ones(len(pairs)), diagonal), dual.block,
                np.append(sizes[items], ridges), barrier_of(items),
                np.append(damping[items], ridges), growth,
            )  # fmt: skip
            linked, lost = sums[len(rest) :].sum(), missing[matters].sum()
            if dual.task.optimises_generators:
                return items, matrix, hubs, linked + lost == 0
            # Transport stops on its masses, so its steps may be a little off in a few cells.
            is_exact = linked <= C.COMPLETE * own.sum() and lost <= slight[items].sum()
            return items, matrix, hubs, is_exact

        self.parts = threads.each(form, cells.softmax.pair_lists(dual.block))
        self.stiffness = torch.from_numpy(stiffness[..., None])
        self.is_exact = all(is_exact for *_, is_exact in self.parts)

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """To a tolerance if the matrix is the whole Hessian, and else by one cycle."""
        given = np.ascontiguousarray(right.numpy())
        found = np.empty_like(given)
        for items, matrix, hubs, _ in self.parts:
            rows = given[items].reshape(-1, given.shape[2])
            padded = np.pad(rows, ((0, hubs), (0, 0))) if hubs else rows
            solution = matrix.solve(padded, tolerance) if self.is_exact else matrix.inverse(padded)
            found[items] = solution[: len(rows)].reshape(-1, *given.shape[1:])
        return torch.from_numpy(found)
