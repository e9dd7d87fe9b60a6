"""A table that is too long to hold. Each `read` goes through its file, and keeps only the columns asked for."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import existing, open_bytes, text_pieces

_LONG_BYTES = 4 << 20


class LongTable(Table):
    def __init__(self, path: str | Path, expected: Iterable[str], first_piece: str) -> None:
        super().__init__(path, expected, first_piece)
        self._start = self._lines, self._header_line

    def _in_pieces(self, text: Sequence[str], values: Sequence[str], optional: Sequence[str]) -> Iterator[pd.DataFrame]:
        (self._lines, self._header_line), self._lines_before = self._start, 0
        for number, piece in enumerate(text_pieces(self.path)):
            if number:
                self.move_to(piece)
            if len(frame := super().read(text, values, optional)):
                yield frame
        self._lines, self._header_line = self._start

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        self._lines, self._header_line = self._start
        # Whether a column holds labels, or numbers with a slip, is judged on all of it.
        labels = self._columns_with_words(values)
        while True:
            numbers = [name for name in values if name not in labels]
            frames = list(self._in_pieces(text, numbers, [*optional, *labels]))
            late = [name for name in numbers if any(frame[name].dtype.kind != "f" for frame in frames)]
            if not set(late) - {*text, *optional}:
                break
            labels += late
        lines = np.concatenate([frame.index for frame in frames])
        columns = {name: np.concatenate([frame[name].to_numpy() for frame in frames]) for name in frames[0]}
        for name in labels:
            columns[name] = self._parsed(name, columns[name].tolist(), lines.tolist())
        return pd.DataFrame({name: columns[name] for name in (*text, *optional, *values)}, index=lines, copy=False)


class LongParquet(FrameTable):
    def __init__(self, path: Path, empty: pd.DataFrame) -> None:
        super().__init__(empty, str(path))

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        stored = [name for name in dict.fromkeys([*text, *optional, *values]) if name in self._frame]
        try:
            frame = pd.read_parquet(self.path, columns=stored)
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path} is a damaged Parquet file ({error}); copy it again.") from None
        return FrameTable(frame, str(self.path)).read(text, values, optional)


def open_long_table(path: str | Path, expected: Iterable[str]) -> Table | None:
    """None if the file is short, or of a kind that can only be read whole."""
    file = existing(path)
    if not file.is_file() or file.stat().st_size < _LONG_BYTES:
        return None
    with open_bytes(file) as stream:
        is_parquet = stream.read(4) == b"PAR1"
    if is_parquet:
        parquet = optional_module("pyarrow.parquet", "parquet", f"Reading {path}")
        try:
            empty = parquet.read_schema(file).empty_table().to_pandas()
        except (OSError, ValueError):
            return None
        return LongParquet(file, empty) if empty.index.name or empty.index.dtype.kind in "iu" else None
    pieces = text_pieces(path)
    first = next(pieces)
    return LongTable(path, expected, first) if next(pieces, None) else None
