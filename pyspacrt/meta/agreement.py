"""Whether a table's effects, standard errors and p-values tell one story.

Each row gives two z-scores: Wald's, |beta / error|, and the normal score of its p-value. They differ a little through
rounding, genomic control, or a score or likelihood-ratio test. They differ a lot where a column is not what its
heading suggests.
"""

import math

import numpy as np
import pandas as pd

from pyspacrt.tails.sides import normal_scores

_SLACK, _RELATIVE_SLACK = 0.25, 0.2
"""Two z-scores agree within the first, and the second share of the larger. Genomic control of 1.5 takes 18%."""
_MOST_AT_ODDS = 0.25
"""Of rows. An exome's singletons can be so many."""
_LEAST_LOG_P = math.log(1e-15)
"""A smaller p-value may be a floor."""
_HIT, _NO_HIT = 5.0, 1.5
"""No test of one effect gives both of these z-scores, unless Wald's breaks down on a very rare variant."""
_ENOUGH_ROWS = 20


def _agree(wald: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """For the rows in which both are known."""
    is_known = np.isfinite(wald) & (log_p > _LEAST_LOG_P)
    sizes, scores = np.abs(wald[is_known]), normal_scores(log_p[is_known])
    return np.abs(sizes - scores) <= _SLACK + _RELATIVE_SLACK * np.maximum(sizes, scores)


def are_ratios(effects: np.ndarray, errors: np.ndarray, log_p: np.ndarray) -> bool:
    """Whether effects that were taken for slopes are odds or hazard ratios: positive, and null at 1 rather than 0."""
    if not (effects > 0).any() or (effects < 0).any():
        return False
    as_slopes, as_ratios = _agree(effects / errors, log_p), _agree(np.log(effects) / errors, log_p)
    if as_slopes.size and as_ratios.size:
        return bool(as_slopes.mean() < 0.5 < as_ratios.mean())
    if np.count_nonzero(effects > 0) < _ENOUGH_ROWS or not (effects < 1).any() or not (effects > 1).any():
        return False
    if np.isfinite(errors).any():
        # Without p-values: most variants are null.
        return bool(np.nanmedian(np.abs(np.log(effects)) / errors) < _NO_HIT < _HIT < np.nanmedian(effects / errors))
    # Without errors: the evidence grows with the distance from the null value.
    ranks = pd.DataFrame({"p": -log_p, "slope": effects, "ratio": np.abs(np.log(effects))}).rank().corr()["p"]
    return bool(ranks["ratio"] > max(ranks["slope"], 0) + 0.3)


class Disagreements:
    """Counts over a study's rows."""

    def __init__(self) -> None:
        self._compared = self._at_odds = self._false_hits = 0
        self._example = ""

    def add(self, rows: pd.DataFrame) -> None:
        wald, log_p = (rows["beta"] / rows["standard_error"]).to_numpy(), rows["log_p"].to_numpy()
        agree = _agree(wald, log_p)
        self._compared += agree.size
        self._at_odds += int(np.sum(~agree))
        hits = rows[(np.abs(wald) < _NO_HIT) & (normal_scores(log_p) > _HIT)]
        self._false_hits += len(hits)
        if len(hits) and not self._example:
            self._example = "{id} at {chromosome}:{base_pair_location}".format_map(hits.iloc[0])

    def warning(self) -> str | None:
        if self._at_odds > _MOST_AT_ODDS * self._compared:
            share = self._at_odds / self._compared
            return (
                f"has effects and standard errors that do not agree with its p-values, in {share:.0%} of its rows. "
                "The p-values were used. Check what each column holds, and name them in columns."
            )
        if self._false_hits:
            return (
                f"has {self._false_hits:,} rows, such as {self._example}, whose p-value is under 6e-7 though the "
                "effect is within 1.5 standard errors of 0. The p-values were used; check those rows."
            )
        return None
