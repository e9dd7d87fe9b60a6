"""Watching the ladder from outside: how many tests each route settles, and what the plain engine alone would give."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from pyspacrt.tails import ladder


class _Tally(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple) and isinstance(left := record.args[0], list)
        self.counts.update(tests=left[0], climbed=left[1], declined=left[min(2, len(left) - 1)], plain=left[-1])


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """The `tests`; those that `climbed` past the normal tail; those of them that the first route `declined`; and
    those that went to the `plain` engine."""
    logger, tally = logging.getLogger("pyspacrt.ladder"), _Tally()
    logger.setLevel(logging.DEBUG)
    logger.addHandler(tally)
    try:
        yield tally.counts
    finally:
        logger.removeHandler(tally)
        logger.setLevel(logging.NOTSET)


@contextmanager
def plain_engine(for_every_test: bool = False) -> Iterator[None]:
    """Scans go without their compiled routes, and perhaps without the normal rung."""
    climb = ladder.climb

    def without_routes(scan: ladder.Scan, options: ladder.TailOptions, below: float = ladder.NORMAL_BELOW) -> object:
        return climb(scan._replace(routes=(), normal_error=float("inf")), options, 0.0 if for_every_test else below)

    with mock.patch.object(ladder, "climb", without_routes):
        yield
