"""The one reader for users' tables. Cells are text until a caller asks for values."""

import contextlib
import copy
import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.cells import ColumnPlace, decimal_marks, has_words, label, parse_values, plain_number, unescaped
from pyspacrt.io.tables.fields import Dialect, Fields, csv_rows, split_fields
from pyspacrt.io.text import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
ROW_NAMES = "(row names)"
LEAST_COMPILED_BYTES = 1 << 16
"""Python reads the numbers of a shorter table sooner than a kernel is loaded."""
_FIRST_ROWS = 100
"""These show which columns hold words, and which mark is for decimals."""
Rewrite = Callable[[str], str]


@lru_cache(maxsize=1 << 14)  # A table of expression has thousands of headings, and each search visits them all.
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


class Layout(NamedTuple):
    delimiter: str
    line: int
    """The header's, from 0."""
    names: list[str]


def find_layout(lines: Iterable[str], expected: Iterable[str], path: object) -> Layout:
    """`expected` names, of which some should be present, help to find the header under a title."""
    try:
        scored = list(_scored_layouts(lines, set(map(normalised, expected))))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}).") from None
    if not scored:
        raise InputError(f"{path} is empty; it needs a header and at least one row.")
    return max(scored, key=itemgetter(0))[1]


def _scored_layouts(lines: Iterable[str], expected: set[str]) -> Iterator[tuple[tuple, Layout]]:
    """Each delimiter with each early line as the header, scored by how well the lines below agree."""
    not_blank = ((number, line) for number, line in enumerate(lines) if line.strip(' \t,;|"'))
    # VCF and REGENIE put any number of lines that start with ## above the header.
    sample = list(islice(((number, line) for number, line in not_blank if line[:2] != "##"), 80))
    for preference, delimiter in enumerate(_DELIMITERS):
        rows = [[cell.strip() for cell in next(csv_rows([line], delimiter))] for _, line in sample]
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


def _lines_of(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


class Table:
    """`expected` is as for `find_layout`. A long file is opened from its `first_piece` alone; see `LongTable`."""

    def __init__(self, path: str | Path, expected: Iterable[str] = (), first_piece: str | None = None) -> None:
        self.path = Path(path)
        text = read_text(path) if first_piece is None else first_piece
        delimiter, header_line, names = find_layout(_lines_of(text), expected, path)
        self._names = list(map(unescaped, names))
        if self._names[0] in ("", "Unnamed: 0"):  # R and pandas write row names without a heading.
            self._names[0] = ROW_NAMES
        self.row_names = ROW_NAMES if ROW_NAMES in self._names else None
        self.columns = [name for name in self._names if name not in ("", ROW_NAMES)]
        # A spreadsheet may add empty columns after the last named one.
        last_named = max(place for place, name in enumerate(self._names) if name)
        self._dialect = Dialect(self.path, delimiter, len(names), last_named + 1)
        *self.preamble, header = islice(_lines_of(text), header_line + 1)
        """The lines above the header."""
        body_start = sum(len(line) + 1 for line in (*self.preamble, header))
        self._body = text[body_start:]
        self._first_line = header_line + 2
        """The number of the body's first line, counting from 1."""

        self._first_columns: list[tuple[str, ...]] = []
        """Each column's cells in the first few complete rows."""
        first_lines = islice(_lines_of(self._body), _FIRST_ROWS)
        with contextlib.suppress(csv.Error):  # Reading the rows says where.
            rows = [next(csv_rows([line], delimiter)) for line in first_lines]
            complete_rows = [row for row in rows if len(row) >= len(names)]
            self._first_columns = list(zip(*complete_rows, strict=False))

    @cached_property
    def _fields(self) -> Fields:
        fields = split_fields(self._body, self._first_line, self._dialect)
        self._body = ""
        return fields

    def __len__(self) -> int:
        return self._fields.lines.size

    def __bool__(self) -> bool:
        return True

    @property
    def lines(self) -> np.ndarray:
        """Each row's number, as messages give it."""
        return self._fields.lines

    def take(self, rows: np.ndarray) -> Self:
        """The same table with only these rows."""
        fields = self._fields.take(rows)
        taken = copy.copy(self)
        taken._fields = fields
        return taken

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
        if len(self) == 0:
            raise InputError(f"{self.path} has a header but no rows.")
        columns = {}
        for name in dict.fromkeys([*text, *optional, *values]):
            columns[name] = self.labels(name) if name in text or name in optional else self._values(name)
            if name in text and (blank := columns[name] == "").any():
                raise InputError(
                    f"{self.path}, column {name!r} is empty on line {self.lines[blank.argmax()]}; fill it in or drop "
                    "the row."
                )
        return pd.DataFrame(columns, index=self.lines)

    def labels(self, name: str) -> np.ndarray:
        """A column as text, without spaces around it."""
        joined = self._fields.joined(self._names.index(name))
        cells = joined.split("\0")[:-1]
        if not joined.isascii() or any(mark in joined for mark in "' \t\n\v\f"):
            cells = [unescaped(label(cell)) for cell in cells]
        return np.fromiter(cells, object, len(cells))

    def numbers(self, name: str, rewrite: Rewrite = str) -> np.ndarray:
        """A column that must be numeric. `rewrite` gets each cell that is not a plain number, before it is read."""
        return self._values(name, rewrite, must_be_numeric=True)

    def _values(self, name: str, rewrite: Rewrite = str, must_be_numeric: bool = False) -> np.ndarray:
        place = self._names.index(name)
        has_points = self._dialect.delimiter != ";" and "," not in self._marks
        if has_points and self._fields.text.size >= LEAST_COMPILED_BYTES:
            values = self._fields.plain_numbers(place)
            others = np.flatnonzero(np.isinf(values))
            cells = self._fields.cells(place, others)
            with contextlib.suppress(ValueError):
                read = {cell: plain_number(rewrite(cell)) for cell in set(cells)}
                values[others] = [read[cell] for cell in cells]
                return values
        return self._parsed(name, list(map(rewrite, self._fields.cells(place))), self.lines, must_be_numeric)

    def _parsed(self, name: str, cells: list[str], lines: np.ndarray, must_be_numeric: bool = False) -> np.ndarray:
        semicolons = self._dialect.delimiter == ";"
        return parse_values(cells, self._marks, semicolons, ColumnPlace(self.path, name, lines), must_be_numeric)

    def _columns_with_words(self, names: Sequence[str]) -> list[str]:
        """Those of them whose first rows are not all numbers or missing."""
        columns = dict(zip(self._names, self._first_columns, strict=False))
        return [name for name in names if has_words(columns.get(name, ()))]

    @cached_property
    def _marks(self) -> set[str]:
        """From the first rows' columns of numbers; a list such as 1,2 among text is no evidence."""
        has_text = re.compile(r"(?i)[b-df-mo-z]|,\d+,\d\d?\b").search
        numeric = (column for column in self._first_columns if not has_text(" ".join(column)))
        return decimal_marks(chain.from_iterable(numeric))


def require_unique(labels: pd.Series | pd.Index, what: str, where: object) -> None:
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if not index.is_unique:
        repeated = _checks.some(index[index.duplicated()].unique())
        raise InputError(f"{where} has duplicate {what}: {repeated}. Each must appear once.")
