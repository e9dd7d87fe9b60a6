"""A scan as numbered blocks, gathered in memory or checkpointed to a folder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyspacrt.io.results.files import joined
from pyspacrt.scan.execute import Progress, run_blocks, with_progress
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.outcomes import plain_text, vouched


@dataclass(frozen=True)
class Resources:
    """How a scan runs. None of it changes the results."""

    threads: int
    memory: str | int | None
    client: Any = None
    progress: Progress = None
    shard: tuple[int, int] = (1, 1)


@dataclass(frozen=True)
class Job:
    function: Callable[[Any, Any], pd.DataFrame]
    shared: Any
    count: int
    block: Callable[[int], Any]
    """Describes block k. It is called in rising order, and what it returns is sent to the worker."""
    threads: int
    """As many of those asked for as the memory budget allows."""
    held: int = 0
    """The bytes that `shared` takes."""

    def then(self, other: "Job") -> "Job":
        """One job, with the other's blocks after its own."""

        def block(number: int) -> tuple[int, Any]:
            return (0, self.block(number)) if number < self.count else (1, other.block(number - self.count))

        parts = (self.function, self.shared), (other.function, other.shared)
        threads = min(self.threads, other.threads)
        return Job(_one_of, parts, self.count + other.count, block, threads, self.held + other.held)

    def _run(self, numbers: list[int], resources: Resources) -> Iterator[tuple[int, pd.DataFrame]]:
        blocks = ((number, self.block(number)) for number in numbers)
        finished = run_blocks(self.function, self.shared, blocks, self.threads, resources.client)
        for number, frame in with_progress(finished, len(numbers), "Testing", resources.progress):
            yield number, vouched(frame)

    def frames(self, resources: Resources) -> Iterator[pd.DataFrame]:
        """Every block, in order."""
        frames = dict(self._run(list(range(self.count)), resources))
        return (frames.pop(number) for number in range(self.count))

    def in_memory(self, resources: Resources) -> pd.DataFrame:
        return plain_text(joined(self.frames(resources)))

    def into_folder(self, folder: RunFolder, resources: Resources) -> None:
        first, step = resources.shard
        pending = [number for number in range(first - 1, self.count, step) if not folder.has_block(number)]
        for number, frame in self._run(pending, resources):
            folder.save_block(number, frame)


def _one_of(parts: tuple, block: tuple[int, Any]) -> pd.DataFrame:
    function, shared = parts[block[0]]
    return function(shared, block[1])
