"""The correction for the degrees of freedom that a gene's fit uses.

A residual with leverage h has the variance (1 - h) sigma^2, so the resampling variance is too small by that factor. As
in the HC2 estimator (MacKinnon and White 1985), the p-value's normal score is multiplied by sqrt(1 - h).

Cell i adds p_i (1 - p_i) a_i^2 to the resampling variance. So a pair's h is the mean of its cells' leverages under the
weights p (1 - p). Those leverages are taken from an unweighted least-squares fit, and so are the same for every gene.
"""

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.models.design import Design
from pyspacrt.models.leverage import allowed_leverage
from pyspacrt.tails.sides import LOG_TWO, normal_scores

_LEAST_WEIGHT = 1e-9
"""This floor on the total weight avoids 0 / 0 for a target whose cells all have the probability 1."""


def leverages(design: Design, batches: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some cells' leverages in a least-squares fit on the design, from their batches and columns (covariates x cells).

    The design's columns are centred within batches, orthogonal, and have the mean square 1. So

        h_i = 1 / (the size of cell i's batch) + sum_j columns[j, i]^2 / n.
    """
    batch_sizes = np.diff(design.bounds)
    from_intercept = 1 / batch_sizes[batches]
    from_slopes = np.sum(columns**2, axis=0) / design.n
    return from_intercept + from_slopes


def treated_leverage(design: Design, rows: np.ndarray, chances: np.ndarray) -> float:
    """A pair's h: the share of its resampling variance that fitting the gene takes.

    `rows` are the treated cells, in the design's order, and `chances` are their probabilities of treatment.
    """
    batches = np.searchsorted(design.bounds, rows, "right") - 1
    of_cells = leverages(design, batches, design.columns[:, rows])
    return treated_mean(of_cells, chances)


def treated_mean(values: np.ndarray, chances: np.ndarray) -> float:
    """The mean of the treated cells' `values` under the weights 1 - p.

    A cell is treated with the probability p, so this estimates the mean over all cells under the weights p (1 - p).
    """
    weights = 1 - chances
    total_weight = max(weights.sum(), _LEAST_WEIGHT)
    return float(weights @ values / total_weight)


def correct_for_leverage(log_pvalue: np.ndarray, leverage: np.ndarray, alternative: str) -> np.ndarray:
    """The log p-values after their normal scores are multiplied by sqrt(1 - h).

    Both arrays have an entry for each test. h is the part of the leverage that `allowed_leverage` counts: none of a
    negligible one, and all of a large one. A p-value of 0, 1 or NaN stays as it is.
    """
    h = allowed_leverage(leverage)
    has_finite_score = (log_pvalue < 0) & (log_pvalue > -np.inf)
    rows = np.flatnonzero((h > 0) & has_finite_score)

    z = normal_scores(log_pvalue[rows], alternative)
    log_tails = log_normal_tails(z * np.sqrt(1 - h[rows]))
    if alternative == "two-sided":
        log_tails = log_tails + LOG_TWO

    corrected = log_pvalue.copy()
    corrected[rows] = np.minimum(log_tails, 0)
    return corrected
