"""Nulls that redraw each person's residual from those of people like them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.null_models.method_interface import Context
from pyspacrt.models.covariates import Factor
from pyspacrt.models.design import build_design
from pyspacrt.models.regressors import Regressors
from pyspacrt.models.strata import unbiasing_factors, variance_strata
from pyspacrt.tails.laws.standard import Empirical
from pyspacrt.tails.laws.stratified import Stratified

if TYPE_CHECKING:
    from scipy import sparse


def pooled_null(people: Trait, effects: EffectModel, regressors: Regressors | None = None) -> Null:
    """As in Table S1: one law for all. Without regressors, the weights are the centred genotype."""
    law = Empirical(effects.score)
    regressors = regressors or Regressors.constant(people.samples.size)
    return Null(law, effects.score - law.mean, regressors, people.samples, effects)


def stratified_null(
    people: Trait, context: Context, effects: EffectModel, expected_variance: np.ndarray | None = None
) -> Null:
    """One law for each level of variance, so that it is right where allele frequency and variance go together.

    `expected_variance` is the model's own idea of it. It must not depend on the person's outcome.
    """
    stratum, factors, regressors = strata_of(people, context, effects, expected_variance)
    centred = effects.score - (np.bincount(stratum, effects.score) / np.bincount(stratum))[stratum]
    laws = [Empirical(centred[stratum == k] * np.sqrt(factor)) for k, factor in enumerate(factors)]
    law = Stratified(laws, stratum) if stratum.any() else laws[0]
    is_local = context.safeguards.matches_local_variance
    return Null(law, centred, regressors, people.samples, effects, strata=stratum, has_local_variance=is_local)


class Strata(NamedTuple):
    of_person: np.ndarray
    factors: np.ndarray
    """On each stratum's variance, to allow for the fitted covariates."""
    regressors: Regressors
    """What the genotypes are adjusted for."""


def strata_of(
    people: Trait, context: Context, effects: EffectModel, expected_variance: np.ndarray | None = None
) -> Strata:
    design, covariates = people.design, people.covariates
    if expected_variance is not None:
        expected = "", np.log(np.maximum(expected_variance, 1e-12 * expected_variance.max()))
        covariates = replace(covariates, numeric=[*covariates.numeric, expected])
        design = build_design(covariates)
    stratum, is_curved = variance_strata(
        design, effects.score, covariates if context.safeguards.tests_for_strata else None
    )
    if not context.safeguards.allows_for_fitted_covariates:
        return Strata(stratum, np.ones(stratum.max() + 1), people.regressors)
    factors = unbiasing_factors(people.regressors, people.design.rank, effects.information, stratum)
    if not (is_curved and stratum.any()):
        return Strata(stratum, factors, people.regressors)
    # Residuals are centred in each stratum, so a genotype's differences between strata are no part of its score, and
    # must be no part of its variance. Where the strata follow a line in the covariates, those take them out already.
    as_factor = Factor("", stratum, list(map(str, range(factors.size))))
    with_strata = replace(people.covariates, factors=[*people.covariates.factors, as_factor])
    return Strata(stratum, factors, Regressors.of(build_design(with_strata)))


def covariances(correlations: "sparse.csr_array | np.ndarray", variance: np.ndarray) -> Any:
    """In the same form. None if nobody is related."""
    spread = np.sqrt(variance)
    if isinstance(correlations, np.ndarray):
        scaled = correlations * spread
        scaled *= spread[:, None]
        return scaled
    return (correlations * spread[:, None] * spread).tocsr() if correlations.nnz else None
