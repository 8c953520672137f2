"""The hard cells' Hessian, measured from the draws that each step sends to another cell.

It is a graph Laplacian. If a step changes φᵢ − φⱼ by δ, then of n draws about n wᵢⱼ |δ| cross that
border. So wᵢⱼ is the count of *crossings* over the *exposure* Σ n |δ|. That holds at any scale,
whereas no one ε suits a measure's tails, its gaps and its thin cells at once.

Near generators also count a fraction of a crossing, so that a cell that meets no other still
follows them, and moves ever further from them until it does.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ...ops.linalg.hessian import BlockHessian, PairHessian
from ...ops.runtime.jit import Array
from ..constants import TINY
from . import constants as C
from .neighbours import triangle


class Borders:
    """It begins as a guessed ``triangle`` of weights and a damping (N,), both of which fade."""

    def __init__(self, guess: Any, damping: Array) -> None:
        self.assumed, self.crossings = C.ASSUMED * guess.sign(), 0 * guess
        self.first_exposures, self.damping = guess.copy(), damping
        self.first_exposures.data = C.ASSUMED / guess.data
        self.moves = np.empty((0, len(damping)))  # each step's, times its draws
        self._factorize()

    def observe(self, before: Tensor, after: Tensor, move: Tensor) -> None:
        """Take note of some draws' labels before and after a move of the potentials."""
        i, j = (own[before != after].numpy(force=True) for own in (before, after))
        found = triangle(len(self.damping), i, j, np.ones(len(i)))
        self.crossings = C.MEMORY * self.crossings + found
        self.moves = np.vstack([C.MEMORY * self.moves, len(after) * move.numpy(force=True).ravel()])
        self.first_exposures *= C.MEMORY
        self._factorize()

    def _factorize(self) -> None:
        counts = (self.crossings + self.assumed).tocoo()
        i, j, exposures = counts.row, counts.col, np.full(counts.nnz, TINY)
        if counts.nnz:
            exposures += self.first_exposures[i, j]
        for move in self.moves:
            exposures += np.abs(move[i] - move[j])
        pairs, weights = np.column_stack([i, j]).astype(np.int64), counts.data / exposures
        diagonal = self.damping * C.FADING ** len(self.moves)
        diagonal += C.HOLD / (1 / self.damping + np.abs(self.moves).sum(0))
        curvature = PairHessian(pairs, weights[:, None, None], np.ones(len(pairs)))
        self.matrix = BlockHessian(curvature, 1, diagonal, damping=diagonal)

    def solve(self, errors: Tensor) -> Tensor:
        """Newton's step for some errors in the masses (1, N, 1)."""
        return errors.new_tensor(self.matrix.solve(errors[0].numpy(force=True), C.STEP_TOL)[None])
