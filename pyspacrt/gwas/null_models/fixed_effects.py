"""The fixed-effects fits that several methods start from, as nulls and as models of effect size."""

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
_MOST_OUTLIERS, _OUTLIER_GAP = 10, 3.0
"""Among 20,000 log-normal values, one is three times the next in about 1% of traits."""


def glm_fit(trait: Trait, context: Context, spatest_rules: bool = False) -> Fit:
    offset = trait.columns.get("offset")
    check_values("its values", trait.y, context.family)
    if context.family == "binomial":
        keeps_limit = spatest_rules or context.safeguards.keeps_separated_fit
        fit = fit_logistic_or_firth(trait.design, trait.y, offset, keeps_limit)
        if fit.separated and not trait.design.least_squares.residual(trait.y).any():
            raise FitError(_EXPLAINED)
        if fit.separated:
            warnings.warn(f"The covariates separate {trait.name!r}, so its null model is Firth's.", stacklevel=2)
        elif certain := np.count_nonzero(fit.mean == trait.y):
            warnings.warn(
                f"The covariates give away {trait.name!r} for {certain:,} samples, as in a batch without a case. "
                "They add nothing to its tests.",
                stacklevel=2,
            )
    else:
        fit = fit_glm(trait.design, trait.y, context.family, offset, _dispersion(trait, context))
    if not fit.converged:
        raise FitError("the null model did not converge. Look for extreme values in the trait or the covariates.")
    if np.array_equal(fit.mean, trait.y):
        raise FitError(_EXPLAINED)
    if context.family == "gaussian":
        _warn_of_outliers(trait, context, np.abs(trait.y - fit.mean))
    return fit


def _dispersion(trait: Trait, context: Context) -> str | float:
    """The default negative-binomial dispersion allows for the fitted covariates, which the plain estimate does not."""
    is_adjusted = context.safeguards.allows_for_fitted_covariates and not context.published
    if context.family != "negative_binomial" or context.dispersion != "two_step" or not is_adjusted:
        return context.dispersion
    means = fit_glm(trait.design, trait.y, "poisson", trait.columns.get("offset")).mean
    weights = means / (1 + ml_dispersion(trait.y, means) * means)
    return cox_reid_dispersion(trait.y, means, LeastSquares(trait.regressors, weights).squared_lengths() * weights)


