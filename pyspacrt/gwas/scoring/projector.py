"""Scores and variances of covariate-adjusted genotypes, from sums over the carriers alone.

With g the genotypes, M the covariance of the samples' scores r, and Q a basis of the covariates with Q' M Q = I:

    slopes = Q' M g,    S = g' (r - M Q Q' r),    V = g' M g - |slopes|^2.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.product import DOUBLE, TOTALS, CarrierSums, Field, PieceSums, Precision, SampleTable
from pyspacrt.gwas.scoring.relatives import DenseCovariances, SparseCovariances
from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.fits.by_row import fill_fitted
from pyspacrt.kernels.variants.carrier_sums import EXTRA, INFORMATION, SCORE
from pyspacrt.kernels.variants.carriers import subtract_genotypes
from pyspacrt.models.regressors import LeastSquares, Regressors, RowDesign, padded_zeros
from pyspacrt.tails.approximate.sum_block import in_blocks

if TYPE_CHECKING:
    from scipy import sparse

_DENSE_VALUES = 1 << 20
"""Variants times samples, of the adjusted genotypes that are found in one matrix product."""


class Variants(NamedTuple):
    """Those of a batch that are to be tested."""

    products: PieceSums
    places: np.ndarray
    fills: np.ndarray
    """Each one's mean difference from its base, which stands in for a missing call."""

    @property
    def genotypes(self) -> CarrierLists:
        return self.products.genotypes

    @property
    def precision(self) -> Precision:
        return self.products.plan.precision

    def sums(self, table: SampleTable) -> CarrierSums:
        sums = self.products.of(table)
        is_all = self.places.size == len(sums.linear)
        return sums if is_all else sums.take(self.places)

    def take(self, chosen: np.ndarray) -> "Variants":
        """In rising order."""
        return Variants(self.products, self.places[chosen], self.fills[chosen])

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
    """For each variant, with a = g less its fit on the design."""

    score: np.ndarray
    variance: np.ndarray
    """a' M a"""
    unadjusted: np.ndarray
    """g' M g"""
    independent: np.ndarray
    """The same from M's diagonal alone."""
    extra: np.ndarray
    """The sum of g^2 times the projector's extra field."""
    cubed: np.ndarray
    """The sum of g^3 times M's diagonal."""
    slopes: np.ndarray

    def take(self, chosen: np.ndarray) -> "Projected":
        return Projected(*(part[chosen] for part in self))


