"""Covariates from an R-style formula, such as "~ log(depth) + batch", by the optional package formulaic, or by R.

formulaic evaluates terms as Python. So only the user's own formula is evaluated, never text from a file.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from pyspacrt._checks import InputError, optional_module

_CARET_OR_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\^""")


class ForeignFormula(str):
    """A formula that its own language evaluates. As text, it is what a run records of it."""

    variables: list[str]
    """The columns that it needs."""
    shadowed: list[str]
    """Names that have a value where the formula was written. As in R, a column of that name comes first."""
    evaluate: Callable[[Any, dict[str, Any]], Any]
    """From a data frame of the variables, and from what `apply_formula` is told of its rows, to the design."""

    def __new__(
        cls, text: str, variables: Iterable[str], shadowed: Iterable[str], evaluate: Callable[..., Any]
    ) -> Self:
        formula = super().__new__(cls, text)
        formula.variables = list(variables)
        formula.shadowed = list(shadowed)
        formula.evaluate = evaluate
        return formula


def formula_columns(formula: str, available: Iterable[str] = ()) -> set[str]:
    """The names of the columns that the formula needs, given those that are `available`."""
    if isinstance(formula, ForeignFormula):
        return set(formula.variables) | (set(formula.shadowed) & set(available))
    formulaic = optional_module("formulaic", "formula", "A formula")
    try:
        variables = formulaic.Formula(_with_powers(formula)).required_variables
        return {str(name) for name in variables}
    except Exception as error:  # formulaic passes on whatever Python raises for a term
        raise InputError(f"The formula {formula!r} cannot be read: {_first_line(error)}") from None


def apply_formula(formula: str, frame: Any, **rows: Any) -> Any:
    """The formula's columns, as a data frame with the rows of `frame`. Every design has an intercept, so this has none.

    A missing value is an error, where formulaic would by default drop its row. `rows` tell a `ForeignFormula` which
    rows these are.
    """
    if isinstance(formula, ForeignFormula):
        return formula.evaluate(frame[sorted(formula_columns(formula, frame))], rows)
    formulaic = optional_module("formulaic", "formula", "A formula")
    has_left_side = formula.strip().find("~") > 0
    if has_left_side:
        raise InputError(
            f"The formula {formula!r} has a left side; give covariates only, as in '~ log(depth) + batch'."
        )
    # Powers and products of narrow integers would wrap around in silence.
    narrow = [name for name, kind in frame.dtypes.items() if isinstance(kind, np.dtype) and kind.kind in "iu"]
    frame = frame.astype(dict.fromkeys(narrow, np.int64))
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(_with_powers(formula), frame, na_action="raise", context={})
    except Exception as error:  # as above
        raise InputError(f"The formula {formula!r} failed: {_first_line(error)}") from None
    if not hasattr(matrix, "columns"):
        raise InputError(f"The formula {formula!r} has several parts. Name a random effect's column in --samples.")
    return matrix.drop(columns="Intercept", errors="ignore")


def _with_powers(formula: str) -> str:
    """With ** for each ^ outside quotes. Within a term, as in I(day^2), Python would take ^ for a bitwise xor."""
    return _CARET_OR_QUOTED.sub(lambda found: "**" if found[0] == "^" else found[0], formula)


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]
