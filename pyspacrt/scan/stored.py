"""A finished run's manifest and tables, wherever they are kept."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pyspacrt.io.results.files import gathered, joined, read_table, text_columns
from pyspacrt.io.text import existing
from pyspacrt.scan.folder import TESTS_LEFT_OUT, RunFolder, read_arrays

_ROWS_AT_ONCE = 1 << 20


class StoredRun(Protocol):
    @property
    def manifest(self) -> dict[str, Any]: ...

    def has(self, name: str) -> bool: ...

    def chunks(self, name: str, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        """A table in pieces; at least one, even if it is empty."""

    def table(self, name: str) -> pd.DataFrame: ...

    def tests_left_out(self) -> dict[str, np.ndarray]:
        """Of a GWAS with `max_p`: the stored tally of the tests that have no row."""


@dataclass(frozen=True)
class RunInMemory:
    manifest: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    tally: dict[str, np.ndarray] = field(default_factory=dict)

    def tests_left_out(self) -> dict[str, np.ndarray]:
        return self.tally

    def has(self, name: str) -> bool:
        return name in self.tables

    def chunks(self, name: str, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        frame = self.tables[name]
        for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
            yield frame.iloc[start : start + _ROWS_AT_ONCE][columns or frame.columns]

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[name]


@dataclass(frozen=True)
class RunInFolder:
    folder: RunFolder

    @property
    def manifest(self) -> dict[str, Any]:
        return self.folder.manifest

    def tests_left_out(self) -> dict[str, np.ndarray]:
        return read_arrays(self.folder.path / TESTS_LEFT_OUT)

    def _path(self, name: str) -> Path:
        is_listed = any(table["name"] == name for table in self.manifest["tables"])
        return self.folder.path / f"{name}.{self.manifest['settings']['format'] if is_listed else 'tsv'}"

    def has(self, name: str) -> bool:
        """An overwritten run's files may still be there, so the folder's own record decides."""
        return self._path(name).name in self.folder.outputs

    def chunks(self, name: str, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
        are_blocks_the_table = self.manifest["tables"] == [{"name": name}] and self.manifest["kind"] != "loco"
        if are_blocks_the_table and not self.manifest["complete"]:
            # While a run is being finished its blocks are that table, and are quicker to read than text.
            return gathered(self.folder.blocks(columns))
        return read_table(existing(self._path(name)), columns)

    def table(self, name: str) -> pd.DataFrame:
        return joined(frame.astype(dict.fromkeys(text_columns(frame), "category")) for frame in self.chunks(name))
