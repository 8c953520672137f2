"""The dual's terms outside its integral, and the vector arithmetic of a step.

    D(Y, φ) = Σ vᵢ (½|yᵢ|² − ⟨yᵢ, xᵢ⟩ + φᵢ) + ∫ maxᵢ (⟨x, yᵢ⟩ − φᵢ) dρ − μ Σ log sᵢⱼ

Transport is the same problem with Y held fixed and no barrier. A step has only the free columns,
which are the last of ``affine``. A fit of noisy data adds the term of ``problems/noise.py``.
"""

import math
from typing import NamedTuple

from ....ops.linalg.vectors import clear
from ....ops.runtime.jit import Array, helper
from ...constants import MASS_ROUNDING
from .. import constants as K


class StepNorms(NamedTuple):
    """The measures of a solution of the Newton system."""

    size: float  # its weighted RMS length in Y
    decrement: float  # the Newton decrement squared: its product with the right-hand side


@helper
def dual_terms(
    affine: Array, moments: Array, volumes: Array, points: Array, descent: Array, pinned: int
) -> tuple[float, float]:
    """Write minus the gradient of D, without its barrier.

    Returns the terms of D outside its integral, and the worst relative error of a mass. The last
    cells may be pinned, and then count for nothing.
    """
    d, last = affine.shape[1] - 1, descent.shape[1] - 1
    value, worst, excess = 0.0, 0.0, 0.0
    clear(descent[len(affine) - pinned :])
    for i in range(len(affine) - pinned):
        value += volumes[i] * affine[i, d]
        for a in range(last):
            value += volumes[i] * affine[i, a] * (affine[i, a] / 2 - points[i, a])
            descent[i, a] = volumes[i] * (points[i, a] - affine[i, a]) - moments[i, a]
        descent[i, last] = -moments[i, d] - volumes[i]
        worst, excess = max(worst, abs(descent[i, last]) / volumes[i]), excess + descent[i, last]
    if pinned == 0:
        for i in range(len(affine)):
            descent[i, last] -= excess * volumes[i]  # rounding, which no step could remove
    return value, worst


@helper
def objective(affine: Array, volumes: Array) -> float:
    """½‖Y‖²."""
    total = 0.0
    for i in range(len(affine)):
        for a in range(affine.shape[1] - 1):
            total += volumes[i] * affine[i, a] ** 2
    return total / 2


@helper
def measure_step(step: Array, rhs: Array, volumes: Array, keeps_mean: bool) -> StepNorms:
    """Remove a step's mean potential, unless D depends on that, and measure the step."""
    last = step.shape[1] - 1
    mean, square, product = 0.0, 0.0, 0.0
    if not keeps_mean:
        for i in range(len(step)):
            mean += volumes[i] * step[i, last]
    for i in range(len(step)):
        step[i, last] -= mean
        product += step[i, last] * rhs[i, last]
        for a in range(last):
            square += volumes[i] * step[i, a] ** 2
            product += step[i, a] * rhs[i, a]
    return StepNorms(math.sqrt(square), product)


@helper
def step_to(
    affine: Array, step: Array, length: float, moments: Array, volumes: Array, kept: float,
    moved: Array, min_masses: Array,
) -> None:  # fmt: skip
    """Write the point after a step, and the mass that each cell must have there."""
    d, fixed = affine.shape[1] - 1, affine.shape[1] - step.shape[1]
    for i in range(len(affine)):
        min_masses[i] = kept * min(-moments[i, d], volumes[i])
        for a in range(d + 1):
            moved[i, a] = affine[i, a] + (length * step[i, a - fixed] if a >= fixed else 0.0)


@helper
def passes_armijo(
    rise: float, rounding: float, length: float, decrement: float, end_rate: float
) -> bool:
    """Armijo's test. D falls at the rate ``decrement`` at the start, and ``end_rate`` at the end.

    Where rounding hides the change in D, the trapezoid rule on those rates stands for it.
    """
    if abs(rise) <= rounding:
        rise = -length * (decrement + end_rate) / 2
    return rise <= -K.ARMIJO * length * decrement


@helper
def masses_are_resolved(
    affine: Array, descent: Array, volumes: Array, stiffness: Array, tolerance: float
) -> bool:
    """Whether every mass is within a relative tolerance, or as near as float64 can put it.

    A cell's stiffness is the Hessian's diagonal in its φ.
    """
    n, d = len(affine), affine.shape[1] - 1
    facet = n ** (1 / d - 1)
    for i in range(n):
        size = 0.0
        for a in range(d + 1):
            size += abs(affine[i, a])
        rounding = MASS_ROUNDING * (size * stiffness[i] + facet)
        if abs(descent[i, descent.shape[1] - 1]) > max(tolerance * volumes[i], rounding):
            return False
    return True
