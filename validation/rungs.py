"""Watching the ladder from outside: how many tests each route settles, and what the plain engine alone would give."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from unittest import mock

from pyspacrt.screen.pair_tests import job
from pyspacrt.tails import ladder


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
        yield tally.counts
    finally:
        logger.removeHandler(tally)
        logger.setLevel(logging.NOTSET)


@contextmanager
def plain_engine(for_every_test: bool = False) -> Iterator[None]:
    """Scans go without their compiled routes and single precision, and perhaps without the normal rung."""
    climb = ladder.climb

    def without_routes(scan: ladder.Scan, options: ladder.TailOptions, below: float = ladder.NORMAL_BELOW) -> object:
        return climb(scan._replace(routes=(), normal_error=float("inf")), options, 0.0 if for_every_test else below)

    in_double = mock.patch("pyspacrt.gwas.job._LEAST_FOR_SINGLE", float("inf"))
    with mock.patch.object(ladder, "climb", without_routes), in_double:
        yield


class _PairTally(_Tally):
    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple) and isinstance(left := record.args[0], list)
        self.counts.update(pairs=left[0], past_cumulants=left[1], past_bins=left[2])


def counted_pairs() -> AbstractContextManager[Counter[str]]:
    """A screen's `pairs`; those that went `past_cumulants`; and those that went `past_bins` too, to all their terms."""
    return _listening("pyspacrt.pairs", _PairTally())


def with_summaries(is_used: bool = True) -> AbstractContextManager[object]:
    """Screens of any size summarise their shared cells under the default tail; or none does."""
    return mock.patch.multiple(job, _LEAST_WORK=0 if is_used else float("inf"), _PAIRS_A_FIT=0)
