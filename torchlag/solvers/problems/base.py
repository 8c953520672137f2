"""What the engine asks of a problem.

A problem is a batch of smooth convex functions of rows x (B, N, k), each with a parameter that is
moved along a path to its last value. A number that each item has once is a tensor (B, 1, 1).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from ...ops.shards import Shards
from ..linear import Hessian
from ..tables import Table


@dataclass
class Point(Table):
    """Where a problem is evaluated. It adds its path's parameters."""

    x: Tensor


@dataclass
class Step(Table):
    """What the line search tries. A problem adds what else its ``retract`` needs."""

    direction: Tensor
    length: Tensor  # of the next trial
    decrement: Tensor  # gᵀH⁻¹g, the square of Newton's decrement
    is_predictor: Tensor  # whether it also moves along the path


@dataclass
class Iterate(Table):
    """A point, evaluated."""

    point: Point
    value: Tensor  # all that ``decrease`` does not work out for itself
    descent: Tensor  # minus the gradient


AnyIterate = TypeVar("AnyIterate", bound=Iterate)
AnyStep = TypeVar("AnyStep", bound=Step)
AnyHessian = TypeVar("AnyHessian", bound=Hessian)


class Newton(NamedTuple, Generic[AnyHessian]):
    """A solution of Newton's equations."""

    direction: Tensor
    decrement: Tensor
    residual: float  # the most that the linear solve left, relative to the gradient
    hessian: AnyHessian


class Problem(Table, ABC, Generic[AnyIterate, AnyStep, AnyHessian]):
    """``last`` is the step that led to an iterate, at the length taken, or None at the start."""

    shards: Shards
    # Whether the host reads flags within a round, to skip the work that no item needs. The answers
    # are the same. It pays wherever a read is cheap beside the sums over the samples.
    branches: bool

    @abstractmethod
    def evaluate(self, point: Any) -> tuple[AnyIterate, Any]:
        """The iterate, and the cells there, which ``hessian`` can use again."""

    @abstractmethod
    def retract(self, iterate: AnyIterate, step: AnyStep) -> Point:
        """Where a step leads, at its length."""

    @abstractmethod
    def decrease(self, iterate: AnyIterate, trial: AnyIterate) -> tuple[Tensor, Tensor]:
        """How far the objective falls, which is −∞ for a trial to refuse, and its rounding."""

    @abstractmethod
    def hessian(self, iterate: AnyIterate, cells: Any) -> AnyHessian:
        """The damped Hessian. ``cells`` is None if those of ``evaluate`` were of other items."""

    @abstractmethod
    def schedule(
        self, iterate: AnyIterate, newton: Newton[AnyHessian], last: AnyStep | None
    ) -> AnyStep:
        """The step to try: Newton's, with a move along the path if the iterate is near that."""

    @abstractmethod
    def error(
        self, iterate: AnyIterate, newton: Newton[AnyHessian], step: AnyStep,
        last: AnyStep | None,
    ) -> Tensor:  # fmt: skip
        """An estimate, as a multiple of what is allowed. An item has converged at 1 or less."""

    def converged(self, iterate: AnyIterate) -> bool:
        """Whether the gradient alone shows that all the items have, which spares a Hessian."""
        return False

    def needs(self, flags: Tensor) -> bool:
        """Whether to do some work that only the flagged items need."""
        return not self.branches or bool(np.count_nonzero(self.shards.read(flags)))


AnyProblem = Problem[Any, Any, Any]
