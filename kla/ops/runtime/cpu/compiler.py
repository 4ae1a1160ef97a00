"""Compile each kernel as one whole.

Left to itself, Numba optimises every function that a kernel calls and makes machine code of it, and does both again
for each caller above it. Here the parts stay as LLVM's intermediate code until a kernel needs them. The libraries
override private steps of Numba's, so that compiling only gets slower if those are renamed.
"""

import gc
import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.dispatcher import Dispatcher

_log = logging.getLogger(__name__)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., object], **options: object) -> Dispatcher:
    """Compile `function` at its first call, and cache it on disk where possible."""
    options |= _OPTIONS | {"pipeline_class": _KernelCompiler}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder is writable
        return numba.njit(function, **options)
    # Numba would look only at the kernel's own file. It compares the version first, before it unpickles any old name.
    index = compiled._cache._cache_file
    index._version, index._source_stamp = (numba.__version__, _sources()), 0
    return compiled


@cache
def _sources() -> int:
    """A checksum of all files from which a kernel may take code or constants."""
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[3].rglob("*.py"))))


def helper(function: Callable[..., object], **options: object) -> Dispatcher:
    """A part of a kernel that may allocate."""
    part = numba.njit(function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS, **options)
    resolve = part.get_call_template
    part.get_call_template = lambda args, keywords: resolve(tuple(map(_without_constants, args)), keywords)
    return part


def subroutine(function: Callable[..., object]) -> Dispatcher:
    """A part of a kernel that counts no references, so it must neither make arrays nor return them."""
    return helper(function, _nrt=False)


def inline(function: Callable[..., object]) -> Dispatcher:
    """A `subroutine` that is copied into every caller."""
    return helper(function, _nrt=False, forceinline=True)


def _without_constants(kind: types.Type) -> types.Type:
    """Numba would compile a part again for each constant that it is given."""
    if type(kind) in (types.Tuple, types.UniTuple):
        return types.Tuple.from_types([_without_constants(item) for item in kind])
    return kind.literal_type if isinstance(kind, (types.IntegerLiteral, types.BooleanLiteral)) else kind


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Only shrink the code, so that it links quickly."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())


class _PartLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Set the functions aside for the kernels, and leave Numba none to make machine code of."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _KernelLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # so that LLVM may drop the arguments that a part does not read
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False  # a step of these loops already fills the registers
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _PartCompiler(Compiler):
    library: type[_Library] = _PartLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _KernelCompiler(_PartCompiler):
    library = _KernelLibrary

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        _announce(".".join(function.__module__.split(".")[:3]))
        was_collecting = gc.isenabled()
        gc.disable()  # each full collection walks all of torch's objects
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


@cache
def _announce(package: str) -> None:
    _log.warning("Compiling the CPU kernels of %s. That takes some seconds, and later runs reuse them.", package)
