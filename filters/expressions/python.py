"""Python functions in a model, and how compiled code calls them."""

from __future__ import annotations

import ctypes
import functools
import math
import operator
import threading
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    PlainSerializer,
    PlainValidator,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from navfilter.filters.errors import FilterError, quote
from navfilter.filters.expressions.parser import LISTINGS
from navfilter.filters.matrices import Array
from navfilter.filters.native import Struct
from navfilter.filters.native.kernels import INTERPRETED
from navfilter.filters.native.routines import c_types
from navfilter.filters.site import Site

RAISED = -1  # site.fault, when a Python function has failed
NUDGE = 6e-6  # the cube root of the rounding error, which is the best step for a central difference

_failure = threading.local()
_interrupted: set[int] = set()  # threads


class Function(str):
    """A function, under a text that names it. The text is what a snapshot stores, and no parser takes it."""

    call: Callable[..., Any]

    @classmethod
    def of(cls, given: Any) -> Self:
        """The function under its name. Raises ValueError for anything else."""
        if isinstance(given, cls):
            return given
        if not callable(given):
            raise ValueError("should be a Python function, which only the library can take")
        named = cls(f"<function {getattr(given, '__qualname__', type(given).__name__)}>")
        named.call = given
        return named


def _or_function(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    return Function.of(given) if callable(given) or isinstance(given, Function) else validate(given)


# Annotations: a field that may also be a function, and one that must be.
OR_FUNCTION = WrapValidator(_or_function)
AS_GIVEN = PlainSerializer(lambda value: value, return_type=Any)
Jacobian = Annotated[
    Function,
    PlainValidator(Function.of),
    AS_GIVEN,
    WithJsonSchema({"not": {}, "description": "A Python function, in the library only"}),
]


def functions_in(part: Any) -> Iterator[Function]:
    """Every function in the Python form of a model, or of a part of one."""
    if isinstance(part, Function):
        yield part
    elif isinstance(part, dict) or (isinstance(part, list) and part and isinstance(part[0], dict)):
        for item in part.values() if isinstance(part, dict) else part:
            yield from functions_in(item)


@functools.lru_cache(maxsize=1024)
def _view(address: int | None, *shape: int) -> Array:
    size = math.prod(shape)
    memory = memoryview((ctypes.c_double * size).from_address(address or 0) if size else b"")
    return np.frombuffer(memory).reshape(shape)


class Callback:
    """Stands in for the `Entry` in a struct's field. Its function takes numbers and arrays of floats.

    It returns 0 or, with the exception kept for `refusal`, RAISED.
    """

    def __init__(self, struct: type[Struct], field: str, function: Callable[..., None]) -> None:
        kinds, first, places = struct.fields[field][1].of[0], 0, []
        for kind in kinds:
            places.append(slice(first, first + kind.words) if kind.ndim else first)
            first += kind.words

        @functools.lru_cache(maxsize=64)
        def arguments_of(*words: Any) -> list[Any]:  # the same few arrays come again and again
            return [words[at] if isinstance(at, int) else _view(*words[at]) for at in places]

        def guarded(*words: Any) -> int:
            if _interrupted and threading.get_ident() in _interrupted:
                return RAISED  # an interrupt must end the run, even if it came in a call that may fail
            try:
                function(*(words if INTERPRETED else arguments_of(*words)))
            except BaseException as error:  # it cannot pass through compiled code
                _failure.error = error
                if not isinstance(error, Exception):
                    _interrupted.add(threading.get_ident())
                return RAISED
            return 0

        signature = ctypes.CFUNCTYPE(ctypes.c_int64, *(each for kind in kinds for each in c_types(kind)))
        self._guarded, self._pointer = guarded, signature(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def __call__(self, *arguments: Any) -> int:
        return self._guarded(*arguments)


def result(function: Function, path: str, size: int, x: Array, *more: Any) -> list[float]:
    """function(x, *more) as `size` finite numbers. Anything else raises FilterError. The function may change x."""
    try:
        returned = function.call(x, *more)
    except (ValueError, ArithmeticError) as error:
        raise FilterError("out_of_domain", f"{function} raised {error!r:.200}", path) from error
    try:
        if isinstance(returned, float):
            values = [returned]
        else:
            values = (returned if type(returned) is np.ndarray else np.array(returned)).ravel().tolist()
        finite = math.isfinite(sum(values))
    except (TypeError, ValueError):
        raise FilterError(
            "bad_value", f"{function} returned {quote(returned)}, and no real number", path
        ) from None
    if len(values) != size:
        raise FilterError("bad_shape", f"{function} must return {size} numbers, got {len(values)}", path)
    if not finite:
        raise FilterError("out_of_domain", f"{function} returned a value that is not finite", path)
    return values


def differences(
    function: Function, path: str, size: int, period: float, x: Array, *more: Any
) -> list[list[float]]:
    """The Jacobian, a row for each state, by central differences. With a `period`, values that far apart are equal."""
    rows = []
    for i, centre in enumerate(x.tolist()):
        nudge, above, below = NUDGE * max(abs(centre), 1.0), x.copy(), x.copy()
        above[i], below[i], step = centre + nudge, centre - nudge, (centre + nudge) - (centre - nudge)
        changes = map(
            operator.sub,
            result(function, path, size, above, *more),
            result(function, path, size, below, *more),
        )
        rows.append([(math.remainder(each, period) if period else each) / step for each in changes])
    return rows


def refusal(site: Site, index: int) -> BaseException:
    """The error for the epoch at which a function was undefined. A bug in a Python function is raised as it was."""
    if site.fault != RAISED:
        return FilterError(
            "out_of_domain", *LISTINGS[site.fault].fault(site.instruction, site.operand), index
        )
    error: BaseException = _failure.__dict__.pop("error")
    _interrupted.discard(threading.get_ident())
    if isinstance(error, FilterError):
        error.index, error.args = index, (*error.args[:3], index)
    return error
