"""Ways to invert the Hessian, or enough of it to precondition it: dense, by blocks, or sparse."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ....ops.cells.curvature import Curvature
from ....ops.linalg.assembly import Springs
from ....ops.linalg.hessian import Hessian
from ....ops.runtime import threads
from ....ops.runtime.jit import Array
from ....ops.softmax.base import Effort, diagonal_blocks
from ....ops.softmax.on_torch import spans
from ....ops.softmax.samples import SoftCells
from . import constants as C
from .items import Items
from .noise import NoiseBlocks


class Others(NamedTuple):
    """What the Hessian has besides the cells' part and the volumes."""

    damping: Tensor  # (B, N): on the potentials' diagonal
    springs: Tensor | None  # (B, E): the stiffness of the barrier's pairs
    noise: NoiseBlocks | None = None


class Inverse(Protocol):
    """An approximate inverse of the Hessian."""

    stiffness: Tensor  # (B, N): how fast each cell's mass falls as its own potential rises
    is_complete: bool  # whether it misses nothing but rounding

    def __call__(self, right: Tensor, tolerance: float) -> Tensor:
        """The tolerance is for one that is complete, and iterates."""


def diagonal_of(items: Items, others: Others) -> Tensor:
    """The diagonal (B, N, block) that is not the cells'."""
    diagonal = items.stiff[..., -items.block :] + items.unused[..., None]
    diagonal[..., -1] = others.damping
    return diagonal if others.noise is None else diagonal.add_(others.noise.diagonal)


def _judge(missing: Any, stiffness: Any, usual: Any, slight: Any) -> tuple[Any, Any]:
    """Whether each cell's pairs that are left out matter, and the share that its diagonal keeps.

    A diagonal resists smooth directions, which pairs do not. So it takes a lot, or only enough to
    hold a group of cells that hangs on those pairs alone.
    """
    matters = missing > (C.COMPLETE * stiffness.clip(max=usual)).clip(min=slight)
    is_kept = matters & (missing > C.DIFFUSE * stiffness)
    return matters, (slight / missing.clip(min=slight)).clip(min=1.0 * is_kept)


class Dense:
    """A Cholesky factor of each item's matrix, or of each cell's block, on the samples' device."""

    def __init__(self, items: Items, cells: SoftCells, others: Others, effort: Effort) -> None:
        links, rest = cells.overlaps(items.block, effort)
        blocks = rest if links is None else diagonal_blocks(links)
        self.stiffness, missing = blocks[..., -1, -1].clone(), rest[..., -1, -1].clone()
        lacking = missing[:, 0] * 0
        if effort == Effort.STRONG:
            self.stiffness += missing
            matters, kept = _judge(missing, self.stiffness, items.usual, items.slight)
            lacking = matters.any(1).double()
            blocks += rest * (kept * (missing > 0))[..., None, None]
        if items.barrier is not None and others.springs is not None:
            items.barrier.stiffen(others.springs, blocks, links)
        if others.noise is not None:
            blocks += others.noise.couplings
        diagonal = blocks.diagonal(0, 2, 3).add_(diagonal_of(items, others))
        matrix = blocks if links is None else links.flatten(3).flatten(1, 2)
        jitter = C.JITTER[0]
        while True:  # at a small ε the rounding of stiff pairs can outweigh a soft direction
            diagonal.mul_(1 + jitter)
            # In 512D this layout takes 0.6 of the time of the default one.
            self.factor, faults = torch.linalg.cholesky_ex(matrix.mT, upper=True)
            lacks, failed = items.read(lacking, faults.view(len(matrix), -1).amax(1).double())
            if not failed.any() or jitter > 1:
                break
            jitter *= C.JITTER[1]
        self.is_complete = links is not None and not lacks.any() and jitter == C.JITTER[0]

    def __call__(self, right: Tensor, tolerance: float) -> Tensor:
        column = right.reshape(*self.factor.shape[:-1], 1)
        half = torch.linalg.solve_triangular(self.factor.mT, column, upper=False)
        return torch.linalg.solve_triangular(self.factor, half, upper=True).view(right.shape)


class Sparse:
    """The solver of exact cells, on the pairs that the pruned kernels list.

    Small items share a matrix, so that a batch of them takes few calls. Threads share the matrices.
    """

    def __init__(self, items: Items, cells: SoftCells, others: Others) -> None:
        (count, n), block = items.volumes.shape, items.block
        self.packs = spans(count, C.PACK // n)
        by_cell = items.divisors, items.usual, items.slight, others.damping
        sizes, usual, slight, damping = (x.numpy() for x in by_cell)
        crowd = max(C.CROWDS[0], min(int(C.ONE_TIE * n), C.CROWDS[1]) * (n <= 150))
        stiffness, springs = np.empty((count, n)), None
        if items.barrier is not None and others.springs is not None:
            barrier = items.barrier
            springs = [x.numpy() for x in (barrier.pairs, barrier.directions, others.springs)]

        def form(pack: slice) -> tuple[Hessian, bool]:
            pairs, blocks, rest = cells.softmax.part(pack).pairs(block, crowd)
            missing, rest = rest[..., -1, -1].flatten(), rest.reshape(-1, block, block)
            own = np.bincount(pairs.ravel(), blocks[:, -1, -1].repeat(2), len(rest)) + missing
            stiffness[pack] = own.reshape(-1, n)
            matters, kept = _judge(missing, own, usual[pack].ravel(), slight[pack].ravel())
            rest *= kept[:, None, None]
            if others.noise is not None:
                rest += others.noise.whole[pack].numpy().reshape(rest.shape)
            curvature = Curvature(pairs, blocks, np.ones(len(pairs)), rest)
            joined = _joined(n, *(x[pack] for x in springs)) if springs else None
            diagonal = -sizes[pack].ravel(), joined, damping[pack].ravel()
            return Hessian(curvature, block, *diagonal, parts=len(rest) // n), not matters.any()

        self.hessians, complete = zip(*threads.each(form, self.packs), strict=True)
        self.stiffness, self.is_complete = torch.from_numpy(stiffness), all(complete)

    def __call__(self, right: Tensor, tolerance: float) -> Tensor:
        given = np.ascontiguousarray(right.numpy())
        found = np.empty_like(given)
        for pack, hessian in zip(self.packs, self.hessians, strict=True):
            rows = given[pack].reshape(-1, given.shape[2])
            solution = hessian.solve(rows, tolerance) if self.is_complete else hessian.inverse(rows)
            found[pack] = solution.reshape(-1, *given.shape[1:])
        return torch.from_numpy(found)


def _joined(n: int, pairs: Array, directions: Array, stiffness: Array) -> Springs:
    """The springs of several items with n cells each, as those of one."""
    used = pairs[..., 0] >= 0
    ends = pairs + n * np.arange(len(pairs))[:, None, None]
    return Springs(ends[used], np.ascontiguousarray(directions[used][:, :-1]), stiffness[used])
