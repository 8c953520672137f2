"""What a solve on exact cells holds between its steps."""

from typing import NamedTuple

from ....ops.cells.groups import Groups
from ....ops.cells.runs import Run
from ....ops.runtime.structs import Service, Struct, floats
from .. import constants as K
from ..item import Item
from ..step.iterate import Newton
from ..step.patches import Patches
from ..wolfe import Simplex


class Report(NamedTuple):
    """What a step tells the schedule, the direction and the endgame of the next."""

    length: float  # the share of it that was taken
    halved: bool  # whether the line search cut it
    idle: bool  # whether it was only rounding, so that its length tells nothing
    long: int  # how many steps in a row were nearly whole
    error: float  # the worst relative error of a mass before it
    arrived: bool  # whether the generators were within the goal, so that only the masses are left
    lagging: bool  # whether some slack was far behind the fall of μ


class Schedule(Struct):
    """How far down the path a solve is, besides its μ and its blur."""

    unit: float  # μ at κ = 1
    last_mu: float
    rate: float  # what the next level multiplies μ by
    lowered: bool  # whether the last step began a level
    floor: float  # the least volume, or 0 once none is raised to it


class Ahead(Struct):
    """The step to μ = 0, seen on the pairs of cells that share a facet."""

    block: int
    n: int
    change = floats("n block")
    motion = floats("n block")  # what it would add to the cells' moments
    size: float
    facets: int
    now = floats("facets")  # |yᵢ − yⱼ|
    left = floats("facets")  # the same, after the step
    turns = floats("facets")  # the length of the change in yᵢ − yⱼ, over ``now``
    ties: Groups
    nearest: float  # the least distance within a tie
    doubt: float  # the greatest turn between ties


class TieTest(Struct):
    """Some parts of one tie, and the search for a partition of its cell among them."""

    d: int
    block: int
    count: int
    parts = floats(f"{K.MOST_PARTS} d+1")  # each one's projected point, and its mass
    sizes = floats(f"{K.MOST_PARTS}")  # the side of a cube of that mass
    run: Run
    simplex: Simplex


class Path(Item):
    """An item on exact cells. Its points and volumes become those of the ties that it merges."""

    block: int
    newton: Newton
    patches: Patches
    schedule: Schedule
    ahead: Ahead
    parts: Groups  # of the item's cells, by the firm pairs of its merges
    test: TieTest
    shortfall: float  # by how much a tie failed its test, or 0
    check_ties: Service
    descend: Service
    patch: Service
    is_cautious: bool  # whether this is a second try, from higher on the path and slower
    size: float  # about the distance between neighbouring generators
    resolved: float  # the least distance between generators that is sound
    aim: float  # the goal, if float64 allows it
    needs_cells: bool  # whether the answer is read from the cells, whose masses must then be right
    redraws: int  # the tries that are left at a mass that rounding has put plainly off
    cells: int
    targets = floats("cells")  # the volumes of the present cells, with no floor
