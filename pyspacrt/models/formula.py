"""Covariates from an R-style formula, such as "~ log(depth) + batch", by the optional package formulaic.

formulaic evaluates terms as Python. So only the user's own formula is evaluated, never text from a file.
"""

from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module


def formula_columns(formula: str) -> set[str]:
    """The names of the variables that the formula needs."""
    formulaic = optional_module("formulaic", "formula", "A formula")
    try:
        variables = formulaic.Formula(formula).required_variables
        return {str(name) for name in variables}
    except Exception as error:  # formulaic passes on whatever Python raises for a term
        raise InputError(f"The formula {formula!r} cannot be read: {_first_line(error)}") from None


def apply_formula(formula: str, frame: Any) -> Any:
    """The formula's columns, as a data frame with the rows of `frame`. Every design has an intercept, so this has none.

    A missing value is an error, where formulaic would by default drop its row.
    """
    formulaic = optional_module("formulaic", "formula", "A formula")
    has_left_side = formula.strip().find("~") > 0
    if has_left_side:
        raise InputError(
            f"The formula {formula!r} has a left side; give covariates only, as in '~ log(depth) + batch'."
        )
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(formula, frame, na_action="raise", context={})
    except Exception as error:  # as above
        raise InputError(f"The formula {formula!r} failed: {_first_line(error)}") from None
    return matrix.drop(columns="Intercept", errors="ignore")


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]
