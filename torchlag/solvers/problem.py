"""What a solver is asked, and what it answers. Lengths are in units of the measure's width.

Arrays have one entry for each item of a batch, then one for each row. A row with no volume is left
out: it is zero in every answer, and −1 in those that number cells.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..integrators.exact import ExactIntegrator
from ..integrators.soft import SoftIntegrator
from ..kernels.runtime.jit import Array
from ..kernels.runtime.structs import Struct, floats, ints


class Task(NamedTuple):
    """The terms in which projections, fits and transport differ."""

    moves: bool = True  # whether the generators are unknowns. In transport they are the points
    dilation: float = 0.0  # λ − 1 in a fit: the size of the generators, and of the error allowed
    separation: float = 0.0  # the κ at which the barrier stays


class Ending(enum.IntEnum):
    """Why a solve ended."""

    RUNNING = 0
    CONVERGED = 1
    SPENT = 2  # the steps ran out
    STALLED = 3  # no part of a step lowered the dual
    JAMMED = 4  # two generators met, and are not tied
    STALE = 5  # a warm start was too far off. A cold one follows


class Starts(Struct):
    """For each item a point on its path, from which a solve of a similar problem can go on.

    In transport, whose generators are given, a row holds the cell's centroid and the height of its
    function there.
    """

    d: int
    items: int
    rows: int
    affine = floats("items rows d+1")
    mu = floats("items")
    blur = floats("items")
    pairs = ints("items rows 2")  # the barrier's, between rows with no facet; filled up with −1
    on_path = ints("items")  # if not, these are bare generators, for the paper's solvers


@dataclass(frozen=True)
class Problems:
    """A batch of projections, fits or transports on one measure."""

    task: Task
    measure: ExactIntegrator | SoftIntegrator
    points: Array  # (B, N, d); in transport, the generators
    volumes: Array  # (B, N), summing to 1
    blurs: Array  # (B,): the final ε on samples
    tolerance: float
    max_steps: int
    starts: Starts | None = None
    keeps_history: bool = False


class Solutions(Struct):
    """The answers. ``pairs`` and ``history`` are set last, since their lengths vary."""

    d: int
    items: int
    rows: int
    points = floats("items rows d")  # P
    answer = floats("items rows d+1")  # (Y, φ)
    moments = floats("items rows d+1")  # rows that share a cell split them by volume
    groups = ints("items rows")  # each row's group of tied generators
    steps = ints("items")
    endings = ints("items")
    gaps = floats("items")
    errors = floats("items")  # the last estimate, as a multiple of what is allowed
    restarts: Starts
    affine = floats("items rows d+1")  # where to linearise
    owners = ints("items rows")  # each row's cell there
    anchors = floats("items rows d")  # with ``pairs`` of cells, the barrier that stays
    mu = floats("items")
    blur = floats("items")

    @classmethod
    def blank(cls, problems: Problems) -> "Solutions":
        """Room for the answers, with every row left out."""
        sizes = dict(zip(("items", "rows", "d"), problems.points.shape, strict=True))
        blank = cls(**sizes, restarts=Starts(**sizes))
        blank.zero()
        blank.restarts.zero()
        blank.groups[:] = blank.owners[:] = blank.restarts.pairs[:] = -1
        blank.pairs = np.empty((blank.items, 0, 2), np.int64)
        blank.history = np.empty((blank.items, 0, 3))
        return blank


def padded(places: Array, values: Array, items: int, fill: float) -> Array:
    """A table for each item, from values and their places (item, rank). The shorter are filled."""
    tables = np.full((items, places[:, 1].max(initial=-1) + 1, values.shape[1]), fill)
    tables[places[:, 0], places[:, 1]] = values
    return tables
