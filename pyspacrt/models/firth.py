"""Firth's (1993) penalised logistic regression, whose estimates are finite under separation (Heinze and Schemper 2002).

It maximises loglikelihood + log det(X'WX) / 2, where W = diag(mean (1 - mean)). With the leverages h, the gradient is

    X' (y - mean + h (1/2 - mean)),

as if each row had h / 2 more events and h / 2 more non-events.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm

_MOST_STEPS = 200
_LONGEST_MOVE = 5
"""A step changes no linear predictor by more than this, plus the largest present size of X beta."""
_ROUNDING = 1e-10
"""A fall in the objective by this share is taken for rounding, and does not make a step fail."""


class FirthFit(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    """Of the coefficients: the (pseudo-)inverse of X'WX."""
    mean: np.ndarray
    """Each row's fitted probability."""
    converged: bool


class _Evaluation(NamedTuple):
    """The model at one vector of coefficients."""

    objective: float
    """The penalised log-likelihood, or minus infinity where the information is singular."""
    mean: np.ndarray
    information: np.ndarray
    """X'WX"""


def fit_firth(
    matrix: np.ndarray,
    y: np.ndarray,
    offset: np.ndarray | float = 0.0,
    start: np.ndarray | None = None,
    copies: np.ndarray | float = 1.0,
    tolerance: float = 1e-13,
) -> FirthFit:
    """Maximise the penalised log-likelihood, by Newton-like steps with step halving.

    `matrix` is rows x coefficients, with any intercept. The coefficients begin at `start`, or at 0. Each row counts
    `copies` times. It stops when a step's squared length, in standard errors, is under `tolerance`.
    """

    def evaluate(beta: np.ndarray) -> _Evaluation:
        """A row's log-likelihood is y predictor - log(1 + exp(predictor)), in a form that cannot overflow."""
        predictor = matrix @ beta + offset
        log_partition = np.logaddexp(0, predictor)
        mean = np.exp(predictor - log_partition)
        information = _weighted_gram(matrix, copies * mean * (1 - mean))
        sign, log_determinant = np.linalg.slogdet(information)
        log_likelihood = np.sum(copies * (y * predictor - log_partition))
        objective = log_likelihood + log_determinant / 2 if sign > 0 else -np.inf
        return _Evaluation(objective, mean, information)

    beta = np.zeros(matrix.shape[1]) if start is None else start
    current = evaluate(beta)
    for _ in range(_MOST_STEPS):
        mean = current.mean
        covariance = np.linalg.pinv(current.information, hermitian=True)
        variance = mean * (1 - mean)
        leverage = np.einsum("ij,ij->i", matrix @ covariance, matrix) * variance  # of one copy of each row
        gradient = (copies * (y - mean + leverage * (0.5 - mean))) @ matrix
        # The penalty acts as extra observations; counting them in the Hessian stops steps from oscillating.
        hessian = _weighted_gram(matrix, copies * variance * (1 + leverage))
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        if gradient @ step < tolerance:
            return FirthFit(beta, covariance, mean, converged=bool(np.isfinite(current.objective)))

        # The step is cut to a safe length, and then halved until the objective does not fall.
        allowed_move = _LONGEST_MOVE + np.abs(matrix @ beta).max()
        move = np.abs(matrix @ step).max()
        step /= max(1.0, move / allowed_move)

        least_accepted = current.objective - _ROUNDING * (1 + abs(current.objective))
        trial = evaluate(beta + step)
        while trial.objective < least_accepted:
            step /= 2
            trial = evaluate(beta + step)
        beta = beta + step
        current = trial
    return FirthFit(beta, covariance, current.mean, converged=False)


def _weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """X' diag(weights) X"""
    return (matrix.T * weights) @ matrix


def fit_logistic_or_firth(
    design: Design, y: np.ndarray, offset: np.ndarray | None = None, keeps_limit: bool = False
) -> Fit:
    """The maximum-likelihood fit, or Firth's where that does not exist. Only Firth's is marked as separated.

    With `keeps_limit`, rows that the design separates are fitted exactly, and Firth's is used only if all of them are.
    """
    fit = fit_glm(design, y, "binomial", offset)
    needs_penalty = np.array_equal(fit.mean, y) if keeps_limit else fit.separated
    if fit.converged and not needs_penalty:
        return replace(fit, separated=False)
    firth = fit_firth(design.matrix(), y, 0.0 if offset is None else offset)
    return Fit("binomial", firth.mean, converged=firth.converged, separated=True)
