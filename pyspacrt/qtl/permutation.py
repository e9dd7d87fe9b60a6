"""P-values of partial correlations under permutation of the donors, without permuting.

A pair's score is S = sum_i a_i e_i, with a the centred genotypes and e the gene's residuals. If either is normal, their
partial correlation rho has Student's distribution. Otherwise the standardised S has, under permutation, the third and
fourth cumulants (Hoeffding 1952; Pitman 1937)

    skew(a) skew(e) / sqrt(n)    and    (kurt(a) kurt(e) - 6) / n,    with kurt the excess kurtosis.

The -6 / n is Student's. Drawing one of the two vectors with replacement, say e, makes S a sum of independent terms with
the same third cumulant, and the fourth (kurt(a) + 3) kurt(e) / n. That has the product that rare alleles and outliers
make large, and errs by 3 kurt(e) / n. So the vector with the lesser kurtosis is drawn, and the test has two steps:

1. The ladder gives the tail of that sum at the observed S, which cannot lie outside its support. That tail's normal
   quantile, over S / sd, is the *deflation* d.
2. The quantile is multiplied by F, the ratio that Student's test of d rho has to d S / sd. That allows for the degrees
   of freedom and the covariates. It is derived for normal residuals, so an F over 1 is raised to the power d^2.

With d = 1 the result is the t-test. See docs/qtl_methods.md.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws.standard import Categorical, Empirical
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import TAILS, Result
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores

_NORMAL = TAILS.index("normal")
_GENOTYPE_BINS = 17
"""Calls keep their values, and dosages are rounded to eighths of an allele at most."""
_RESIDUAL_BINS = 128
_LARGEST_CORRELATION = 1 - 1e-12
_LEAST_Z = 1e-6
"""Under this |z|, the deflation would be a ratio of rounding errors."""


class Shapes(NamedTuple):
    """Centred genotypes, with the moments that tell how far they are from normal. All have a row for each variant."""

    values: np.ndarray
    """Variants x donors."""
    squared: np.ndarray
    """a^2, likewise."""
    squares: np.ndarray
    """sum a^2."""
    lyapunov: np.ndarray
    """sum |a|^3 / (sum a^2)^1.5."""
    kurtosis: np.ndarray
    """The excess kurtosis."""

    @property
    def log_least_pvalue(self) -> np.ndarray:
        """About -log C(n, k): the chance that k carriers are any given k of the n donors.

        No permutation test has a smaller p-value. For a rare allele, k is (sum a^2)^2 / sum a^4.
        """
        n = self.values.shape[1]
        carriers = n / (self.kurtosis + 3)
        return special.gammaln(carriers + 1) - carriers * np.log(n)

    @classmethod
    def of(cls, values: np.ndarray) -> "Shapes":
        squared = values * values
        squares = squared.sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):  # A constant is never tested.
            lyapunov = np.einsum("vi,vi->v", squared, np.abs(values)) / squares**1.5
            kurtosis = values.shape[1] * np.einsum("vi,vi->v", squared, squared) / squares**2 - 3
        return cls(values, squared, squares, lyapunov, kurtosis)

    def take(self, rows: slice) -> "Shapes":
        return Shapes(*(array[rows] for array in self))


class _Bins(NamedTuple):
    """Vectors x bins, with each vector's empty bins last."""

    means: np.ndarray
    sizes: np.ndarray


def _binned(vectors: np.ndarray, n_bins: int) -> _Bins:
    """Each row's values, in bins of equal width from its least to its largest."""
    least = vectors.min(axis=1, keepdims=True)
    width = np.ptp(vectors, axis=1, keepdims=True) / (n_bins - 1)
    places = np.rint((vectors - least) / width).astype(np.intp)
    places += n_bins * np.arange(len(vectors))[:, None]
    sizes = np.bincount(places.ravel(), minlength=len(vectors) * n_bins).reshape(-1, n_bins)
    totals = np.bincount(places.ravel(), vectors.ravel(), sizes.size).reshape(-1, n_bins)

    most_used = np.count_nonzero(sizes, axis=1).max()
    used_first = np.argsort(sizes == 0, axis=1, kind="stable")[:, :most_used]
    sizes = np.take_along_axis(sizes, used_first, axis=1).astype(float)
    totals = np.take_along_axis(totals, used_first, axis=1)
    return _Bins(totals / np.maximum(sizes, 1), sizes)


def _sums(drawn: _Bins, fixed: _Bins) -> SumBlock:
    """A sum for each row. It has a term for each fixed bin: its mean, times the total of as many draws as its size."""
    is_used = fixed.sizes > 0
    n_terms = is_used.sum(axis=1)
    law = Categorical(drawn.means, drawn.sizes / drawn.sizes[0].sum())
    rows = np.repeat(np.arange(n_terms.size), n_terms)
    return SumBlock(law, fixed.means[is_used], np.append(0, np.cumsum(n_terms)), rows, fixed.sizes[is_used])


