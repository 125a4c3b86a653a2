"""Telling LLVM which loads and stores can touch the same memory.

Without this, a store to any array makes it load every count and every field of a record again. The promise is that
compiled code reaches a number by one name only: as a field of a record, as a variable of a struct, or as an item of
a plain array. A copy of a whole record has no name and may touch anything.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.datamodel.models import RecordModel
from numba.extending import lower_getattr_generic, lower_setattr_generic, register_model


def named(access: Any, name: str) -> Any:
    """Mark a load or a store as touching nothing that is reached by another name, and return it."""
    module, start = access.module, ir.IntType(64)(0)
    kind = module.add_metadata([name, module.add_metadata(["navfilter"]), start])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, start]))
    return access


class NamedRecord(types.Record):
    """numba's record, with each access to a field named."""


register_model(NamedRecord)(RecordModel)


def item_type(dtype: np.dtype[Any]) -> Any:
    """numba's type for an item of an array."""
    plain = from_dtype(dtype)
    if not isinstance(plain, types.Record):
        return plain
    return NamedRecord(
        [(name, each._asdict()) for name, each in plain.fields.items()], plain.size, plain.aligned
    )


def _field(context: Any, builder: Any, kind: NamedRecord, record: Any, name: str) -> Any:
    return cgutils.get_record_member(
        builder, record, kind.offset(name), context.get_data_type(kind.typeof(name))
    )


@lower_getattr_generic(NamedRecord)
def _read(context: Any, builder: Any, kind: NamedRecord, record: Any, name: str) -> Any:
    return named(builder.load(_field(context, builder, kind, record, name)), f"field {name}")


@lower_setattr_generic(NamedRecord)
def _write(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    value = context.cast(builder, args[1], sig.args[1], sig.args[0].typeof(name))
    named(builder.store(value, _field(context, builder, sig.args[0], args[0], name)), f"field {name}")
