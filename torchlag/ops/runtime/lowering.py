"""Short cuts in numba's typing and lowering, for the operations that make up most of a kernel.

Each gives what numba's general route does, in a fraction of its time and its intermediate code.
"""

import copy
import functools
import operator
from typing import Any

from llvmlite.ir import IntType
from numba.core import cgutils, config, ir, ir_utils, lowering, registry, types, utils

_WORD, _RANGE, _ITERATOR = IntType(64), types.range_state64_type, types.range_iter64_type
_OPERATIONS = {bool, *utils.OPERATORS_TO_BUILTINS}


@functools.cache
def _on_numbers(function: Any, *arguments: Any) -> Any:
    return registry.cpu_target.typing_context.resolve_function_type(function, arguments, {})


def _signature(function: Any, arguments: Any, named: Any) -> Any:
    """That of a call. numba would try all its templates for each operator, at each use."""
    is_operator = isinstance(function, types.Function) and function.typing_key in _OPERATIONS
    if is_operator and all(isinstance(x, types.Number | types.Boolean) for x in arguments):
        return _on_numbers(function, *arguments)
    return registry.cpu_target.typing_context.resolve_function_type(function, arguments, named)


def remembering(typing_context: Any) -> Any:
    """A copy of numba's typing context, which types each operation on plain numbers only once."""
    own = copy.copy(typing_context)
    own.resolve_function_type = _signature
    return own


def _is_helper(callee: Any) -> bool:
    return callee.name.startswith("_ZN8torchlag")  # numba mangles names as C++ does


class Lower(lowering.Lower):
    """Turns a typed function into LLVM's intermediate code."""

    def pre_lower(self) -> None:
        """Align the stack frames of soft cells, whose loops keep many vectors there.

        If one of those straddles two pages, its thread is slower by a third.
        """
        super().pre_lower()
        if self.fndesc.modname.startswith(("torchlag.ops.softmax", "torchlag.ops.pixels")):
            self.function.attributes.alignstack = 32
            self.function.attributes.add("noredzone")  # llvmlite drops the above if it stands alone

    def post_lower(self) -> None:
        """Ask for small code outside ``ops``.

        The solvers' logic is short loops over two or three axes, which gain nothing from being
        unrolled and inlined. The helpers that it calls stay apart, so their loops are vectorised.
        """
        super().post_lower()
        if self.flags.forceinline or self.fndesc.modname.startswith("torchlag.ops"):
            return
        self.function.attributes.add("optsize")
        self.function.attributes.add("noinline")
        for block in self.function.blocks:
            for call in (own for own in block.instructions if own.opname == "call"):
                if _is_helper(call.callee) and "alwaysinline" not in call.callee.attributes:
                    call.attributes.add("noinline")

    def lower_expr(self, result: Any, expression: Any) -> Any:
        """Loops over ranges, and the sizes of arrays. numba moves these through the stack."""
        operation = expression.op
        if self._calls(expression, range) and result == _RANGE:
            return self._range(result, expression)
        if self._calls(expression, len) and self._is_array(expression.args[0]):
            return self.builder.extract_value(self._field(expression.args[0], "shape"), 0)
        is_shape = operation == "getattr" and expression.attr == "shape"
        if is_shape and self._is_array(expression.value):
            return self._field(expression.value, "shape")
        if operation == "getiter" and self._is_unit_range(expression.value):
            return self._iterator(result, expression.value)
        if operation == "iternext" and self.typeof(expression.value.name) == _ITERATOR:
            return self._next(result, expression.value)
        if operation in ("pair_first", "pair_second"):
            return self._field(expression.value, operation.removeprefix("pair_"))
        return super().lower_expr(result, expression)

    def _calls(self, expression: Any, function: Any) -> bool:
        if not isinstance(expression, ir.Expr) or expression.op != "call" or expression.vararg:
            return False
        return getattr(self.typeof(expression.func.name), "typing_key", None) is function

    def _is_array(self, variable: Any) -> bool:
        kind = self.typeof(variable.name)
        return isinstance(kind, types.Array) and kind.ndim > 0

    def _is_unit_range(self, variable: Any) -> bool:
        if self.typeof(variable.name) != _RANGE:
            return False
        made = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        return self._calls(made, range) and len(made.args) < 3

    def _field(self, variable: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        return model.get(self.builder, self.loadvar(variable.name), name)

    def _pack(self, kind: Any, *fields: Any) -> Any:
        layout = self.context.get_value_type(kind)
        return cgutils.make_anonymous_struct(self.builder, fields, layout)

    def _range(self, kind: Any, call: Any) -> Any:
        bounds = [self._cast_var(own, types.int64) for own in call.args]
        if len(bounds) == 1:
            bounds.insert(0, _WORD(0))
        if len(bounds) == 2:
            bounds.append(_WORD(1))
        return self._pack(kind, *bounds)

    def _iterator(self, kind: Any, span: Any) -> Any:
        """It points to the next value, and to the count of those that are left."""
        start, stop = self._field(span, "start"), self._field(span, "stop")
        value = cgutils.alloca_once_value(self.builder, start)
        count = cgutils.alloca_once_value(self.builder, self.builder.sub(stop, start))
        return self._pack(kind, value, stop, _WORD(1), count)

    def _next(self, kind: Any, iterator: Any) -> Any:
        builder = self.builder
        at, step, left = (self._field(iterator, name) for name in ("iter", "step", "count"))
        value, count = builder.load(at, typ=_WORD), builder.load(left, typ=_WORD)
        builder.store(builder.add(value, step), at)
        builder.store(builder.sub(count, _WORD(1), flags=["nsw"]), left)
        return self._pack(kind, value, builder.icmp_signed(">", count, _WORD(0)))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        """Only a power has a special version for a constant operand, so look for no other."""
        if operation in (operator.pow, operator.ipow):
            return super().lower_binop(result, expression, operation)
        function = self.context.typing_context.resolve_value_type(operation)
        signature = _signature(function, self.fndesc.calltypes[expression].args, {})
        operands = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        value = self.context.get_function(function, signature)(self.builder, [*operands])
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """The address of ``array[index]``, if that is one number of a contiguous array."""
        kind, indexing = signature.args[:2]
        if not isinstance(kind, types.Array) or kind.layout != "C":
            return None
        is_tuple = isinstance(indexing, types.BaseTuple)
        if (tuple(indexing) if is_tuple else (indexing,)) != (types.intp,) * kind.ndim:
            return None
        if self.context.enable_boundscheck or config.BOUNDSCHECK:
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        value, given = self.loadvar(array.name), self._cast_var(index, indexing)
        places = cgutils.unpack_tuple(builder, given) if is_tuple else [given]
        lengths = cgutils.unpack_tuple(builder, model.get(builder, value, "shape"))
        flat = None
        for place, length in zip(places, lengths, strict=True):
            is_negative = builder.icmp_signed("<", place, place.type(0))
            wrapped = builder.select(is_negative, builder.add(place, length), place)
            flat = wrapped if flat is None else builder.add(builder.mul(flat, length), wrapped)
        return builder.gep(model.get(builder, value, "data"), [flat])

    def lower_getitem(
        self, result: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        address = self._element(array, index, signature)
        if address is None:
            return super().lower_getitem(result, expression, array, index, signature)
        value = self.context.unpack_value(self.builder, signature.return_type, address)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        address = self._element(array, index, signature)
        if address is None:
            return super().lower_setitem(array, index, value, signature)
        dtype = signature.args[0].dtype
        return self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), address)
