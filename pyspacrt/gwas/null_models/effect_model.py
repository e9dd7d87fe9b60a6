"""A null model's likelihood, in the form from which effect sizes are estimated.

A variant with the coefficient beta shifts sample i's linear predictor from its null fit, by d_i. In every model here
the log-likelihood then changes by

    l(d) = sum_i [score_i d_i - K_i(sign d_i)]

where K_i is convex, with K_i(0) = K_i'(0) = 0. For a canonical link, K_i is the CGF of the residual. `Curve` holds the
K_i, and `gwas/scoring/effects.py` maximises l. See "Effect sizes" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.kernels.variants.carriers import SEPARATION_PENALTY
from pyspacrt.models.families import Fit
from pyspacrt.models.newton import Likelihood, maximise
from pyspacrt.models.regressors import Regressors

if TYPE_CHECKING:
    from scipy import sparse

_LARGEST_SHIFT = 200
"""A linear predictor's shift is cut to this size, which keeps e^u and its square finite."""
_LARGEST_SHAPE = 1 - 1e-15
"""A shape is cut to this, since K divides by 1 - shape."""
_POISSON_BELOW = 1e-200
"""Under this shape, K is taken at its limit for a shape of 0."""
_STEP_TOLERANCE = 1e-2
"""Newton's method ends with the first step whose squared length, in standard errors, is under this."""


class Curve(NamedTuple):
    """The functions K_i. As a sample's linear predictor moves by d, its score falls by sign K_i'(sign d).

    K_i is a sum of the CGFs of centred counts, as in `kernels.tails.cgf`. With the variance v and the shape s, one is

        K(u) = v / (1 - s) * [log(1 + s (e^u - 1)) / s - u]

    That is a binomial count with the success probability s, or a Poisson count if s = 0. The logistic, Poisson and
    negative-binomial likelihoods are each one such term, and the proportional-odds likelihood is two.
    """

    variance: np.ndarray
    """Samples x terms: v."""
    shape: np.ndarray
    """Samples x terms: s."""
    sign: float = 1.0
    """1 or -1."""

    def at(self, shift: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The sum of K_i(sign d_i) at the shifts d, and each sample's first and second derivative in its d_i."""
        u = np.clip(self.sign * shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)[:, None]
        growth = np.expm1(u)
        shape = np.minimum(self.shape, _LARGEST_SHAPE)
        denominator = 1 + shape * growth

        # log(1 + s (e^u - 1)) / s tends to e^u - 1 as s tends to 0. Adding 0 gives that limit a column for each term.
        logarithm = growth + 0 * shape
        np.divide(np.log1p(shape * growth), shape, out=logarithm, where=shape > _POISSON_BELOW)

        value = np.sum(self.variance / (1 - shape) * (logarithm - u))
        slope = self.variance * growth / denominator
        curvature = self.variance * np.exp(u) / denominator**2
        return float(value), self.sign * slope.sum(axis=1), curvature.sum(axis=1)

    def cumulants(self) -> np.ndarray:
        """3 x samples: the second, third and fourth derivatives of K_i(sign d) at d = 0."""
        second = self.variance
        shape = self.shape
        third = self.sign * second * (1 - 2 * shape)
        fourth = second * (1 - 6 * shape * (1 - shape))
        return np.array([second, third, fourth]).sum(axis=2)

    def likelihood(self, score: np.ndarray, matrix: np.ndarray) -> Likelihood:
        """l(matrix @ b), as a function of the coefficients b, which add to the null fit.

        `score` has each sample's score at the null fit, and `matrix` is samples x coefficients.
        """

        def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            shift = matrix @ coefficients
            value, slope, curvature = self.at(shift)
            log_likelihood = score @ shift - value
            gradient = (score - slope) @ matrix
            information = (matrix.T * curvature) @ matrix
            return log_likelihood, gradient, information

        return evaluate


def poisson_curve(mean: np.ndarray, sign: float = 1.0) -> Curve:
    """K_i(u) = mean_i (e^u - 1 - u), as in a Poisson model with the log link."""
    return Curve(mean[:, None], np.zeros((mean.size, 1)), sign)


def glm_curve(y: np.ndarray, fit: Fit) -> Curve | None:
    """The curve of a GLM's likelihood. None for a Gaussian trait, for which one Newton step is exact.

    With the mean mu and the dispersion eta, a negative-binomial likelihood is a binomial one in y + 1 / eta trials,
    with s = eta mu / (1 + eta mu). Its v is the observed information, mu (1 + eta y) / (1 + eta mu)^2.
    """
    if fit.family == "gaussian":
        return None
    if fit.family == "binomial":
        variance = fit.mean * (1 - fit.mean)
        return Curve(variance[:, None], fit.mean[:, None])
    score_factor = fit.score_factor()  # 1 / (1 + eta mu)
    information = fit.mean * score_factor**2 * (1 + fit.dispersion * y)
    shape = 1 - score_factor
    return Curve(information[:, None], shape[:, None])


@dataclass(frozen=True)
class EffectModel:
    """The null model, as effect sizes need it. Arrays have one row for each sample.

    To first order, a variant whose adjusted genotype is r has beta = unit * sum(r score) / sum(r^2 information).
    """

    samples: np.ndarray
    """Each sample's position in the genotype file."""
    regressors: Regressors
    """The covariates for which each genotype is adjusted."""
    score: np.ndarray
    """The derivative of the log-likelihood in each sample's linear predictor, at the null fit."""
    information: np.ndarray
    """The information on each sample's linear predictor, with any random effects held fixed."""
    curve: Curve | None = None
    """None if the model is linear."""
    whole: Callable[[np.ndarray], tuple[Likelihood, np.ndarray]] | None = None
    """The full likelihood, where the curve holds a baseline fixed (the hazard, or the cutpoints). Given a matrix, it
    returns the likelihood of that matrix's coefficients followed by the baseline's parameters, and the values that the
    latter have in the null fit."""
    marginal: "tuple[np.ndarray, sparse.csr_array | np.ndarray | None] | None" = None
    """With random effects, the covariance matrix of the scores: its diagonal, and its off-diagonal part."""
    unit: float = 1.0
    """Multiplies the coefficient, where `score` and `information` are not on the scale of the log-likelihood."""
    is_logistic: bool = False
    is_penalised: bool = False
    """Whether the null fit is Firth's. The covariates' scores are then not 0, which the quicker estimates assume."""


def penalised_fit(likelihood: Likelihood, start: np.ndarray, pull: float = 0.0) -> np.ndarray:
    """The coefficients that maximise l + pull b - SEPARATION_PENALTY b^8 / 8, where b is the first of them.

    `pull` is thus added to b's score, as a continuity correction is. The penalty is negligible for any usual effect,
    and keeps b finite under separation; see `kernels.variants.carriers.SEPARATION_PENALTY`.
    """

    def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, information = likelihood(coefficients)
        # The added terms, their first derivative in b, and minus their second.
        effect = coefficients[0]
        value = value + pull * effect - SEPARATION_PENALTY * effect**8 / 8
        gradient[0] += pull - SEPARATION_PENALTY * effect**7
        information[0, 0] += 7 * SEPARATION_PENALTY * effect**6
        return value, gradient, information

    return maximise(evaluate, start, "effect size", _STEP_TOLERANCE)
