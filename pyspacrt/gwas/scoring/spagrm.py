"""SPAGRM (Xu et al. 2025): a retrospective score test for related samples, with any trait.

The trait's residuals r are the fixed weights, and each family's genotypes are resampled together. With f the allele
frequency and K the genetic relationship matrix (GRM), the published test has

    S = sum r g,    Var S = 2 f (1 - f) r' K r.

By default, each stratum of residual variance has its own allele frequency, and each variant its own variance,
sum a^2 v. Here a is the adjusted genotype, and v is a stratum's part of r' K r, divided among its samples.
`inherited_law` gives the null distribution its shape. See "SPAGRM" in docs/methods.md.
"""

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
from pyspacrt.io.samples.ibd import read_ibd
from pyspacrt.io.samples.sample_ids import SampleIndex, warn_of_few_matches
from pyspacrt.models.regressors import LeastSquares, Regressors
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.result import Result

_RARE = 0.01
"""Under this allele frequency the score's discrete steps show, so it must not be stretched past one."""
_LEAST_VARIANCE_SHARE = 0.1
"""A stratum's part of r' K r is at least this share of its sum of r^2. It could otherwise be 0 or negative."""
_LARGEST_FREQUENCY = 1 - 1e-9
"""A stratum's allele frequency is capped at this, which leaves an allele some variance."""


class _MinorAllele(NamedTuple):
    """A variant, in terms of its rarer allele."""

    sign: float
    """1 if that is the effect allele, and otherwise -1."""
    is_rare: bool
    step: float
    """What one allele counts for: 1 for calls, but 2 for males on X, and a weight in a burden."""
    frequencies: np.ndarray
    """In each stratum."""
    score: float
    """sum r (g / step - 2 f), with g the minor allele's dosage and f those frequencies."""


def sharing_matrix(ibd: TableSource, genotyped: SampleIndex, samples: np.ndarray) -> sparse.csr_array:
    """The probabilities that pairs of these samples share both alleles by descent, from the table `ibd`.

    The result is samples x samples, and upper triangular. An entry is 1 + that probability, so that 0 means unknown.
    """
    shape = samples.size, samples.size
    if ibd is None:
        return sparse.csr_array(shape)
    sharing = read_ibd(ibd)
    listed = SampleIndex([*sharing.first, *sharing.second])
    in_file = genotyped.find(listed, "the genotypes", "ibd")
    warn_of_few_matches(in_file, "the relatives in ibd")

    # Each genotyped sample's place among `samples`, or -1. The extra last entry serves an ID that was not found.
    place = np.full(len(genotyped.ids) + 1, -1)
    place[samples] = np.arange(samples.size)
    pairs = np.sort(place[in_file].reshape(2, -1), axis=0)

    # A pair that is listed twice keeps its first line. One with an absent member is dropped.
    _, lines = np.unique(pairs, axis=1, return_index=True)
    lines = lines[pairs[0, lines] >= 0]
    rows, columns = pairs[:, lines]
    return sparse.csr_array((1 + sharing.both[lines], (rows, columns)), shape=shape)


