"""The loops of `loco.block_regression`: dosages as bytes, tiles of them for BLAS, and variational Bayes."""

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel, vector_kernel

_CODES_A_COPY = 127
"""A dosage is kept to 1/127 of a copy, which is exact for hard calls."""
_MISSING = 255
_SWEEPS = 5
"""The number is fixed, so that rounding cannot change it. On an `array_cohort` with the seed 0, which no study uses,
four gave 99% of the accuracy of sixteen."""


@vector_kernel
def pack_variant(rows: np.ndarray, values: np.ndarray, base: float, places: np.ndarray, codes: np.ndarray) -> tuple:
    """Fill `codes` with one variant's dosages, from its list of carriers. Returns the codes' mean and variance.

    `places` has each genotyped sample's entry of `codes`. The last entry takes all the samples that are not used.
    A missing call counts as the mean.
    """
    base_code = np.uint8(base * _CODES_A_COPY + 0.5)
    for k in range(codes.size):
        codes[k] = base_code
    for k in range(rows.size):
        dosage = base + values[k]
        code = _MISSING if np.isnan(dosage) else min(dosage, 2.0) * _CODES_A_COPY + 0.5
        codes[places[rows[k]]] = np.uint8(code)

    n = codes.size - 1
    n_called = total = squares = 0
    for k in range(n):
        is_called = codes[k] != _MISSING
        called_code = np.int64(codes[k]) * is_called
        n_called += is_called
        total += called_code
        squares += called_code * called_code
    mean = total / max(n_called, 1)
    return mean, max(squares - total * mean, 0.0) / n


@vector_kernel
def fill_tile(codes: np.ndarray, means: np.ndarray, scales: np.ndarray, first: int, tile: np.ndarray) -> None:
    """Put the standardised dosages of the samples from `first` on in the top of `tile`, variants x samples."""
    width = tile.shape[1]
    for j in range(means.size):
        source = codes[j, first : first + width]
        target = tile[j]
        mean = means[j]
        scale = scales[j]
        for i in range(width):
            standardised = (np.float32(source[i]) - mean) * scale
            target[i] = np.float32(0) if source[i] == _MISSING else standardised


@vector_kernel
def posterior_means(
    gram: np.ndarray, scores: np.ndarray, shares: np.ndarray, slab_variances: np.ndarray, log_odds: np.ndarray
) -> np.ndarray:
    """Regressions x variants: the effects' posterior means, by coordinate ascent (Carbonetto and Stephens 2012).

    Regression l has the scores X'y in `scores[l]`, X'X = `shares[l]` times `gram`, and noise of variance 1. Effect j is
    Normal(0, v) with the prior log odds `log_odds[l]`, and else 0, where v is `slab_variances[l, j]`. With r its score
    given the other effects' means, and s = 1 / (X'X_jj + 1 / v), each step sets its mean to

        s r / (1 + exp(-(log odds + log(s / v) / 2 + s r^2 / 2)))

    Infinite odds give ridge regression by the Gauss-Seidel method. `scores` is overwritten.
    """
    n_regressions, n_variants = scores.shape
    variances = np.empty((n_variants, n_regressions))
    null_log_odds = np.empty((n_variants, n_regressions))
    for j in range(n_variants):
        for regression in range(n_regressions):
            slab = slab_variances[regression, j]
            shrinkage = 1 / (1 + shares[regression] * max(gram[j, j], 0) * slab)
            variances[j, regression] = slab * shrinkage
            null_log_odds[j, regression] = log_odds[regression] + np.log(shrinkage) / 2

    means = np.zeros((n_regressions, n_variants), np.float32)
    changes = np.empty(n_regressions, np.float32)
    for _ in range(_SWEEPS):
        for j in range(n_variants):
            for regression in range(n_regressions):
                old_mean = means[regression, j]
                score = scores[regression, j] + shares[regression] * gram[j, j] * old_mean
                mean = variances[j, regression] * score
                if log_odds[regression] < np.inf:
                    mean /= 1 + np.exp(-null_log_odds[j, regression] - mean * score / 2)
                means[regression, j] = mean
                changes[regression] = shares[regression] * (means[regression, j] - old_mean)
            _update_scores(scores, changes, gram[j])
    return means


@leaf_kernel
def _update_scores(scores: np.ndarray, changes: np.ndarray, row: np.ndarray) -> None:
    """Keep each regression's scores at X'(y - X means), once one effect has changed. `row` is its row of X'X."""
    for regression in range(changes.size):
        change = changes[regression]
        residual_scores = scores[regression]
        for k in range(row.size):
            residual_scores[k] -= change * row[k]


def allele_variances(code_variances: np.ndarray) -> np.ndarray:
    """The variances of the dosages, from those of their codes."""
    return code_variances / _CODES_A_COPY**2
