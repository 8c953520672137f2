"""What a solve on exact cells holds between its steps."""

from typing import NamedTuple

from ....ops.cells.groups import Groups
from ....ops.cells.runs import Run
from ....ops.runtime.structs import Service, Struct, floats
from .. import constants as K
from ..item import ExactItem
from ..step.iterate import NewtonState
from ..step.patches import Patches
from ..wolfe import Simplex


class StepReport(NamedTuple):
    """What a step tells the schedule, the direction and the termination test of the next."""

    length: float  # the share of it that was taken
    halved: bool  # whether the line search cut it
    is_rounding: bool  # whether it was only rounding, so that its length tells nothing
    long_steps: int  # how many steps in a row were nearly whole
    error: float  # the worst relative error of a mass before it
    holds_mu: bool  # whether the generators were within the goal, so that only the masses are left
    lagging: bool  # whether some slack was far behind the fall of μ


class MuSchedule(Struct):
    """The state of the schedule, besides μ and the background density."""

    unit: float  # μ at κ = 1
    last_mu: float
    rate: float  # what the next level multiplies μ by
    lowered: bool  # whether the last step began a level
    floor: float  # the least volume, or 0 once none is raised to it


class Predictor(Struct):
    """The affine-scaling predictor, which is the Newton step to μ = 0, and the ties it shows."""

    block: int
    n: int
    change = floats("n block")
    moment_change = floats("n block")  # what it would add to the cells' moments
    size: float
    facets: int
    before = floats("facets")  # |yᵢ − yⱼ|
    after = floats("facets")  # the same, after the step
    turns = floats("facets")  # |δyᵢ − δyⱼ| / |yᵢ − yⱼ|
    ties: Groups
    nearest: float  # the least distance within a tie
    max_turn: float  # the greatest turn of a facet that is in no tie


class TieTest(Struct):
    """Some parts of one tie, and the search for a partition of its cell among them."""

    d: int
    block: int
    count: int
    parts = floats(f"{K.MAX_PARTS} d+1")  # each one's projected point, and its mass
    sizes = floats(f"{K.MAX_PARTS}")  # the side of a cube of that mass
    run: Run
    simplex: Simplex


class CentralPath(ExactItem):
    """An item on exact cells. Its points and volumes become those of the ties that it merges."""

    block: int
    newton: NewtonState
    patches: Patches
    schedule: MuSchedule
    predictor: Predictor
    parts: Groups  # of the item's cells, by the certified pairs of its merges
    test: TieTest
    violation: float  # by how much a tie failed its test, or 0
    check_ties: Service
    newton_loop: Service
    patch: Service
    is_retry: bool  # whether this is the last attempt, from a higher μ that falls more slowly
    size: float  # about the distance between neighbouring generators
    resolved: float  # the least distance between generators that is sound
    attainable: float  # the goal, or the least error that float64 allows
    needs_cells: bool  # whether the answer is read from the cells, whose masses must then be right
    extra_steps: int  # the steps that are left for a mass that rounding has put far off
    cells: int
    cell_volumes = floats("cells")  # the volumes of the present cells, with no floor
