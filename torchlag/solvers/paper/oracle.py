"""What the paper's two algorithms share: the point of C that a direction exposes, and their gap.

Both work about the barycentre, on points whose mean has been removed. A feasible B bounds the
optimum ½‖X − P‖² from above and any Y bounds it from below, and half the squared distance of
either from the answer is at most the gap between the bounds.
"""

import math
from dataclasses import replace

import numpy as np

from ...errors import ConvergenceError
from ...kernels.runtime.jit import Array
from ..paths import solve_newton
from ..problem import Problem, Progress, Restart, Solution, centred, mean_generator


class Oracle:
    """Transport solves for one projection, each started from the last."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.centre = problem, problem.measure.barycentre
        self.points = centred(problem).points - self.centre
        self.progress = Progress(problem.max_steps, history=[] if problem.keeps_history else None)
        self.last: Solution | None = None

    def inner(self, left: Array, right: Array) -> float:
        """The inner product that the volumes weigh."""
        return float(np.einsum("i,ij,ij->", self.problem.volumes, left, right))

    def first_generators(self) -> Array:
        """Those of the start, or else the points."""
        start = self.problem.start
        if start is None or not np.isfinite(start.affine).all():
            return self.points
        return start.affine[:, :-1] - self.problem.volumes @ start.affine[:, :-1]

    def _transport(self, generators: Array) -> Solution:
        problem = self.problem
        self.last = solve_newton(
            replace(
                problem,
                task="transport",
                points=generators,
                tolerance=min(max(problem.tolerance**2 / 10, 1e-11), 1e-4),
                max_steps=500,
                start=self.last.restart if self.last else None,
                keeps_history=False,
            )
        )
        if not self.last.converged:
            raise ConvergenceError(
                f'a transport solve inside solver="{problem.solver}" failed: try solver="newton"'
            )
        return self.last

    def expose(self, generators: Array) -> tuple[Array, float]:
        """The barycentres B(Y) of the generators' cells, and the dual bound −G(Y)."""
        moments = self._transport(generators).moments
        barycentres = moments[:, :-1] / -moments[:, -1:] - self.centre
        return barycentres, self.inner(generators, self.points - barycentres - generators / 2)

    def objective(self, barycentres: Array) -> float:
        """½‖X − B‖²."""
        return self.inner(self.points - barycentres, self.points - barycentres) / 2

    def is_done(self, objective: float, dual: float, gap: float) -> bool:
        """Count a step, and say whether its gap meets the goal."""
        self.progress.record(objective, dual, max(gap, 0.0))
        self.progress.error = math.sqrt(2 * self.progress.gap) / self.problem.goal
        return self.progress.error <= 1

    def solution(self, generators: Array) -> Solution:
        """The answer for the last generators, with the potentials of their cells."""
        found = self._transport(generators)
        answer = found.answer.copy()
        answer[:, :-1] = generators + mean_generator(self.problem)
        return found._replace(
            points=self.centre + self.points - generators,
            answer=answer,
            restart=Restart(answer, -1.0, 0.0),
            converged=self.progress.error <= 1,
            progress=self.progress,
        )
