"""A variant's coefficient on its model's own scale, with as little iteration as its size needs.

With S the score, I its information, and J that before any adjustment:

- a small effect is the one step S / I;
- a larger one is b + S (1 / I - 1 / J), where b maximises the carriers' likelihood with all else held at the null
  fit. The second term is what refitting the covariates and any random effects would add, to second order;
- where that order is not enough, the covariates are refitted too, along the genotype's own fit on them;
- and where they move far, the whole model is fitted again (`refitting`).
"""

import contextlib
from functools import cached_property

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel, penalised_fit
from pyspacrt.gwas.scoring.batch import Estimates
from pyspacrt.gwas.scoring.neighbourhoods import Crowd
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants, one_if_equal
from pyspacrt.gwas.scoring.refitting import refit
from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.variants.carriers import carriers_coefficients, refitted_coefficient
from pyspacrt.kernels.variants.variant_terms import Summary
from pyspacrt.models.newton import FitError
from pyspacrt.models.regressors import LeastSquares

_NEGLIGIBLE = 0.03
"""An error of this many standard errors is not worth iterating for."""
_ALONG_THE_FIT = 0.5
"""While the second-order error is under this, the covariates move only along the genotype's own fit on them."""
_FEW_EVENTS = 0.2
"""While people expect fewer events than this, by information, an effect hardly changes who is left at risk, so a
baseline keeps its shape. At 0.13 a hazard ratio is within 0.01 standard errors of Cox's, and at 0.33 within 0.1."""


