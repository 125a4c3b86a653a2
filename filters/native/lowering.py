"""Structs, calls by address and calls of Python's C API, as numba types.

Code is translated once for all builds. Wherever a size depends on the number of states, it reads the constant
STATES, which each build defines when it is linked: as that number, or as 0 for "use the stored size".
"""

from __future__ import annotations

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr, signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from navfilter.filters.native.aliasing import item_type, named
from navfilter.filters.native.objects import Foreign, next_item
from navfilter.filters.native.struct import Kind, Struct, signature_of
from navfilter.filters.native.view import WORD, View, make_view

STATES = "navfilter_states"


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


class RoutineType(types.Callable):
    """An address, which is called with C's convention."""

    def __init__(self, arguments: tuple[Kind, ...], result: Kind) -> None:
        self.arguments, self.result = arguments, result
        super().__init__(f"Routine({', '.join(str(type_of(kind)) for kind in arguments)}) -> {result.name}")

    def get_call_type(self, context: Any, given: Any, _: Any) -> Any:
        wanted = [
            actual
            if kind.name == "struct" and issubclass(getattr(actual, "struct", int), kind.of)
            else type_of(kind)
            for kind, actual in zip(self.arguments, given, strict=True)
        ]
        if all(context.can_convert(*pair) for pair in zip(given, wanted, strict=True)):
            return signature(type_of(self.result), *wanted, recvr=self)
        return None

    def get_call_signatures(self) -> Any:
        return (), False

    def get_impl_key(self, _: Any) -> Any:
        return RoutineType


register_model(StructType)(models.OpaqueModel)
register_model(RoutineType)(models.OpaqueModel)


def type_of(kind: Kind) -> Any:
    """numba's type for a field or an argument."""
    if kind.name in ("array", "record"):
        return View(item_type(kind.of), kind.ndim) if kind.ndim else item_type(kind.of)
    if kind.name in ("struct", "structs"):
        return View(StructType(kind.of), 1) if kind.ndim else StructType(kind.of)
    if kind.name == "routine":
        return RoutineType(*kind.of)
    return {"none": types.none, "float": types.float64}.get(kind.name, types.int64)


def c_function(arguments: tuple[Kind, ...], result: Kind) -> Any:
    """The LLVM type of a routine's entry."""
    plain = {"none": ir.VoidType(), "int": WORD, "object": WORD, "float": ir.DoubleType()}
    parts = [[plain.get(kind.name, cgutils.voidptr_t), *[WORD] * kind.ndim] for kind in arguments]
    return ir.FunctionType(plain[result.name], [each for part in parts for each in part])


def built_states(builder: Any) -> Any:
    """The build's number of states, or 0."""
    return builder.load(builder.module.globals.get(STATES) or ir.GlobalVariable(builder.module, WORD, STATES))


def _sized(builder: Any, stored: Any, slope: int, intercept: int) -> Any:
    """`stored`, or slope n + intercept in a build for n states."""
    if not slope:
        return WORD(intercept)
    n = built_states(builder)
    promised = builder.add(builder.mul(n, WORD(slope)), WORD(intercept))
    return builder.select(builder.icmp_signed("==", n, WORD(0)), stored, promised)


def from_words(context: Any, builder: Any, kind: Kind, first: Any, lengths: list[Any]) -> Any:
    """A value as compiled code uses it, from a number or an address and, for an array, its lengths."""
    if not kind.ndim:
        if kind.mark == "size":
            return _sized(builder, first, 1, 0)
        return builder.bitcast(first, context.get_value_type(type_of(kind)))
    if kind.shape:
        for axis, (none, one) in enumerate(zip(kind.shape.of(0), kind.shape.of(1), strict=True)):
            if axis and none is not None and one is not None:
                lengths[axis] = _sized(builder, lengths[axis], one - none, none)
    return make_view(context, builder, type_of(kind), first, lengths)


