"""The paper's projected subgradient descent on the dual, with its step sizes and its averaging."""

import math

from ..problem import Problem, Solution
from .oracle import Oracle

_CHECKS = 10  # steps between gaps, each of which costs a transport solve; 1 with a history


def solve_subgradient(problem: Problem) -> Solution:
    """Steps of 2 / (k + 1), kept within m₂ of X. The answer is the mean that weighs step k by k.

    The same mean of the barycentres is in C, and gives the gap its upper bound.
    """
    oracle = Oracle(problem)
    points, radius = oracle.points, problem.measure.spread
    generators = mean = feasible = oracle.first_generators()
    while True:
        step = oracle.progress.steps + 1
        rate = 2 / (step + 1)
        barycentres, _ = oracle.expose(generators)
        mean, feasible = (
            mean + rate * (generators - mean),
            feasible + rate * (barycentres - feasible),
        )
        if problem.keeps_history or step % _CHECKS == 0 or step == problem.max_steps:
            objective, (_, dual) = oracle.objective(feasible), oracle.expose(mean)
            if oracle.is_done(objective, dual, objective - dual) or oracle.progress.is_spent:
                return oracle.solution(mean)
        else:
            oracle.progress.steps = step
        offsets = (1 - rate) * (generators - points) - rate * barycentres
        generators = points + offsets / max(math.sqrt(oracle.inner(offsets, offsets)) / radius, 1)