class Projector(SampleTable):
    """M has `information` on its diagonal and, for relatives, `cross` off it."""

    def __init__(
        self,
        samples: np.ndarray,
        n_file: int,
        regressors: Regressors,
        score: np.ndarray,
        information: Field,
        extra: Field,
        cross: "sparse.csr_array | np.ndarray | None" = None,
    ) -> None:
        self.regressors = regressors = _with_a_row_a_sample(regressors, samples, n_file)
        weights = np.broadcast_to(information, samples.size)
        self.fit = LeastSquares(regressors, weights)
        """On M's diagonal alone."""
        self._transform = self.fit.transform
        self._relatives: SparseCovariances | DenseCovariances | None = None
        if cross is not None:
            kind = DenseCovariances if isinstance(cross, np.ndarray) else SparseCovariances
            self._relatives = kind(cross, samples, n_file, regressors)
            gram = np.eye(self.fit.rank) + self._transform.T @ self._relatives.of_design @ self._transform
            values, vectors = np.linalg.eigh(gram)
            self._transform = self._transform @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))
        (fitted,) = self.fitted(regressors.totals(score[None]) @ self._transform)
        score = score - weights * fitted - (0 if cross is None else cross @ fitted)
        super().__init__(samples, n_file, score, information, extra, _by_sample(regressors, samples, n_file, weights))

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """On the regressors."""
        return slopes @ self._transform.T

    def fitted(self, slopes: np.ndarray, precision: Precision = DOUBLE) -> np.ndarray:
        """Variants x rows: the genotypes' fits on the design."""
        return self.regressors.fitted(self.coefficients(slopes), precision != DOUBLE)

    def basis(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows of Q."""
        return self.regressors.matrix(rows) @ self._transform

    def adjusted(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Tests x rows: these variants' genotypes less their fits. `slopes` has a row for each of `variants`."""
        if not self.regressors.is_by_sample:
            genotypes = [self.genotype(variants, k) for k in tests]
            return np.array(genotypes) - self.fitted(slopes[tests], variants.precision)
        coefficients = self.coefficients(slopes[tests])
        parts = self.regressors.columns_part(coefficients, variants.precision != DOUBLE)
        subtract_genotypes(variants.genotypes.arrays, variants.places[tests], variants.fills[tests], parts)
        out = np.empty((tests.size, self.samples.size))
        fill_fitted(self.regressors.arrays, coefficients, parts, -1.0, out)
        return out

    def in_dense_runs(self, tests: np.ndarray) -> Iterator[np.ndarray]:
        """The tests, as many at a time as `adjusted` should take."""
        size = max(_DENSE_VALUES // self.n_file, 1)
        return (tests[first : first + size] for first in range(0, tests.size, size))

    def slopes_of_totals(self, values: np.ndarray) -> np.ndarray:
        """Q' values, whose product with a variant's slopes is the sum of its fit times the values."""
        return self.regressors.totals(values[None])[0] @ self._transform

    @cached_property
    def _of_constant(self) -> np.ndarray:
        """The slopes of a constant, with the length 1."""
        (coefficients,) = self.fit.slopes(np.array([self.fit.weights])) @ self.fit.transform.T
        slopes = np.linalg.lstsq(self._transform, coefficients, rcond=None)[0]
        return slopes / np.linalg.norm(slopes)

    def centred_squares(self, slopes: np.ndarray) -> np.ndarray:
        """For each variant, how much of g' M g the covariates explain, beyond the constant."""
        return np.maximum(np.einsum("ij,ij->i", slopes, slopes) - (slopes @ self._of_constant) ** 2, 0)

    @cached_property
    def _longest_centred_row(self) -> float:
        return float(np.sqrt(max(self.fit.squared_lengths().max() - 1 / self.fit.weights.sum(), 0)))

    def largest_centred_fits(self, slopes: np.ndarray) -> np.ndarray:
        """For each variant, a bound on anyone's fit less the mean, by Cauchy and Schwarz's inequality."""
        return np.sqrt(self.centred_squares(slopes)) * self._longest_centred_row

    def project(self, variants: Variants) -> Projected:
        sums, fills = variants.sums(self), variants.fills
        linear, square, cubed = sums.linear, sums.square, sums.cube[:, INFORMATION]
        if sums.missing is not None:
            linear = linear + fills[:, None] * sums.missing
            square = square + fills[:, None] ** 2 * sums.missing[:, :TOTALS]
            cubed = cubed + fills**3 * sums.missing[:, INFORMATION]
        unadjusted = square[:, INFORMATION]
        totals = linear[:, TOTALS : TOTALS + self.regressors.width]
        if self.design.levels < self.regressors.design.levels:
            totals = linear[:, TOTALS + 1 : TOTALS + 1 + self.regressors.width]
        if self._relatives is not None:
            products, more = self._relatives.sums(variants.genotypes, variants.places, fills)
            unadjusted, totals = unadjusted + products, totals + more
        slopes = totals @ self._transform
        variance = unadjusted - np.einsum("ij,ij->i", slopes, slopes)
        return Projected(
            linear[:, SCORE], variance, unadjusted, square[:, INFORMATION], square[:, EXTRA], cubed, slopes
        )

    def covariance(self, genotypes: "sparse.csc_array", slopes: np.ndarray) -> np.ndarray:
        """Variants x variants: a' M b. `genotypes` has a row for each genotyped sample."""
        from scipy import sparse

        products = (genotypes.T @ (sparse.diags_array(self.diagonal) @ genotypes)).toarray()
        if self._relatives is not None:
            products += self._relatives.between(genotypes)
        return products - slopes @ slopes.T

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Of M, for each genotyped sample."""
        return self.by_sample(INFORMATION)

    def genotype(self, variants: Variants, k: int) -> np.ndarray:
        """Each of the trait's rows' difference from the base."""
        differences = variants.dense(k, self.n_file)
        return differences if self.all_in_order else differences[self.samples]


def one_if_equal(values: np.ndarray) -> Field:
    """Traits whose weights are one number can share a product."""
    return float(values[0]) if values.min() == values.max() else values


def _with_a_row_a_sample(regressors: Regressors, samples: np.ndarray, n_file: int) -> Regressors:
    """The same on a design with a row for each genotyped sample, unless some sample has several."""
    if regressors.is_by_sample or np.bincount(samples).max() > 1:
        return regressors
    design = regressors.design
    level, columns = np.zeros(n_file, np.int32), padded_zeros(n_file, design.columns.shape[1])
    level[samples], columns[samples] = regressors.level, design.columns[regressors.places]
    return Regressors(RowDesign(level, design.levels, columns), samples, True)


def _by_sample(regressors: Regressors, samples: np.ndarray, n_file: int, weights: np.ndarray) -> RowDesign:
    """The design with a row for each genotyped sample. One with several rows gets their weighted mean."""
    design = regressors.design
    if regressors.is_by_sample:
        return design
    level = np.zeros(n_file, np.int32)
    # Its rows may lie in several levels, so those become columns.
    matrix = regressors.matrix() if design.levels > 1 else design.columns[regressors.places]
    columns = padded_zeros(n_file, matrix.shape[1])
    shares = weights / np.maximum(np.bincount(samples, weights), 1e-300)[samples]
    np.add.at(columns[:, : matrix.shape[1]], samples, shares[:, None] * matrix)
    return RowDesign(level, 1, columns)
