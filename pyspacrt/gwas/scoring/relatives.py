"""The covariances between different people's scores, C, and a genotype's quadratic form g' C g."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.variants.carriers import Relatives, relatives_sums
from pyspacrt.models.regressors import Regressors

if TYPE_CHECKING:
    from scipy import sparse

_FEW_CARRIERS = 0.05
"""Under this share of the people, picking out the carriers' entries is quicker than a matrix product."""
_VARIANTS_AT_ONCE = 256


class SparseCovariances:
    """Of families. `cross` has a row for each of `samples`, which are rising places among `n_file` genotyped."""

    def __init__(self, cross: "sparse.csr_array", samples: np.ndarray, n_file: int, regressors: Regressors) -> None:
        related = np.flatnonzero(np.diff(cross.indptr))
        matrix = regressors.matrix(related)
        loadings = np.ascontiguousarray(cross[related][:, related] @ matrix)
        self.of_design = matrix.T @ loadings
        """X' C X"""
        place = np.full(n_file, -1, np.int32)
        place[samples[related]] = np.arange(related.size)
        rows = cross[related]
        columns = samples[rows.indices].astype(np.int32)
        self._relatives = Relatives(place, rows.indptr.astype(np.int64), columns, rows.data, loadings)

    def sums(self, genotypes: CarrierLists, places: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these variants, with their missing calls filled in: g' C g, and g' C X."""
        return relatives_sums(genotypes.arrays, places, fills, self._relatives)

    def between(self, genotypes: "sparse.csc_array") -> np.ndarray:
        """G' C G, where G has a row for each genotyped sample."""
        return (genotypes.T @ (self._in_file @ genotypes)).toarray()

    @cached_property
    def _in_file(self) -> "sparse.csr_array":
        from scipy import sparse

        found = self._relatives
        rows = np.repeat(np.flatnonzero(found.place >= 0), np.diff(found.ends))
        return sparse.csr_array((found.entries, (rows, found.columns)), shape=(found.place.size,) * 2)


class DenseCovariances:
    """The same where everyone is related to everyone. A common variant then costs n^2 operations."""

    def __init__(self, cross: np.ndarray, samples: np.ndarray, n_file: int, regressors: Regressors) -> None:
        self._cross, self._samples = cross, samples
        self._row_of = np.full(n_file, -1)
        self._row_of[samples] = np.arange(samples.size)
        matrix = regressors.matrix()
        self._loadings = cross @ matrix
        self.of_design = matrix.T @ self._loadings

    def sums(self, genotypes: CarrierLists, places: np.ndarray, fills: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.linalg.blas import dtrmm

        products, totals = np.empty(places.size), np.empty((places.size, self._loadings.shape[1]))
        is_common = genotypes.carrier_counts[places] >= _FEW_CARRIERS * self._samples.size
        for k in np.flatnonzero(~is_common):
            rows, values = self._carriers(genotypes, places[k], fills[k])
            products[k], totals[k] = values @ self._cross[np.ix_(rows, rows)] @ values, values @ self._loadings[rows]
        common = np.flatnonzero(is_common)
        for run in (common[first : first + _VARIANTS_AT_ONCE] for first in range(0, common.size, _VARIANTS_AT_ONCE)):
            dense = np.zeros((run.size, self._samples.size))
            for row, k in zip(dense, run, strict=True):
                rows, values = self._carriers(genotypes, places[k], fills[k])
                row[rows] = values
            # C is symmetric with a zero diagonal, so one triangle gives half of the form.
            products[run] = 2 * np.einsum("ij,ji->i", dense, dtrmm(1.0, self._cross.T, dense.T))
            totals[run] = dense @ self._loadings
        return products, totals

    def _carriers(self, genotypes: CarrierLists, place: int, fill: float) -> tuple[np.ndarray, np.ndarray]:
        samples, values = genotypes.carriers(place)
        rows = self._row_of[samples]
        return rows[rows >= 0], np.where(np.isnan(values), fill, values)[rows >= 0]

    def between(self, genotypes: "sparse.csc_array") -> np.ndarray:
        used = genotypes.tocsr()[self._samples]
        return (used.T @ self._cross) @ used
