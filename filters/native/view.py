"""The array type inside compiled code: a pointer and a shape.

numba's own arrays count references and wrap negative indices, which for a four-state filter costs more
than the arithmetic, in run time and in compile time. A view has `v[i]`, `v[i, j]` and `len(v)`, and no
more. An index short of the dimensions gives a row. Bounds are checked under NUMBA_BOUNDSCHECK=1.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model, type_callable

from navfilter.filters.native.aliasing import named
from navfilter.filters.native.kernels import CHECKED, LOCAL_SIZE, local

WORD = ir.IntType(64)


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"View({dtype}, {ndim})")

    def item(self, index: Any) -> Any:
        """The type that `index` selects, or None if it is no index."""
        parts = index if isinstance(index, types.BaseTuple) else [index]
        if len(parts) > self.ndim or not all(isinstance(part, types.Integer) for part in parts):
            return None
        return self.dtype if len(parts) == self.ndim else View(self.dtype, self.ndim - len(parts))


@register_model(View)
class ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        super().__init__(
            manager, view, [("data", types.voidptr), ("shape", types.UniTuple(types.int64, view.ndim))]
        )


def make_view(context: Any, builder: Any, view: View, data: Any, shape: list[Any]) -> Any:
    """The value of a view, from its address and its lengths."""
    value = context.get_value_type(view)(ir.Undefined)
    return builder.insert_value(builder.insert_value(value, data, 0), cgutils.pack_array(builder, shape), 1)


@infer_global(operator.getitem)
class GetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        item = args[0].item(args[1]) if isinstance(args[0], View) else None
        return signature(item, *args) if item else None


@infer_global(operator.setitem)
class SetItem(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        item = args[0].item(args[1]) if isinstance(args[0], View) else None
        fits = isinstance(item, types.Number | types.Record)
        return signature(types.none, args[0], args[1], item) if fits else None


@infer_global(len)
class Length(AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return signature(types.int64, *args) if isinstance(args[0], View) else None


def locate(context: Any, builder: Any, sig: Any, args: Any) -> tuple[Any, list[Any]]:
    """A pointer to the indexed item, and the dimensions that the index leaves."""
    view, index = sig.args[:2]
    many = isinstance(index, types.BaseTuple)
    parts = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True) if many else [(args[1], index)]
    indices = [context.cast(builder, value, kind, types.int64) for value, kind in parts]
    shape = cgutils.unpack_tuple(builder, builder.extract_value(args[0], 1))
    offset = WORD(0)
    for axis, size in enumerate(shape):
        offset = builder.mul(offset, size, flags=["nsw"])
        if axis < len(indices):
            if CHECKED:
                with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", indices[axis], size)):
                    context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
            offset = builder.add(offset, indices[axis], flags=["nsw"])
    data = builder.bitcast(builder.extract_value(args[0], 0), context.get_data_type(view.dtype).as_pointer())
    return builder.gep(data, [offset], inbounds=True), shape[len(indices) :]


@lower_builtin(operator.getitem, View, types.Integer)
@lower_builtin(operator.getitem, View, types.BaseTuple)
def _get(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer, shape = locate(context, builder, sig, args)
    if shape:
        return make_view(
            context, builder, sig.return_type, builder.bitcast(pointer, cgutils.voidptr_t), shape
        )
    if isinstance(sig.return_type, types.Record):
        return pointer
    return named(builder.load(pointer), str(sig.return_type))


@lower_builtin(operator.setitem, View, types.Integer, types.Number)
@lower_builtin(operator.setitem, View, types.BaseTuple, types.Number)
def _set(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    named(builder.store(args[2], locate(context, builder, sig, args)[0]), str(sig.args[0].dtype))
    return context.get_dummy_value()


@lower_builtin(operator.setitem, View, types.Integer, types.Record)
def _set_record(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    words = ir.ArrayType(WORD, sig.args[2].size // 8).as_pointer()
    target = builder.bitcast(locate(context, builder, sig, args)[0], words)
    builder.store(builder.load(builder.bitcast(args[2], words)), target)
    return context.get_dummy_value()


@lower_builtin(len, View)
def _length(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [1, 0])


@type_callable(local)
def _type_local(_: Any) -> Any:
    return lambda: View(types.float64, 1)


@lower_builtin(local)
def _local(context: Any, builder: Any, sig: Any, _: Any) -> Any:
    with builder.goto_entry_block():
        data = builder.alloca(ir.ArrayType(ir.DoubleType(), LOCAL_SIZE))
    address = builder.bitcast(data, cgutils.voidptr_t)
    return make_view(context, builder, sig.return_type, address, [WORD(LOCAL_SIZE)])
