"""The functions of `wide.py` as LLVM's vector instructions, which it splits for a narrower processor."""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model, type_callable

from navfilter.filters.native import wide
from navfilter.filters.native.aliasing import named
from navfilter.filters.native.lowering import built_states
from navfilter.filters.native.view import WORD, View, locate


class WideType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), lanes)
        super().__init__(f"Wide({lanes})")


WIDE, QUAD = WideType(wide.LANES), WideType(4)
register_model(WideType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
type_callable(wide.is_quad)(lambda _: lambda n: types.boolean)
type_callable(wide.wide_zero)(lambda _: lambda: WIDE)
type_callable(wide.wide_load)(lambda _: lambda source, start: WIDE)
type_callable(wide.quad_load)(lambda _: lambda source, start: QUAD)
type_callable(wide.wide_of)(lambda _: lambda numbers: WideType(len(numbers)))
type_callable(wide.wide_store)(lambda _: lambda target, start, values: types.none)


def _pointer(context: Any, builder: Any, view: View, row: Any, start: Any, kind: WideType) -> Any:
    index = signature(types.float64, view, types.int64)
    # The last lane is located only for its bounds check.
    locate(context, builder, index, (row, builder.add(start, WORD(kind.vector.count - 1))))
    return builder.bitcast(locate(context, builder, index, (row, start))[0], kind.vector.as_pointer())


@lower_builtin(wide.is_quad, types.Integer)
def _is_quad(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.and_(*(builder.icmp_signed("==", n, WORD(4)) for n in (built_states(builder), args[0])))


@lower_builtin(wide.wide_zero)
def _zero(*_: Any) -> Any:
    return WIDE.vector([0.0] * wide.LANES)


@lower_builtin(wide.quad_load, View, types.Integer)
@lower_builtin(wide.wide_load, View, types.int64)
def _load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer = _pointer(context, builder, sig.args[0], args[0], args[1], sig.return_type)
    return named(builder.load(pointer, align=8), str(types.float64))


@lower_builtin(wide.wide_store, View, types.Integer, WideType)
def _store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer = _pointer(context, builder, sig.args[0], args[0], args[1], sig.args[2])
    named(builder.store(args[2], pointer, align=8), str(types.float64))
    return context.get_dummy_value()


def _vector(builder: Any, numbers: Any) -> Any:
    vector = ir.VectorType(ir.DoubleType(), len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, WORD(lane))
    return vector


@lower_builtin(wide.wide_of, types.UniTuple)
def _of(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _vector(builder, cgutils.unpack_tuple(builder, args[0]))


def _define(operation: Any, instruction: str) -> None:
    """One operator, for two wide values or for one and a number."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, given: Any, _: Any) -> Any:
            kinds = list(set(given) - {types.float64})
            return signature(kinds[0], *given) if [type(kind) for kind in kinds] == [WideType] else None

    @lower_builtin(operation, WideType, WideType)
    @lower_builtin(operation, WideType, types.float64)
    @lower_builtin(operation, types.float64, WideType)
    def apply(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector = sig.return_type.vector
        values = [each if each.type == vector else _vector(builder, [each] * vector.count) for each in args]
        return getattr(builder, instruction)(*values)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
