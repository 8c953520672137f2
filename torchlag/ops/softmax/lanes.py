"""A tile's 64 numbers as lanes, with their exponential and logarithm.

Loops over a tile take three times as long.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from ..runtime.jit import Array, inline
from ..runtime.lanes import Lanes, define, greater, sources

TILE = 64  # samples in a tile

_DOUBLES, _WORDS = (ir.VectorType(kind, TILE) for kind in (ir.DoubleType(), ir.IntType(64)))
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14, -1, -1))
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_LOWEST = -60.0  # e to a lower power counts as none


def aligned(*shape: int) -> Array:
    """An empty array that begins a cache line. Otherwise each load of a register takes two."""
    count = math.prod(shape)
    room = np.empty(count + 8)
    first = -room.__array_interface__["data"][0] // 8 % 8
    return room[first : first + count].reshape(shape)


def _bits(change: Callable[..., Any]) -> Any:
    def body(builder: Any, vector: Any) -> Any:
        return change(builder, builder.bitcast(vector, _WORDS), lambda n: _WORDS([n] * TILE))

    return define(body)


fill, load = sources(TILE)
_if_above = define(
    lambda b, x, least, y: b.select(b.fcmp_ordered(">", x, least), y, _DOUBLES(None))
)
_exponent = _bits(
    lambda b, bits, each: b.sitofp(b.sub(b.lshr(bits, each(52)), each(1023)), _DOUBLES)
)
_mantissa = _bits(
    lambda b, bits, each: b.bitcast(
        b.or_(b.and_(bits, each(2**52 - 1)), each(1023 << 52)), _DOUBLES
    )
)


@inline
def exp(x: Lanes) -> Lanes:
    """e^x for x ≤ 0, as (e^(x/64))^64. The library's exp does not vectorise."""
    small, power = greater(x, _LOWEST) * (1 / 64), fill(_TAYLOR[0])
    for k in range(1, len(_TAYLOR)):
        power = power * small + _TAYLOR[k]
    for _ in range(6):
        power *= power
    return _if_above(x, _LOWEST, power)


@inline
def log(x: Lanes) -> Lanes:
    """For x ≥ 1, to about 1e-16: twice the atanh of the mantissa's ratio to √2."""
    mantissa, series = _mantissa(x), fill(_ATANH[0])
    ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    for k in range(1, len(_ATANH)):
        series = series * (ratio * ratio) + _ATANH[k]
    return (_exponent(x) + 0.5) * math.log(2) + series * ratio
