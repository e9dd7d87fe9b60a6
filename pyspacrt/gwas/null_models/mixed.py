"""The methods for relatives: a mixed null model, and a reference law that allows for it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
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
from pyspacrt.gwas.null_models.residual_law import covariances, stratified_null
from pyspacrt.gwas.null_models.variance_matching import relatives_ratio
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.io.people.saige import read_variance_ratios
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.families import Fit
from pyspacrt.models.newton import Likelihood
from pyspacrt.models.ordinal import bounds_of, fit_ordinal, ordinal_likelihood, score_law
from pyspacrt.tails.laws.standard import Bernoulli, Law, Normal, Poisson

_MOST_LEVELS = 30
_THIRD_DEGREE = 2**-3.5
LawAt = Callable[[np.ndarray], tuple[Law, np.ndarray]]
"""The law of W at a linear predictor, and the observed W - E W, which is also the score for the predictor."""


def relatives(trait: Trait, context: Context, must_be_definite: bool = True) -> tuple[Trait, Any]:
    """The trait cut down to the people in the GRM, and their matrix; None without a GRM."""
    from scipy import sparse

    from pyspacrt.io.people.grm import Relationships, read_grm
    from pyspacrt.io.people.kinship import as_relationships, is_pair_table, read_pair_tables
    from pyspacrt.models import mixed
    from pyspacrt.models.relatedness import in_best_form

    grm = context.options.get("grm")
    if grm is None:
        return trait, None
    name = grm if isinstance(grm, str | Path) else "grm"
    if is_pairs := isinstance(grm, str | Path) and is_pair_table(grm):
        listed = read_pair_tables(grm, context.genotyped)
    elif isinstance(grm, str | Path):
        listed = read_grm(grm)
    else:
        labels = grm.samples if isinstance(grm, Relationships) else grm.index if hasattr(grm, "iloc") else None
        grm = grm.matrix if isinstance(grm, Relationships) else grm
        values = grm.sparse.to_coo() if hasattr(grm, "sparse") else np.asarray(grm) if hasattr(grm, "iloc") else grm
        matrix = sparse.csc_array(values, dtype=float) if sparse.issparse(values) else _checks.floats("grm", values)
        labels = list(context.genotyped.keys if labels is None else labels)
        if matrix.shape != (len(labels),) * 2 or not abs(matrix - matrix.T).max() <= 1e-8:
            raise InputError("grm must be a symmetric matrix with one row for each genotyped sample, or a path.")
        listed = Relationships(labels, None, matrix)
    found = context.positions(SampleIndex(listed.samples, listed.families), "the GRM")
    trait = trait.only(found[trait.samples] >= 0, "not in the GRM")
    if trait.y.size == 0 or trait.is_constant:
        raise InputError("too few of its samples are in the GRM; check that the IDs match.")
    people = found[np.unique(trait.samples)]
    is_everyone = np.array_equal(people, np.arange(len(listed.samples)))
    kinship = in_best_form(listed.matrix if is_everyone else listed.matrix[people][:, people])
    # An imported model's variance component is on the scale of the matrix that it was fitted with.
    if context.safeguards.matches_relatives and not (is_pairs or "null_model" in context.options):
        kinship = as_relationships(kinship, name)
    kinship = mixed.repaired(kinship) if context.options.get("repair_grm") else kinship
    if must_be_definite:
        mixed.require_semidefinite(kinship)
    return trait, kinship


def given_ratios(context: Context) -> list[float] | None:
    """The user's variance ratios, one for each category of allele counts."""
    given = context.options.get("variance_ratio")
    if given is None:
        return None
    ratios = (
        [_checks.number("variance_ratio", given, 1e-12, 1e12)]
        if isinstance(given, Real)
        else read_variance_ratios(given)
    )
    if len(ratios) not in (1, 2, 8):
        raise InputError(
            f"{given} has {len(ratios)} variance ratios; only SAIGE's default categories (1, 2 or 8) are known."
        )
    return ratios


