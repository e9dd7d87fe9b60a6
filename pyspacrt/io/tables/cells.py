"""A column of text cells, as numbers where it is numeric."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from pyspacrt._checks import InputError

_MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>"}
_WORDS = {"true": "1", "false": "0"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_DECORATED = re.compile(r"[$€£(<>]*\s*[+-]?[\d.,]+\s*[%$€£)-]?")
_FORMULA = re.compile(r"'*([=@\t\r]|[+-].)", re.DOTALL)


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


def parse_values(cells: list[str], marks: set[str], semicolons: bool, where: str, lines: Sequence[int]) -> np.ndarray:
    """Floats, or text with None for missing. A column that is numeric but for a few cells is an error.

    `marks` are the table's `decimal_marks`, which settle 1.234 and 1,234 where the column itself does not.
    """
    # float() would read the label 1_1 as 11.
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
        return InputError(f"{where}, line {lines[row]}: {cells[row].strip()!r} {cause}")

    if words := present - numeric:
        count = sum(forms[cell] in words for cell in cells)
        if (
            (len(numeric) > 10 and count < len(cells) / 2)
            or count < len(cells) / 50
            or all(map(_DECORATED.fullmatch, words))
        ):
            raise refuse(words, "is not a plain number. Correct it, or write NA if it is missing.")
        _warn_of_misspelling({label(cell) for cell, form in forms.items() if form not in _MISSING}, where)
        return np.array([None if forms[cell] in _MISSING else label(cell) for cell in cells], dtype=object)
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


def _warn_of_misspelling(labels: set[str], where: str) -> None:
    """Only a warning, since alleles and some codes do differ by case alone."""
    seen: dict[str, str] = {}
    for label in sorted(labels):
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if seen.setdefault(key, label) != label:
            warnings.warn(
                f"{where} has both {seen[key]!r} and {label!r}, which count as two levels. If they are one, spell "
                "them alike.",
                stacklevel=2,
            )
            return


def _tidy(cell: str) -> str:
    form = cell.strip().casefold().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?", form):
        form = re.sub(r"[ '\u2019\u00a0\u202f]", "", form)
    return _WORDS.get(form, form)
