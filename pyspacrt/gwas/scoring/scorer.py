"""What every scorer does: count alleles, and apply the filters."""

import numpy as np

from pyspacrt.gwas.scoring.allele_counts import AlleleCounts, count_alleles
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.product import CarrierSums, SampleTable
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.kernels.variants.carrier_sums import MEMBER
from pyspacrt.scan.outcomes import Outcomes


class Scorer:
    """A fitted null model, ready to test variants. Those that pass the filters go to `_test`."""

    sums_counts = False
    """Whether every test's terms are counts or normal, with the genotypes for weights."""

    def __init__(self, people: SampleTable) -> None:
        self.people = people

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        """Those whose sums every variant needs."""
        return [self.people]

    def test(self, batch: Batch, settings: VariantSettings, table: VariantTable) -> None:
        self._test(batch, self._passing(batch, settings, table), settings, table)

    def _passing(self, batch: Batch, settings: VariantSettings, table: VariantTable) -> Variants:
        """Describes all the variants in `table`, and marks those that are not returned."""
        rows = np.arange(batch.ids.size)
        sums = batch.allele_sums.of(self.people)
        n = self.people.n
        called = n - sums.lacking(MEMBER)
        self._describe(batch, sums, called, table)
        frequency = table.frequency[rows]
        passes = (table.minor_count[rows] >= settings.min_mac) & (n - called <= settings.max_missing * n) & (called > 0)
        passes &= np.maximum(np.minimum(frequency, 1 - frequency), 0) >= settings.min_maf * (1 - 1e-12)
        passes &= ~(table.info[rows] < settings.min_info)
        table.outcomes.skip(rows[~passes], "filtered")
        sums = batch.coded_sums.of(self.people)
        means = sums.linear[:, MEMBER] / np.maximum(called, 1)
        squares = sums.square[:, MEMBER]
        varies = squares - called * means**2 > batch.coded_sums.plan.precision.least_share / 100 * squares
        table.outcomes.skip(rows[passes & ~varies], "degenerate")
        return Variants(batch.coded_sums, rows, means).take(passes & varies)

    def third_cumulants(self) -> np.ndarray:
        """Of each row's term in the score, for a genotype of 1."""
        raise NotImplementedError

    @property
    def term_laws(self) -> TermLaws:
        raise NotImplementedError

    def _describe(self, batch: Batch, sums: CarrierSums, called: np.ndarray, table: VariantTable) -> None:
        """`info` is the dosages' variance over that of calls in Hardy-Weinberg proportions (MaCH's r squared)."""
        differences = sums.linear[:, MEMBER]
        if any(batch.haploid):
            counts = count_alleles(batch, self.people.group)
        else:
            counts = AlleleCounts(called, batch.alleles.base * called + differences, np.zeros(called.size))
        table.called[:], table.effect_count[:] = called, counts.effect
        table.minor_count[:] = np.maximum(np.minimum(counts.effect, counts.copies - counts.effect), 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            frequency = table.frequency[:] = counts.effect / counts.copies
            expected = 2 * frequency * (1 - frequency) * (called + counts.haploid)
            spread = np.maximum(sums.square[:, MEMBER] - differences**2 / called, 0)
            table.info[:] = np.where(expected > 0, spread / expected, np.nan)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        raise NotImplementedError


def testable_projections(projector: Projector, variants: Variants, out: Outcomes) -> tuple[Variants, Projected]:
    """A genotype that the covariates explain, such as one that is conditioned on, is marked degenerate and left out."""
    projected = projector.project(variants)
    explained = ~(projected.variance > variants.precision.least_share * projected.unadjusted)
    if not explained.any():
        return variants, projected
    out.skip(variants.places[explained], "degenerate")
    return variants.take(~explained), projected.take(~explained)
