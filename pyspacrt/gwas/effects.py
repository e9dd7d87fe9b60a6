"""A variant's coefficient on its model's own scale, with as little iteration as its size needs.

With S the score, I its information, and J that before any adjustment:

- a small effect is the one step S / I;
- a larger one is b + S (1 / I - 1 / J), where b maximises the carriers' likelihood with all else held at the null
  fit. The second term is what refitting the covariates and any random effects would add, to second order;
- where that order is not enough, the whole model is fitted again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.gwas.batch import Estimates
from pyspacrt.gwas.projector import Projected, Projector, Variants
from pyspacrt.kernels.carriers import WALL, carriers_coefficient
from pyspacrt.models.design import Design, Projection
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_firth
from pyspacrt.models.newton import FitError, Likelihood, maximise

if TYPE_CHECKING:
    from scipy import sparse

_NEGLIGIBLE = 0.03
"""An error of this many standard errors is not worth iterating for."""
_ALONG_THE_FIT = 0.5


class Curve(NamedTuple):
    """How each person's score falls as the linear predictor moves by d: by sign K'(sign d), summed over count terms.

    The arrays are people x terms, with a count term as in `kernels.cgf`. The logistic, Poisson and negative-binomial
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
    return Curve((fit.mean * shrink**2 * (1 + fit.dispersion * y))[:, None], (1 - shrink)[:, None])


@dataclass(frozen=True)
class EffectModel:
    """The null model, as effect sizes need it. Arrays have one row a person."""

    samples: np.ndarray
    design: Design
    score: np.ndarray
    information: np.ndarray
    """With any random effects held fixed."""
    curve: Curve | None = None
    """None if the model is linear."""
    whole: Callable[[np.ndarray], tuple[Likelihood, np.ndarray]] | None = None
    """Where the curve leaves out a baseline: the likelihood of a matrix's coefficients and then the baseline's
    parameters, and the values that those have in the null fit."""
    marginal: "tuple[np.ndarray, sparse.csr_array | None] | None" = None
    """With random effects, the diagonal of the scores' covariance, and the rest of it."""
    unit: float = 1.0
    """Multiplies the coefficient."""
    is_logistic: bool = False


def penalised_fit(likelihood: Likelihood, start: np.ndarray, pull: float = 0.0) -> np.ndarray:
    """The maximum, with `kernels.carriers.WALL` on the first coefficient, and `pull` added to its score."""

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, information = likelihood(point)
        gradient[0] += pull - WALL * point[0] ** 7
        information[0, 0] += 7 * WALL * point[0] ** 6
        return value + pull * point[0] - WALL * point[0] ** 8 / 8, gradient, information

    return maximise(evaluate, start, "effect size", 1e-2)


