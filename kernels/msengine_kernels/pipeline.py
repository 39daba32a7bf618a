"""How Numba compiles kernels and their helpers. docs/internals.md, "Start-up", says why."""

import gc
import inspect
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from msengine_kernels.caching import KernelCache

# The shortcuts reach into Numba and its linking. Other releases and platforms get its usual
# pipeline, and only take longer.
_TRIED = {((0, 68), "linux", "x86_64")}
_IS_TRIED = (numba.version_info.short, sys.platform, platform.machine()) in _TRIED


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _python_wrappers(module: Any) -> list[Any]:
    return [own for own in _definitions(module) if own.name.startswith("_ZN7cpython")]


class _Code(JITCodeLibrary):
    """A function's LLVM module. Only a kernel's is optimised and made into machine code."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.is_helper = False
        self.kernels_called: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        """Numba adds the function first, and then its wrapper for Python if it has one."""
        if any(function.name.startswith("_ZN") for function in _definitions(module)):
            self.is_helper = True
        for wrapper in _python_wrappers(module):
            self.is_helper = False
            wrapper.attributes.add("noinline")
            wrapper.attributes.add("optnone")  # It is long, and spends its time in other functions.
        super().add_ir_module(module)

    def add_linking_library(self, library: Any) -> None:
        library._ensure_finalized()
        if isinstance(library, _Code) and library.is_helper:
            super().add_linking_library(library)
            self.kernels_called += library.kernels_called
        elif _python_wrappers(library._get_module_for_linking()):
            self.kernels_called.append(library)
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        """Numba would set up its passes for each mere declaration too."""
        module.data_layout = self.codegen._data_layout
        for function in _definitions(module):
            passes, builder = self.codegen._function_pass_manager()
            passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self.is_helper:
            return
        super()._optimize_final_module()
        for library in dict.fromkeys(self.kernels_called):  # They are optimised already.
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)

    def _finalize_final_module(self) -> None:
        if self.is_helper:
            self._shared_module = self._final_module.clone()
            for function in _definitions(self._shared_module):
                if function.linkage == Linkage.external:
                    function.linkage = Linkage.linkonce_odr
            # Numba needs the module's variables in memory. LLVM emits no code for these.
            for function in _definitions(self._final_module):
                function.linkage = Linkage.available_externally
        super()._finalize_final_module()


_DEFAULT_FLAGS = Flags().values()


class _Flags(Flags):
    """Type inference compares the flags for every candidate of every operation."""

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values


@contextmanager
def _shortcuts(codegen: Any) -> Iterator[None]:
    """Numba's lock is held, so they touch nobody else's compilation."""
    usual = codegen._library_class
    collecting = gc.isenabled()
    codegen._library_class = _Code
    gc.disable()  # It would search the growing code for cycles again and again.
    try:
        yield
    finally:
        codegen._library_class = usual
        if collecting:
            gc.enable()


class _QuickCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags = _Flags(self.state.flags)
        with _shortcuts(self.state.targetctx.codegen()):
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        """Without the slow searches for array expressions to fuse, and for absent closures."""
        (pipeline,) = super().define_pipelines()
        skipped = [NopythonRewrites]
        if not any(map(inspect.iscode, self.state.func_id.code.co_consts)):
            skipped.append(InlineClosureLikes)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in skipped]
        pipeline.finalize()
        return [pipeline]


_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": _QuickCompiler if _IS_TRIED else Compiler,
}


def for_python(function: Callable[..., Any]) -> Any:
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def for_kernels(function: Callable[..., Any], **options: bool) -> Any:
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