class FamilyScorer(Scorer):
    """SPAGRM for one trait. `effects` has its residuals, and `both_shared` is its samples' `sharing_matrix`."""

    sample_table: Projector

    def __init__(
        self,
        trait: Trait,
        effects: EffectModel,
        grm: sparse.csc_array,
        both_shared: sparse.csr_array,
        context: Context,
    ) -> None:
        n_file = context.n_file
        n = effects.score.size
        published = context.published
        self._published = published
        relatedness = _with_unit_diagonal(grm)

        # The residuals are centred within strata of similar variance. The published method has just one.
        if published:
            strata, factors, regressors = Strata(np.zeros(n, int), np.ones(1), trait.regressors)
        else:
            strata, factors, regressors = strata_of(trait, context, effects)
        self._strata = strata
        self._stratum_sizes = np.bincount(strata)
        stratum_means = np.bincount(strata, effects.score) / self._stratum_sizes
        residual = effects.score - stratum_means[strata]

        information = _variances_by_sample(residual, strata, factors, grm if published else relatedness)
        if not published:
            residual = _orthogonal_to_covariates(residual, regressors, information)
        self._residual = residual
        self._residual_totals = np.bincount(strata, residual)
        """In each stratum."""
        self._information = information
        """Each sample's v."""
        self._row_of = np.full(n_file, -1)
        """Each genotyped sample's row of the trait, or -1."""
        self._row_of[trait.samples] = np.arange(n)

        self._law = InheritedLaw(residual, strata, relatedness, both_shared)
        third_moments = self._law.moments(3, absolute=True)[strata]
        super().__init__(Projector(trait.samples, n_file, regressors, residual, information, extra=third_moments))
        has_local_variance = context.safeguards.matches_local_variance and not published
        self._local = LocalVariance(self.sample_table, residual) if has_local_variance else None
        self._effect_model = effects
        self._effects = Effects(effects, n_file)

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        if settings.effect_size == "fitted":
            return [self.sample_table, self._effects.projector]
        return [self.sample_table]

    def third_cumulants(self) -> np.ndarray:
        """For each sample, the mean cube of what one of its alleles adds to the score, within its stratum."""
        return self._law.moments(3)[self._strata]

    @property
    def effect_model(self) -> EffectModel:
        return self._effect_model

    @cached_property
    def term_laws(self) -> TermLaws:
        return TermLaws(self.sample_table, self._law.by_sample(), factor=1.0, clusters=None)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Find each variant's score and z, then its p-value by the ladder, and then its effect size.

        The effect size is that of the trait's own model, which does not know of the relatives.
        """
        out = table.outcomes
        variants, projected = testable_projections(self.sample_table, variants, out)
        rows = variants.places
        score, variance = self._scores_and_variances(batch, variants, projected)
        z = score / np.sqrt(variance)
        # The Lyapunov ratio needs the third moments times |g|^3. `extra` has them times g^2, and |g| is at most 2.
        skew = 2 * projected.extra / variance**1.5
        out.statistic[rows] = score
        out.z[rows] = z
        table.variance[rows] = variance
        table.skew[rows] = skew

        scan = self._scan(batch, variants, z, variance, skew, settings)
        out.put_climbed(rows, ladder.climb(scan, settings.tail, settings.normal_below))
        if settings.effect_size == "none":
            return
        if settings.effect_size == "one_step":
            table.one_step(rows, variance, 1.0, settings, self._effects.degrees_of_freedom)
            return
        by_firth = settings.needs_firth(out.log_pvalue[rows])
        table.put_effects(rows, self._effects.estimate(variants, None, by_firth), settings)

    def _scores_and_variances(
        self, batch: Batch, variants: Variants, projected: Projected
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's S and Var S, in the module's published or default form."""
        if self._published:
            scores = [self.sample_table.genotype(variants, k) @ self._residual for k in range(variants.places.size)]
            mean_dosage = batch.coded.base[variants.places] + variants.fills
            genotype_variance = mean_dosage * (1 - mean_dosage / 2)  # 2 f (1 - f)
            return np.array(scores), genotype_variance * self._information.sum()
        if self._local is None:
            return projected.score, projected.variance
        return projected.score, projected.variance * self._local.ratios(variants, projected)

    def _scan(
        self,
        batch: Batch,
        variants: Variants,
        z: np.ndarray,
        variance: np.ndarray,
        skew: np.ndarray,
        settings: VariantSettings,
    ) -> ladder.Scan:
        """These tests, as the ladder takes them. The arrays have an entry for each of `variants`.

        The one route builds a variant's sum from its allele frequencies. The plain engine gets the same sum.
        """
        rows = variants.places
        # A rare variant's observed value need not be z standard deviations of its resampled sum. The route notes it.
        sum_z = z.copy()

        def minor_allele(k: int) -> _MinorAllele:
            samples, differences = variants.carriers(k)
            return self._minor_allele(samples, differences, batch.coded.base[rows[k]])

        def plain(k: int) -> Result:
            total, s = self._resampled_sum(minor_allele(k), z[k], variance[k])
            return evaluate(total, s, settings.tail.for_test(batch.ids[rows[k]]))

        def route(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
            """Each variant has a null distribution of its own, whose terms are few."""
            for k in tests.tolist():
                total, s = self._resampled_sum(minor_allele(k), z[k], variance[k])
                if total.variance > 0:
                    sum_z[k] = s / (total.sd * total.unit)
                    yield np.array([k]), SumBlock(total.law, total.weights)

        def chance_as_extreme(tests: np.ndarray) -> np.ndarray:
            chances = []
            for k in tests.tolist():
                minor = minor_allele(k)
                chances.append(self._law.chance_of_one_beyond(minor.score, minor.frequencies))
            return np.array(chances)

        # That chance counts both directions, so it serves only an outward test.
        chance = chance_as_extreme if settings.tail.is_outward else None
        return ladder.Scan(z, skew, plain, [route], chance, sum_z=sum_z)

    def _minor_allele(self, samples: np.ndarray, differences: np.ndarray, base: float) -> _MinorAllele:
        """A variant's description from its carriers: genotyped `samples`, with their `differences` from the `base`.

        Carriers who lack the trait are dropped. If the effect allele is the major one, the dosages g become 2 - g. Only
        a rare variant has a step other than 1, and under the published method none counts as rare.
        """
        n = self._strata.size
        rows = self._row_of[samples]
        has_trait = rows >= 0
        rows = rows[has_trait]
        differences = differences[has_trait]

        sign = 1.0
        if base + differences.sum() / n > 1:
            sign = -1.0
            base = 2 - base
            differences = -differences

        sizes = self._stratum_sizes
        copies = base * sizes + np.bincount(self._strata[rows], differences, sizes.size)
        is_rare = copies.sum() / (2 * n) < _RARE and not self._published
        # A rare variant's step is sum g^2 / sum g, which is the carriers' dosage if they all have the same.
        squares = base**2 * n + (2 * base + differences) @ differences
        step = squares / copies.sum() if is_rare else 1.0
        frequencies = np.clip(copies / step / (2 * sizes), 0, _LARGEST_FREQUENCY)

        of_carriers = differences @ self._residual[rows] / step
        of_base = (base / step - 2 * frequencies) @ self._residual_totals
        return _MinorAllele(sign, is_rare, step, frequencies, of_carriers + of_base)

    def _resampled_sum(self, minor: _MinorAllele, z: float, variance: float) -> tuple[WeightedSum, float]:
        """The sum with the genotypes resampled, and the observed value on its scale, both for the effect allele.

        That value is usually z standard deviations of the sum, which matches the sum to the test's `variance`. For a
        rare variant, that matching may shrink the score but not stretch it.
        """
        total = self._law.total(minor.frequencies)
        sd = total.sd * total.unit
        s = z * sd
        if minor.is_rare:
            # The sum's weights are binned. The score gives up one bin's width, so that its own step still counts.
            size = max(abs(minor.score) - self._law.resolution, 0)
            shrinkage = min(minor.step * sd / np.sqrt(variance), 1)
            s = minor.sign * np.sign(minor.score) * (size * shrinkage)
        if minor.sign < 0:
            total = total.negated()
        return total, s


def _with_unit_diagonal(grm: sparse.csc_array) -> sparse.csr_array:
    """The GRM as a correlation matrix."""
    if not (grm.diagonal() > 0).all():
        raise InputError("the GRM lacks some of its diagonal; each sample needs an entry with itself.")
    scale = sparse.diags_array(grm.diagonal() ** -0.5)
    return (scale @ grm @ scale).tocsr()


def _orthogonal_to_covariates(residual: np.ndarray, regressors: Regressors, variances: np.ndarray) -> np.ndarray:
    """r - V Q Q' r, where V has the `variances` on its diagonal and Q is a basis of the covariates with Q' V Q = I.

    With these residuals, a genotype has the same score whether or not it is adjusted for the covariates.
    """
    fit = LeastSquares(regressors, variances)
    (fitted,) = fit.fitted(fit.slopes(residual[None]))
    return residual - fitted * variances


def _variances_by_sample(
    residual: np.ndarray, strata: np.ndarray, factors: np.ndarray, grm: sparse.csc_array | sparse.csr_array
) -> np.ndarray:
    """Each sample's v: the mean of r_i (K r)_i in its stratum, times that stratum's entry in `factors`.

    Those allow for the degrees of freedom that the covariates took. Without them, the v add up to r' K r, unless some
    stratum's is raised to its floor.
    """
    quadratic_forms = np.bincount(strata, residual * (grm @ residual))
    if not quadratic_forms.sum() > 0:
        raise InputError("the GRM gives the score no positive variance; pass --repair-grm.")
    least = _LEAST_VARIANCE_SHARE * np.bincount(strata, residual**2)
    variances = factors * np.maximum(quadratic_forms, least) / np.bincount(strata)
    return variances[strata] + 1e-300
