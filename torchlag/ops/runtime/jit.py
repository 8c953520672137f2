"""The decorators and types that kernels are written with, and their access to memory.

Kernels allocate nothing. Python owns every array, so a kernel may address one through a bare
pointer, which spares it reference counts and checks for negative indices.
A dimension or block size arrives as the length of a tuple, which the compiler sees as a constant.
"""

import functools
import platform
import threading
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from .dispatchers import EntryPoint, Helper, Variant

Array = np.ndarray[Any, Any]
# An entry point declares its arrays with these, which are C-contiguous. A helper takes any.
Float1D = Annotated[Array, types.float64[::1]]
Float2D = Annotated[Array, types.float64[:, ::1]]
Float3D = Annotated[Array, types.float64[:, :, ::1]]
Float4D = Annotated[Array, types.float64[:, :, :, ::1]]
Int1D = Annotated[Array, types.int64[::1]]
Int2D = Annotated[Array, types.int64[:, ::1]]
Int3D = Annotated[Array, types.int64[:, :, ::1]]
Label2D = Annotated[Array, types.int32[:, ::1]]
Byte1D = Annotated[Array, types.uint8[::1]]
Byte3D = Annotated[Array, types.uint8[:, :, ::1]]
Pointer = Any
Size = tuple[tuple[()], ...]
Function = TypeVar("Function", bound=Callable[..., Any])

_PAUSES = platform.machine().lower() in ("x86_64", "amd64")
SPINS = 20_000 if _PAUSES else 1_000_000  # calls of ``peek`` in about half a millisecond
HUGE = 1e300  # stands for infinity, which the fast-math flags of ``ops`` rule out

intrinsic: Any = extending.intrinsic  # numba's stubs mistype a call to one


def size(count: int) -> Size:
    """Turn a number into a compile-time constant, which a kernel reads with ``len``.

    It takes no room among a call's arguments, so a service can have one.
    """
    return ((),) * count


def _sizes_up_to(most: int) -> list[Any]:
    return [numba.typeof(size(count)) for count in range(1, most + 1)]


Axes = Annotated[Size, *_sizes_up_to(3)]  # of exact cells
SampleAxes = Annotated[Size, *_sizes_up_to(16)]  # of the samples that ``"auto"`` gives to numba
ExactSide = Annotated[Size, *_sizes_up_to(4)]  # of the Hessian's blocks on exact cells
Side = Annotated[Size, *_sizes_up_to(8)]  # the same, wherever the Hessian is sparse


def _for_both(body: Any, entry: EntryPoint, call: Callable[..., Any]) -> Any:
    """Python gets ``call``, which runs the entry point, and kernels get the body, a helper."""
    # numba refers to the body only weakly.
    vars(call).update(entry=entry, body=body, _numba_type_=numba.typeof(body))
    return call


def gil_kernel(function: Function) -> Function:
    """Compile an entry point that keeps the GIL, because handing it over would take longer."""
    entry: Any = EntryPoint(function)
    return _for_both(helper(function), entry, functools.partial(entry))


def service(function: Function) -> Function:
    """Compile a function of a ``Struct`` that kernels reach by its address, with ``serve``."""
    return cast(Function, EntryPoint(function, nogil=True))


