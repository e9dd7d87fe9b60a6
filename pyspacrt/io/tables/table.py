"""The one reader for users' tables. Cells are text until a caller asks for values."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.cells import decimal_marks, has_words, label, parse_values, unescaped
from pyspacrt.io.text import read_text
from pyspacrt.kernels.files.numbers import parse_numbers

_DELIMITERS = ("\t", ";", ",", "|", " ")
ROW_NAMES = "(row names)"
_LINES_AT_ONCE, _LEAST_PLAIN_BYTES = 4096, 1 << 18


def normalised(name: str) -> str:
    """Header names match whatever their case, spacing or leading #."""
    return re.sub(r"[\s_.\-]+", "_", name.strip().lstrip("#").strip()).casefold()


def find_column(columns: Sequence[str], name: str, where: object) -> str | None:
    matches = [column for column in columns if column == name] or [
        column for column in columns if normalised(column) == normalised(name)
    ]
    if len(matches) > 1:
        raise InputError(f"{where} has {len(matches)} columns named {name!r}; rename all but one.")
    return matches[0] if matches else None


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


class Layout(NamedTuple):
    delimiter: str
    line: int
    """The header's, from 0."""
    names: list[str]


def find_layout(lines: list[str], expected: Iterable[str], path: object) -> Layout:
    """`expected` names, of which some should be present, help to find the header under a title."""
    try:
        scored = list(_scored_layouts(lines, set(map(normalised, expected))))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}).") from None
    if not scored:
        raise InputError(f"{path} is empty; it needs a header and at least one row.")
    return max(scored, key=itemgetter(0))[1]


def _scored_layouts(lines: list[str], expected: set[str]) -> Iterator[tuple[tuple, Layout]]:
    """Each delimiter with each early line as the header, scored by how well the lines below agree."""
    not_blank = ((number, line) for number, line in enumerate(lines) if line.strip(' \t,;|"'))
    sample = list(islice(not_blank, 80))
    for preference, delimiter in enumerate(_DELIMITERS):
        rows = [[cell.strip() for cell in next(_split([line], delimiter))] for _, line in sample]
        for place, names in enumerate(rows[:30]):
            below = rows[place + 1 :] or [names]
            widths = [len(row) for row in below]
            if set(widths) == {len(names) + 1}:
                # R's write.table leaves out the heading of its row names. Other programs end each row with a delimiter.
                has_row_names = any(row[-1] for row in below)
                names = ["", *names] if has_row_names else [*names, ""]
            found = len(expected & set(map(normalised, names)))
            named = sum(map(bool, names))
            could_be_header = named > 1 or len(names) == 1 or found > 0
            agrees = could_be_header and widths.count(len(names)) > len(widths) / 2
            score = found, agrees, len(names) > 1, -place, named, -preference
            yield score, Layout(delimiter, sample[place][0], names)


