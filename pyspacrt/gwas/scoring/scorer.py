"""The base class of the variant tests. It counts alleles and applies the filters, before a subclass tests the rest."""

import numpy as np

from pyspacrt.gwas.allele_filters import AlleleCounts, Filters
from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.scoring.allele_counts import count_alleles
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.product import CarrierSums, SampleTable
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.kernels.variants.table_layout import MEMBER
from pyspacrt.scan.outcomes import Outcomes

_CONSTANT_MARGIN = 100
"""A genotype counts as constant if its spread about its mean is this many times under `Precision.least_share`."""


class Scorer:
    """A fitted null model, ready to test variants. A subclass implements `_test` for those that pass the filters."""

    sums_counts = False
    """Whether every test's terms are counts or normal, with the genotypes for weights."""

    def __init__(self, sample_table: SampleTable) -> None:
        self.sample_table = sample_table
        """The trait's samples, with the fields that are summed over each variant's carriers."""

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        """The tables whose sums every variant needs, so that a `Plan` can multiply them with other traits' tables."""
        return [self.sample_table]

    def test(self, batch: Batch, settings: VariantSettings, table: VariantTable) -> None:
        """Fill in `table`, which has a row for each variant of the batch."""
        variants = self._testable(batch, settings, table)
        self._test(batch, variants, settings, table)

    def third_cumulants(self) -> np.ndarray:
        """The third cumulant of each row's term in the score, for a genotype of 1."""
        raise NotImplementedError

    @property
    def effect_model(self) -> EffectModel:
        """The likelihood from which effect sizes are estimated."""
        raise NotImplementedError

    @property
    def term_laws(self) -> TermLaws:
        """The null distributions of those terms, for tests of sets of variants."""
        raise NotImplementedError

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Write these variants' scores, p-values and effect sizes to their rows of `table`."""
        raise NotImplementedError

    def _testable(self, batch: Batch, settings: VariantSettings, table: VariantTable) -> Variants:
        """The variants that pass the filters and whose coded genotypes vary.

        All variants get their allele counts in `table`, and those that are not returned also get their status.
        """
        rows = np.arange(batch.ids.size)
        allele_sums = batch.allele_sums.of(self.sample_table)
        called = self.sample_table.n - allele_sums.over_missing(MEMBER)
        counts = self._count_alleles(batch, allele_sums, called)
        _describe(counts, allele_sums, table)
        filters = Filters(settings.min_maf, settings.min_mac, settings.max_missing)
        passes = counts.passes(filters, self.sample_table.n)
        passes &= ~(table.info < settings.min_info)  # An info of NaN passes.
        table.outcomes.skip(rows[~passes], "filtered")

        coded_sums = batch.coded_sums.of(self.sample_table)
        means = coded_sums.linear[:, MEMBER] / np.maximum(called, 1)
        squares = coded_sums.square[:, MEMBER]
        centred_squares = squares - called * means**2
        least_share = batch.coded_sums.plan.precision.least_share / _CONSTANT_MARGIN
        varies = centred_squares > least_share * squares
        table.outcomes.skip(rows[passes & ~varies], "degenerate")
        return Variants(batch.coded_sums, rows, means).take(passes & varies)

    def _count_alleles(self, batch: Batch, sums: CarrierSums, called: np.ndarray) -> AlleleCounts:
        """`sums` are those of the uncoded dosages, and `called` has each variant's number of samples with a call."""
        if any(batch.haploid):
            return count_alleles(batch, self.sample_table.group)
        effect_alleles = batch.alleles.base * called + sums.linear[:, MEMBER]
        return AlleleCounts(called, effect_alleles, haploid=np.zeros(called.size))


def _describe(counts: AlleleCounts, sums: CarrierSums, table: VariantTable) -> None:
    """Write each variant's allele counts, frequency f and imputation quality, among the samples with a call.

    `info` is MaCH's r squared: the dosages' variance over 2 f (1 - f), that of calls in Hardy-Weinberg proportions.
    `sums` are those of the uncoded dosages.
    """
    frequency = counts.frequency
    table.called[:] = counts.called
    table.effect_count[:] = counts.effect
    table.minor_count[:] = counts.minor_count
    table.frequency[:] = frequency
    with np.errstate(invalid="ignore", divide="ignore"):
        # A haploid call is coded 0 or 2, so it has twice the variance of a diploid one.
        expected_squares = 2 * frequency * (1 - frequency) * (counts.called + counts.haploid)
        observed_squares = np.maximum(sums.square[:, MEMBER] - sums.linear[:, MEMBER] ** 2 / counts.called, 0)
        table.info[:] = np.where(expected_squares > 0, observed_squares / expected_squares, np.nan)


def testable_projections(projector: Projector, variants: Variants, out: Outcomes) -> tuple[Variants, Projected]:
    """The variants that keep some variance once they are adjusted for the covariates, and their projections.

    A genotype that the covariates explain, such as one that is conditioned on, is marked degenerate and left out.
    """
    projected = projector.project(variants)
    keeps_variance = projected.variance > variants.precision.least_share * projected.unadjusted
    if keeps_variance.all():
        return variants, projected
    out.skip(variants.places[~keeps_variance], "degenerate")
    return variants.take(keeps_variance), projected.take(keeps_variance)
