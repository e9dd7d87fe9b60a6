"""What relatives add to a score's variance in a mixed model.

The covariance of the samples' scores is M = diagonal + C, where C is symmetric and has a zero diagonal. For a genotype
g and the design X, `projector` needs g' C g and g' C X. The two classes give those for a sparse C and for a dense one,
with the same methods. docs/methods.md defines C, under "The default null distributions".
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.variants.carriers import Relatives, relatives_sums
from pyspacrt.models.regressors import Regressors

if TYPE_CHECKING:
    from scipy import sparse

_FEW_CARRIERS = 0.05
"""Under this share of the samples, picking out the carriers' entries is quicker than a matrix product."""
_VARIANTS_AT_ONCE = 256
"""One such product has at most this many variants."""


class SparseCovariances:
    """C for families. `cross` is C, with a row for each of `samples`, which are rising places among `n_file`."""

    def __init__(self, cross: "sparse.csr_array", samples: np.ndarray, n_file: int, regressors: Regressors) -> None:
        # Only the samples that have a relative are kept.
        related = np.flatnonzero(np.diff(cross.indptr))
        related_rows = cross[related]
        matrix = regressors.matrix(related)
        loadings = np.ascontiguousarray(related_rows[:, related] @ matrix)
        self.of_design = matrix.T @ loadings
        """X' C X"""

        place = np.full(n_file, -1, np.int32)
        place[samples[related]] = np.arange(related.size)
        self._relatives = Relatives(
            place=place,
            ends=related_rows.indptr.astype(np.int64),
            columns=samples[related_rows.indices].astype(np.int32),
            entries=related_rows.data,
            loadings=loadings,
        )

    def sums(self, genotypes: CarrierLists, places: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g' C g and g' C X, with a row for each variant at these `places`. Its fill stands in for missing calls."""
        return relatives_sums(genotypes.arrays, places, fills, self._relatives)

    def between(self, genotypes: "sparse.csc_array") -> np.ndarray:
        """G' C G, where G is genotyped samples x variants."""
        return (genotypes.T @ (self._in_file @ genotypes)).toarray()

    @cached_property
    def _in_file(self) -> "sparse.csr_array":
        """C with a row and a column for every genotyped sample."""
        from scipy import sparse

        relatives = self._relatives
        n_file = relatives.place.size
        related_samples = np.flatnonzero(relatives.place >= 0)
        rows = np.repeat(related_samples, np.diff(relatives.ends))
        return sparse.csr_array((relatives.entries, (rows, relatives.columns)), shape=(n_file, n_file))


class DenseCovariances:
    """C where all samples are related, with the same arguments. A common variant then costs n^2 operations."""

    def __init__(self, cross: np.ndarray, samples: np.ndarray, n_file: int, regressors: Regressors) -> None:
        self._cross = cross
        self._samples = samples
        self._row_of = np.full(n_file, -1)
        """Each genotyped sample's row of C, or -1."""
        self._row_of[samples] = np.arange(samples.size)
        matrix = regressors.matrix()
        self._loadings = cross @ matrix
        """C X"""
        self.of_design = matrix.T @ self._loadings
        """X' C X"""

    def sums(self, genotypes: CarrierLists, places: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g' C g and g' C X, with a row for each variant at these `places`. Its fill stands in for missing calls.

        A rare variant takes its carriers' rows and columns of C. The common ones are made dense, a run at a time, and
        share a triangular matrix product.
        """
        from scipy.linalg.blas import dtrmm

        n = self._samples.size
        quadratic_forms = np.empty(places.size)
        totals = np.empty((places.size, self._loadings.shape[1]))
        is_common = genotypes.carrier_counts[places] >= _FEW_CARRIERS * n

        for k in np.flatnonzero(~is_common):
            rows, values = self._carriers(genotypes, places[k], fills[k])
            quadratic_forms[k] = values @ self._cross[np.ix_(rows, rows)] @ values
            totals[k] = values @ self._loadings[rows]

        common = np.flatnonzero(is_common)
        for first in range(0, common.size, _VARIANTS_AT_ONCE):
            run = common[first : first + _VARIANTS_AT_ONCE]
            dense = np.zeros((run.size, n))
            for genotype, k in zip(dense, run, strict=True):
                rows, values = self._carriers(genotypes, places[k], fills[k])
                genotype[rows] = values
            # C is symmetric with a zero diagonal, so the product with one triangle gives half of the form.
            halves = np.einsum("ij,ji->i", dense, dtrmm(1.0, self._cross.T, dense.T))
            quadratic_forms[run] = 2 * halves
            totals[run] = dense @ self._loadings
        return quadratic_forms, totals

    def _carriers(self, genotypes: CarrierLists, place: int, fill: float) -> tuple[np.ndarray, np.ndarray]:
        """One variant's carriers among the trait's samples: their rows of C, and their genotypes."""
        samples, values = genotypes.carriers(place)
        rows = self._row_of[samples]
        has_trait = rows >= 0
        filled = np.where(np.isnan(values), fill, values)
        return rows[has_trait], filled[has_trait]

    def between(self, genotypes: "sparse.csc_array") -> np.ndarray:
        """G' C G, where G is genotyped samples x variants."""
        used = genotypes.tocsr()[self._samples]
        return (used.T @ self._cross) @ used
