"""The methods of the paper's Table S1. Each fits a null model, and names its law and weights."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.admixture import AdmixtureScorer
from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.interaction import InteractionScorer
from pyspacrt.gwas.models import Context, TraitModel, constant_model
from pyspacrt.gwas.null_fits import glm_fit, glm_null, martingale_residuals
from pyspacrt.gwas.related import gate, polmm, saige, saige_qtl
from pyspacrt.gwas.samples import SampleIndex
from pyspacrt.gwas.scorers import Null, ProjectedScorer, Scorer
from pyspacrt.io.regenie import loco_file, read_loco
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.tails.laws import Empirical


def glm_rr(trait: Trait, context: Context, spatest_rules: bool = False) -> list[TraitModel]:
    null = replace(glm_null(trait, glm_fit(trait, context, spatest_rules)), spatest_rules=spatest_rules)
    return [constant_model(trait, ProjectedScorer(null, context.n_file))]


def spage(trait: Trait, context: Context) -> list[TraitModel]:
    trait = trait.with_covariate("environment")
    return [constant_model(trait, InteractionScorer(trait, glm_fit(trait, context), context.n_file))]


def regenie(trait: Trait, context: Context) -> list[TraitModel]:
    path = loco_file(context.options["loco"], trait.name)
    labels, predictions = read_loco(path)
    found = context.positions(SampleIndex(labels), path)[trait.samples]
    offsets = {chromosome: np.append(values, np.nan)[found] for chromosome, values in predictions.items()}
    trait = trait.only(known := np.isfinite(sum(offsets.values())), "without a LOCO prediction")
    offsets = {chromosome: values[known] for chromosome, values in offsets.items()}
    model = TraitModel(trait, partial(_with_offsets, trait, replace(context, options={}), offsets), frozenset(offsets))
    model.scorer(next(iter(offsets)))
    return [model]


def _with_offsets(trait: Trait, context: Context, offsets: dict[str, np.ndarray], chromosome: str | None) -> Scorer:
    if chromosome is None:
        raise InputError(f"the LOCO file has predictions only for chromosomes {_checks.some(offsets, 30)}.")
    shifted = replace(trait, columns={"offset": trait.columns.get("offset", 0) + offsets[chromosome]})
    return ProjectedScorer(glm_null(shifted, glm_fit(shifted, context)), context.n_file)


def _empirical(trait: Trait, context: Context, values: np.ndarray, design: Design | None = None) -> TraitModel:
    """`values` has one residual a subject. Without a design, the weights are the centred genotype."""
    law, samples = Empirical(values), np.unique(trait.samples)
    null = Null(law, values - law.mean, design or build_design(Covariates(samples.size)), samples)
    return constant_model(trait, ProjectedScorer(null, context.n_file))


def _by_subject(trait: Trait, values: np.ndarray) -> np.ndarray:
    return np.bincount(np.unique(trait.samples, return_inverse=True)[1], values)


def spacox(trait: Trait, context: Context) -> list[TraitModel]:
    return [_empirical(trait, context, trait.y if context.has_residuals else martingale_residuals(trait), trait.design)]


def spare(trait: Trait, context: Context) -> list[TraitModel]:
    return [
        _empirical(
            trait, context, _by_subject(trait, trait.y if context.has_residuals else martingale_residuals(trait))
        )
    ]


def trajgwas(trait: Trait, context: Context) -> list[TraitModel]:
    from pyspacrt.models.longitudinal import fit_longitudinal

    if context.has_residuals:
        return [_empirical(trait, context, _by_subject(trait, trait.y))]
    time = trait.columns.get("time")
    matrix = (trait if time is None else trait.with_covariate("time")).design.matrix()
    fit = fit_longitudinal(trait.y, matrix, matrix, np.unique(trait.samples, return_inverse=True)[1], time)
    tests = {"mean": fit.mean_scores, "variance": fit.variance_scores}
    return [_empirical(replace(trait, name=f"{trait.name}:{test}"), context, scores) for test, scores in tests.items()]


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
    if context.has_residuals:
        residual = trait.y
    elif "time" in trait.columns:
        residual = martingale_residuals(trait)
    else:
        fit = glm_fit(trait, context)
        residual = (trait.y - fit.mean) * fit.score_factor() / (fit.dispersion if fit.family == "gaussian" else 1)
    components = np.column_stack([numeric[name] for name in names])
    return [constant_model(trait, AdmixtureScorer(trait.samples, residual, components, context.n_file))]


class Method(NamedTuple):
    fit: Callable[[Trait, Context], list[TraitModel]]
    family: str | None
    """None leaves it to the user."""
    takes: Sequence[str]
    needs: Sequence[str] = ()
    repeated: bool = False
    """Whether a sample may have several rows."""


_SURVIVAL = ("time", "start", "event")
_RELATED = ("grm", "repair_grm", "variance_ratio")
METHODS = {
    "glm_rr": Method(glm_rr, None, ["offset"]),
    "fastspa": Method(partial(glm_rr, spatest_rules=True), "binomial", ["offset"]),
    "spage": Method(spage, "binomial", ["environment", "offset"], ["environment"]),
    "regenie": Method(regenie, None, ["loco", "offset"], ["loco"]),
    "spacox": Method(spacox, "binomial", [*_SURVIVAL, "residuals"], ["time"]),
    "spare": Method(spare, "binomial", [*_SURVIVAL, "residuals"], ["start", "time"], repeated=True),
    "spamix": Method(spamix, None, [*_SURVIVAL, "residuals", "ancestry", "offset"]),
    "trajgwas": Method(trajgwas, "gaussian", ["time", "residuals"], repeated=True),
    "saige": Method(saige, "binomial", [*_RELATED, "null_model", "offset"], ["grm"]),
    "fastgwa_glmm": Method(saige, "binomial", [*_RELATED, "null_model", "offset"], ["grm"]),
    "saige_qtl": Method(saige_qtl, "poisson", [*_RELATED, "null_model", "offset"], repeated=True),
    "gate": Method(gate, "binomial", [*_SURVIVAL, *_RELATED], ["time"]),
    "polmm": Method(polmm, "ordinal", _RELATED),
}
