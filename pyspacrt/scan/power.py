"""Each test's power at a threshold, from the scores that `screen.pair_tests.power` left in its block.

The threshold depends on all of a run's p-values, so it is not known while a block is tested. The block therefore holds
four quantiles of each test's normal score Z under the alternative. At the one-sided threshold alpha,

    power = P(Z > c),    where c = Phi^-1(1 - alpha).

Phi^-1(P(Z <= c)) is known where c is one of those quantiles. Between them, and beyond them, it is taken as linear in c.
That is exact if Z is normal.
"""

import numpy as np
import pandas as pd
from scipy import special

SCORE_COLUMNS = {"score_low": -1.8, "score_lower": -0.6, "score_higher": 0.6, "score_high": 1.8}
"""The columns that hold quantiles of a test's normal score, and the probits of those quantiles' probabilities."""
_NARROWEST_SEGMENT = 1e-6
"""It keeps two equal quantiles from dividing by zero."""


def with_power(frame: pd.DataFrame, one_sided_threshold: np.ndarray) -> pd.DataFrame:
    """The frame with the column `power` in place of the SCORE_COLUMNS. There is a threshold for each row.

    A degenerate test has the power 0. Any other without a p-value has NaN.
    """
    scores = frame[list(SCORE_COLUMNS)].to_numpy(float)
    critical_value = -special.ndtri(one_sided_threshold)
    power = special.ndtr(-_interpolated_probit(scores, critical_value))
    power = np.where(frame["p_value"].isna(), np.nan, power)
    power = np.where(frame["status"] == "degenerate", 0, power)
    without_scores = frame.drop(columns=list(SCORE_COLUMNS))
    return without_scores.assign(power=power.astype(frame["z"].dtype))


def _interpolated_probit(scores: np.ndarray, critical_value: np.ndarray) -> np.ndarray:
    """Phi^-1(P(Z <= c)) for each test, from its critical value c and its row of `scores` (tests x quantiles)."""
    probits = np.array(list(SCORE_COLUMNS.values()))
    quantiles_below = np.sum(scores < critical_value[:, None], axis=1)
    # Segment k joins the quantiles k and k + 1. The first and the last also serve beyond their ends.
    segment = np.clip(quantiles_below - 1, 0, probits.size - 2)
    ends = np.column_stack([segment, segment + 1])
    start, end = np.take_along_axis(scores, ends, axis=1).T
    share_of_segment = (critical_value - start) / np.maximum(end - start, _NARROWEST_SEGMENT)
    return probits[segment] + share_of_segment * np.diff(probits)[segment]
