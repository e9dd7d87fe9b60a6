"""A null model that SAIGE's step 1 has fitted."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.models import Context, TraitModel
from pyspacrt.gwas.null_fits import (
    fitted_law_null,
    residual_effects,
)
from pyspacrt.gwas.projected import ProjectedScorer
from pyspacrt.gwas.related import given_ratios
from pyspacrt.gwas.residual_law import stratified_null
from pyspacrt.gwas.scorers import Scorer
from pyspacrt.gwas.trait import Trait
from pyspacrt.io.people.saige import read_null_model
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.families import Fit


def imported_model(context: Context, name: str) -> TraitModel:
    """SAIGE's own step 1. The trait and covariates are those in its file."""
    path = context.options["null_model"]
    ratios = given_ratios(context)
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
    null = fitted_law_null(trait, Fit(context.family, means[chromosome]))
    people = trait.people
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
