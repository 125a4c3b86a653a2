"""The marks on code that is compiled into its callers, and how that code runs as Python."""

from __future__ import annotations

import functools
import math
import os
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])

INTERPRETED = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
CHECKED = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
LOCAL_SIZE = 776  # three times the most states, and a few more


class Build(NamedTuple):
    """One way to compile a routine. Every build does the same arithmetic, and gives the same bits."""

    name: str = "any"
    states: int = 0  # if not 0, the caller promises that every `Size` is this number, and loops unroll
    vectors: bool = False  # vectorise the loops, which pays only when they are long


ANY = Build()
FOUR = Build("four", states=4)
LARGE = Build("large", vectors=True)


def _ieee(name: str) -> Any:
    """One name of `math`, as compiled code has it: NaN and infinity in place of exceptions."""
    plain = getattr(math, name)

    def function(*arguments: float) -> Any:
        try:
            result = plain(*arguments)
        except (ValueError, OverflowError):
            return getattr(np, {"asin": "arcsin", "acos": "arccos"}.get(name, name))(*arguments)
        return np.float64(result) if type(result) is float else result

    return function if callable(plain) else np.float64(plain)


_MATH = types.SimpleNamespace(**{name: _ieee(name) for name in dir(math) if not name.startswith("_")})


class Kernel:
    """A function that is compiled into each routine that calls it. Called from Python, it runs as Python."""

    def __init__(self, function: Callable[..., Any], *, inline: bool = False) -> None:
        self.function, self.inline = function, inline
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _python(self) -> Callable[..., Any]:
        return types.FunctionType(self.function.__code__, {**self.function.__globals__, "math": _MATH})

    def __call__(self, *arguments: Any) -> Any:
        return self._python(*arguments)


def kernel(function: F) -> F:
    """Mark a function that compiled code calls by name."""
    return cast(F, Kernel(function))


def inline(function: F) -> F:
    """A kernel that LLVM must inline, so that a constant size given by its caller unrolls its loops."""
    return cast(F, Kernel(function, inline=True))


def local() -> NDArray[np.float64]:
    """An uninitialised vector on the stack. Nothing can alias it, so it may live in registers."""
    return np.full(LOCAL_SIZE, np.nan)
