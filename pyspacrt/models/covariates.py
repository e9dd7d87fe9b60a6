"""Users' covariates, as named numeric columns and factors."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CovariateValues

_KNOTS = 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97
"""Quantiles. They crowd at the ends, where a small group with another variance would lie."""


@dataclass(frozen=True)
class Factor:
    name: str
    codes: np.ndarray
    levels: list[str]

    def indicators(self) -> list[tuple[str, np.ndarray]]:
        """One column for each level but the first."""
        return [(f"{self.name}[{level}]", (self.codes == k) * 1.0) for k, level in enumerate(self.levels) if k]


@dataclass(frozen=True)
class Covariates:
    n: int
    numeric: list[tuple[str, np.ndarray]] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)

    def matrix(self) -> np.ndarray:
        """What learners are given: every column, factors expanded, no intercept."""
        columns = [column for _, column in self.numeric + [x for f in self.factors for x in f.indicators()]]
        return np.column_stack(columns) if columns else np.empty((self.n, 0))

    @cached_property
    def stretches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each numeric column: a few knots inside its range, and which stretch between them each row is in."""
        found: list[tuple[np.ndarray, Any]] = []
        for _, values in self.numeric:
            ordered = np.sort(values)
            knots = np.unique(ordered[(np.array(_KNOTS) * self.n).astype(int)])
            knots = knots[knots < ordered[-1]]
            found.append((knots, np.sum(values > knots[:, None], axis=0, dtype=np.uint8)))
        return found

    def take(self, rows: np.ndarray) -> "Covariates":
        factors = []
        for factor in self.factors:
            present, codes = np.unique(factor.codes[rows], return_inverse=True)
            factors.append(Factor(factor.name, codes, [factor.levels[k] for k in present]))
        return Covariates(rows.size, [(name, column[rows]) for name, column in self.numeric], factors)


def parse_covariates(z: CovariateValues, n: int, name: str = "z") -> Covariates:
    """From None, an array, a series or a data frame. Text and categorical columns are factors."""
    if z is None:
        return Covariates(n)
    if hasattr(z, "iloc") or isinstance(z, dict) or _holds_text(z, name):
        return _from_frame(z, n, name)
    matrix = _checks.finite(name, z)
    if matrix.ndim not in (1, 2) or len(matrix) != n:
        raise InputError(f"{name} has shape {matrix.shape} but {n} rows are needed; the lengths must match.")
    return Covariates(n, [(f"{name}[{j}]", column) for j, column in enumerate(matrix.reshape(n, -1).T)])


def _holds_text(z: CovariateValues, name: str) -> bool:
    try:
        return not hasattr(z, "toarray") and np.asarray(z).dtype.kind in "OUS"
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a matrix or a data frame.") from None


def _from_frame(z: CovariateValues, n: int, name: str) -> Covariates:
    import pandas as pd

    frame = pd.DataFrame(z).infer_objects()
    if len(frame) != n:
        raise InputError(f"{name} has {len(frame)} rows but {n} are needed; the lengths must match.")
    parsed = Covariates(n)
    for label, column in frame.items():
        title = f"{name} column {str(label)!r}"
        if column.isna().any():
            row = int(np.argmax(column.isna().to_numpy()))
            named = "" if is_unlabelled(frame.index) else f", {str(frame.index[row])!r}"
            raise InputError(f"{title} is missing (NaN) in row {_checks.position(row)}{named}; drop or impute it.")
        if pd.api.types.is_numeric_dtype(column.dtype):
            parsed.numeric.append((str(label), _checks.finite(title, column)))
            continue
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > max(20, n / 2):
            raise InputError(
                f"{title} is not numeric and has {len(levels)} different values in {n} rows, like an identifier. "
                "Leave it out, or convert it to numbers."
            )
        _checks.warn_of_misspelling(levels, str(label))
        parsed.factors.append(Factor(str(label), np.asarray(codes), [str(level) for level in levels]))
    return parsed


def row_order(name: str, labels: Any, reference_name: str, reference: Any) -> np.ndarray | None:
    """The rows of `name` that match the reference's labels in turn; None when position already does."""
    if labels is None or reference is None or labels.equals(reference):
        return None
    if len(labels) != len(reference):
        raise InputError(f"{name} has {len(labels)} rows but {reference_name} has {len(reference)}; they must match.")
    given, wanted = labels.map(str), reference.map(str)
    order = given.get_indexer(wanted) if given.is_unique and wanted.is_unique else None
    if order is not None and order.min() >= 0:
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
    return len(index) > 0 and index[0] == "0" and list(index) == list(counting.astype(str))
