"""Stopping threads that are at work. Kernels are short, so a thread soon returns to Python, where it can be stopped."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any


class Stopped(BaseException):
    """Raised inside a thread whose work is no longer wanted. Handlers of ordinary errors let it pass."""


class Stoppable:
    """Calls that run on any threads, and can be stopped from another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._working = set[int]()
        self._is_stopped = False

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        ident = threading.get_ident()
        with self._lock:
            if self._is_stopped:
                raise Stopped
            self._working.add(ident)
        try:
            return function(*arguments)
        finally:
            with self._lock:
                self._working.discard(ident)

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            for ident in self._working:
                _raise_in(ident, Stopped)


def _raise_in(ident: int, kind: type[BaseException]) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(ident), ctypes.py_object(kind))
