"""A table that is too long to hold. Each `read` goes through its file, and keeps only the columns asked for."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.text import blaming, existing, open_bytes, text_pieces

_LONG_BYTES = 4 << 20


class LongTable(Table):
    def __init__(self, path: str | Path, expected: Iterable[str], first_piece: str | None = None) -> None:
        super().__init__(path, expected, next(text_pieces(path)) if first_piece is None else first_piece)
        self._body = ""

    def pieces(self, size: int | None = None) -> Iterator[Table]:
        """All the rows, as tables of about `size` bytes. None is empty."""
        next_line = 1
        for text in text_pieces(self.path, size):
            # The header is in the first piece.
            body = "".join(text.split("\n", self._first_line - 1)[self._first_line - 1 :]) if next_line == 1 else text
            piece = self._with_body(body, max(next_line, self._first_line))
            next_line += text.count("\n")
            if len(piece):
                yield piece

    def head(self, count: int) -> Table:
        """The first rows."""
        first = next(self.pieces(), None) or self._with_body("", self._first_line)
        return first.take(np.arange(min(count, len(first))))

    def _with_body(self, body: str, first_line: int) -> Table:
        piece = Table.__new__(Table)
        vars(piece).update(vars(self), _marks=self._marks, _body=body, _first_line=first_line)
        return piece

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        # Whether a column holds labels, or numbers with a slip, is judged on all of it.
        labels = self._columns_with_words(values)
        while True:
            numbers = [name for name in values if name not in labels]
            frames = [piece.read(text, numbers, [*optional, *labels]) for piece in self.pieces()]
            if not frames:
                raise InputError(f"{self.path} has a header but no rows.")
            late = [name for name in numbers if any(frame[name].dtype.kind != "f" for frame in frames)]
            if not set(late) - {*text, *optional}:
                break
            labels += late
        lines = np.concatenate([frame.index for frame in frames])
        columns = {name: np.concatenate([frame[name].to_numpy() for frame in frames]) for name in frames[0]}
        for name in labels:
            columns[name] = self._parsed(name, columns[name].tolist(), lines)
        return pd.DataFrame({name: columns[name] for name in (*text, *optional, *values)}, index=lines, copy=False)


class LongParquet(FrameTable):
    def __init__(self, path: Path, empty: pd.DataFrame) -> None:
        super().__init__(empty, str(path))

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        stored = [name for name in dict.fromkeys([*text, *optional, *values]) if name in self._frame]
        with blaming(self.path, "a Parquet file"):
            frame = pd.read_parquet(self.path, columns=stored)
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
        with blaming(path, "a Parquet file"):
            empty = parquet.read_schema(file).empty_table().to_pandas()
        return LongParquet(file, empty) if empty.index.name or empty.index.dtype.kind in "iu" else None
    pieces = text_pieces(path)
    first = next(pieces)
    return LongTable(path, expected, first) if next(pieces, None) else None
