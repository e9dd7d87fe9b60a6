"""A variant's maximum-likelihood coefficient on its model's own scale, with as little iteration as its size needs.

The genotype g is counted from the variant's base value, so that it is 0 except in the *carriers*. S is the score. I is
its efficient information, which allows for the covariates and any random effects. J = sum g_i^2 information_i is the
information with all of those held fixed. There are four estimates, in order of cost:

1. A small effect is the one-step estimate S / I.
2. A larger one is b + S (1 / I - 1 / J), where b maximises the carriers' likelihood with all else held at the null
   fit. The second term is what refitting the covariates and any random effects would add if the log-likelihood were
   quadratic. b has a closed form where that is accurate enough, and is otherwise found by iteration.
3. Where that is not enough, the covariates are refitted *along the fit*: the model gets an intercept and one covariate,
   the genotype's fitted value from its regression on all the covariates.
4. Where the covariates move far, all their coefficients are refitted (`refitting`). Firth's estimate always takes this.

The first estimate's error decides whether a variant needs the second. The second's decides whether it needs more, and
which of the last two. Those hold random effects fixed, so `_from_random_effects` is added to them.

The likelihood is the model's `Curve`: for each sample, a sum of binomial or Poisson *count terms*. A term has a
variance v and a *shape* s, which is its success probability, or 0 if it is Poisson. The curve holds any *baseline* (a
Cox model's hazard, or an ordinal model's cutpoints) fixed. Where that matters, the last two estimates end in
`_with_baseline`. See "Effect sizes" in docs/methods.md.
"""

import contextlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import Curve, EffectModel, penalised_fit
from pyspacrt.gwas.scoring.batch import Estimates
from pyspacrt.gwas.scoring.neighbourhoods import NonCarriers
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
"""While the second estimate's error, in standard errors, is under this, the third is used and not the fourth."""
_FEW_EVENTS = 0.2
"""A limit on the expected events of a sample, averaged as in `_is_curve_enough`. Under it, an effect hardly changes who
is left at risk, so the baseline need not be refitted. At a mean of 0.13, a log hazard ratio is within 0.01 standard
errors of Cox's, and at 0.33 within 0.1."""
_LEAST_INFORMATION = 1e-10
"""Information under this share of its unadjusted value is only rounding, and gives no estimate."""
_LARGEST_CLOSED_FORM = 0.5
"""The closed form for b, and its error, are expansions about 0. They are used only up to this |b|."""
_LEAST_BEND = 1e-8
"""Under this |x|, where x = c S / J in the closed form for b, log(1 + x) / x is taken to be 1."""
_LARGEST_START = 3
"""A refit starts from a coefficient of at most this size."""
_LEAST_DIRECTION = 1e-9
"""A direction of the covariates with no more than this root mean square is only rounding."""


class SharedWithTest(NamedTuple):
    """What a test has already built, if its score and information are those of the effect's likelihood."""

    projector: Projector
    noncarriers: NonCarriers


class _HeldFit(NamedTuple):
    """The module's second estimate, with b found by iteration while all else is held at the null fit. By variant."""

    beta: np.ndarray
    error: np.ndarray
    """An estimate of beta's error, in standard errors."""
    corrected_score: np.ndarray
    """The score after its continuity correction."""
    start: np.ndarray
    """The coefficient from which a refit starts."""


