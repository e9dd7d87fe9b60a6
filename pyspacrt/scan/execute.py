"""Run one function over many blocks, on threads, with helper processes, or on a Dask cluster."""

import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any

from pyspacrt import _checks
from pyspacrt.scan.cores import usable_cores
from pyspacrt.scan.helpers import Helpers
from pyspacrt.scan.interrupt import Stoppable

_SECONDS_BEFORE_HELPERS = 3.0
"""A helper process takes a second or two to start, which a shorter job would not repay."""
_lock = threading.Lock()
_blas: dict[str, Any] = {"users": 0}


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return _checks.whole_number("threads", threads)
    return usable_cores()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Our threads fill the cores. The limit is process-wide, so the last one out restores it."""
    from threadpoolctl import threadpool_limits

    with _lock:
        if _blas["users"] == 0:
            _blas["limit"] = threadpool_limits(1)
        _blas["users"] += 1
    try:
        yield
    finally:
        with _lock:
            _blas["users"] -= 1
            if _blas["users"] == 0:
                _blas.pop("limit").restore_original_limits()


def run_blocks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    blocks: Iterable[tuple[int, Any]],
    threads: int,
    client: Any = None,
    helpers: Helpers | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield each block's number with function(shared, block), as they finish. Few blocks are held at once."""
    if client is not None:
        yield from _on_cluster(function, shared, iter(blocks), client)
        return
    with single_threaded_blas():
        if threads == 1:
            yield from ((number, function(shared, block)) for number, block in blocks)
            return
        waiting = iter(blocks)
        if helpers and helpers.count and not helpers.are_started:
            yield from _on_threads(function, shared, _for_a_while(waiting), threads, None)
            if (following := next(waiting, None)) is None:
                return
            waiting = chain([following], waiting)
            helpers.start()
        yield from _on_threads(
            helpers.sharing(function, shared) if helpers else function, shared, waiting, threads, helpers
        )


def _for_a_while(blocks: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    deadline = time.monotonic() + _SECONDS_BEFORE_HELPERS
    for block in blocks:
        yield block
        if time.monotonic() > deadline:
            return


def _on_threads(
    function: Callable[[Any, Any], Any],
    shared: Any,
    blocks: Iterator[tuple[int, Any]],
    threads: int,
    helpers: Helpers | None,
) -> Iterator[tuple[int, Any]]:
    pool = ThreadPoolExecutor(threads)
    calls = Stoppable()
    submit = partial(pool.submit, calls.call, function, shared)
    is_done = False
    try:
        yield from _windowed(submit, _wait_briefly, blocks, lambda: threads + 1)
        is_done = True
    finally:
        calls.stop()  # After an error or Ctrl-C, the blocks in hand are not waited for.
        if helpers and not is_done:
            helpers.close()
        pool.shutdown(cancel_futures=True)


def _wait_briefly(futures: list[Any], return_when: str) -> Any:
    """A thread that waits without end could not itself be stopped."""
    return wait(futures, 0.1, return_when)


def _windowed(
    submit: Callable[[Any], Any],
    wait_for: Callable[..., Any],
    blocks: Iterator[tuple[int, Any]],
    window: Callable[[], int],
) -> Iterator[tuple[int, Any]]:
    """Keep at most `window()` blocks in flight, and yield each one's number and result as it ends."""
    running: dict[Any, int] = {}
    while True:
        running |= {submit(block): number for number, block in islice(blocks, max(window() - len(running), 0))}
        if not running:
            return
        for future in wait_for(list(running), return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()


def _on_worker(function: Callable[[Any, Any], Any], shared: Any, block: Any) -> Any:
    with single_threaded_blas():
        return function(shared, block)


def _on_cluster(
    function: Callable[[Any, Any], Any], shared: Any, blocks: Iterator[tuple[int, Any]], client: Any
) -> Iterator[tuple[int, Any]]:
    distributed = _checks.optional_module("distributed", "dask", "Running on a cluster")
    if not isinstance(client, distributed.Client):
        raise _checks.InputError(f"client must be a dask.distributed.Client; got {type(client).__name__}.")
    # As a task, not scattered data: the scheduler can then rebuild it if every worker that held it dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
    submit = partial(client.submit, _on_worker, function, sent, pure=False)

    def wait_for(futures: list[Any], return_when: str) -> Any:
        # Dask would otherwise wait through the default client, which may be another or none.
        with client.as_current():
            return distributed.wait(futures, return_when=return_when)

    # Asked anew each time, since a batch system's workers arrive one by one.
    yield from _windowed(submit, wait_for, blocks, lambda: 2 + 2 * sum(client.nthreads().values()))


Progress = bool | Callable[[str, int, int], None] | None
"""Whether to draw a bar (None: only on a terminal); or a function to be told the step, the blocks done and all."""


def with_progress(items: Iterable[Any], total: int, label: str, show: Progress) -> Iterator[Any]:
    if callable(show):
        show(label, 0, total)
        for done, item in enumerate(items, 1):
            show(label, done, total)
            yield item
        return
    from tqdm import tqdm

    yield from tqdm(items, label, total, unit="block", leave=False, disable=None if show is None else not show)
