"""The 95% interval that a report shows for a fold change."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def fold_limits(rows: "pd.DataFrame") -> "tuple[pd.Series, pd.Series]":
    """The lower and upper limits. Tables of earlier releases and of meta-analyses have only a standard error."""
    if "fold_change_lower" in rows:
        return rows["fold_change_lower"], rows["fold_change_upper"]
    margin = 1.96 * rows["se_fold_change"]
    return rows["fold_change"] - margin, rows["fold_change"] + margin
