"""Compiled kernels on disk, each in a file that is named after everything that it was compiled from.

numba's own cache watches only a kernel's file, and keeps an index that a failed write, or two processes, can leave
pointing at other code. Here a file has the right name and checksum, or it is not loaded. Turning machine code into
bytes takes numba's private parts, so any failure in them means only that the kernel is compiled again.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np

_KERNEL_IMPORT = re.compile(rb"^from pyspacrt\.kernels\.([\w.]+) import", re.MULTILINE)
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__


@cache
def source_digest(path: Path) -> str:
    """Of a module and of the kernel modules that it imports, since their functions and constants are compiled in."""
    source = path.read_bytes()
    imported = [
        Path(__file__).parent / f"{name.decode().replace('.', '/')}.py" for name in _KERNEL_IMPORT.findall(source)
    ]
    return hashlib.sha256(source + "".join(map(source_digest, imported)).encode()).hexdigest()[:16]


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(4, "little")


class KernelCache:
    """Stands in for numba's cache of one function. Raises if it has no folder to write to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import CompileResultCacheImpl

        assert isinstance(function, FunctionType)
        path = Path(function.__code__.co_filename)
        self._function = function
        self._codec = CompileResultCacheImpl(function)
        self._name = f"{path.stem}.{function.__name__}"
        self._source = source_digest(path)
        self.cache_path: str = self._codec.locator.get_cache_path()

    def _file(self, signature: Any, codegen: Any) -> Path:
        bytecode = self._function.__code__.co_code
        described = repr((str(signature), codegen.magic_tuple(), bytecode, _VERSIONS))
        variant = hashlib.sha256(described.encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._name}-{self._source}-{variant}.kernel")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            stored = self._file(signature, context.codegen()).read_bytes()
            if stored[:4] == _checksum(stored[4:]):
                _start_runtime(context)
                return self._codec.rebuild(context, pickle.loads(stored[4:]))
        context.refresh()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            if self._codec.check_cachable(compiled):
                payload = dumps(self._codec.reduce(compiled))
                self._remove_other_releases()
                _write_atomically(self._file(signature, compiled.codegen), _checksum(payload) + payload)

    def _remove_other_releases(self) -> None:
        for file in Path(self.cache_path).glob(f"{self._name}-*.kernel"):
            if self._source not in file.name:
                file.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba calls this to drop stale entries, and there are none."""


def _start_runtime(context: Any) -> None:
    """`refresh` would import numba's whole compiler, which takes half a second and is not needed to load."""
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
    except (ImportError, AttributeError, TypeError):
        context.refresh()


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
