"""The line search: backtracking under Armijo's condition, with one trial in each round."""

import torch
from torch import Tensor

from .constants import HALVINGS
from .problems.base import AnyProblem, Iterate, Step
from .tables import inner

ARMIJO = 0.25  # of the decrease that the slope promises. With less, steps zigzag over a kink
BACKTRACKING = 0.01, 0.8  # the bounds on a trial's length over the last one's
SHORTEST = 0.5**HALVINGS  # an item whose step has come to this has stalled


class Trial:
    """The objective from an iterate to a trial point: its decrease, and what each slope says."""

    def __init__(self, problem: AnyProblem, iterate: Iterate, step: Step, trial: Iterate) -> None:
        move, self.step = trial.point.x - iterate.point.x, step
        self.decrease, self.rounding = problem.decrease(iterate, trial)
        self.at_start, self.at_end = inner(iterate.descent, move), inner(trial.descent, move)
        # Near the end rounding hides the decrease, and the trapezoid rule gives it.
        is_resolved = self.decrease.abs() > self.rounding
        self.estimate = self.decrease.where(is_resolved, self.at_start.lerp(self.at_end, 0.5))

    def is_accepted(self) -> Tensor:
        """A Newton step s must lower the objective by a share of −⟨g, s⟩.

        A predictor also moves along the path, which lowers it anyway, and need only not raise it.
        """
        passes = self.estimate >= ARMIJO * self.at_start
        return torch.where(self.step.is_predictor, self.decrease >= -self.rounding, passes)

    def next_length(self) -> Tensor:
        """Where the objective's tangents at the two ends meet.

        That is halfway for a parabola, and at the kink of a nearly piecewise linear function.
        """
        share = (self.estimate - self.at_end) / (self.at_start - self.at_end)
        return share.nan_to_num_(0.5, 0.5, 0.5).clamp_(*BACKTRACKING).mul_(self.step.length)
