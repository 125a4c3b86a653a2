"""Making Python's lists and dictionaries in compiled code, through the stable part of its C API.

Each function's body is what it does when the code runs as Python. In compiled code an `Object` is an address, and
the caller counts references: whatever it makes, it must return, `place` or `put`. A routine that uses these must
hold the GIL. If memory runs out, an object is 0, every call that is given it does nothing, and Python raises
MemoryError when the routine returns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

from navfilter.filters.native.kernels import Kernel, inline

F = TypeVar("F", bound=Callable[..., Any])
Object = Annotated[Any, "object"]


class Foreign(Kernel):
    """A function of the C API. Its result, if it has one, is an object."""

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


@_foreign("Py_DecRef")
def _release(made: Object) -> None:
    pass


@inline
def put(mapping: Object, key: Object, made: Object) -> None:
    """mapping[key] = made."""
    share(mapping, key, made)
    _release(made)
