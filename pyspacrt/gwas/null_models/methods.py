"""The methods of the paper's Table S1. Each fits a null model, and names its law and weights."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import EffectModel, poisson_curve
from pyspacrt.gwas.null_models.fixed_effects import cox_effects, glm_effects, glm_fit, glm_null, residual_effects
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel, constant_model
from pyspacrt.gwas.null_models.mixed import gate, polmm, relatives, saige, saige_qtl
from pyspacrt.gwas.null_models.residual_law import pooled_null, stratified_null
from pyspacrt.gwas.scoring.admixture import AdmixtureScorer
from pyspacrt.gwas.scoring.interaction import InteractionScorer
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.people.regenie import loco_file, read_loco
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.regressors import Regressors
from pyspacrt.options.gwas import FAMILIES


def glm_rr(trait: Trait, context: Context, spatest_rules: bool = False) -> list[TraitModel]:
    null = replace(glm_null(trait, context, glm_fit(trait, context, spatest_rules)), spatest_rules=spatest_rules)
    return [constant_model(trait, ProjectedScorer(null, context.n_file))]


def spage(trait: Trait, context: Context) -> list[TraitModel]:
    trait = trait.with_covariate("environment")
    scorer = InteractionScorer(trait, glm_fit(trait, context), context.n_file, context.published)
    return [constant_model(trait, scorer)]


def regenie(trait: Trait, context: Context) -> list[TraitModel]:
    path = loco_file(context.options["loco"], trait.name)
    labels, predictions = read_loco(path)
    found = context.positions(SampleIndex(labels), path)[trait.samples]
    offsets = {chromosome: np.append(values, np.nan)[found] for chromosome, values in predictions.items()}
    trait = trait.only(known := np.isfinite(sum(offsets.values())), "without a LOCO prediction")
    # REGENIE predicts a quantitative trait after adjusting it for the covariates and scaling it to variance 1.
    is_scaled = context.family == "gaussian" and not context.published
    unit = np.sqrt(glm_fit(trait, replace(context, dispersion="two_step")).dispersion) if is_scaled else 1.0
    offsets = {chromosome: unit * values[known] for chromosome, values in offsets.items()}
    build = partial(_with_offsets, trait.put_away(), replace(context, options={}), offsets)
    model = TraitModel(trait, build, frozenset(offsets))
    model.scorer(next(iter(offsets)))
    return [model]


def _with_offsets(
    stored: Callable[[], Trait], context: Context, offsets: dict[str, np.ndarray], chromosome: str | None
) -> Scorer:
    if chromosome is None:
        raise InputError(f"the LOCO file has predictions only for chromosomes {_checks.some(offsets, 30)}.")
    trait = stored()
    shifted = replace(trait, columns={"offset": trait.columns.get("offset", 0) + offsets[chromosome]}, like=trait)
    if "time" in trait.columns:
        effects = cox_effects(replace(shifted, columns=trait.columns | shifted.columns))
        return ProjectedScorer(stratified_null(trait, context, effects), context.n_file)
    return ProjectedScorer(glm_null(shifted, context, glm_fit(shifted, context)), context.n_file)


def _empirical(
    trait: Trait,
    context: Context,
    effects: EffectModel,
    published_design: Regressors | None = None,
    expected_variance: np.ndarray | None = None,
) -> TraitModel:
    """The test of `effects`' scores, one a person, on their own law."""
    if context.published:
        null = pooled_null(trait.people, effects, published_design)
    else:
        null = stratified_null(trait.people, context, effects, expected_variance)
    return constant_model(trait, ProjectedScorer(null, context.n_file))


def _survival_effects(trait: Trait, context: Context) -> EffectModel:
    return residual_effects(trait.people, trait.people.y) if context.has_residuals else cox_effects(trait)


def _any_effects(trait: Trait, context: Context) -> EffectModel:
    is_glm = not (context.has_residuals or "time" in trait.columns)
    return glm_effects(trait, glm_fit(trait, context)) if is_glm else _survival_effects(trait, context)


def spagrm(trait: Trait, context: Context) -> list[TraitModel]:
    from scipy import sparse

    from pyspacrt.gwas.scoring.spagrm import FamilyScorer, sharing_matrix

    trait, grm = relatives(trait, context, must_be_definite=False)
    both_shared = sharing_matrix(context.options.get("ibd"), context.genotyped, trait.samples)
    scorer = FamilyScorer(trait, _any_effects(trait, context), sparse.csc_array(grm), both_shared, context)
    return [constant_model(trait, scorer)]


