"""Empirical Bayes estimates of log fold changes, by adaptive shrinkage (Stephens 2017).

An estimate b with the standard error s is taken as N(beta, s^2), and the true values of a table as

    beta ~ sum_k pi_k N(0, sigma_k^2),

on a fixed grid of sigma that starts at 0. The shares pi maximise the likelihood, by EM. The shrunk estimate is the
posterior mean: b times the posterior mean of sigma^2 / (sigma^2 + s^2). The prior's long tail leaves a clear effect as
it is. pi is fitted to a histogram of z = b / s and s, so a table of any length is read once, in any order.
"""

import math

import numpy as np
import pandas as pd

ESTIMATE, ERROR = "log_fold_to_shrink", "its_error"
"""The columns of a block that hold b and s. `with_shrunk_estimates` replaces them."""
SHRUNK = "shrunk_log_2_fold_change"

_PRIOR_VARIANCES = np.append(0, (0.025 * 2.0 ** np.arange(9)) ** 2)
_EM_STEPS = 300
_ROWS_AT_ONCE = 1 << 15

# The histogram's knots. A test is shared among the four around it, so the fit is continuous in the data.
_Z_SCALE, _Z_STEP, _N_Z = 4.0, 1 / 16, 72
_SQUARED_Z_KNOTS = (_Z_SCALE * np.expm1(_Z_STEP * np.arange(_N_Z))) ** 2
"""They are 0.25 apart in z near 0, and further apart up to 330."""
_LEAST_LOG_ERROR, _ERROR_STEP, _N_ERRORS = math.log(0.002), 0.25, 36
_ERROR_KNOTS = np.exp(_LEAST_LOG_ERROR + _ERROR_STEP * np.arange(_N_ERRORS))


class EffectPrior:
    """The prior of one family of tests. `add` all its estimates, and then ask for `shrunk` ones."""

    def __init__(self) -> None:
        self._counts = np.zeros(_N_Z * _N_ERRORS)
        self._log_shares: np.ndarray | None = None

    def add(self, estimates: np.ndarray, errors: np.ndarray) -> None:
        for first in range(0, estimates.size, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            z = np.abs(estimates[part] / errors[part])
            is_known = np.isfinite(z)
            self._add_to_histogram(z[is_known].astype(float), errors[part][is_known].astype(float))

    def _add_to_histogram(self, z: np.ndarray, errors: np.ndarray) -> None:
        """Interpolating in z^2 keeps the mean of z^2, from which the smallest variances are estimated."""
        row = np.minimum(np.log1p(z / _Z_SCALE) / _Z_STEP, _N_Z - 2).astype(int)
        to_next_row = ((z * z - _SQUARED_Z_KNOTS[row]) / np.diff(_SQUARED_Z_KNOTS)[row]).clip(0, 1)
        place = ((np.log(errors) - _LEAST_LOG_ERROR) / _ERROR_STEP).clip(0, _N_ERRORS - 1)
        column = np.minimum(place, _N_ERRORS - 2).astype(int)
        to_next_column = place - column
        cell = row * _N_ERRORS + column
        for row_offset, row_share in ((0, 1 - to_next_row), (_N_ERRORS, to_next_row)):
            for offset, share in ((0, 1 - to_next_column), (1, to_next_column)):
                self._counts += np.bincount(cell + (row_offset + offset), row_share * share, self._counts.size)

    def _fitted_log_shares(self) -> np.ndarray:
        cells = np.flatnonzero(self._counts)
        shares = np.full(_PRIOR_VARIANCES.size, 1 / _PRIOR_VARIANCES.size)
        if cells.size == 0:
            return np.log(shares)
        rows, columns = np.divmod(cells, _N_ERRORS)
        variances = _ERROR_KNOTS[columns] ** 2
        likelihoods = _relative(
            _log_likelihoods(_SQUARED_Z_KNOTS[rows] * variances, variances + _PRIOR_VARIANCES[:, None])
        )
        counts = self._counts[cells] / self._counts.sum()
        for _ in range(_EM_STEPS):
            shares *= likelihoods @ (counts / (shares @ likelihoods))
        return np.log(np.maximum(shares, 1e-30))

    def shrunk(self, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The posterior means."""
        if self._log_shares is None:
            self._log_shares = self._fitted_log_shares()
        means = np.empty(estimates.size)
        for first in range(0, estimates.size, _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            totals = errors[part].astype(float) ** 2 + _PRIOR_VARIANCES[:, None]
            weights = _relative(_log_likelihoods(estimates[part] ** 2, totals) + self._log_shares[:, None])
            means[part] = estimates[part] * (_PRIOR_VARIANCES @ (weights / totals)) / weights.sum(axis=0)
        return means


def _log_likelihoods(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Components x tests: the log normal densities, less their constant."""
    return -0.5 * (np.log(variances) + squares / variances)


def _relative(logs: np.ndarray) -> np.ndarray:
    """Each test's values over its largest."""
    return np.exp(logs - logs.max(axis=0))


def with_shrunk_estimates(frame: pd.DataFrame, main: EffectPrior, apart: EffectPrior, rows_apart: np.ndarray) -> None:
    """Put the column SHRUNK in place of b and s. The `rows_apart`, the positive controls, have a prior of their own."""
    place = frame.columns.get_loc(ESTIMATE)
    estimates, errors = frame.pop(ESTIMATE).to_numpy(), frame.pop(ERROR).to_numpy()
    means = main.shrunk(estimates, errors)
    if rows_apart.size:
        means[rows_apart] = apart.shrunk(estimates[rows_apart], errors[rows_apart])
    frame.insert(place, SHRUNK, (means / math.log(2)).astype(estimates.dtype))
