"""Mutation tests of the statistical code: each correction or threshold is removed in turn, and a test must then fail.

The .toml files beside this one list them, a package to a file. `python -m tools.mutations` runs them.
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Mutation(NamedTuple):
    file: str
    """Under pyspacrt/."""
    removes: str
    """The correction or threshold, in words."""
    old: str
    """Text that the file has exactly once."""
    new: str
    tests: list[str]
    """Files or test IDs under tests/, of which one must fail."""

    @property
    def name(self) -> str:
        return f"{self.file}: {self.removes}"

    def applied_to(self, source: str) -> str:
        if source.count(self.old) != 1:
            raise ValueError(f"{self.name}: the file has {self.old!r} {source.count(self.old)} times, and not once.")
        return source.replace(self.old, self.new)


def listed() -> list[Mutation]:
    lists = [tomllib.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.toml"))]
    return [Mutation(**entry) for entries in lists for entry in entries["mutation"]]
