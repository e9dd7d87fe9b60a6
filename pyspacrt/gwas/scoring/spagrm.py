"""SPAGRM (Xu et al. 2025): any trait's residuals are the weights, and the families' genotypes are redrawn."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.null_models.method_interface import Context
from pyspacrt.gwas.null_models.residual_law import Strata, strata_of
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.inherited_law import InheritedLaw
from pyspacrt.gwas.scoring.local_variance import LocalVariance
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer, testable_projections
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.io.people.ibd import read_ibd
from pyspacrt.io.people.sample_ids import SampleIndex, warn_of_few_matches
from pyspacrt.models.regressors import LeastSquares
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.result import Result

_RARE = 0.01
"""Under this frequency the score's steps show, so it must not be stretched past one."""


class _Minor(NamedTuple):
    """A variant, in terms of its rarer allele."""

    sign: float
    is_rare: bool
    step: float
    """What one allele counts for: 1 for calls, but 2 for males on X, and a weight in a burden."""
    frequencies: np.ndarray
    """In each stratum."""
    score: float
    """In steps, about those frequencies."""


def sharing_matrix(ibd: TableSource, genotyped: SampleIndex, samples: np.ndarray) -> sparse.csr_array:
    """Among these samples, 1 + the chance of sharing two alleles where `ibd` gives it."""
    if ibd is None:
        return sparse.csr_array((samples.size, samples.size))
    sharing = read_ibd(ibd)
    place = np.full(len(genotyped.ids) + 1, -1)
    place[samples] = np.arange(samples.size)
    found = genotyped.find(SampleIndex([*sharing.first, *sharing.second]), "the genotypes", "ibd")
    warn_of_few_matches(found, "the relatives in ibd")
    pairs = np.sort(place[found].reshape(2, -1), axis=0)
    _, first = np.unique(pairs, axis=1, return_index=True)
    first = first[pairs[0, first] >= 0]
    return sparse.csr_array((1 + sharing.both[first], tuple(pairs[:, first])), shape=(samples.size, samples.size))


