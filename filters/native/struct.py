"""A named group of arrays, numbers, routines and other structs, which compiled code receives as one pointer.

A subclass declares its fields as annotations:

    int, float                  constant while compiled code runs
    IntVar, FloatVar            compiled code may assign them
    Vector, Matrix, ...         C-contiguous arrays. Compiled code writes into them, but cannot replace them
    Annotated[Any, Items(...)]  an array of records, or one record
    a Struct, list[a Struct]    other structs
    Callable[[...], ...]        the `Entry` of a routine
    Object                      a Python object: see `objects.py`

Behind the fields is a table of 64-bit words: a number, an address, or an array's address and shape.
"""

from __future__ import annotations

import collections.abc
import ctypes
import functools
import inspect
import operator
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

# numpy's C interface has an array's address first after the object's head. `array.ctypes` takes ten times as long.
_DATA, _word_at = object.__basicsize__, ctypes.c_int64.from_address


class Items(NamedTuple):
    """What an array holds, and its number of dimensions. With 0 it is a single record."""

    dtype: DTypeLike
    ndim: int


class Shape(NamedTuple):
    """An array's shape for a filter of n states, with None for a free length. It must be linear in n."""

    of: Callable[[int], tuple[int | None, ...]]


Vector = Annotated[NDArray[np.float64], Items(np.float64, 1)]
Matrix = Annotated[NDArray[np.float64], Items(np.float64, 2)]
Cube = Annotated[NDArray[np.float64], Items(np.float64, 3)]
Indices = Annotated[NDArray[np.int64], Items(np.int64, 1)]

StateVector = Annotated[Vector, Shape(lambda n: (n,))]
Square = Annotated[Matrix, Shape(lambda n: (n, n))]
StateRows = Annotated[Matrix, Shape(lambda n: (None, n))]
Squares = Annotated[Cube, Shape(lambda n: (None, n, n))]

IntVar = Annotated[int, "variable"]
FloatVar = Annotated[float, "variable"]
Size = Annotated[int, "size"]  # a count of states. A `Build` for n states may take every one to be n


def record(floats: str, integers: str = "", width: str = "i8") -> np.dtype[Any]:
    """A record type from two lists of names. Its fields are attributes, in Python as in compiled code."""
    fields = [(name, "f8") for name in floats.split()] + [(name, width) for name in integers.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)), align=True)


class Kind(NamedTuple):
    """What an annotation stands for. `of` is a dtype, a struct's class, or a routine's argument and result kinds."""

    name: Literal["none", "int", "float", "array", "record", "struct", "structs", "routine", "object"]
    of: Any = None
    ndim: int = 0
    shape: Shape | None = None
    mark: str = ""

    @property
    def words(self) -> int:
        return 1 + self.ndim


def kind_of(hint: Any) -> Kind:
    """The kind of a field or an argument, from its annotation."""
    base, *marks = typing.get_args(hint) if typing.get_origin(hint) is Annotated else (hint,)
    origin, arguments = typing.get_origin(base), typing.get_args(base)
    if items := next((mark for mark in marks if isinstance(mark, Items)), None):
        shape = next((mark for mark in marks if isinstance(mark, Shape)), None)
        return Kind("array" if items.ndim else "record", np.dtype(items.dtype), items.ndim, shape)
    if marks == ["object"]:
        return Kind("object")
    if base in (int, bool, float):
        return Kind("float" if base is float else "int", mark=marks[0] if marks else "")
    if base in (None, type(None)):
        return Kind("none")
    if origin is list:
        return Kind("structs", arguments[0], 1)
    if origin is collections.abc.Callable:
        return Kind("routine", (tuple(map(kind_of, arguments[0])), kind_of(arguments[1])))
    if base is Any or (isinstance(base, type) and issubclass(base, Struct)):
        return Kind("struct", Struct if base is Any else base)
    raise TypeError(f"compiled code cannot take {hint!r}")


def is_plain(arguments: tuple[Kind, ...]) -> bool:
    """Whether each is one word that is quick to find: a number, a struct or an object."""
    return all(kind.name in ("int", "float", "struct", "object") for kind in arguments)


