"""What the paper's two algorithms share: the point of C that a direction exposes, and their gap.

Both work about the barycentre, on points whose mean has been removed. A feasible B bounds the
optimum ½‖X − P‖² from above and any Y bounds it from below, and half the squared distance of
either from the answer is at most the gap between the bounds.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import ConvergenceError
from ...kernels.runtime import threads
from ...kernels.runtime.jit import Array
from .. import constants as K
from ..batch import solve_newton
from ..problem import Ending, Problems, Solutions, Task
from ..progress import Progress, histories, record


class Oracle:
    """Transport solves for one item's projection, each started from the last."""

    def __init__(self, problems: Problems, item: int) -> None:
        self.problems, self.item, self.kept = problems, item, problems.volumes[item] > 0
        self.volumes, points = problems.volumes[item, self.kept], problems.points[item, self.kept]
        middle = np.einsum("i,ij->j", self.volumes, points)
        self.points, self.centre = points - middle, problems.measure.barycentre
        self.mean = middle - self.centre  # that of the generators
        self.goal = problems.tolerance * len(points) ** (-1 / len(middle))
        self.progress = Progress(item=item, error=math.inf, constant=self.mean @ self.mean / 2)
        self.progress.begin(problems.keeps_history)
        self.last: Solutions | None = None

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
        given = self.points if starts is None else starts.affine[self.item, self.kept, :-1]
        return given - self.volumes @ given if np.isfinite(given).all() else self.points

    def _transport(self, generators: Array) -> Solutions:
        tolerance = self.problems.tolerance**2 * K.ORACLE_SHARE
        self.last = solve_newton(
            replace(
                self.problems,
                task=Task(moves=False),
                points=generators[None],
                volumes=self.volumes[None],
                blurs=np.zeros(1),
                tolerance=min(max(tolerance, K.FINEST_MASS), K.ROUGHEST_ORACLE),
                max_steps=K.NEWTON_STEPS,
                starts=self.last.restarts if self.last else None,
                keeps_history=False,
            )
        )
        if self.last.endings[0] != Ending.CONVERGED:
            raise ConvergenceError(
                'a transport solve inside the solver failed: try solver="newton"'
            )
        return self.last

    def expose(self, generators: Array) -> tuple[Array, float]:
        """The barycentres B(Y) of the generators' cells, and the dual bound −G(Y)."""
        moments = self._transport(generators).moments[0]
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
            getattr(out, name)[item, self.kept] = getattr(found, name)[0]
        out.answer[item, self.kept, :-1] = generators + self.mean
        out.points[item, self.kept] = self.centre + self.points - generators
        out.restarts.affine[item] = out.answer[item]
        out.steps[item], out.gaps[item], out.errors[item] = (
            progress.steps,
            progress.gap,
            progress.error,
        )
        out.endings[item] = Ending.CONVERGED if progress.error <= 1 else Ending.SPENT


def solve_with(algorithm: Callable[[Oracle], Array], problems: Problems) -> Solutions:
    """Solve each item by an algorithm that returns its generators."""
    solutions = Solutions.blank(problems)

    def solve(item: int) -> Progress:
        oracle = Oracle(problems, item)
        oracle.answer(algorithm(oracle), solutions)
        return oracle.progress

    items = range(len(problems.points))
    is_large = problems.points.shape[1] >= K.ORACLE_GRAIN
    team = threads.each(solve, items) if is_large else list(map(solve, items))
    if problems.keeps_history and team:
        solutions.history = histories(team, solutions.steps)
    return solutions
