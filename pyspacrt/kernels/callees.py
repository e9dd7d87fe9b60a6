"""A cheaper way to compile a kernel that another kernel calls.

numba gives every function a wrapper for Python, optimises it, and turns it into machine code. It then does the last
two again inside each caller, so a chain of calls costs the square of its length. A callee needs only its LLVM code.
This takes numba's private parts, so `jit` imports it only with the releases of numba on which it was checked.
"""

from typing import Any

import numba
from numba.core import codegen, compiler, registry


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


class _CalleeCompiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *details: Any) -> None:
        super().__init__(typing_context, target_context, library, *details)
        self.state.library = _LinkedLibrary(target_context.codegen(), "callee")
        self.state.library.has_hot_loops = bool(self.state.flags.fastmath) or not self.state.flags.nrt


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
    compiled.callee = callee(compiled.py_func)
