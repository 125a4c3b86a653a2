"""Routines: compiled on their own, and called by address."""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from navfilter.filters.native import cache, loader
from navfilter.filters.native.kernels import ANY, CHECKED, INTERPRETED, Build, Kernel
from navfilter.filters.native.struct import Kind, address_of, is_plain, signature_of

P = ParamSpec("P")
R = TypeVar("R")

_LOCK = threading.RLock()
_C_TYPES = {"none": None, "int": ctypes.c_int64, "float": ctypes.c_double, "object": ctypes.py_object}


def c_types(kind: Kind) -> list[Any]:
    """The C arguments that carry one argument of a routine. An array is its address and then its shape."""
    return [_C_TYPES.get(kind.name, ctypes.c_void_p), *[ctypes.c_int64] * kind.ndim]


def _c_values(kind: Kind, value: Any) -> tuple[Any, ...]:
    if kind.name == "array":
        return address_of(value, kind), *value.shape
    if kind.name == "record":
        return (np.frombuffer(value, np.uint8).ctypes.data,)
    return (value,)


class Entry(Generic[P, R]):
    """One build of a routine, ready to run. Assign it to a struct's field, or call it."""

    def __init__(self, routine: Routine[P, R], address: int = 0, symbol: str = "") -> None:
        self.address, self._routine = address, routine
        self._kinds, result = routine.signature
        signature = [c_types(result)[0], *(each for kind in self._kinds for each in c_types(kind))]
        self._plain = is_plain(self._kinds)
        self._holding: Callable[..., R] = (
            loader.builtin(symbol) if symbol and self._plain else ctypes.PYFUNCTYPE(*signature)(address)
        )
        self._releasing = ctypes.CFUNCTYPE(*signature)(address)
        # `call` as two functions, with no Python in between where none is needed.
        direct = self._plain and not (INTERPRETED or CHECKED)
        self.short: Callable[..., R] = self._holding if direct else lambda *given: self.call(given)
        self.long: Callable[..., R] = self._releasing if direct else lambda *given: self.call(given, True)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> R:
        return self.call(arguments)

    def call(self, arguments: tuple[Any, ...], long: bool = False) -> R:
        """Run it. Only a `long` run releases the GIL: winning it back can take milliseconds."""
        result: R
        if INTERPRETED:
            with np.errstate(all="ignore"):
                result = self._routine.kernel(*arguments)
            return result
        if not self._plain:
            pairs = zip(self._kinds, arguments, strict=True)
            arguments = tuple(each for pair in pairs for each in _c_values(*pair))
        result = (self._releasing if long else self._holding)(*arguments)
        if CHECKED and loader.FAULT.value:
            loader.FAULT.value = 0
            raise IndexError(
                f"an index is out of bounds in {self._routine.name}, or in a routine that it calls"
            )
        return result


class Routine(Generic[P, R]):
    """A function that is compiled, or loaded from the cache, when its entry is first needed."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.kernel = Kernel(function)
        self.name = f"{function.__module__.removeprefix('navfilter.filters.')}.{function.__name__}"
        self._entries: dict[Build, Entry[P, R]] = {}
        self.__doc__ = function.__doc__

    @functools.cached_property
    def signature(self) -> tuple[tuple[Kind, ...], Kind]:
        """The kinds of its arguments, and of its result."""
        return signature_of(self.kernel.function)

    def ready(self, build: Build = ANY) -> bool:
        """Whether this build is in this process."""
        return build in self._entries

    def load(self, build: Build = ANY, *, compiling: bool = True) -> bool:
        """Make it ready from the cache or, if that is allowed, by compiling. Says whether it now is."""
        if build not in self._entries:
            with _LOCK:
                if build not in self._entries and (entry := self._entry(build, compiling)):
                    self._entries[build] = entry
        return build in self._entries

    def _entry(self, build: Build, compiling: bool) -> Entry[P, R] | None:
        if INTERPRETED:
            return Entry(self)
        source = Path(self.kernel.function.__code__.co_filename)
        key = cache.fingerprint(source, repr(build), repr(CHECKED), loader.processor())
        symbol = f"{self.name}.{build.name}.{key}"
        if (code := cache.read(symbol)) is None:
            if not compiling:
                return None
            from navfilter.filters.native.compiler import machine_code  # importing numba takes half a second

            code = machine_code(self.kernel, *self.signature, build, symbol)
            cache.write(symbol, code)
        return Entry(self, loader.load(code, symbol), symbol)

    def entry(self, build: Build = ANY) -> Entry[P, R]:
        """The routine in one build."""
        if build not in self._entries:
            self.load(build)
        return self._entries[build]

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> R:
        return self.entry().call(arguments)


def routine(function: Callable[P, R]) -> Routine[P, R]:
    """Mark a function that is called by address. Every argument and the result need annotations."""
    return Routine(function)
