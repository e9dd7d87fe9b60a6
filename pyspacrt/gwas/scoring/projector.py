"""Rao's score and its variance for covariate-adjusted genotypes, from sums over the carriers alone.

With g the genotypes, M the covariance of the samples' scores r, and Q a basis of the covariates with Q' M Q = I:

    slopes = Q' M g,    a = g - Q slopes,
    S = a' r = g' (r - M Q Q' r),
    V = a' M a = g' M g - |slopes|^2.

So a is the residual of g's generalised least-squares fit on the covariates. It is dense, but it need not be formed:
r - M Q Q' r is found once for each trait, and the rest is sums in which only the carriers have g != 0.
See "The score test" in docs/methods.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.product import DOUBLE, TOTALS, CarrierSums, Field, PieceSums, Precision, SampleTable
from pyspacrt.gwas.scoring.relatives import DenseCovariances, SparseCovariances
from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.kernels.fits.by_row import fill_fitted
from pyspacrt.kernels.variants.carriers import subtract_genotypes
from pyspacrt.kernels.variants.table_layout import EXTRA, INFORMATION, SCORE
from pyspacrt.models.regressors import LeastSquares, Regressors, RowDesign, padded_zeros
from pyspacrt.tails.approximate.sum_block import in_blocks

if TYPE_CHECKING:
    from scipy import sparse

_DENSE_VALUES = 1 << 20
"""One matrix product finds about this many adjusted genotypes, counted as variants times samples."""
_LEAST_EIGENVALUE = 1e-9
"""A direction of the covariates is dropped if relatives' covariances leave it no more than this of its variance."""


class Variants(NamedTuple):
    """The variants of a batch that are to be tested. The methods' `k` and `chosen` count among these alone."""

    products: PieceSums
    """The whole batch's genotypes and sums."""
    places: np.ndarray
    """Each variant's place in the batch, in rising order."""
    fills: np.ndarray
    """Each variant's mean difference from its base, which stands in for a missing call."""

    @property
    def genotypes(self) -> CarrierLists:
        """Of the whole batch."""
        return self.products.genotypes

    @property
    def precision(self) -> Precision:
        return self.products.plan.precision

    def sums(self, table: SampleTable) -> CarrierSums:
        """The table's sums, with a row for each of these variants."""
        sums = self.products.of(table)
        is_whole_batch = self.places.size == len(sums.linear)
        return sums if is_whole_batch else sums.take(self.places)

    def take(self, chosen: np.ndarray) -> "Variants":
        """Some of these variants, which must be chosen in rising order."""
        return Variants(self.products, self.places[chosen], self.fills[chosen])

    def carriers(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Variant k's carriers among the genotyped samples, and their differences from the base, with fills for NaN."""
        samples, values = self.genotypes.carriers(self.places[k])
        return samples, np.where(np.isnan(values), self.fills[k], values)

    def carrier_counts(self, chosen: np.ndarray) -> np.ndarray:
        """These count all genotyped samples that differ from the base, including those without a call."""
        return self.genotypes.carrier_counts[self.places[chosen]]

    def listed(self, chosen: np.ndarray) -> CarrierLists:
        """A copy of the chosen variants' carriers, with missing calls filled."""
        return self.genotypes.listed(self.places[chosen], self.fills[chosen])

    def in_lists(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, CarrierLists]]:
        """Runs of the chosen variants, each with its `listed` carriers, so that common variants take little memory."""
        for run in in_blocks(chosen, self.carrier_counts(chosen)):
            yield run, self.listed(run)

    def dense(self, k: int, n_file: int) -> np.ndarray:
        """Every genotyped sample's difference from the base, for variant k."""
        samples, differences = self.carriers(k)
        out = np.zeros(n_file)
        out[samples] = differences
        return out


class Projected(NamedTuple):
    """The module's quantities, with a row for each variant."""

    score: np.ndarray
    """S = a' r"""
    variance: np.ndarray
    """V = a' M a"""
    unadjusted: np.ndarray
    """g' M g, the variance before the adjustment for covariates."""
    independent: np.ndarray
    """The same from M's diagonal alone, as if no samples were related."""
    extra: np.ndarray
    """The sum of g^2 times the projector's extra field."""
    cubed: np.ndarray
    """The sum of g^3 times M's diagonal."""
    slopes: np.ndarray
    """Q' M g, as variants x the rank of the covariates."""

    def take(self, chosen: np.ndarray) -> "Projected":
        return Projected(*(part[chosen] for part in self))


