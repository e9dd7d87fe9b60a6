"""Score tests from a null model that step 1 of SAIGE (Zhou et al. 2018) has fitted.

Its file has each row's fitted mean mu_i, with the random effect in it, but not the GRM. So a variance ratio stands for
the random effects: S = sum r_i (y_i - mu_i) gets the variance ratio * sum r_i^2 Var(y_i), with r the adjusted genotype.
"""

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
from pyspacrt.gwas.null_models.fixed_effects import fitted_law_null, residual_effects
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel
from pyspacrt.gwas.null_models.mixed import given_ratios
from pyspacrt.gwas.null_models.residual_law import stratified_null
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.samples.saige import SaigeModel, read_null_model
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.tails.laws.standard import Normal

_CONSTANT_RANGE = 1e-9
"""A column of SAIGE's design with no wider range is constant. It is dropped, since ours adds an intercept."""
_INFINITE_OFFSET = 40
"""This stands for the infinite linear predictor of a mean that is at the edge of its range."""


def imported_model(context: Context, name: str, restrictions: Restrictions) -> tuple[TraitModel, bool]:
    """The model in the file that the option `null_model` names, and whether its trait has cases.

    The trait's values, its family and its covariates are all those in the file.
    """
    path = context.options["null_model"]
    ratios = given_ratios(context)
    if ratios is None:
        raise InputError("null_model needs variance_ratio: SAIGE's .varianceRatio.txt file, or a number.")
    model = read_null_model(path)
    # "binomial" is the option's default, so it contradicts nothing.
    if context.family not in ("binomial", "auto", model.family):
        raise InputError(f"{path} is a model of a {model.kind} trait; use method 'saige', and leave out family.")

    trait = _trait_of(model, name, context)
    if restrictions.conditions:
        trait, model = _conditioned(trait, model, restrictions)
    has_repeated_rows = trait.by_sample is not trait
    if has_repeated_rows and not context.published:
        warnings.warn(
            f"{path} has several cells a donor, where one variance ratio is not calibrated; "
            "the donors' own residuals are used in its place.",
            stacklevel=2,
        )

    build = partial(_imported_scorer, trait, context, model, ratios)
    loco_chromosomes = frozenset(chromosome for chromosome in model.means if chromosome)
    has_cases = model.kind in ("binary", "survival")
    return TraitModel(trait, build, loco_chromosomes), has_cases


def _trait_of(model: SaigeModel, name: str, context: Context) -> Trait:
    """The model's response and covariates, with its samples found in the genotype file."""
    path = context.options["null_model"]
    samples = context.genotyped.find(SampleIndex(model.samples), "the genotypes", path)
    is_absent = samples < 0
    if is_absent.any():
        absent = _checks.some(np.array(model.samples)[is_absent])
        raise InputError(f"{path} was fitted on samples that the genotypes lack ({absent}); refit it without them.")

    is_varying = np.ptp(model.covariates, axis=0) > _CONSTANT_RANGE
    covariates = parse_covariates(model.covariates[:, is_varying], samples.size)
    n_used = np.unique(samples).size
    used = {"used": n_used, "not in the null model": context.n_file - n_used}
    return Trait(name, model.y, samples, covariates, columns={}, used=used)


def _conditioned(trait: Trait, model: SaigeModel, restrictions: Restrictions) -> tuple[Trait, SaigeModel]:
    """The trait and its model with the conditioning variants among the covariates.

    Samples without a call of one are left out. Each of SAIGE's fits then becomes the offset of a GLM, so the
    covariates are refitted, but not the random effects.
    """
    nobody = np.zeros(trait.samples.max() + 1, bool)
    lacks_call = restrictions.excluded.get(LACKS_CONDITION, nobody)
    is_called = ~lacks_call[trait.samples]
    trait = trait.only(is_called, LACKS_CONDITION)

    numeric = list(trait.covariates.numeric)
    for name, dosages in restrictions.conditions.items():
        numeric.append((name, dosages[trait.samples]))
    trait = replace(trait, covariates=replace(trait.covariates, numeric=numeric))

    links = {"binomial": special.logit, "poisson": np.log, "gaussian": np.asarray}
    link = links[model.family]
    means = {}
    for chromosome, mean in model.means.items():
        offset = np.nan_to_num(link(mean[is_called]), neginf=-_INFINITE_OFFSET, posinf=_INFINITE_OFFSET)
        fit = fit_glm(trait.design, trait.y, model.family, offset)
        if not fit.converged:
            raise InputError("The null model did not converge with the variants that are conditioned on. Name fewer.")
        means[chromosome] = fit.mean
    return trait, model._replace(means=means)


def _imported_scorer(
    trait: Trait, context: Context, model: SaigeModel, ratios: list[float], chromosome: str | None
) -> Scorer:
    """The scorer from the fit that leaves out this chromosome, or with None from the whole-genome fit."""
    if chromosome not in model.means:
        raise InputError(f"the null model has fits only for chromosomes {_checks.some(model.means, 30)}.")
    mean = model.means[chromosome]
    if model.family == "gaussian":
        null = _quantitative_null(trait, context, mean, model.dispersion, ratios)
    else:
        null = _discrete_null(trait, context, Fit(model.family, mean), ratios)
    return ProjectedScorer(null, context.n_file)


def _discrete_null(trait: Trait, context: Context, fit: Fit, ratios: list[float]) -> Null:
    """For a Bernoulli or Poisson model: the family at SAIGE's means, with the variance ratios.

    With several cells a donor, the default is instead the bootstrap of the donors' summed residuals.
    """
    null = fitted_law_null(trait, fit)
    donors = trait.by_sample
    if donors is trait:
        # The ratio scales the information too. The last is that of the commonest variants.
        null = replace(null, effects=replace(null.effects, unit=1 / ratios[-1]))
    else:
        # A donor's score has as much information as variance.
        score = trait.by_person(null.residual)
        effects = replace(residual_effects(donors, score), unit=1 / score.var())
        if not context.published:
            cells_per_donor = np.bincount(trait.person)
            return stratified_null(donors, context, effects, expected_variance=cells_per_donor)
        null = replace(null, effects=effects, tests_effects_score=False)
    return replace(null, variance_ratios=ratios, fades_ratio=not context.published)


def _quantitative_null(
    trait: Trait, context: Context, mean: np.ndarray, dispersion: float, ratios: list[float]
) -> Null:
    """For a linear model, whose scores are (y - mean) / dispersion. SAIGE's ratio is the variance of one such score.

    As published, the scores are normal. By default they come from the stratified bootstrap, scaled so that their mean
    variance is the ratio.
    """
    score = (trait.y - mean) / dispersion
    information = np.full(score.size, ratios[-1])
    effects = EffectModel(trait.samples, trait.regressors, score, information)
    if context.published:
        return Null(Normal(), score, trait.regressors, trait.samples, effects, variance_ratios=ratios)

    null = stratified_null(trait, context, effects)
    mean_variance = null.law.variance.mean()
    relative_ratios = [ratio / mean_variance for ratio in ratios]
    return replace(null, variance_ratios=relative_ratios, fades_ratio=True)
