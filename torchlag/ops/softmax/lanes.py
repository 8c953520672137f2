"""A tile's 64 numbers as lanes, with their exponential and logarithm.

Loops over a tile take three times as long.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from ..runtime.jit import Array, inline
from ..runtime.lanes import FLAGS, Lanes, LanesType, add, define, fold, greater, sources

TILE = 64  # samples in a tile
PART = 16  # of them: a series on so many stays in the registers, and takes half the time

_DOUBLES, _SINGLES = (ir.VectorType(kind, TILE) for kind in (ir.DoubleType(), ir.FloatType()))
_TAYLOR = tuple(math.log(2) ** k / math.factorial(k) for k in range(13))  # of 2^x
_ROUNDER = 1.5 * 2**52 + 1023  # added to x, it leaves the exponent of 2^round(x) in the last bits
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_LOWEST = -86.0  # 2 to a lower power counts as this
ROUGH_REACH = 18.0  # ``rough_exp2`` errs by less than e to minus this


def aligned(*shape: int) -> Array:
    """An empty array that begins a cache line. Otherwise each load of a register takes two."""
    count = math.prod(shape)
    room = np.empty(count + 8)
    first = -room.__array_interface__["data"][0] // 8 % 8
    return room[first : first + count].reshape(shape)


def _bits(change: Callable[..., Any]) -> Any:
    def body(builder: Any, vector: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), vector.type.count)
        return change(builder, builder.bitcast(vector, words), lambda n: words([n] * words.count))

    return define(body)


fill, load = sources(TILE)
fill_part, load_part = sources(PART)
if_above = define(lambda b, x, least, y: b.select(b.fcmp_ordered(">", x, least), y, _DOUBLES(None)))
_exponent = _bits(
    lambda b, bits, each: b.sitofp(b.sub(b.lshr(bits, each(52)), each(1023)), _DOUBLES)
)
_mantissa = _bits(
    lambda b, bits, each: b.bitcast(
        b.or_(b.and_(bits, each(2**52 - 1)), each(1023 << 52)), _DOUBLES
    )
)
_as_exponent = _bits(
    lambda b, bits, each: b.bitcast(
        b.shl(bits, each(52)), ir.VectorType(ir.DoubleType(), bits.type.count)
    )
)


@inline
def _exp2(x: Lanes, terms: tuple[float, ...]) -> Lanes:
    """2^x for x ≤ 0, as a whole power times a series. The library's does not vectorise."""
    x = greater(x, _LOWEST)
    rounded = x + _ROUNDER
    rest = x - (rounded - _ROUNDER)
    series = rest * terms[-1] + terms[-2]
    for k in range(len(terms) - 3, -1, -1):
        series = series * rest + terms[k]
    return series * _as_exponent(rounded)


@inline
def exp2(x: Lanes) -> Lanes:
    """To the last digit or two."""
    return _exp2(x, _TAYLOR)


@inline
def rough_exp2(x: Lanes) -> Lanes:
    """To eight digits."""
    return _exp2(x, _TAYLOR[:8])


@inline
def exp(x: Lanes) -> Lanes:
    """e^x on a whole tile, which is 0 for the lowest powers."""
    logs = x * (1 / math.log(2))
    return if_above(logs, _LOWEST, exp2(logs))


@inline
def log(x: Lanes) -> Lanes:
    """For x ≥ 1, to about 1e-16: twice the atanh of the mantissa's ratio to √2."""
    mantissa, series = _mantissa(x), fill(_ATANH[0])
    ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    for k in range(1, len(_ATANH)):
        series = series * (ratio * ratio) + _ATANH[k]
    return (_exponent(x) + 0.5) * math.log(2) + series * ratio


# A tile's numbers in float32 are *packed* into half as many lanes.
_, load_packed = sources(TILE // 2)


def _singles(builder: Any, *packed: Any) -> Any:
    one, other = (builder.bitcast(own, _SINGLES) for own in packed)
    return builder.fmul(one, other, flags=FLAGS)


def _dot(builder: Any, one: Any, other: Any) -> Any:
    total = fold(builder, _singles(builder, one, other), add)
    return builder.fpext(total, ir.DoubleType())


pack = define(
    lambda b, x: b.bitcast(b.fptrunc(x, _SINGLES), ir.VectorType(ir.DoubleType(), TILE // 2)),
    LanesType(TILE // 2),
)
packed_product = define(lambda b, one, other: b.bitcast(_singles(b, one, other), one.type))
packed_dot = define(_dot, types.float64)


@inline
def pack_shares(x: Lanes) -> Lanes:
    """Those that are so small that a product of two could be subnormal, and slow, become 0."""
    return pack(if_above(x, 1e-15, x))
