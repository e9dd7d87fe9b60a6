"""Mixed null models for relatives: SAIGE (Zhou et al. 2018), SAIGE-QTL, GATE, POLMM and the linear mixed model.

Each has the linear predictor X alpha + b, with a random effect b ~ N(0, tau K) and K the GRM. `models.mixed` fits it by
penalised quasi-likelihood, or by REML if it is linear. With the working weights W, the score residuals e then have the
covariance (W^-1 + tau K)^-1, and a variant's score S = sum r_i e_i gets one of two null distributions:

- As published, each outcome is resampled from its family, at the fitted b. One variance ratio allows for relatives.
- By default, the e_i come from the stratified bootstrap. Each variant's variance includes the covariances of its
  related carriers, and is matched to the retrospective variance; see `variance_matching`.

See "Mixed models" and "The default null distributions" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Matrix
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import Curve, EffectModel, poisson_curve
from pyspacrt.gwas.null_models.fixed_effects import (
    cox_effects,
    glm_effects,
    glm_fit,
    risk_sets,
    slopes_only,
    with_overfitting,
)
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel, constant_model
from pyspacrt.gwas.null_models.relationships import relatives
from pyspacrt.gwas.null_models.residual_law import covariances, stratified_null
from pyspacrt.gwas.null_models.variance_matching import relatives_ratio
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.io.samples.saige import read_variance_ratios
from pyspacrt.models.families import Fit
from pyspacrt.models.newton import Likelihood
from pyspacrt.models.ordinal import cumulative_bounds, fit_ordinal, ordinal_likelihood, score_law
from pyspacrt.tails.laws.standard import Bernoulli, Law, Normal, Poisson

_MOST_LEVELS = 30
"""An ordinal trait may have at most so many levels."""
_THIRD_DEGREE = 2**-3.5
"""The least relationship of close relatives: on a log scale, halfway from the third degree (1/8) to the fourth."""
_RATIO_RANGE = (1e-12, 1e12)
"""A variance ratio that the user gives must be in this range."""
_RATIO_COUNTS = (1, 2, 8)
"""The numbers of variance ratios for which SAIGE's categories of allele count are known."""
_LEAST_START_MEAN = 1e-12
"""A fit starts from means at least this far inside their range, so that its linear predictor is finite."""
_LARGEST_LOGIT = 35
"""A logit is cut to this size, which keeps a fitted probability strictly between 0 and 1."""
_LARGEST_LOG_MEAN = 50
"""The log of a fitted Poisson mean is cut to this, which keeps the mean finite."""
_LEAST_VARIANCE = 1e-300
"""This stands for a variance of 0 in a divisor."""

LawAt = Callable[[np.ndarray], tuple[Law, np.ndarray]]
"""Given each row's linear predictor: the distribution of its outcome, and the observed outcome less its mean. That
residual is also the score for the predictor, and its variance is the working weight."""


def given_ratios(context: Context) -> list[float] | None:
    """The user's variance ratios, one for each category of minor allele count. None if they were not given."""
    given = context.options.get("variance_ratio")
    if given is None:
        return None
    if isinstance(given, Real):
        return [_checks.number("variance_ratio", given, *_RATIO_RANGE)]
    ratios = read_variance_ratios(given)
    if len(ratios) not in _RATIO_COUNTS:
        raise InputError(
            f"{given} has {len(ratios)} variance ratios; only SAIGE's default categories (1, 2 or 8) are known."
        )
    return ratios


