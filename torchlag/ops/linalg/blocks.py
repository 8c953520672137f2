"""Arithmetic on one small dense block, stored by rows, whose size is known when compiling."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from ..runtime.jit import (
    Array,
    Pointer,
    Size,
    inline,
    intrinsic,
    load_double,
    load_lanes,
    offset,
    scratch,
    store_lanes,
)

_SMALLEST_PIVOT = 4e-16  # of the diagonal entry before elimination: anything less is rounding


def _add_times(context: Any, side: Any, out: Any, factor: Any, row: Any) -> Any:
    """Left to itself, LLVM vectorises across blocks with gathers, which is five times slower."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = ir.VectorType(ir.DoubleType(), len(side))
        factors = ir.Constant(lanes, ir.Undefined)
        if isinstance(factor, types.CPointer):
            factors = load_lanes(builder, lanes, values[2])
        else:
            for lane in range(len(side)):
                factors = builder.insert_element(factors, values[2], ir.IntType(32)(lane))
        term = builder.fmul(factors, load_lanes(builder, lanes, values[3]), flags=["contract"])
        total = builder.fadd(load_lanes(builder, lanes, values[1]), term, flags=["contract"])
        store_lanes(builder, total, values[1])

    return types.void(side, out, factor, row), generate


# add_times(side, out, factor, row): out += factor × row, for a number or a row of factors.
add_times = intrinsic(_add_times)


def _row_width(k: int) -> int:
    """The length of a padded block's row."""
    return 4 if k == 3 else k


_compiled_width = inline(_row_width)


def _block_product(context: Any, side: Any, out: Any, left: Any, right: Any) -> Any:
    """Rows of three are read as four, and the stray number ends in the padding of ``out``."""
    k = len(side)
    width = _row_width(k)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes, index = ir.VectorType(ir.DoubleType(), width), ir.IntType(32)

        def pick(vector: Any, entries: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(index, width)(entries))

        rows = [load_lanes(builder, lanes, values[3], min(m * k, k * k - width)) for m in range(k)]
        if width > k:  # the last row was read from one place earlier, to stay inside the block
            rows[-1] = pick(rows[-1], [1, 2, 3, 3])
        for r in range(k):
            total = load_lanes(builder, lanes, values[1], r * width)
            for m, row in enumerate(rows):
                factor = load_double(builder, values[2], r * k + m)
                factors = builder.insert_element(lanes(ir.Undefined), factor, index(0))
                term = builder.fmul(pick(factors, [0] * width), row, flags=["contract"])
                total = builder.fadd(total, term, flags=["contract"])
            store_lanes(builder, total, values[1], r * width)

    return types.void(side, out, left, right), generate


# add_product(side, out, left, right): out += left × right, where out is a padded block.
add_product = intrinsic(_block_product)


def padded_blocks(count: int, k: int) -> Array:
    """Zeros for so many sums of products."""
    return np.zeros(count * k * _row_width(k))


@inline
def padded_size(side: Size) -> int:
    """The length of a padded block."""
    return len(side) * _compiled_width(len(side))


@inline
def unload(side: Size, sums: Pointer, count: int, out: Pointer) -> None:
    """Move padded blocks to plain ones, and leave zeros."""
    k, width = len(side), _compiled_width(len(side))
    for row in range(count * k):
        for c in range(k):
            out[row * k + c] = sums[row * width + c]
    for m in range(count * k * width):
        sums[m] = 0.0


@inline
def add_row_product(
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
def add_row_transposes(
    side: Size, out: Pointer, blocks: Pointer, columns: Pointer, first: int, last: int, own: Pointer
) -> None:
    """out[columns[e]] += blocks[e]ᵀ × own, over the entries e of one sparse row."""
    k = len(side)
    term = scratch(side)
    for e in range(first, last):
        target = offset(out, columns[e] * k)
        for c in range(k):
            term[c] = target[c]
        for r in range(k):
            add_times(side, term, own[r], offset(blocks, (e * k + r) * k))
        for c in range(k):
            target[c] = term[c]


@inline
def add_block(side: Size, out: Pointer, factor: float, block: Pointer, transposed: bool) -> None:
    """out += factor × block, or its transpose."""
    k = len(side)
    for r in range(k):
        if transposed:
            for c in range(k):
                out[r * k + c] += factor * block[c * k + r]
        else:
            add_times(side, offset(out, r * k), factor, offset(block, r * k))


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