class Effects:
    """`tested` is the test's own projector and people, if they have the model's score and information."""

    def __init__(self, model: EffectModel, n_file: int, tested: tuple[Projector, Crowd] | None = None) -> None:
        self._model = model
        self._is_shared = tested is not None
        diagonal, cross = model.marginal or (model.information, None)
        weights = one_if_equal(diagonal), one_if_equal(model.information)
        people = model.samples, n_file, model.regressors, model.score
        self.projector = tested[0] if tested else Projector(*people, *weights, cross)
        self.degrees_of_freedom = model.samples.size - self.projector.fit.rank if model.curve is None else None
        """Of the residuals, if the model is linear."""
        if model.curve is not None:
            variance, shape = np.zeros((2, n_file, model.curve.variance.shape[1]))
            variance[model.samples], shape[model.samples] = model.curve.variance, model.curve.shape
            self._curve = variance, shape, model.curve.sign
            is_plain = model.marginal is None and not model.is_penalised
            is_plain = is_plain and np.allclose(model.curve.variance.sum(axis=1), model.information)
            self._shapes = (model.curve.shape.min(), model.curve.shape.max()) if is_plain else None
            self._crowd = tested[1] if tested and is_plain else Crowd(self.projector, model.curve.cumulants)

    def estimate(self, variants: Variants, tested: Projected | None, by_firth: np.ndarray) -> Estimates:
        """`tested` is the test's own projection, if it has one."""
        model = self._model
        if self._is_shared and tested is not None:
            projected = tested._replace(extra=tested.unadjusted)
        else:
            projected = self.projector.project(variants)
        information = np.where(projected.variance > 1e-10 * projected.unadjusted, projected.variance, np.nan)
        beta = projected.score / information
        error = information**-0.5
        if model.curve is not None:
            by_firth = by_firth & model.is_logistic & np.isfinite(beta)
            is_large = beta * beta / 2 > _NEGLIGIBLE * error
            second, second_error = self._second_order(projected, information)
            is_enough = is_large & (second_error <= _NEGLIGIBLE * error)
            beta[is_enough] = second[is_enough]
            for run, carriers in variants.in_lists(np.flatnonzero(is_large & ~is_enough | by_firth)):
                beta[run] = self._iterated(variants.take(run), carriers, projected.take(run), by_firth[run])
        score = None if self._is_shared else projected.score
        return Estimates(model.unit * beta, model.unit * error, score, self.degrees_of_freedom, model.unit)

    def _second_order(self, projected: Projected, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `_iterated` gives, from the carriers' sums alone, and how far off that may be.

        The carriers' score is taken to be J (e^(c b) - 1) / c, where c is its third cumulant over J.
        """
        if self._shapes is None:
            return projected.score, np.full(projected.score.size, np.inf)
        (least, greatest), sign, unadjusted = self._shapes, self._curve[2], projected.extra
        with np.errstate(invalid="ignore", divide="ignore"):
            size, step = projected.cubed / unadjusted, projected.score / unadjusted
            bend = sign * size * (1 - least - greatest) * step
            held = step * np.where(np.abs(bend) > 1e-8, np.log1p(bend) / bend, 1)
            refitting = np.abs(step) * (unadjusted / information - 1)
            reach = np.maximum(np.abs(held), np.abs(step))
            error = np.abs(size) * reach**2 * ((greatest - least) / 2 + reach / 3)
            error += refitting * np.maximum(refitting, reach) / 2
            second = held + projected.score * (1 / information - 1 / unadjusted)
        return second, np.where(reach <= 0.5, error, np.inf)

    def _iterated(
        self, variants: Variants, carriers: CarrierLists, projected: Projected, by_firth: np.ndarray
    ) -> np.ndarray:
        """The module's last three estimates: each variant gets the first whose second-order `error` allows it."""
        held, used_score = carriers_coefficients(carriers.arrays, self._curve, projected.score)
        information = np.where(projected.variance > 0, projected.variance, np.nan)
        beta = held + projected.score * (1 / information - 1 / projected.extra)
        refitting = np.abs(projected.score) / projected.extra * (projected.unadjusted / information - 1)
        error = refitting * np.maximum(refitting, np.abs(held)) / 2 * np.sqrt(information)
        start = np.clip(held + np.sign(projected.score) * refitting, -3, 3)
        refitted = np.full(beta.size, np.nan)
        is_moderate = (error > _NEGLIGIBLE) & (error < _ALONG_THE_FIT) & ~by_firth & (not self._model.is_penalised)
        for run, terms in self._crowd.summaries(
            variants, projected.slopes, np.flatnonzero(is_moderate & self._is_curve_enough)
        ):
            refitted[run] = [self._along_the_fit(terms, j, used_score[k], start[k]) for j, k in enumerate(run)]
        for run in self.projector.in_dense_runs(
            np.flatnonzero((by_firth | (error > _NEGLIGIBLE)) & np.isnan(refitted))
        ):
            fits = self.projector.fitted(projected.slopes[run], variants.precision)
            for k, fit in zip(run.tolist(), fits, strict=True):
                adjusted = self.projector.genotype(variants, k) - fit
                with contextlib.suppress(FitError, np.linalg.LinAlgError):
                    if by_firth[k]:
                        refitted[k] = refit(self._model, self._with_random_effects_fixed, adjusted, start[k]).beta
                    else:
                        pull = used_score[k] - projected.score[k]
                        refitted[k] = self._refitted(adjusted, fit, is_moderate[k], start[k], pull)
        for k in np.flatnonzero(~np.isnan(refitted)).tolist():
            beta[k] = refitted[k] + self._from_random_effects(variants, k, projected)
        return beta

    @cached_property
    def _is_curve_enough(self) -> bool:
        information = self._model.information
        return self._model.whole is None or information @ information < _FEW_EVENTS * information.sum()

    def _along_the_fit(self, terms: Summary, j: int, score: float, start: float) -> float:
        assert (curve := self._model.curve) is not None
        span = slice(*terms.ends[j : j + 2])
        rows, width = terms.rows[span], curve.variance.shape[1]
        variances = (curve.variance[rows] * terms.copies[span, None]).ravel()
        weights = np.repeat(curve.sign * terms.weights[span], width)
        fits = np.repeat(terms.fits[span], width)
        return refitted_coefficient(weights, fits, variances, curve.shape[rows].ravel(), score, start)

    @cached_property
    def _with_random_effects_fixed(self) -> LeastSquares:
        return LeastSquares(self._model.regressors, self._model.information)

    def _from_random_effects(self, variants: Variants, k: int, projected: Projected) -> float:
        """What refitting them would add to a coefficient."""
        if self._model.marginal is None:
            return 0.0
        adjusted = self._with_random_effects_fixed.residual(self.projector.genotype(variants, k))
        return projected.score[k] * (1 / projected.variance[k] - 1 / (adjusted**2 @ self._model.information))

    def _refitted(self, adjusted: np.ndarray, fit: np.ndarray, is_moderate: bool, start: float, pull: float) -> float:
        """On everyone. For a moderate effect, the covariates move only along the genotype's own `fit` on them."""
        model = self._model
        assert (curve := model.curve) is not None
        if is_moderate and self._is_curve_enough:
            width = curve.variance.shape[1]
            terms = np.repeat(curve.sign * adjusted, width), np.repeat(fit, width), curve.variance.ravel()
            beta = refitted_coefficient(*terms, curve.shape.ravel(), model.score @ adjusted + pull, start)
            if not np.isnan(beta):
                return beta
        directions = [fit]
        if not is_moderate or self._is_curve_enough:
            found = refit(model, self._with_random_effects_fixed, adjusted, start, pull)
            if self._is_curve_enough:
                return found.beta
            # The curve leaves out the baseline, but shows the way in which the covariates move.
            directions.append(found.shift - found.beta * adjusted)
        assert model.whole is not None
        others = np.column_stack(directions)
        axes, spreads, _ = np.linalg.svd(others - others.mean(axis=0), full_matrices=False)
        others = axes[:, spreads > 1e-9 * np.sqrt(fit.size)] * np.sqrt(fit.size)
        likelihood, baseline = model.whole(np.column_stack([adjusted, others]))
        return float(penalised_fit(likelihood, np.r_[start, np.zeros(others.shape[1]), baseline], pull)[0])

    def firth(self, genotype: np.ndarray) -> tuple[float, float]:
        """Firth's estimate and its Wald error. The null fit is the offset, which keeps random effects as they are."""
        fit = self._with_random_effects_fixed
        return refit(self._model, fit, fit.residual(genotype), 0.0)[:2]
