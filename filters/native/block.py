"""A named set of arrays and constants that compiled code receives as one pointer.

A subclass declares its fields as annotations: `int`, `float`, or `Annotated[type, dtype, ndim]` for a
C-contiguous array. With ndim 0 the field is a single record, held in an array of one. Python assigns the
fields. Compiled code reads them, and writes only into the arrays.

The block is a table of 64-bit words. For an array, Python stores only the object's address. `resolve`
then reads its data pointer and shape from numpy's C struct, which costs a fiftieth of numba's unboxing.
"""

from __future__ import annotations

import typing
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model
from numpy.typing import NDArray

from navfilter.filters.native.view import WORD, View, make_view

Vector = Annotated[NDArray[np.float64], np.float64, 1]
Matrix = Annotated[NDArray[np.float64], np.float64, 2]
Cube = Annotated[NDArray[np.float64], np.float64, 3]
Indices = Annotated[NDArray[np.int64], np.int64, 1]

# An array's words: the object, the type it must have, its data, and up to three dimensions.
# Word 0 of the table counts the arrays, and word 1 is the address of None.
FIRST, SLOT = 2, 6
OBJECT_HEADER = object.__basicsize__


class Field(NamedTuple):
    word: int
    dtype: np.dtype[Any]
    ndim: int | None  # None for a constant


FIELDS: dict[str, dict[str, Field]] = {}


class Block:
    _fields: ClassVar[dict[str, Field]]
    _blank: ClassVar[NDArray[np.int64]]
    _words: ClassVar[dict[tuple[str, ...], NDArray[np.int64] | None]]
    _parts: tuple[Block, ...] = ()
    table: NDArray[np.int64]

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        arrays = [name for name in cls.__annotations__ if hints[name] not in (int, float)]
        constants = [name for name in cls.__annotations__ if name not in arrays]
        cls._fields, cls._words = FIELDS.setdefault(cls.__name__, {}), {}
        cls._blank = np.zeros(FIRST + len(arrays) * SLOT + len(constants), np.int64)
        cls._blank[:FIRST] = len(arrays), id(None)
        for i, name in enumerate(arrays):
            kind, ndim = hints[name].__metadata__
            word, dtype, _ = cls._fields[name] = Field(FIRST + i * SLOT, np.dtype(kind), ndim)
            cls._blank[word + 1] = dtype.itemsize << 16 | ord(dtype.kind) << 8 | (ndim or 1)
        for word, name in enumerate(constants, FIRST + len(arrays) * SLOT):
            cls._fields[name] = Field(word, np.dtype(hints[name]), None)

    def __init__(self, **fields: Any) -> None:
        self.__dict__["table"] = self._blank.copy()
        self.set(**fields)

    def __setattr__(self, name: str, value: Any) -> None:
        self.set(**{name: value})

    if not typing.TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            for part in self._parts:
                if name in part.__dict__ or (part._parts and hasattr(part, name)):
                    return getattr(part, name)
            raise AttributeError(name)

    def set(self, **fields: Any) -> None:
        """Assign fields. None, like a field never assigned, is an array of length 0."""
        names = tuple(fields)
        if names not in self._words:
            arrays = all(self._fields[name].ndim is not None for name in names)
            self._words[names] = (
                np.array([self._fields[name].word for name in names], np.int64) if arrays else None
            )
        if (words := self._words[names]) is not None:
            self.table[words] = np.fromiter(map(id, fields.values()), np.int64)
        else:
            for name, value in fields.items():
                word, dtype, ndim = self._fields[name]
                self.table.view(dtype if ndim is None else np.int64)[word] = (
                    value if ndim is None else id(value)
                )
        self.__dict__.update(fields)  # this also keeps the arrays alive

    def joined(self, other: Self) -> Self:
        """A new block with the fields of both, which must have assigned none in common."""
        block = object.__new__(type(self))
        block.__dict__.update(table=self.table | other.table, _parts=(other, self))
        return block


class Build(NamedTuple):
    """One way to compile a routine. Every build does the same arithmetic, and gives the same bits."""

    name: str = "any"
    vectors: bool = False  # vectorise the loops, which pays only when they are long
    constants: tuple[tuple[str, int], ...] = ()  # fields that the caller promises; loops over them unroll
    rows: tuple[tuple[str, tuple[int, ...]], ...] = ()  # arrays whose shape after the first axis is promised


class BlockType(types.Type):
    def __init__(self, block: str, build: Build) -> None:
        self.block = block
        self.build = build
        super().__init__(f"Block({block}, {build.name})")


register_model(BlockType)(models.OpaqueModel)


@infer_getattr
class BlockAttribute(AttributeTemplate):
    key = BlockType

    def generic_resolve(self, block: BlockType, name: str) -> Any:
        field = FIELDS[block.block].get(name)
        if field is None:
            return None
        return View(from_dtype(field.dtype), field.ndim) if field.ndim else from_dtype(field.dtype)


@lower_getattr_generic(BlockType)
def _read(context: Any, builder: Any, block: BlockType, value: Any, name: str) -> Any:
    word, dtype, ndim = FIELDS[block.block][name]
    item = from_dtype(dtype)
    words = builder.bitcast(value, WORD.as_pointer())

    def load(offset: int, kind: Any) -> Any:
        result = builder.load(builder.bitcast(builder.gep(words, [WORD(word + offset)]), kind.as_pointer()))
        # The table does not change during a call, so LLVM may hoist these loads out of every loop.
        result.set_metadata("invariant.load", builder.module.add_metadata([]))
        return result

    if ndim is None:
        known = dict(block.build.constants).get(name)
        return load(0, context.get_value_type(item)) if known is None else WORD(known)
    if ndim == 0:
        return load(2, context.get_value_type(item))
    shape = [load(3 + axis, WORD) for axis in range(ndim)]
    if row := dict(block.build.rows).get(name):
        shape[1:] = map(WORD, row)
    return make_view(context, builder, View(item, ndim), load(2, cgutils.voidptr_t), shape)


@intrinsic
def _peek(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], ir.PointerType(WORD)))

    return types.int64(types.int64), emit


def resolve(table: NDArray[np.int64]) -> None:
    """Check each array, and fill in its data pointer and shape.

    After the object header, PyArrayObject has data, nd, dimensions, strides, base, descr and flags, a word
    each. PyArray_Descr has the kind in its second word and the size in its fourth.
    """
    for word in range(FIRST, FIRST + table[0] * SLOT, SLOT):
        table[word + 3] = 0
        if table[word] != 0 and table[word] != table[1]:
            array = table[word] + OBJECT_HEADER
            ndim, descr = _peek(array + 8) & 0xFF, _peek(array + 40) + OBJECT_HEADER
            kind = _peek(descr + 24) << 16 | (_peek(descr + 8) & 0xFF) << 8 | ndim
            if kind != table[word + 1] or not _peek(array + 48) & 1:
                raise TypeError("a block's array is not C-contiguous, or has the wrong type or dimensions")
            table[word + 2] = _peek(array)
            for axis in range(ndim):
                table[word + 3 + axis] = _peek(_peek(array + 16) + 8 * axis)
