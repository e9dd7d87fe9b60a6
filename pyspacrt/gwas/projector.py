"""Scores and variances of covariate-adjusted genotypes, from sums over the carriers alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.io.genotypes.carriers import Genotypes, Group
from pyspacrt.kernels.carriers import cross_product
from pyspacrt.kernels.genotypes import LANES
from pyspacrt.models.design import Design, Projection

if TYPE_CHECKING:
    from scipy import sparse

_SCORE, _INFORMATION, _EXTRA, _LOADINGS = 1, 2, 3, 4
"""A projector's columns, after the table's own column of ones. Squares are summed for the first four only."""


class CarrierSums(NamedTuple):
    """Variants x columns: each column summed over the samples, weighted in three ways."""

    linear: np.ndarray
    square: np.ndarray
    missing: np.ndarray

    def take(self, variants: np.ndarray) -> "CarrierSums":
        return CarrierSums(*(part[variants] for part in self))


class SampleTable:
    """One row for each genotyped sample: 1 if the trait uses it, and then the totals of `columns` over its rows."""

    def __init__(self, samples: np.ndarray, n_file: int, columns: Sequence[np.ndarray] = ()) -> None:
        self.samples, self.all_in_order = samples, np.array_equal(samples, np.arange(n_file))
        width = -(-(1 + len(columns)) // LANES) * LANES
        # Rows that start on cache lines take two loads from memory, not three.
        space = np.zeros(n_file * width + 8)
        start = -space.ctypes.data % 64 // 8
        self._table = space[start : start + n_file * width].reshape(n_file, width)
        self._table[samples, 0] = 1
        if columns:
            totals = [own if self.all_in_order else np.bincount(samples, own, n_file) for own in columns]
            self._table[:, 1 : 1 + len(columns)] = np.array(totals).T
        self.group = Group.of(samples, n_file)
        self.n = self.group.size

    def sums(self, genotypes: Genotypes) -> CarrierSums:
        return CarrierSums(*genotypes.sums(self._table).transpose(1, 0, 2))


class Variants(NamedTuple):
    """Those of a batch that are to be tested."""

    genotypes: Genotypes
    places: np.ndarray
    fills: np.ndarray
    """Each one's mean difference from its base, which stands in for a missing call."""
    sums: CarrierSums

    def take(self, chosen: np.ndarray) -> "Variants":
        return Variants(self.genotypes, self.places[chosen], self.fills[chosen], self.sums.take(chosen))

    def carriers(self, k: int) -> tuple[np.ndarray, np.ndarray, float]:
        return *self.genotypes.carriers(self.places[k]), self.fills[k]

    def dense(self, k: int, n_file: int) -> np.ndarray:
        """Every genotyped sample's difference from the base."""
        (rows, values, fill), out = self.carriers(k), np.zeros(n_file)
        out[rows] = np.where(np.isnan(values), fill, values)
        return out


class Projected(NamedTuple):
    """For each variant, with g its genotypes, M the scores' covariance, and a = g less its fit on the design."""

    score: np.ndarray
    variance: np.ndarray
    """a' M a"""
    unadjusted: np.ndarray
    """g' M g"""
    independent: np.ndarray
    """The same from M's diagonal alone."""
    extra: np.ndarray
    """The sum of g^2 times the projector's extra column."""
    slopes: np.ndarray
    """The fit is `slopes @ basis`."""

    def take(self, chosen: np.ndarray) -> "Projected":
        return Projected(*(part[chosen] for part in self))


class Projector(SampleTable):
    """M has `information` on its diagonal and, for relatives, `cross` off it."""

    def __init__(
        self,
        samples: np.ndarray,
        n_file: int,
        design: Design,
        score: np.ndarray,
        information: np.ndarray,
        extra: np.ndarray,
        cross: "sparse.csr_array | None" = None,
    ) -> None:
        self.n_file, self._total = n_file, information.sum()
        basis = Projection(design, information).basis()
        if cross is None:
            # Rotated so that the constant is the first direction, which the table then need not hold twice.
            self.basis = np.linalg.qr((information @ basis)[:, None], mode="complete")[0].T @ basis.T
            self.basis[0] = self._total**-0.5
            loadings, self._cross = self.basis * information, None
        else:
            values, vectors = np.linalg.eigh(basis.T @ (information[:, None] * basis + cross @ basis))
            self.basis = (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ basis.T
            loadings, self._cross = self.basis * information + self.basis @ cross, _in_file(cross, samples, n_file)
        score = score - (self.basis @ score) @ loadings
        super().__init__(samples, n_file, [score, information, extra, *loadings[cross is None :]])

    def project(self, variants: Variants, sums: CarrierSums) -> Projected:
        """`sums` are over this table."""
        linear = sums.linear + variants.fills[:, None] * sums.missing
        square = sums.square + variants.fills[:, None] ** 2 * sums.missing
        unadjusted = square[:, _INFORMATION]
        if self._cross is None:
            others = linear[:, _LOADINGS : _LOADINGS + len(self.basis) - 1]
            slopes = np.column_stack([linear[:, _INFORMATION] / np.sqrt(self._total), others])
        else:
            slopes, zeros = linear[:, _LOADINGS : _LOADINGS + len(self.basis)], np.zeros(self.n_file)
            shared = [cross_product(*variants.carriers(k), self._cross, zeros) for k in range(len(linear))]
            unadjusted = unadjusted + shared
        variance = unadjusted - np.einsum("ij,ij->i", slopes, slopes)
        return Projected(linear[:, _SCORE], variance, unadjusted, square[:, _INFORMATION], square[:, _EXTRA], slopes)

    def genotype(self, variants: Variants, k: int) -> np.ndarray:
        """Each of the trait's rows' difference from the base."""
        differences = variants.dense(k, self.n_file)
        return differences if self.all_in_order else differences[self.samples]


def _in_file(cross: "sparse.csr_array", samples: np.ndarray, n_file: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays with rows and columns numbered as in the genotype file. `samples` rises."""
    ends = np.zeros(n_file + 1, dtype=np.int64)
    ends[samples + 1] = np.diff(cross.indptr)
    return np.cumsum(ends), samples[cross.indices].astype(np.int32), cross.data