class FamilyScorer(Scorer):
    """Unless `published`, people of like variance have their own allele frequency, and a variant its own variance."""

    people: Projector

    def __init__(
        self,
        trait: Trait,
        effects: EffectModel,
        grm: sparse.csc_array,
        both_shared: sparse.csr_array,
        context: Context,
    ) -> None:
        n_file, published = context.n_file, context.published
        if not (grm.diagonal() > 0).all():
            raise InputError("the GRM lacks some of its diagonal; each sample needs an entry with itself.")
        scale = sparse.diags_array(grm.diagonal() ** -0.5)
        relatedness = (scale @ grm @ scale).tocsr()
        score = effects.score
        pooled = Strata(np.zeros(score.size, int), np.ones(1), trait.regressors)
        strata, factors, regressors = pooled if published else strata_of(trait, context, effects)
        self._strata = strata
        self._sizes = np.bincount(strata)
        self._published = published
        residual = score - (np.bincount(strata, score) / self._sizes)[strata]
        shown = np.bincount(strata, residual * ((grm if published else relatedness) @ residual))
        if not shown.sum() > 0:
            raise InputError("the GRM gives the score no positive variance; pass --repair-grm.")
        variances = factors * np.maximum(shown, 0.1 * np.bincount(strata, residual**2)) / self._sizes
        information = variances[strata] + 1e-300
        if not published:
            fit = LeastSquares(regressors, information)
            residual = residual - fit.fitted(fit.slopes(residual[None]))[0] * information
        self._law = InheritedLaw(residual, strata, relatedness, both_shared)
        self._residual, self._information = residual, information
        self._residual_totals = np.bincount(strata, residual)
        self._place = np.full(n_file, -1)
        self._place[trait.samples] = np.arange(score.size)
        third = self._law.moments(3, absolute=True)[strata]
        super().__init__(Projector(trait.samples, n_file, regressors, residual, information, third))
        is_local = context.safeguards.matches_local_variance and not published
        self._local = LocalVariance(self.people, residual) if is_local else None
        self._effects = Effects(effects, n_file)

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        return [self.people, self._effects.projector] if settings.effect_size == "fitted" else [self.people]

    def third_cumulants(self) -> np.ndarray:
        return self._law.moments(3)[self._strata]

    @cached_property
    def term_laws(self) -> TermLaws:
        return TermLaws(self.people, self._law.by_person(), 1.0, None)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        out, options = table.outcomes, settings.tail
        variants, projected = testable_projections(self.people, variants, out)
        rows = variants.places
        score = projected.score
        variance = projected.variance * (self._local.ratios(variants, projected) if self._local else 1)
        if self._published:
            mean = batch.coded.base[rows] + variants.fills
            variance = mean * (1 - mean / 2) * self._information.sum()
            score = np.array([self.people.genotype(variants, k) @ self._residual for k in range(rows.size)])
        z = score / np.sqrt(variance)
        out.statistic[rows], out.z[rows], table.variance[rows] = score, z, variance
        scan = self._scan(batch, variants, projected, settings, table)
        table.skew[rows] = scan.skew
        out.put_climbed(rows, ladder.climb(scan, options, settings.normal_below))
        if settings.effect_size == "none":
            return
        if settings.effect_size == "one_step":
            table.one_step(rows, variance, 1.0, settings, self._effects.degrees_of_freedom)
            return
        by_firth = np.exp(out.log_pvalue[rows]) < settings.firth_below
        table.put_effects(rows, self._effects.estimate(variants, None, by_firth), settings)

    def _scan(
        self, batch: Batch, variants: Variants, projected: Projected, settings: VariantSettings, table: VariantTable
    ) -> ladder.Scan:
        rows = variants.places
        z, variance = table.outcomes.z[rows], table.variance[rows]

        def minor(k: int) -> _Minor:
            return self._minor(*variants.carriers(k), batch.coded.base[rows[k]])

        def plain(k: int) -> Result:
            total, s = self._reference(minor(k), z[k], variance[k])
            return evaluate(total, s, settings.tail.for_test(batch.ids[rows[k]]))

        sum_z = z.copy()

        def route(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
            """Each variant has a law of its own, whose terms are few."""
            for k in tests.tolist():
                total, s = self._reference(minor(k), z[k], variance[k])
                if total.variance > 0:
                    sum_z[k] = s / (total.sd * total.unit)
                    yield np.array([k]), SumBlock(total.law, total.weights)

        def chance_as_extreme(tests: np.ndarray) -> np.ndarray:
            minors = map(minor, tests.tolist())
            return np.array([self._law.chance_of_one_beyond(found.score, found.frequencies) for found in minors])

        chance = chance_as_extreme if settings.tail.is_outward else None
        return ladder.Scan(z, 2 * projected.extra / variance**1.5, plain, [route], chance, sum_z=sum_z)

    def _minor(self, rows: np.ndarray, values: np.ndarray, fill: float, base: float) -> _Minor:
        """From the carriers: `rows` of the genotype file, which differ from `base` by `values`."""
        places = self._place[rows]
        differences = np.where(np.isnan(values), fill, values)[places >= 0]
        places = places[places >= 0]
        n = self._strata.size
        sign = -1.0 if base + differences.sum() / n > 1 else 1.0
        base, differences = (base, differences) if sign > 0 else (2 - base, -differences)
        copies = base * self._sizes + np.bincount(self._strata[places], differences, self._sizes.size)
        is_rare = copies.sum() / (2 * n) < _RARE and not self._published
        squares = base**2 * n + (2 * base + differences) @ differences
        step = squares / copies.sum() if is_rare else 1.0
        frequencies = np.clip(copies / step / (2 * self._sizes), 0, 1 - 1e-9)
        score = differences @ self._residual[places] / step + (base / step - 2 * frequencies) @ self._residual_totals
        return _Minor(sign, is_rare, step, frequencies, score)

    def _reference(self, minor: _Minor, z: float, variance: float) -> tuple[WeightedSum, float]:
        """The sum with the genotypes redrawn, and the observed value on its scale."""
        total = self._law.total(minor.frequencies)
        spread = total.sd * total.unit
        s = z * spread
        if minor.is_rare:
            less_rounding = max(abs(minor.score) - self._law.resolution, 0)
            size = less_rounding * min(minor.step * spread / np.sqrt(variance), 1)
            s = minor.sign * np.sign(minor.score) * size
        return total if minor.sign > 0 else total.negated(), s
