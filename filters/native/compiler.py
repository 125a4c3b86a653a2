"""The decorators that compile, and the way from Python into compiled code."""

from __future__ import annotations

import contextlib
import pickle
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numba import njit, types
from numba.core import cgutils, config
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic
from numpy.typing import NDArray

from navfilter.filters.native.block import Block, BlockType, Build, resolve
from navfilter.filters.native.cache import cache_folder
from navfilter.filters.native.pipeline import KernelCompiler, RoutineCompiler

F = TypeVar("F", bound=Callable[..., Any])
B = TypeVar("B", bound=Block)

# Division by zero gives inf or NaN, which the loop detects, rather than raising midway through an update.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK = threading.RLock()
ANY = Build()


def kernel(function: F) -> F:
    """Compile `function` as part of each routine that calls it. It cannot be called from Python."""
    return cast(F, njit(function, pipeline_class=KernelCompiler, no_cpython_wrapper=True, **_OPTIONS))


def inline(function: F) -> F:
    """A kernel that LLVM must inline, so that a constant size given by its caller unrolls its loops."""
    return cast(
        F,
        njit(function, pipeline_class=KernelCompiler, no_cpython_wrapper=True, forceinline=True, **_OPTIONS),
    )


class _Cache(FunctionCache):
    def load_overload(self, sig: Any, context: Any) -> Any:
        """As numba's, but without first importing every implementation it has, which takes half a second."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, context)


class _NotCached(Exception):
    pass


def _compile(function: Callable[..., None], sig: Any, build: Build, compiling: bool, **options: bool) -> Any:
    """A dispatcher that holds the function, or None if it is not in the cache and may not be compiled."""

    def pipeline(*args: Any) -> Any:
        if not compiling:
            raise _NotCached
        return RoutineCompiler(build, *args)

    dispatcher = njit(function, pipeline_class=pipeline, **_OPTIONS, **options)
    if folder := cache_folder():
        # numba reads this setting when caching is switched on. Other numba code keeps its own folder.
        # A folder for each build keeps processes that compile different ones out of one index file.
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder / build.name)
        try:
            with contextlib.suppress(RuntimeError):  # the folder has become unwritable
                dispatcher._cache = _Cache(function)
        finally:
            config.CACHE_DIR = previous
    try:
        dispatcher.compile(sig)
    except _NotCached:
        return None
    except (OSError, EOFError, pickle.UnpicklingError):
        if not dispatcher.overloads:  # a damaged cache; after a full disk the code is there already
            return njit(sig, pipeline_class=pipeline, **_OPTIONS, **options)(function) if compiling else None
    return dispatcher


@intrinsic
def _call(_: Any, address: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, [types.voidptr]
        target = builder.inttoptr(args[0], convention.get_function_type(types.none, kinds).as_pointer())
        status, _ = convention.call_function(builder, target, types.none, kinds, [args[1]])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, block), emit


call: Callable[[int, Any], None] = _call
"""In compiled code, `call(address, block)` runs the routine at that address."""

_resolve = kernel(resolve)


@intrinsic
def _pointer(_: Any, table: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.bitcast(context.make_array(table)(context, builder, args[0]).data, cgutils.voidptr_t)

    return types.voidptr(table), emit


def _enter(table: NDArray[np.int64], address: int) -> None:
    _resolve(table)
    call(address, _pointer(table))


def _enter_unlocked(table: NDArray[np.int64], address: int) -> None:
    _resolve(table)
    call(address, _pointer(table))


_ENTRIES: dict[bool, Any] = {}


def _entry(long: bool, compiling: bool) -> bool:
    sig, function = types.none(types.int64[::1], types.int64), _enter_unlocked if long else _enter
    if long not in _ENTRIES and (dispatcher := _compile(function, sig, ANY, compiling, nogil=long)):
        _ENTRIES[long] = dispatcher.get_overload(sig.args)
    return long in _ENTRIES


class Routine(Generic[B]):
    """A function of one block, compiled or loaded from the cache when its address is first needed."""

    def __init__(self, function: Callable[[B], None]) -> None:
        self._function = function
        self._compiled: dict[str, Any] = {}
        self._addresses: dict[str, int] = {}

    def ready(self, build: Build = ANY) -> bool:
        return build.name in self._addresses

    def load(self, build: Build = ANY, *, compiling: bool = True) -> bool:
        """Make it ready from the cache or, if that is allowed, by compiling. Says whether it now is."""
        if not self.ready(build):
            with _LOCK:
                if not self.ready(build) and all(_entry(long, compiling) for long in (False, True)):
                    sig = types.none(BlockType(next(iter(self._function.__annotations__.values())), build))
                    if dispatcher := _compile(self._function, sig, build, compiling, no_cpython_wrapper=True):
                        (result,) = self._compiled[build.name] = list(dispatcher.overloads.values())
                        self._addresses[build.name] = result.library.get_pointer_to_function(
                            result.fndesc.llvm_func_name
                        )
        return self.ready(build)

    def address(self, build: Build = ANY) -> int:
        if build.name not in self._addresses:
            self.load(build)
        return self._addresses[build.name]

    def __call__(self, block: B, build: Build = ANY, *, long: bool = False) -> None:
        """Run it. Only a `long` run releases the GIL: winning it back can take milliseconds."""
        address = self.address(build)
        _ENTRIES[long](block.table, address)


def routine(function: Callable[[B], None]) -> Routine[B]:
    return Routine(function)
