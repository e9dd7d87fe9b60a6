"""The proportional-odds model: logit P(Y <= k) = cutpoint_k - predictor."""

import numpy as np

from pyspacrt.models.newton import maximise
from pyspacrt.tails.laws import Categorical


def _cumulative(cutpoints: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    return (1 + np.tanh((np.r_[-np.inf, cutpoints, np.inf] - predictor[:, None]) / 2)) / 2


def fit_ordinal(
    levels: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Cutpoints and linear predictor. `levels` are 0, 1, ...; `matrix` must not span a constant."""
    n, count = levels.size, int(levels.max())
    indicators = np.eye(count + 2)[:, 1:-1]
    # The derivatives of each row's upper and lower bound in the parameters.
    upper, lower = (np.hstack([indicators[levels + shift], -matrix]) for shift in (1, 0))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        cumulative = _cumulative(point[:count], matrix @ point[count:] + offset)
        high, low = cumulative[np.arange(n), levels + 1], cumulative[np.arange(n), levels]
        chance = high - low
        top, bottom = high * (1 - high) / chance, low * (1 - low) / chance
        scores = upper * top[:, None] - lower * bottom[:, None]
        curvature = (upper.T * (top * (1 - 2 * high))) @ upper - (lower.T * (bottom * (1 - 2 * low))) @ lower
        return np.log(chance).sum(), scores.sum(axis=0), scores.T @ scores - curvature

    share = np.cumsum(np.bincount(levels))[:-1] / n
    first = np.r_[np.log(share / (1 - share)) if start is None else start, np.zeros(matrix.shape[1])]
    point = maximise(evaluate, first, "proportional-odds model")
    return point[:count], matrix @ point[count:] + offset


def score_law(levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray) -> tuple[Categorical, np.ndarray]:
    """The law of each row's score for its predictor, and the observed score. It is POLMM's d_i(Y), centred."""
    cumulative = _cumulative(cutpoints, predictor)
    values = cumulative[:, 1:] + cumulative[:, :-1] - 1
    return Categorical(values, np.diff(cumulative, axis=1)), values[np.arange(levels.size), levels]
