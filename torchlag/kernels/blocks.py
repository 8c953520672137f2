"""Arithmetic on one small dense block, stored by rows, whose size is known when compiling."""

import math

from .jit import Pointer, Size, inline, scratch

_SMALLEST_PIVOT = 4e-16  # of the diagonal entry before elimination: anything less is rounding


@inline
def add_product(
    side: Size, out: Pointer, sign: float, left: Pointer, right: Pointer, transpose_left: bool
) -> None:
    """out += sign × left × right, or with left transposed."""
    k = len(side)
    total = scratch(side)
    for r in range(k):
        for c in range(k):
            total[r * k + c] = 0.0
        for m in range(k):
            factor = left[m * k + r] if transpose_left else left[r * k + m]
            for c in range(k):
                total[r * k + c] += factor * right[m * k + c]
    for e in range(k * k):
        out[e] += sign * total[e]


@inline
def add_image(
    side: Size, out: Pointer, sign: float, block: Pointer, vector: Pointer, transpose: bool
) -> None:
    """out += sign × block × vector, or with the block transposed."""
    k = len(side)
    total = scratch(side)
    for r in range(k):
        total[r] = 0.0
        for c in range(k):
            total[r] += (block[c * k + r] if transpose else block[r * k + c]) * vector[c]
    for r in range(k):
        out[r] += sign * total[r]


@inline
def factorize(side: Size, block: Pointer, reference: Pointer) -> None:
    """Overwrite the upper triangle with U, where block = UᵀU, but with 1/U on the diagonal.

    A pivot that cancellation has destroyed is raised, so the factor is always positive definite.
    """
    k = len(side)
    for r in range(k):
        least = _SMALLEST_PIVOT * abs(reference[r * k + r]) + 1e-200
        for c in range(r, k):
            for m in range(r):
                block[r * k + c] -= block[m * k + r] * block[m * k + c]
        pivot = block[r * k + r]
        block[r * k + r] = 1 / math.sqrt(pivot if pivot > least else 100 * max(least, -pivot))
        for c in range(r + 1, k):
            block[r * k + c] *= block[r * k + r]


@inline
def solve_lower(side: Size, factor: Pointer, vector: Pointer, stride: int) -> None:
    """vector ← U⁻ᵀ vector."""
    k = len(side)
    for r in range(k):
        value = vector[r * stride]
        for m in range(r):
            value -= factor[m * k + r] * vector[m * stride]
        vector[r * stride] = value * factor[r * k + r]


@inline
def solve_upper(side: Size, factor: Pointer, vector: Pointer, stride: int) -> None:
    """vector ← U⁻¹ vector."""
    k = len(side)
    for r in range(k - 1, -1, -1):
        value = vector[r * stride]
        for m in range(r + 1, k):
            value -= factor[r * k + m] * vector[m * stride]
        vector[r * stride] = value * factor[r * k + r]
