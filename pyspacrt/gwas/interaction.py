"""SPAGE: the gene-by-environment score."""

import numpy as np

from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.scorers import PerVariantScorer
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.tails.laws import Law

_STRONG_MAIN_EFFECT = 3.2905
"""|z| at p = 1e-3."""


class InteractionScorer(PerVariantScorer):
    def __init__(self, trait: Trait, fit: Fit, n_file: int) -> None:
        super().__init__(trait.samples, n_file)
        self._trait, self._score = trait, EfficientScore(trait.design, trait.y, fit)

    def construct(self, g: np.ndarray) -> tuple[Law, np.ndarray, np.ndarray] | None:
        trait, score = self._trait, self._score
        product = g * trait.columns["environment"]
        main = score.weights(g)
        information = main**2 @ score.law.variance
        if (main @ score.residual) ** 2 <= _STRONG_MAIN_EFFECT**2 * information:
            weights = score.weights(product)
            adjusted = weights - main * ((weights * main) @ score.law.variance / (information or 1))
            # With one carrier, say, the product is a multiple of the genotype.
            return score.law, adjusted * (adjusted @ adjusted > 1e-18 * (weights @ weights)), score.residual
        own = trait.covariates
        design = build_design(Covariates(own.n, [*own.numeric, ("genotype", g)], own.factors))
        fit = fit_logistic_or_firth(design, trait.y, trait.columns.get("offset"))
        refitted = EfficientScore(design, trait.y, fit)
        return (refitted.law, refitted.weights(product), refitted.residual) if fit.converged else None
