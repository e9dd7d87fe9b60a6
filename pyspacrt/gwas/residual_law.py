"""Nulls that redraw each person's residual from those of people like them."""

from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.gwas.effect_model import EffectModel
from pyspacrt.gwas.null import Null
from pyspacrt.gwas.trait import Trait
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.strata import variance_strata
from pyspacrt.tails.laws import Empirical
from pyspacrt.tails.stratified import Stratified

if TYPE_CHECKING:
    from scipy import sparse


def pooled_null(people: Trait, effects: EffectModel, design: Design | None = None) -> Null:
    """As in Table S1: one law for all. Without a design, the weights are the centred genotype."""
    law = Empirical(effects.score)
    design = design or build_design(Covariates(people.samples.size))
    return Null(law, effects.score - law.mean, design, people.samples, effects)


def stratified_null(people: Trait, effects: EffectModel, expected_variance: np.ndarray | None = None) -> Null:
    """One law for each level of variance, so that it is right where allele frequency and variance go together.

    `expected_variance` is the model's own idea of it. It must not depend on the person's outcome.
    """
    design, own = people.design, people.covariates
    if expected_variance is not None:
        expected = "", np.log(np.maximum(expected_variance, 1e-12 * expected_variance.max()))
        design = build_design(Covariates(own.n, [*own.numeric, expected], own.factors))
    stratum = variance_strata(design, effects.score)
    laws = [Empirical(effects.score[stratum == k]) for k in range(stratum.max() + 1)]
    law = Stratified(laws, stratum) if stratum.any() else laws[0]
    return Null(law, effects.score - law.mean, people.design, people.samples, effects, strata=stratum)


def covariances(correlations: "sparse.csr_array", variance: np.ndarray) -> "sparse.csr_array | None":
    """None if nobody is related."""
    spread = np.sqrt(variance)
    return (correlations * spread[:, None] * spread).tocsr() if correlations.nnz else None
