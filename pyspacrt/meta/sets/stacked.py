"""One set's scores from several cohorts, as one vector with a block-diagonal covariance.

An *entry* is a variant in one cohort. In the notation of `sets.saved_scores`, the entries' scores have the covariance

    Sigma = R - M M'

where M is entries x cohorts, and has each entry's m in its cohort's column.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.io.results.score_file import SetScores


class Terms(NamedTuple):
    """The carriers' terms of all entries, in the groups in which they were stored."""

    entry: np.ndarray
    shape: np.ndarray
    """A place among the shapes of all cohorts."""
    length: np.ndarray
    share: np.ndarray
    """Of the entry's variance."""
    load: np.ndarray


class Stacked:
    """`shapes` has, for each cohort, the place among all cohorts' shapes of each of its own."""

    def __init__(self, by_cohort: list[SetScores], shapes: list[np.ndarray]) -> None:
        sizes = [scores.variants.size for scores in by_cohort]
        starts = np.cumsum(sizes) - sizes
        self.records = np.concatenate([scores.variants for scores in by_cohort])
        self.size = self.records.size
        self.cohort = np.repeat(np.arange(len(sizes)), sizes)
        """Each entry's place in `by_cohort`."""
        self.scores = self.records["score"]

        pairs = np.concatenate([scores.pairs for scores in by_cohort])
        offsets = np.repeat(starts, [scores.pairs.size for scores in by_cohort])
        first = pairs["first"] + offsets
        second = pairs["second"] + offsets
        entries = np.arange(self.size)
        diagonal = self.records["variance"] + self.records["mean"] ** 2
        values = np.concatenate([pairs["product"], pairs["product"], diagonal])
        places = np.concatenate([first, second, entries]), np.concatenate([second, first, entries])
        self._products = sparse.csr_array((values, places), shape=(self.size, self.size))
        """R"""
        self._means = np.zeros((self.size, len(sizes)))
        """M"""
        self._means[entries, self.cohort] = self.records["mean"]
        self.inverse_squares = np.divide(1, diagonal, out=np.zeros(self.size), where=diagonal > 0)
        """1 / R_jj, or 0 for an entry without variance."""

        overlaps = np.abs(values * self.inverse_squares[places[0]]).clip(max=1)
        self.overlaps = sparse.csr_array((overlaps, places), shape=(self.size, self.size))
        """Entries x entries: R_jk / R_jj, which is about the share of j's carriers that also carry k."""
        self.overlap_variances = sparse.csr_array((overlaps * (1 - overlaps), places), shape=(self.size, self.size))
        """Entries x entries: the variance of k's genotype among the carriers of j."""

        terms = np.concatenate([scores.terms for scores in by_cohort])
        offsets = np.repeat(starts, [scores.terms.size for scores in by_cohort])
        shape = np.concatenate([own[scores.terms["shape"]] for own, scores in zip(shapes, by_cohort, strict=True)])
        self.terms = Terms(
            terms["variant"] + offsets, shape, *(terms[name].astype(float) for name in ("length", "share", "load"))
        )
        deviations = self.terms.load - 1
        self.load_variances = np.bincount(self.terms.entry, self.terms.share * deviations**2, self.size)
        """Among each entry's carriers."""

    def covariance_times(self, coefficients: np.ndarray) -> np.ndarray:
        """Sigma times a vector, or a matrix, with a row for each entry."""
        return self._products @ coefficients - self._means @ (self._means.T @ coefficients)

    def covariance_of(self, coefficients: sparse.csc_array) -> np.ndarray:
        """A' Sigma A, the covariance of some sums of the scores. `coefficients` is A, entries x sums."""
        along_means = coefficients.T @ self._means
        return (coefficients.T @ (self._products @ coefficients)).toarray() - along_means @ along_means.T
