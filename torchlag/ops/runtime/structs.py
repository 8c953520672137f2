"""State that Python and kernels share, so that a whole solve can run without the GIL.

A ``Struct`` is a block of 8-byte words, which a kernel gets as one pointer. Its fields are numbers,
other structs, arrays and services. An array's shape is read from the struct's whole numbers, and
raising the number that gives its rows makes room for them. Python owns every array, so that takes
the GIL for a moment, and it leaves a kernel's earlier views of those arrays dangling.

numba's ``structref`` counts references at each access, and ``jitclass`` can't be cached.
"""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate

from .dispatchers import Variant
from .jit import Array, intrinsic, size, turns
from .signatures import NUMBERS

_WORD = ir.IntType(64)
_SELF, _GROW, _ZERO = range(3)  # words for the Python object, what makes room, and fixed axes
_FIRST = 4  # then each field has two. A size's second is its room, and a service's its function


class _Field(NamedTuple):
    kind: Any  # numba's type
    place: int
    shape: tuple[tuple[int, int], ...] = ()  # each axis is the word in a place, plus a number
    dtype: Any = None


class _Array(NamedTuple):
    dtype: Any
    shape: str


def floats(shape: str) -> Array:
    """Declare an array, with a shape such as ``"n d+1"``."""
    return cast(Array, _Array(np.dtype(np.float64), shape))


def ints(shape: str) -> Array:
    """Declare an array of whole numbers."""
    return cast(Array, _Array(np.dtype(np.int64), shape))


# A Python function of the struct, or a ``service`` that is compiled when it is first served.
Service = Callable[[Any], object] | Variant


class _ServiceType(types.Type):
    def __init__(self, place: int) -> None:
        self.place = place
        super().__init__(f"service{place}")


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, _Field]) -> None:
        self.fields = fields
        super().__init__(name)


