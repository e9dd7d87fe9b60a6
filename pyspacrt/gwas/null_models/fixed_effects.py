"""Null models without random effects: the GLM and the Cox model. Most methods start from one of them.

In a GLM with the fitted means mu, sample i's score residual is e_i = factor_i (y_i - mu_i). The factor is
1 / (1 + eta mu_i) for a negative binomial with the dispersion eta, and otherwise 1. In a Cox model, e_i is the
martingale residual. Each fit becomes an `EffectModel`, and `glm_null` chooses the null distribution of a GLM's e_i.
See "The score test" and "The default null distributions" in docs/methods.md.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from pyspacrt import _checks
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import EffectModel, glm_curve, poisson_curve
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.null_models.method_interface import Context
from pyspacrt.gwas.null_models.residual_law import stratified_null
from pyspacrt.gwas.null_models.variance_matching import overfitting_ratio
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.models.cox import RiskSets
from pyspacrt.models.dispersion import cox_reid_dispersion
from pyspacrt.models.families import Fit, check_values
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.newton import FitError, Likelihood
from pyspacrt.models.regressors import LeastSquares

_EXPLAINED = "the covariates explain it completely. Is the trait among them?"
_MISFIT_Z = 3.0
"""Counts do not fit their family if the sum of their scores' squares, or of the cubes, has a z-score over this."""
_MOST_OUTLIERS = 10
"""A warning of outliers names at most so many samples."""
_SAMPLES_PER_OUTLIER = 10
"""Outliers are sought only among the largest tenth of the residuals."""
_OUTLIER_GAP = 3.0
"""The smallest outlier's residual is over this many times the next. Among 20,000 log-normal values, one is three times
the next in about 1% of traits."""


def glm_fit(trait: Trait, context: Context, spatest_rules: bool = False) -> Fit:
    """The GLM of the trait on its covariates, in the context's family. It raises FitError if the fit is of no use."""
    check_values("its values", trait.y, context.family)
    if context.family == "binomial":
        keeps_separated_fit = spatest_rules or context.safeguards.keeps_separated_fit
        fit = _logistic_fit(trait, keeps_separated_fit)
    else:
        offset = trait.columns.get("offset")
        fit = fit_glm(trait.design, trait.y, context.family, offset, _dispersion(trait, context))

    if not fit.converged:
        raise FitError("the null model did not converge. Look for extreme values in the trait or the covariates.")
    if np.array_equal(fit.mean, trait.y):
        raise FitError(_EXPLAINED)
    if context.family == "gaussian":
        _warn_of_outliers(trait, context, np.abs(trait.y - fit.mean))
    return fit


def _logistic_fit(trait: Trait, keeps_separated_fit: bool) -> Fit:
    """The logistic regression, with a warning if the covariates separate the outcomes.

    With `keeps_separated_fit`, separated samples get the limit of maximum likelihood, a probability of exactly 0 or 1,
    and the fit is Firth's only if that is all of them. Without it, any separation gives Firth's fit.
    """
    fit = fit_logistic_or_firth(trait.design, trait.y, trait.columns.get("offset"), keeps_separated_fit)
    if fit.separated:
        linear_residuals = trait.design.least_squares.residual(trait.y)
        if not linear_residuals.any():
            raise FitError(_EXPLAINED)
        warnings.warn(f"The covariates separate {trait.name!r}, so its null model is Firth's.", stacklevel=3)
        return fit

    n_separated = np.count_nonzero(fit.mean == trait.y)
    if n_separated:
        warnings.warn(
            f"The covariates give away {trait.name!r} for {n_separated:,} samples, as in a batch without a case. "
            "They add nothing to its tests.",
            stacklevel=3,
        )
    return fit


def _dispersion(trait: Trait, context: Context) -> str | float:
    """The dispersion to give `fit_glm`: the user's choice, or else Cox and Reid's estimate for a negative binomial.

    That estimate allows for the fitted covariates, which maximum likelihood does not. It is made at the means of the
    Poisson fit, with the leverages that the maximum-likelihood dispersion gives.
    """
    is_two_step = context.family == "negative_binomial" and context.dispersion == "two_step"
    is_adjusted = context.safeguards.allows_for_fitted_covariates and not context.published
    if not (is_two_step and is_adjusted):
        return context.dispersion

    means = fit_glm(trait.design, trait.y, "poisson", trait.columns.get("offset")).mean
    unadjusted = ml_dispersion(trait.y, means)
    weights = means / (1 + unadjusted * means)
    leverages = LeastSquares(trait.regressors, weights).squared_lengths() * weights
    return cox_reid_dispersion(trait.y, means, leverages)


