"""Two kinds of variance that redrawing the cells' treatment does not see, added to a finished tail.

Both act on the p-value's normal score, which has the sum's skew and steps in it already.
"""

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.models.design import Design
from pyspacrt.screen.preparation.guide_noise import NOISES, PairNoise
from pyspacrt.tails.sides import LOG_TWO, normal_scores

_NEGLIGIBLE_LEVERAGE = 0.025
"""Up to here a level of 0.01 is off by under 10%, as a tail may be, and the test stays the paper's to the digit. Past
it the allowance sets in steeply, but without a step."""


def leverages(design: Design, batches: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of some rows in a least-squares fit on the design, from their batches and their columns (covariates x rows)."""
    return 1 / np.diff(design.bounds)[batches] + np.sum(columns**2, axis=0) / design.n


def treated_leverage(design: Design, rows: np.ndarray, chances: np.ndarray) -> float:
    """The share of a pair's variance that fitting the gene takes. `rows` are the treated ones, in the design's order.

    That is the leverages' mean under the weights p (1 - p), which the treated cells estimate under the weights 1 - p.
    """
    batches = np.searchsorted(design.bounds, rows, "right") - 1
    return treated_mean(leverages(design, batches, design.columns[:, rows]), chances)


def treated_mean(values: np.ndarray, chances: np.ndarray) -> float:
    weights = 1 - chances
    return float(weights @ values / max(weights.sum(), 1e-9))


def with_degrees_of_freedom(log_pvalue: np.ndarray, leverage: np.ndarray, alternative: str) -> np.ndarray:
    """Residuals are smaller than errors, since the fit has taken the share `leverage` of their variance."""
    in_full = np.clip(leverage, 0, 0.99)
    taken = np.clip(4 * (leverage - _NEGLIGIBLE_LEVERAGE), 0, in_full)
    rows = np.flatnonzero((taken > 0) & _is_inside(log_pvalue))
    z = normal_scores(log_pvalue[rows], alternative)
    widened = log_pvalue.copy()
    widened[rows] = _log_pvalues(z * np.sqrt(1 - taken[rows]), alternative)
    return widened


def with_guide_noise(
    log_pvalue: np.ndarray,
    effect: np.ndarray,
    null_error: np.ndarray,
    noise: PairNoise,
    alternative: str,
) -> np.ndarray:
    """Add a normal term with variance share * tau^2 to each `effect`, and average the tail over tau.

    `null_error` is the effect's standard error where it is 0. Further out, the test's own is effect / z.
    """
    rows = np.flatnonzero(_is_inside(log_pvalue) & np.isfinite(effect * null_error))
    z = normal_scores(log_pvalue[rows], alternative)
    # This passes smoothly from the one standard error to the other.
    variance = (effect[rows] ** 2 + null_error[rows] ** 2) / (z**2 + 1)
    ratio = noise.shares[rows] / variance
    total = np.full(rows.size, -np.inf)
    for tau, log_chances in zip(NOISES, np.log(noise.chances.T + 1e-300), strict=True):
        tails = _log_pvalues(z / np.sqrt(1 + tau**2 * ratio), alternative)
        total = np.logaddexp(total, log_chances[noise.places[rows]] + tails)
    widened = log_pvalue.copy()
    widened[rows] = np.minimum(total, 0)
    return widened


def _is_inside(log_pvalue: np.ndarray) -> np.ndarray:
    return (log_pvalue < 0) & (log_pvalue > -np.inf)


def _log_pvalues(z: np.ndarray, alternative: str) -> np.ndarray:
    return np.minimum(log_normal_tails(z) + LOG_TWO * (alternative == "two-sided"), 0)
