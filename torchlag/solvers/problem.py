"""What a solver is asked, and what it answers. Lengths are in units of the measure's width."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..integrators.cells import Cells, Integrator
from ..kernels.runtime.jit import Array


@dataclass(frozen=True)
class Problem:
    """One projection, fit or transport."""

    task: str  # "project", "fit" or "transport"
    measure: Integrator
    points: Array  # (N, d); in transport, the generators
    volumes: Array  # (N,), summing to 1
    cell_size: float  # the mean cell size
    tolerance: float
    max_steps: int
    blur: float = 0.0  # the final ε on samples
    scale: float = 1.0  # λ − 1 in a fit: the size of the generators, and of the error allowed
    separation: float = 0.0  # the final κ
    solver: str = "newton"
    start: "Restart | None" = None
    keeps_history: bool = False
    cautious: bool = False  # whether to start higher on the path, and go down it more slowly

    @property
    def goal(self) -> float:
        """The weighted RMS error allowed in the generators."""
        return self.tolerance * self.cell_size * self.scale

    def is_far(self, generators: Array) -> bool:
        """Whether X − Y has lost the digits that the goal needs."""
        return bool(np.abs(generators).max() * 1e-14 > max(self.goal, 1e-13))


def _no_pairs() -> Array:
    return np.empty((0, 2), np.int64)


@dataclass(frozen=True)
class Restart:
    """A point on a path, from which a solve of a similar problem can go on.

    In transport, whose generators are given, a row holds the cell's centroid and the height of its
    function there. A negative ``mu`` marks bare generators, which serve only the paper's solvers.
    """

    affine: Array
    mu: float
    blur: float
    pairs: Array = field(default_factory=_no_pairs)  # the barrier's, between cells with no facet


@dataclass
class Progress:
    """The steps taken so far."""

    limit: int
    steps: int = 0
    gap: float = 0.0
    error: float = float("inf")  # the last estimate, as a multiple of what is allowed
    history: list[tuple[float, float, float]] | None = None  # ½‖Y‖², −D and the gap

    @property
    def is_spent(self) -> bool:
        """Whether the steps have run out."""
        return self.steps >= self.limit

    def record(self, objective: float, dual: float, gap: float) -> None:
        """Count one step."""
        self.steps, self.gap = self.steps + 1, gap
        if self.history is not None:
            self.history.append((objective, dual, gap))
        if (watcher := _watcher.get()) is not None:
            watcher(self)


_watcher: ContextVar[Callable[[Progress], object] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Callable[[Progress], object]) -> Iterator[None]:
    """Call back after each step of the solves that this thread runs."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


@dataclass(frozen=True)
class Outcome:
    """Where a path ended. Rows that it found to be tied may share a cell."""

    cells: Cells
    owners: Array  # each row's cell
    affine: Array  # that of ``cells``, or a better estimate
    converged: bool
    restart: Restart
    mu: float = 0.0  # with ``pairs``, the barrier that belongs to the answer
    pairs: Array = field(default_factory=_no_pairs)


class Solution(NamedTuple):
    """An answer, with one row for each of the problem's."""

    points: Array  # P
    answer: Array  # (Y, φ)
    affine: Array  # where to linearise
    moments: Array  # of the last cells measured; rows that share a cell split them by volume
    owners: Array  # each row's cell
    groups: Array  # each row's group of tied generators
    pairs: Array  # the barrier that belongs to the answer, between cells
    mu: float
    blur: float
    restart: Restart
    converged: bool
    progress: Progress


def mean_generator(problem: Problem) -> Array:
    """C lies in the plane where the mean point is the barycentre, so the mean of Y is known."""
    mean = np.einsum("i,ij->j", problem.volumes, problem.points)
    return mean if problem.task == "transport" else mean - problem.measure.barycentre


def centred(problem: Problem) -> Problem:
    """The problem with the same cells whose generators have the mean zero."""
    return replace(problem, points=problem.points - mean_generator(problem))
