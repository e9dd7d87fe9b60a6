"""The methods for relatives: a mixed null model, and a reference law that allows for it."""

import warnings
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
from pyspacrt.gwas.clusters import Clusters
from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.effects import Curve, EffectModel, poisson_curve
from pyspacrt.gwas.models import Context, TraitModel, constant_model
from pyspacrt.gwas.null import Null
from pyspacrt.gwas.null_fits import (
    cox_effects,
    fitted_law_null,
    glm_effects,
    glm_fit,
    residual_effects,
    risk_sets,
    slopes_only,
)
from pyspacrt.gwas.projected import ProjectedScorer
from pyspacrt.gwas.residual_law import covariances, stratified_null
from pyspacrt.gwas.scorers import Scorer
from pyspacrt.io.people.saige import read_null_model, read_variance_ratios
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.families import Fit
from pyspacrt.models.newton import Likelihood
from pyspacrt.models.ordinal import bounds_of, fit_ordinal, ordinal_likelihood, score_law
from pyspacrt.tails.laws import Bernoulli, Law, Poisson

_MOST_LEVELS = 30
_THIRD_DEGREE = 2**-3.5
LawAt = Callable[[np.ndarray], tuple[Law, np.ndarray]]
"""The law of W at a linear predictor, and the observed W - E W, which is also the score for the predictor."""


def relatives(trait: Trait, context: Context, must_be_definite: bool = True) -> tuple[Trait, Any]:
    """The trait cut down to the people in the GRM, and their matrix; None without a GRM."""
    from scipy import sparse

    from pyspacrt.io.people.grm import Relationships, read_grm
    from pyspacrt.models import mixed

    grm = context.options.get("grm")
    if grm is None:
        return trait, None
    if isinstance(grm, str | Path):
        listed = read_grm(grm)
    else:
        labels = grm.samples if isinstance(grm, Relationships) else grm.index if hasattr(grm, "iloc") else None
        grm = grm.matrix if isinstance(grm, Relationships) else grm
        values = grm.sparse.to_coo() if hasattr(grm, "sparse") else grm.to_numpy() if hasattr(grm, "iloc") else grm
        matrix = sparse.csc_array(values, dtype=float)
        labels = list(context.genotyped.keys if labels is None else labels)
        if matrix.shape != (len(labels),) * 2 or not abs(matrix - matrix.T).max() <= 1e-8:
            raise InputError("grm must be a symmetric matrix with one row for each genotyped sample, or a path.")
        listed = Relationships(labels, None, matrix)
    found = context.positions(SampleIndex(listed.samples, listed.families), "the GRM")
    trait = trait.only(found[trait.samples] >= 0, "not in the GRM")
    if trait.y.size == 0 or np.ptp(trait.y) == 0:
        raise InputError("too few of its samples are in the GRM; check that the IDs match.")
    people = found[np.unique(trait.samples)]
    kinship = listed.matrix[people][:, people].tocsc()
    kinship = mixed.repaired(kinship) if context.options.get("repair_grm") else kinship
    if must_be_definite:
        mixed.require_semidefinite(kinship)
    return trait, kinship


