"""Arithmetic on one small dense block, stored by rows, whose size is known when compiling."""

import math
from typing import Any

from llvmlite import ir
from numba.core import types

from .jit import Pointer, Size, inline, intrinsic, offset, scratch

_SMALLEST_PIVOT = 4e-16  # of the diagonal entry before elimination: anything less is rounding


def _add_times(context: Any, side: Any, out: Any, factor: Any, row: Any) -> Any:
    """Left to itself, LLVM vectorises across blocks with gathers, which is five times slower."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = ir.VectorType(ir.DoubleType(), len(side))

        def address(start: Any) -> Any:
            return builder.bitcast(start, lanes.as_pointer())

        factors = ir.Constant(lanes, ir.Undefined)
        if isinstance(factor, types.CPointer):
            factors = builder.load(address(values[2]), align=8)
        else:
            for lane in range(len(side)):
                factors = builder.insert_element(factors, values[2], ir.IntType(32)(lane))
        term = builder.fmul(factors, builder.load(address(values[3]), align=8), flags=["contract"])
        total = builder.fadd(builder.load(address(values[1]), align=8), term, flags=["contract"])
        builder.store(total, address(values[1]), align=8)

    return types.void(side, out, factor, row), generate


# add_times(side, out, factor, row): out += factor × row, for a number or a row of factors.
add_times = intrinsic(_add_times)


@inline
def add_product(
    side: Size, out: Pointer, sign: float, left: Pointer, right: Pointer, transpose_left: bool
) -> None:
    """out += sign × left × right, or with left transposed."""
    k = len(side)
    total = scratch(side)
    for e in range(k * k):
        total[e] = 0.0
    for r in range(k):
        for m in range(k):
            factor = left[m * k + r] if transpose_left else left[r * k + m]
            add_times(side, offset(total, r * k), factor, offset(right, m * k))
    for r in range(k):
        add_times(side, offset(out, r * k), sign, offset(total, r * k))


@inline
def add_row_image(
    side: Size, out: Pointer, sign: float, blocks: Pointer, columns: Pointer, first: int, last: int,
    vector: Pointer,
) -> None:  # fmt: skip
    """out += sign × Σ blocks[e] × vector[columns[e]], over the entries e of one sparse row."""
    k = len(side)
    terms = scratch(side)
    for m in range(k * k):
        terms[m] = 0.0
    for e in range(first, last):
        for r in range(k):
            row = offset(blocks, (e * k + r) * k)
            add_times(side, offset(terms, r * k), offset(vector, columns[e] * k), row)
    for r in range(k):
        total = 0.0
        for c in range(k):
            total += terms[r * k + c]
        out[r] += sign * total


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
