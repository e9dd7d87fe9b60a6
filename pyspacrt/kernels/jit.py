"""The decorators that compile kernels."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

_stamps: dict[str, bytes] = {}


def _source_stamp(function: Callable[..., Any]) -> bytes:
    """A digest of the function's module and of the kernel modules that it imports."""
    module = function.__module__
    if module not in _stamps:
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for value in list(function.__globals__.values()):
            digest.update(_stamps.get(getattr(value, "__module__", ""), b""))
        _stamps[module] = digest.digest()
    return _stamps[module]


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import its whole compiler, which takes half a second and is not needed to load.
        with contextlib.suppress(AttributeError, OSError):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    # No writable cache folder is no error: the kernel is then compiled in each process.
    with contextlib.suppress(RuntimeError, OSError, AttributeError):
        stamp, cache = _source_stamp(function), _Cache(function)
        # numba watches only the kernel's own file, and would keep stale copies of its callees.
        cache._cache_file._source_stamp = stamp
        compiled._cache = cache
    return compiled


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
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.void(), generate


def leaf_kernel(function: Callable[..., Any]) -> Any:
    """A `vector_kernel` for short stretches, where counting references would show.

    It must not allocate, and may return an array only to another leaf.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"}, _nrt=False)