class Projector(SampleTable):
    """A trait's table, which also adjusts genotypes for the covariates.

    samples       the genotyped sample of each of the trait's rows, among `n_file`
    regressors    the covariates X of those rows
    score         r
    information   M's diagonal
    extra         any field whose sum against g^2 is wanted
    cross         the rest of M, if some samples are related
    """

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
        regressors = _with_a_row_a_sample(regressors, samples, n_file)
        weights = np.broadcast_to(information, samples.size)
        self.regressors = regressors
        self.fit = LeastSquares(regressors, weights)
        """The least-squares fit that is weighted by M's diagonal alone."""
        self._transform = self.fit.transform
        """The matrix T with Q = X T."""
        self._relatives: SparseCovariances | DenseCovariances | None = None
        if cross is not None:
            kind = DenseCovariances if isinstance(cross, np.ndarray) else SparseCovariances
            self._relatives = kind(cross, samples, n_file, regressors)
            self._transform = _transform_with_relatives(self.fit, self._relatives.of_design)

        # The table holds r - M Q Q' r, so that its sum against the unadjusted genotypes is S.
        score_slopes = regressors.totals(score[None]) @ self._transform
        (fitted,) = self.fitted(score_slopes)
        adjusted_score = score - weights * fitted
        if cross is not None:
            adjusted_score = adjusted_score - cross @ fitted
        design = _design_by_sample(regressors, samples, n_file, weights)
        super().__init__(samples, n_file, adjusted_score, information, extra, design)

    def project(self, variants: Variants) -> Projected:
        """Each variant's score, variance and slopes, with its missing calls imputed by its mean.

        The table's sums leave out the samples without a call. Those add fill^k times their own totals to the sums
        against g^k. Relatives then add their parts of g' M g and of g' M X.
        """
        sums = variants.sums(self)
        fills = variants.fills
        linear = sums.linear
        square = sums.square
        cubed = sums.cube[:, INFORMATION]
        if sums.missing is not None:
            linear = linear + fills[:, None] * sums.missing
            square = square + fills[:, None] ** 2 * sums.missing[:, :TOTALS]
            cubed = cubed + fills**3 * sums.missing[:, INFORMATION]

        # The totals are g' M X. Where `_design_by_sample` made columns of the levels, its own intercept is skipped.
        levels_are_columns = self.design.levels < self.regressors.design.levels
        first_total = TOTALS + 1 if levels_are_columns else TOTALS
        totals = linear[:, first_total : first_total + self.regressors.width]
        independent = square[:, INFORMATION]
        unadjusted = independent
        if self._relatives is not None:
            quadratic_forms, relatives_totals = self._relatives.sums(variants.genotypes, variants.places, fills)
            unadjusted = unadjusted + quadratic_forms
            totals = totals + relatives_totals

        slopes = totals @ self._transform
        explained = np.einsum("ij,ij->i", slopes, slopes)
        return Projected(
            score=linear[:, SCORE],
            variance=unadjusted - explained,
            unadjusted=unadjusted,
            independent=independent,
            extra=square[:, EXTRA],
            cubed=cubed,
            slopes=slopes,
        )

    def covariance(self, genotypes: "sparse.csc_array", slopes: np.ndarray) -> np.ndarray:
        """The covariance matrix of several variants' scores, G' M G - slopes slopes'.

        `genotypes` is G, as genotyped samples x variants. `slopes` has a row for each variant.
        """
        return self.products(genotypes).toarray() - slopes @ slopes.T

    def products(self, genotypes: "sparse.csc_array") -> "sparse.csr_array":
        """G' M G, variants x variants."""
        from scipy import sparse

        weighted = genotypes.copy()
        weighted.data = weighted.data * self.diagonal[weighted.indices]
        products = genotypes.T @ weighted
        if self._relatives is not None:
            products = products + sparse.csr_array(self._relatives.between(genotypes))
        return products

    @cached_property
    def diagonal(self) -> np.ndarray:
        """M's diagonal, summed over each genotyped sample's rows."""
        return self.by_sample(INFORMATION)

    def genotype(self, variants: Variants, k: int) -> np.ndarray:
        """g for variant k: the difference from the base in each of the trait's rows."""
        differences = variants.dense(k, self.n_file)
        return differences if self.all_in_order else differences[self.samples]

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """The same fits as coefficients on X, with a row for each row of `slopes`."""
        return slopes @ self._transform.T

    def fitted(self, slopes: np.ndarray, precision: Precision = DOUBLE) -> np.ndarray:
        """The genotypes' fits on the covariates, Q slopes, as variants x the trait's rows."""
        is_single = precision != DOUBLE
        return self.regressors.fitted(self.coefficients(slopes), is_single)

    def basis(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows of Q."""
        return self.regressors.matrix(rows) @ self._transform

    def adjusted(self, variants: Variants, slopes: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """The adjusted genotypes a, as tests x the trait's rows.

        `slopes` has a row for each of `variants`, and `tests` are some of those.
        """
        if not self.regressors.is_by_sample:
            genotypes = [self.genotype(variants, k) for k in tests]
            return np.array(genotypes) - self.fitted(slopes[tests], variants.precision)

        # To save a dense copy of g, it is subtracted from the columns' part of the fit. The last pass then adds the
        # levels' part, picks out the trait's rows, and changes the sign.
        coefficients = self.coefficients(slopes[tests])
        is_single = variants.precision != DOUBLE
        fit_less_genotype = self.regressors.columns_part(coefficients, is_single)
        subtract_genotypes(variants.genotypes.arrays, variants.places[tests], variants.fills[tests], fit_less_genotype)
        out = np.empty((tests.size, self.samples.size))
        fill_fitted(self.regressors.arrays, coefficients, fit_less_genotype, -1.0, out)
        return out

    def in_dense_runs(self, tests: np.ndarray) -> Iterator[np.ndarray]:
        """The tests, as many at a time as `adjusted` should take."""
        size = max(_DENSE_VALUES // self.n_file, 1)
        for first in range(0, tests.size, size):
            yield tests[first : first + size]

    def slopes_of_totals(self, values: np.ndarray) -> np.ndarray:
        """Q' values, for one value in each row. Its dot product with a variant's slopes is sum fit x values."""
        return self.regressors.totals(values[None])[0] @ self._transform

    @cached_property
    def _of_constant(self) -> np.ndarray:
        """The slopes of a constant genotype, scaled to the length 1."""
        weighted_ones = np.array([self.fit.weights])
        (coefficients,) = self.fit.slopes(weighted_ones) @ self.fit.transform.T
        # With relatives, Q is not the basis of `fit`.
        slopes = np.linalg.lstsq(self._transform, coefficients, rcond=None)[0]
        return slopes / np.linalg.norm(slopes)

    def split_slopes(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's slope along a constant genotype, and its slopes less that part."""
        along_constant = slopes @ self._of_constant
        return along_constant, slopes - np.outer(along_constant, self._of_constant)

    def centred_squares(self, slopes: np.ndarray) -> np.ndarray:
        """For each variant, the regression sum of squares: how much of g' M g the covariates explain beyond a mean."""
        explained = np.einsum("ij,ij->i", slopes, slopes)
        by_the_mean = (slopes @ self._of_constant) ** 2
        return np.maximum(explained - by_the_mean, 0)

    @cached_property
    def _longest_centred_row(self) -> float:
        """The greatest length of a row of the basis of `fit`, without its part along the constant."""
        squared_length = self.fit.squared_lengths().max() - 1 / self.fit.weights.sum()
        return float(np.sqrt(max(squared_length, 0)))

    def largest_centred_fits(self, slopes: np.ndarray) -> np.ndarray:
        """For each variant, a bound on any sample's |fit - mean|, by the Cauchy-Schwarz inequality."""
        return np.sqrt(self.centred_squares(slopes)) * self._longest_centred_row


def one_if_equal(values: np.ndarray) -> Field:
    """The values, or just one if they are all equal. Traits whose weights are one number can share a product."""
    if values.min() == values.max():
        return float(values[0])
    return values


def _transform_with_relatives(fit: LeastSquares, cross_of_design: np.ndarray) -> np.ndarray:
    """T such that X T is orthonormal under the whole of M. `cross_of_design` is X' C X, with C the off-diagonal of M.

    The basis of `fit` is orthonormal under M's diagonal. It is whitened by its Gram matrix under M.
    """
    transform = fit.transform
    gram = np.eye(fit.rank) + transform.T @ cross_of_design @ transform
    values, vectors = np.linalg.eigh(gram)
    is_kept = values > _LEAST_EIGENVALUE
    whitening = vectors[:, is_kept] / np.sqrt(values[is_kept])
    return transform @ whitening


def _with_a_row_a_sample(regressors: Regressors, samples: np.ndarray, n_file: int) -> Regressors:
    """The same regressors on a design that has a row for each genotyped sample, unless some sample has several."""
    if regressors.is_by_sample or np.bincount(samples).max() > 1:
        return regressors
    design = regressors.design
    level = np.zeros(n_file, np.int32)
    level[samples] = regressors.level
    columns = padded_zeros(n_file, design.columns.shape[1])
    columns[samples] = design.columns[regressors.places]
    return Regressors(RowDesign(level, design.levels, columns), samples, True)


def _design_by_sample(regressors: Regressors, samples: np.ndarray, n_file: int, weights: np.ndarray) -> RowDesign:
    """The design with a row for each genotyped sample, as the sums over carriers need it.

    A sample with several rows gets their weighted mean. Its genotype is the same in all, so g' W X does not change.
    """
    design = regressors.design
    if regressors.is_by_sample:
        return design
    # A sample's rows may lie in several levels, so those become columns.
    matrix = regressors.matrix() if design.levels > 1 else design.columns[regressors.places]
    width = matrix.shape[1]
    sample_weights = np.maximum(np.bincount(samples, weights), 1e-300)
    shares = weights / sample_weights[samples]
    columns = padded_zeros(n_file, width)
    np.add.at(columns[:, :width], samples, shares[:, None] * matrix)
    one_level = np.zeros(n_file, np.int32)
    return RowDesign(one_level, 1, columns)
