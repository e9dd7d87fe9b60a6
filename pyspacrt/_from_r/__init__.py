"""What the R package calls: functions from bytes to bytes. It never loads rpy2.

A call runs on a thread of its own while R waits in short turns, so that R can draw progress and take an interrupt.
Between turns R also answers questions: only R can evaluate an R formula, and only on its own thread.
"""

import contextlib
import queue
import threading
import warnings
from typing import Any

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt._from_r.functions import ASK_R, FUNCTIONS, SHOW_PROGRESS
from pyspacrt._from_r.messages import for_r
from pyspacrt.io.r_wire import decode, encode
from pyspacrt.scan.interrupt import Stoppable, Stopped

PROTOCOL = 3
"""Checked against the R package's, since the two are installed separately."""
_TURN_SECONDS = 0.1


class _Call:
    def __init__(self, payload: bytearray) -> None:
        self._stoppable = Stoppable()
        self._for_r: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        """Questions, and at last the reply."""
        self.answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._one_question = threading.Lock()
        self._progress: list[Any] | None = None
        self._thread = threading.Thread(target=self._run, args=[payload], daemon=True)
        self._thread.start()

    def _run(self, payload: bytearray) -> None:
        try:
            self._for_r.put(self._stoppable.call(self._answer, decode(payload)))
        except Stopped:
            pass
        except Exception as error:  # R must hear of it, or it would wait for ever.
            self._for_r.put({"error": f"{type(error).__name__}: {error}"})

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        """Errors and warnings travel back as data, for R to raise as its own."""
        name = request["name"]
        arguments = request["arguments"] or {}
        reply: dict[str, Any] = {}
        if name in SHOW_PROGRESS:
            arguments["progress"] = self._note_progress
        if name in ASK_R:
            arguments["ask_r"] = self._ask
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

    def _ask(self, question: dict[str, Any]) -> Any:
        """Hand R a question at its next turn, and wait for the answer. A wait without end could not be stopped."""
        with self._one_question:
            self._for_r.put({"is_pending": True, "question": question})
            while True:
                with contextlib.suppress(queue.Empty):
                    return self.answers.get(timeout=_TURN_SECONDS)

    def wait(self) -> bytearray:
        try:
            message = self._for_r.get(timeout=_TURN_SECONDS)
        except queue.Empty:
            return encode({"is_pending": True, "progress": self._progress})
        if "is_pending" not in message:
            # R forks, in mclapply, without telling Python. A thread that ended but was never joined then cannot be.
            self._thread.join()
        return encode(message)

    def stop(self) -> None:
        while self._thread.is_alive():
            self._stoppable.stop()
            self._thread.join(0.5)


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


def answer(payload: bytearray) -> bytearray:
    """Take R's answer to the last question, and wait one turn."""
    _calls[-1].answers.put(decode(payload))
    return wait()


def stop() -> None:
    while _calls:
        _calls[-1].stop()
        _calls.pop()
