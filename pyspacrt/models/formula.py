"""Covariates from a formula. Only the user's own formula is evaluated, never text from a file."""

from typing import Any

import numpy as np

from pyspacrt._checks import InputError, optional_module


def formula_columns(formula: str) -> set[str]:
    formulaic = optional_module("formulaic", "formula", "A formula")
    try:
        return {str(name) for name in formulaic.Formula(formula).required_variables}
    except Exception as error:  # formulaic passes on whatever Python raises for a term
        raise InputError(f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]}") from None


def apply_formula(formula: str, frame: Any) -> Any:
    formulaic = optional_module("formulaic", "formula", "A formula")
    if formula.strip().find("~") > 0:
        raise InputError(
            f"The formula {formula!r} has a left side; give covariates only, as in '~ log(depth) + batch'."
        )
    try:
        with np.errstate(all="ignore"):
            matrix = formulaic.model_matrix(formula, frame, na_action="raise", context={})
    except Exception as error:  # as above
        raise InputError(f"The formula {formula!r} failed: {str(error).splitlines()[0]}") from None
    return matrix.drop(columns="Intercept", errors="ignore")
