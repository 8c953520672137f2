"""How much of a step to take."""

import math

from ...kernels.linear.vectors import dot
from ...kernels.runtime.jit import helper
from .. import constants as K
from .barrier import log_growth, longest, move
from .iterate import Newton, accept, try_step
from .terms import Step, dual_terms, is_enough


@helper
def advance(newton: Newton, step: Step, closest: float) -> tuple[float, bool]:
    """Take as much of the step as lowers D, starves no cell and leaves ``closest`` of each slack.

    Returns that fraction, 0 if there is none, and whether it had to be halved.
    """
    barrier, trial, change, mu = newton.barrier, newton.trial, newton.change, newton.mu
    length = longest(barrier, change, closest)
    size = abs(newton.value) + abs(newton.integral)
    noise = K.EPSILON * ((K.VALUE_ROUNDING + newton.n) * size + mu * barrier.count)
    for halvings in range(K.HALVINGS if 0 < step.decrement < math.inf else 0):
        if try_step(newton, change, length, newton.cells.blur, K.KEPT_MASS):
            affine, moments, descent = trial.affine, trial.moments, newton.spare
            value, _ = dual_terms(affine, moments, newton.volumes, newton.points, descent)
            growth, slope = log_growth(barrier, length)
            rise = value + dot(affine, moments) - newton.value - mu * growth
            if is_enough(rise, noise, length, step.decrement, dot(change, descent) + mu * slope):
                accept(newton)
                move(barrier, affine, length, mu)
                return length, halvings > 0
        length /= 2
    return 0.0, True
