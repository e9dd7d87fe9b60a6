"""Compiled kernels on disk, each in a file that is named after everything that it was compiled from.

numba's own cache watches only a kernel's file, and keeps an index that a failed write, or two processes, can leave
pointing at other code. Here a file has the right name and checksum, or it is not loaded. Turning machine code into
bytes takes numba's private parts, so any failure in them means only that the kernel is compiled again.
"""

import contextlib
import hashlib
import os
import pickle
import platform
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

_KERNEL_IMPORT = re.compile(rb"^ *from pyspacrt\.kernels\.([\w.]+) import", re.MULTILINE)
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


PORTABLE_CPU = "x86-64-v3" if platform.machine().lower() in ("x86_64", "amd64") else "generic"
"""What `pyspacrt compile --portable` builds for. On x86 that is AVX2, which servers have had since about 2015."""
_PORTABLE_FEATURES = (
    {"+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe"} if PORTABLE_CPU != "generic" else set()
)

before_compiling: list[Callable[[Callable[..., Any]], None]] = []
"""Each is called with a kernel's function when it is not in the cache. The cache is then asked once more."""


class KernelCache:
    """Stands in for numba's cache of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import CompileResultCacheImpl

        assert isinstance(function, FunctionType)
        path = Path(function.__code__.co_filename)
        self._function = function
        self._name = f"{path.stem}.{function.__name__}"
        self._source = source_digest(path)
        beside_source = self.cache_path = str(path.with_name("__pycache__"))
        try:
            self._codec = CompileResultCacheImpl(function)
            self.cache_path = self._codec.locator.get_cache_path()
        except RuntimeError:  # No folder is writable.
            self._codec = object.__new__(CompileResultCacheImpl)
        # An image's kernels lie beside the source, where its users may be unable to write. A named folder stands alone.
        self._folders = [self.cache_path] if os.environ.get("NUMBA_CACHE_DIR") else [self.cache_path, beside_source]

    def _file_name(self, signature: Any, target: tuple[str, str, str]) -> str:
        """`target` is the system, the processor and its features."""
        described = repr((str(signature), target, self._function.__code__.co_code, _VERSIONS))
        return f"{self._name}-{self._source}-{hashlib.sha256(described.encode()).hexdigest()[:16]}.kernel"

    def _candidates(self, signature: Any, codegen: Any) -> list[Path]:
        """The code for this very processor comes first."""
        system, _, features = native = codegen.magic_tuple()
        targets = [native] + [(system, PORTABLE_CPU, "")] * _PORTABLE_FEATURES.issubset(features.split(","))
        return [Path(folder, self._file_name(signature, target)) for target in targets for folder in self._folders]

    def _load(self, signature: Any, context: Any) -> Any:
        for file in self._candidates(signature, context.codegen()):
            with contextlib.suppress(OSError):
                stored = file.read_bytes()
                if stored[:4] == _checksum(stored[4:]):
                    _start_runtime(context)
                    return self._codec.rebuild(context, pickle.loads(stored[4:]))
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if compiled := self._load(signature, context):
                return compiled
            for listener in before_compiling:
                listener(self._function)
            if compiled := self._load(signature, context):
                return compiled
        context.refresh()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            if self._codec.check_cachable(compiled):
                payload = dumps(self._codec.reduce(compiled))
                self._remove_other_releases()
                file = Path(self.cache_path, self._file_name(signature, compiled.codegen.magic_tuple()))
                _write_atomically(file, _checksum(payload) + payload)

    def is_stored(self) -> bool:
        """For any arguments, and any processor."""
        pattern = f"{self._name}-{self._source}-*.kernel"
        return any(any(Path(folder).glob(pattern)) for folder in self._folders)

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
