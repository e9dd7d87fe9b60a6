"""The correction for the degrees of freedom that a gene's fit uses.

A residual with leverage h has the variance (1 - h) sigma^2, so the resampling variance is too small by that factor. As
in the HC2 estimator (MacKinnon and White 1985), the p-value's normal score is multiplied by sqrt(1 - h).
"""

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.models.design import Design
from pyspacrt.models.leverage import allowed_leverage
from pyspacrt.tails.sides import LOG_TWO, normal_scores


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


def correct_for_leverage(log_pvalue: np.ndarray, leverage: np.ndarray, alternative: str) -> np.ndarray:
    """Both arrays have one entry for each test."""
    taken = allowed_leverage(leverage)
    rows = np.flatnonzero((taken > 0) & (log_pvalue < 0) & (log_pvalue > -np.inf))
    z = normal_scores(log_pvalue[rows], alternative) * np.sqrt(1 - taken[rows])
    corrected = log_pvalue.copy()
    corrected[rows] = np.minimum(log_normal_tails(z) + LOG_TWO * (alternative == "two-sided"), 0)
    return corrected