class Struct:
    """Numbers start at zero. A nested struct that is not given gets this one's ``d`` and ``block``.

    An array that is given is used in place, and sets the numbers in its shape. The rest are empty.
    """

    _fields: ClassVar[dict[str, _Field]] = {}
    _nested: ClassVar[dict[str, type["Struct"]]] = {}
    _arrays: ClassVar[dict[str, _Field]]
    _sizes: ClassVar[frozenset[int]]  # the places of the numbers that give rows
    _numba_type_: ClassVar[Any]
    _words: Any
    _reals: Any  # the same memory
    _address: int
    _held: dict[str, Any]  # what the words point to

    def __init_subclass__(cls) -> None:
        arrays = {name: field for name, field in vars(cls).items() if isinstance(field, _Array)}
        fields = cls._fields = dict(cls._fields)
        cls._nested = dict(cls._nested)
        for name, kind in inspect.get_annotations(cls).items():
            place = _FIRST + 2 * len(fields)
            if kind is Service:
                fields[name] = _Field(_ServiceType(place), place)
            elif kind in NUMBERS:
                fields[name] = _Field(NUMBERS[kind], place)
            else:
                fields[name], cls._nested[name] = _Field(kind._numba_type_, place), kind
        for name, (dtype, shape) in arrays.items():
            terms = [(f"+{t}" if t.isdigit() else t).partition("+") for t in shape.split()]
            axes = tuple((fields[n].place if n else _ZERO, int(more or 0)) for n, _, more in terms)
            kind = types.Array(from_dtype(dtype), len(axes), "C")
            fields[name] = _Field(kind, _FIRST + 2 * len(fields), axes, dtype)
        for name, field in fields.items():
            setattr(cls, name, property(_getter(name, field)))
        cls._arrays = {name: field for name, field in fields.items() if field.shape}
        cls._sizes = frozenset(field.shape[0][0] for field in cls._arrays.values())
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__name__}", fields)

    def __init__(self, **values: Any) -> None:
        block = np.zeros(_FIRST + 2 * len(self._fields), np.int64)
        words, reals = block.data, block.view(float).data
        words[_SELF], words[_GROW] = id(self), id(_grow)
        vars(self).update(_words=words, _reals=reals, _address=_address_of(block), _held={})
        sizes = {name: values[name] for name in ("d", "block") if name in values}
        for name, kind in self._nested.items():
            if name not in values:
                values[name] = kind(**{n: v for n, v in sizes.items() if n in kind._fields})
        if not self._store(values):
            _grow(self)

    def _store(self, values: dict[str, Any]) -> bool:
        """Returns whether room had to be made."""
        words, held, resized = self._words, self._held, False
        for name, value in values.items():
            kind, place, shape, dtype = self._fields[name]
            if shape:
                if value.dtype != dtype or not value.flags.c_contiguous:
                    raise TypeError(f"{name} must be a C-contiguous array of {dtype}")
                held[name], words[place], resized = value, _address_of(value), True
                for (at, more), length in zip(shape, value.shape, strict=True):
                    words[at] = length - more
                if words[_ZERO]:
                    raise TypeError(f"{name} can't have the shape {value.shape}")
            elif kind is types.float64:
                self._reals[place] = value
            elif name in self._nested:
                held[name], words[place] = value, value._address
            elif isinstance(kind, _ServiceType):
                self._store_service(name, place, value)
            else:
                words[place] = int(value)
                resized = resized or (value > words[place + 1] and place in self._sizes)
        if resized:
            _grow(self)
        return resized

    def _store_service(self, name: str, place: int, service: Service) -> None:
        """Its first word is the address of its code. If that is 0, the second is a function."""
        if isinstance(service, Variant):
            if address := service.address():
                self._words[place] = address
                return
            function = functools.partial(_serve_first, service, name)
        else:
            function = functools.partial(_in_turn, service)
        self._held[name], self._words[place], self._words[place + 1] = function, 0, id(function)

    def set(self, **values: Any) -> None:
        """Set fields, and then make room in the arrays that were not given."""
        self._store(values)

    def free(self, *names: str) -> None:
        """Give up the memory of some arrays. They are left with no rows."""
        self._store({name: self._held[name][:0].copy() for name in names})

    def zero(self) -> None:
        """Fill all its arrays with zeros."""
        for name in self._arrays:
            self._held[name].fill(0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fields:
            self._store({name: value})
        else:
            vars(self)[name] = value


def _getter(name: str, field: _Field) -> Callable[[Struct], Any]:
    kind, place, shape, _ = field
    if shape:
        rows, more = shape[0]
        return lambda struct: struct._held[name][: struct._words[rows] + more]
    if isinstance(kind, _StructType):  # a kernel may have put another one there
        return lambda struct: ctypes.py_object.from_address(struct._words[place]).value
    if kind is types.float64:
        return lambda struct: struct._reals[place]
    return lambda struct: struct._words[place]


def _address_of(array: Array) -> int:
    """``array.ctypes.data``, five times as fast. NumPy's ABI has it after the object's header."""
    return ctypes.c_int64.from_address(id(array) + object.__basicsize__).value


def _serve_first(service: Variant, name: str, struct: Struct) -> None:
    """Run a service from Python, and leave its address for the next time."""
    run = service.entry.compile(service.signature)
    sizes = [size(len(kind)) for kind in service.signature[1:]]
    struct.set(**{name: service})
    _in_turn(lambda struct: run(struct, *sizes), struct)


def _in_turn(function: Callable[[Any], object], struct: Struct) -> None:
    """A kernel goes on after this, so another thread of the team may run Python."""
    function(struct)
    turns.flag[0] = 0


def _grow(struct: Struct) -> None:
    words, held, rooms = struct._words, struct._held, dict[int, int]()
    for name, (_, place, ((at, more), *others), dtype) in struct._arrays.items():
        array, rows = held.get(name), words[at] + more
        if array is None or len(array) < rows:
            old, rows = array, rows if array is None else max(rows, 2 * len(array))
            array = held[name] = np.empty([rows] + [words[a] + m for a, m in others], dtype)
            words[place] = _address_of(array)
            if old is not None and old.size:
                array[: len(old)] = old
        words[at + 1] = rooms[at] = min(rooms.get(at, len(array)), len(array) - more)


@extending.register_model(_ServiceType)
@extending.register_model(_StructType)
class _StructModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager[types.CPointer(types.int64)].get_value_type())


