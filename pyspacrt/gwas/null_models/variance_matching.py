"""Variance ratios that match a model's score variance to the one under redrawn genotypes.

If the genotypes are redrawn with a covariance in proportion to K, and the residuals e stay, then Var S is in proportion
to e' K e, however the people were ascertained. A model gives a genotype g the variance g' P g, whose mean is in the
same proportion to tr(P K). Here P = C - C X (X' C X)^-1 X' C, and C is the covariance that it gives the residuals.
"""

from typing import Any

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.models.leverage import allowed_leverage
from pyspacrt.models.regressors import LeastSquares

_LEAST_RATIO = 1e-3


def relatives_ratio(null: Null, kinship: Any) -> float:
    """e' K e / tr(P K), over e' e / tr(P). So it is 1 if K is the identity."""
    residual, design, own = null.residual * null.factor, null.regressors.matrix(), kinship.diagonal()
    variance = null.variances
    loadings = variance[:, None] * design + (0 if null.cross is None else null.cross @ design)
    values, vectors = np.linalg.eigh(design.T @ loadings)
    is_spanned = values > 1e-12 * values.max()
    # P is C less the outer product of these.
    taken = loadings @ (vectors[:, is_spanned] / np.sqrt(values[is_spanned]))
    between = 0 if null.cross is None else (null.cross * kinship).sum()
    modelled = own @ variance + between - np.sum(taken * (kinship @ taken))
    modelled_alone = variance.sum() - np.sum(taken**2)
    shown, shown_alone = residual @ (kinship @ residual), residual @ residual
    if not (modelled > 0 and shown_alone > 0):
        return 1.0
    return max(float(shown / shown_alone * modelled_alone / modelled), _LEAST_RATIO)


def overfitting_ratio(null: Null) -> float:
    """e' e / tr(P) in a logistic model, as far as its mean leverage is worth allowing for.

    Fitted probabilities are too extreme, so their variances are too small, by about the mean leverage.
    """
    weights = null.law.variance
    # No leverage is over 1, and they sum to the rank. This bound saves a pass over a large cohort.
    if not allowed_leverage(null.regressors.width * weights.max() / weights.sum()):
        return 1.0
    leverages = LeastSquares(null.regressors, weights).squared_lengths() * weights
    mean_leverage = weights @ leverages / weights.sum()
    ratio = max(null.residual @ null.residual / (weights @ (1 - leverages)), 1)
    return float(ratio ** (allowed_leverage(mean_leverage) / mean_leverage))
