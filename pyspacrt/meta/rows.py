"""Some rows of one study, with their columns by role, and a count of the rows that are left out.

A *role* is what a column means, such as "beta" or "effect_allele", whatever its heading. `layouts` finds the roles, and
`tools` and `summary` then work on `Rows`, so that they need not know the headings.
"""

import copy
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import Table

NO_LABEL = "."
_BOUND = re.compile(r"\s*<")
"""The start of a p-value such as <1e-16."""
_WITH_EXPONENT = re.compile(r"(\d{1,30}(?:[.,]\d{0,30})?)[eE](-\d{1,9})")
"""A number such as 2.5e-400: its mantissa and its exponent."""
_NEAR_UNDERFLOW = 1e-307
"""A smaller p-value is read again from its text."""
_LEAST_STRENGTH = -1e-9
"""A -log10 p may be this far under 0 through rounding."""


class Reason(NamedTuple):
    """Why rows are left out."""

    words: str
    """They follow a number of rows."""
    cure: str = ""
    """Only for rows that hold a test which the user would want. Those get a warning."""


class Rows:
    """A `piece` of a study's table, whose columns are parsed when they are first asked for.

    `headings` has each role's column. A layout may `set` further roles, and `drop` rows, which `dropped` then counts.
    """

    def __init__(self, piece: Table, headings: Mapping[str, str], dropped: Counter[Reason]) -> None:
        self.piece = piece
        self._headings = headings
        self._dropped = dropped
        self._known: dict[str, np.ndarray] = {}
        """The values of the roles that have been parsed or set."""

    def __len__(self) -> int:
        return len(self.piece)

    def __contains__(self, role: str) -> bool:
        return role in self._known or role in self._headings

    def set(self, **by_role: np.ndarray) -> None:
        """Give these roles these values, one for each row, in place of any column that they have."""
        self._known |= by_role

    def reading(self, **headings: str) -> Self:
        """A copy, with these columns for these roles."""
        other = copy.copy(self)
        other._headings = {**self._headings, **headings}
        other._known = {role: values for role, values in self._known.items() if role not in headings}
        return other

    def drop(self, is_dropped: np.ndarray, reason: Reason) -> None:
        """Remove the marked rows, in place, and count them under this reason."""
        if is_dropped.any():
            self._dropped[reason] += int(is_dropped.sum())
            kept = np.flatnonzero(~is_dropped)
            self.piece = self.piece.take(kept)
            self._known = {role: values[kept] for role, values in self._known.items()}

    def labels(self, role: str, default: str = NO_LABEL) -> np.ndarray:
        """A role's values as text. The `default` stands for an empty cell, and for an absent column."""
        if role not in self:
            return np.full(len(self), default, dtype=object)
        if role not in self._known:
            self._known[role] = self.piece.labels(self._headings[role])
        labels = self._known[role]
        return np.where((labels == "") | (labels == "#NA"), default, labels)

    def matching(self, role: str, pattern: str) -> np.ndarray:
        """Whether each label is wholly of this pattern."""
        return by_label(self.labels(role), lambda label: bool(re.fullmatch(pattern, label)), bool)

    def numbers(self, role: str, default: float = math.nan) -> np.ndarray:
        """A role's values as floats. The `default` stands for a missing value, and for an absent column."""
        if role not in self:
            return np.full(len(self), default, dtype=float)
        if role not in self._known:
            rewrite_cell = _bound_as_zero if role == "p_value" else str
            self._known[role] = self.piece.numbers(self._headings[role], rewrite_cell)
        return first_known(self._known[role], default)

    def log_p_values(self) -> np.ndarray:
        """The natural logarithms of the p-values, from -log10 p where a row has that, and otherwise from p.

        One is NaN if there is no p-value, and minus infinity if that is written as 0 or as <x.
        """
        p_values = self.numbers("p_value")
        strengths = self.numbers("neg_log_10_p_value")
        if np.any((p_values < 0) | (p_values > 1) | (strengths < _LEAST_STRENGTH)):
            raise InputError(f"{self.piece.path} has p-values outside 0 to 1; -log10 p goes in neg_log_10_p_value.")
        with np.errstate(divide="ignore"):
            logs = np.log(p_values)

        # METAL, plink2 and SAIGE write p-values that are too small for a float.
        tiny = np.flatnonzero(p_values < _NEAR_UNDERFLOW)
        if tiny.size and "p_value" in self._headings:
            cells = self.piece.take(tiny).labels(self._headings["p_value"])
            from_text = np.array([_log_of_text(cell) for cell in cells])
            logs[tiny] = first_known(from_text, logs[tiny])

        logs = first_known(-math.log(10) * strengths, logs)
        return np.minimum(logs, 0)


def _bound_as_zero(cell: str) -> str:
    """A p-value that is only bounded, as in <1e-16, is as unknown as one that is written as 0."""
    return "0" if _BOUND.match(cell) else cell


def _log_of_text(cell: str) -> float:
    """The natural logarithm of a number such as 2.5e-400. It is NaN for 0, and for text of any other form."""
    parts = _WITH_EXPONENT.fullmatch(cell)
    if parts is None:
        return math.nan
    mantissa = float(parts[1].replace(",", "."))
    exponent = int(parts[2])
    if mantissa == 0:
        return math.nan
    return math.log(mantissa) + exponent * math.log(10)


def by_label(labels: np.ndarray, function: Callable[[str], object], dtype: type = object) -> np.ndarray:
    """The function of each label, which is called once for each distinct one."""
    codes, distinct = pd.factorize(labels)
    return np.array(list(map(function, distinct)), dtype=dtype)[codes]


def first_known(values: np.ndarray, *others: np.ndarray | float) -> np.ndarray:
    """`values`, with each NaN replaced from the first of the `others` that has a number there."""
    for other in others:
        values = np.where(np.isnan(values), other, values)
    return values