class Effects:
    """Estimates the effect sizes under one null `model`, whose samples are among `n_file` genotyped ones."""

    def __init__(self, model: EffectModel, n_file: int, shared: SharedWithTest | None = None) -> None:
        self._model = model
        self._is_shared = shared is not None
        self.projector = _projector_of(model, n_file) if shared is None else shared.projector
        """Its `Projected.score` is S and its `variance` is I. J is its `extra`, or `unadjusted` if it is the test's."""
        self.degrees_of_freedom: int | None = None
        """Of the residuals, if the model is linear."""
        curve = model.curve
        if curve is None:
            self.degrees_of_freedom = model.samples.size - self.projector.fit.rank
            return

        self._curve_by_sample = _curve_by_sample(curve, model.samples, n_file)
        # The projector's sums, and the test's neighbourhoods, describe the curve only if it has their weights.
        curve_has_same_information = np.allclose(curve.variance.sum(axis=1), model.information)
        self._shape_range = (curve.shape.min(), curve.shape.max()) if curve_has_same_information else None
        """The least and the greatest shape of the curve's terms. None if the closed form for b does not apply."""
        if shared is not None and curve_has_same_information:
            self._noncarriers = shared.noncarriers
        else:
            self._noncarriers = NonCarriers(self.projector, curve.cumulants)

    def estimate(self, variants: Variants, tested: Projected | None, by_firth: np.ndarray) -> Estimates:
        """These variants' coefficients. In a logistic model, those that `by_firth` flags get Firth's estimate.

        `tested` is the test's projection of the variants, which is required if the projector is shared. All variants
        start at the module's first estimate, and only those with a large effect or a flag go further. One without
        information gets NaN. The coefficients and their standard errors, I^-1/2, are multiplied by the model's `unit`.
        """
        model = self._model
        if self._is_shared and tested is not None:
            projected = tested._replace(extra=tested.unadjusted)  # From here on, `extra` is J.
        else:
            projected = self.projector.project(variants)
        has_information = projected.variance > _LEAST_INFORMATION * projected.unadjusted
        information = np.where(has_information, projected.variance, np.nan)
        beta = projected.score / information
        standard_error = information**-0.5

        # In a linear model that one step is exact. In any other it is off by about beta^2 / 2.
        if model.curve is not None:
            by_firth = by_firth & model.is_logistic & np.isfinite(beta)
            allowed_error = _NEGLIGIBLE * standard_error
            is_large = beta * beta / 2 > allowed_error
            closed_form, closed_form_error = self._second_order(projected, information)
            takes_closed_form = is_large & (closed_form_error <= allowed_error)
            beta[takes_closed_form] = closed_form[takes_closed_form]
            needs_iteration = (is_large & ~takes_closed_form) | by_firth
            for run, carriers in variants.in_lists(np.flatnonzero(needs_iteration)):
                beta[run] = self._iterated(variants.take(run), carriers, projected.take(run), by_firth[run])

        return Estimates(
            beta=model.unit * beta,
            null_error=model.unit * standard_error,
            score=None if self._is_shared else projected.score,
            degrees_of_freedom=self.degrees_of_freedom,
            unit=model.unit,
        )

    def firth(self, genotype: np.ndarray) -> tuple[float, float]:
        """Firth's estimate and its Wald error. The null fit is the offset, which keeps random effects as they are."""
        fit = self._with_random_effects_fixed
        found = refit(self._model, fit, fit.residual(genotype), start=0.0)
        return found.beta, found.standard_error

    def _second_order(self, projected: Projected, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The module's second estimate in closed form, from the sums over the carriers; and how far off that may be.

        At the coefficient b, the carriers' score is taken to be S - J (e^(c b) - 1) / c, where c is its third cumulant
        over J. That has the true first and second derivatives at b = 0, and its root is

            b = log(1 + c S / J) / c.

        A count term has the third cumulant v (1 - 2 s). The middle of the shapes' range stands for every carrier's s,
        so c = sign (1 - 2 s) sum g^3 v / J, with the curve's sign. The error is on the scale of b, and infinite where
        the form does not apply.
        """
        score = projected.score
        if self._shape_range is None:
            return score, np.full(score.size, np.inf)
        least_shape, greatest_shape = self._shape_range
        _, _, sign = self._curve_by_sample
        unadjusted = projected.extra
        with np.errstate(invalid="ignore", divide="ignore"):
            typical_genotype = projected.cubed / unadjusted  # sum g^3 v / sum g^2 v
            step = score / unadjusted
            c = sign * typical_genotype * (1 - least_shape - greatest_shape)
            bend = c * step
            b = step * np.where(np.abs(bend) > _LEAST_BEND, np.log1p(bend) / bend, 1)
            beta = b + score * (1 / information - 1 / unadjusted)

            # The errors come from the spread of the shapes, from the next order in b, and from the covariates.
            size = np.maximum(np.abs(b), np.abs(step))
            half_range = (greatest_shape - least_shape) / 2
            error = np.abs(typical_genotype) * size**2 * (half_range + size / 3)
            from_refitting = np.abs(step) * (unadjusted / information - 1)  # |S| (1 / I - 1 / J)
            error += from_refitting * np.maximum(from_refitting, size) / 2
        return beta, np.where(size <= _LARGEST_CLOSED_FORM, error, np.inf)

    def _iterated(
        self, variants: Variants, carriers: CarrierLists, projected: Projected, by_firth: np.ndarray
    ) -> np.ndarray:
        """The module's last three estimates. The error of the second decides which of them a variant gets.

        `carriers` has just these variants. A *moderate* one gets the third estimate, or the fourth if the third does
        not converge on the curve. None is moderate if the null fit is Firth's, since the third assumes that the
        covariates' scores are 0. One whose refit fails keeps the second estimate.
        """
        held = self._held_fit(carriers, projected)
        is_inexact = held.error > _NEGLIGIBLE
        is_moderate = is_inexact & (held.error < _ALONG_THE_FIT) & ~by_firth & (not self._model.is_penalised)
        refitted = np.full(held.beta.size, np.nan)

        # A rare, moderate variant is refitted on its carriers and a summary of the rest; see `neighbourhoods`.
        along_the_fit = np.flatnonzero(is_moderate & self._is_curve_enough)
        for run, terms in self._noncarriers.summaries(variants, projected.slopes, along_the_fit):
            for j, k in enumerate(run):
                refitted[k] = self._along_the_fit_from_summary(terms, j, held.corrected_score[k], held.start[k])

        # Any other that needs a refit takes a pass over all samples.
        remaining = np.flatnonzero((by_firth | is_inexact) & np.isnan(refitted))
        for run in self.projector.in_dense_runs(remaining):
            fits = self.projector.fitted(projected.slopes[run], variants.precision)
            for k, fit in zip(run.tolist(), fits, strict=True):
                adjusted = self.projector.genotype(variants, k) - fit
                start = held.start[k]
                with contextlib.suppress(FitError, np.linalg.LinAlgError):
                    if by_firth[k]:
                        refitted[k] = refit(self._model, self._with_random_effects_fixed, adjusted, start).beta
                    else:
                        correction = held.corrected_score[k] - projected.score[k]
                        refitted[k] = self._refitted(adjusted, fit, is_moderate[k], start, correction)

        beta = held.beta
        for k in np.flatnonzero(~np.isnan(refitted)).tolist():
            beta[k] = refitted[k] + self._from_random_effects(variants, k, projected)
        return beta

    def _held_fit(self, carriers: CarrierLists, projected: Projected) -> _HeldFit:
        """b + S (1 / I - 1 / J), where b solves the carriers' likelihood equation.

        b has the continuity correction and the penalty of `kernels.variants.carriers`, so it is finite even if no
        carrier, or every one, has the outcome.
        """
        score = projected.score
        b, corrected_score = carriers_coefficients(carriers.arrays, self._curve_by_sample, score)
        information = np.where(projected.variance > 0, projected.variance, np.nan)
        beta = b + score * (1 / information - 1 / projected.extra)

        # About how much of the second term is due to the covariates. The error is of the next order in that.
        from_refitting = np.abs(score) / projected.extra * (projected.unadjusted / information - 1)
        error = from_refitting * np.maximum(from_refitting, np.abs(b)) / 2 * np.sqrt(information)
        start = np.clip(b + np.sign(score) * from_refitting, -_LARGEST_START, _LARGEST_START)
        return _HeldFit(beta, error, corrected_score, start)

    @cached_property
    def _is_curve_enough(self) -> bool:
        """Whether a refit may take the curve for the likelihood: the model has no baseline, or events are few.

        A sample's information w stands for its expected events. Their mean is weighted by w, so it is sum w^2 / sum w.
        """
        if self._model.whole is None:
            return True
        information = self._model.information
        return information @ information < _FEW_EVENTS * information.sum()

    @cached_property
    def _with_random_effects_fixed(self) -> LeastSquares:
        """The fit on the covariates, weighted by the information that the model has if its random effects are known."""
        return LeastSquares(self._model.regressors, self._model.information)

    def _along_the_fit_from_summary(self, terms: Summary, j: int, score: float, start: float) -> float:
        """The module's third estimate, for variant j of a summary. NaN if it does not converge.

        The model has three columns: the adjusted genotype, the genotype's fit on the covariates, and a constant. The
        summary has a term for each carrier, and a few for each neighbourhood of non-carriers. A term that stands for
        several samples has its variance multiplied by their number. `score` has had its continuity correction.
        """
        curve = self._model.curve
        assert curve is not None
        span = slice(terms.ends[j], terms.ends[j + 1])
        rows = terms.rows[span]
        # Each of the summary's terms has all the count terms of its row.
        terms_a_row = curve.variance.shape[1]
        weights = np.repeat(curve.sign * terms.weights[span], terms_a_row)
        fits = np.repeat(terms.fits[span], terms_a_row)
        variances = (curve.variance[rows] * terms.copies[span, None]).ravel()
        shapes = curve.shape[rows].ravel()
        return refitted_coefficient(weights, fits, variances, shapes, score, start)

    def _along_the_fit(self, adjusted: np.ndarray, fit: np.ndarray, start: float, correction: float) -> float:
        """The module's third estimate from all samples, or NaN. The arguments are as in `_refitted`."""
        curve = self._model.curve
        assert curve is not None
        terms_a_row = curve.variance.shape[1]
        weights = np.repeat(curve.sign * adjusted, terms_a_row)
        fits = np.repeat(fit, terms_a_row)
        score = self._model.score @ adjusted + correction
        return refitted_coefficient(weights, fits, curve.variance.ravel(), curve.shape.ravel(), score, start)

    def _refitted(
        self, adjusted: np.ndarray, fit: np.ndarray, is_moderate: bool, start: float, correction: float
    ) -> float:
        """One variant's third or fourth estimate, from all samples.

        The genotype is `adjusted` + `fit`, where `fit` is its fit on the covariates. For a moderate effect, the
        covariates move only along that. `correction` is what the continuity correction adds to the score.
        """
        if self._is_curve_enough:
            if is_moderate:
                beta = self._along_the_fit(adjusted, fit, start, correction)
                if not np.isnan(beta):
                    return beta
            return refit(self._model, self._with_random_effects_fixed, adjusted, start, correction).beta

        directions = [fit]
        if not is_moderate:
            # A refit with the baseline held fixed gives one more direction: the covariates' part of its shift.
            found = refit(self._model, self._with_random_effects_fixed, adjusted, start, correction)
            directions.append(found.shift - found.beta * adjusted)
        return self._with_baseline(adjusted, np.column_stack(directions), start, correction)

    def _with_baseline(self, adjusted: np.ndarray, directions: np.ndarray, start: float, correction: float) -> float:
        """The coefficient in the model's whole likelihood, with its baseline (a hazard, or cutpoints) refitted too.

        The covariates may move the linear predictor along each column of `directions`.
        """
        assert self._model.whole is not None
        # The baseline absorbs a constant. The rest is replaced by orthogonal columns with the mean square 1.
        root_n = np.sqrt(adjusted.size)
        axes, singular_values, _ = np.linalg.svd(directions - directions.mean(axis=0), full_matrices=False)
        covariates = axes[:, singular_values > _LEAST_DIRECTION * root_n] * root_n

        likelihood, baseline = self._model.whole(np.column_stack([adjusted, covariates]))
        point = np.r_[start, np.zeros(covariates.shape[1]), baseline]
        return float(penalised_fit(likelihood, point, correction)[0])

    def _from_random_effects(self, variants: Variants, k: int, projected: Projected) -> float:
        """What refitting the random effects would add to variant k's coefficient: S (1 / I - 1 / I_fixed).

        I_fixed is the information after the adjustment for covariates, but with the random effects held fixed.
        """
        if self._model.marginal is None:
            return 0.0
        genotype = self.projector.genotype(variants, k)
        adjusted = self._with_random_effects_fixed.residual(genotype)
        fixed_information = adjusted**2 @ self._model.information
        return projected.score[k] * (1 / projected.variance[k] - 1 / fixed_information)


def _projector_of(model: EffectModel, n_file: int) -> Projector:
    """The projector that gives S, I from the scores' marginal covariance, and J as `Projected.extra`."""
    if model.marginal is None:
        diagonal, cross = model.information, None
    else:
        diagonal, cross = model.marginal
    return Projector(
        model.samples,
        n_file,
        model.regressors,
        model.score,
        information=one_if_equal(diagonal),
        extra=one_if_equal(model.information),
        cross=cross,
    )


def _curve_by_sample(curve: Curve, samples: np.ndarray, n_file: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The curve's variances, shapes and sign, with a row for each genotyped sample, as the kernels take them."""
    terms_a_row = curve.variance.shape[1]
    variance = np.zeros((n_file, terms_a_row))
    variance[samples] = curve.variance
    shape = np.zeros((n_file, terms_a_row))
    shape[samples] = curve.shape
    return variance, shape, curve.sign
