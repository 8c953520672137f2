"""The iterate on exact cells, and the trial point of its line search."""

from ....ops.cells.clipper import Clipper, cut_cells, integral
from ....ops.cells.runs import Diagram
from ....ops.runtime.jit import Array, helper, inline
from ....ops.runtime.structs import floats
from ..noise import noise_terms, set_targets
from ..system import ExactSystem
from .barrier import PairBarrier
from .dual import dual_terms, step_to


class NewtonState(ExactSystem):
    """The running state of a solve. Its system is that of its present cells."""

    points = floats("n d")
    anchors = floats("n d")
    targets = floats("n")  # the masses that the cells should have: without noise, the volumes
    clipper: Clipper
    barrier: PairBarrier
    mu: float
    is_warm: bool
    damping: float  # from 1, after short steps, towards 0
    is_undamped: bool  # whether it stays 0 after short steps, since the solve is about to end
    value: float  # D without its barrier; in transport, also without its constant terms
    integral: float  # its last term
    error: float  # the worst relative error of a cell's mass
    descent = floats("n block")  # minus its gradient
    rhs = floats("n block")  # the same, with the barrier's
    change = floats("n block")  # the step
    trial: Diagram
    min_masses = floats("n")  # the mass that each cell of a trial must have
    spare = floats("n block")  # the rest is work space
    excess = floats("facets block")
    pair_count: int
    # The share of each slack that the step should leave. A pair with no facet has −1, or 0 if its
    # term is left out of the Hessian.
    expected = floats("pair_count")
    corrections = floats("pair_count")


@inline
def keeps_mean(newton: NewtonState) -> bool:
    """Whether D depends on the mean potential."""
    return newton.pinned > 0 or newton.noise.ridge > 0


@helper
def terms_at(newton: NewtonState, cells: Diagram, descent: Array) -> tuple[float, float]:
    """``dual_terms`` for some cells, with those of any noise."""
    affine, moments, volumes, pinned = cells.affine, cells.moments, newton.volumes, newton.pinned
    value, error = dual_terms(affine, moments, volumes, newton.points, descent, pinned)
    if newton.noise.n == 0:
        return value, error
    more, error = noise_terms(newton.noise, affine, moments, volumes, descent, pinned)
    return value + more, error


@helper
def evaluate(newton: NewtonState) -> None:
    """Update D, its gradient and the masses' error, for new cells or new volumes."""
    value, newton.error = terms_at(newton, newton.cells, newton.descent)
    set_targets(newton.noise, newton.cells.affine, newton.volumes, newton.targets)
    newton.integral = integral(newton.cells)
    newton.value = value + newton.integral


@helper
def try_step(
    newton: NewtonState, change: Array, length: float, background_density: float, kept: float
) -> bool:
    """Cut the trial cells. Fails if one has less than ``kept`` × min(its mass, its target)."""
    here, trial = newton.cells, newton.trial
    trial.n, trial.background_density = here.n, background_density
    targets, min_masses = newton.targets, newton.min_masses
    step_to(here.affine, change, length, here.moments, targets, kept, trial.affine, min_masses)
    return cut_cells(newton.clipper, trial, here.neighbours, min_masses)


@helper
def accept(newton: NewtonState) -> None:
    """Move to the trial cells."""
    newton.cells, newton.trial = newton.trial, newton.cells
    evaluate(newton)
