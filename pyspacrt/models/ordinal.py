"""The proportional-odds model (McCullagh 1980): logit P(Y <= k) = cutpoint_k - predictor.

A response with K levels, numbered 0 to K - 1, has K - 1 rising cutpoints. Write F_k for P(Y <= k), with F_-1 = 0. A row
at the level y has the likelihood F_y - F_{y-1}, and the score F_y + F_{y-1} - 1 for its linear predictor.
"""

import numpy as np

from pyspacrt.models.newton import Likelihood, maximise
from pyspacrt.tails.laws.standard import Categorical


def _cumulative(cutpoints: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Rows x (K + 1): each row's 0, F_0, F_1, ..., 1."""
    logits = np.r_[-np.inf, cutpoints, np.inf] - predictor[:, None]
    # This is the logistic function, in a form that cannot overflow.
    return (1 + np.tanh(logits / 2)) / 2


def cumulative_bounds(levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Rows x 2: P(Y < y) and P(Y <= y), where y is the row's observed level in `levels`."""
    below_and_at = levels[:, None] + np.arange(2)
    return np.take_along_axis(_cumulative(cutpoints, predictor), below_and_at, axis=1)


def ordinal_likelihood(levels: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Likelihood:
    """The log-likelihood of the coefficients on `matrix` (rows x covariates), followed by the cutpoints.

    A row's likelihood is P = F(upper) - F(lower), where F is the logistic function and both logits are linear in the
    parameters. F' = F (1 - F) and F'' = F' (1 - 2 F). The row's score is P' / P, and its observed information is
    score score' - P'' / P.
    """
    width = matrix.shape[1]
    # Row k + 1 of this marks cutpoint k. The first and the last, for the infinite bounds, mark none.
    cutpoint_indicators = np.eye(levels.max() + 2)[:, 1:-1]
    # Rows x parameters: the derivatives of each row's two logits.
    upper = np.hstack([-matrix, cutpoint_indicators[levels + 1]])
    lower = np.hstack([-matrix, cutpoint_indicators[levels]])

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and the observed information, each summed over the rows."""
        coefficients = point[:width]
        cutpoints = point[width:]
        low, high = cumulative_bounds(levels, cutpoints, matrix @ coefficients + offset).T
        chance = high - low

        # P' / P = (F'(upper) upper' - F'(lower) lower') / P, as rows x parameters.
        upper_slope = high * (1 - high) / chance
        lower_slope = low * (1 - low) / chance
        scores = upper * upper_slope[:, None] - lower * lower_slope[:, None]

        # The sum of P'' / P has one term for each bound: the sum of (F'' / P) times its logit's outer product.
        upper_curvature = (upper.T * (upper_slope * (1 - 2 * high))) @ upper
        lower_curvature = (lower.T * (lower_slope * (1 - 2 * low))) @ lower
        information = scores.T @ scores - (upper_curvature - lower_curvature)
        return np.log(chance).sum(), scores.sum(axis=0), information

    return evaluate


def fit_ordinal(
    levels: np.ndarray, matrix: np.ndarray, offset: np.ndarray | float = 0.0, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum-likelihood cutpoints and linear predictor. `levels` are 0, 1, ...; `matrix` must not span a constant.

    The coefficients begin at 0. The cutpoints begin at `start`, or at the logits of the observed cumulative shares.
    """
    width = matrix.shape[1]
    if start is None:
        share = np.cumsum(np.bincount(levels))[:-1] / levels.size
        start = np.log(share / (1 - share))
    likelihood = ordinal_likelihood(levels, matrix, offset)
    point = maximise(likelihood, np.r_[np.zeros(width), start], "proportional-odds model")
    coefficients = point[:width]
    cutpoints = point[width:]
    return cutpoints, matrix @ coefficients + offset


def score_law(levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray) -> tuple[Categorical, np.ndarray]:
    """The null distribution of each row's score for its predictor, and the observed scores.

    The score is F_k + F_{k-1} - 1 with the chance F_k - F_{k-1}. It is POLMM's d_i(Y), centred (Bi et al. 2021).
    """
    cumulative = _cumulative(cutpoints, predictor)
    scores = cumulative[:, 1:] + cumulative[:, :-1] - 1  # rows x levels
    law = Categorical(scores, np.diff(cumulative, axis=1))
    observed = scores[np.arange(levels.size), levels]
    return law, observed
