"""A run that has kernels to compile says so, and has spare cores compile the largest of them meanwhile.

numba compiles on one thread, so those cores get processes of their own, which leave their work in the cache. Should
one fail, the run compiles that kernel itself.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyspacrt.scan.execute import Progress
from pyspacrt.scan.processes import end, python_process

FOR_SCREENS = ("tables", "dispersion", "saddlepoints", "exact_tail")
FOR_VARIANTS = ("saddlepoints", "exact_tail", "effect_sizes", "tables")
"""The functions of `warm_up` that spare cores take for each kind of run, in the order in which it needs them.

The run compiles its readers, fits and sums meanwhile, which takes about as long.
"""


def _large_kernels() -> dict[str, Any]:
    """By the function of `warm_up` that compiles them."""
    from pyspacrt.kernels.files import text_lines
    from pyspacrt.kernels.fits import dispersion
    from pyspacrt.kernels.tails import block_exact, block_saddlepoint
    from pyspacrt.kernels.variants import carriers

    return {
        "dispersion": dispersion.ml_dispersion,
        "saddlepoints": block_saddlepoint.block_saddlepoints,
        "exact_tail": block_exact.block_exact_tails,
        "effect_sizes": carriers.carriers_coefficients,
        "tables": text_lines.fill_lines,
    }


def _can_be_added(cache: Any) -> bool:
    return os.access(cache.cache_path, os.W_OK) and not cache.is_stored()


def _helper(parts: list[str]) -> subprocess.Popen:
    # As in the command itself, collecting garbage would only slow the compiler.
    calls = "; ".join(f"warm_up.{part}()" for part in parts)
    return python_process(f"import gc; gc.disable(); from pyspacrt.scan import warm_up; {calls}")


class _FirstRun:
    def __init__(self, spare_cores: int, progress: Progress, parts: Sequence[str]) -> None:
        self._spare_cores = spare_cores
        self._parts = parts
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

    @staticmethod
    def _wait_for(cache: Any, helper: subprocess.Popen) -> None:
        while helper.poll() is None and not cache.is_stored():
            time.sleep(0.05)

    def _start_helpers(self) -> None:
        kernels = _large_kernels()
        missing = [part for part in self._parts if _can_be_added(kernels[part]._cache)]
        for core in range(min(self._spare_cores, len(missing))):
            parts = missing[core :: self._spare_cores]
            helper = _helper(parts)
            self._helpers |= {kernels[part].py_func: (kernels[part]._cache, helper) for part in parts}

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


def has_compiled_before() -> bool:
    """Whether the tails are stored. Until then, each process of a scan would compile them for itself."""
    from pyspacrt.kernels.tails.block_saddlepoint import block_saddlepoints

    is_stored = getattr(getattr(block_saddlepoints, "_cache", None), "is_stored", None)
    return is_stored is not None and is_stored()


@contextmanager
def first_run_help(threads: int, progress: Progress, parts: Sequence[str] = FOR_VARIANTS) -> Iterator[None]:
    from pyspacrt.kernels.cache import before_compiling

    run = _FirstRun(threads - 1, progress, parts)
    before_compiling.append(run.before_compiling)
    try:
        yield
    finally:
        before_compiling.remove(run.before_compiling)
        run.close()
