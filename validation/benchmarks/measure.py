"""Time and peak memory of a process of its own, with its libraries held to one thread."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")
PYSPACRT = [sys.executable, "-m", "pyspacrt"]
# A child's peak starts from its parent's, so a small process stands between it and the study.
_WATCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
open(sys.argv[1], "w").write(f"{time.perf_counter() - started} {usage.ru_maxrss}")
sys.exit(status != 0)
"""


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def measure(arguments: Sequence[Any], repeats: int = 1) -> Measured:
    """The fastest of `repeats` runs."""
    runs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as report:
            command = [sys.executable, "-c", _WATCHER, report.name, *map(str, arguments)]
            done = subprocess.run(
                command, capture_output=True, text=True, env=os.environ | ONE_THREAD, cwd=Path(__file__).parents[2]
            )
            if done.returncode:
                raise RuntimeError(f"{arguments} failed:\n{done.stdout}{done.stderr}")
            seconds, peak = map(float, report.read().split())
        runs.append(Measured(seconds, peak / (1 << 20 if sys.platform == "darwin" else 1024), done.stdout))
    return min(runs)


def probe(name: str, *arguments: Any, python: str = sys.executable) -> dict[str, Any]:
    """Run a function of `validation.benchmarks.probes`."""
    return json.loads(
        measure(
            [python, "-m", "validation.benchmarks.probes", name, json.dumps(arguments, default=str)]
        ).output.splitlines()[-1]
    )


def machine() -> str:
    described = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    model = next(
        (line.split(":")[1].strip() for line in described if line.startswith("model name")), platform.processor()
    )
    return f"{model}, {os.cpu_count()} cores"
