"""A run that has kernels to compile says so, and has spare cores compile the largest of them meanwhile.

numba compiles on one thread, so those cores get processes of their own, which leave their work in the cache. Should
one fail, the run compiles that kernel itself.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyspacrt.scan.execute import Progress
from pyspacrt.scan.processes import end, python_process


def _large_kernels() -> dict[str, list[Any]]:
    """By the function of `warm_up` that compiles them, in the order in which runs need them."""
    from pyspacrt.kernels.fits import glm
    from pyspacrt.kernels.tails import block_exact

    return {"fits": [glm.start_values, glm.newton, glm.fill_means], "exact_tail": [block_exact.block_exact_tails]}


def _helper(parts: list[str]) -> subprocess.Popen:
    # As in the command itself, collecting garbage would only slow the compiler.
    calls = "; ".join(f"warm_up.{part}()" for part in parts)
    return python_process(f"import gc; gc.disable(); from pyspacrt.scan import warm_up; {calls}")


class _FirstRun:
    def __init__(self, spare_cores: int, progress: Progress) -> None:
        self._spare_cores = spare_cores
        self._progress = progress
        self._counter: Any = None
        self._count = 0
        self._helpers: dict[Callable[..., Any], tuple[Any, subprocess.Popen]] = {}
        """By a kernel's function: its cache, and the process that is to fill that."""

    def before_compiling(self, function: Callable[..., Any]) -> None:
        if self._count == 0:
            self._start_helpers()
        self._count += 1
        self._show(function.__name__.replace("_", " "))
        if function in self._helpers:
            self._wait_for(*self._helpers[function])

    def _wait_for(self, cache: Any, helper: subprocess.Popen) -> None:
        from pyspacrt.scan import warm_up

        warm_up.single_test()  # This core would otherwise stand idle.
        while helper.poll() is None and not cache.is_stored():
            time.sleep(0.05)

    def _start_helpers(self) -> None:
        kernels = _large_kernels()
        caches = {part: kernels[part][-1]._cache for part in kernels}
        missing = [
            part for part, cache in caches.items() if os.access(cache.cache_path, os.W_OK) and not cache.is_stored()
        ]
        for core in range(min(self._spare_cores, len(missing))):
            parts = missing[core :: self._spare_cores]
            helper = _helper(parts)
            self._helpers |= {kernel.py_func: (kernel._cache, helper) for part in parts for kernel in kernels[part]}

    def _show(self, name: str) -> None:
        """A terminal gets a counter. A log, or R's console, gets one line."""
        if self._count == 1 and self._progress is not False:
            if self._progress is True or (self._progress is None and sys.stderr.isatty()):
                from tqdm import tqdm

                form = "Compiling, on this first run only: {elapsed}, kernel {n}{postfix}"
                self._counter = tqdm(bar_format=form, leave=False, mininterval=0)
            else:
                print("Compiling kernels, on this first run only.", file=sys.stderr, flush=True)
        if self._counter is not None:
            self._counter.set_postfix_str(name, refresh=False)
            self._counter.update()

    def close(self) -> None:
        if self._counter is not None:
            self._counter.close()
        for _, helper in self._helpers.values():
            end(helper)  # The run did not need its kernels, or already has them.


@contextmanager
def first_run_help(threads: int, progress: Progress) -> Iterator[None]:
    from pyspacrt.kernels.cache import before_compiling

    run = _FirstRun(threads - 1, progress)
    before_compiling.append(run.before_compiling)
    try:
        yield
    finally:
        before_compiling.remove(run.before_compiling)
        run.close()
