"""Users' covariates, as named numeric columns and factors.

This is the first step of every fit. `parse_covariates` checks an array or a data frame, and `models.design` then makes
a design matrix of the result. `row_order` matches the rows of two labelled inputs.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CovariateValues

NamedColumn = tuple[str, np.ndarray]

_KNOTS = 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97
"""The knots are at these quantiles. They crowd at the ends, where a small group with another variance would lie."""
_LEVELS_ALWAYS_ALLOWED = 20
"""A text column with more levels than this, and than half of its rows, is taken for an identifier."""


@dataclass(frozen=True)
class Factor:
    """A categorical covariate."""

    name: str
    codes: np.ndarray
    """Each row's level, as an index into `levels`."""
    levels: list[str]

    def indicators(self) -> list[NamedColumn]:
        """Treatment coding: a 0/1 column for each level but the first."""
        columns = []
        for code, level in enumerate(self.levels[1:], start=1):
            indicator = (self.codes == code).astype(float)
            columns.append((f"{self.name}[{level}]", indicator))
        return columns


@dataclass(frozen=True)
class Covariates:
    """The covariates of n rows. The intercept is implied."""

    n: int
    numeric: list[NamedColumn] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)

    def matrix(self) -> np.ndarray:
        """What learners are given, as rows x columns: every column, factors expanded, no intercept."""
        named = list(self.numeric)
        for factor in self.factors:
            named += factor.indicators()
        if not named:
            return np.empty((self.n, 0))
        return np.column_stack([column for _, column in named])

    @cached_property
    def knots_and_bins(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each numeric column: a few knots at its quantiles, and each row's bin, the number of knots under it.

        `models.strata` compares the residuals' variance between those bins, and fits linear splines at those knots.
        """
        ranks = (np.array(_KNOTS) * self.n).astype(int)
        found: list[tuple[np.ndarray, Any]] = []
        for _, values in self.numeric:
            ordered = np.sort(values)
            knots = np.unique(ordered[ranks])
            # A knot at the maximum would leave its upper bin empty.
            knots = knots[knots < ordered[-1]]
            bins = np.sum(values > knots[:, None], axis=0, dtype=np.uint8)
            found.append((knots, bins))
        return found

    def take(self, rows: np.ndarray) -> "Covariates":
        """The covariates of the rows with these indices. Levels that none of them has are dropped."""
        factors = []
        for factor in self.factors:
            present, codes = np.unique(factor.codes[rows], return_inverse=True)
            levels = [factor.levels[code] for code in present]
            factors.append(Factor(factor.name, codes, levels))
        numeric = [(name, column[rows]) for name, column in self.numeric]
        return Covariates(rows.size, numeric, factors)


def parse_covariates(z: CovariateValues, n: int, name: str = "z") -> Covariates:
    """From None, an array, a series or a data frame with n rows. Text and categorical columns are factors.

    `name` is what messages call the argument.
    """
    if z is None:
        return Covariates(n)
    if hasattr(z, "iloc") or isinstance(z, dict) or _holds_text(z, name):
        return _from_frame(z, n, name)
    matrix = _checks.finite(name, z)
    if matrix.ndim not in (1, 2) or len(matrix) != n:
        raise InputError(f"{name} has shape {matrix.shape} but {n} rows are needed; the lengths must match.")
    columns = matrix.reshape(n, -1).T
    return Covariates(n, [(f"{name}[{j}]", column) for j, column in enumerate(columns)])


def _holds_text(z: CovariateValues, name: str) -> bool:
    """Whether an array or a list has strings or other objects. A sparse matrix never has."""
    if hasattr(z, "toarray"):
        return False
    try:
        return np.asarray(z).dtype.kind in "OUS"
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a matrix or a data frame.") from None


def _from_frame(z: CovariateValues, n: int, name: str) -> Covariates:
    """`parse_covariates` for anything that pandas can make a data frame of."""
    import pandas as pd

    frame = pd.DataFrame(z).infer_objects()
    if len(frame) != n:
        raise InputError(f"{name} has {len(frame)} rows but {n} are needed; the lengths must match.")
    parsed = Covariates(n)
    for key, column in frame.items():
        label = str(key)
        title = f"{name} column {label!r}"
        _require_complete(column, title)
        if pd.api.types.is_numeric_dtype(column.dtype):
            parsed.numeric.append((label, _checks.finite(title, column)))
        else:
            parsed.factors.append(_as_factor(column, label, title))
    return parsed


def _require_complete(column: Any, title: str) -> None:
    """Refuse a series with a missing value, and name its row. `title` is what the message calls the series."""
    is_missing = column.isna().to_numpy()
    if not is_missing.any():
        return
    row = int(np.argmax(is_missing))
    named = "" if is_unlabelled(column.index) else f", {str(column.index[row])!r}"
    raise InputError(f"{title} is missing (NaN) in row {_checks.position(row)}{named}; drop or impute it.")


def _as_factor(column: Any, label: str, title: str) -> Factor:
    """A series that is not numeric, with its levels sorted."""
    import pandas as pd

    n = len(column)
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > max(_LEVELS_ALWAYS_ALLOWED, n / 2):
        raise InputError(
            f"{title} is not numeric and has {len(levels)} different values in {n} rows, like an identifier. "
            "Leave it out, or convert it to numbers."
        )
    _checks.warn_of_misspelling(levels, label)
    return Factor(label, np.asarray(codes), [str(level) for level in levels])


def row_order(name: str, labels: Any, reference_name: str, reference: Any) -> np.ndarray | None:
    """The rows of the input `name` that match the reference's labels in turn; None to match them by position.

    `labels` and `reference` are pandas indexes, or None for an input without any. They are compared as text.
    """
    if labels is None or reference is None or labels.equals(reference):
        return None
    if len(labels) != len(reference):
        raise InputError(f"{name} has {len(labels)} rows but {reference_name} has {len(reference)}; they must match.")
    given = labels.map(str)
    wanted = reference.map(str)
    order = None
    if given.is_unique and wanted.is_unique:
        order = given.get_indexer(wanted)  # -1 marks a label that is not found.
        if order.min() >= 0:
            return order
    if is_unlabelled(labels) or is_unlabelled(reference) or given.equals(wanted):
        return None
    cause = "repeat" if order is None else f"lack {_checks.some(wanted[order < 0])}"
    raise InputError(f"The row labels of {name} do not match those of {reference_name}: they {cause}. Use one index.")


def is_unlabelled(index: Any) -> bool:
    """Whether the labels are just 0, 1, 2, ..., as pandas and AnnData supply when given none."""
    counting = np.arange(len(index))
    if index.dtype.kind in "iu":
        return np.array_equal(index, counting)
    # AnnData's are text. The first label settles most cases without a look at the others.
    starts_at_zero = len(index) > 0 and index[0] == "0"
    return starts_at_zero and list(index) == list(counting.astype(str))
