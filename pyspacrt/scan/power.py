"""Each test's power at a threshold, from the scores that `screen.pair_tests.power` left in its block."""

import numpy as np
import pandas as pd
from scipy import special

SCORE_COLUMNS = {"score_low": -1.8, "score_lower": -0.6, "score_higher": 0.6, "score_high": 1.8}
"""The columns that hold quantiles of a test's normal score, and where those quantiles lie in a standard normal law."""


def with_power(frame: pd.DataFrame, one_sided_threshold: np.ndarray) -> pd.DataFrame:
    """The column `power` replaces the scores. Between the quantiles, and beyond them, its probit is linear."""
    scores = frame[list(SCORE_COLUMNS)].to_numpy(float)
    quantiles = np.array(list(SCORE_COLUMNS.values()))
    needed = -special.ndtri(one_sided_threshold)
    stretch = np.clip(np.sum(scores < needed[:, None], axis=1) - 1, 0, quantiles.size - 2)
    start, end = np.take_along_axis(scores, np.column_stack([stretch, stretch + 1]), axis=1).T
    share_of_stretch = (needed - start) / np.maximum(end - start, 1e-6)
    power = special.ndtr(-(quantiles[stretch] + share_of_stretch * np.diff(quantiles)[stretch]))
    power = np.where(frame["status"] == "degenerate", 0, np.where(frame["p_value"].isna(), np.nan, power))
    return frame.drop(columns=list(SCORE_COLUMNS)).assign(power=power.astype(frame["z"].dtype))
