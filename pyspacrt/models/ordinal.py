"""The proportional-odds model: logit P(Y <= k) = cutpoint_k - predictor."""

import numpy as np

from pyspacrt.models.newton import Likelihood, maximise
from pyspacrt.tails.laws.standard import Categorical


def _cumulative(cutpoints: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    logits = np.r_[-np.inf, cutpoints, np.inf] - predictor[:, None]
    return (1 + np.tanh(logits / 2)) / 2


def bounds_of(levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Rows x 2: P(Y < y) and P(Y <= y) at each row's own level y."""
    return np.take_along_axis(_cumulative(cutpoints, predictor), levels[:, None] + np.arange(2), axis=1)


def ordinal_likelihood(levels: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Likelihood:
    """Of the coefficients on `matrix`, followed by the cutpoints."""
    width = matrix.shape[1]
    indicators = np.eye(levels.max() + 2)[:, 1:-1]
    # The derivatives of each row's upper and lower bound in the parameters.
    upper, lower = (np.hstack([-matrix, indicators[levels + shift]]) for shift in (1, 0))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        low, high = bounds_of(levels, point[width:], matrix @ point[:width] + offset).T
        chance = high - low
        top, bottom = high * (1 - high) / chance, low * (1 - low) / chance
        scores = upper * top[:, None] - lower * bottom[:, None]
        at_upper = (upper.T * (top * (1 - 2 * high))) @ upper
        at_lower = (lower.T * (bottom * (1 - 2 * low))) @ lower
        curvature = at_upper - at_lower
        return np.log(chance).sum(), scores.sum(axis=0), scores.T @ scores - curvature

    return evaluate


def fit_ordinal(
    levels: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Cutpoints and linear predictor. `levels` are 0, 1, ...; `matrix` must not span a constant."""
    width = matrix.shape[1]
    share = np.cumsum(np.bincount(levels))[:-1] / levels.size
    first = np.r_[np.zeros(width), np.log(share / (1 - share)) if start is None else start]
    point = maximise(ordinal_likelihood(levels, matrix, offset), first, "proportional-odds model")
    return point[width:], matrix @ point[:width] + offset


def score_law(levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray) -> tuple[Categorical, np.ndarray]:
    """The law of each row's score for its predictor, and the observed score. It is POLMM's d_i(Y), centred."""
    cumulative = _cumulative(cutpoints, predictor)
    values = cumulative[:, 1:] + cumulative[:, :-1] - 1
    return Categorical(values, np.diff(cumulative, axis=1)), values[np.arange(levels.size), levels]
