"""A routine's second entry, by which Python calls it as it calls a built-in function.

ctypes takes a microsecond to convert the loop's arguments, which is twice a small filter's epoch.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from navfilter.filters.native.struct import Kind
from navfilter.filters.native.view import WORD

_DOUBLE = ir.DoubleType()


def define(entry: Any, arguments: tuple[Kind, ...], result: Kind, symbol: str) -> None:
    """Add to the entry's module a METH_FASTCALL function that calls it. Its `self` must be the text "address".

    Like the entry, it trusts its caller to give the right arguments.
    """
    entry.attributes.add("noinline")
    function = ir.Function(entry.module, ir.FunctionType(WORD, [WORD, WORD.as_pointer(), WORD]), symbol)
    builder, (name, given, _) = ir.IRBuilder(function.append_basic_block()), function.args

    def call(api: str, returns: Any, *values: Any) -> Any:
        signature = ir.FunctionType(returns, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(entry.module, signature, api), values)

    def stop_if(failed: Any) -> None:
        with cgutils.if_unlikely(builder, failed):
            builder.ret(WORD(0))

    def unbox(kind: Kind, item: Any) -> Any:
        if kind.name == "float":
            return call("PyFloat_AsDouble", _DOUBLE, item)
        if kind.name == "int":
            return call("PyLong_AsLongLong", WORD, item)
        if kind.name == "object":
            return item
        number = call("PyObject_GetAttr", WORD, item, name)
        stop_if(cgutils.is_null(builder, number))
        address = call("PyLong_AsVoidPtr", cgutils.voidptr_t, number)
        call("Py_DecRef", ir.VoidType(), number)
        return address

    def stop_on_error() -> None:
        stop_if(cgutils.is_not_null(builder, call("PyErr_Occurred", WORD)))

    values = [unbox(kind, builder.load(builder.gep(given, [WORD(i)]))) for i, kind in enumerate(arguments)]
    stop_on_error()
    value = builder.call(entry, values)
    if result.name == "object":
        stop_on_error()
    elif result.name == "none":  # an empty format gives None
        value = call("Py_BuildValue", WORD, cgutils.alloca_once_value(builder, ir.IntType(8)(0)))
    else:
        value = call("PyFloat_FromDouble" if result.name == "float" else "PyLong_FromLongLong", WORD, value)
    builder.ret(value)
