"""True allele counts. Tests count a haploid call twice, so that males are 0 or 2; these counts do not."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.batch import Batch
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.kernels.variants.carrier_sums import CASE


class AlleleCounts(NamedTuple):
    """For each variant, within one group of samples."""

    called: np.ndarray
    effect: np.ndarray
    haploid: np.ndarray
    """How many of those called have one copy."""

    @property
    def copies(self) -> np.ndarray:
        return 2 * self.called - self.haploid


def count_alleles(batch: Batch, group: Group) -> AlleleCounts:
    called, doubled = _as_diploid(batch, group, 0, batch.ids.size)
    haploid = np.zeros(called.size)
    first = 0
    for one_copy, run in groupby(batch.haploid):
        last = first + len(list(run))
        if one_copy is not None:
            haploid[first:last], haploid_doubled = _as_diploid(
                batch, Group(group.members & one_copy.members), first, last
            )
            doubled[first:last] -= haploid_doubled / 2
        first = last
    return AlleleCounts(called, doubled, haploid)


def count_in_cases(batch: Batch, people: SampleTable, cases: Group) -> tuple[np.ndarray, np.ndarray]:
    """The first two of `count_alleles`. The product has them already, if it knew of the cases."""
    if people not in batch.allele_sums.plan.cases or any(batch.haploid):
        return count_alleles(batch, cases)[:2]
    sums = batch.allele_sums.of(people)
    called = cases.size - sums.lacking(CASE)
    return called, batch.alleles.base * called + sums.linear[:, CASE]


def _as_diploid(batch: Batch, group: Group, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    differences, missing = batch.alleles.totals(group, first, last)
    called = group.size - missing
    return called, batch.alleles.base[first:last] * called + differences
