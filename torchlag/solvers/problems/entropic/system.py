"""The Newton system on samples: a factor if the Hessian is cheap, and else conjugate gradients."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....ops.runtime import threads
from ....ops.runtime.jit import Array
from ....ops.softmax.base import Effort
from ....ops.softmax.on_numba import WIDEST
from ....ops.softmax.on_torch import chunk_size
from ....ops.softmax.samples import SoftCells
from . import constants as C
from .conjugate import conjugate_gradients
from .inverses import Dense, Inverse, Others, Sparse, diagonal_of
from .items import Items


class Ladder:
    """The efforts that a solve may spend on its Hessians, and the one that it has come to.

    It starts with the best that is cheap. When conjugate gradients have spent what the next would
    cost, it takes that one for the rest of its path.
    """

    def __init__(self, items: Items) -> None:
        (_, n, k), measure = items.pull.shape, items.measure
        self.rungs: list[tuple[Effort, float]] = []  # none, if the Hessian is sparse
        self.room = len(items)  # the most items to have in hand
        if measure.name == "numba" and k <= WIDEST and not measure.shards.name:
            return
        prices, rows = measure.prices(n, items.block), n * items.block
        efforts = list(Effort)[: None if rows <= C.MOST_ROWS else Effort.STRONG]
        first = max((e for e in efforts if prices[e] <= C.CHEAP), default=Effort.ROUGH)
        self.rungs = [
            (e, prices[e])
            for e in efforts[first:]
            if all(prices[e] < prices[later] for later in efforts[e + 1 :]) or e == first
        ]
        self.largest, chunk = rows**2, chunk_size(measure.shards.device or items.pull.device)
        entries = self.largest if first >= Effort.STRONG else rows * items.block
        self.room = max(C.MATRICES * chunk // entries, 1)

    def patience(self, items: int) -> float:
        """The products after which to climb, or infinity if so many items have no room to."""
        if len(self.rungs) <= 1:
            return math.inf
        fits = self.rungs[1][0] < Effort.STRONG or items * self.largest <= 2 * C.MOST_ROWS**2
        return max(self.rungs[1][1], 2 * C.CHEAP) if fits else math.inf


class System:
    """The volumes on the generators' diagonal, the cells' curvature, and the barrier's springs."""

    def __init__(self, items: Items, cells: SoftCells, others: Others, ladder: Ladder) -> None:
        self.items, self.cells, self.others, self.ladder = items, cells, others, ladder
        self.residual = np.zeros(len(items))  # what the last solve reached
        self._form()

    def _form(self) -> None:
        threads.stop_if_asked()
        vars(self).pop("inverse", None)  # free the last one first
        parts, rungs = (self.items, self.cells, self.others), self.ladder.rungs
        self.inverse: Inverse = Dense(*parts, rungs[0][0]) if rungs else Sparse(*parts)

    def _apply(self, direction: Tensor, diagonal: Tensor) -> Tensor:
        items, springs = self.items, self.others.springs
        whole = (
            direction
            if items.task.optimises_generators
            else pad(direction, (items.points.shape[2], 0))
        )
        image = self.cells.curve(whole)[..., -items.block :].addcmul_(diagonal, direction)
        if (noise := self.others.noise) is not None:
            image += (noise.couplings * direction[..., None, :]).sum(3)
        if items.barrier is None or springs is None:
            return image
        return items.barrier.push(image, springs * items.barrier.along(direction))

    def _iterate(self, right: Tensor, found: Tensor, tolerance: Array, products: float) -> Tensor:
        """Conjugate gradients on all the items at once.

        A preconditioner that is far off in some directions could hide the others, so the residual
        must be small both in its norm and in that of the volumes.
        """
        items, inverse, shards = self.items, self.inverse, self.items.measure.shards
        diagonal = diagonal_of(items, self.others)
        used = 1 - items.unused[..., None]
        # A diagonal resists a common change of all the cells, which costs only this.
        common = (not inverse.is_complete) / (diagonal * used).sum(1, keepdim=True)
        weights = (not inverse.is_complete) / -items.divisors[..., None]

        def precondition(residual: Tensor) -> tuple[Tensor, Tensor]:
            solution = inverse(residual, 0.03**2)
            solution.addcmul_(residual.sum(1, keepdim=True) * common, used)
            sizes = torch.stack([solution, weights * residual]).mul_(residual)
            return shards.agree(solution), sizes.sum((2, 3), keepdim=True)

        found, self.residual = conjugate_gradients(
            lambda direction: self._apply(direction, diagonal),
            precondition,
            right,
            None if found is right else found,
            tolerance,
            int(min(products, C.MOST_PRODUCTS)),
            items.read,
        )
        return found

    def solve(self, right: Tensor, tolerance: Array, is_checked: bool = False) -> Tensor:
        """Solve to a relative tolerance. A complete factor is trusted, unless ``is_checked``."""
        found, shards = right, self.items.measure.shards
        while is_checked or not self.inverse.is_complete:
            patience = self.ladder.patience(len(self.items))
            found = self._iterate(right, found, tolerance, patience)
            if patience == math.inf or not (self.residual > tolerance).any():
                return shards.agree(found)
            del self.ladder.rungs[0]
            self._form()
        self.residual = np.zeros(len(tolerance))
        return shards.agree(self.inverse(right, float(tolerance.min())))
