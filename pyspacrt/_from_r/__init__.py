"""What the R package calls: functions from bytes to bytes. It never loads rpy2.

A call runs on a thread of its own while R waits in short turns, so that R can draw progress and take an interrupt.
"""

import threading
import warnings
from typing import Any

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt._from_r.functions import FUNCTIONS, SHOW_PROGRESS
from pyspacrt._from_r.messages import for_r
from pyspacrt.io.r_wire import decode, encode
from pyspacrt.scan.interrupt import Stoppable, Stopped

PROTOCOL = 2
"""Checked against the R package's, since the two are installed separately."""
_TURN_SECONDS = 0.1


class _Call:
    def __init__(self, payload: bytearray) -> None:
        self._stoppable = Stoppable()
        self._finished = threading.Event()
        self._reply: dict[str, Any] = {}
        self._progress: list[Any] | None = None
        threading.Thread(target=self._run, args=[payload], daemon=True).start()

    def _run(self, payload: bytearray) -> None:
        try:
            self._reply = self._stoppable.call(self._answer, decode(payload))
        except Stopped:
            pass
        except Exception as error:  # R must hear of it, or it would wait for ever.
            self._reply = {"error": f"{type(error).__name__}: {error}"}
        finally:
            self._finished.set()

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        """Errors and warnings travel back as data, for R to raise as its own."""
        name = request["name"]
        arguments = request["arguments"] or {}
        reply = {}
        if name in SHOW_PROGRESS:
            arguments["progress"] = self._note_progress
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                if request["protocol"] != PROTOCOL:
                    raise InputError("The R and Python packages are from different releases; reinstall both.")
                reply["value"] = FUNCTIONS[name](**arguments)
            except (ValueError, TypeError, OSError, ImportError) as error:
                reply["error"] = for_r(str(error), name)
        texts = dict.fromkeys(for_r(str(warning.message), name) for warning in caught)
        return reply | ({"warnings": np.array(list(texts), dtype=object)} if texts else {})

    def _note_progress(self, step: str, done: int, total: int) -> None:
        self._progress = [step, done, total]

    def wait(self) -> bytearray:
        if not self._finished.wait(_TURN_SECONDS):
            return encode({"is_pending": True, "progress": self._progress})
        reply = self._reply
        self._reply = {}
        return encode(reply)

    def stop(self) -> None:
        self._stoppable.stop()
        while not self._finished.wait(0.5):
            self._stoppable.stop()


_calls: list[_Call] = []


def call(payload: bytearray) -> bytearray:
    """Start a call, and wait one turn for it."""
    stop()
    _calls.append(_Call(payload))
    return wait()


def wait() -> bytearray:
    try:
        return _calls[-1].wait()
    except KeyboardInterrupt:  # reticulate 1.28 corrupts R's memory in about one in a hundred that it passes on.
        return encode({"is_pending": True, "is_interrupted": True})


def stop() -> None:
    while _calls:
        _calls[-1].stop()
        _calls.pop()
