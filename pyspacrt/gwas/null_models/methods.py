"""The genetics methods: those of Table S1 in Niu et al., which cites each, and GLM-RR and SPAGRM.

Every method tests a score S = sum_i a_i (W_i - E W_i). They differ in the null model, in what is resampled as W, and in
the weights a; docs/methods.md has the table. Each is a function from a trait to its models, and `METHODS` lists them.
Those with random effects are in `mixed`.
"""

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
from pyspacrt.gwas.null_models.mixed import gate, polmm, saige, saige_qtl
from pyspacrt.gwas.null_models.relationships import relatives
from pyspacrt.gwas.null_models.residual_law import pooled_null, stratified_null
from pyspacrt.gwas.scoring.admixture import AdmixtureScorer
from pyspacrt.gwas.scoring.interaction import InteractionScorer
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.samples.regenie import loco_file, read_loco
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.models.regressors import Regressors
from pyspacrt.options.gwas import FAMILIES

_PC_NAME = r"(?i)pc_?\d+"
"""The name of a covariate that is a principal component, as PC1 or pc_2."""


def glm_rr(trait: Trait, context: Context, spatest_rules: bool = False) -> list[TraitModel]:
    """A GLM's score test, with the response resampled. With `spatest_rules` it is fastSPA (Dey et al. 2017)."""
    fit = glm_fit(trait, context, spatest_rules)
    null = replace(glm_null(trait, context, fit), spatest_rules=spatest_rules)
    return [constant_model(trait, ProjectedScorer(null, context.n_file))]


def spage(trait: Trait, context: Context) -> list[TraitModel]:
    """SPAGE: the score test of genotype x environment, in a logistic model that has the environment."""
    trait = trait.with_covariate("environment")
    fit = glm_fit(trait, context)
    scorer = InteractionScorer(trait, fit, context.n_file, context.published)
    return [constant_model(trait, scorer)]


def regenie(trait: Trait, context: Context) -> list[TraitModel]:
    """Step 2 of REGENIE (Mbatchou et al. 2021): a GLM or a Cox model with a polygenic prediction as its offset.

    Each chromosome has a prediction that leaves it out (LOCO), and so a fit of its own.
    """
    predictions = _loco_predictions(trait, context)
    is_predicted = np.isfinite(sum(predictions.values()))
    trait = trait.only(is_predicted, "without a LOCO prediction")

    # REGENIE predicts a quantitative trait after adjusting it for the covariates and scaling it to variance 1.
    scale = 1.0
    if context.family == "gaussian" and not context.published:
        residual_variance = glm_fit(trait, replace(context, dispersion="two_step")).dispersion
        scale = np.sqrt(residual_variance)
    offsets = {chromosome: scale * values[is_predicted] for chromosome, values in predictions.items()}
    del predictions

    build = partial(_loco_scorer, trait.put_away(), replace(context, options={}), offsets)
    model = TraitModel(trait, build, frozenset(offsets))
    # One chromosome is fitted at once, so that a trait that cannot be fitted fails before the scan.
    first_chromosome = next(iter(offsets))
    model.scorer(first_chromosome)
    return [model]


def _loco_predictions(trait: Trait, context: Context) -> dict[str, np.ndarray]:
    """For each chromosome, the LOCO prediction of each of the trait's rows. It is NaN if the file lacks the sample."""
    path = loco_file(context.options["loco"], trait.name)
    labels, predictions = read_loco(path)
    places = context.positions(SampleIndex(labels), path)[trait.samples]
    # An absent sample's place is -1, which picks the appended NaN.
    return {chromosome: np.append(values, np.nan)[places] for chromosome, values in predictions.items()}


def _loco_scorer(
    stored_trait: Callable[[], Trait], context: Context, offsets: dict[str, np.ndarray], chromosome: str | None
) -> Scorer:
    """Refit the covariates with this chromosome's LOCO prediction added to the offset.

    `stored_trait` gives the trait back, and `offsets` has each chromosome's prediction for each of its rows. A survival
    trait is then tested as in `spacox` by default, and any other as in `glm_rr`.
    """
    if chromosome is None:
        raise InputError(f"the LOCO file has predictions only for chromosomes {_checks.some(offsets, 30)}.")
    trait = stored_trait()
    offset = trait.columns.get("offset", 0) + offsets[chromosome]
    with_offset = replace(trait, columns=trait.columns | {"offset": offset}, like=trait)
    if "time" in trait.columns:
        null = stratified_null(trait, context, cox_effects(with_offset))
    else:
        null = glm_null(with_offset, context, glm_fit(with_offset, context))
    return ProjectedScorer(null, context.n_file)


