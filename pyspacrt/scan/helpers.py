"""Helper processes, which let a scan use many cores although its Python holds the GIL for part of each block.

Each is a fresh interpreter, since a fork is not safe inside R. What all blocks share is written once to an unnamed
file, whose arrays every helper maps. Blocks and results go through pipes. A helper is only ever a shortcut: until it
is ready, and after any failure of its own, its thread does the work itself.
"""

import contextlib
import gc
import mmap
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple

from pyspacrt.scan.processes import end, python_process

_CACHE_LINE = 64
_READY = b"+"


def can_have_helpers() -> bool:
    """An embedded interpreter may not know of a program that starts it alone."""
    return os.name == "posix" and Path(sys.executable or "").name.lower().startswith("python")


class _Shared(NamedTuple):
    """Where a function and its first argument are in the file."""

    number: int
    spans: list[tuple[int, int]]
    """The pickle's, and then those of its arrays."""


class Helpers:
    """`count` processes, which start on demand. Each first calls `warm_up`, given as "module:function"."""

    def __init__(self, count: int, warm_up: str, scratch: Path | None = None) -> None:
        self.count = count if can_have_helpers() else 0
        self._warm_up, self._scratch = warm_up, scratch
        self._processes: list[subprocess.Popen] = []
        self._idle: queue.SimpleQueue[subprocess.Popen] = queue.SimpleQueue()
        self._file: IO[bytes] | None = None
        self._shared = _Shared(0, [])

    @property
    def are_started(self) -> bool:
        return bool(self._processes)

    def start(self) -> None:
        with contextlib.suppress(OSError):  # Without a free process or descriptor, there are fewer.
            while len(self._processes) < self.count:
                self._file = self._file or tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
                self._processes.append(process := _launched(self._file.fileno(), self._warm_up))
                threading.Thread(target=self._await, args=(process, self._idle), daemon=True).start()

    @staticmethod
    def _await(process: subprocess.Popen, idle: queue.SimpleQueue) -> None:
        assert process.stdout is not None
        with contextlib.suppress(OSError, ValueError):
            if process.stdout.read(1) == _READY:
                idle.put(process)

    def sharing(self, function: Callable[[Any, Any], Any], shared: Any) -> Callable[[Any, Any], Any]:
        """A function like that one, which gives each call to an idle helper if there is one."""
        if self._file is None:
            return function
        buffers: list[pickle.PickleBuffer] = []
        spans = []
        try:
            pickled = pickle.dumps((function, shared), 5, buffer_callback=buffers.append)
            self._file.seek(0)
            self._file.truncate()
            for data in (memoryview(pickled), *(buffer.raw() for buffer in buffers)):
                start = self._file.seek(-self._file.tell() % _CACHE_LINE, os.SEEK_CUR)
                spans.append((start, start + self._file.write(data)))
            self._file.flush()
        except OSError:  # A full disk.
            self.close()
            return function
        self._shared = _Shared(self._shared.number + 1, spans)
        return lambda _, block: self._call(function, shared, block)

    def _call(self, function: Callable[[Any, Any], Any], shared: Any, block: Any) -> Any:
        idle = self._idle
        try:
            process = idle.get_nowait()
            result, error, warned = self._ask(process, block)
        except (queue.Empty, OSError, EOFError, ValueError, pickle.UnpicklingError):
            return function(shared, block)
        idle.put(process)
        for text, category in warned:
            warnings.warn(text, category, stacklevel=2)
        if error is not None:
            raise error
        return result

    def _ask(self, process: subprocess.Popen, block: Any) -> tuple[Any, Exception | None, list]:
        assert process.stdin is not None and process.stdout is not None
        process.stdin.write(pickle.dumps((self._shared, block), 5))
        process.stdin.flush()
        return pickle.load(process.stdout)

    def close(self) -> None:
        """End them at once, whatever they are doing."""
        for process in self._processes:
            end(process)
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self.count, self._processes, self._idle, self._file = 0, [], queue.SimpleQueue(), None


def _launched(descriptor: int, warm_up: str) -> subprocess.Popen:
    return python_process(
        f"from {__name__} import serve; serve({descriptor}, {warm_up!r})",
        stdout=subprocess.PIPE,
        pass_fds=[descriptor],
        start_new_session=True,  # Ctrl-C is the parent's to handle.
    )


def serve(descriptor: int, warm_up: str) -> None:
    """A helper's life. It ends when its parent closes the pipe, or dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the pipe.
    gc.disable()  # Imports make millions of objects, and hardly a cycle.
    module, _, name = warm_up.partition(":")
    getattr(import_module(module), name)()
    gc.freeze()
    gc.enable()
    answers.write(_READY)
    answers.flush()
    number, loaded = 0, None
    while True:
        try:
            described, block = pickle.load(sys.stdin.buffer)
        except EOFError:
            os._exit(0)
        if described.number != number:
            loaded = None  # The last job's models go before the next one's come.
            number, loaded = described.number, _mapped(descriptor, described.spans)
        assert loaded is not None
        answers.write(pickle.dumps(_answer(*loaded, block), 5))
        answers.flush()


def _mapped(descriptor: int, spans: list[tuple[int, int]]) -> tuple[Callable[[Any, Any], Any], Any]:
    # The arrays are writable, or each kernel would be compiled again for read-only ones. Nothing writes to them.
    view = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
    pickled, *buffers = (view[start:end] for start, end in spans)
    return pickle.loads(pickled, buffers=buffers)


def _answer(function: Callable[[Any, Any], Any], shared: Any, block: Any) -> tuple[Any, Exception | None, list]:
    result = error = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = function(shared, block)
        except Exception as raised:
            error = raised
            error.__cause__ = None
            if not isinstance(raised, ValueError | OSError):
                raised.add_note(f"In a helper process:\n{traceback.format_exc()}")
    return result, error, list(dict.fromkeys((str(warning.message), warning.category) for warning in caught))
