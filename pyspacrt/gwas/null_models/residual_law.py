"""Empirical null distributions: the residual bootstrap, pooled or within strata of variance.

The score is S = sum_i r_i e_i, with r the genotype less its fit on the covariates. e is `effects.score`: the score
residuals, which are the derivatives of the log-likelihood in the samples' linear predictors. Under the null hypothesis
each e_i is drawn, with replacement, from the residuals of its stratum, so the trait need follow no parametric family.
The published methods have one stratum. See "The default null distributions" in docs/methods.md.

Here `by_sample` is a trait with one row for each sample, as `Trait.by_sample` gives it.
"""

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

_LEAST_VARIANCE_SHARE = 1e-12
"""An expected variance is raised to this share of the largest, which keeps its logarithm finite."""


def pooled_null(by_sample: Trait, effects: EffectModel, regressors: Regressors | None = None) -> Null:
    """One empirical distribution of `effects.score` for all samples, as in Table S1 of Niu et al.

    Without `regressors`, the genotype is only centred.
    """
    law = Empirical(effects.score)
    regressors = regressors or Regressors.constant(by_sample.samples.size)
    return Null(law, effects.score - law.mean, regressors, by_sample.samples, effects)


def stratified_null(
    by_sample: Trait, context: Context, effects: EffectModel, expected_variance: np.ndarray | None = None
) -> Null:
    """An empirical distribution of `effects.score` for each stratum of variance.

    Unlike the pooled one, it allows for an allele that is more frequent in samples with a larger or smaller variance.
    Each stratum's residuals are centred. Fitting the covariates shrinks them, so their distribution's variance is
    multiplied by `Strata.factors`. The observed score uses the centred residuals without that factor.

    `expected_variance` is as in `strata_of`.
    """
    stratum, factors, regressors = strata_of(by_sample, context, effects, expected_variance)
    stratum_means = np.bincount(stratum, effects.score) / np.bincount(stratum)
    centred = effects.score - stratum_means[stratum]

    laws = []
    for number, factor in enumerate(factors):
        residuals = centred[stratum == number]
        laws.append(Empirical(residuals * np.sqrt(factor)))
    law = Stratified(laws, stratum) if stratum.any() else laws[0]

    return Null(
        law,
        centred,
        regressors,
        by_sample.samples,
        effects,
        strata=stratum,
        has_local_variance=context.safeguards.matches_local_variance,
    )


class Strata(NamedTuple):
    """Groups of samples whose residuals have about the same variance."""

    of_sample: np.ndarray
    """Each sample's stratum, from 0 up."""
    factors: np.ndarray
    """For each stratum, its errors' variance over its residuals': about 1 / (1 - its mean leverage)."""
    regressors: Regressors
    """The covariates for which each genotype is adjusted."""


def strata_of(
    by_sample: Trait, context: Context, effects: EffectModel, expected_variance: np.ndarray | None = None
) -> Strata:
    """Cut the samples into strata, by a log-linear model of their squared score residuals on the covariates.

    `expected_variance` has a predictor of each residual's variance, such as its information or its sample's number of
    visits. Its logarithm is one more covariate of the log-linear model. It must not depend on the sample's outcome.
    """
    safeguards = context.safeguards
    design = by_sample.design
    covariates = by_sample.covariates
    if expected_variance is not None:
        least_variance = _LEAST_VARIANCE_SHARE * expected_variance.max()
        log_variance = np.log(np.maximum(expected_variance, least_variance))
        covariates = replace(covariates, numeric=[*covariates.numeric, ("", log_variance)])
        design = build_design(covariates)

    # Given None, `variance_strata` skips Levene's test for unequal variance, and fits no splines.
    # `is_curved` says whether the log variance needed a spline in some covariate.
    tested_covariates = covariates if safeguards.tests_for_strata else None
    stratum, is_curved = variance_strata(design, effects.score, tested_covariates)
    if not safeguards.allows_for_fitted_covariates:
        return Strata(stratum, np.ones(stratum.max() + 1), by_sample.regressors)

    factors = unbiasing_factors(by_sample.regressors, by_sample.design.rank, effects.information, stratum)
    # Residuals are centred in each stratum, so a genotype's differences between strata are no part of its score, and
    # must be no part of its variance. Where the log variance is linear in the covariates, the adjustment for those is
    # relied on to remove the differences. Otherwise the genotype is adjusted for the strata too.
    if is_curved and stratum.any():
        return Strata(stratum, factors, _regressors_with_strata(by_sample, stratum, factors.size))
    return Strata(stratum, factors, by_sample.regressors)


def _regressors_with_strata(by_sample: Trait, stratum: np.ndarray, n_strata: int) -> Regressors:
    """The trait's covariates, and the strata as one more categorical covariate."""
    labels = [str(number) for number in range(n_strata)]
    categorical = [*by_sample.covariates.factors, Factor("", stratum, labels)]
    covariates = replace(by_sample.covariates, factors=categorical)
    return Regressors.of(build_design(covariates))


def covariances(correlations: "sparse.csr_array | np.ndarray", variance: np.ndarray) -> Any:
    """The covariances of relatives' scores, correlation_ij sqrt(variance_i variance_j), as for `Null.cross`.

    The matrix is dense or sparse as `correlations` is. None if that is sparse and empty, so that nobody is related.
    """
    deviations = np.sqrt(variance)
    if isinstance(correlations, np.ndarray):
        scaled = correlations * deviations
        scaled *= deviations[:, None]  # In place, since the matrix can be very large.
        return scaled
    if not correlations.nnz:
        return None
    return (correlations * deviations[:, None] * deviations).tocsr()
