"""A point on the way to the dual's minimum on exact cells, and trials of the next."""

from ....ops.cells.clipper import Clipper, cut_cells, integral
from ....ops.cells.runs import Diagram
from ....ops.runtime.jit import Array, helper, inline
from ....ops.runtime.structs import floats
from ..noise import noise_terms, set_aims
from ..system import System
from .barrier import Barrier
from .terms import dual_terms, step_to


class Newton(System):
    """The running state of a solve. Its system is that of its present cells."""

    points = floats("n d")
    anchors = floats("n d")
    aims = floats("n")  # the masses that the cells should have: without noise, the volumes
    clipper: Clipper
    barrier: Barrier
    mu: float
    is_warm: bool
    damping: float  # from 1, after short steps, towards 0
    is_undamped: bool  # whether short steps must leave it at 0, since only the endgame can go on
    value: float  # D without its barrier; in transport, also without its constant terms
    integral: float  # its last term
    error: float  # the worst relative error of a cell's mass
    descent = floats("n block")  # minus its gradient
    right = floats("n block")  # the same, with the barrier's
    change = floats("n block")  # the step
    trial: Diagram
    least = floats("n")  # the mass that each cell of a trial must have
    spare = floats("n block")  # the rest is work space
    excess = floats("facets block")
    held: int
    # The share of each slack that the step should leave. A pair with no facet has −1, or 0 if its
    # spring is left out.
    expected = floats("held")
    extras = floats("held")


@inline
def is_held(newton: Newton) -> bool:
    """Whether D depends on the mean potential."""
    return newton.pinned > 0 or newton.noise.tether > 0


@helper
def terms_at(newton: Newton, cells: Diagram, descent: Array) -> tuple[float, float]:
    """``dual_terms`` for some cells, with those of any noise."""
    affine, moments, volumes, pinned = cells.affine, cells.moments, newton.volumes, newton.pinned
    value, error = dual_terms(affine, moments, volumes, newton.points, descent, pinned)
    if newton.noise.n == 0:
        return value, error
    more, error = noise_terms(newton.noise, affine, moments, volumes, descent, pinned)
    return value + more, error


@helper
def evaluate(newton: Newton) -> None:
    """Take note of new cells, or of new volumes."""
    value, newton.error = terms_at(newton, newton.cells, newton.descent)
    set_aims(newton.noise, newton.cells.affine, newton.volumes, newton.aims)
    newton.integral = integral(newton.cells)
    newton.value = value + newton.integral


@helper
def try_step(newton: Newton, change: Array, length: float, blur: float, kept: float) -> bool:
    """Find the trial cells after part of a step, unless one would not keep a share of its mass."""
    here, trial = newton.cells, newton.trial
    trial.n, trial.blur = here.n, blur
    step_to(
        here.affine, change, length, here.moments, newton.aims, kept, trial.affine, newton.least
    )
    return cut_cells(newton.clipper, trial, here.hints, newton.least)


@helper
def accept(newton: Newton) -> None:
    """Move to the trial cells."""
    newton.cells, newton.trial = newton.trial, newton.cells
    evaluate(newton)