def _given_ratios(context: Context) -> list[float] | None:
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

    def working(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, residual = law_at(own)
        return residual, law.variance

    # In a survival model the fitted variance grows with the time at risk, which is part of the outcome.
    expected_variance = None if "time" in trait.columns else trait.by_person(working(predictor)[1])
    tau, ratio, correlations = 0.0, 1.0, None
    if kinship is not None:
        predictor, tau, ratio = fit_mixed(working, predictor, trait.design.matrix(), trait.person, kinship)
    law, residual = law_at(predictor)
    effects, given = effects_at(predictor), _given_ratios(context)
    if tau > 0:
        diagonal, correlations = score_covariance(kinship, effects.information, tau)
        effects = replace(effects, marginal=(diagonal, covariances(correlations, diagonal)))
    facts = {"variance component": tau}
    if context.published or given or (tau == 0 and trait.people is trait):
        ratios = given or [ratio]
        null = Null(law, residual, trait.design, trait.samples, effects, variance_ratios=ratios)
        null, facts["variance ratio"] = replace(null, fades_ratio=not context.published), ratios[-1]
    else:
        null = stratified_null(trait.people, effects, expected_variance)
        null = null if correlations is None else _with_relatives(null, correlations, kinship)
    model = constant_model(trait, ProjectedScorer(null, context.n_file))
    model.facts = facts
    return [model]


def _with_relatives(null: Null, correlations: Matrix, kinship: Any) -> Null:
    """The fit leaves relatives' residuals negatively correlated. No more of that is assumed than they show."""
    variance = np.broadcast_to(null.law.variance, null.residual.size)
    cross = covariances(correlations, variance)
    if cross is None:
        return null
    shown = null.residual @ (kinship @ null.residual) - kinship.diagonal() @ null.residual**2
    share = float(np.clip(shown / (cross * kinship).sum(), 0, 1))
    return replace(null, cross=cross * share, clusters=Clusters(null.law, null.residual, _close_links(kinship)))


def _close_links(kinship: Any) -> Any:
    """The pairs who are third-degree relatives or closer."""
    from scipy import sparse

    upper = sparse.triu(kinship > _THIRD_DEGREE * kinship.diagonal().mean(), 1)
    return sparse.csr_array(upper + upper.T)


def saige(trait: Trait, context: Context) -> list[TraitModel]:
    trait, kinship = relatives(trait, context)
    offset = trait.columns.get("offset", 0.0)
    mean = np.clip(glm_fit(trait, context).mean, 1e-12, 1 - 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Bernoulli(1 / (1 + np.exp(-np.clip(predictor + offset, -35, 35))))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        return glm_effects(trait, Fit("binomial", law_at(predictor)[0].mean))

    return _mixed(trait, context, kinship, law_at, effects_at, np.log(mean / (1 - mean)) - offset)


def saige_qtl(trait: Trait, context: Context) -> list[TraitModel]:
    from scipy import sparse

    trait, kinship = relatives(trait, context)
    offset, mean = trait.columns.get("offset", 0.0), np.maximum(glm_fit(trait, context).mean, 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(np.exp(np.minimum(predictor + offset, 50)))
        return law, trait.y - law.mean

    def effects_at(predictor: np.ndarray) -> EffectModel:
        people, expected = trait.people, trait.by_person(law_at(predictor)[0].mean)
        return EffectModel(people.samples, people.design, people.y - expected, expected, poisson_curve(expected))

    donors = sparse.eye_array(trait.used["used"], format="csc") if kinship is None else kinship
    return _mixed(trait, context, donors, law_at, effects_at, np.log(mean) - offset)


def gate(trait: Trait, context: Context) -> list[TraitModel]:
    trait, kinship = relatives(trait, context)
    sets = risk_sets(trait)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(sets.expected(predictor))
        return law, trait.y - law.mean

    return _mixed(trait, context, kinship, law_at, partial(cox_effects, trait, sets), sets.fit(slopes_only(trait)))


def polmm(trait: Trait, context: Context) -> list[TraitModel]:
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
            trait.samples, trait.design, score, law.variance, Curve(beyond * (1 - beyond), beyond), whole
        )

    return _mixed(trait, context, kinship, law_at, effects_at, start)


def _ordinal_likelihood(
    levels: np.ndarray, cutpoints: np.ndarray, predictor: np.ndarray, matrix: np.ndarray
) -> tuple[Likelihood, np.ndarray]:
    return ordinal_likelihood(levels, matrix, predictor), cutpoints


def imported_model(context: Context, name: str) -> TraitModel:
    """SAIGE's own step 1. The trait and covariates are those in its file."""
    path, ratios = context.options["null_model"], _given_ratios(context)
    if ratios is None:
        raise InputError("null_model needs variance_ratio: SAIGE's .varianceRatio.txt file, or a number.")
    model = read_null_model(path)
    if model.family != context.family:
        raise InputError(
            f"{path} is a {model.family} model; use method {'saige' if model.family == 'binomial' else 'saige_qtl'!r}."
        )
    samples = context.genotyped.find(SampleIndex(model.samples), "the genotypes", path)
    if (samples < 0).any():
        absent = _checks.some(np.array(model.samples)[samples < 0])
        raise InputError(f"{path} was fitted on samples that the genotypes lack ({absent}); refit it without them.")
    covariates = parse_covariates(model.covariates[:, np.ptp(model.covariates, axis=0) > 1e-9], samples.size)
    count = np.unique(samples).size
    trait = Trait(
        name, model.y, samples, covariates, {}, {"used": count, "not in the null model": context.n_file - count}
    )
    if trait.people is not trait and not context.published:
        warnings.warn(
            f"{path} has several cells a donor, where one variance ratio is not calibrated; "
            "the donors' own residuals are used in its place.",
            stacklevel=2,
        )
    build = partial(_imported_scorer, trait, context, model.means, ratios)
    return TraitModel(trait, build, frozenset(filter(None, model.means)))


def _imported_scorer(
    trait: Trait, context: Context, means: dict[str | None, np.ndarray], ratios: list[float], chromosome: str | None
) -> Scorer:
    """The file has no GRM, so the ratio stands for the random effects."""
    if chromosome not in means:
        raise InputError(f"the null model has fits only for chromosomes {_checks.some(means, 30)}.")
    null, people = fitted_law_null(trait, Fit(context.family, means[chromosome])), trait.people
    if people is not trait:
        # A donor's score has as much information as variance.
        score = trait.by_person(null.residual)
        effects = replace(residual_effects(people, score), unit=1 / score.var())
        if not context.published:
            return ProjectedScorer(stratified_null(people, effects, np.bincount(trait.person)), context.n_file)
        null = replace(null, effects=effects, tests_effects_score=False)
    else:
        null = replace(null, effects=replace(null.effects, unit=1 / ratios[-1]))
    return ProjectedScorer(replace(null, variance_ratios=ratios, fades_ratio=not context.published), context.n_file)
