"""What a solver is asked, and what it answers. Lengths are in units of the measure's width.

They are NumPy arrays on a domain, and tensors on samples. Each has one entry for each item of a
batch, then one for each row. A row with no volume is left out: it is zero in every answer, and −1
in those that number cells.
"""

import enum
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..ops.cells.domain import ExactIntegrator
from ..ops.runtime.jit import Array
from ..ops.runtime.structs import Struct, floats, ints
from .constants import DERIVATIVE_SOLVE

if TYPE_CHECKING:  # a worker that compiles kernels does without torch
    from torch import Tensor

    from ..ops.softmax.samples import SoftIntegrator

Data = TypeVar("Data", Array, "Tensor")
Integrator = TypeVar("Integrator", ExactIntegrator, "SoftIntegrator")


class Task(NamedTuple):
    """What distinguishes a projection, a fit and a transport."""

    optimises_generators: bool = True  # in transport they are given, as the points
    dilation: float = 0.0  # λ − 1 in a fit: the size of the generators, and of the error allowed
    separation: float = 0.0  # the final barrier weight κ; 0 lets μ tend to 0

    @property
    def slope(self) -> float:
        """The generators' scale on a torus."""
        return self.dilation or 1.0


class Status(enum.IntEnum):
    """Why a solve ended.

    Give NumPy a member's ``value``. It would look for its own attributes on the class, which runs
    Python, and drop a Ctrl-C that arrives there.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2  # the steps ran out
    STALLED = 3  # no part of a step lowered the dual
    JAMMED = 4  # two generators met, and are not tied
    STALE = 5  # a warm start was too far off. A cold one follows
    IMPRECISE = 6  # float64 can't hold the answer to the tolerance


class Start(NamedTuple, Generic[Data]):
    """A warm start: for each item, a point of an earlier solve's central path.

    In transport, whose generators are given, a row holds the cell's centroid and the value of its
    affine function there.
    """

    affine: Data
    mu: Data
    smoothing: Data  # ε on samples, and the background density on a domain
    pairs: Data  # the barrier's pairs that share no facet, padded with −1
    on_path: Data  # if not, these are bare generators, for the paper's solvers


class StartArrays(Struct):
    """A ``Start``, for kernels."""

    d: int
    items: int
    rows: int
    affine = floats("items rows d+1")
    mu = floats("items")
    smoothing = floats("items")
    pairs = ints("items rows 2")
    on_path = ints("items")


@dataclass(frozen=True)
class Problems(Generic[Data, Integrator]):
    """A batch of projections, fits or transports, on one measure or on one each."""

    task: Task
    measure: Integrator
    points: Data  # (B, N, d); in transport, the generators
    volumes: Data  # (B, N), summing to 1
    eps: Data | None  # (B,): the final ε on samples. None stands for 0
    tolerance: float
    max_steps: int
    starts: Start[Data] | None = None
    keeps_history: bool = False
    noise: Data | None = None  # (B, N, d + 3): the table of ``problems/noise.py``, in a fit


def derivative_tolerance(tolerance: float) -> float:
    """The tolerance of the adjoint solve, for a problem with this tolerance."""
    return min(max(tolerance, DERIVATIVE_SOLVE[0]), DERIVATIVE_SOLVE[1])


class LinearizationPoint(NamedTuple, Generic[Data]):
    """Where to linearise a solution."""

    affine: Data
    owners: Data  # each row's cell there
    anchors: Data  # the points that orient the barrier's ``pairs`` (cell, label)
    pairs: Data
    mu: Data
    smoothing: Data  # ε on samples, and the background density on a domain


class Wanted(NamedTuple):
    """Which of a solve's costlier gradients to find."""

    samples: bool
    regularisers: bool  # log ε, and the log of the barrier's weight μ


class Found(NamedTuple):
    """The answers. The steps, the statuses and the errors are always on the host."""

    points: Any  # P
    answer: Any  # (Y, φ)
    moments: Any  # rows that share a cell split them by volume
    groups: Any  # each row's group of tied generators
    steps: Array
    statuses: Array
    gaps: Any
    errors: Array  # the last estimate, as a multiple of what is allowed
    history: Array  # (B, steps, 3)
    restarts: Start[Any]
    at: LinearizationPoint[Any]


class Solutions(Struct):
    """``Found``, for kernels. ``pairs`` and ``history`` are set last, since their lengths vary."""

    d: int
    items: int
    rows: int
    points = floats("items rows d")
    answer = floats("items rows d+1")
    moments = floats("items rows d+1")
    groups = ints("items rows")
    steps = ints("items")
    statuses = ints("items")
    gaps = floats("items")
    errors = floats("items")
    restarts: StartArrays
    affine = floats("items rows d+1")
    owners = ints("items rows")
    anchors = floats("items rows d")
    mu = floats("items")
    smoothing = floats("items")
    if TYPE_CHECKING:  # plain attributes, which kernels don't see
        pairs: Array
        history: Array

    @classmethod
    def blank(cls, problems: Problems[Any, Any]) -> "Solutions":
        """Zeroed answers, in which every row is left out."""
        items, rows, d = problems.points.shape
        blank = cls(items=items, rows=rows, d=d, restarts=StartArrays(items=items, rows=rows, d=d))
        blank.zero()
        blank.restarts.zero()
        blank.groups[:] = blank.owners[:] = blank.restarts.pairs[:] = -1
        blank.pairs = np.empty((items, 0, 2), np.int64)
        blank.history = np.empty((items, 0, 3))
        return blank

    def found(self) -> Found:
        """The same arrays, with no copy."""
        own = self.restarts
        return Found(
            self.points, self.answer, self.moments, self.groups, self.steps, self.statuses,
            self.gaps, self.errors, self.history,
            Start(own.affine, own.mu, own.smoothing, own.pairs, own.on_path > 0),
            LinearizationPoint(
                self.affine, self.owners, self.anchors, self.pairs, self.mu, self.smoothing
            ),
        )  # fmt: skip


def padded(places: Array, values: Array, items: int, fill: float) -> Array:
    """A table for each item, from values and their places (item, rank), padded with ``fill``."""
    tables = np.full((items, places[:, 1].max(initial=-1) + 1, values.shape[1]), fill)
    tables[places[:, 0], places[:, 1]] = values
    return tables