def _bootstrap_model(
    trait: Trait,
    context: Context,
    effects: EffectModel,
    published_design: Regressors | None = None,
    expected_variance: np.ndarray | None = None,
) -> TraitModel:
    """The test of the scores in `effects`, one for each sample, against their empirical distribution.

    As published, that is pooled, and the genotype is adjusted for `published_design`, or else only centred. By default
    it is stratified, with `expected_variance` as in `residual_law.strata_of`.
    """
    if context.published:
        null = pooled_null(trait.by_sample, effects, published_design)
    else:
        null = stratified_null(trait.by_sample, context, effects, expected_variance)
    return constant_model(trait, ProjectedScorer(null, context.n_file))


def _survival_effects(trait: Trait, context: Context) -> EffectModel:
    """The user's residuals, summed by sample, or else a Cox model's martingale residuals."""
    if context.has_residuals:
        return residual_effects(trait.by_sample, trait.by_sample.y)
    return cox_effects(trait)


def _any_effects(trait: Trait, context: Context) -> EffectModel:
    """The score residuals of any kind of trait: the user's, a Cox model's or a GLM's."""
    if context.has_residuals or "time" in trait.columns:
        return _survival_effects(trait, context)
    return glm_effects(trait, glm_fit(trait, context))


def spagrm(trait: Trait, context: Context) -> list[TraitModel]:
    """SPAGRM (Xu et al. 2025): the residuals are fixed weights, and each family's genotypes are resampled together."""
    from scipy import sparse

    from pyspacrt.gwas.scoring.spagrm import FamilyScorer, sharing_matrix

    trait, grm = relatives(trait, context, must_be_definite=False)
    both_shared = sharing_matrix(context.options.get("ibd"), context.genotyped, trait.samples)
    effects = _any_effects(trait, context)
    scorer = FamilyScorer(trait, effects, sparse.csc_array(grm), both_shared, context)
    return [constant_model(trait, scorer)]


def spacox(trait: Trait, context: Context) -> list[TraitModel]:
    """SPACox (Bi et al. 2020): a Cox model's martingale residuals, against their empirical distribution."""
    effects = _survival_effects(trait, context)
    return [_bootstrap_model(trait, context, effects, published_design=trait.regressors)]


def spare(trait: Trait, context: Context) -> list[TraitModel]:
    """SPARE, for recurrent events: the same test in an Andersen-Gill model, with each subject's residuals summed."""
    effects = _survival_effects(trait, context)
    return [_bootstrap_model(trait, context, effects)]


def trajgwas(trait: Trait, context: Context) -> list[TraitModel]:
    """TrajGWAS (Ko et al. 2022), for repeated measures: one test of the mean, and one of the within-subject variance.

    Each compares the subjects' scores with their empirical distribution. The user's residuals give a single test.
    """
    if context.has_residuals:
        subjects = trait.by_sample
        visits = trait.by_person(np.ones(trait.y.size))
        effects = replace(residual_effects(subjects, subjects.y), information=visits)
        return [_bootstrap_model(trait, context, effects, expected_variance=visits)]

    models = []
    for test, effects in _longitudinal_effects(trait).items():
        named = replace(trait, name=f"{trait.name}:{test}")
        models.append(_bootstrap_model(named, context, effects, expected_variance=effects.information))
    return models


def _longitudinal_effects(trait: Trait) -> dict[str, EffectModel]:
    """The subjects' scores for a shift of their mean, and of their log variance; see `models.longitudinal`.

    The model has a random intercept for each subject, and a random slope if there is a time. The mean and the log of
    the within-subject variance are both linear in the covariates.
    """
    from pyspacrt.models.longitudinal import fit_longitudinal

    subjects = trait.by_sample
    time = trait.columns.get("time")
    with_time = trait if time is None else trait.with_covariate("time")
    design = with_time.design.matrix()
    fit = fit_longitudinal(trait.y, design, design, trait.person, time)
    of_mean = EffectModel(subjects.samples, subjects.regressors, fit.mean_scores, fit.mean_information)

    # The variance score is (squares - their mean) / 2, and a shift d of the log variance divides the squares by e^d.
    # That is the curve of a Poisson model whose mean is half the squares, with the sign of d reversed.
    half_mean = fit.degrees_of_freedom / 2
    half_squares = np.maximum(fit.variance_scores + half_mean, 0)
    of_variance = EffectModel(
        subjects.samples,
        subjects.regressors,
        score=fit.variance_scores,
        information=half_mean,
        curve=poisson_curve(half_squares, sign=-1.0),
        # The curve's information is `half_mean`. This brings the coefficient to the model's true information.
        unit=half_mean.sum() / fit.variance_information.sum(),
    )
    return {"mean": of_mean, "variance": of_variance}


