"""PLINK's codes for missing values and for cases."""

import warnings

import numpy as np

from pyspacrt import _checks


def without_missing_code(values: np.ndarray) -> np.ndarray:
    """-9 is PLINK's missing value, except in a column whose real values come near it."""
    coded = values == -9
    has_neighbours = np.any((np.abs(values + 9) <= 1) & ~coded)
    return np.where(coded, np.nan, values) if coded.any() and not has_neighbours else values


def decoded_binary(name: str, values: np.ndarray) -> np.ndarray:
    """0/1, or PLINK's 1 (control) and 2 (case) with 0 for missing."""
    rule = "be 0/1 or 1/2 (for another kind of trait, choose another family, or the method polmm if it is ordinal)"
    _checks.require(f"The binary trait {name!r}", values, np.isin(values, (0, 1, 2)) | np.isnan(values), rule)
    if not np.any(values == 2):
        return values
    if zeros := int(np.sum(values == 0)):
        warnings.warn(
            f"{name!r} has 0, 1 and 2. As in PLINK, 2 is a case, 1 a control, and the {zeros:,} zeros are missing.",
            stacklevel=2,
        )
    return np.where(values == 0, np.nan, values - 1)
