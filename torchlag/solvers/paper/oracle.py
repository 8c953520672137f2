"""What the paper's two algorithms share: the point of C that a direction exposes, and their gap.

Both work about the barycentre, on points whose mean has been removed. A feasible B bounds the
optimum ½‖X − P‖² from above and any Y bounds it from below, and half the squared distance of
either from the answer is at most the gap between the bounds.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import ConvergenceError
from ...ops.runtime import threads
from ...ops.runtime.jit import Array
from ...ops.softmax.base import send
from .. import constants as K
from ..dispatch import AnyProblems, solve_newton
from ..interface import Found, Solutions, Start, Status, Task
from ..progress import Progress, histories, record


def _host(rows: Any) -> Array:
    """These algorithms work on the host. Only their transport solves run beside the samples."""
    return rows.cpu().numpy() if isinstance(rows, Tensor) else rows


class Oracle:
    """Transport solves for one item's projection, each started from the last."""

    def __init__(self, problems: AnyProblems, item: int) -> None:
        volumes, self.measure = _host(problems.volumes[item]), problems.measure.of_item(item)
        self.problems, self.item, self.kept = problems, item, volumes > 0
        self.volumes, points = volumes[self.kept], _host(problems.points[item])[self.kept]
        middle, self.centre = np.einsum("i,ij->j", self.volumes, points), self.measure.barycentre
        if isinstance(self.centre, Tensor):
            self.centre = _host(self.centre[item % len(self.centre)])
        self.points = points - middle
        self.mean = middle - self.centre  # that of the generators
        self.goal = problems.tolerance * len(points) ** (-1 / len(middle))
        self.progress = Progress(item=item, error=math.inf, constant=self.mean @ self.mean / 2)
        self.progress.begin(problems.keeps_history)
        self.last: Found | None = None

    @property
    def is_spent(self) -> bool:
        """Whether the steps have run out."""
        return self.progress.steps >= self.problems.max_steps

    def inner(self, left: Array, right: Array) -> float:
        """The inner product that the volumes weigh."""
        return float(np.einsum("i,ij,ij->", self.volumes, left, right))

    def first_generators(self) -> Array:
        """Those of the start, or else the points."""
        starts = self.problems.starts
        given = self.points if starts is None else _host(starts.affine[self.item])[self.kept, :-1]
        return given - self.volumes @ given if np.isfinite(given).all() else self.points

    def _placed(self, rows: Any) -> Any:
        like = self.problems.points
        return (
            send(rows, like) if isinstance(like, Tensor) and isinstance(rows, np.ndarray) else rows
        )

    def _transport(self, generators: Array) -> Found:
        tolerance = self.problems.tolerance**2 * K.ORACLE_SHARE
        self.last = solve_newton(
            replace(
                self.problems,
                task=Task(optimises_generators=False),
                measure=self.measure,
                points=self._placed(generators[None]),
                volumes=self._placed(self.volumes[None]),
                eps=None,
                tolerance=min(max(tolerance, K.FINEST_MASS), K.ROUGHEST_ORACLE),
                max_steps=K.NEWTON_STEPS,
                starts=Start(*map(self._placed, self.last.restarts)) if self.last else None,
                keeps_history=False,
            )
        )
        if self.last.statuses[0] != Status.CONVERGED.value:
            raise ConvergenceError(
                'a transport solve inside the solver failed: try solver="newton"'
            )
        return self.last

    def expose(self, generators: Array) -> tuple[Array, float]:
        """The barycentres B(Y) of the generators' cells, and the dual bound −G(Y)."""
        moments = _host(self._transport(generators).moments[0])
        barycentres = moments[:, :-1] / -moments[:, -1:] - self.centre
        return barycentres, self.inner(generators, self.points - barycentres - generators / 2)

    def objective(self, barycentres: Array) -> float:
        """½‖X − B‖²."""
        return self.inner(self.points - barycentres, self.points - barycentres) / 2

    def is_done(self, objective: float, dual: float, gap: float) -> bool:
        """Count a step, and say whether its gap meets the goal."""
        error = math.sqrt(2 * max(gap, 0.0)) / self.goal
        record(self.progress, len(self.points), objective, dual, max(gap, 0.0), error)
        return error <= 1

    def answer(self, generators: Array, out: Solutions) -> None:
        """Write the answer for the last generators, with the potentials of their cells."""
        found, item, progress = self._transport(generators), self.item, self.progress
        for name in ("answer", "moments", "groups"):
            getattr(out, name)[item, self.kept] = _host(getattr(found, name)[0])
        out.answer[item, self.kept, :-1] = generators + self.mean
        out.points[item, self.kept] = self.centre + self.points - generators
        out.restarts.affine[item] = out.answer[item]
        out.steps[item], out.gaps[item], out.errors[item] = (
            progress.steps,
            progress.gap,
            progress.error,
        )
        out.statuses[item] = (Status.CONVERGED if progress.error <= 1 else Status.MAX_ITER).value


def solve_with(algorithm: Callable[[Oracle], Array], problems: AnyProblems) -> Found:
    """Solve each item by an algorithm that returns its generators."""
    solutions = Solutions.blank(problems)

    def solve(item: int) -> Progress:
        oracle = Oracle(problems, item)
        oracle.answer(algorithm(oracle), solutions)
        return oracle.progress

    items = range(len(problems.points))
    is_large = problems.points.shape[1] >= K.ORACLE_GRAIN and not isinstance(
        problems.points, Tensor
    )
    team = threads.each(solve, items) if is_large else list(map(solve, items))
    if problems.keeps_history and team:
        solutions.history = histories(team, solutions.steps)
    return solutions.found()
