"""Scores and variances of covariate-adjusted genotypes, from sums over the carriers alone."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists, Genotypes, Group
from pyspacrt.kernels.variants.carrier_sums import LANES
from pyspacrt.kernels.variants.carriers import cross_products
from pyspacrt.models.design import Design, Projection
from pyspacrt.tails.approximate.sum_block import in_blocks

if TYPE_CHECKING:
    from scipy import sparse

_ROWS_IN_CACHE = 2048
SCORE, INFORMATION, EXTRA, LOADINGS = 1, 2, 3, 4
"""A projector's columns, after the table's own column of ones. Powers are summed for the first four only."""


class CarrierSums(NamedTuple):
    """Variants x columns: each column summed over the samples, weighted in four ways."""

    linear: np.ndarray
    square: np.ndarray
    cube: np.ndarray
    missing: np.ndarray

    def take(self, variants: np.ndarray) -> "CarrierSums":
        return CarrierSums(*(part[variants] for part in self))


def aligned_table(samples: np.ndarray, n_file: int, columns: Sequence[np.ndarray]) -> np.ndarray:
    """One row for each genotyped sample: 1 if the trait uses it, and then the totals of `columns` over its rows.

    Each of those is a vector, or a matrix whose rows are several.
    """
    blocks = list(map(np.atleast_2d, columns))
    ends = np.cumsum([1, *map(len, blocks)])
    width = -(-ends[-1] // LANES) * LANES
    # Rows that start on cache lines take two loads from memory, not three.
    space = np.zeros(n_file * width + 8)
    start = -space.ctypes.data % 64 // 8
    table = space[start : start + n_file * width].reshape(n_file, width)
    if not np.array_equal(samples, np.arange(n_file)):
        blocks = [
            np.array([np.bincount(samples, row, n_file) for row in block]).reshape(-1, n_file) for block in blocks
        ]
    is_used = np.bincount(samples, minlength=n_file) > 0
    for first in range(0, n_file, _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        table[rows, 0] = is_used[rows]
        for block, start, end in zip(blocks, ends, ends[1:], strict=False):
            table[rows, start:end] = block[:, rows].T
    return table


def table_sums(genotypes: Genotypes, table: np.ndarray) -> CarrierSums:
    return CarrierSums(*genotypes.sums(table).transpose(1, 0, 2))


class SampleTable:
    """A trait's samples, and their columns to be summed over each variant's carriers."""

    def __init__(self, samples: np.ndarray, n_file: int, columns: Sequence[np.ndarray] = ()) -> None:
        self.samples, self.n_file = samples, n_file
        self.all_in_order = np.array_equal(samples, np.arange(n_file))
        self.group = Group.of(samples, n_file)
        self.n = self.group.size
        self._table = aligned_table(samples, n_file, columns)

    def sums(self, genotypes: Genotypes) -> CarrierSums:
        return table_sums(genotypes, self._table)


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

    def carrier_counts(self, chosen: np.ndarray) -> np.ndarray:
        return self.genotypes.carrier_counts[self.places[chosen]]

    def listed(self, chosen: np.ndarray) -> CarrierLists:
        """With missing calls filled in."""
        return self.genotypes.listed(self.places[chosen], self.fills[chosen])

    def in_lists(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, CarrierLists]]:
        """The same, a few at a time, so that common variants take little memory."""
        return ((run, self.listed(run)) for run in in_blocks(chosen, self.carrier_counts(chosen)))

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
    cubed: np.ndarray
    """The sum of g^3 times M's diagonal."""
    slopes: np.ndarray
    """Of the fit, for `Projector.fitted`."""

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
        if cross is None:
            self.basis = constant_first_basis(design, information)
            loadings = self.basis * information
            self._cross = None
        else:
            basis = Projection(design, information).basis()
            values, vectors = np.linalg.eigh(basis.T @ (information[:, None] * basis + cross @ basis))
            self.basis = (basis @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))).T
            loadings = self.basis * information + self.basis @ cross
            self._cross = _in_file(cross, samples, n_file)
        self._total = information.sum()
        score = score - (self.basis @ score) @ loadings
        super().__init__(samples, n_file, [score, information, extra, loadings[cross is None :]])

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """On `basis`."""
        return slopes

    def fitted(self, slopes: np.ndarray) -> np.ndarray:
        """Variants x rows: the genotypes' fits on the design."""
        return self.coefficients(slopes) @ self.basis

    @cached_property
    def basis_by_person(self) -> np.ndarray:
        return np.ascontiguousarray(self.basis.T)

    @cached_property
    def largest_fit(self) -> float:
        """No one's fit exceeds this times the length of the slopes."""
        return float(np.sqrt(np.einsum("ij,ij->j", self.basis, self.basis).max()))

    def project(self, variants: Variants, sums: CarrierSums) -> Projected:
        """`sums` are over this table."""
        linear = sums.linear + variants.fills[:, None] * sums.missing
        square = sums.square + variants.fills[:, None] ** 2 * sums.missing
        unadjusted = square[:, INFORMATION]
        if self._cross is None:
            others = linear[:, LOADINGS : LOADINGS + len(self.basis) - 1]
            slopes = np.column_stack([linear[:, INFORMATION] / np.sqrt(self._total), others])
        else:
            slopes = linear[:, LOADINGS : LOADINGS + len(self.basis)]
            unadjusted = unadjusted.copy()
            for run, carriers in variants.in_lists(np.arange(len(linear))):
                unadjusted[run] += cross_products(carriers.arrays, self._cross)
        variance = unadjusted - np.einsum("ij,ij->i", slopes, slopes)
        cubed = sums.cube[:, INFORMATION] + variants.fills**3 * sums.missing[:, INFORMATION]
        return Projected(
            linear[:, SCORE], variance, unadjusted, square[:, INFORMATION], square[:, EXTRA], cubed, slopes
        )

    def covariance(self, genotypes: "sparse.csc_array", slopes: np.ndarray) -> np.ndarray:
        """Variants x variants: a' M b. `genotypes` has a row for each genotyped sample."""
        from scipy import sparse

        weighted = sparse.diags_array(self.diagonal()) @ genotypes
        if self._cross is not None:
            weighted += sparse.csr_array(self._cross[::-1], shape=(self.n_file, self.n_file)) @ genotypes
        return (genotypes.T @ weighted).toarray() - slopes @ slopes.T

    def diagonal(self) -> np.ndarray:
        return self._table[:, INFORMATION]

    def genotype(self, variants: Variants, k: int) -> np.ndarray:
        """Each of the trait's rows' difference from the base."""
        differences = variants.dense(k, self.n_file)
        return differences if self.all_in_order else differences[self.samples]


def constant_first_basis(design: Design, information: np.ndarray) -> np.ndarray:
    """Rank x rows, orthonormal under `information`. The constant is first, so a table need not hold it twice."""
    basis = Projection(design, information).basis()
    # Each row's values lie together in memory, for the kernels that visit carriers.
    rotated = (basis @ np.linalg.qr((information @ basis)[:, None], mode="complete")[0]).T
    rotated[0] = information.sum() ** -0.5
    return rotated


def _in_file(cross: "sparse.csr_array", samples: np.ndarray, n_file: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays with rows and columns numbered as in the genotype file. `samples` rises."""
    ends = np.zeros(n_file + 1, dtype=np.int64)
    ends[samples + 1] = np.diff(cross.indptr)
    return np.cumsum(ends), samples[cross.indices].astype(np.int32), cross.data
