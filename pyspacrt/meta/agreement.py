"""Checks that a table's effects, standard errors and p-values agree, and recovers standard errors that were rounded.

Each row gives two z-scores: Wald's, |beta / error|, and the normal score of its p-value, -Phi^-1(p / 2). They differ a
little through rounding, genomic control, or a score or likelihood-ratio test. They differ a lot where a column is not
what its heading suggests. All the arrays here have an entry for each row.
"""

import math

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt.tails.sides import normal_scores

_SLACK = 0.25
"""Two z-scores agree if they are within this much, plus the relative slack."""
_RELATIVE_SLACK = 0.2
"""The further gap allowed, as a share of the larger z-score. Genomic control of 1.5 takes 18%."""
_MOST_AT_ODDS = 0.25
"""The share of rows that may disagree without a warning. An exome's singletons can be so many."""
_LEAST_LOG_P = math.log(1e-15)
"""A smaller p-value may be a floor."""
_HIT = 5.0
"""A z-score over this is clear evidence of an effect."""
_NO_HIT = 1.5
"""A z-score under this is no evidence of an effect. No two tests of one effect give both this and a hit, unless
Wald's breaks down on a very rare variant."""
_ENOUGH_ROWS = 8
"""The least number of positive effects from which ratios are recognised without both errors and p-values."""
_POSITIVES_PER_NEGATIVE = 10
"""Ratios are positive, but a few of a column's values may be codes for a missing one, such as -9."""
_CLEAR_LEAD = 0.3
"""The rank correlation with the p-values must be so much higher for ratios than for slopes."""
_MOST_DECIMALS = 6
"""A number with more decimals is taken not to be rounded."""
_COARSE = 0.01
"""Rounding that moves an error by less than this share of it is left alone."""


def wald_log_pvalues(wald: np.ndarray) -> np.ndarray:
    """log(2 Phi(-|z|)): the two-sided p-values of Wald's z-scores, for rows whose written p-values are no use."""
    return math.log(2) + special.log_ndtr(-np.abs(wald))


def _agree(wald: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """Whether Wald's z agrees with the p-value. The result has only the rows in which both are known."""
    is_known = np.isfinite(wald) & (log_p > _LEAST_LOG_P)
    sizes = np.abs(wald[is_known])
    scores = normal_scores(log_p[is_known])
    tolerance = _SLACK + _RELATIVE_SLACK * np.maximum(sizes, scores)
    return np.abs(sizes - scores) <= tolerance


def are_ratios(effects: np.ndarray, errors: np.ndarray, log_p: np.ndarray) -> bool:
    """Whether effects that were taken for slopes are odds or hazard ratios: positive, and null at 1 rather than 0.

    `errors` would then be those of the ratios' logarithms. It, or `log_p`, may be all NaN.
    """
    n_positive = np.sum(effects > 0)
    if n_positive <= _POSITIVES_PER_NEGATIVE * np.sum(effects < 0):
        return False
    effects = np.where(effects < 0, np.nan, effects)
    logs = np.log(effects)

    # With errors and p-values: most rows agree under one reading, and not under the other.
    as_slopes = _agree(effects / errors, log_p)
    as_ratios = _agree(logs / errors, log_p)
    if as_slopes.size and as_ratios.size:
        return bool(as_slopes.mean() < 0.5 < as_ratios.mean())

    are_around_one = (effects < 1).any() and (effects > 1).any()
    if n_positive < _ENOUGH_ROWS or not are_around_one:
        return False
    if np.isfinite(errors).any():
        # Without p-values: most variants are null.
        z_as_ratios = np.nanmedian(np.abs(logs) / errors)
        return bool(z_as_ratios < _NO_HIT and np.nanmedian(effects / errors) > _HIT)

    # Without errors: the evidence grows with the distance from the null value, as Spearman's correlation shows.
    distances = pd.DataFrame({"p": -log_p, "slope": effects, "ratio": np.abs(logs)})
    correlations = distances.rank().corr()["p"]
    return bool(correlations["ratio"] > max(correlations["slope"], 0) + _CLEAR_LEAD)


def _half_unit(values: np.ndarray) -> np.ndarray:
    """Each value's largest rounding error: half of the last decimal place that it uses. It is 0 if it has over six."""
    units = np.zeros(values.size)
    for decimals in range(_MOST_DECIMALS, 0, -1):
        units[np.round(values, decimals) == values] = 10.0**-decimals
    return units / 2


def unrounded_errors(effects: np.ndarray, errors: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """The standard errors, with those of one or two digits replaced by |effect| / z where that is the more precise.

    Here z is the p-value's normal score. A coarsely rounded error would misweigh its study, and would overstate a
    strong hit. It moves only within its rounding.
    """
    all_rounding = _half_unit(errors)
    rows = np.flatnonzero((all_rounding > _COARSE * errors) & (errors > 0))
    written = errors[rows]
    rounding = all_rounding[rows]
    sizes = np.abs(effects[rows])

    implied = sizes / normal_scores(log_p[rows])
    # An effect is written to at least as many decimals as its error. Its relative rounding passes to the implied error.
    effect_rounding = np.minimum(_half_unit(sizes), rounding)
    implied_rounding = implied * effect_rounding / sizes

    gap = np.abs(implied - written)
    is_more_precise = implied_rounding < rounding / 2
    is_compatible = gap <= rounding + implied_rounding
    is_worth_moving = gap > _COARSE * written
    is_better = is_more_precise & is_compatible & is_worth_moving

    recovered = np.clip(implied, written - rounding, written + rounding)
    errors = errors.copy()
    errors[rows[is_better]] = recovered[is_better]
    return errors


class Disagreements:
    """Counts, over all the pieces of one study, the rows whose numbers contradict each other."""

    def __init__(self) -> None:
        self._compared = 0
        """Rows that have both z-scores."""
        self._at_odds = 0
        """Those among them whose z-scores do not agree."""
        self._opposite = 0
        """Rows whose effect is clearly positive, and whose written z-score is clearly negative."""
        self._false_hits = 0
        """Rows whose p-value is a hit, and whose effect is near 0."""
        self._example = ""
        """The ID of the first such row."""

    def add(self, wald: np.ndarray, z: np.ndarray, log_p: np.ndarray, ids: np.ndarray) -> None:
        """Count some rows. `wald` is beta / error, and `z` is the z-score that the table gives, or NaN."""
        agree = _agree(wald, log_p)
        self._compared += agree.size
        self._at_odds += int(np.sum(~agree))

        # Some tables give only the size of z, so a positive z beside a negative effect is no contradiction.
        is_opposite = (wald > _NO_HIT) & (z < -_NO_HIT)
        self._opposite += int(np.sum(is_opposite))

        is_false_hit = (np.abs(wald) < _NO_HIT) & (normal_scores(log_p) > _HIT)
        false_hits = ids[is_false_hit]
        self._false_hits += false_hits.size
        if false_hits.size and not self._example:
            self._example = false_hits[0]

    def warning(self) -> str | None:
        """The text that follows the study's name in a warning, for the first kind of contradiction that it has."""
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
