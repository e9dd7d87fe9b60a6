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
        """Put the cohorts' entries one after another. A cohort's covariance matrix is its block of R - M M'."""
        sizes = [scores.variants.size for scores in by_cohort]
        starts = np.cumsum(sizes) - sizes
        self.records = np.concatenate([scores.variants for scores in by_cohort])
        self.size = self.records.size
        self.cohort = np.repeat(np.arange(len(sizes)), sizes)
        """Each entry's place in `by_cohort`."""
        self.scores = self.records["score"]

        diagonal = self.records["variance"] + self.records["mean"] ** 2
        self._products = _symmetric(by_cohort, starts, diagonal)
        """R"""
        self._means = np.zeros((self.size, len(sizes)))
        """M"""
        self._means[np.arange(self.size), self.cohort] = self.records["mean"]
        self.inverse_squares = np.divide(1, diagonal, out=np.zeros(self.size), where=diagonal > 0)
        """1 / R_jj, or 0 for an entry without variance."""

        by_row = np.repeat(self.inverse_squares, np.diff(self._products.indptr))
        overlaps = np.abs(self._products.data * by_row).clip(max=1)
        self.overlaps = self._like_products(overlaps)
        """Entries x entries: R_jk / R_jj, which is about the share of j's carriers that also carry k."""
        self.overlap_variances = self._like_products(overlaps * (1 - overlaps))
        """Entries x entries: the variance of k's genotype among the carriers of j."""

        self.terms = _joined_terms(by_cohort, starts, shapes)
        squared_deviations = (self.terms.load - 1) ** 2
        self.load_variances = np.bincount(self.terms.entry, self.terms.share * squared_deviations, self.size)
        """Among each entry's carriers."""

    def _like_products(self, values: np.ndarray) -> sparse.csr_array:
        """The matrix that has these values where R has its own."""
        products = self._products
        return sparse.csr_array((values, products.indices, products.indptr), shape=products.shape)

    def covariance_times(self, coefficients: np.ndarray) -> np.ndarray:
        """Sigma times a vector, or a matrix, with a row for each entry."""
        return self._products @ coefficients - self._means @ (self._means.T @ coefficients)

    def covariance_of(self, coefficients: sparse.csc_array) -> np.ndarray:
        """A' Sigma A, the covariance of some sums of the scores. `coefficients` is A, entries x sums."""
        along_means = coefficients.T @ self._means
        return (coefficients.T @ (self._products @ coefficients)).toarray() - along_means @ along_means.T


def _symmetric(by_cohort: list[SetScores], starts: np.ndarray, diagonal: np.ndarray) -> sparse.csr_array:
    """R, from its diagonal and the cohorts' pairs. `starts` has each cohort's first entry."""
    pairs = np.concatenate([scores.pairs for scores in by_cohort])
    offsets = np.repeat(starts, [scores.pairs.size for scores in by_cohort])
    first = pairs["first"] + offsets
    second = pairs["second"] + offsets
    entries = np.arange(diagonal.size)
    rows = np.concatenate([first, second, entries])
    columns = np.concatenate([second, first, entries])
    values = np.concatenate([pairs["product"], pairs["product"], diagonal])
    return sparse.csr_array((values, (rows, columns)), shape=(diagonal.size, diagonal.size))


def _joined_terms(by_cohort: list[SetScores], starts: np.ndarray, shapes: list[np.ndarray]) -> Terms:
    terms = np.concatenate([scores.terms for scores in by_cohort])
    offsets = np.repeat(starts, [scores.terms.size for scores in by_cohort])
    shape_places = [places[scores.terms["shape"]] for places, scores in zip(shapes, by_cohort, strict=True)]
    return Terms(
        entry=terms["variant"] + offsets,
        shape=np.concatenate(shape_places),
        length=terms["length"].astype(float),
        share=terms["share"].astype(float),
        load=terms["load"].astype(float),
    )
