"""A column of text cells, as numbers where it is numeric."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from pyspacrt._checks import InputError

_MISSING = {"", "na", "n/a", "nan", "null", ".", "#n/a", "<na>"}
_WORDS = {"true": "1", "false": "0"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+(e[+-]?\d+)?")
_COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_DECORATED = re.compile(r"[$€£(<>]*\s*[+-]?[\d.,]+\s*[%$€£)-]?")


def parse_values(cells: list[str], semicolons: bool, where: str, lines: Sequence[int]) -> np.ndarray:
    """Floats, or text with None for missing. A column that is numeric but for a few cells is an error."""
    # float() would read the label 1_1 as 11.
    if not semicolons and "_" not in "".join(cells):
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
        return np.array([None if forms[cell] in _MISSING else cell.strip() for cell in cells], dtype=object)
    decimal_points = {form for form in numeric - commas - points if "." in form}
    decimal_comma = bool(commas - grouped) or (semicolons and bool(commas) and not decimal_points)
    if decimal_comma and (clash := decimal_points | (grouped - commas)):
        raise refuse(clash, "has a decimal point, but other rows have decimal commas. Use one of them.")
    ambiguous = commas if not (decimal_comma or decimal_points or grouped - commas) else set()
    if ambiguous:
        raise refuse(ambiguous, "is ambiguous: its comma could mark decimals or thousands. Write 1234 or 1.234.")
    decimal_comma |= any(form.count(".") > 1 for form in points)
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