def signature_of(function: Callable[..., Any]) -> tuple[tuple[Kind, ...], Kind]:
    """The kinds of a function's arguments, and of its result."""
    hints = typing.get_type_hints(function, include_extras=True)
    result = kind_of(hints.pop("return"))
    return tuple(map(kind_of, hints.values())), result


def address_of(array: NDArray[Any], kind: Kind) -> int:
    """Where an array's data are, once it is known to be what compiled code expects."""
    fits = (array.dtype is kind.of or array.dtype == kind.of) and array.ndim == (kind.ndim or 1)
    if fits and isinstance(array, np.ndarray) and array.flags.c_contiguous:
        return _word_at(id(array) + _DATA).value
    raise TypeError(f"expected a C-contiguous array of {kind.of} with {kind.ndim or 1} dimensions")


@functools.cache
def _table_type(size: int) -> type[ctypes.Structure]:
    words = [(f"word{i}", ctypes.c_int64) for i in range(size + 1)]
    return type("Table", (ctypes.Structure,), {"_fields_": words})


def _variable(word: int, kind: Kind) -> property:
    """Reads a number that compiled code may have changed."""
    if kind.name == "float":
        return property(lambda struct: np.float64(struct._floats[word]))
    return property(operator.attrgetter(f"_table.word{word}"))


class Struct:
    """A field that has not been assigned, or is None, is zero or an array of length 0."""

    __slots__ = ("__dict__", "address")  # every call from Python looks the address up

    fields: ClassVar[dict[str, tuple[int, Kind]]] = {}  # each field's first word, and its kind
    _size: ClassVar[int] = 0
    _Table: ClassVar[type[ctypes.Structure]] = _table_type(0)
    _words: memoryview
    _floats: Any
    address: int

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        cls.fields = dict(cls.fields)
        for name in inspect.get_annotations(cls):
            kind = kind_of(hints[name])
            cls.fields[name] = cls._size, kind
            if kind.mark == "variable":
                setattr(cls, name, _variable(cls._size, kind))
            elif kind.name in ("int", "float"):
                setattr(cls, name, 0)
            elif kind.name == "array":
                setattr(cls, name, np.zeros((0,) * kind.ndim, kind.of))
            else:
                setattr(cls, name, () if kind.name == "structs" else None)
            cls._size += kind.words
        cls._Table = _table_type(cls._size)

    def __init__(self, **fields: Any) -> None:
        table = self._Table()
        address, cells = ctypes.addressof(table), memoryview(table).cast("B")
        self.__dict__.update(_table=table, _words=cells.cast("q"), _floats=cells.cast("d"))
        object.__setattr__(self, "address", address)
        for name, value in fields.items():
            self.__setattr__(name, value)

    @property
    def _as_parameter_(self) -> int:
        """How ctypes passes it."""
        return self.address

    @classmethod
    def allocate(cls, n: int, /, **fields: Any) -> Self:
        """With these fields, and the others made for n states: `n`, arrays of known shape, and inner structs."""
        for name, (_, kind) in cls.fields.items():
            if name in fields:
                continue
            if name == "n":
                fields[name] = n
            elif kind.name == "struct":
                fields[name] = kind.of.allocate(n)
            elif kind.shape and None not in kind.shape.of(n):
                fields[name] = np.zeros(typing.cast(tuple[int, ...], kind.shape.of(n)), kind.of)
        return cls(**fields)

    def __setattr__(self, name: str, value: Any) -> None:
        word, kind = self.fields[name]
        words, own = self._words, self.__dict__
        if value is None:
            own.pop(name, None)
            words[word] = words[word + (kind.ndim > 0)] = 0
            return
        if kind.name == "array":
            words[word] = address_of(value, kind)
            for length in value.shape:
                words[word := word + 1] = length
        elif kind.name == "float":
            value = self._floats[word] = np.float64(value)
        elif kind.name == "int":
            value = words[word] = int(value)
        elif kind.name == "object":
            words[word] = id(value)
        elif kind.name == "record":  # given as an array of one
            words[word], value = address_of(value, kind), value[0]
        elif kind.name == "structs":
            addresses = own[f"_{name}"] = np.array([struct.address for struct in value], np.int64)
            words[word], words[word + 1] = addresses.ctypes.data, len(value)
        else:
            words[word] = value.address
        if kind.mark != "variable":
            own[name] = value  # this also keeps it alive