def spacox(trait: Trait, context: Context) -> list[TraitModel]:
    return [_empirical(trait, context, _survival_effects(trait, context), trait.regressors)]


def spare(trait: Trait, context: Context) -> list[TraitModel]:
    return [_empirical(trait, context, _survival_effects(trait, context))]


def trajgwas(trait: Trait, context: Context) -> list[TraitModel]:
    from pyspacrt.models.longitudinal import fit_longitudinal

    people = trait.people
    if context.has_residuals:
        visits = trait.by_person(np.ones(trait.y.size))
        effects = replace(residual_effects(people, people.y), information=visits)
        return [_empirical(trait, context, effects, expected_variance=visits)]
    time = trait.columns.get("time")
    matrix = (trait if time is None else trait.with_covariate("time")).design.matrix()
    fit = fit_longitudinal(trait.y, matrix, matrix, trait.person, time)
    # The variance score is (squares - their mean) / 2, and a shift d of the log variance divides the squares by e^d.
    half_mean = fit.degrees_of_freedom / 2
    curve = poisson_curve(np.maximum(fit.variance_scores + half_mean, 0), -1.0)
    unit = half_mean.sum() / fit.variance_information.sum()
    tests = {
        "mean": EffectModel(people.samples, people.regressors, fit.mean_scores, fit.mean_information),
        "variance": EffectModel(people.samples, people.regressors, fit.variance_scores, half_mean, curve, unit=unit),
    }
    return [
        _empirical(replace(trait, name=f"{trait.name}:{test}"), context, effects, None, effects.information)
        for test, effects in tests.items()
    ]


def spamix(trait: Trait, context: Context) -> list[TraitModel]:
    numeric = dict(trait.covariates.numeric)
    names = (
        context.options.get("ancestry")
        or [name for name in numeric if re.fullmatch(r"(?i)pc_?\d+", name)]
        or list(numeric)
    )
    if not names or not set(names) <= set(numeric):
        raise InputError(
            "spamix needs ancestry PCs among the numeric covariates "
            f"({_checks.some(numeric, 20) or 'there are none'}); name them in ancestry."
        )
    effects = _any_effects(trait, context)
    other = None if context.published else ProjectedScorer(stratified_null(trait, context, effects), context.n_file)
    components = np.column_stack([numeric[name] for name in names])
    return [constant_model(trait, AdmixtureScorer(effects, components, context.n_file, other))]


class Method(NamedTuple):
    fit: Callable[[Trait, Context], list[TraitModel]]
    families: Sequence[str]
    """Those that it takes. With only one, it need not be named."""
    takes: Sequence[str]
    needs: Sequence[str] = ()
    repeated: bool = False
    """Whether a sample may have several rows."""


_SURVIVAL = ("time", "start", "event")
_RELATED = ("grm", "repair_grm", "variance_ratio")
_MIXED = ("binomial", "gaussian", "auto")
METHODS = {
    "glm_rr": Method(glm_rr, FAMILIES, ["offset"]),
    "fastspa": Method(partial(glm_rr, spatest_rules=True), ["binomial"], ["offset"]),
    "spage": Method(spage, ["binomial"], ["environment", "offset"], ["environment"]),
    "regenie": Method(regenie, FAMILIES, ["loco", "offset", *_SURVIVAL], ["loco"]),
    "spacox": Method(spacox, ["binomial"], [*_SURVIVAL, "residuals"], ["time"]),
    "spare": Method(spare, ["binomial"], [*_SURVIVAL, "residuals"], ["start", "time"], repeated=True),
    "spamix": Method(spamix, FAMILIES, [*_SURVIVAL, "residuals", "ancestry", "offset"]),
    "trajgwas": Method(trajgwas, ["gaussian"], ["time", "residuals"], repeated=True),
    "saige": Method(saige, _MIXED, [*_RELATED, "null_model", "offset"], ["grm"]),
    "fastgwa_glmm": Method(saige, _MIXED, [*_RELATED, "null_model", "offset"], ["grm"]),
    "saige_qtl": Method(saige_qtl, ["poisson"], [*_RELATED, "null_model", "offset"], repeated=True),
    "gate": Method(gate, ["binomial"], [*_SURVIVAL, *_RELATED, "null_model"], ["time"]),
    "polmm": Method(polmm, ["ordinal"], _RELATED),
    "spagrm": Method(spagrm, FAMILIES, ["grm", "repair_grm", "ibd", *_SURVIVAL, "residuals", "offset"], ["grm"]),
}
