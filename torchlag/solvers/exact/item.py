"""One item of a batch as a path sees it: in cells, some of which stand for several rows."""

from ...ops.cells.groups import Groups
from ...ops.cells.torus import Torus, resize
from ...ops.linalg.vectors import copy
from ...ops.runtime.jit import helper
from ...ops.runtime.structs import Service, Struct, floats, ints
from ..progress import Progress
from .noise import Noise


class Terms(Struct):
    """What the items share: the ``Task``, the settings, and the outline of the domain."""

    d: int
    optimises_generators: bool
    dilation: float
    separation: float
    tolerance: float
    max_steps: int
    fills_bounds: bool
    tie_distance: float
    spread: float
    torus: Torus
    barycentre = floats("d")
    bounds = floats("2 d")
    count: int  # of the boxes, if each item has its own
    boxes = floats("count 2 d")
    tie_distances = floats("count")


@helper
def take_box(terms: Terms, item: int) -> None:
    """Take on the outline of an item's own box, if it has one. In its frame the spread is fixed."""
    if terms.count > 0:
        terms.tie_distance = terms.tie_distances[item]
        copy(terms.boxes[item], terms.bounds)
        resize(terms.torus, terms.bounds)
        for a in range(terms.d):
            terms.barycentre[a] = (terms.bounds[0, a] + terms.bounds[1, a]) / 2


class Restart(Struct):
    """One item's entry in ``Starts``. With n = 0 there is none."""

    d: int
    n: int
    affine = floats("n d+1")
    mu: float
    blur: float
    count: int
    pairs = ints("count 2")


class Outcome(Struct):
    """Where a path ended. Cells that it found to be tied have become one."""

    d: int
    ending: int
    given: int
    owners = ints("given")  # what became of each of the problem's cells
    n: int
    answer = floats("n d+1")
    affine = floats("n d+1")  # where to linearise
    moments = floats("n d+1")  # of the last cells measured
    groups = ints("n")  # a number below n that tied cells share
    blur: float
    mu: float  # with ``pairs``, the barrier that belongs to the answer
    count: int
    pairs = ints("count 2")  # a cell and a label
    restart: Restart


class Item(Struct):
    """A problem whose generators have about the mean zero. ``follow`` fills in its outcome."""

    d: int
    terms: Terms
    n: int
    points = floats("n d")
    volumes = floats("n")
    anchors = floats("n d")  # the points that give the barrier's pairs their directions
    noise: Noise
    cell_size: float
    goal: float  # the weighted RMS error allowed in the generators
    coarsest: float  # the same, if float64 can't give the goal: with more, the solve fails
    is_far: bool  # whether it is a projection whose generators can't be had even to that
    ratio: float  # the points' spread over the measure's
    scale: float  # a guess at the same for the generators
    early: float  # the scale to start from
    start: Restart
    follow: Service
    progress: Progress
    outcome: Outcome
    groups: Groups  # work space, like the table
    table = floats("n d+1")