def _mixed(
    trait: Trait,
    context: Context,
    kinship: Matrix,
    law_at: LawAt,
    effects_at: Callable[[np.ndarray], EffectModel],
    predictor: np.ndarray,
) -> list[TraitModel]:
    """`predictor` is that of the fit without random effects."""
    from pyspacrt.models.mixed import fit_mixed
    from pyspacrt.models.relatedness import score_covariance

    def working(linear_predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, residual = law_at(linear_predictor)
        return residual, law.variance

    # In a survival model the fitted variance grows with the time at risk, which is part of the outcome.
    expected_variance = None if "time" in trait.columns else trait.by_person(working(predictor)[1])
    tau = 0.0
    ratio = 1.0
    correlations = None
    if kinship is not None:
        predictor, tau, ratio = fit_mixed(working, predictor, trait.design.matrix(), trait.person, kinship)
    law, residual = law_at(predictor)
    effects, given = effects_at(predictor), given_ratios(context)
    if tau > 0:
        diagonal, correlations = score_covariance(kinship, effects.information, tau)
        effects = replace(effects, marginal=(diagonal, covariances(correlations, diagonal)))
    facts = {"variance component": tau}
    if context.published or given or (tau == 0 and trait.people is trait):
        ratios = given or [ratio]
        null = Null(law, residual, trait.regressors, trait.samples, effects, variance_ratios=ratios)
        null = replace(null, fades_ratio=not context.published)
        if not (context.published or given):
            null = _matched(with_overfitting(null, context), context, kinship)
        facts["variance ratio"] = null.variance_ratios[-1]
    else:
        null = stratified_null(trait.people, context, effects, expected_variance)
        null = null if correlations is None else _with_relatives(null, context, correlations, kinship)
    model = constant_model(trait, ProjectedScorer(null, context.n_file))
    model.facts = facts
    return [model]


def _with_relatives(null: Null, context: Context, correlations: Matrix, kinship: Any) -> Null:
    """Give relatives' residuals the model's correlations, and then match the variance to what they show."""
    from pyspacrt.models.relatedness import is_genome_wide

    if null.effects.marginal and is_genome_wide(kinship) and context.safeguards.matches_relatives:
        null = _with_the_models_variances(null, null.effects.marginal[0])
    cross = covariances(correlations, null.variances)
    if cross is None or not (modelled := (cross * kinship).sum()):
        return _matched(null, context, kinship)
    if context.safeguards.share_of_covariance:
        cross *= context.safeguards.share_of_covariance(null.residual, kinship, modelled)
    null = replace(null, cross=cross, clusters=Clusters(null.law, null.residual, _close_links(kinship)))
    return _matched(null, context, kinship)


def _with_the_models_variances(null: Null, modelled: np.ndarray) -> Null:
    """The strata then give the distribution only its shape.

    With all of ancestry in the GRM, most of a variant's score and variance cancel between relatives. That takes the
    model's own scores and variances; those of strata would leave a remainder.
    """
    factor = np.sqrt(modelled / modelled.mean() * null.variances.mean() / np.maximum(null.variances, 1e-300))
    return replace(null, residual=null.effects.score / factor, factor=factor, regressors=null.effects.regressors)


def _matched(null: Null, context: Context, kinship: Any) -> Null:
    if kinship is None or not context.safeguards.matches_relatives:
        return null
    return replace(null, variance_ratios=[null.variance_ratios[0] * relatives_ratio(null, kinship)], fades_ratio=True)


def _close_links(kinship: Any) -> Any:
    """The pairs who are third-degree relatives or closer."""
    from scipy import sparse

    upper = sparse.triu(kinship > _THIRD_DEGREE * kinship.diagonal().mean(), 1)
    return sparse.csr_array(upper + upper.T)


def saige(trait: Trait, context: Context) -> list[TraitModel]:
    """A logistic mixed model, or a linear one."""
    trait, kinship = relatives(trait, context)
    if context.family == "gaussian":
        return [_linear_mixed(trait, context, kinship)]
    mean = glm_fit(trait, context).mean
    if (is_certain := mean == trait.y).any():  # Their linear predictors are infinite.
        trait = trait.only(~is_certain, "whose outcome the covariates give away")
        kinship = kinship[~is_certain][:, ~is_certain]
    offset = trait.columns.get("offset", 0.0)
    mean = np.clip(mean[~is_certain], 1e-12, 1 - 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Bernoulli(1 / (1 + np.exp(-np.clip(predictor + offset, -35, 35))))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        return glm_effects(trait, Fit("binomial", law_at(predictor)[0].mean))

    return _mixed(trait, context, kinship, law_at, effects_at, np.log(mean / (1 - mean)) - offset)


def _linear_mixed(trait: Trait, context: Context, kinship: Any) -> TraitModel:
    """The score is g' P y. As published its law is normal, which makes it GEMMA's score test."""
    from pyspacrt.models.mixed import fit_linear_mixed
    from pyspacrt.models.relatedness import score_covariance

    if "variance_ratio" in context.options:
        raise InputError("a linear mixed model gives each variant its own variance; leave out variance_ratio.")
    fit = fit_linear_mixed(trait.y - glm_fit(trait, context).mean, trait.design.matrix(), kinship)
    weights = np.full(trait.y.size, 1 / fit.residual_variance)
    diagonal, correlations = score_covariance(kinship, weights, fit.genetic_variance)
    cross = covariances(correlations, diagonal)
    effects = EffectModel(trait.samples, trait.regressors, fit.scores, weights, marginal=(diagonal, cross))
    if context.published:
        null = Null(Normal(0, np.sqrt(diagonal)), fit.scores, trait.regressors, trait.samples, effects, cross=cross)
    else:
        null = _with_relatives(stratified_null(trait, context, effects, diagonal), context, correlations, kinship)
    model = constant_model(trait, ProjectedScorer(replace(null, fades_cross=False), context.n_file))
    genetic = fit.genetic_variance * kinship.diagonal().mean()
    model.facts = {
        "variance component": fit.genetic_variance,
        "residual variance": fit.residual_variance,
        "heritability": genetic / (genetic + fit.residual_variance),
    }
    return model


def saige_qtl(trait: Trait, context: Context) -> list[TraitModel]:
    """A Poisson model of cells, with a random effect for each donor."""
    from scipy import sparse

    trait, kinship = relatives(trait, context)
    offset = trait.columns.get("offset", 0.0)
    mean = np.maximum(glm_fit(trait, context).mean, 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(np.exp(np.minimum(predictor + offset, 50)))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        people = trait.people
        expected = trait.by_person(law_at(predictor)[0].mean)
        return EffectModel(people.samples, people.regressors, people.y - expected, expected, poisson_curve(expected))

    donors = sparse.eye_array(trait.used["used"], format="csc") if kinship is None else kinship
    return _mixed(trait, context, donors, law_at, effects_at, np.log(mean) - offset)


def gate(trait: Trait, context: Context) -> list[TraitModel]:
    """A Cox model with a log-normal frailty, in its Poisson form."""
    trait, kinship = relatives(trait, context)
    sets = risk_sets(trait)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(sets.expected(predictor))
        return law, trait.y - law.mean

    return _mixed(trait, context, kinship, law_at, partial(cox_effects, trait, sets), sets.fit(slopes_only(trait)))


def polmm(trait: Trait, context: Context) -> list[TraitModel]:
    """A proportional-odds model. W is the score that each level would give."""
    trait, kinship = relatives(trait, context)
    distinct, levels = np.unique(trait.y, return_inverse=True)
    if distinct.size > _MOST_LEVELS:
        raise InputError(
            f"it has {distinct.size} levels, over the limit of {_MOST_LEVELS}; use glm_rr with family 'gaussian'."
        )
    cutpoints, start = fit_ordinal(levels, slopes_only(trait))

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        cutpoints[:] = fit_ordinal(levels, np.empty((levels.size, 0)), predictor, cutpoints)[0]
        return score_law(levels, cutpoints, predictor)

    def effects_at(predictor: np.ndarray) -> EffectModel:
        (law, score), beyond = law_at(predictor), 1 - bounds_of(levels, cutpoints, predictor)
        whole = partial(_ordinal_likelihood, levels, cutpoints.copy(), predictor)
        return EffectModel(
            trait.samples, trait.regressors, score, law.variance, Curve(beyond * (1 - beyond), beyond), whole
        )

    return _mixed(trait, context, kinship, law_at, effects_at, start)


def _ordinal_likelihood(
    levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray, matrix: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    return ordinal_likelihood(levels, matrix, predictor), cutpoints