class Table:
    """`expected` is as for `find_layout`.

    A long file may be read in pieces: `first_piece` is its start, and `move_to` takes each further one.
    """

    def __init__(self, path: str | Path, expected: Iterable[str] = (), first_piece: str | None = None) -> None:
        self.path = Path(path)
        self._lines_before = 0
        self._lines = (read_text(path) if first_piece is None else first_piece).rstrip("\n").split("\n")
        self._delimiter, self._header_line, self._names = find_layout(self._lines, expected, path)
        if self._names[0] in ("", "Unnamed: 0"):
            self._names[0] = ROW_NAMES
        self.row_names = ROW_NAMES if ROW_NAMES in self._names else None
        self.columns = [name for name in self._names if name not in ("", ROW_NAMES)]

    def move_to(self, piece: str) -> None:
        self._lines_before += len(self._lines)
        self._lines, self._header_line = piece.removesuffix("\n").split("\n"), -1

    def find(self, *aliases: str) -> str | None:
        return next(filter(None, (find_column(self.columns, alias, self.path) for alias in aliases)), None)

    def column(self, *aliases: str) -> str:
        name = self.find(*aliases)
        if name is None:
            known = _checks.some(self.columns, 15)
            raise InputError(f"{self.path} has no column {aliases[0]!r}. Its header has {known}.")
        return name

    def read(self, text: Sequence[str] = (), values: Sequence[str] = (), optional: Sequence[str] = ()) -> pd.DataFrame:
        """Indexed by line number. `values` become numbers where they are numeric, with NaN for missing.

        `optional` is text that may be empty.
        """
        names = list(dict.fromkeys([*text, *optional, *values]))
        with contextlib.suppress(ValueError):
            return self._read_plain(names, [*text, *optional], optional)
        cells: dict[str, list[str]] = {name: [] for name in names}
        numbers: list[int] = []
        for line_numbers, flat in self._chunks():
            numbers += (self._lines_before + number for number in line_numbers)
            for name in names:
                cells[name] += flat[self._names.index(name) :: len(self._names)]
        if not (numbers or self._lines_before):
            raise InputError(f"{self.path} has a header but no rows.")
        columns = {}
        for name in names:
            where = f"{self.path}, column {name!r}"
            if name in text or name in optional:
                columns[name] = np.array([unescaped(label(cell)) for cell in cells[name]], dtype=object)
                if name in text and (blank := columns[name] == "").any():
                    raise InputError(f"{where} is empty on line {numbers[blank.argmax()]}; fill it in or drop the row.")
            else:
                columns[name] = self._parsed(name, cells[name], numbers)
        return pd.DataFrame(columns, index=np.array(numbers))

    def _parsed(self, name: str, cells: list[str], lines: Sequence[int]) -> np.ndarray:
        return parse_values(cells, self._marks, self._delimiter == ";", f"{self.path}, column {name!r}", lines)

    def _columns_with_words(self, names: Sequence[str]) -> list[str]:
        """Those of them whose first rows are not all numbers or missing."""
        rows = [next(_split([line], self._delimiter)) for line in self._lines[self._header_line + 1 :][:100]]
        columns = dict(
            zip(self._names, zip(*(row for row in rows if len(row) >= len(self._names)), strict=False), strict=False)
        )
        return [name for name in names if has_words(columns.get(name, ()))]

    @cached_property
    def _marks(self) -> set[str]:
        """From the first rows' columns of numbers; a list such as 1,2 among text is no evidence."""
        rows = (next(_split([line], self._delimiter)) for line in self._lines[self._header_line + 1 :][:100])
        columns = zip(*(row for row in rows if len(row) >= len(self._names)), strict=False)
        numeric = (column for column in columns if not re.search(r"(?i)[b-df-mo-z]|,\d+,\d\d?\b", " ".join(column)))
        return decimal_marks(chain.from_iterable(numeric))

    def _needs_care(self, joined: str) -> bool:
        """Whether lines, each between two newlines, have anything but one delimiter between cells."""
        marks = ['"', *(("  ", "\t", " \n") if self._delimiter == " " else ())]
        return any(mark in joined for mark in marks) or bool(re.search(f"\n[#\n {self._delimiter}]", joined))

    def _read_plain(self, names: list[str], text: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
        """A long, regular table of IDs and numbers, quickly. Raises ValueError for any other."""
        lines = self._lines[self._header_line + 1 :]
        numeric = [name for name in names if name not in text]
        joined = "\n".join(["", *lines, ""])
        is_short = len(lines) < _LINES_AT_ONCE and len(joined) < _LEAST_PLAIN_BYTES
        if is_short or self._delimiter == ";" or self._needs_care(joined) or "," in self._marks:
            raise ValueError
        if "'" in joined:  # A label may be escaped.
            raise ValueError
        place_of = {name: place for place, name in enumerate(numeric)}
        places = np.array([place_of.get(name, -1) for name in self._names])
        values = np.empty((len(numeric), len(lines)))
        if not parse_numbers(np.frombuffer(joined.encode(), np.uint8)[1:], ord(self._delimiter), places, values):
            raise ValueError
        columns = dict(zip(numeric, values, strict=True))
        for name in [*text, *(numeric[k] for k in np.flatnonzero(np.isinf(values).any(axis=1)))]:
            rows = range(len(lines)) if name in text else np.flatnonzero(np.isinf(columns[name])).tolist()
            place = self._names.index(name)
            cells = [lines[row].split(self._delimiter, place + 1)[place].strip() for row in rows]
            if name in text:
                columns[name] = np.array(cells if joined.isascii() else list(map(label, cells)), dtype=object)
            else:
                columns[name][rows] = [float(cell.replace("_", "?") or "nan") for cell in cells]
            if name in text and name not in optional and not all(columns[name]):
                raise ValueError
        return pd.DataFrame(
            {name: columns[name] for name in names},
            index=np.arange(len(lines)) + self._lines_before + self._header_line + 2,
        )

    def _chunks(self) -> Iterator[tuple[Sequence[int], list[str]]]:
        """Line numbers and all their cells, a few thousand lines at a time."""
        start = self._header_line + 1
        while start < len(self._lines):
            lines = self._lines[start : start + _LINES_AT_ONCE]
            counts = {line.count(self._delimiter) for line in lines}
            if counts == {len(self._names) - 1} and not self._needs_care("\n".join(["", *lines, ""])):
                yield (range(start + 1, start + 1 + len(lines)), self._delimiter.join(lines).split(self._delimiter))
                start += len(lines)
            else:
                rows, start = self._careful_rows(start)
                yield list(rows), list(chain.from_iterable(rows.values()))

    def _careful_rows(self, start: int) -> tuple[dict[int, list[str]], int]:
        width = len(self._names)
        rows = {}
        reader = _split(islice(self._lines, start, None), self._delimiter)
        number = start
        try:
            for row in islice(reader, _LINES_AT_ONCE):
                first, number = number + 1, start + reader.line_num  # type: ignore[attr-defined]
                if not "".join(row).strip() or (row[0].startswith("#") and not any(row[1:]) and width > 1):
                    continue
                if len(row) < width - self._names[::-1].index(self.columns[-1]) or any(map(str.strip, row[width:])):
                    raise InputError(
                        f"{self.path}, line {self._lines_before + first} has {len(row)} fields but the header has "
                        f"{width}. Look for a stray separator or quote, or a file that was cut short."
                    )
                rows[first] = (row + [""] * width)[:width]
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {self._lines_before + number + 1} cannot be read ({error}); look for a stray quote."
            ) from None
        return rows, number


def require_unique(labels: pd.Series | pd.Index, what: str, where: object) -> None:
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if not index.is_unique:
        repeated = _checks.some(index[index.duplicated()].unique())
        raise InputError(f"{where} has duplicate {what}: {repeated}. Each must appear once.")
