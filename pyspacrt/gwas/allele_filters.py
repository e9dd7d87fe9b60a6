"""A variant's allele counts, and the filters on them. A GWAS and a QTL study share both."""

from typing import NamedTuple

import numpy as np

_FREQUENCY_ROUNDING = 1e-12
"""A relative allowance, so that rounding cannot filter a variant whose frequency is exactly `min_maf`."""


class Filters(NamedTuple):
    """The options of the same names."""

    min_maf: float
    min_mac: float
    max_missing: float


class AlleleCounts(NamedTuple):
    """Counts within one group of samples. Each array has one entry for each variant."""

    called: np.ndarray
    """The samples with a call."""
    effect: np.ndarray
    """Their copies of the effect allele."""
    haploid: np.ndarray
    """How many of those samples have one copy of the chromosome."""

    @property
    def copies(self) -> np.ndarray:
        """Of both alleles together."""
        return 2 * self.called - self.haploid

    @property
    def frequency(self) -> np.ndarray:
        """Of the effect allele. It is NaN for a variant without a call."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.effect / self.copies

    @property
    def minor_count(self) -> np.ndarray:
        """The copies of the rarer allele. Rounding in a sum of dosages must not make it negative."""
        return np.maximum(np.minimum(self.effect, self.copies - self.effect), 0)

    def passes(self, filters: Filters, n: int) -> np.ndarray:
        """Whether each variant meets the filters and has a call at all, in a group of `n` samples."""
        frequency = self.frequency
        minor_frequency = np.maximum(np.minimum(frequency, 1 - frequency), 0)
        passes = self.called > 0
        passes &= self.minor_count >= filters.min_mac
        passes &= n - self.called <= filters.max_missing * n
        passes &= minor_frequency >= filters.min_maf * (1 - _FREQUENCY_ROUNDING)
        return passes
