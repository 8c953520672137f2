"""Several numbers as one value, with the arithmetic of a float.

LLVM keeps such a value in vector registers. Its own vectors suit only long loops: it must guard
them against arrays that overlap, can't fuse them, and leaves their last turns to scalar code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from .jit import Pointer, intrinsic, load_lanes, store_lanes

Lanes = Any

FLAGS = "contract", "nnan", "nsz"


class LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count, self.vector = count, ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"lanes{count}")


@extending.register_model(LanesType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _pick(builder: Any, vector: Any, places: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(vector, vector, mask)


def _typed(body: Callable[..., Any], given: tuple[Any, ...], result: Any = None) -> Any:
    """A signature and its code. A float in the place of lanes stands for as many of itself."""
    lanes = next(kind for kind in (*given, result) if isinstance(kind, LanesType))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widened(value: Any) -> Any:
            if value.type != ir.DoubleType():
                return value
            first = builder.insert_element(lanes.vector(ir.Undefined), value, ir.IntType(32)(0))
            return _pick(builder, first, [0] * lanes.count)

        return body(builder, *map(widened, values))

    return (lanes if result is None else result)(*given), generate


def define(body: Callable[..., Any], result: Any = None) -> Any:
    """A function of lanes, which gives lanes unless a ``result`` type says otherwise."""
    typers: list[Any] = [
        lambda context, a: _typed(body, (a,), result),
        lambda context, a, b: _typed(body, (a, b), result),
        lambda context, a, b, c: _typed(body, (a, b, c), result),
    ]
    return intrinsic(typers[body.__code__.co_argcount - 2])


def sources(count: int) -> tuple[Callable[[float], Lanes], Callable[[Pointer], Lanes]]:
    """``fill`` and ``load``, for so many lanes."""
    lanes = LanesType(count)
    fill = define(lambda builder, x: x, lanes)
    return fill, define(lambda builder, start: load_lanes(builder, lanes.vector, start), lanes)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _above(builder: Any, a: Any, b: Any) -> Any:
    flags = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(a.type.count))
    return builder.zext(flags, ir.IntType(64))


def add(builder: Any, a: Any, b: Any) -> Any:
    """In an intrinsic, a + b."""
    return builder.fadd(a, b, flags=FLAGS)


def fold(builder: Any, vector: Any, combine: Callable[..., Any]) -> Any:
    """In an intrinsic, reduce a vector to a number by combining its halves."""
    while (half := vector.type.count // 2) > 0:
        halves = (_pick(builder, vector, range(k, k + half)) for k in (0, half))
        vector = combine(builder, *halves)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _operate(symbols: tuple[Any, ...], name: str) -> None:
    """Give lanes an operator, which LLVM knows by that name."""

    def body(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, name)(a, b, flags=FLAGS)

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, LanesType)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, generate = _typed(body, signature.args)
        return generate(context, builder, signature, values)

    for symbol in symbols:
        extending.type_callable(symbol)(lambda context: result)
        for kinds in (LanesType, LanesType), (LanesType, types.Float), (types.Float, LanesType):
            extending.lower_builtin(symbol, *kinds)(lower)


def _store(builder: Any, start: Any, vector: Any) -> Any:
    store_lanes(builder, vector, start)
    return cgutils.get_null_value(cgutils.voidptr_t)


_operate((operator.add, operator.iadd), "fadd")
_operate((operator.sub, operator.isub), "fsub")
_operate((operator.mul, operator.imul), "fmul")
_operate((operator.truediv,), "fdiv")
store: Callable[[Pointer, Lanes], None] = define(_store, types.none)
greater: Callable[[Lanes, Lanes], Lanes] = define(_greater)
lesser: Callable[[Lanes, Lanes], Lanes] = define(
    lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
)
above: Callable[[Lanes, Lanes], int] = define(_above, types.int64)  # a bit for each lane with a > b
total: Callable[[Lanes], float] = define(lambda b, x: fold(b, x, add), types.float64)
highest: Callable[[Lanes], float] = define(lambda b, x: fold(b, x, _greater), types.float64)