def _warn_of_outliers(trait: Trait, context: Context, sizes: np.ndarray) -> None:
    """A few residuals that stand far clear of all others. A long tail has no such gap."""
    count = min(_MOST_OUTLIERS + 1, sizes.size // 10)
    largest = np.argpartition(-sizes, count)[:count]
    largest = largest[np.argsort(-sizes[largest])]
    gaps = np.flatnonzero(sizes[largest[:-1]] > _OUTLIER_GAP * sizes[largest[1:]])
    if gaps.size == 0:
        return
    rows = largest[: gaps[-1] + 1]
    share = np.sum(sizes[rows] ** 2) / np.sum(sizes**2)
    named = ", ".join(f"{context.genotyped.ids[trait.samples[k]]!r} has {trait.y[k]:g}" for k in rows)
    warnings.warn(
        f"In {trait.name!r}, sample {named}. That is far from everyone else, and {share:.0%} of the variance. It can "
        "hide every rare variant's signal: correct it, remove the sample, or use inverse_normal.",
        stacklevel=2,
    )


def glm_effects(trait: Trait, fit: Fit) -> EffectModel:
    factor = fit.score_factor()
    return EffectModel(
        trait.samples,
        trait.regressors,
        (trait.y - fit.mean) * factor,
        fit.law().variance * factor**2,
        glm_curve(trait.y, fit),
        unit=fit.dispersion if fit.family == "gaussian" else 1.0,
        is_logistic=fit.family == "binomial",
        is_penalised=fit.family == "binomial" and fit.separated,
    )


def fitted_law_null(trait: Trait, fit: Fit) -> Null:
    """The trait is redrawn from its family's law."""
    factor = fit.score_factor() if fit.family == "negative_binomial" else 1.0
    return Null(fit.law(), trait.y - fit.mean, trait.regressors, trait.samples, glm_effects(trait, fit), True, factor)


def glm_null(trait: Trait, context: Context, fit: Fit) -> Null:
    """The family's law where that describes the trait, and otherwise the residuals' own."""
    null = fitted_law_null(trait, fit)
    if context.published or fit.family == "binomial" or not isinstance(context.dispersion, str):
        return with_overfitting(null, context)
    if fit.family == "gaussian":
        by_strata = stratified_null(trait, context, null.effects)
        if by_strata.law.mean.size > 1:
            return by_strata
        # With one stratum the information is constant, so the test's sums serve the effect size too.
        return replace(
            by_strata,
            effects=replace(by_strata.effects, unit=float(by_strata.law.variance[0])),
            tests_effects_score=True,
        )
    if not _has_long_tail(trait.y, fit, trait.design.rank * context.safeguards.allows_for_fitted_covariates):
        return replace(null, has_local_variance=context.safeguards.matches_local_variance)
    warnings.warn(
        f"{trait.name!r} varies more than family {fit.family!r} allows, so it is tested on its residuals' own law.",
        stacklevel=2,
    )
    return stratified_null(trait, context, null.effects, null.effects.information)


def with_overfitting(null: Null, context: Context) -> Null:
    if context.published or not (context.safeguards.allows_for_fitted_covariates and null.effects.is_logistic):
        return null
    return replace(null, variance_ratios=[overfitting_ratio(null)])


def _has_long_tail(y: np.ndarray, fit: Fit, rank: int) -> bool:
    """Whether the scores' squares or cubes add up to clearly more than the fitted count law gives them."""
    factor = fit.score_factor()
    cumulants = fit.law()._cumulants()
    score = (y - fit.mean) * factor
    k2, k3, k4, k6 = (cumulants[k] * factor**k for k in (2, 3, 4, 6))
    # The sums of the scores' squares and cubes, each as a z-score. Fitting the mean takes part of the first's variance,
    # and the `rank` covariates take part of its mean.
    variance_of_squares = np.sum(k4 + 2 * k2**2) - k3.sum() ** 2 / k2.sum()
    squares = np.sum(score**2 - k2 * (1 - rank / y.size)) / np.sqrt(variance_of_squares)
    variance_of_cubes = np.sum(k6 + 15 * k4 * k2 + 9 * k3**2 + 15 * k2**3)
    cubes = np.sum(score**3 - k3) / np.sqrt(variance_of_cubes)
    return max(squares, cubes) > _MISFIT_Z


def residual_effects(people: Trait, residual: np.ndarray) -> EffectModel:
    """For residuals from elsewhere: the least-squares slope, in their own units."""
    return EffectModel(people.samples, people.regressors, residual, np.ones(residual.size))


def risk_sets(trait: Trait) -> RiskSets:
    stop = trait.columns["time"]
    start = trait.columns.get("start")
    if start is None:
        _checks.require("time", stop, stop >= 0, "not be negative")
    else:
        _checks.require("time", stop, stop > start, "be later than start")
    return RiskSets(stop, trait.y, start)


def slopes_only(trait: Trait) -> np.ndarray:
    """The design without its constant, for models that have their own baseline."""
    return np.ascontiguousarray(trait.design.matrix()[:, 1:])


def cox_effects(trait: Trait, sets: RiskSets | None = None, predictor: np.ndarray | None = None) -> EffectModel:
    """At `predictor`, or at the Cox fit. The scores are each person's martingale residual."""
    sets = sets or risk_sets(trait)
    people = trait.people
    predictor = sets.fit(slopes_only(trait), trait.columns.get("offset", 0.0)) if predictor is None else predictor
    expected = trait.by_person(sets.expected(predictor))
    score = trait.by_person(trait.y) - expected
    whole = partial(_cox_likelihood, trait.person, sets, predictor)
    return EffectModel(people.samples, people.regressors, score, expected, poisson_curve(expected), whole)


def _cox_likelihood(
    person: np.ndarray, sets: RiskSets, predictor: np.ndarray, matrix: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    return sets.likelihood(matrix[person], predictor), np.empty(0)
