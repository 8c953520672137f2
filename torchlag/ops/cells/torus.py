"""The periods of a box, and the images of a cell's function.

With σ the generators' scale, the image of f(x) = ⟨x, y⟩ − φ by whole periods k is

    f(x − k) + σ (⟨x, k⟩ − ½|k|²),    whose row is (y + σk, φ + ⟨k, y⟩ + ½σ|k|²).

So a change δ in a row changes its image by Tδ = (δy, δφ + ⟨k, δy⟩). A cell lies within half a
period of its seed y / σ, and is always taken whole.

A *shift* holds k in the high bits of a whole number, so shifts add as their vectors do. A *label*
is a shift plus a cell or a wall. Without periods every shift is 0.
"""

import math
from typing import Any

from ..runtime.jit import Array, Pointer, Size, helper, inline, inline_in_order
from ..runtime.structs import Struct, floats

UNITS = 1 << 32, 1 << 42, 1 << 52  # the shifts by one period along each axis
_BIAS = (1 << 31) + 512 * sum(UNITS)  # makes each part of a label positive


class Torus(Struct):
    """The periods of a box. An axis with walls has 0."""

    d: int
    wraps: bool  # whether any is positive
    slope: float  # σ
    periods = floats("d")


def cells_of(labels: Any) -> Any:
    """The cells or walls of an array or a tensor of labels."""
    return ((labels + (1 << 31)) & ((1 << 32) - 1)) - (1 << 31)


def laps_of(labels: Any, axis: int) -> Any:
    """Their whole periods along an axis."""
    return (((labels + _BIAS) >> (32 + 10 * axis)) & 1023) - 512


cell_of, lap_of = inline(cells_of), inline(laps_of)


@inline
def unit(axis: int) -> int:
    """``UNITS[axis]``, without a look-up."""
    return 1 << (32 + 10 * axis)


@inline
def owns(i: int, label: int) -> bool:
    """Whether cell i lists the facet with this label. Of its two sides, just one does."""
    j = cell_of(label)
    return bool((j > i) | ((j == i) & (label > j)))


@inline
def translation(torus: Torus, label: int, axis: int) -> float:
    """k along an axis."""
    laps = lap_of(label, axis)
    return laps * torus.periods[axis] if laps else 0.0


@inline
def nearest_shift(torus: Torus, axis: int, distance: float) -> int:
    """The shift along an axis that comes nearest to a distance."""
    period = torus.periods[axis] if torus.wraps else 0.0
    return math.floor(distance / period + 0.5) * unit(axis) if period > 0 else 0


@helper
def resize(torus: Torus, bounds: Array) -> None:
    """Take the periods of another box."""
    for a in range(torus.d):
        if torus.periods[a] > 0:
            torus.periods[a] = bounds[1, a] - bounds[0, a]


@inline
def image_of(d: int, torus: Torus, row: Pointer, shift: int, out: Pointer) -> None:
    """Write a row's image, which may take its place."""
    out[d] = row[d]
    for a in range(d):
        k = translation(torus, shift, a)
        out[d] += k * (row[a] + torus.slope * k / 2)
        out[a] = row[a] + torus.slope * k


@inline_in_order
def _plane_across(
    axes: Size, torus: Torus, own: Pointer, other: Pointer, shift: int, out: Pointer
) -> None:
    """Both cells get the same digits, so that they still fit together when nearly tied."""
    d, middle, lead = len(axes), other[len(axes)] - own[len(axes)], 0.0
    for a in range(d):
        k = translation(torus, shift, a)
        out[a] = (other[a] - own[a]) + torus.slope * k
        middle, lead = middle + k * (own[a] + other[a]) / 2, lead + k * out[a] / 2
    out[d] = middle + lead


@inline
def plane_between(
    axes: Size, torus: Torus, own: Pointer, other: Pointer, shift: int, out: Pointer
) -> None:
    """Write an image of the other row, less one's own."""
    if shift != 0:
        _plane_across(axes, torus, own, other, shift, out)
        return
    for a in range(len(axes) + 1):
        out[a] = other[a] - own[a]


@inline
def potential_lift(torus: Torus, change: Array, j: int, shift: int) -> float:
    """⟨k, δy⟩, by which T raises the φ of row j."""
    total = 0.0
    if shift != 0:
        for a in range(change.shape[1] - 1):
            total += translation(torus, shift, a) * change[j, a]
    return total


@inline
def lift_adjoint(torus: Torus, moments: Array, j: int, shift: int, amount: float) -> None:
    """The adjoint of ``potential_lift``: add amount × k to row j's first moments."""
    if shift != 0:
        for a in range(moments.shape[1] - 1):
            moments[j, a] += amount * translation(torus, shift, a)
