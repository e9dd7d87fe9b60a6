"""Watching the ladder from outside: how many tests each route settles, and what the plain engine alone would give."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from unittest import mock

import numpy as np

from pyspacrt.scan.helpers import Helpers
from pyspacrt.screen.pair_tests import job
from pyspacrt.tails import ladder


def _in_this_process() -> AbstractContextManager[object]:
    """Scans start no helper process, whose blocks would escape these patches and counts."""
    return mock.patch.object(Helpers, "start", lambda _: None)


class _Tally(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple) and isinstance(left := record.args[0], list)
        self.counts.update(tests=left[0], climbed=left[1], declined=left[min(2, len(left) - 1)], plain=left[-1])


def counted() -> AbstractContextManager[Counter[str]]:
    """The `tests`; those that `climbed` past the normal tail; those of them that the first route `declined`; and
    those that went to the `plain` engine."""
    return _listening("pyspacrt.ladder", _Tally())


@contextmanager
def _listening(name: str, tally: _Tally) -> Iterator[Counter[str]]:
    logger = logging.getLogger(name)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(tally)
    try:
        with _in_this_process():
            yield tally.counts
    finally:
        logger.removeHandler(tally)
        logger.setLevel(logging.NOTSET)


@contextmanager
def plain_engine(for_every_test: bool = False) -> Iterator[None]:
    """Scans go without their compiled routes and single precision, and perhaps without the normal rung."""
    climb = ladder.climb

    def without_routes(scan: ladder.Scan, options: ladder.TailOptions, normal_below: float | None = None) -> object:
        return climb(
            scan._replace(routes=(), normal_error=float("inf")), options, 0 if for_every_test else normal_below
        )

    in_double = mock.patch("pyspacrt.gwas.job._LEAST_FOR_SINGLE", float("inf"))
    with mock.patch.object(ladder, "climb", without_routes), in_double, _in_this_process():
        yield


class _PairTally(_Tally):
    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple) and isinstance(left := record.args[0], list)
        if len(left) == 3:  # Pairs with their own fits have one route, and the others several.
            self.counts.update(refitted=left[0], plain=left[-1])
            return
        self.counts.update(
            pairs=left[0],
            past_cumulants=left[min(3 if len(left) > 5 else 2, len(left) - 1)],
            past_bins=left[-2],
            plain=left[-1],
        )


def counted_pairs() -> AbstractContextManager[Counter[str]]:
    """A screen's `pairs`; those that went `past_cumulants`; those that went `past_bins` too, to all their terms;
    those that were `refitted`; and those that went to the `plain` engine."""
    return _listening("pyspacrt.ladder", _PairTally())


def with_summaries(is_used: bool = True) -> AbstractContextManager[object]:
    """Screens of any size summarise their shared cells under the default tail; or none does."""
    return mock.patch.multiple(job, _LEAST_WORK=0 if is_used else float("inf"), _PAIRS_PER_SUMMARY=0)


@contextmanager
def exact_where(z: np.ndarray) -> Iterator[None]:
    """A screen's pairs that have one of these z-scores get the exact tail, which would be too slow for all."""
    climb, state = ladder.climb, threading.local()

    def with_exact(scan: ladder.Scan, options: ladder.TailOptions, normal_below: float) -> ladder.Climbed:
        climbed = climb(scan, options, normal_below)
        state.is_exact = True
        for test in np.flatnonzero(np.isclose(scan.z[:, None], z, rtol=1e-6, atol=0).any(axis=1)).tolist():
            climbed.log_pvalue[test] = scan.plain(test).log_pvalue
        state.is_exact = False
        return climbed

    def is_exact(*_: object) -> bool:
        return getattr(state, "is_exact", False)

    with mock.patch.multiple(ladder, climb=with_exact, skips_saddlepoint=is_exact), _in_this_process():
        yield
