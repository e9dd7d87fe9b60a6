"""The decorators that compile kernels."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from pyspacrt.kernels.cache import KernelCache

LAST_CHECKED_NUMBA = (0, 68)
"""`callees` takes numba's private parts. With a later one, kernels take the plain path, which compiles slower."""
_TAKES_SHORTCUT = tuple(numba.version_info[:2]) <= LAST_CHECKED_NUMBA and not os.environ.get("PYSPACRT_PLAIN_NUMBA")

_FOR_SPEED_ALONE = ("no_cfunc_wrapper", "_nrt", "forceinline")
"""Options that numba does not promise to keep."""


def _is_known(option: str) -> bool:
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        return hasattr(CPUTargetOptions, option)
    return False


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    usable = {name: value for name, value in options.items() if name not in _FOR_SPEED_ALONE or _is_known(name)}
    compiled = numba.njit(**usable)(function)
    if _TAKES_SHORTCUT and hasattr(compiled, "py_func"):  # NUMBA_DISABLE_JIT leaves the plain function.
        from pyspacrt.kernels.callees import give_callee

        give_callee(compiled, usable)
    # Without a writable folder, or with a numba that has changed, the kernel is compiled in each process.
    with contextlib.suppress(Exception):
        if _methods(compiled._cache) <= _methods(KernelCache) | {"enable", "disable", "cache_path"}:
            compiled._cache = KernelCache(function)
    return compiled


def _methods(cache: object) -> set[str]:
    return {name for name in dir(cache) if not name.startswith("_")}


def kernel(function: Callable[..., Any]) -> Any:
    """Strict floating point, for control flow and sums whose order matters."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, which lets loops use vector registers. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline(function: Callable[..., Any]) -> Any:
    """A scalar helper that must vanish into the calling loop."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


@intrinsic
def use_wide_vectors(_: Any) -> Any:
    """Lets the calling kernel use 512-bit vectors, which LLVM avoids on Intel processors.

    They help loops that are bound by arithmetic, and slow those that are bound by unaligned loads.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` accepts only the attributes on its list.
        with contextlib.suppress(AttributeError, TypeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


def leaf_kernel(function: Callable[..., Any]) -> Any:
    """A `vector_kernel` for short stretches, where counting references would show.

    It must not allocate, and may return an array only to another leaf.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"}, _nrt=False)


def inline_leaf(function: Callable[..., Any]) -> Any:
    """A `leaf_kernel` that must vanish into its caller, since passing its many arrays would show."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"}, _nrt=False, forceinline=True)


def strict_leaf_kernel(function: Callable[..., Any]) -> Any:
    """A `leaf_kernel` with strict floating point."""
    return _compile(function, _nrt=False)