@infer_getattr
class StructAttribute(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        field = struct.struct.fields.get(name)
        return field and type_of(field[1])


def _word(builder: Any, table: Any, word: int, item: Any) -> Any:
    words = builder.bitcast(table, WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [WORD(word)]), item.as_pointer())


@lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, struct: StructType, table: Any, name: str) -> Any:
    word, kind = struct.struct.fields[name]
    first = {"int": WORD, "object": WORD, "float": ir.DoubleType()}.get(kind.name, cgutils.voidptr_t)
    loads = [builder.load(_word(builder, table, word + i, WORD if i else first)) for i in range(kind.words)]
    if kind.mark != "variable":  # these do not change during a call, so LLVM may hoist them out of every loop
        for load in loads:
            load.set_metadata("invariant.load", builder.module.add_metadata([]))
    else:
        named(loads[0], f"variable {name}")
    return from_words(context, builder, kind, loads[0], loads[1:])


@lower_setattr_generic(StructType)
def _write(context: Any, builder: Any, sig: Any, args: Any, name: str) -> Any:
    word, kind = sig.args[0].struct.fields[name]
    if kind.mark != "variable":
        raise TypeError(f"compiled code assigns to `{name}`, which must then be an IntVar or a FloatVar")
    value = context.cast(builder, args[1], sig.args[1], type_of(kind))
    named(builder.store(value, _word(builder, args[0], word, value.type)), f"variable {name}")


@lower_builtin(RoutineType, RoutineType, types.VarArg(types.Any))
def _call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    routine, values = sig.args[0] if sig.recvr is None else sig.recvr, []
    for kind, value in zip(routine.arguments, args[1:], strict=True):
        if kind.ndim:
            values += [
                builder.extract_value(value, 0),
                *cgutils.unpack_tuple(builder, builder.extract_value(value, 1)),
            ]
        else:
            values.append(
                value
                if kind.name in ("int", "float", "object")
                else builder.bitcast(value, cgutils.voidptr_t)
            )
    target = builder.bitcast(args[0], c_function(routine.arguments, routine.result).as_pointer())
    result = builder.call(target, values)
    return context.get_dummy_value() if routine.result.name == "none" else result


@functools.cache
def foreign_type(function: Foreign) -> Any:
    """numba's type for a function of the C API. A call is skipped, and gives 0, if any object that it takes is 0."""
    arguments, result = signature_of(function.function)
    returned = types.float64 if result.name == "float" else types.int64

    def call(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        values, ready = cgutils.unpack_tuple(builder, packed[0]), cgutils.true_bit
        for kind, value in zip(arguments, values, strict=True):
            if kind.name == "object":
                ready = builder.and_(ready, cgutils.is_not_null(builder, value))
        declared = c_function(arguments, result)
        callee = cgutils.get_or_insert_function(builder.module, declared, function.symbol)
        made = cgutils.alloca_once_value(builder, context.get_constant(returned, 0))
        with builder.if_then(ready, likely=True):
            value = builder.call(callee, values)
            if result.name != "none":
                builder.store(value, made)
        return builder.load(made)

    def typed(_: Any, *given: Any) -> Any:
        return returned(types.StarArgTuple([type_of(kind) for kind in arguments])), call

    made, context = intrinsic(typed), cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(made)


type_callable(next_item)(lambda _: lambda mapping, cursor: types.UniTuple(types.int64, 3))


@lower_builtin(next_item, types.int64, types.Integer)
def _next_item(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    cells = [cgutils.alloca_once_value(builder, value) for value in (args[1], WORD(0), WORD(0))]
    declared = ir.FunctionType(ir.IntType(32), [WORD, *[WORD.as_pointer()] * 3])
    builder.call(cgutils.get_or_insert_function(builder.module, declared, "PyDict_Next"), [args[0], *cells])
    return context.make_tuple(builder, sig.return_type, [builder.load(cell) for cell in cells])
