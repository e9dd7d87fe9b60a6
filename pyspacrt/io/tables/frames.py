"""Data frames and Parquet files, behind the interface of `io.tables.Table`."""

import copy
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, optional_module
from pyspacrt._types import TableSource
from pyspacrt.io.tables.cells import ColumnPlace, parse_values
from pyspacrt.io.tables.table import ROW_NAMES, Rewrite, Table
from pyspacrt.io.text import blaming, open_bytes
from pyspacrt.models.covariates import is_unlabelled


class FrameTable(Table):
    """`name` stands for it in messages. So do `row_numbers`, which by default count from 1."""

    def __init__(self, frame: pd.DataFrame, name: str, row_numbers: np.ndarray | None = None) -> None:
        self.path = Path(name)
        self.preamble = []
        self._row_numbers = 1 + np.arange(len(frame)) if row_numbers is None else row_numbers
        is_numbered = frame.index.name is None and (frame.index.dtype.kind in "iu" or is_unlabelled(frame.index))
        self.index = frame.index
        self._frame = frame.rename(columns=str)
        self.row_names = None if is_numbered or frame.index.nlevels > 1 else ROW_NAMES
        self.columns = list(self._frame.columns)
        if frame.index.name is not None and str(frame.index.name) not in self.columns:
            self.row_names = str(frame.index.name)
            self.columns.insert(0, self.row_names)

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def lines(self) -> np.ndarray:
        return self._row_numbers

    def take(self, rows: np.ndarray) -> Self:
        taken = copy.copy(self)
        taken._frame, taken.index, taken._row_numbers = self._frame.iloc[rows], self.index[rows], self.lines[rows]
        return taken

    def _column(self, name: str) -> pd.Series:
        return self._frame[name] if name in self._frame else self.index.to_series()

    def labels(self, name: str) -> np.ndarray:
        return as_text(self._column(name))

    def numbers(self, name: str, rewrite: Rewrite = str) -> np.ndarray:
        column = self._column(name)
        if pd.api.types.is_numeric_dtype(column.dtype):
            return column.to_numpy(dtype=float, na_value=np.nan)
        cells = list(map(rewrite, self.labels(name)))
        return parse_values(cells, {"."}, False, ColumnPlace(self.path, name, self.lines), must_be_numeric=True)

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        if len(self._frame) == 0:
            raise InputError(f"{self.path} has no rows.")
        columns = {}
        for name in dict.fromkeys([*text, *optional, *values]):
            columns[name] = self.labels(name) if name in text or name in optional else self._column(name).array
            if name in text and (blank := columns[name] == "").any():
                raise InputError(
                    f"{self.path}, column {name!r} is empty in row {blank.argmax() + 1}; fill it in or drop the row."
                )
        return pd.DataFrame(columns, index=self.lines)


def as_text(values: Any) -> np.ndarray:
    """Labels as a file would hold them: 7.0 is 7, and a missing one is empty."""
    codes, distinct = pd.factorize(pd.Series(values))
    texts = [
        f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value).strip() for value in distinct
    ]
    return np.array([*texts, ""], dtype=object)[codes]


def open_table(source: TableSource, expected: Iterable[str], name: str) -> Table:
    """A path, or anything that makes a data frame. `name` is the argument that it came as."""
    if not isinstance(source, str | Path):
        try:
            return FrameTable(pd.DataFrame(source), name)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a path or a data frame; got {type(source).__name__}.") from None
    with open_bytes(source) as stream:
        if stream.read(4) != b"PAR1":
            return Table(source, expected)
    optional_module("pyarrow", "parquet", f"Reading {source}")
    with blaming(source, "a Parquet file"):
        return FrameTable(pd.read_parquet(Path(source).expanduser()), str(source))
