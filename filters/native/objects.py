"""Making and reading Python's lists and dictionaries in compiled code, through the stable part of its C API.

Each function's body is what it does when the code runs as Python. In compiled code an `Object` is an address, and
the caller counts references: whatever it makes, it must return, `place` or `put`. A routine that uses these must
hold the GIL. If memory runs out, an object is 0, every call that is given it does nothing, and Python raises
MemoryError when the routine returns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

from navfilter.filters.native.kernels import Kernel, inline

F = TypeVar("F", bound=Callable[..., Any])
Object = Annotated[Any, "object"]
_EQUAL = 2  # Py_EQ


class Foreign(Kernel):
    """A function of the C API."""

    def __init__(self, function: Callable[..., Any], symbol: str) -> None:
        super().__init__(function)
        self.symbol = symbol


def _foreign(symbol: str) -> Callable[[F], F]:
    def mark(function: F) -> F:
        return cast(F, Foreign(function, symbol))

    return mark


@_foreign("PyFloat_FromDouble")
def new_float(value: float) -> Object:
    """A float."""
    return float(value)


@_foreign("PyLong_FromLongLong")
def new_int(value: int) -> Object:
    """An int."""
    return int(value)


@_foreign("PyList_New")
def new_list(length: int) -> Object:
    """A list, of which every item must then be given by `place`."""
    return [None] * length


@_foreign("PyList_SetItem")
def place(items: Object, i: int, made: Object) -> None:
    """items[i] = made."""
    items[i] = made


@_foreign("PyDict_Copy")
def new_dict(like: Object) -> Object:
    """A copy of a dictionary. That is quicker than to add its keys one by one."""
    return like.copy()


@_foreign("PyDict_SetItem")
def share(mapping: Object, key: Object, held: Object) -> None:
    """mapping[key] = held, for an object that something else holds."""
    mapping[key] = held


@_foreign("PyTuple_GetItem")
def item_of(items: Object, i: int) -> Object:
    """items[i], which the tuple still holds."""
    return items[i]


@_foreign("Py_NewRef")
def hold(held: Object) -> Object:
    """An object that something else holds, as if it had just been made."""
    return held


@_foreign("Py_DecRef")
def _release(made: Object) -> None:
    pass


@inline
def put(mapping: Object, key: Object, made: Object) -> None:
    """mapping[key] = made."""
    share(mapping, key, made)
    _release(made)


@_foreign("PyList_GetItem")
def item_at(items: Object, i: int) -> Object:
    """items[i], which the list still holds."""
    return items[i]


@_foreign("PyObject_Size")
def length_of(items: Object) -> int:
    """The length of a list or a dictionary."""
    return len(items)


def next_item(mapping: Object, cursor: int) -> tuple[int, Object, Object]:
    """The cursor after a dictionary's next item, and its key and value, which it still holds. Begin with 0."""
    key, value = next(itertools.islice(mapping.items(), cursor, None))
    return cursor + 1, key, value


@_foreign("PyObject_Type")
def _type_of(thing: Object) -> Object:
    return type(thing)


@inline
def is_a(thing: Object, kind: Object) -> bool:
    """Whether it is of exactly this type."""
    own = _type_of(thing)
    _release(own)
    return bool(own == kind)


@_foreign("PyObject_RichCompareBool")
def _compare(first: Object, second: Object, relation: int) -> int:
    """A C int, of which only the lower half is set: 1 if they are related so, and -1 after an error."""
    return int(first == second)


@_foreign("PyErr_Occurred")
def _error() -> int:
    return 0


@_foreign("PyErr_Clear")
def _forget_error() -> None:
    pass


@inline
def is_equal(first: Object, second: Object) -> bool:
    """Whether first == second."""
    answer = _compare(first, second, _EQUAL) & 0xFFFFFFFF
    if answer > 1:
        _forget_error()
    return answer == 1


@_foreign("PyFloat_AsDouble")
def _as_float(number: Object) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.nan


@inline
def number_of(number: Object) -> float:
    """A float or an int as a float. NaN if it is too large."""
    value = _as_float(number)
    if value == -1.0 and _error():
        _forget_error()
        return math.nan
    return value
