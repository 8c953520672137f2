"""A tile's 64 numbers as one value, with the arithmetic of a float.

LLVM keeps such a value in vector registers. Loops over a tile, which it must guard against arrays
that overlap and can't fuse, take three times as long.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from ..runtime.jit import Array, Pointer, inline, intrinsic, load_lanes, overload, store_lanes

TILE = 64  # samples in a tile
Lanes = Any

_DOUBLES, _WORDS = (ir.VectorType(kind, TILE) for kind in (ir.DoubleType(), ir.IntType(64)))
_FLAGS = "contract", "nnan", "nsz"
_TAYLOR = tuple(1 / math.factorial(k) for k in range(14, -1, -1))
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_LOWEST = -60.0  # e to a lower power counts as none


def aligned(*shape: int) -> Array:
    """An empty array that begins a cache line. Otherwise each load of a register takes two."""
    count = math.prod(shape)
    room = np.empty(count + 8)
    first = -room.__array_interface__["data"][0] // 8 % 8
    return room[first : first + count].reshape(shape)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")


@extending.register_model(_LanesType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _pick(builder: Any, vector: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(vector, vector, mask)


def _define(result: Any, body: Callable[..., Any]) -> Any:
    """A function of lanes. A float in their place stands for 64 of itself."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widened(value: Any) -> Any:
            if value.type != ir.DoubleType():
                return value
            first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
            return _pick(builder, first, [0] * TILE)

        return body(builder, *map(widened, values))

    typers: list[Any] = [
        lambda context, a: (result(a), generate),
        lambda context, a, b: (result(a, b), generate),
        lambda context, a, b, c: (result(a, b, c), generate),
    ]
    return intrinsic(typers[body.__code__.co_argcount - 2])


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _folded(combine: Callable[..., Any]) -> Any:
    def body(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = (_pick(builder, vector, range(k, k + half)) for k in (0, half))
            vector = combine(builder, *halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _define(types.float64, body)


def _operate(symbols: tuple[Any, ...], name: str) -> None:
    compiled = _define(_lanes, lambda builder, a, b: getattr(builder, name)(a, b, flags=_FLAGS))
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: compiled(a, b)) if _lanes in (a, b) else None
        )


def _store(builder: Any, start: Any, vector: Any) -> Any:
    store_lanes(builder, vector, start)
    return cgutils.get_null_value(cgutils.voidptr_t)


def _bits(change: Callable[..., Any]) -> Any:
    def body(builder: Any, vector: Any) -> Any:
        return change(builder, builder.bitcast(vector, _WORDS), lambda n: _WORDS([n] * TILE))

    return _define(_lanes, body)


_operate((operator.add, operator.iadd), "fadd")
_operate((operator.sub, operator.isub), "fsub")
_operate((operator.mul, operator.imul), "fmul")
_operate((operator.truediv,), "fdiv")
fill: Callable[[float], Lanes] = _define(_lanes, lambda builder, x: x)
load: Callable[[Pointer], Lanes] = _define(_lanes, lambda b, start: load_lanes(b, _DOUBLES, start))
store: Callable[[Pointer, Lanes], None] = _define(types.none, _store)
greater: Callable[[Lanes, Lanes], Lanes] = _define(_lanes, _greater)
total: Callable[[Lanes], float] = _folded(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
highest: Callable[[Lanes], float] = _folded(_greater)
_if_above = _define(
    _lanes, lambda b, x, least, y: b.select(b.fcmp_ordered(">", x, least), y, _DOUBLES(None))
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
