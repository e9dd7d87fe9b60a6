"""Lines of delimited text, split into cells. Every row must have the header's number of fields."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError

_LINES_AT_ONCE = 4096
_NEWLINE = ord("\n")


class Dialect(NamedTuple):
    path: object
    """For messages."""
    delimiter: str
    """A space stands for any run of spaces and tabs."""
    width: int
    """The header's number of fields."""
    least_width: int
    """A row may leave out the unnamed columns after this many."""
    is_verbatim: bool = False
    """If not, spaces before a cell, blank rows and comments are passed over."""


class Fields(NamedTuple):
    """The cells of some rows, as spans of one buffer, so that only the columns that are used become objects."""

    text: np.ndarray
    """UTF-8. One byte, which belongs to no cell, follows each cell."""
    starts: np.ndarray
    """For each row."""
    ends: np.ndarray
    """Rows x columns."""
    lines: np.ndarray
    """Each row's line in its file, from 1."""

    def take(self, rows: np.ndarray) -> "Fields":
        return Fields(self.text, self.starts[rows], self.ends[rows], self.lines[rows])

    def spans(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        starts = self.ends[:, column - 1] + 1 if column else self.starts
        return starts, self.ends[:, column].copy()

    def joined(self, column: int, rows: np.ndarray | slice = slice(None)) -> str:
        """A column's cells, each followed by NUL."""
        starts, ends = (edges[rows] for edges in self.spans(column))
        sizes = ends - starts + 1
        new_ends = np.cumsum(sizes)
        gathered = self.text[np.arange(sizes.sum()) + np.repeat(ends + 1 - new_ends, sizes)]
        gathered[new_ends - 1] = 0
        return gathered.tobytes().decode()

    def cells(self, column: int, rows: np.ndarray | slice = slice(None)) -> list[str]:
        return self.joined(column, rows).split("\0")[:-1]

    def plain_numbers(self, column: int) -> np.ndarray:
        """NaN for NA, and infinity for any other cell that is not a plain decimal number."""
        from pyspacrt.kernels.files.numbers import parse_numbers

        return parse_numbers(self.text, *self.spans(column))


def csv_rows(lines: Iterable[str], delimiter: str, is_verbatim: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=not is_verbatim)


def split_fields(text: str, first_line: int, dialect: Dialect) -> Fields:
    """`text` has whole lines, of which the first is the file's `first_line`."""
    text = text if text.endswith("\n") or not text else text + "\n"
    if dialect.delimiter == " " and '"' not in text and any(mark in text for mark in ("\t", "  ", " \n", "\n ")):
        text = re.sub("[ \t]+", " ", text).replace(" \n", "\n").replace("\n ", "\n").lstrip(" ")
    if (fields := _regular_fields(text, first_line, dialect)) is not None:
        return fields
    numbers: list[int] = []
    stretches = []
    for line_numbers, cells in _stretches(text.split("\n")[:-1], first_line, dialect):
        numbers += line_numbers
        stretches.append("\0".join([*cells, ""]).encode())
    data = np.frombuffer(b"".join(stretches), np.uint8)
    return _between(data, np.flatnonzero(data == 0), dialect.width, np.array(numbers, dtype=np.int64))


def _between(data: np.ndarray, separators: np.ndarray, width: int, lines: np.ndarray) -> Fields:
    ends = separators.reshape(-1, width)
    return Fields(data, np.append(0, ends[:, -1] + 1)[:-1], ends, lines)


def _regular_fields(text: str, first_line: int, dialect: Dialect) -> Fields | None:
    """None unless each line is a row, with one delimiter between its cells and nothing else."""
    if '"' in text or "\r" in text:
        return None
    data = np.frombuffer(text.encode(), np.uint8)
    separators = np.flatnonzero((data == ord(dialect.delimiter)) | (data == _NEWLINE))
    count = text.count("\n")
    if separators.size != count * dialect.width:
        return None
    fields = _between(data, separators, dialect.width, first_line + np.arange(count))
    may_be_no_rows = np.isin(data[fields.starts], list(f"#\n {dialect.delimiter}".encode())).any()
    if (may_be_no_rows and not dialect.is_verbatim) or (data[fields.ends[:, -1]] != _NEWLINE).any():
        return None
    return fields


def _stretches(lines: list[str], first_line: int, dialect: Dialect) -> Iterator[tuple[list[int], list[str]]]:
    """Line numbers and all their cells, a few thousand rows at a time."""
    rows = _checked_rows(lines, first_line, dialect)
    while some := dict(islice(rows, _LINES_AT_ONCE)):
        yield list(some), list(chain.from_iterable(some.values()))


def _checked_rows(lines: list[str], first_line: int, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    path, delimiter, width, least_width, is_verbatim = dialect
    reader = csv_rows(lines, delimiter, is_verbatim)
    end = 0
    try:
        for row in reader:
            start, end = end, reader.line_num  # type: ignore[attr-defined]
            if not is_verbatim and _is_blank_or_comment(row, width):
                continue
            if end > start + 1 and _are_rows(lines[start:end], dialect):
                raise InputError(
                    f"{path}, line {first_line + start} has a stray quote, which would join it to the next "
                    f"{end - start - 1:,} rows. Remove it."
                )
            if len(row) != width:
                if len(row) < least_width or any(map(str.strip, row[width:])):
                    raise InputError(
                        f"{path}, line {first_line + start} has {len(row)} fields but the header has {width}. Look "
                        "for a stray separator or quote, an empty cell among spaces, or a truncated file."
                    )
                row = (row + [""] * width)[:width]
            yield first_line + start, row
    except csv.Error as error:
        raise InputError(f"{path}, line {first_line + end} cannot be read ({error}); look for a stray quote.") from None


def _is_blank_or_comment(row: list[str], width: int) -> bool:
    return not "".join(row).strip() or (row[0].startswith("#") and not any(row[1:]) and width > 1)


def _are_rows(lines: list[str], dialect: Dialect) -> bool:
    """Whether each line that a quoted cell spans is as wide as the header. With two columns, that may be chance."""
    separator = None if dialect.delimiter == " " else dialect.delimiter
    return (dialect.width > 2 or len(lines) > 3) and all(len(line.split(separator)) == dialect.width for line in lines)
