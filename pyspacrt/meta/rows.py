"""Some rows of one study, with their columns by role, and a count of the rows that are left out."""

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
_WITH_EXPONENT = re.compile(r"(\d{1,30}(?:[.,]\d{0,30})?)[eE](-\d{1,9})")


class Reason(NamedTuple):
    """Why rows are left out."""

    words: str
    """They follow a number of rows."""
    cure: str = ""
    """Only for rows that hold a test which the user would want. Those get a warning."""


class Rows:
    """`headings` has each role's column of the `piece`. A layout may `set` further roles, and `drop` rows."""

    def __init__(self, piece: Table, headings: Mapping[str, str], dropped: Counter[Reason]) -> None:
        self.piece, self._headings, self._dropped = piece, headings, dropped
        self._known: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.piece)

    def __contains__(self, role: str) -> bool:
        return role in self._known or role in self._headings

    def set(self, **by_role: np.ndarray) -> None:
        self._known |= by_role

    def reading(self, **headings: str) -> Self:
        """A copy, with these columns for these roles."""
        other = copy.copy(self)
        other._headings = {**self._headings, **headings}
        other._known = {role: values for role, values in self._known.items() if role not in headings}
        return other

    def drop(self, is_dropped: np.ndarray, reason: Reason) -> None:
        if is_dropped.any():
            self._dropped[reason] += int(is_dropped.sum())
            kept = np.flatnonzero(~is_dropped)
            self.piece = self.piece.take(kept)
            self._known = {role: values[kept] for role, values in self._known.items()}

    def labels(self, role: str, default: str = NO_LABEL) -> np.ndarray:
        """The `default` stands for an empty cell, and for an absent column."""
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
        if role not in self:
            return np.full(len(self), default, dtype=float)
        if role not in self._known:
            self._known[role] = self.piece.numbers(self._headings[role], _bound_as_zero if role == "p_value" else str)
        return first_known(self._known[role], default)

    def log_p_values(self) -> np.ndarray:
        """Natural logarithms: NaN if there is no p-value, and minus infinity for one that is written as 0 or as <x."""
        p_values, strengths = self.numbers("p_value"), self.numbers("neg_log_10_p_value")
        if np.any((p_values < 0) | (p_values > 1) | (strengths < -1e-9)):
            raise InputError(f"{self.piece.path} has p-values outside 0 to 1; -log10 p goes in neg_log_10_p_value.")
        with np.errstate(divide="ignore"):
            logs = np.log(p_values)
        if (tiny := np.flatnonzero(p_values < 1e-307)).size and "p_value" in self._headings:
            # METAL, plink2 and SAIGE write p-values that are too small for a float.
            cells = self.piece.take(tiny).labels(self._headings["p_value"])
            logs[tiny] = first_known(np.array(list(map(_log_of_text, cells))), logs[tiny])
        return np.minimum(first_known(-math.log(10) * strengths, logs), 0)


def _bound_as_zero(cell: str) -> str:
    return "0" if _BOUND.match(cell) else cell


def _log_of_text(cell: str) -> float:
    parts = _WITH_EXPONENT.fullmatch(cell)
    mantissa = float(parts[1].replace(",", ".")) if parts else 0.0
    return math.log(mantissa) + int(parts[2]) * math.log(10) if parts and mantissa else math.nan


def by_label(labels: np.ndarray, function: Callable[[str], object], dtype: type = object) -> np.ndarray:
    """The function of each label, which is called once for each distinct one."""
    codes, distinct = pd.factorize(labels)
    return np.array(list(map(function, distinct)), dtype=dtype)[codes]


def first_known(values: np.ndarray, *others: np.ndarray | float) -> np.ndarray:
    for other in others:
        values = np.where(np.isnan(values), other, values)
    return values