def _swap_flag(context: Any, flag: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(flag)(context, builder, values[0]).data
        return builder.atomic_rmw("xchg", address, values[1], "acq_rel")

    return types.int64(flag, types.int64), generate


def _peek_flag(context: Any, flag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _PAUSES:  # this leaves the core to its other hardware thread
            kind = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        address = context.make_array(flag)(context, builder, values[0]).data
        return builder.load_atomic(address, "acquire", 8, typ=ir.IntType(64))

    return types.int64(flag), generate


class _Turns(threading.local):
    """The threads of a team share a flag, which is set while one of them runs Python."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)


turns = _Turns()
peek: Callable[[Array], int] = intrinsic(_peek_flag)  # read a flag that another thread may set
_swap = intrinsic(_swap_flag)
# A kernel waits for the GIL by spinning on its team's flag, since sleeping outlasts a small kernel.
# The arguments are spelt out because numba types ``*arguments`` in Python if one is a struct, which
# takes longer than a small solve.
_TAKING_TURNS = """
def {name}(turn, {arguments}):
    _swap(turn, 0)
    result = body({arguments})
    for _ in range(SPINS):
        if peek(turn) == 0 and _swap(turn, 1) == 0:
            break
    return result
"""


def kernel(function: Function) -> Function:
    """Compile an entry point that releases the GIL."""
    body, name = helper(function), function.__name__
    scope: Any = globals() | {"__name__": function.__module__, "body": body}
    arguments = ", ".join(f"x{k}" for k in range(function.__code__.co_argcount))
    exec(_TAKING_TURNS.format(name=name, arguments=arguments), scope)
    entry = EntryPoint(function, scope[name], nogil=True)
    return _for_both(body, entry, lambda *arguments: entry(turns.flag, *arguments))


@functools.cache
def variant(function: Any, count: int | None = None) -> Variant:
    """An entry point with its one declared signature, or with the one for ``size(count)``."""
    entry = function if isinstance(function, EntryPoint) else function.entry
    (found,) = entry.variants(None if count is None else numba.typeof(size(count)))
    return found


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, Helper(function))


def inline(function: Function) -> Function:
    """Compile a short helper into each of its callers."""
    return cast(Function, Helper(function, forceinline=True))


def inline_in_order(function: Function) -> Function:
    """As ``inline``, but its sums are taken in the order in which they are written."""
    return cast(Function, Helper(function, forceinline=True, fastmath={"contract"}))


def by_dimension(*variants: Callable[..., Any]) -> Callable[..., Any]:
    """Make a helper that calls ``variants[len(axes) - 1]`` and compiles no other."""

    def choose(typing: Any, axes: Any, *arguments: Any) -> Any:
        variant = typing.resolve_value_type(variants[len(axes) - 1])
        chosen = typing.resolve_function_type(variant, arguments, {})

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            call = context.get_function(variant, chosen)
            return call(builder, cgutils.unpack_tuple(builder, values[1]))

        return chosen.return_type(axes, types.StarArgTuple.from_types(chosen.args)), generate

    return cast(Callable[..., Any], intrinsic(choose))


def _pointer(context: Any, array: Any) -> Any:
    if array.layout != "C":
        raise TypeError("kernels need C-contiguous arrays")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


def _offset(context: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]], source_etype=context.get_data_type(start.dtype))

    return start(start, types.int64), generate


def _scratch(context: Any, axes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = context.get_value_type(types.float64)
        return cgutils.alloca_once(builder, double, size=(len(axes) + 1) ** 2)

    return types.CPointer(types.float64)(axes), generate


def _draw(context: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


def _count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


def _prefetch(context: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word, address = ir.IntType(32), builder.bitcast(values[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(fetch, [address, word(0), word(3), word(1)])  # to read, keep, and as data

    return types.void(start), generate


prefetch: Callable[[Pointer], None] = intrinsic(_prefetch)  # begin to load from any address
count_bits: Callable[[int], int] = intrinsic(_count_bits)
draw: Callable[[Array], int] = intrinsic(_draw)  # the next number of a counter that threads share
pointer: Callable[[Array], Pointer] = intrinsic(_pointer)  # the first element of an array
offset: Callable[[Pointer, int], Pointer] = intrinsic(_offset)  # a pointer moved by some elements
scratch: Callable[[Size], Pointer] = intrinsic(_scratch)  # (len + 1)² doubles on the stack


@inline
def lowest_bit(word: int) -> int:
    """Its place."""
    return count_bits((word & -word) - 1)


def _double_at(builder: Any, start: Any, place: Any) -> Any:
    place = ir.IntType(64)(place) if isinstance(place, int) else place
    return builder.gep(start, [place], source_etype=ir.DoubleType())


def load_double(builder: Any, start: Any, place: Any) -> Any:
    """In an intrinsic, read ``start[place]``."""
    return builder.load(_double_at(builder, start, place), typ=ir.DoubleType())


# These go by way of the stack, which needs no cast of a pointer and so suits both typed and opaque
# ones. LLVM turns each into one instruction.


def load_lanes(builder: Any, lanes: Any, start: Any, place: Any = 0) -> Any:
    """In an intrinsic, read a vector of doubles from ``start[place]`` on."""
    slot, count = cgutils.alloca_once(builder, lanes), ir.IntType(64)(lanes.count)
    cgutils.raw_memcpy(builder, slot, _double_at(builder, start, place), count, 8)
    return builder.load(slot, typ=lanes)


def store_lanes(builder: Any, vector: Any, start: Any, place: Any = 0) -> None:
    """In an intrinsic, write a vector of doubles from ``start[place]`` on."""
    slot, count = cgutils.alloca_once_value(builder, vector), ir.IntType(64)(vector.type.count)
    cgutils.raw_memcpy(builder, _double_at(builder, start, place), slot, count, 8)
