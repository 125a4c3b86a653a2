"""The functions of `wide.py` as LLVM's vector instructions, which it splits for a narrower processor."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import signature
from numba.extending import lower_builtin, models, register_model, type_callable

from navfilter.filters.native.view import WORD, View, locate
from navfilter.filters.native.wide import LANES, wide_add_scaled, wide_load, wide_store, wide_zero

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class WideType(types.Type):
    pass


WIDE = WideType("Wide")
register_model(WideType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
type_callable(wide_zero)(lambda _: lambda: WIDE)
type_callable(wide_load)(lambda _: lambda source, start: WIDE)
type_callable(wide_store)(lambda _: lambda target, start, values: types.none)
type_callable(wide_add_scaled)(lambda _: lambda total, factor, values: WIDE)


def _pointer(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    index = signature(types.float64, sig.args[0], types.int64)
    locate(context, builder, index, (args[0], builder.add(args[1], WORD(LANES - 1))))  # for its bounds check
    return builder.bitcast(locate(context, builder, index, args)[0], _VECTOR.as_pointer())


@lower_builtin(wide_zero)
def _zero(*_: Any) -> Any:
    return _VECTOR([0.0] * LANES)


@lower_builtin(wide_load, View, types.int64)
def _load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.load(_pointer(context, builder, sig, args), align=8)


@lower_builtin(wide_store, View, types.int64, WideType)
def _store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _pointer(context, builder, sig, args), align=8)
    return context.get_dummy_value()


@lower_builtin(wide_add_scaled, WideType, types.float64, WideType)
def _add_scaled(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    factors = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        factors = builder.insert_element(factors, args[1], WORD(lane))
    return builder.fadd(args[0], builder.fmul(factors, args[2]))