class _ResampledSums:
    """The sums of one gene's tests. Test k is of the variant in the row `rows[k]` of the shapes."""

    def __init__(self, residuals: np.ndarray, shapes: Shapes, rows: np.ndarray, z: np.ndarray) -> None:
        self._residuals = residuals / residuals.std()
        self._genotypes = shapes.values
        self._rows = rows
        self._z = z
        own = Shapes.of(self._residuals[None])
        self.skew = shapes.lyapunov[rows] * own.lyapunov * np.sqrt(residuals.size)
        """The Lyapunov ratio, which is the same whichever vector is drawn."""
        self._draws_residuals = np.abs(own.kurtosis) <= np.abs(shapes.kurtosis[rows])

    def route(self, tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """A block of the tests that draw residuals, and one of those that draw genotypes."""
        residuals = _binned(self._residuals[None], _RESIDUAL_BINS)
        for draws_residuals in (True, False):
            run = tests[self._draws_residuals[tests] == draws_residuals]
            if run.size:
                genotypes = _binned(self._genotypes[self._rows[run]], _GENOTYPE_BINS)
                for_each = _Bins(*(np.repeat(array, run.size, axis=0) for array in residuals))
                yield run, _sums(for_each, genotypes) if draws_residuals else _sums(genotypes, for_each)

    def plain(self, options: TailOptions, k: int) -> Result:
        """Test k by the plain engine, with a term for each donor."""
        genotypes = self._genotypes[self._rows[k]].astype(float)
        drawn, fixed = (self._residuals, genotypes) if self._draws_residuals[k] else (genotypes, self._residuals)
        observed = self._z[k] * np.linalg.norm(fixed) * drawn.std()
        return evaluate(WeightedSum(Empirical(drawn), fixed), observed, options)


class Tails(NamedTuple):
    score: np.ndarray
    """The |z| that has the p-value."""
    log_pvalue: np.ndarray
    tail: np.ndarray
    """Positions in TAILS."""


class Observed(NamedTuple):
    """The arrays have an entry for each test."""

    z: np.ndarray
    """S over its standard deviation under resampling."""
    correlations: np.ndarray
    degrees_of_freedom: int


def permutation_tails(
    residuals: np.ndarray,
    shapes: Shapes,
    rows: np.ndarray,
    observed: Observed,
    options: TailOptions,
    cluster_size: float = 1.0,
) -> Tails:
    """The two-sided p-values of one gene's tests.

    Parameters
    ----------
    residuals
        The gene's e, one for each donor. They have the mean 0.
    shapes, rows
        The variants' a, and which of them are tested.
    observed
        For each of those.
    cluster_size
        Relatives share alleles and residuals, so the sum has this many times fewer independent terms than donors. To
        first order log d is in inverse proportion to the number of terms, so d is raised to this power.
    """
    z, correlations, degrees_of_freedom = observed
    if options.tail == "normal":
        scores = students_normal_scores(correlations, degrees_of_freedom)
        return Tails(scores, normal_log_pvalues(scores, "two-sided"), np.full(z.size, _NORMAL, np.int8))

    sums = _ResampledSums(residuals, shapes, rows, z)
    scan = ladder.Scan(
        z, sums.skew, partial(sums.plain, options), [sums.route], is_plain_too_slow=True, settles_failures=True
    )
    climbed = ladder.climb(scan, options, ladder.NORMAL_BELOW_IN_WINDOWS)
    sizes = np.maximum(np.abs(z), _LEAST_Z)
    scores = sizes.copy()
    refined = np.flatnonzero(climbed.tail != _NORMAL)
    scores[refined] = normal_scores(climbed.log_pvalue[refined])

    # A short tail would inflate the correlation, perhaps past 1, so only a long one counts here.
    deflation = np.clip(scores / sizes, _LEAST_Z, 1)
    scores *= deflation ** (cluster_size - 1)
    deflation **= cluster_size
    factors = students_normal_scores(deflation * correlations, degrees_of_freedom) / (deflation * sizes)
    scores *= np.minimum(factors, factors ** (deflation**2))

    log_pvalue = normal_log_pvalues(scores, "two-sided")
    log_least = shapes.log_least_pvalue[rows]
    too_small = np.flatnonzero(log_pvalue < log_least)
    log_pvalue[too_small] = log_least[too_small]
    scores[too_small] = normal_scores(log_least[too_small])
    return Tails(scores, log_pvalue, climbed.tail)


def students_normal_scores(correlations: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    """The |z| that has the same p-value as the t-test of each partial correlation, however small that is.

    It is the expansion of Hill (1970) in y = -(df - 1/2) log(1 - rho^2), whose first term is sqrt(y).
    """
    shifted = degrees_of_freedom - 0.5
    y = -shifted * np.log1p(-np.minimum(correlations**2, _LARGEST_CORRELATION))
    b = 48 * shifted**2
    third_term = np.polyval([0.4, 3.3, 24, 85.5], y) / (0.8 * y * y + 100 + b)
    return np.sqrt(y) * (1 + (y + 3 - third_term) / b)
