"""Stacked regression (Breiman 1996): the weights that blend a trait's out-of-fold predictions.

The trait's own likelihood is maximised in the weights w, with its null model as the offset and a free intercept, under
the prior w ~ Normal(0, s^2). Each fold then gets the weights that the other folds give, by one Newton step from that
maximum. s is the value whose held-out likelihood is the largest, once its optimism is taken off. It may be 0, so a
trait that cannot be predicted, such as a disease with a handful of cases, does not give a failed fit.

The held-out likelihood is optimistic, because the other folds' predictions were made from the held-out fold. A
predictor's score is a sum over pairs of folds, in which each pair counts twice, so under the null hypothesis it has
twice the usual variance, and every fold shares it. Akaike's (1973) penalty is then twice the usual one.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import Curve
from pyspacrt.models.newton import FitError, maximise

_PRIOR_SDS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
"""A prediction is a posterior mean, so its weight would be 1 if its prior were right."""
_OPTIMISM = 2
"""Of the held-out log-likelihood, for each effective degree of freedom."""
_TOLERANCE = 1e-3


class Outcome(NamedTuple):
    """A trait's null model, with its samples sorted by fold."""

    score: np.ndarray
    curve: Curve | None
    """None for a quantitative trait, whose scores have variance 1."""
    bounds: np.ndarray
    """Of the folds."""

    def at(self, shift: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """With this added to the linear predictor: the gain in log-likelihood, and each score and information."""
        if self.curve is None:
            return self.score @ shift - shift @ shift / 2, self.score - shift, np.ones(shift.size)
        bend, slope, information = self.curve.at(shift)
        return self.score @ shift - bend, self.score - slope, information

    @property
    def folds(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.bounds)]


def stacking_weights(outcome: Outcome, predictions: np.ndarray) -> np.ndarray:
    """Folds x predictions: the weights for each fold's samples, on the scale of the linear predictor.

    `predictions` is predictions x samples, in standard deviations of the score.
    """
    # A small shift d of the linear predictor moves the expected score by d times the information.
    _, _, information = outcome.at(np.zeros(outcome.score.size))
    unit = outcome.score.std() / information.mean()
    features = np.vstack([np.ones(outcome.score.size), unit * predictions])

    best_weights = np.zeros((len(outcome.folds), len(features)))
    best_gain = 0.0
    weights = np.zeros(len(features))
    for prior_sd in _PRIOR_SDS:
        penalties = np.append(0, np.full(len(predictions), prior_sd**-2))
        try:
            weights = _posterior_mode(outcome, features, penalties, start=weights)
        except FitError:  # A weaker prior would do no better.
            break
        by_fold, freedom = _without_each_fold(outcome, features, penalties, weights)
        held_out_gain, _, _ = outcome.at(blended(by_fold, features, outcome.folds))
        gain = held_out_gain - _OPTIMISM * freedom
        if gain > best_gain:
            best_gain = gain
            best_weights = by_fold
    return unit * best_weights[:, 1:]


def blended(weights: np.ndarray, predictions: np.ndarray, folds: list[slice]) -> np.ndarray:
    """Each sample's weighted sum of the predictions, with its own fold's row of `weights`."""
    return np.concatenate([of_fold @ predictions[:, fold] for of_fold, fold in zip(weights, folds, strict=True)])


def _posterior_mode(outcome: Outcome, features: np.ndarray, penalties: np.ndarray, start: np.ndarray) -> np.ndarray:
    """It maximises the log-likelihood less sum(penalties w^2) / 2."""

    def evaluate(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        gain, score, information = outcome.at(weights @ features)
        rooted = features * np.sqrt(information)
        pull = penalties * weights
        return gain - pull @ weights / 2, features @ score - pull, rooted @ rooted.T + np.diag(penalties)

    return maximise(evaluate, start, "stacked regression", _TOLERANCE)


def _without_each_fold(
    outcome: Outcome, features: np.ndarray, penalties: np.ndarray, mode: np.ndarray
) -> tuple[np.ndarray, float]:
    """Folds x features: mode - (H - H_k)^-1 g_k, where fold k has the gradient g_k, and H_k of the Hessian H.

    It also returns the penalised weights' effective degrees of freedom: the sum of 1 - penalty x (H^-1)_jj.
    """
    _, score, information = outcome.at(mode @ features)
    rooted = features * np.sqrt(information)
    hessians = np.array([rooted[:, fold] @ rooted[:, fold].T for fold in outcome.folds])
    whole = hessians.sum(axis=0) + np.diag(penalties)
    by_fold = []
    for fold, hessian in zip(outcome.folds, hessians, strict=True):
        step, *_ = np.linalg.lstsq(whole - hessian, features[:, fold] @ score[fold], rcond=None)
        by_fold.append(mode - step)
    freedoms = 1 - penalties * np.diag(np.linalg.inv(whole))
    return np.array(by_fold), float(freedoms[1:].sum())
