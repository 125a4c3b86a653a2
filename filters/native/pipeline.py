"""numba's pipeline, changed to optimise once.

numba optimises and assembles every function, and then again inside each of its callers. For a loop with
fifty kernels that is most of half a minute. Here a kernel is only translated, and the routine that links
the kernels is optimised as a whole.
"""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from navfilter.filters.native.block import Build


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        # Left alone, LLVM turns a loop that clears four numbers into a call of memset, which is slower.
        for function in module.functions:
            if not function.is_declaration:
                set.update(
                    function.attributes, [f'"no-builtin-{name}"' for name in ("memset", "memcpy", "memmove")]
                )
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _KernelLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _RoutineLibrary(_Library):
    build: Build

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        unrolled = bool(self.build.constants)
        options = llvm.create_pipeline_tuning_options(speed_level=3 if unrolled else 2)
        options.loop_vectorization = self.build.vectors
        options.loop_interleaving = False  # it leaves too much of a row to the scalar loop
        options.loop_unrolling = options.slp_vectorization = unrolled
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags.no_compile = True
        state.library = _KernelLibrary(state.targetctx.codegen(), function.__qualname__)
        # With no machine code there is no entry point. numba needs some built-in to know the kernel by.
        result = super().compile_extra(function)._replace(entry_point=[].clear)
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class RoutineCompiler(Compiler):
    def __init__(self, build: Build, *args: Any) -> None:
        super().__init__(*args)
        self.build = build

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = _RoutineLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.build = self.build
        library.enable_object_caching()
        return super().compile_extra(function)
