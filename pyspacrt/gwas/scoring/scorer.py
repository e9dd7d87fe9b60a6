"""What every scorer does: count alleles, and apply the filters."""

import numpy as np

from pyspacrt.gwas.scoring.allele_counts import AlleleCounts, count_alleles
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.projector import CarrierSums, Projected, Projector, SampleTable, Variants
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws.standard import Law
from pyspacrt.tails.result import Result


class Scorer:
    """A fitted null model, ready to test variants. Those that pass the filters go to `_test`."""

    def __init__(self, people: SampleTable) -> None:
        self.people = people

    def test(
        self, batch: Batch, sums: CarrierSums, coded_sums: CarrierSums, settings: VariantSettings, table: VariantTable
    ) -> None:
        """The sums are over `people`, of the batch's alleles and of its coded genotypes."""
        rows = np.arange(batch.ids.size)
        n = self.people.n
        called = n - sums.missing[:, 0]
        self._describe(batch, sums, called, table)
        frequency = table.frequency[rows]
        passes = (table.minor_count[rows] >= settings.min_mac) & (n - called <= settings.max_missing * n) & (called > 0)
        passes &= np.maximum(np.minimum(frequency, 1 - frequency), 0) >= settings.min_maf * (1 - 1e-12)
        passes &= ~(table.info[rows] < settings.min_info)
        table.outcomes.skip(rows[~passes], "filtered")
        sums = coded_sums
        means = sums.linear[:, 0] / np.maximum(called, 1)
        squares = sums.square[:, 0]
        varies = squares - called * means**2 > 1e-12 * squares
        table.outcomes.skip(rows[passes & ~varies], "degenerate")
        every = Variants(batch.coded, np.arange(batch.ids.size), means, sums)
        self._test(batch, every.take(np.flatnonzero(passes & varies)), settings, table)

    def third_cumulants(self) -> np.ndarray:
        """Of each row's term in the score, for a genotype of 1."""
        raise NotImplementedError

    @property
    def term_laws(self) -> TermLaws:
        raise NotImplementedError

    def _describe(self, batch: Batch, sums: CarrierSums, called: np.ndarray, table: VariantTable) -> None:
        """`info` is the dosages' variance over that of calls in Hardy-Weinberg proportions (MaCH's r squared)."""
        differences = sums.linear[:, 0]
        if any(batch.haploid):
            counts = count_alleles(batch, self.people.group)
        else:
            counts = AlleleCounts(called, batch.alleles.base * called + differences, np.zeros(called.size))
        table.called[:], table.effect_count[:] = called, counts.effect
        table.minor_count[:] = np.maximum(np.minimum(counts.effect, counts.copies - counts.effect), 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            frequency = table.frequency[:] = counts.effect / counts.copies
            expected = 2 * frequency * (1 - frequency) * (called + counts.haploid)
            spread = np.maximum(sums.square[:, 0] - differences**2 / called, 0)
            table.info[:] = np.where(expected > 0, spread / expected, np.nan)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        raise NotImplementedError


def single_test(
    law: Law, a: np.ndarray, residual: np.ndarray, settings: VariantSettings, name: str, out: Outcomes, row: int
) -> float:
    """Fill this row of `out`, for a variant with a law of its own. Returns the score's variance."""
    total = WeightedSum(law, a)
    if not total.variance > 0:
        out.skip(row, "degenerate")
        return 0.0
    s = out.statistic[row] = float(a @ residual)
    out.z[row] = s / total.unit / total.sd

    def plain(_: int) -> Result:
        return evaluate(total, s, settings.tail.for_test(name), lambda: a * residual)

    scan = ladder.Scan(out.z[[row]], np.array([total.skew]), plain)
    out.put_climbed(np.array([row]), ladder.climb(scan, settings.tail, settings.normal_below))
    return total.variance * total.unit**2


def testable_projections(projector: Projector, variants: Variants, out: Outcomes) -> tuple[Variants, Projected]:
    """A genotype that the covariates explain, such as one that is conditioned on, is marked degenerate and left out."""
    projected = projector.project(variants, variants.sums)
    explained = ~(projected.variance > 1e-10 * projected.unadjusted)
    out.skip(variants.places[explained], "degenerate")
    return variants.take(~explained), projected.take(~explained)
