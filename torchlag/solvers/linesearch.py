"""The line search: backtracking under Armijo's condition, with one trial in each round."""

from typing import Any

import torch
from torch import Tensor

from .constants import HALVINGS
from .problems.base import Iterate, Problem, Step
from .tables import inner

ARMIJO = 0.25  # of the decrease that the slope promises. With less, steps zigzag over a kink
SHORTEST = 0.5**HALVINGS  # an item whose step has come to this has stalled


def accepts(
    problem: Problem[Any, Any, Any], iterate: Iterate, step: Step, trial: Iterate
) -> Tensor:
    """Whether each item accepts its trial.

    A Newton step s must lower the objective by a share of −⟨g, s⟩. Near the end rounding hides the
    decrease, and the trapezoid rule gives it from the slopes at both ends. A predictor also moves
    along the path, which lowers the objective by itself, so it need only not raise it.
    """
    move = trial.point.x - iterate.point.x
    decrease, rounding = problem.decrease(iterate, trial)
    promised = inner(iterate.descent, move)
    from_slopes = promised.lerp(inner(trial.descent, move), 0.5)
    resolved = torch.where(decrease.abs() > rounding, decrease, from_slopes)
    return torch.where(step.is_predictor, decrease >= -rounding, resolved >= ARMIJO * promised)


def shortened(step: Step, flags: Tensor) -> Step:
    """With half the length for the flagged items."""
    return step.but(length=step.length.addcmul(step.length, flags, value=-0.5))
