"""One item of a batch as the solver sees it: in cells, some of which stand for several rows."""

from ...ops.cells.groups import Groups
from ...ops.cells.torus import Torus, resize
from ...ops.linalg.vectors import copy
from ...ops.runtime.jit import helper
from ...ops.runtime.structs import Service, Struct, floats, ints
from ..progress import Progress
from .noise import Noise


class BatchSettings(Struct):
    """What a batch's items share: the ``Task``, the tolerances and the domain's bounds."""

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
def select_box(settings: BatchSettings, item: int) -> None:
    """Take the bounds of an item's own box, if it has one. In its frame the spread is fixed."""
    if settings.count > 0:
        settings.tie_distance = settings.tie_distances[item]
        copy(settings.boxes[item], settings.bounds)
        resize(settings.torus, settings.bounds)
        for a in range(settings.d):
            settings.barycentre[a] = (settings.bounds[0, a] + settings.bounds[1, a]) / 2


class Restart(Struct):
    """One item's warm start. With n = 0 there is none."""

    d: int
    n: int
    affine = floats("n d+1")
    mu: float
    count: int
    pairs = ints("count 2")


class Outcome(Struct):
    """Where a solve ended. Cells that it found to be tied have become one."""

    d: int
    status: int
    given: int
    owners = ints("given")  # what became of each of the problem's cells
    n: int
    answer = floats("n d+1")
    affine = floats("n d+1")  # where to linearise
    moments = floats("n d+1")  # of the last cells measured
    background_density: float
    mu: float  # with ``pairs``, the barrier that belongs to the answer
    count: int
    pairs = ints("count 2")  # a cell and a label
    restart: Restart


class ExactItem(Struct):
    """A problem whose generators have about the mean zero, and the room for its outcome."""

    d: int
    settings: BatchSettings
    n: int
    points = floats("n d")
    volumes = floats("n")
    anchors = floats("n d")  # the points that give the barrier's pairs their directions
    noise: Noise
    cell_size: float
    goal: float  # the weighted RMS error allowed in the generators
    max_error: float  # the most allowed where float64 can't give the goal
    is_far: bool  # whether it is a projection whose Y can't be had to ``max_error``
    ratio: float  # the points' spread over the measure's
    scale: float  # a guess at the same for the generators
    first_scale: float  # the scale to start from
    start: Restart
    follow_path: Service
    progress: Progress
    outcome: Outcome
    groups: Groups  # work space, like the table
    table = floats("n d+1")
