"""The methods for relatives: a mixed null model, and a variance ratio."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.models import Context, TraitModel, constant_model
from pyspacrt.gwas.null_fits import glm_fit, glm_null, risk_sets, slopes_only
from pyspacrt.gwas.samples import SampleIndex
from pyspacrt.gwas.scorers import Null, ProjectedScorer, Scorer
from pyspacrt.io.saige import read_null_model, read_variance_ratios
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.families import Fit
from pyspacrt.models.ordinal import fit_ordinal, score_law
from pyspacrt.tails.laws import Bernoulli, Law, Poisson

_MOST_LEVELS = 30
LawAt = Callable[[np.ndarray], tuple[Law, np.ndarray]]
"""The law of W at a linear predictor, and the observed W - E W, which is also the score for the predictor."""


def _relatives(trait: Trait, context: Context) -> tuple[Trait, Any]:
    """The trait cut down to the people in the GRM, and their matrix; None without a GRM."""
    from scipy import sparse

    from pyspacrt.io.grm import Relationships, read_grm
    from pyspacrt.models import mixed

    grm = context.options.get("grm")
    if grm is None:
        return trait, None
    if isinstance(grm, str | Path):
        listed = read_grm(grm)
    else:
        values = grm.sparse.to_coo() if hasattr(grm, "sparse") else grm.to_numpy() if hasattr(grm, "iloc") else grm
        matrix = sparse.csc_array(values, dtype=float)
        labels = list(grm.index if hasattr(grm, "iloc") else context.genotyped.keys)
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


def _mixed(trait: Trait, context: Context, kinship: Any, law_at: LawAt, predictor: np.ndarray) -> list[TraitModel]:
    from pyspacrt.models.mixed import fit_mixed

    def working(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law, residual = law_at(own)
        return residual, law.variance

    tau, ratio = 0.0, 1.0
    if kinship is not None:
        person = np.unique(trait.samples, return_inverse=True)[1]
        predictor, tau, ratio = fit_mixed(working, predictor, trait.design.matrix(), person, kinship)
    ratios = _given_ratios(context) or [ratio]
    null = Null(*law_at(predictor), trait.design, trait.samples, variance_ratios=ratios)
    model = constant_model(trait, ProjectedScorer(null, context.n_file))
    model.facts = {"variance component": tau, "variance ratio": ratios[-1]}
    return [model]


def saige(trait: Trait, context: Context) -> list[TraitModel]:
    trait, kinship = _relatives(trait, context)
    offset = trait.columns.get("offset", 0.0)
    mean = np.clip(glm_fit(trait, context).mean, 1e-12, 1 - 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Bernoulli(1 / (1 + np.exp(-np.clip(predictor + offset, -35, 35))))
        return law, trait.y - law.mean

    return _mixed(trait, context, kinship, law_at, np.log(mean / (1 - mean)) - offset)


def saige_qtl(trait: Trait, context: Context) -> list[TraitModel]:
    from scipy import sparse

    trait, kinship = _relatives(trait, context)
    offset, mean = trait.columns.get("offset", 0.0), np.maximum(glm_fit(trait, context).mean, 1e-12)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(np.exp(np.minimum(predictor + offset, 50)))
        return law, trait.y - law.mean

    donors = sparse.eye_array(trait.used["used"], format="csc") if kinship is None else kinship
    return _mixed(trait, context, donors, law_at, np.log(mean) - offset)


def gate(trait: Trait, context: Context) -> list[TraitModel]:
    trait, kinship = _relatives(trait, context)
    sets = risk_sets(trait)

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        law = Poisson(sets.expected(predictor))
        return law, trait.y - law.mean

    return _mixed(trait, context, kinship, law_at, sets.fit(slopes_only(trait)))


def polmm(trait: Trait, context: Context) -> list[TraitModel]:
    trait, kinship = _relatives(trait, context)
    distinct, levels = np.unique(trait.y, return_inverse=True)
    if distinct.size > _MOST_LEVELS:
        raise InputError(
            f"it has {distinct.size} levels, over the limit of {_MOST_LEVELS}; use glm_rr with family 'gaussian'."
        )
    cutpoints, start = fit_ordinal(levels, slopes_only(trait))

    def law_at(predictor: np.ndarray) -> tuple[Law, np.ndarray]:
        cutpoints[:] = fit_ordinal(levels, np.empty((levels.size, 0)), predictor, cutpoints)[0]
        return score_law(levels, cutpoints, predictor)

    return _mixed(trait, context, kinship, law_at, start)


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
    build = partial(_imported_scorer, trait, context.family, model.means, ratios, context.n_file)
    return TraitModel(trait, build, frozenset(filter(None, model.means)))


def _imported_scorer(
    trait: Trait,
    family: str,
    means: dict[str | None, np.ndarray],
    ratios: list[float],
    n_file: int,
    chromosome: str | None,
) -> Scorer:
    return ProjectedScorer(replace(glm_null(trait, Fit(family, means[chromosome])), variance_ratios=ratios), n_file)
