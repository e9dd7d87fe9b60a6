"""The allele counts that are reported, and on which variants are filtered.

The tests code a haploid call as 0 or 2, as for a male on chromosome X. These counts give it its one true copy.
"""

from itertools import groupby

import numpy as np

from pyspacrt.gwas.allele_filters import AlleleCounts
from pyspacrt.gwas.scoring.batch import Batch
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.kernels.variants.table_layout import CASE


def count_alleles(batch: Batch, group: Group) -> AlleleCounts:
    """Count every variant's alleles in the group: first as if all calls were diploid, and then less the excess."""
    called, effect = _as_diploid(batch, group, 0, batch.ids.size)
    haploid = np.zeros(called.size)
    first = 0
    # Consecutive variants mostly have the same haploid samples, and are counted together.
    for haploid_samples, run in groupby(batch.haploid):
        last = first + len(list(run))
        if haploid_samples is not None:
            haploid_members = Group(group.members & haploid_samples.members)
            haploid_called, doubled_effect = _as_diploid(batch, haploid_members, first, last)
            haploid[first:last] = haploid_called
            effect[first:last] -= doubled_effect / 2
        first = last
    return AlleleCounts(called, effect, haploid)


def count_in_cases(batch: Batch, sample_table: SampleTable, cases: Group) -> tuple[np.ndarray, np.ndarray]:
    """For each variant, the cases with a call and their copies of the effect allele.

    `sample_table` is the trait's table. Its sums have these counts already, if the plan knew of its cases.
    """
    if sample_table not in batch.allele_sums.plan.cases or any(batch.haploid):
        counts = count_alleles(batch, cases)
        return counts.called, counts.effect
    sums = batch.allele_sums.of(sample_table)
    called = cases.size - sums.over_missing(CASE)
    effect = batch.alleles.base * called + sums.linear[:, CASE]
    return called, effect


def _as_diploid(batch: Batch, group: Group, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """For the variants from `first` to `last`: the group's samples with a call, and the total of their dosages."""
    differences, missing = batch.alleles.totals(group, first, last)
    called = group.size - missing
    dosages = batch.alleles.base[first:last] * called + differences
    return called, dosages