def _warn_of_outliers(trait: Trait, context: Context, sizes: np.ndarray) -> None:
    """Name the few samples whose absolute residuals, `sizes`, are far above all others.

    Among the largest residuals in falling order, a gap is where one is over _OUTLIER_GAP times the next. All above the
    last gap are outliers. A long tail has no such gap. The warning gives their share of the residual sum of squares.
    """
    n_candidates = min(_MOST_OUTLIERS + 1, sizes.size // _SAMPLES_PER_OUTLIER)
    candidates = np.argpartition(-sizes, n_candidates)[:n_candidates]
    candidates = candidates[np.argsort(-sizes[candidates])]
    descending = sizes[candidates]
    gaps = np.flatnonzero(descending[:-1] > _OUTLIER_GAP * descending[1:])
    if gaps.size == 0:
        return

    outliers = candidates[: gaps[-1] + 1]
    share = np.sum(sizes[outliers] ** 2) / np.sum(sizes**2)
    ids = context.genotyped.ids
    named = ", ".join(f"{ids[trait.samples[row]]!r} has {trait.y[row]:g}" for row in outliers)
    warnings.warn(
        f"In {trait.name!r}, sample {named}. That is far from everyone else, and {share:.0%} of the variance. It can "
        "hide every rare variant's signal: correct it, remove the sample, or use inverse_normal.",
        stacklevel=2,
    )


def glm_effects(trait: Trait, fit: Fit) -> EffectModel:
    """A GLM's scores e_i, with their variances as the information.

    A Gaussian trait's e_i are not divided by their variance, so the coefficient is multiplied by it.
    """
    factor = fit.score_factor()
    is_logistic = fit.family == "binomial"
    return EffectModel(
        trait.samples,
        trait.regressors,
        score=(trait.y - fit.mean) * factor,
        information=fit.law().variance * factor**2,
        curve=glm_curve(trait.y, fit),
        unit=fit.dispersion if fit.family == "gaussian" else 1.0,
        is_logistic=is_logistic,
        is_penalised=is_logistic and fit.separated,
    )


def fitted_law_null(trait: Trait, fit: Fit) -> Null:
    """The parametric null distribution: each y_i is resampled from the GLM's family, at its fitted mean."""
    factor = fit.score_factor() if fit.family == "negative_binomial" else 1.0
    return Null(
        law=fit.law(),
        residual=trait.y - fit.mean,
        regressors=trait.regressors,
        samples=trait.samples,
        effects=glm_effects(trait, fit),
        tests_effects_score=True,
        factor=factor,
    )


def glm_null(trait: Trait, context: Context, fit: Fit) -> Null:
    """A GLM's null distribution: its family where that describes the trait, and otherwise the residual bootstrap.

    The family is kept for the published methods, for a binary trait, for a dispersion that the user gave, and for
    counts that fit it.
    """
    parametric = fitted_law_null(trait, fit)
    effects = parametric.effects
    is_dispersion_known = not isinstance(context.dispersion, str)
    if context.published or fit.family == "binomial" or is_dispersion_known:
        return with_overfitting(parametric, context)
    if fit.family == "gaussian":
        return _quantitative_null(trait, context, effects)

    rank = trait.design.rank
    n_fitted = rank if context.safeguards.allows_for_fitted_covariates else 0
    if not _has_long_tail(trait.y, fit, n_fitted):
        return replace(parametric, has_local_variance=context.safeguards.matches_local_variance)
    warnings.warn(
        f"{trait.name!r} varies more than family {fit.family!r} allows, so it is tested on its residuals' own law.",
        stacklevel=2,
    )
    return stratified_null(trait, context, effects, expected_variance=effects.information)


def _quantitative_null(trait: Trait, context: Context, effects: EffectModel) -> Null:
    """The residual bootstrap of a linear model."""
    null = stratified_null(trait, context, effects)
    has_strata = null.law.mean.size > 1
    if has_strata:
        return null
    # With one stratum the information is constant, so the test's sums serve the effect size too.
    residual_variance = float(null.law.variance[0])
    return replace(null, effects=replace(null.effects, unit=residual_variance), tests_effects_score=True)


def with_overfitting(null: Null, context: Context) -> Null:
    """With the variance ratio for overfitted probabilities, if the model is logistic and that correction is on."""
    is_adjusted = context.safeguards.allows_for_fitted_covariates and not context.published
    if is_adjusted and null.effects.is_logistic:
        return replace(null, variance_ratios=[overfitting_ratio(null)])
    return null


def _has_long_tail(y: np.ndarray, fit: Fit, n_fitted: int) -> bool:
    """Whether the counts are more dispersed or more skewed than their fitted family, by two one-sided moment tests.

    With k_j the j-th cumulant of a sample's score e under the family,

        E e^2 = k2,    Var e^2 = k4 + 2 k2^2
        E e^3 = k3,    Var e^3 = k6 + 15 k4 k2 + 9 k3^2 + 15 k2^3

    which turn the sums of e^2 and of e^3 into z-scores. `n_fitted` is the number of coefficients to allow for.
    """
    factor = fit.score_factor()
    score = (y - fit.mean) * factor
    cumulants = fit.law()._cumulants()
    k2 = cumulants[2] * factor**2
    k3 = cumulants[3] * factor**3
    k4 = cumulants[4] * factor**4
    k6 = cumulants[6] * factor**6

    # Fitting the covariates lowers the squares' mean. Fitting the intercept fixes the sum of the scores, which removes
    # the part of the squares' variance that goes with that sum.
    residual_share = 1 - n_fitted / y.size
    explained_by_sum = k3.sum() ** 2 / k2.sum()
    variance_of_squares = np.sum(k4 + 2 * k2**2) - explained_by_sum
    z_of_squares = np.sum(score**2 - k2 * residual_share) / np.sqrt(variance_of_squares)

    variance_of_cubes = np.sum(k6 + 15 * k4 * k2 + 9 * k3**2 + 15 * k2**3)
    z_of_cubes = np.sum(score**3 - k3) / np.sqrt(variance_of_cubes)
    return max(z_of_squares, z_of_cubes) > _MISFIT_Z


def residual_effects(trait: Trait, residual: np.ndarray) -> EffectModel:
    """For residuals from elsewhere, one for each sample. The effect is their least-squares slope, in their units."""
    return EffectModel(trait.samples, trait.regressors, score=residual, information=np.ones(residual.size))


def risk_sets(trait: Trait) -> RiskSets:
    """The risk sets of a survival trait, whose values mark the events. Its times are checked here."""
    stop = trait.columns["time"]
    start = trait.columns.get("start")
    if start is None:
        _checks.require("time", stop, stop >= 0, "not be negative")
    else:
        _checks.require("time", stop, stop > start, "be later than start")
    return RiskSets(stop, trait.y, start)


def slopes_only(trait: Trait) -> np.ndarray:
    """The design without its intercept, for models that have a baseline hazard or cutpoints in its place."""
    return np.ascontiguousarray(trait.design.matrix()[:, 1:])


def cox_effects(trait: Trait, sets: RiskSets | None = None, predictor: np.ndarray | None = None) -> EffectModel:
    """A Cox model at the linear `predictor` of the trait's rows, or else at its maximum partial likelihood.

    A sample's score is its martingale residual: its events less its cumulative hazard, both summed over its rows. With
    the baseline hazard held fixed, the likelihood is that of Poisson counts whose means are those cumulative hazards.
    """
    sets = sets or risk_sets(trait)
    by_sample = trait.by_sample
    if predictor is None:
        predictor = sets.fit(slopes_only(trait), trait.columns.get("offset", 0.0))
    expected_events = trait.by_person(sets.expected(predictor))
    return EffectModel(
        by_sample.samples,
        by_sample.regressors,
        score=trait.by_person(trait.y) - expected_events,
        information=expected_events,
        curve=poisson_curve(expected_events),
        whole=partial(_cox_likelihood, trait.person, sets, predictor),
    )


def _cox_likelihood(
    sample_of_row: np.ndarray, sets: RiskSets, predictor: np.ndarray, matrix: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    """`EffectModel.whole` for a Cox model. The partial likelihood has no parameters for the baseline."""
    return sets.likelihood(matrix[sample_of_row], predictor), np.empty(0)