@extending.unbox(_StructType)
def _unbox(kind: Any, python: Any, call: Any) -> Any:
    number = call.pyapi.object_getattr_string(python, "_address")
    address = call.pyapi.long_as_longlong(number)
    call.pyapi.decref(number)
    return extending.NativeValue(call.builder.inttoptr(address, call.context.get_value_type(kind)))


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:  # type: ignore[override]
        return struct.fields[name].kind if name in struct.fields else None


def _word(builder: Any, words: Any, place: int) -> Any:
    return builder.gep(words, [_WORD(place)], source_etype=_WORD)


def _read(builder: Any, words: Any, place: int) -> Any:
    return builder.load(_word(builder, words, place), typ=_WORD)


@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct: _StructType, words: Any, name: str) -> Any:
    kind, place, shape, _ = struct.fields[name]
    word, wanted = _read(builder, words, place), context.get_value_type(kind)
    if isinstance(kind, _ServiceType):
        return words
    if isinstance(kind, _StructType):
        return builder.inttoptr(word, wanted)
    if not shape:
        return (builder.trunc if kind == types.boolean else builder.bitcast)(word, wanted)
    lengths = [
        builder.add(_read(builder, words, at), _WORD(more)) if at != _ZERO else _WORD(more)
        for at, more in shape
    ]
    strides = [_WORD(8)]
    for length in lengths[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    members = {
        "nitems": functools.reduce(builder.mul, lengths),
        "itemsize": _WORD(8),
        "data": builder.inttoptr(word, context.get_value_type(types.CPointer(kind.dtype))),
        "shape": cgutils.pack_array(builder, lengths),
        "strides": cgutils.pack_array(builder, strides),
    }
    array, model = wanted(None), context.data_model_manager[kind]
    for member, value in members.items():  # numba's ``populate_array`` takes thrice the code
        array = model.set(builder, array, value, member)
    return array


def _call_python(context: Any, builder: Any, words: Any, place: int) -> None:
    """Call the function in a word with the struct, and pass on what it raises."""
    kind = ir.FunctionType(ir.IntType(1), [_WORD, _WORD])
    call = cgutils.get_or_insert_function(builder.module, kind, "torchlag_call_python")
    if call.is_declaration:
        call.linkage = "internal"
        call.attributes.add("noinline")
        inner = ir.IRBuilder(call.append_basic_block())
        python = context.get_python_api(inner)
        state = python.gil_ensure()
        function, struct = (inner.inttoptr(word, python.pyobj) for word in call.args)
        result = python.call_function_objargs(function, [struct])
        python.decref(result)
        python.gil_release(state)
        inner.ret(cgutils.is_null(inner, result))
    failed = builder.call(call, [_read(builder, words, place), _read(builder, words, _SELF)])
    with cgutils.if_unlikely(builder, failed):
        context.call_conv.return_exc(builder)


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (struct, given), (words, value) = signature.args, values
    kind, place, *_ = struct.fields[name]
    value = context.cast(builder, value, given, kind)
    convert = builder.zext if kind == types.boolean else builder.bitcast
    value = (builder.ptrtoint if isinstance(kind, _StructType) else convert)(value, _WORD)
    builder.store(value, _word(builder, words, place))
    if any(field.shape and field.shape[0][0] == place for field in struct.fields.values()):
        is_short = builder.icmp_signed(">", value, _read(builder, words, place + 1))
        with cgutils.if_unlikely(builder, is_short):
            _call_python(context, builder, words, _GROW)


def _serve(context: Any, service: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        convention, address = context.call_conv, _read(builder, values[0], service.place)
        with builder.if_else(cgutils.is_null(builder, address)) as (in_python, compiled):
            with in_python:
                _call_python(context, builder, values[0], service.place + 1)
            with compiled:
                kind = convention.get_function_type(types.none, [service])
                like = cgutils.get_or_insert_function(builder.module, kind, "torchlag_service")
                function = builder.inttoptr(address, like.type)
                status, _ = convention.call_function(
                    builder, function, types.none, [service], values
                )
                with cgutils.if_unlikely(builder, status.is_error):
                    convention.return_status_propagate(builder, status)

    return types.void(service), generate


# serve(struct.service) runs it on the struct. A kernel that is reached so is not compiled into its
# caller, which spares the compiler most of its work.
serve: Callable[[Service], None] = intrinsic(_serve)
