"""Firth's penalised logistic regression, whose estimates are finite under separation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm


class FirthFit(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    mean: np.ndarray
    converged: bool


def fit_firth(
    matrix: np.ndarray,
    y: np.ndarray,
    offset: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
    copies: np.ndarray | float = 1.0,
    tolerance: float = 1e-13,
) -> FirthFit:
    """Maximise the log-likelihood plus half the log-determinant of the information.

    Each row counts `copies` times. It stops when a step's squared length, in standard errors, is under `tolerance`.
    """

    def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        predictor = matrix @ beta + offset
        softplus = np.logaddexp(0, predictor)
        mean = np.exp(predictor - softplus)
        information = (matrix.T * (copies * mean * (1 - mean))) @ matrix
        sign, log_determinant = np.linalg.slogdet(information)
        likelihood = np.sum(copies * (y * predictor - softplus))
        return (likelihood + log_determinant / 2 if sign > 0 else -np.inf, mean, information)

    beta = np.zeros(matrix.shape[1]) if start is None else start
    value, mean, information = evaluate(beta)
    for _ in range(200):
        covariance = np.linalg.pinv(information, hermitian=True)
        variance = mean * (1 - mean)
        leverage = np.einsum("ij,ij->i", matrix @ covariance, matrix) * variance
        gradient = (copies * (y - mean + leverage * (0.5 - mean))) @ matrix
        # The penalty acts as extra observations; counting them in the Hessian stops steps from oscillating.
        step = np.linalg.lstsq((matrix.T * (copies * variance * (1 + leverage))) @ matrix, gradient, rcond=None)[0]
        if gradient @ step < tolerance:
            return FirthFit(beta, covariance, mean, bool(np.isfinite(value)))
        longest_move = 5 + np.abs(matrix @ beta).max()  # of the linear predictor
        step /= max(1.0, np.abs(matrix @ step).max() / longest_move)
        while (trial := evaluate(beta + step))[0] < value - 1e-10 * (1 + abs(value)):
            step /= 2
        beta, (value, mean, information) = beta + step, trial
    return FirthFit(beta, covariance, mean, False)


def fit_logistic_or_firth(
    design: Design, y: np.ndarray, offset: np.ndarray | None = None, keeps_limit: bool = False
) -> Fit:
    """The maximum-likelihood fit, or Firth's where that does not exist. Only Firth's is marked as separated.

    With `keeps_limit`, rows that the design separates are fitted exactly, and Firth's is used only if all of them are.
    """
    fit = fit_glm(design, y, "binomial", offset)
    if fit.converged and not (np.array_equal(fit.mean, y) if keeps_limit else fit.separated):
        return replace(fit, separated=False)
    firth = fit_firth(design.matrix(), y, 0.0 if offset is None else offset)
    return Fit("binomial", firth.mean, converged=firth.converged, separated=True)
