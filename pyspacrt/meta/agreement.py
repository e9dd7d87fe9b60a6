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
_ENOUGH_ROWS = 8
_COARSE = 0.01
"""Rounding that moves an error by less than this share of it is left alone."""


def _agree(wald: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """For the rows in which both are known."""
    is_known = np.isfinite(wald) & (log_p > _LEAST_LOG_P)
    sizes, scores = np.abs(wald[is_known]), normal_scores(log_p[is_known])
    return np.abs(sizes - scores) <= _SLACK + _RELATIVE_SLACK * np.maximum(sizes, scores)


def are_ratios(effects: np.ndarray, errors: np.ndarray, log_p: np.ndarray) -> bool:
    """Whether effects that were taken for slopes are odds or hazard ratios: positive, and null at 1 rather than 0."""
    if np.sum(effects > 0) <= 10 * np.sum(effects < 0):  # A few may be codes for a missing value, such as -9.
        return False
    effects = np.where(effects < 0, np.nan, effects)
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


def _half_unit(values: np.ndarray) -> np.ndarray:
    """Half of the last decimal place that each value uses; 0 if it has over six."""
    units = np.zeros(values.size)
    for decimals in range(6, 0, -1):
        units[np.round(values, decimals) == values] = 10.0**-decimals
    return units / 2


def unrounded_errors(effects: np.ndarray, errors: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """Standard errors that were written with one or two digits, as |effect| / z where that is the more precise.

    Such an error would misweigh its study, and would overstate a strong hit. It moves only within its own rounding.
    """
    slack = _half_unit(errors)
    rows = np.flatnonzero((slack > _COARSE * errors) & (errors > 0))
    sizes, written, slack = np.abs(effects[rows]), errors[rows], slack[rows]
    found = sizes / normal_scores(log_p[rows])
    # An effect is written to at least as many decimals as its error.
    own_slack = found * np.minimum(_half_unit(sizes), slack) / sizes
    gap = np.abs(found - written)
    is_better = (own_slack < slack / 2) & (gap <= slack + own_slack) & (gap > _COARSE * written)
    errors = errors.copy()
    errors[rows[is_better]] = np.clip(found, written - slack, written + slack)[is_better]
    return errors


class Disagreements:
    """Counts over a study's rows."""

    def __init__(self) -> None:
        self._compared = self._at_odds = self._false_hits = self._opposite = 0
        self._example = ""

    def add(self, wald: np.ndarray, z: np.ndarray, log_p: np.ndarray, ids: np.ndarray) -> None:
        """`z` is the table's own z-score, or NaN. Some tables give only its size."""
        agree = _agree(wald, log_p)
        self._compared += agree.size
        self._at_odds += int(np.sum(~agree))
        self._opposite += int(np.sum((wald > _NO_HIT) & (z < -_NO_HIT)))
        hits = ids[(np.abs(wald) < _NO_HIT) & (normal_scores(log_p) > _HIT)]
        self._false_hits += hits.size
        if hits.size and not self._example:
            self._example = hits[0]

    def warning(self) -> str | None:
        if self._at_odds > _MOST_AT_ODDS * self._compared:
            share = self._at_odds / self._compared
            return (
                f"has effects and standard errors that do not agree with its p-values, in {share:.0%} of its rows. "
                "The p-values were used. Check what each column holds, and name them in columns."
            )
        if self._opposite:
            return (
                f"has {self._opposite:,} or more rows whose z-score and effect have opposite signs. The effects' signs "
                "were used. Check which allele each is for."
            )
        if self._false_hits:
            return (
                f"has {self._false_hits:,} rows, such as {self._example}, whose p-value is under 6e-7 though the "
                "effect is within 1.5 standard errors of 0. The p-values were used; check those rows."
            )
        return None
