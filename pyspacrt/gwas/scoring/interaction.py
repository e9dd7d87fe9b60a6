"""SPAGE: the gene-by-environment score."""

from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import Curve, penalised_fit
from pyspacrt.gwas.scoring.batch import Batch, Estimates, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.projector import SampleTable, Variants
from pyspacrt.gwas.scoring.scorer import Scorer, single_test
from pyspacrt.kernels.variants.carriers import carriers_coefficients
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.newton import FitError
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.tails.laws.standard import Bernoulli, Law

_STRONG_MAIN_EFFECT = 3.2905
"""|z| at p = 1e-3."""
_ONE_STEP_ENOUGH = 0.06
"""Of |beta z|, as in `gwas.scoring.effects`."""


class _Construction(NamedTuple):
    law: Law
    weights: np.ndarray
    residual: np.ndarray


class InteractionScorer(Scorer):
    """With `published`, the main effect enters the null model only when it is significant."""

    def __init__(self, trait: Trait, fit: Fit, n_file: int, published: bool) -> None:
        super().__init__(SampleTable(trait.samples, n_file))
        self._trait = trait
        self._score = EfficientScore(trait.design, trait.y, fit)
        self._published = published
        self._unit = float(trait.columns["environment"].std()) or 1.0

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        for k, place in enumerate(variants.places):
            x = variants.dense(k, batch.n)[self._trait.samples]
            rows = np.array([place])
            if (built := self._construct(x + batch.coded.base[place])) is None:
                table.outcomes.skip(rows, "fit_failed")
                continue
            variance = single_test(*built, settings, batch.ids[place], table.outcomes, place)
            if variance > 0 and settings.effect_size == "one_step":
                table.one_step(rows, np.array([variance]), 1.0, settings.tail.alternative == "two-sided")
            elif variance > 0:
                beta = self._coefficient(x, built, variance)
                table.put_effects(
                    rows, Estimates(np.array([beta]), np.array([variance**-0.5])), settings.tail.alternative
                )

    def _construct(self, g: np.ndarray) -> _Construction | None:
        """None if a fit fails."""
        trait, score = self._trait, self._score
        product = g * trait.columns["environment"]
        main = score.weights(g)
        if (main @ score.residual) ** 2 > _STRONG_MAIN_EFFECT**2 * (main**2 @ score.law.variance):
            main_effects = trait.covariates
            design = build_design(
                Covariates(main_effects.n, [*main_effects.numeric, ("genotype", g)], main_effects.factors)
            )
            fit = fit_logistic_or_firth(design, trait.y, trait.columns.get("offset"))
            refitted = EfficientScore(design, trait.y, fit)
            return _Construction(refitted.law, refitted.weights(product), refitted.residual) if fit.converged else None
        law = score.law if self._published else self._with_main_effect(main, g)
        weights = score.weights(product)
        adjusted = weights - main * ((weights * main) @ law.variance / (main**2 @ law.variance or 1))
        # With one carrier, say, the product is a multiple of the genotype.
        return _Construction(law, adjusted * (adjusted @ adjusted > 1e-18 * (weights @ weights)), trait.y - law.mean)

    def _with_main_effect(self, main: np.ndarray, g: np.ndarray) -> Law:
        """A weak main effect hardly moves the covariates' slopes, so the adjusted genotype alone is fitted."""
        law = self._score.law
        beta = _held_coefficient(law, main, main @ self._score.residual)
        odds = law.mean * np.exp(np.nan_to_num(beta) * main)
        return Bernoulli(odds / (1 - law.mean + odds))

    def _coefficient(self, x: np.ndarray, built: _Construction, variance: float) -> float:
        """The penalty is on the interaction for one standard deviation of the environment."""
        law, weights, residual = built
        score = weights @ residual
        unit = self._unit
        if abs(score / variance) * unit * abs(score) / np.sqrt(variance) <= _ONE_STEP_ENOUGH:
            return score / variance
        # A rare variant hardly moves the covariates' slopes, and then its carriers alone are fitted.
        is_rare = law.variance[x != 0].sum() < 0.02 * law.variance.sum()
        rows = np.flatnonzero(x) if is_rare else np.arange(x.size)
        environment = self._trait.columns["environment"]
        columns = [(x * (environment - environment.mean()) / unit)[rows], x[rows]]
        matrix = np.column_stack(columns if is_rare else [*columns, self._trait.design.matrix()])
        curve = Curve(law.variance[rows, None], law.mean[rows, None])
        try:
            return penalised_fit(curve.likelihood(residual[rows], matrix), np.zeros(matrix.shape[1]))[0] / unit
        except (FitError, np.linalg.LinAlgError):
            return _held_coefficient(law, weights / unit, score / unit) / unit


def _held_coefficient(law: Law, weights: np.ndarray, score: float) -> float:
    """Of `weights`, with all else held at the fit whose law this is."""
    everyone = np.array([0, weights.size]), np.arange(weights.size, dtype=np.uint32), weights
    curve = law.variance[:, None], law.mean[:, None], 1.0
    return carriers_coefficients(everyone, curve, np.array([score]))[0, 0]
