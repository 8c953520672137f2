"""The paper's projected subgradient descent on the dual, with its step sizes and its averaging."""

import math

from ...ops.runtime.jit import Array
from .. import constants as K
from .oracle import Oracle


def subgradient(oracle: Oracle) -> Array:
    """Steps of 2 / (k + 1), kept within m₂ of X. The answer is the mean that weighs step k by k.

    The same mean of the barycentres is in C, and gives the gap its upper bound.
    """
    problems = oracle.problems
    points, radius = oracle.points, problems.measure.spread
    generators = mean = feasible = oracle.first_generators()
    while True:
        step = oracle.progress.steps + 1
        rate = 2 / (step + 1)
        barycentres, _ = oracle.expose(generators)
        mean, feasible = (
            mean + rate * (generators - mean),
            feasible + rate * (barycentres - feasible),
        )
        if problems.keeps_history or step % K.GAP_CHECKS == 0 or step == problems.max_steps:
            objective, (_, dual) = oracle.objective(feasible), oracle.expose(mean)
            if oracle.is_done(objective, dual, objective - dual) or oracle.is_spent:
                return mean
        else:
            oracle.progress.steps = step
        offsets = (1 - rate) * (generators - points) - rate * barycentres
        generators = points + offsets / max(math.sqrt(oracle.inner(offsets, offsets)) / radius, 1)
