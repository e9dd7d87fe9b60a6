"""A column of text cells, as numbers where it is numeric."""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError, warn_of_misspelling

_MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "#na", "<na>"}
_WORDS = {"true": "1", "false": "0", "-nan": "nan"}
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
    path, name, lines = place
    if not semicolons and "," not in marks and "_" not in "".join(cells):
        with contextlib.suppress(ValueError):
            return np.array([np.nan if cell == "NA" else float(cell) for cell in cells])
    forms = {cell: _tidy(cell) for cell in set(cells)}
    present = set(forms.values()) - _MISSING
    commas = {form for form in present if _DECIMAL_COMMA.fullmatch(form)}
    grouped = {form for form in present if _COMMA_GROUPS.fullmatch(form)}
    points = {form for form in present if _POINT_GROUPS.fullmatch(form)}
    numeric = commas | grouped | points | {form for form in present if _PLAIN.fullmatch(form)}

    def refuse(bad: set[str], cause: str) -> InputError:
        row = next(k for k, cell in enumerate(cells) if forms[cell] in bad)
        return InputError(f"{path}, column {name!r}, line {lines[row]}: {cells[row].strip()!r} {cause}")

    if words := present - numeric:
        count = sum(forms[cell] in words for cell in cells)
        if (
            must_be_numeric
            or (len(numeric) > 10 and count < len(cells) / 2)
            or count < len(cells) / 50
            or all(map(_DECORATED.fullmatch, words))
        ):
            raise refuse(words, "is not a plain number. Correct it, or write NA if it is missing.")
        warn_of_misspelling({label(cell) for cell, form in forms.items() if form not in _MISSING}, name)
        return np.array([None if forms[cell] in _MISSING else unescaped(label(cell)) for cell in cells], dtype=object)
    shows_comma = (commas - grouped) | {form for form in points if form.count(".") > 1}
    shows_point = {form for form in numeric - commas - points if "." in form} | (grouped - commas)
    if shows_comma and shows_point:
        raise refuse(shows_point, "has a decimal point, but other rows have decimal commas. Use one of them.")
    if shows_comma or shows_point:
        decimal_comma = bool(shows_comma)
    elif len(marks) == 1:
        decimal_comma = "," in marks
    else:
        decimal_comma = semicolons and not marks and not points
        if unclear := set() if decimal_comma else commas | (points if semicolons or marks else set()):
            raise refuse(unclear, "is ambiguous: it could have decimals or thousands. Write 1234, or 1.2340.")
    numbers = {
        form: float(form.replace(".", "").replace(",", ".") if decimal_comma else form.replace(",", ""))
        for form in numeric
    }
    return np.array([numbers.get(forms[cell], np.nan) for cell in cells])


def _tidy(cell: str) -> str:
    form = cell.strip().casefold().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?", form):
        form = re.sub(r"[ '\u2019\u00a0\u202f]", "", form)
    return _WORDS.get(form, form)
