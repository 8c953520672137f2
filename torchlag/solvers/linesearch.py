"""The line search: backtracking under Armijo's condition, with one trial in each round."""

from typing import Any

import torch
from torch import Tensor

from .constants import HALVINGS
from .problems.base import Iterate, Problem, Step
from .tables import inner

ARMIJO = 0.25  # of the decrease that the slope promises. With less, steps zigzag over a kink
BACKTRACKING = 0.01, 0.8  # the bounds on a trial's length over the last one's
SHORTEST = 0.5**HALVINGS  # an item whose step has come to this has stalled


def judge(
    problem: Problem[Any, Any, Any], iterate: Iterate, step: Step, trial: Iterate
) -> tuple[Tensor, Tensor]:
    """Whether each item accepts its trial, and the length to try next if it does not.

    A Newton step s must lower the objective by a share of −⟨g, s⟩. Near the end rounding hides the
    decrease, and the trapezoid rule gives it from the slopes at both ends. A predictor also moves
    along the path, which lowers the objective by itself, so it need only not raise it.

    The next trial is where the objective's tangents at the two ends meet. That is halfway for a
    parabola, and at the kink of a function that is nearly piecewise linear, as it is at a small ε.
    """
    move = trial.point.x - iterate.point.x
    decrease, rounding = problem.decrease(iterate, trial)
    promised, at_end = inner(iterate.descent, move), inner(trial.descent, move)
    resolved = torch.where(decrease.abs() > rounding, decrease, promised.lerp(at_end, 0.5))
    accepts = torch.where(step.is_predictor, decrease >= -rounding, resolved >= ARMIJO * promised)
    share = ((resolved - at_end) / (promised - at_end)).nan_to_num_(0.5, 0.5, 0.5)
    return accepts, share.clamp_(*BACKTRACKING).mul_(step.length)