class Effects:
    """`tested` is the test's own projector, if that has the model's score and information."""

    def __init__(self, model: EffectModel, n_file: int, tested: Projector | None = None) -> None:
        self._model = model
        self._is_shared = tested is not None
        diagonal, cross = model.marginal or (model.information, None)
        own = model.samples, n_file, model.design, model.score, diagonal, model.information, cross
        self._projector = tested or Projector(*own)
        if model.curve is not None:
            variance, shape = np.zeros((2, n_file, model.curve.variance.shape[1]))
            variance[model.samples], shape[model.samples] = model.curve.variance, model.curve.shape
            self._curve = variance, shape, model.curve.sign
            is_plain = model.marginal is None and np.allclose(model.curve.variance.sum(axis=1), model.information)
            self._shapes = (model.curve.shape.min(), model.curve.shape.max()) if is_plain else None

    def estimate(self, variants: Variants, tested: Projected | None, by_firth: np.ndarray) -> Estimates:
        """`tested` is the test's own projection, if it has one."""
        model = self._model
        if self._is_shared and tested is not None:
            own = tested._replace(extra=tested.unadjusted)
        else:
            own = self._projector.project(variants, self._projector.sums(variants.genotypes).take(variants.places))
        information = np.where(own.variance > 1e-10 * own.unadjusted, own.variance, np.nan)
        beta = own.score / information
        error = information**-0.5
        if model.curve is not None:
            by_firth = by_firth & model.is_logistic & np.isfinite(beta)
            is_large = beta * beta / 2 > _NEGLIGIBLE * error
            second, second_error = self._second_order(own, information)
            is_enough = is_large & (second_error <= _NEGLIGIBLE * error)
            beta[is_enough] = second[is_enough]
            for k in np.flatnonzero(is_large & ~is_enough | by_firth).tolist():
                beta[k] = self._iterated(variants, k, own, by_firth[k])
        return Estimates(model.unit * beta, model.unit * error, None if self._is_shared else own.score)

    def _second_order(self, own: Projected, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `_iterated` gives, from the carriers' sums alone, and how far off that may be.

        The carriers' score is taken to be J (e^(c b) - 1) / c, where c is its third cumulant over J.
        """
        if self._shapes is None:
            return own.score, np.full(own.score.size, np.inf)
        (least, greatest), sign, unadjusted = self._shapes, self._curve[2], own.extra
        with np.errstate(invalid="ignore", divide="ignore"):
            size, step = own.cubed / unadjusted, own.score / unadjusted
            bend = sign * size * (1 - least - greatest) * step
            held = step * np.where(np.abs(bend) > 1e-8, np.log1p(bend) / bend, 1)
            refitting = np.abs(step) * (unadjusted / information - 1)
            reach = np.maximum(np.abs(held), np.abs(step))
            error = np.abs(size) * reach**2 * ((greatest - least) / 2 + reach / 3)
            error += refitting * np.maximum(refitting, reach) / 2
        return held + own.score * (1 / information - 1 / unadjusted), np.where(reach <= 0.5, error, np.inf)

    def _iterated(self, variants: Variants, k: int, own: Projected, by_firth: bool) -> float:
        score = own.score[k]
        information = own.variance[k]
        unadjusted = own.extra[k]
        held, used_score = carriers_coefficient(*variants.carriers(k), self._curve, score)
        beta = held + score * (1 / information - 1 / unadjusted)
        refitting = abs(score) / unadjusted * (own.unadjusted[k] / information - 1)
        error = refitting * max(refitting, abs(held)) / 2 * np.sqrt(information)
        if not by_firth and error <= _NEGLIGIBLE:
            return beta
        model = self._model
        x = self._projector.genotype(variants, k)
        try:
            if by_firth:
                fixed = self.firth(x)[0]
            else:
                fitted = self._projector.fitted(own.slopes[k])
                # Unless the effect is large, the covariates move only along the genotype's own fit on them.
                others = fitted[:, None] if error < _ALONG_THE_FIT else model.design.matrix()[:, 1:]
                fixed = self._refitted(x - fitted, others, held + np.sign(score) * refitting, used_score - score)
        except (FitError, np.linalg.LinAlgError):
            return beta
        if model.marginal is None:
            return fixed
        adjusted = Projection(model.design, model.information).residual(x)
        return fixed + score * (1 / information - 1 / (adjusted**2 @ model.information))

    def _refitted(self, adjusted: np.ndarray, others: np.ndarray, start: float, pull: float) -> float:
        model = self._model
        others = others - others.mean(axis=0)
        assert model.curve is not None
        spreads = others.std(axis=0)
        matrix = np.column_stack([adjusted, others[:, spreads > 1e-9] / spreads[spreads > 1e-9]])
        if model.whole is None:
            likelihood = model.curve.likelihood(model.score, np.column_stack([matrix, np.ones(len(matrix))]))
            baseline = np.zeros(1)
        else:
            likelihood, baseline = model.whole(matrix)
        point = np.r_[np.clip(start, -3, 3), np.zeros(matrix.shape[1] - 1), baseline]
        return float(penalised_fit(likelihood, point, pull)[0])

    def firth(self, x: np.ndarray) -> tuple[float, float]:
        """Firth's estimate and its Wald error. The null fit is the offset, which keeps random effects as they are."""
        model = self._model
        assert model.curve is not None
        mean = np.clip(model.curve.shape[:, 0], 1e-12, 1 - 1e-12)
        matrix = np.column_stack([x, model.design.matrix()])
        fit = fit_firth(matrix, np.rint(model.score + mean), np.log(mean / (1 - mean)))
        if not fit.converged:
            raise FitError("Firth's fit did not converge.")
        return float(fit.coefficients[0]), float(np.sqrt(fit.covariance[0, 0]))
