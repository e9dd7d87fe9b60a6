"""A cheaper way to compile a kernel that another kernel calls.

numba gives every function a wrapper for Python, optimises it, and turns it into machine code. It then does the last
two again inside each caller, so a chain of calls costs the square of its length. A callee needs only its LLVM code,
and so do numba's own implementations of functions such as np.zeros.
This takes numba's private parts, so `jit` imports it only with the releases of numba on which it was checked.
"""

import gc
from typing import Any

import numba
from numba.core import codegen, compiler, registry, types

_WRAPPER_PREFIX = "_ZN7cpython"
"""The mangled names of numba's wrappers for Python begin so."""
_DEFAULT_FLAGS = compiler.Flags().values()
_HASH_OF_FLAGS = hash(compiler.Flags())
"""numba hashes only the flags' names, which are the same for all."""


class _Flags(compiler.Flags):
    """These give numba's answers, but sooner. It hashes and compares flags each time that it types a call."""

    __slots__ = ()

    def values(self) -> dict[str, Any]:
        return _DEFAULT_FLAGS | self._values

    def __hash__(self) -> int:
        return _HASH_OF_FLAGS


class _LinkedLibrary(codegen.JITCodeLibrary):
    """LLVM code that is only ever linked into its callers."""

    has_hot_loops = False

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if self.has_hot_loops:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        # Loops are vectorised best on their own, before they are inlined among a caller's other work.
        if self.has_hot_loops:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> "_LinkedLibrary":
        """numba asks this for nothing but `set_env`."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """An environment holds Python objects, and a callee uses none."""


class _KernelLibrary(codegen.JITCodeLibrary):
    """The machine code of a kernel that Python calls."""

    def add_ir_module(self, module: Any) -> None:
        # The wrapper only unpacks arguments, but is often longer than the kernel.
        for function in module.functions:
            if function.name.startswith(_WRAPPER_PREFIX) and function.blocks:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _CalleeCompiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *details: Any) -> None:
        super().__init__(typing_context, target_context, library, *details)
        self.state.flags = _Flags(self.state.flags)
        self.state.library = _LinkedLibrary(target_context.codegen(), "callee")
        self.state.library.has_hot_loops = bool(self.state.flags.fastmath) or not self.state.flags.nrt


class _KernelCompiler(compiler.Compiler):
    """For a kernel that Python calls. It alone becomes machine code, with all that it calls linked in."""

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.flags = _Flags(self.state.flags)
        self.state.library = _KernelLibrary(generator, function.__qualname__)
        self.state.library.enable_object_caching()

        # numba holds its global lock here, so no other code is compiled until the class is put back.
        usual_class = generator._library_class
        generator._library_class = _LinkedLibrary
        was_collecting = gc.isenabled()
        gc.disable()  # The compiler makes millions of objects, and keeps most until it is done.
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class = usual_class
            if was_collecting:
                gc.enable()


class _PlainCallee(registry.CPUDispatcher):
    """numba compiles a copy for each constant that a caller passes, which only a hot loop repays."""

    def get_call_template(self, args: tuple, kws: dict[str, Any]) -> Any:
        constants = types.IntegerLiteral, types.BooleanLiteral
        general = tuple(types.unliteral(kind) if isinstance(kind, constants) else kind for kind in args)
        return super().get_call_template(general, kws)


class _Kernel(registry.CPUDispatcher):
    """Python calls this one, and other kernels call `callee`."""

    callee: Any

    @property
    def _numba_type_(self) -> Any:
        return self.callee._numba_type_


def give_callee(compiled: Any, options: dict[str, Any]) -> None:
    """`compiled` is what numba made of a function with these options."""
    callee = numba.njit(no_cpython_wrapper=True, pipeline_class=_CalleeCompiler, **options)
    compiled.__class__ = _Kernel
    compiled._compiler.pipeline_class = _KernelCompiler
    compiled.callee = callee(compiled.py_func)
    if not options.get("fastmath") and options.get("_nrt", True):
        compiled.callee.__class__ = _PlainCallee
