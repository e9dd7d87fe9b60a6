"""Variance ratios that match a model's score variance to the retrospective one, under resampled genotypes.

The score is S = g' e, with g the genotypes and e the score residuals. Let g be resampled with the covariance s^2 K,
where K is the genetic relationship matrix (GRM), while e stays fixed. Then Var S = s^2 e' K e, however the samples were
ascertained. The model gives S the variance g' P g, whose mean over those genotypes is s^2 tr(P K). Here

    P = C - C X (X' C X)^-1 X' C

where X is the design, and C is the covariance that the model gives the residuals. So the model's variance must be
multiplied by

    rho = e' K e / tr(P K) = `relatives_ratio` x e' e / tr(P).

The last factor is applied only in a logistic model, as `overfitting_ratio`. See "The default null distributions" in
docs/methods.md.
"""

from typing import Any

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.models.leverage import allowed_leverage
from pyspacrt.models.regressors import LeastSquares

_LEAST_RATIO = 1e-3
"""The ratio for relatives is at least this, which keeps a score's variance positive."""
_RANK_TOLERANCE = 1e-12
"""An eigenvalue of X' C X under this share of the largest counts as 0."""


def relatives_ratio(null: Null, kinship: Any) -> float:
    """The part that is due to relatives: e' K e / tr(P K), over e' e / tr(P). It is 1 if K is the identity.

    `kinship` is K, samples x samples, dense or sparse. C has the diagonal `null.variances`, and its off-diagonal part
    is `null.cross`. The ratio is 1 if tr(P K) or e' e is not positive.
    """
    scores = null.residual * null.factor  # e
    variances = null.variances
    root = _root_of_fitted_part(null)

    # With P = C - L L', tr(P K) = tr(C K) - tr(L' K L).
    on_diagonal = kinship.diagonal() @ variances
    off_diagonal = 0 if null.cross is None else (null.cross * kinship).sum()
    modelled = on_diagonal + off_diagonal - np.sum(root * (kinship @ root))
    modelled_if_unrelated = variances.sum() - np.sum(root**2)

    observed = scores @ (kinship @ scores)
    observed_if_unrelated = scores @ scores
    if not (modelled > 0 and observed_if_unrelated > 0):
        return 1.0
    ratio = observed / observed_if_unrelated * modelled_if_unrelated / modelled
    return max(float(ratio), _LEAST_RATIO)


def _root_of_fitted_part(null: Null) -> np.ndarray:
    """L, samples x rank, with L L' = C X (X' C X)^-1 X' C: the covariance that fitting the covariates removes.

    The inverse is a pseudo-inverse, from the eigenvectors of X' C X, so the design need not have full rank.
    """
    design = null.regressors.matrix()
    weighted_design = null.variances[:, None] * design  # C X
    if null.cross is not None:
        weighted_design = weighted_design + null.cross @ design
    eigenvalues, eigenvectors = np.linalg.eigh(design.T @ weighted_design)
    is_spanned = eigenvalues > _RANK_TOLERANCE * eigenvalues.max()
    inverse_root = eigenvectors[:, is_spanned] / np.sqrt(eigenvalues[is_spanned])
    return weighted_design @ inverse_root


def overfitting_ratio(null: Null) -> float:
    """The part that is due to overfitting in a logistic model: e' e / tr(P), and at least 1.

    Fitted probabilities are too extreme, so their variances w are too small, by about the mean leverage. With the
    leverages h, tr(P) = sum w (1 - h). The correction is phased in: the ratio is raised to the power
    `allowed_leverage`(m) / m, where m is the mean of h weighted by w. That is 0 for a negligible m, and rises to 1.
    """
    weights = null.law.variance
    # The leverages sum to the rank, which bounds their weighted mean. That saves a pass over a large cohort.
    bound_on_mean = null.regressors.width * weights.max() / weights.sum()
    if not allowed_leverage(bound_on_mean):
        return 1.0

    leverages = LeastSquares(null.regressors, weights).squared_lengths() * weights
    mean_leverage = weights @ leverages / weights.sum()
    observed = null.residual @ null.residual
    modelled = weights @ (1 - leverages)
    ratio = max(observed / modelled, 1)
    share_allowed = allowed_leverage(mean_leverage) / mean_leverage
    return float(ratio**share_allowed)