def _generalised_mixed(
    trait: Trait,
    context: Context,
    kinship: Matrix,
    law_at: LawAt,
    effects_at: Callable[[np.ndarray], EffectModel],
    predictor: np.ndarray,
) -> list[TraitModel]:
    """Fit a generalised linear mixed model, and choose its null distribution.

    `law_at` and `effects_at` describe the model at any linear predictor. The fit starts from `predictor`, which is that
    of the model without random effects, less any offset. If `kinship` is None, it stays there.

    The null distribution is the family's, with one variance ratio, for the published method or a ratio that the user
    gave. So it is too if the rows are independent: tau is 0, and no sample has several. Otherwise it is the bootstrap.
    """
    from pyspacrt.models.mixed import fit_mixed
    from pyspacrt.models.relatedness import score_covariance

    def scores_and_weights(linear_predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, residual = law_at(linear_predictor)
        return residual, law.variance

    # The strata may use the variances of the fit without random effects. But not in a survival model, where those grow
    # with the time at risk, which is part of the outcome.
    expected_variance = None
    if "time" not in trait.columns:
        expected_variance = trait.by_person(scores_and_weights(predictor)[1])

    tau = 0.0
    fitted_ratio = 1.0
    if kinship is not None:
        predictor, tau, fitted_ratio = fit_mixed(
            scores_and_weights, predictor, trait.design.matrix(), trait.person, kinship
        )
    law, residual = law_at(predictor)
    effects = effects_at(predictor)
    user_ratios = given_ratios(context)

    correlations = None
    if tau > 0:
        variances, correlations = score_covariance(kinship, effects.information, tau)
        effects = replace(effects, marginal=(variances, covariances(correlations, variances)))

    facts = {"variance component": tau}
    uses_ratio_alone = bool(context.published or user_ratios)
    has_independent_rows = tau == 0 and trait.by_sample is trait
    if uses_ratio_alone or has_independent_rows:
        null = Null(
            law,
            residual,
            trait.regressors,
            trait.samples,
            effects,
            variance_ratios=user_ratios or [fitted_ratio],
            fades_ratio=not context.published,
        )
        if not uses_ratio_alone:
            null = with_overfitting(null, context)
            null = _with_matched_variance(null, context, kinship)
        facts["variance ratio"] = null.variance_ratios[-1]
    else:
        null = stratified_null(trait.by_sample, context, effects, expected_variance)
        if correlations is not None:
            null = _with_relatives(null, context, correlations, kinship)
        null = _with_matched_variance(null, context, kinship)

    model = constant_model(trait, ProjectedScorer(null, context.n_file))
    model.facts = facts
    return [model]


def _with_relatives(null: Null, context: Context, correlations: Matrix, kinship: Any) -> Null:
    """Give relatives' scores the mixed model's correlations.

    `correlations` is samples x samples, with 0 on its diagonal.
    """
    from pyspacrt.models.relatedness import is_genome_wide

    safeguards = context.safeguards
    marginal = null.effects.marginal
    if marginal and is_genome_wide(kinship) and safeguards.matches_relatives:
        null = _with_the_models_variances(null, marginal[0])

    cross = covariances(correlations, null.variances)
    # The sum of C_ij K_ij over pairs, which is 0 if nobody is related.
    modelled_covariance = 0 if cross is None else (cross * kinship).sum()
    if modelled_covariance:
        if safeguards.share_of_covariance:
            cross *= safeguards.share_of_covariance(null.residual, kinship, modelled_covariance)
        clusters = Clusters(null.law, null.residual, close_relatives(kinship))
        null = replace(null, cross=cross, clusters=clusters)
    return null


def _with_the_models_variances(null: Null, modelled: np.ndarray) -> Null:
    """Rescale each sample's term, so that its variance is in proportion to `modelled`. The mean variance stays.

    The strata then give the distribution only its shape, and the scores are the model's, not centred by stratum. With
    all of ancestry in the GRM, most of a variant's score and variance cancel between relatives. That takes the model's
    scores and variances; those of strata would leave a remainder.
    """
    wanted_variances = modelled / modelled.mean() * null.variances.mean()
    factor = np.sqrt(wanted_variances / np.maximum(null.variances, _LEAST_VARIANCE))
    effects = null.effects
    return replace(null, residual=effects.score / factor, factor=factor, regressors=effects.regressors)


def _with_matched_variance(null: Null, context: Context, kinship: Any) -> Null:
    """Multiply the variance ratio by the one that matches the retrospective variance in these relatives.

    That is `variance_matching.relatives_ratio`. Where the product is under 1, rare variants go without it.
    """
    if kinship is None or not context.safeguards.matches_relatives:
        return null
    ratio = null.variance_ratios[0] * relatives_ratio(null, kinship)
    return replace(null, variance_ratios=[ratio], fades_ratio=True)


def close_relatives(kinship: Any) -> Any:
    """Samples x samples, sparse: whether two different samples are third-degree relatives or closer."""
    from scipy import sparse

    least_relationship = _THIRD_DEGREE * kinship.diagonal().mean()
    upper = sparse.triu(kinship > least_relationship, 1)
    return sparse.csr_array(upper + upper.T)


def saige(trait: Trait, context: Context) -> list[TraitModel]:
    """The logistic mixed model, logit P(y = 1) = offset + X alpha + b; or the linear one, for a Gaussian trait.

    The fit starts from the logistic regression. A sample's residual is y - mu, with the random effect in mu, and its
    working weight is mu (1 - mu).
    """
    trait, kinship = relatives(trait, context)
    if context.family == "gaussian":
        return [_linear_mixed(trait, context, kinship)]

    # Samples whose outcome the covariates separate have infinite linear predictors, so they are left out.
    mean = glm_fit(trait, context).mean
    is_uncertain = mean != trait.y
    if not is_uncertain.all():
        trait = trait.only(is_uncertain, "whose outcome the covariates give away")
        kinship = kinship[is_uncertain][:, is_uncertain]
    mean = np.clip(mean[is_uncertain], _LEAST_START_MEAN, 1 - _LEAST_START_MEAN)
    offset = trait.columns.get("offset", 0.0)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        logit = np.clip(predictor + offset, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        law = Bernoulli(1 / (1 + np.exp(-logit)))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        law, _ = law_at(predictor)
        return glm_effects(trait, Fit("binomial", law.mean))

    start = np.log(mean / (1 - mean)) - offset
    return _generalised_mixed(trait, context, kinship, law_at, effects_at, start)


def _linear_mixed(trait: Trait, context: Context, kinship: Any) -> TraitModel:
    """The linear mixed model, in which Cov y = residual variance * I + genetic variance * K.

    The score is g' P y, where P is the inverse of that covariance with the covariates projected out. As published its
    null distribution is normal, which makes it GEMMA's score test (Zhou and Stephens 2012).
    """
    from pyspacrt.models.mixed import fit_linear_mixed
    from pyspacrt.models.relatedness import score_covariance

    if "variance_ratio" in context.options:
        raise InputError("a linear mixed model gives each variant its own variance; leave out variance_ratio.")
    residuals = trait.y - glm_fit(trait, context).mean
    fit = fit_linear_mixed(residuals, trait.design.matrix(), kinship)

    weights = np.full(trait.y.size, 1 / fit.residual_variance)
    variances, correlations = score_covariance(kinship, weights, fit.genetic_variance)
    cross = covariances(correlations, variances)
    effects = EffectModel(trait.samples, trait.regressors, fit.scores, weights, marginal=(variances, cross))

    if context.published:
        law = Normal(0, np.sqrt(variances))
        null = Null(law, fit.scores, trait.regressors, trait.samples, effects, cross=cross)
    else:
        null = stratified_null(trait, context, effects, expected_variance=variances)
        null = _with_relatives(null, context, correlations, kinship)
        null = _with_matched_variance(null, context, kinship)
    # A linear model's covariances are exact, so rare variants keep them too.
    null = replace(null, fades_cross=False)

    model = constant_model(trait, ProjectedScorer(null, context.n_file))
    genetic_variance = fit.genetic_variance * kinship.diagonal().mean()
    model.facts = {
        "variance component": fit.genetic_variance,
        "residual variance": fit.residual_variance,
        "heritability": genetic_variance / (genetic_variance + fit.residual_variance),
    }
    return model


def saige_qtl(trait: Trait, context: Context) -> list[TraitModel]:
    """The Poisson mixed model of cells' counts: log mean = offset + X alpha + b, with one b for each donor.

    Without a GRM, the donors' random effects are independent. Effect sizes come from the donors' total counts.
    """
    from scipy import sparse

    trait, kinship = relatives(trait, context)
    offset = trait.columns.get("offset", 0.0)
    mean = np.maximum(glm_fit(trait, context).mean, _LEAST_START_MEAN)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        log_mean = np.minimum(predictor + offset, _LARGEST_LOG_MEAN)
        law = Poisson(np.exp(log_mean))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        donors = trait.by_sample
        law, _ = law_at(predictor)
        expected_totals = trait.by_person(law.mean)
        return EffectModel(
            donors.samples,
            donors.regressors,
            score=donors.y - expected_totals,
            information=expected_totals,
            curve=poisson_curve(expected_totals),
        )

    if kinship is None:
        n_donors = trait.used["used"]
        kinship = sparse.eye_array(n_donors, format="csc")
    start = np.log(mean) - offset
    return _generalised_mixed(trait, context, kinship, law_at, effects_at, start)


def gate(trait: Trait, context: Context) -> list[TraitModel]:
    """The Cox model with a log-normal frailty, whose hazard is baseline(t) exp(X alpha + b).

    It is fitted in its Poisson form: each event indicator is a count whose mean is the row's cumulative hazard.
    """
    trait, kinship = relatives(trait, context)
    sets = risk_sets(trait)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(sets.expected(predictor))
        return law, trait.y - law.mean

    effects_at = partial(cox_effects, trait, sets)
    start = sets.fit(slopes_only(trait))
    return _generalised_mixed(trait, context, kinship, law_at, effects_at, start)


def polmm(trait: Trait, context: Context) -> list[TraitModel]:
    """The proportional-odds mixed model, logit P(y <= k) = cutpoint_k - (X alpha + b).

    What is resampled is each sample's score for its linear predictor, which has one value for each level of y.
    """
    trait, kinship = relatives(trait, context)
    distinct, levels = np.unique(trait.y, return_inverse=True)
    if distinct.size > _MOST_LEVELS:
        raise InputError(
            f"it has {distinct.size} levels, over the limit of {_MOST_LEVELS}; use glm_rr with family 'gaussian'."
        )
    cutpoints, start = fit_ordinal(levels, slopes_only(trait))
    no_covariates = np.empty((levels.size, 0))

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        # The mixed model's fitter knows nothing of cutpoints, so they are refitted here, in place, at every step.
        refitted, _ = fit_ordinal(levels, no_covariates, predictor, cutpoints)
        cutpoints[:] = refitted
        return score_law(levels, cutpoints, predictor)

    def effects_at(predictor: np.ndarray) -> EffectModel:
        law, score = law_at(predictor)
        # Samples x 2: P(Y >= y) and P(Y > y) at the observed y. The likelihood is a logistic term for each.
        upper_tails = 1 - cumulative_bounds(levels, cutpoints, predictor)
        return EffectModel(
            trait.samples,
            trait.regressors,
            score,
            information=law.variance,
            curve=Curve(variance=upper_tails * (1 - upper_tails), shape=upper_tails),
            whole=partial(_ordinal_likelihood, levels, cutpoints.copy(), predictor),
        )

    return _generalised_mixed(trait, context, kinship, law_at, effects_at, start)


def _ordinal_likelihood(
    levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray, matrix: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    """`EffectModel.whole` for a proportional-odds model, whose baseline is the cutpoints."""
    return ordinal_likelihood(levels, matrix, predictor), cutpoints
