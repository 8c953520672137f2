"""What a solve on samples holds between its steps, and what a step tells it."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ....ops.runtime.jit import Array
from .point import Point
from .tables import Table


@dataclass
class State(Table):
    """How far down its path each item is."""

    place: Array  # in the batch
    point: Point
    answer: Tensor  # (B, N, d + 1), once it has ended
    restart: Tensor  # the functions from which a later solve can go on,
    restart_blur: Array  # and their ε
    slacks: Tensor  # (B, E): the barrier's
    forces: Tensor
    mu: Array
    last_mu: Array
    rate: Array  # what the last level multiplied ε by
    level_start: Array  # the step that began it, or 0
    was_cut: Array  # whether the last step was halved many times
    sizes: Array  # (B, 2): those of the last two Newton steps, the earlier first
    steps: Array
    limit: Array
    gap: Array
    error: Array  # the last estimate, as a multiple of what is allowed
    ending: Array


class Report(NamedTuple):
    """The measures of each item's Newton step."""

    size: Array  # its weighted RMS length in Y
    decrement: Array  # its product with the right-hand side
    shared: Array  # the mass that cells share
    residual: Array  # what its linear solve left
