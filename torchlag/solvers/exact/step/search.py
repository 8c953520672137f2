"""How much of a step to take."""

import math

from ....ops.cells.clipper import integral, torus_term
from ....ops.linalg.vectors import dot
from ....ops.runtime.jit import helper
from ...constants import EPSILON, HALVINGS, KEPT_MASS, VALUE_ROUNDING
from .. import constants as K
from .barrier import log_growth, longest, move
from .damping import adapt
from .iterate import Newton, accept, terms_at, try_step
from .terms import Step, is_enough


@helper
def few(cells: int) -> int:
    """How many of so many are worth mending one by one."""
    return int(K.FEW[0] * cells + K.FEW[1])


@helper
def _watch_masses(newton: Newton, length: float) -> None:
    """Have the next trial mend cells that end far from both their aim in it and their target."""
    clipper, moments, volumes = newton.clipper, newton.cells.moments, newton.aims
    clipper.watched, clipper.band = newton.n, K.STRAY
    clipper.most, sound = few(newton.n), clipper.sound
    for i in range(newton.n):
        aim = length * volumes[i] - (1 - length) * moments[i, newton.d]
        sound[i, 0], sound[i, 1] = min(aim, volumes[i]), max(aim, volumes[i])


@helper
def advance(newton: Newton, step: Step, closest: float) -> tuple[float, bool]:
    """Take as much of the step as lowers D, starves no cell and leaves ``closest`` of each slack.

    Returns that fraction, 0 if there is none, and whether it had to be halved.
    """
    barrier, trial, change, mu = newton.barrier, newton.trial, newton.change, newton.mu
    length = longest(barrier, change, closest)
    # On a torus the integral is a difference, which rounds as its two terms do.
    size = abs(newton.value) + abs(newton.integral) + torus_term(newton.cells)
    noise = EPSILON * ((VALUE_ROUNDING + newton.n) * size + mu * barrier.count)
    for halvings in range(HALVINGS if 0 < step.decrement < math.inf else 0):
        if newton.error > K.MENDED_FROM and newton.pinned == 0:
            _watch_masses(newton, length)
        if try_step(newton, change, length, newton.cells.blur, KEPT_MASS):
            affine, descent = trial.affine, newton.spare
            value, _ = terms_at(newton, trial, descent)
            growth, slope = log_growth(barrier, length)
            rise = value + integral(trial) - newton.value - mu * growth
            if is_enough(rise, noise, length, step.decrement, dot(change, descent) + mu * slope):
                adapt(newton, length)
                accept(newton)
                move(barrier, affine, length, mu)
                return length, halvings > 0
        length /= 2
    return 0.0, True