def spamix(trait: Trait, context: Context) -> list[TraitModel]:
    """SPAmix, for admixed cohorts: the residuals are fixed weights, and each genotype is resampled as Binomial(2, q_i).

    The allele frequency q_i is fitted on the ancestry PCs. By default, a variant whose genotypes are not binomial is
    passed on to the residual bootstrap.
    """
    components = _ancestry_components(trait, context)
    effects = _any_effects(trait, context)
    bootstrap = None
    if not context.published:
        bootstrap = ProjectedScorer(stratified_null(trait, context, effects), context.n_file)
    scorer = AdmixtureScorer(effects, components, context.n_file, bootstrap)
    return [constant_model(trait, scorer)]


def _ancestry_components(trait: Trait, context: Context) -> np.ndarray:
    """Samples x PCs: the covariates that `ancestry` names, or else those named as PCs, or else all numeric ones."""
    numeric = dict(trait.covariates.numeric)
    names = context.options.get("ancestry")
    if not names:
        names = [name for name in numeric if re.fullmatch(_PC_NAME, name)]
    if not names:
        names = list(numeric)
    if not names or not set(names) <= set(numeric):
        raise InputError(
            "spamix needs ancestry PCs among the numeric covariates "
            f"({_checks.some(numeric, 20) or 'there are none'}); name them in ancestry."
        )
    return np.column_stack([numeric[name] for name in names])


class Method(NamedTuple):
    """A method's function, and the input that it accepts."""

    fit: Callable[[Trait, Context], list[TraitModel]]
    families: Sequence[str]
    """The families that it takes. With only one, the user need not name it."""
    takes: Sequence[str]
    """The options that may be given with it."""
    needs: Sequence[str] = ()
    """Those of them that must be."""
    repeated: bool = False
    """Whether a sample may have several rows."""


_SURVIVAL = ("time", "start", "event")
_RELATED = ("grm", "repair_grm", "variance_ratio")
_MIXED_FAMILIES = ("binomial", "gaussian", "auto")
METHODS = {
    "glm_rr": Method(glm_rr, FAMILIES, takes=["offset"]),
    "fastspa": Method(partial(glm_rr, spatest_rules=True), ["binomial"], takes=["offset"]),
    "spage": Method(spage, ["binomial"], takes=["environment", "offset"], needs=["environment"]),
    "regenie": Method(regenie, FAMILIES, takes=["loco", "offset", *_SURVIVAL], needs=["loco"]),
    "spacox": Method(spacox, ["binomial"], takes=[*_SURVIVAL, "residuals"], needs=["time"]),
    "spare": Method(spare, ["binomial"], takes=[*_SURVIVAL, "residuals"], needs=["start", "time"], repeated=True),
    "spamix": Method(spamix, FAMILIES, takes=[*_SURVIVAL, "residuals", "ancestry", "offset"]),
    "trajgwas": Method(trajgwas, ["gaussian"], takes=["time", "residuals"], repeated=True),
    "saige": Method(saige, _MIXED_FAMILIES, takes=[*_RELATED, "null_model", "offset"], needs=["grm"]),
    "fastgwa_glmm": Method(saige, _MIXED_FAMILIES, takes=[*_RELATED, "null_model", "offset"], needs=["grm"]),
    "saige_qtl": Method(saige_qtl, ["poisson"], takes=[*_RELATED, "null_model", "offset"], repeated=True),
    "gate": Method(gate, ["binomial"], takes=[*_SURVIVAL, *_RELATED, "null_model"], needs=["time"]),
    "polmm": Method(polmm, ["ordinal"], takes=_RELATED),
    "spagrm": Method(
        spagrm, FAMILIES, takes=["grm", "repair_grm", "ibd", *_SURVIVAL, "residuals", "offset"], needs=["grm"]
    ),
}
