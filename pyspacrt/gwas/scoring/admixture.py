"""SPAmix: the genotype is resampled, at each person's own allele frequency."""

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.projector import SampleTable, Variants
from pyspacrt.gwas.scoring.scorer import Scorer, single_test
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.tails.laws.standard import Binomial, Law

_LEAST_ALLELES = 20
_MOST_OUTSIDE = 0.1
_RELEVANT_Z = 1.96
_MOST_EXTRA_VARIANCE = 0.05


class AdmixtureScorer(Scorer):
    """`other` tests the variants whose genotypes are not binomial at frequencies that the PCs can give."""

    def __init__(
        self, effects: EffectModel, components: np.ndarray, n_file: int, other: ProjectedScorer | None
    ) -> None:
        super().__init__(SampleTable(samples := effects.samples, n_file))
        self._effects = Effects(effects, n_file)
        self._other = other
        residual = effects.score / effects.unit
        self._residual = residual - residual.mean()
        self._components = components
        self._matrix = np.column_stack([np.ones(samples.size), components])
        self._solver = np.linalg.pinv(self._matrix)
        self._unit_errors = np.linalg.norm(self._solver, axis=1)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        rows = variants.places
        variances = np.full(variants.places.size, np.nan)
        passed_on: dict[int, tuple[float, float]] = {}
        for k, place in enumerate(variants.places):
            g = variants.dense(k, batch.n)[self.people.samples] + batch.coded.base[place]
            law = self._law(g)
            if self._other is not None and not _is_binomial(g, law):
                score = self._residual @ (g - law.mean)
                passed_on[k] = score, score / (np.sqrt(self._residual**2 @ law.variance) or np.inf)
                continue
            name = batch.ids[place]
            variances[k] = single_test(law, self._residual, g - law.mean, settings, name, table.outcomes, place)
        if self._other is not None:
            self._other.test_some(batch, variants.take(np.isnan(variances)), settings, table)
        for k, (score, z) in passed_on.items():
            table.outcomes.statistic[rows[k]], table.outcomes.z[rows[k]] = score, z
        tested = variances > 0
        alternative = settings.tail.alternative
        if settings.effect_size == "one_step":
            table.one_step(rows[tested], variances[tested], 1.0, alternative == "two-sided")
            return
        by_firth = np.exp(table.outcomes.log_pvalue[rows[tested]]) < settings.firth_below
        estimates = self._effects.estimate(variants.take(tested), None, by_firth)
        # The tested score is the same one, in other units.
        table.put_effects(rows[tested], estimates._replace(score=None), alternative)

    def _law(self, g: np.ndarray) -> Law:
        flipped = g.mean() > 1
        frequency = self._frequencies(2 - g if flipped else g)
        return Binomial(2, 1 - frequency if flipped else frequency)

    def _frequencies(self, g: np.ndarray) -> np.ndarray:
        """Of the minor allele: linear in the PCs where that stays in range, and logistic where it does not."""
        overall = np.full(g.size, g.mean() / 2)
        if g.sum() <= _LEAST_ALLELES:
            return overall
        slopes = self._solver @ g
        linear = self._matrix @ slopes / 2
        if np.mean((linear < 0) | (linear > 1)) <= _MOST_OUTSIDE:
            return np.clip(linear, 0, 1)
        noise = np.sqrt(np.sum((g - 2 * linear) ** 2) / (g.size - slopes.size))
        relevant = np.flatnonzero((np.abs(slopes) > _RELEVANT_Z * noise * self._unit_errors)[1:])
        carries = (g > 0.5) * 1.0
        if relevant.size == 0 or carries.sum() <= _LEAST_ALLELES:
            return overall
        fit = fit_glm(
            build_design(Covariates(g.size, [("", self._components[:, k]) for k in relevant])), carries, "binomial"
        )
        return 1 - np.sqrt(1 - fit.mean) if fit.converged else overall


def _is_binomial(g: np.ndarray, law: Law) -> bool:
    """False with too few alleles to fit frequencies, or with too many homozygotes, as on chromosome X."""
    minor = 2 - g if g.mean() > 1 else g
    chances = (2 - law.mean if g.mean() > 1 else law.mean) / 2
    expected = chances @ chances
    homozygous = np.count_nonzero(minor > 1.5)
    # Each extra homozygote adds about 2 to the genotypes' sum of squares.
    tolerated = _MOST_EXTRA_VARIANCE * law.variance.sum() / 2
    by_chance = 3 * np.sqrt(expected + 0.5)
    is_excess = homozygous - expected > max(by_chance, tolerated)
    return minor.sum() > _LEAST_ALLELES and not is_excess
