"""The vector arithmetic of a Newton step. On small problems, NumPy's calls would cost more."""

import math

from .runtime.jit import HUGE, Array, brief


@brief
def dual_terms(
    affine: Array, moments: Array, volumes: Array, points: Array, descent: Array
) -> tuple[float, float]:
    """Write minus the gradient of D in the free columns, the last of ``affine``.

    Returns the terms of D outside its integral, and the worst relative error of a mass.
    """
    d, last = affine.shape[1] - 1, descent.shape[1] - 1
    value, worst, excess = 0.0, 0.0, 0.0
    for i in range(len(affine)):
        value += volumes[i] * affine[i, d]
        for a in range(last):
            value += volumes[i] * affine[i, a] * (affine[i, a] / 2 - points[i, a])
            descent[i, a] = volumes[i] * (points[i, a] - affine[i, a]) - moments[i, a]
        descent[i, last] = -moments[i, d] - volumes[i]
        worst, excess = max(worst, abs(descent[i, last]) / volumes[i]), excess + descent[i, last]
    for i in range(len(affine)):
        descent[i, last] -= excess * volumes[i]  # rounding, which no step could remove
    return value, worst


@brief
def settle(step: Array, right: Array, volumes: Array) -> tuple[float, float]:
    """Remove a step's mean potential. Returns its weighted RMS size in Y, and ⟨step, right⟩."""
    last = step.shape[1] - 1
    mean, square, product = 0.0, 0.0, 0.0
    for i in range(len(step)):
        mean += volumes[i] * step[i, last]
    for i in range(len(step)):
        step[i, last] -= mean
        product += step[i, last] * right[i, last]
        for a in range(last):
            square, product = (
                square + volumes[i] * step[i, a] ** 2,
                product + step[i, a] * right[i, a],
            )
    return math.sqrt(square), product


@brief
def step_to(
    affine: Array, step: Array, length: float, moments: Array, volumes: Array, kept: float,
    moved: Array, least: Array,
) -> None:  # fmt: skip
    """Write the point after a step, and the mass that each cell must have there."""
    d, fixed = affine.shape[1] - 1, affine.shape[1] - step.shape[1]
    for i in range(len(affine)):
        least[i] = kept * min(-moments[i, d], volumes[i])
        for a in range(d + 1):
            moved[i, a] = affine[i, a] + (length * step[i, a - fixed] if a >= fixed else 0.0)


@brief
def heavy_enough(moments: Array, least: Array) -> bool:
    """Whether every cell has its least mass."""
    shortfall = -HUGE
    for i in range(len(least)):
        shortfall = max(shortfall, least[i] + moments[i, moments.shape[1] - 1])
    return shortfall <= 0


@brief
def dot(left: Array, right: Array) -> float:
    """The inner product of two (N, k) arrays. Unlike BLAS it wakes no threads of its own."""
    total = 0.0
    for i in range(len(left)):
        for a in range(left.shape[1]):
            total += left[i, a] * right[i, a]
    return total
