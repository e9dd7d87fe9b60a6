"""A column of text cells, as numbers where it is numeric."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError, warn_of_misspelling

_MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "#na", "<na>"}
_WORDS = {"true": "1", "false": "0", "-nan": "nan"}
_MOST_NUMBERED_LABELS = 10
"""A column with more distinct numbers is taken for a measurement."""
_CELLS_TO_A_STRAY_WORD = 50
"""Words that are rarer than this among numbers are taken for mistakes."""
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_DECORATED = re.compile(r"[$€£(<>]*\s*[+-]?[\d.,]+\s*[%$€£)-]?")
_FORMULA = re.compile(r"'*([=@\t\r]|[+-].)", re.DOTALL)


class ColumnPlace(NamedTuple):
    """For messages."""

    path: object
    name: str
    lines: np.ndarray


def escaped(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescaped(text: str) -> str:
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def label(cell: str) -> str:
    return cell.strip().replace("\u00a0", " ")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of the point and the comma some number uses in a way that can only mark decimals."""
    forms = {_tidy(cell) for cell in set(cells)}
    marks = set()
    for form in forms:
        if _DECIMAL_COMMA.fullmatch(form) and not _COMMA_GROUPS.fullmatch(form):
            marks.add(",")
        elif "." in form and (_PLAIN.fullmatch(form) or _COMMA_GROUPS.fullmatch(form)):
            marks.update(() if _POINT_GROUPS.fullmatch(form) else ".")
    return marks


def has_words(cells: Iterable[str]) -> bool:
    """Whether any is neither a plain number nor missing."""
    return any(form not in _MISSING and not _PLAIN.fullmatch(form) for form in map(_tidy, set(cells)))


def plain_number(cell: str) -> float:
    """NaN if it is missing. Raises ValueError for anything else that Python would not write as a number."""
    # float() would read the label 1_1 as 11.
    return np.nan if cell.strip().casefold() in _MISSING else float(cell.replace("_", "?"))


def parse_values(
    cells: list[str], marks: set[str], semicolons: bool, place: ColumnPlace, must_be_numeric: bool = False
) -> np.ndarray:
    """Floats, or text with None for missing. A column that is numeric but for a few cells is an error.

    `marks` are the table's `decimal_marks`, which settle 1.234 and 1,234 where the column itself does not.
    """
    # Most columns are as Python writes numbers. float() would read the label 1_1 as 11.
    if not semicolons and "," not in marks and "_" not in "".join(cells):
        with contextlib.suppress(ValueError):
            return np.array([np.nan if cell == "NA" else float(cell) for cell in cells])
    column = _WrittenColumn(cells, place)
    if not column.words:
        return column.numbers(column.has_decimal_comma(marks, semicolons))
    if must_be_numeric or column.has_stray_words():
        raise column.error(column.words, "is not a plain number. Correct it, or write NA if it is missing.")
    return column.labels()


class _WrittenColumn:
    """A column's cells, sorted by how they are written. A cell's *form* is its tidied text."""

    def __init__(self, cells: list[str], place: ColumnPlace) -> None:
        self._cells = cells
        self._place = place
        self._forms = {cell: _tidy(cell) for cell in set(cells)}
        present = set(self._forms.values()) - _MISSING
        # These overlap: 1,234 may have a decimal comma, or a comma between thousands.
        self._decimal_commas = set(filter(_DECIMAL_COMMA.fullmatch, present))
        self._comma_groups = set(filter(_COMMA_GROUPS.fullmatch, present))
        self._point_groups = set(filter(_POINT_GROUPS.fullmatch, present))
        plain = set(filter(_PLAIN.fullmatch, present))
        self._numeric = self._decimal_commas | self._comma_groups | self._point_groups | plain
        self.words = present - self._numeric

    def error(self, bad_forms: set[str], cause: str) -> InputError:
        """It names the first cell that has one of these forms."""
        path, name, lines = self._place
        row = next(k for k, cell in enumerate(self._cells) if self._forms[cell] in bad_forms)
        return InputError(f"{path}, column {name!r}, line {lines[row]}: {self._cells[row].strip()!r} {cause}")

    def has_stray_words(self) -> bool:
        """Whether the words are mistakes in a column of numbers, and not labels."""
        n_words = sum(self._forms[cell] in self.words for cell in self._cells)
        is_mostly_measured = len(self._numeric) > _MOST_NUMBERED_LABELS and n_words < len(self._cells) / 2
        are_rare = n_words < len(self._cells) / _CELLS_TO_A_STRAY_WORD
        return is_mostly_measured or are_rare or all(map(_DECORATED.fullmatch, self.words))

    def has_decimal_comma(self, marks: set[str], semicolons: bool) -> bool:
        """By the column's own unambiguous cells; failing those, by the table's marks; and then by its separator."""
        commas, points = self._decimal_commas, self._point_groups
        shows_comma = (commas - self._comma_groups) | {form for form in points if form.count(".") > 1}
        shows_point = {form for form in self._numeric - commas - points if "." in form} | (self._comma_groups - commas)
        if shows_comma and shows_point:
            raise self.error(shows_point, "has a decimal point, but other rows have decimal commas. Use one of them.")
        if shows_comma or shows_point:
            return bool(shows_comma)
        if len(marks) == 1:
            return "," in marks
        if semicolons and not marks and not points:
            return True
        unclear = commas | points if semicolons or marks else commas
        if unclear:
            raise self.error(unclear, "is ambiguous: it could have decimals or thousands. Write 1234, or 1.2340.")
        return False

    def numbers(self, has_decimal_comma: bool) -> np.ndarray:
        thousands, decimal = (".", ",") if has_decimal_comma else (",", ".")
        values = {form: float(form.replace(thousands, "").replace(decimal, ".")) for form in self._numeric}
        return np.array([values.get(self._forms[cell], np.nan) for cell in self._cells])

    def labels(self) -> np.ndarray:
        _, name, _ = self._place
        present = {cell: label(cell) for cell, form in self._forms.items() if form not in _MISSING}
        warn_of_misspelling(set(present.values()), name)
        return np.array([unescaped(present[cell]) if cell in present else None for cell in self._cells], dtype=object)


def _tidy(cell: str) -> str:
    form = cell.strip().casefold().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?", form):
        form = re.sub(r"[ '\u2019\u00a0\u202f]", "", form)
    return _WORDS.get(form, form)
