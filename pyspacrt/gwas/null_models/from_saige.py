"""A null model that SAIGE's step 1 has fitted."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.restrictions import LACKS_CONDITION, Restrictions
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.null_models.fixed_effects import (
    fitted_law_null,
    residual_effects,
)
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel
from pyspacrt.gwas.null_models.mixed import given_ratios
from pyspacrt.gwas.null_models.residual_law import stratified_null
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.people.saige import SaigeModel, read_null_model
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.tails.laws.standard import Normal


def imported_model(context: Context, name: str, restrictions: Restrictions) -> tuple[TraitModel, bool]:
    """SAIGE's own step 1, and whether it has cases. The trait, family and covariates are those in its file."""
    path = context.options["null_model"]
    ratios = given_ratios(context)
    if ratios is None:
        raise InputError("null_model needs variance_ratio: SAIGE's .varianceRatio.txt file, or a number.")
    model = read_null_model(path)
    if context.family not in ("binomial", "auto", model.family):
        raise InputError(f"{path} is a model of a {model.kind} trait; use method 'saige', and leave out family.")
    samples = context.genotyped.find(SampleIndex(model.samples), "the genotypes", path)
    if (samples < 0).any():
        absent = _checks.some(np.array(model.samples)[samples < 0])
        raise InputError(f"{path} was fitted on samples that the genotypes lack ({absent}); refit it without them.")
    covariates = parse_covariates(model.covariates[:, np.ptp(model.covariates, axis=0) > 1e-9], samples.size)
    count = np.unique(samples).size
    trait = Trait(
        name, model.y, samples, covariates, {}, {"used": count, "not in the null model": context.n_file - count}
    )
    if restrictions.conditions:
        trait, model = _conditioned(trait, model, restrictions)
    if trait.people is not trait and not context.published:
        warnings.warn(
            f"{path} has several cells a donor, where one variance ratio is not calibrated; "
            "the donors' own residuals are used in its place.",
            stacklevel=2,
        )
    build = partial(_imported_scorer, trait, context, model, ratios)
    return TraitModel(trait, build, frozenset(filter(None, model.means))), model.kind in ("binary", "survival")


def _conditioned(trait: Trait, model: SaigeModel, restrictions: Restrictions) -> tuple[Trait, SaigeModel]:
    """With the conditioning variants among the covariates. These are refitted, but not the random effects."""
    is_called = ~restrictions.excluded.get(LACKS_CONDITION, np.zeros(trait.samples.max() + 1, bool))[trait.samples]
    trait = trait.only(is_called, LACKS_CONDITION)
    added = [(name, dosages[trait.samples]) for name, dosages in restrictions.conditions.items()]
    trait = replace(trait, covariates=replace(trait.covariates, numeric=[*trait.covariates.numeric, *added]))
    link = {"binomial": special.logit, "poisson": np.log, "gaussian": np.asarray}[model.family]
    means = {}
    for chromosome, mean in model.means.items():
        offset = np.nan_to_num(link(mean[is_called]), neginf=-40, posinf=40)
        fit = fit_glm(trait.design, trait.y, model.family, offset)
        if not fit.converged:
            raise InputError("The null model did not converge with the variants that are conditioned on. Name fewer.")
        means[chromosome] = fit.mean
    return trait, model._replace(means=means)


def _imported_scorer(
    trait: Trait, context: Context, model: SaigeModel, ratios: list[float], chromosome: str | None
) -> Scorer:
    """The file has no GRM, so the ratio stands for the random effects."""
    if chromosome not in model.means:
        raise InputError(f"the null model has fits only for chromosomes {_checks.some(model.means, 30)}.")
    if model.family == "gaussian":
        return _quantitative_scorer(trait, context, model.means[chromosome], model.dispersion, ratios)
    null = fitted_law_null(trait, Fit(model.family, model.means[chromosome]))
    people = trait.people
    if people is not trait:
        # A donor's score has as much information as variance.
        score = trait.by_person(null.residual)
        effects = replace(residual_effects(people, score), unit=1 / score.var())
        if not context.published:
            return ProjectedScorer(stratified_null(people, context, effects, np.bincount(trait.person)), context.n_file)
        null = replace(null, effects=effects, tests_effects_score=False)
    else:
        null = replace(null, effects=replace(null.effects, unit=1 / ratios[-1]))
    return ProjectedScorer(replace(null, variance_ratios=ratios, fades_ratio=not context.published), context.n_file)


def _quantitative_scorer(
    trait: Trait, context: Context, mean: np.ndarray, dispersion: float, ratios: list[float]
) -> Scorer:
    """SAIGE's ratio is the variance of one person's score. By default it is shared out by the residuals' own law."""
    score = (trait.y - mean) / dispersion
    effects = EffectModel(trait.samples, trait.regressors, score, np.full(score.size, ratios[-1]))
    if context.published:
        null = Null(Normal(), score, trait.regressors, trait.samples, effects, variance_ratios=ratios)
        return ProjectedScorer(null, context.n_file)
    null = stratified_null(trait, context, effects)
    relative = [ratio / null.law.variance.mean() for ratio in ratios]
    return ProjectedScorer(replace(null, variance_ratios=relative, fades_ratio=True), context.n_file)
