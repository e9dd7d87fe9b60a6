"""A null model's likelihood, in the form that effect sizes need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.kernels.variants.carriers import WALL
from pyspacrt.models.families import Fit
from pyspacrt.models.newton import Likelihood, maximise
from pyspacrt.models.regressors import Regressors

if TYPE_CHECKING:
    from scipy import sparse


class Curve(NamedTuple):
    """How each person's score falls as the linear predictor moves by d: by sign K'(sign d), summed over count terms.

    The arrays are people x terms, with a count term as in `kernels.tails.cgf`.
    The logistic, Poisson and negative-binomial
    likelihoods are each one such term, and the proportional-odds likelihood is two.
    """

    variance: np.ndarray
    shape: np.ndarray
    sign: float = 1.0

    def at(self, shift: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The sum of K, and each person's two derivatives."""
        u = np.clip(self.sign * shift, -200, 200)[:, None]
        growth = np.expm1(u)
        shape = np.minimum(self.shape, 1 - 1e-15)
        denominator = 1 + shape * growth
        logarithm = np.divide(np.log1p(shape * growth), shape, out=growth + 0 * shape, where=shape > 1e-200)
        value = np.sum(self.variance / (1 - shape) * (logarithm - u))
        slope = self.variance * growth / denominator
        curvature = self.variance * np.exp(u) / denominator**2
        return float(value), self.sign * slope.sum(axis=1), curvature.sum(axis=1)

    def cumulants(self) -> np.ndarray:
        """The second, third and fourth of each person's terms together."""
        v, g = self.variance, self.shape
        third = self.sign * v * (1 - 2 * g)
        fourth = v * (1 - 6 * g * (1 - g))
        return np.array([v, third, fourth]).sum(axis=2)

    def likelihood(self, score: np.ndarray, matrix: np.ndarray) -> Likelihood:
        """Of the coefficients on `matrix`, which add to the null fit."""

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            shift = matrix @ point
            value, slope, curvature = self.at(shift)
            return score @ shift - value, (score - slope) @ matrix, (matrix.T * curvature) @ matrix

        return evaluate


def poisson_curve(mean: np.ndarray, sign: float = 1.0) -> Curve:
    return Curve(mean[:, None], np.zeros((mean.size, 1)), sign)


def glm_curve(y: np.ndarray, fit: Fit) -> Curve | None:
    """None for a Gaussian trait, whose one step is exact."""
    if fit.family == "gaussian":
        return None
    if fit.family == "binomial":
        return Curve((fit.mean * (1 - fit.mean))[:, None], fit.mean[:, None])
    shrink = fit.score_factor()
    information = fit.mean * shrink**2 * (1 + fit.dispersion * y)
    return Curve(information[:, None], (1 - shrink)[:, None])


@dataclass(frozen=True)
class EffectModel:
    """The null model, as effect sizes need it. Arrays have one row a person."""

    samples: np.ndarray
    regressors: Regressors
    score: np.ndarray
    information: np.ndarray
    """With any random effects held fixed."""
    curve: Curve | None = None
    """None if the model is linear."""
    whole: Callable[[np.ndarray], tuple[Likelihood, np.ndarray]] | None = None
    """Where the curve leaves out a baseline: the likelihood of a matrix's coefficients and then the baseline's
    parameters, and the values that those have in the null fit."""
    marginal: "tuple[np.ndarray, sparse.csr_array | np.ndarray | None] | None" = None
    """With random effects, the diagonal of the scores' covariance, and the rest of it."""
    unit: float = 1.0
    """Multiplies the coefficient."""
    is_logistic: bool = False
    is_penalised: bool = False
    """Whether the null fit is Firth's. The covariates' scores are then not 0, which the quicker estimates assume."""


def penalised_fit(likelihood: Likelihood, start: np.ndarray, pull: float = 0.0) -> np.ndarray:
    """The maximum, with `kernels.variants.carriers.WALL` on the first coefficient, and `pull` added to its score."""

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, information = likelihood(point)
        gradient[0] += pull - WALL * point[0] ** 7
        information[0, 0] += 7 * WALL * point[0] ** 6
        return value + pull * point[0] - WALL * point[0] ** 8 / 8, gradient, information

    return maximise(evaluate, start, "effect size", 1e-2)
