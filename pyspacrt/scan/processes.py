"""Fresh interpreters that run this copy of the package, import nothing from the working folder, and end with us."""

import os
import select
import subprocess
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


def python_process(code: str, environment: Mapping[str, str] | None = None, **options: Any) -> subprocess.Popen:
    """It runs `code`, and ends at once when its standard input is closed, as it is when this process dies.

    The `options` are Popen's. By default its output is dropped.
    """
    start = f"import sys; sys.path[:] = {_import_path()!r}; import {__name__} as here; here.end_with_parent()"
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"{start}; {code}"],
        env={**os.environ, **_ONE_THREAD, **(environment or {})},
        stdin=subprocess.PIPE,
        **options,
    )


def _import_path() -> list[str]:
    """Ours, without the working folder, where a user's select.py or random.py would hide Python's own."""
    entries = [entry for entry in sys.path if os.path.isabs(entry) and Path(entry).resolve() != Path.cwd().resolve()]
    root = str(Path(__file__).parents[2])
    return entries if root in entries else [root, *entries]


def end_with_parent() -> None:
    threading.Thread(target=_exit_on_hang_up, daemon=True).start()


def _exit_on_hang_up() -> None:
    if hasattr(select, "poll"):  # This takes nothing from the pipe, which may also carry work.
        watch = select.poll()
        watch.register(0, select.POLLHUP)
        watch.poll()
    else:
        os.read(0, 1)
    os._exit(0)


def end(process: subprocess.Popen) -> None:
    """At once, whatever it is doing."""
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
        try:
            pipe.close()
        except OSError:  # It had not read all that it was sent.
            continue
