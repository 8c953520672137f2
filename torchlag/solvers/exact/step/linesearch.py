"""The backtracking line search."""

import math

from ....ops.cells.clipper import integral, torus_term
from ....ops.linalg.vectors import dot
from ....ops.runtime.jit import helper
from ...constants import EPSILON, HALVINGS, KEPT_MASS, VALUE_ROUNDING
from .. import constants as K
from .barrier import log_growth, max_step_length, update_pairs
from .damping import update_damping
from .dual import StepNorms, passes_armijo
from .iterate import NewtonState, accept, terms_at, try_step


@helper
def max_repairs(cells: int) -> int:
    """The most of so many cells that are worth repairing one by one."""
    return int(K.MAX_REPAIRS[0] * cells + K.MAX_REPAIRS[1])


@helper
def _monitor_masses(newton: NewtonState, length: float) -> None:
    """Have the next trial repair masses far from both their prediction and their target."""
    clipper, moments, volumes = newton.clipper, newton.cells.moments, newton.targets
    clipper.monitored, clipper.band = newton.n, K.REPAIR_BAND
    clipper.max_repairs, mass_range = max_repairs(newton.n), clipper.mass_range
    for i in range(newton.n):
        predicted = length * volumes[i] - (1 - length) * moments[i, newton.d]
        mass_range[i, 0], mass_range[i, 1] = min(predicted, volumes[i]), max(predicted, volumes[i])


@helper
def line_search(newton: NewtonState, step: StepNorms, kept_slack: float) -> tuple[float, bool]:
    """Halve the step from the fraction-to-boundary length until the masses and Armijo's test pass.

    Then accept it. Returns the length, 0 if none passes, and whether it had to be halved.
    """
    barrier, trial, change, mu = newton.barrier, newton.trial, newton.change, newton.mu
    length = max_step_length(barrier, change, kept_slack)
    # On a torus the integral is a difference, which rounds as its two terms do.
    size = abs(newton.value) + abs(newton.integral) + torus_term(newton.cells)
    rounding = EPSILON * ((VALUE_ROUNDING + newton.n) * size + mu * barrier.count)
    if not 0 < step.decrement < math.inf:
        return 0.0, True
    for halvings in range(HALVINGS):
        if newton.error > K.REPAIR_ERROR and newton.pinned == 0:
            _monitor_masses(newton, length)
        if try_step(newton, change, length, newton.cells.background_density, KEPT_MASS):
            affine, descent = trial.affine, newton.spare
            value, _ = terms_at(newton, trial, descent)
            growth, slope = log_growth(barrier, length)
            rise = value + integral(trial) - newton.value - mu * growth
            end_rate = dot(change, descent) + mu * slope
            if passes_armijo(rise, rounding, length, step.decrement, end_rate):
                update_damping(newton, length)
                accept(newton)
                update_pairs(barrier, affine, length, mu)
                return length, halvings > 0
        length /= 2
    return 0.0, True
