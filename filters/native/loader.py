"""Putting machine code into this process, with LLVM's linker and without numba."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any

FAULT = ctypes.c_int64()  # set by a routine that was compiled with bounds checks, when one fails
FAULT_SYMBOL = "navfilter_fault"
BUILTIN_SUFFIX = ".builtin"  # of the symbol of a routine's second entry: see `builtin.py`
_METH_FASTCALL = 0x80


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_DEFINITIONS: list[_MethodDef] = []  # Python does not copy them


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol(FAULT_SYMBOL, ctypes.addressof(FAULT))
    return llvm


@functools.cache
def _engine() -> Any:
    llvm = _llvm()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


@functools.cache
def processor() -> str:
    """All that machine code for this computer depends on."""
    llvm = _llvm()
    parts = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return repr((*parts, llvm.llvm_version_info))


def load(code: bytes, symbol: str) -> int:
    """Link what `compiler.machine_code` returned, and return the address of its entry."""
    llvm, engine = _llvm(), _engine()
    needed, _, contents = code.partition(b"\n")
    if not all(llvm.address_of_symbol(name) for name in needed.decode().split()):  # one of numba's helpers
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()
    engine.add_object_file(llvm.ObjectFileRef.from_data(contents))
    engine.finalize_object()
    return int(engine.get_function_address(symbol))


def builtin(symbol: str) -> Callable[..., Any]:
    """A loaded routine with plain arguments, as a built-in function."""
    address = _engine().get_function_address(symbol + BUILTIN_SUFFIX)
    _DEFINITIONS.append(definition := _MethodDef(symbol.encode(), address, _METH_FASTCALL, None))
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    made: Callable[..., Any] = signature(("PyCFunction_NewEx", ctypes.pythonapi))(
        ctypes.addressof(definition), "address", None
    )
    return made
