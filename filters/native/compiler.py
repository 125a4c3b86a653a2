"""From a routine to machine code: numba translates it and its kernels, and LLVM optimises them once, together.

Left alone, numba optimises and assembles every function, and then again inside each of its callers.
"""

from __future__ import annotations

import contextlib
import functools
import gc
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typed_passes import InlineOverloads, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes, InlineInlinables, WithLifting
from numba.extending import typeof_impl

from navfilter.filters.native import builtin, wide_lowering  # noqa: F401  it registers its types
from navfilter.filters.native.kernels import Build, Kernel
from navfilter.filters.native.loader import BUILTIN_SUFFIX, FAULT_SYMBOL
from navfilter.filters.native.lowering import STATES, c_function, foreign_type, from_words, type_of
from navfilter.filters.native.objects import Foreign
from navfilter.filters.native.struct import Kind, is_plain
from navfilter.filters.native.view import WORD

# Division by zero gives inf or NaN, which the loop detects, rather than raising midway through an update.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def _no_library_calls(module: Any) -> None:
    """Left alone, LLVM turns a loop that clears four numbers into a call of memset, which is slower."""
    for function in module.functions:
        if not function.is_declaration:
            set.update(
                function.attributes, [f'"no-builtin-{name}"' for name in ("memset", "memcpy", "memmove")]
            )


def _whole_loops_only(module: Any) -> None:
    """Unroll only loops of a known length. The others mostly run two or three times, too few for it to pay."""
    option = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    mark = ir.MDValue(module, [option], str(len(module.metadata)))
    mark.operands = (mark, option)  # LLVM knows a loop's mark by its referring to itself
    for function in module.functions:
        passed = set()
        for block in function.blocks:
            passed.add(block)
            if isinstance(block.terminator, ir.Branch) and block.terminator.operands[0] in passed:
                block.terminator.set_metadata("llvm.loop", mark)


class _Unoptimised(JITCodeLibrary):
    """It keeps a function's own code, and a list of the libraries that it calls."""

    def add_ir_module(self, module: Any) -> None:
        _no_library_calls(module)
        _whole_loops_only(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


# numba's passes for closures, `with`, array expressions and its own inlining. Kernels have none of these.
_NEEDLESS = (WithLifting, InlineClosureLikes, InlineInlinables, InlineOverloads, NopythonRewrites)


class _Translator(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [each for each in pipeline.passes if each[0] not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags.no_compile = True
        state.library = _Unoptimised(state.targetctx.codegen(), function.__qualname__)
        # With no machine code there is no entry point. numba needs some built-in to know the kernel by.
        result = super().compile_extra(function)._replace(entry_point=[].clear)
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


@functools.cache
def _dispatcher(kernel: Kernel) -> Any:
    return njit(kernel.function, pipeline_class=_Translator, forceinline=kernel.inline, **_OPTIONS)


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, _: Any) -> Any:
    return foreign_type(kernel) if isinstance(kernel, Foreign) else types.Dispatcher(_dispatcher(kernel))


def _entry(translated: Any, arguments: tuple[Kind, ...], result: Kind, build: Build, symbol: str) -> Any:
    """A module with the build's constant, and a C function that calls the translated one."""
    context, description = translated.target_context, translated.fndesc
    module = context.create_module(symbol)
    states = ir.GlobalVariable(module, WORD, STATES)
    states.initializer, states.global_constant = WORD(build.states), True
    entry = ir.Function(module, c_function(arguments, result), symbol)
    builder, words = ir.IRBuilder(entry.append_basic_block()), iter(entry.args)
    values = [
        from_words(context, builder, kind, next(words), [next(words) for _ in range(kind.ndim)])
        for kind in arguments
    ]
    callee = context.declare_function(module, description)
    status, value = context.call_conv.call_function(
        builder, callee, description.restype, description.argtypes, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        builder.store(WORD(1), ir.GlobalVariable(module, WORD, FAULT_SYMBOL))
    if result.name == "none":
        builder.ret_void()
    else:
        builder.ret(value)
    if is_plain(arguments):
        builtin.define(entry, arguments, result, symbol + BUILTIN_SUFFIX)
    _no_library_calls(module)
    return llvm.parse_assembly(str(module))


def _link(module: Any, library: Any) -> None:
    """Link in the library and, once each, all that it calls."""
    linked, waiting = set(), [library]
    while waiting:
        if (each := waiting.pop()) not in linked:
            linked.add(each)
            own = isinstance(each, _Unoptimised)
            module.link_in(each._final_module if own else each._get_module_for_linking(), preserve=True)
            waiting += each._linking_libraries if own else []


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Translation makes many objects that mostly last, and scanning them takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@global_compiler_lock
@_no_collection()
def machine_code(
    kernel: Kernel, arguments: tuple[Kind, ...], result: Kind, build: Build, symbol: str
) -> bytes:
    """A line that lists the helpers of numba's that it needs, and then an object file that defines `symbol`."""
    dispatcher, given = _dispatcher(kernel), tuple(map(type_of, arguments))
    dispatcher.compile(type_of(result)(*given))
    translated = dispatcher.overloads[given]
    module = _entry(translated, arguments, result, build, symbol)
    _link(module, translated.library)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and not value.name.startswith(symbol):
            value.linkage = "internal"
    machine, unrolled = translated.target_context.codegen()._tm, bool(build.states)
    options = llvm.create_pipeline_tuning_options(speed_level=3 if unrolled else 2)
    options.loop_vectorization = build.vectors
    options.loop_interleaving = False  # it leaves too much of a row to the scalar loop
    options.slp_vectorization = False  # a vector load that follows scalar stores must wait for them
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    helpers = [
        each.name for each in module.functions if each.is_declaration and each.name.startswith("numba")
    ]
    return " ".join(helpers).encode() + b"\n" + bytes(machine.emit_object(module))
