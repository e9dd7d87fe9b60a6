"""A scan as numbered blocks, gathered in memory or checkpointed to a folder."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.results.files import PLACE, joined
from pyspacrt.scan.budget import BYTES_A_HELPER
from pyspacrt.scan.execute import Progress, run_blocks, with_progress
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.helpers import Helpers
from pyspacrt.scan.outcomes import plain_text, vouched


@dataclass(frozen=True)
class Resources:
    """How a scan runs. None of it changes the results."""

    threads: int
    memory: str | int | None
    client: Any = None
    progress: Progress = None
    shard: tuple[int, int] = (1, 1)
    helpers: Helpers | None = None


class Part(NamedTuple):
    """The rows of one block for one panel of traits."""

    frame: pd.DataFrame
    places: np.ndarray
    """The panels' rows are merged in the order of these."""
    tally: dict[str, np.ndarray] | None
    """Of the tests that have no row."""


@dataclass(frozen=True)
class Job:
    function: Callable[[Any, Any], Any]
    """It returns a data frame, or a `Part` for each of `panels`."""
    shared: Any
    count: int
    block: Callable[[int], Any]
    """Describes block k. It is called in rising order, and what it returns is sent to the worker."""
    threads: int
    """As many of those asked for as the memory budget allows."""
    held: int = 0
    """The bytes that `shared` takes."""
    panels: range = range(1)
    """Those of the run that this job tests."""
    spare: int = 0
    """The bytes of the budget that are left for helper processes."""

    def then(self, other: "Job") -> "Job":
        """One job, with the other's blocks after its own."""

        def block(number: int) -> tuple[int, Any]:
            return (0, self.block(number)) if number < self.count else (1, other.block(number - self.count))

        parts = (self.function, self.shared), (other.function, other.shared)
        threads = min(self.threads, other.threads)
        count, held = self.count + other.count, self.held + other.held
        return Job(_one_of, parts, count, block, threads, held, spare=min(self.spare, other.spare))

    @contextmanager
    def helped(self, resources: Resources, warm_up: str, scratch: Path | None = None) -> Iterator[Resources]:
        """The resources, with as many helper processes as there are further threads and room for."""
        count = 0 if resources.client is not None else self.threads - 1
        if resources.memory is not None:
            # A helper maps what is shared, but a resident size counts that in each process.
            count = min(count, self.spare // (BYTES_A_HELPER + self.held))
        with closing(Helpers(count, warm_up, scratch)) as helpers:
            yield replace(resources, helpers=helpers if helpers.count else None)

    def _run(
        self, work: Callable[[Any, Any], Any], numbers: list[int], resources: Resources
    ) -> Iterator[tuple[int, Any]]:
        """`work` takes the function with `shared`, and a block with its number."""
        blocks = ((number, (number, self.block(number))) for number in numbers)
        given = self.function, self.shared
        finished = run_blocks(work, given, blocks, self.threads, resources.client, resources.helpers)
        return with_progress(finished, len(numbers), "Testing", resources.progress)

    def parts(self, resources: Resources) -> Iterator[list[Part]]:
        """Every block, in order."""
        parts = dict(self._run(_tested, list(range(self.count)), resources))
        return (parts.pop(number) for number in range(self.count))

    def frames(self, resources: Resources) -> Iterator[pd.DataFrame]:
        """The same, for a job of one panel."""
        return (part.frame for (part,) in self.parts(resources))

    def in_memory(self, resources: Resources) -> pd.DataFrame:
        return plain_text(joined(self.frames(resources)))

    def into_folder(self, folder: RunFolder, resources: Resources) -> None:
        first, step = resources.shard
        pending = [
            number for number in range(first - 1, self.count, step) if not folder.has_panels(number, self.panels)
        ]
        if resources.helpers is None:
            for number, parts in self._run(_tested, pending, resources):
                _save(folder, self.panels, number, parts)
            return
        # Whoever tests a block saves it too, since one thread could not keep up with many.
        for _ in self._run(partial(_tested_and_saved, folder, self.panels), pending, resources):
            pass


def _tested(given: tuple[Callable[[Any, Any], Any], Any], numbered: tuple[int, Any]) -> list[Part]:
    function, shared = given
    found = function(shared, numbered[1])
    parts = [Part(found, np.empty(0, int), None)] if isinstance(found, pd.DataFrame) else found
    return [part._replace(frame=vouched(part.frame)) for part in parts]


def _tested_and_saved(folder: RunFolder, panels: range, given: Any, numbered: tuple[int, Any]) -> None:
    _save(folder, panels, numbered[0], _tested(given, numbered))


def _save(folder: RunFolder, panels: range, number: int, parts: list[Part]) -> None:
    for panel, (frame, places, tally) in zip(panels, parts, strict=True):
        file = folder.file_number(number, panel)
        if tally is not None:
            folder.save_tally(file, tally)  # First, since the block marks both as done.
        folder.save_block(file, frame.assign(**{PLACE: places}) if folder.panels > 1 else frame)


def _one_of(parts: tuple, block: tuple[int, Any]) -> pd.DataFrame:
    function, shared = parts[block[0]]
    return function(shared, block[1])
