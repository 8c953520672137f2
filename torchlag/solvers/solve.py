"""Choose the solver that a problem names."""

from .paper.frank_wolfe import solve_frank_wolfe
from .paper.subgradient import solve_subgradient
from .paths import solve_newton
from .problem import Problem, Solution, mean_generator

_SOLVERS = {
    "newton": solve_newton,
    "frank_wolfe": solve_frank_wolfe,
    "subgradient": solve_subgradient,
}


def solve(problem: Problem) -> Solution:
    """Solve one problem."""
    solution = _SOLVERS[problem.solver](problem)
    if history := solution.progress.history:  # the solvers leave out the generators' mean
        constant = float((mean_generator(problem) ** 2).sum()) / 2
        history[:] = [(value + constant, dual + constant, gap) for value, dual, gap in history]
    return solution
