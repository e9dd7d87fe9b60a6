"""Whether null p-values hold their level, in tables that have a row for each data set."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from validation.harness import Study

LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
TAIL_ERROR = 1.1
"""The default tail promises to be within 10% of the exact one."""


def rejections(p_values: Any) -> dict[str, int]:
    return {"tests": len(p_values), **{f"{level:g}": int((p_values < level).sum()) for level in LEVELS}}


def excess(part: pd.DataFrame, checks: int) -> tuple[float, float]:
    """Over the levels, the most rejections as a share of their upper bound; and at 0.01, their ratio to the lower one.

    Tests of one data set share its outcomes, so the binomial bound is widened by the spread between data sets.
    """
    tests, shares, lowest = part["tests"].sum(), [], math.nan
    for level in LEVELS:
        counts = part[f"{level:g}"]
        if tests * level >= 4 or level == LEVELS[0]:
            # Under a wrong method the data sets differ widely too, which must not excuse it.
            clustering = float(np.clip(np.nan_to_num(counts.var() / max(counts.mean(), 1e-9)), 1, 3))
            low = clustering * stats.poisson.ppf(0.05 / checks, tests * level / TAIL_ERROR / clustering)
            high = clustering * stats.poisson.isf(0.05 / checks, tests * level * TAIL_ERROR / clustering)
            shares.append(counts.sum() / high)
            lowest = counts.sum() / max(low, 1) if level == LEVELS[0] else lowest
    return max(shares), lowest


def over_the_level(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Rejections over their expected number, where at least four are expected."""
    totals = table.groupby(by, sort=False)[list(rejections(np.empty(0)))].sum()
    for level in LEVELS:
        expected = totals["tests"] * level
        totals[f"{level:g}"] = (totals[f"{level:g}"] / expected).where(expected >= 4)
    return totals.reset_index()


def judge_beside_naive(study: Study, table: pd.DataFrame) -> None:
    """Each `test` must hold in every `scenario`, unless it `is_naive`: then it must fail in one."""
    study.rows(table)
    study.show("Rejections over the level", over_the_level(table, ["test", "scenario"]).dropna(axis=1, how="all"))
    checks = 3 * table[~table["is_naive"]].groupby(["test", "scenario"]).ngroups
    for (test, is_naive), of_test in table.groupby(["test", "is_naive"], sort=False):
        shares = {scenario: excess(part, checks)[0] for scenario, part in of_test.groupby("scenario", sort=False)}
        if is_naive:
            study.check(f"{test}: rejections over their upper bound, at worst", max(shares.values()), low=1)
            continue
        for scenario, share in shares.items():
            study.check(f"{test}, {scenario}: rejections over their upper bound", share, high=1)
