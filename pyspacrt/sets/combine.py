"""SKAT-O (Lee et al. 2012) and the Cauchy combination (Liu and Xie 2020). All p-values are natural logarithms.

Let s be the weighted scores of a set's m variants, with the covariance Sigma. A *blend* is the statistic

    Q(rho) = (1 - rho) sum(s^2) + rho sum(s)^2 = s' R s,    R = (1 - rho) I + rho 1 1'

which is SKAT's at rho = 0 and the squared burden at rho = 1. The code calls rho the burden's *share*. For normal
scores, Q is a mixture of chi-squared variables, whose weights are the eigenvalues of R^(1/2) Sigma R^(1/2). SKAT-O's
statistic is the least p-value over a grid of rho.
"""

import math

import numpy as np
from scipy import linalg, special

from pyspacrt.kernels.tails.chi_squares import mixture_log_tail, mixture_log_tails, mixture_quantile
from pyspacrt.tails.sides import normal_scores

SHARES = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5)
"""SKAT-O's grid of rho, without the burden test at 1."""
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
"""Gauss-Legendre quadrature on [-1, 1], for SKAT-O's integral."""
_NEGLIGIBLE_VARIANCE = 1e-9
"""A variance under this share of the scores' is rounding error."""
_WORKSPACE_A_ROW = 64
"""LAPACK's workspace for each row of Sigma. It needs room for a block of columns to run at full speed."""
_INTEGRATED_LOGS = (-1e6, -1e-6)
"""If the least log p-value is outside this range, SKAT-O reports it with no correction for taking the least."""
_MOST_ADDED_TERMS = 30
"""A chi-square with more degrees of freedom is nearly normal, and would only cost time."""
_LARGEST_IN_CAUCHY = 0.99
"""Larger p-values are lowered to this. A discrete test's p of 1 would outweigh everything."""
_ASYMPTOTIC_BELOW = -30
"""Under this log p, the Cauchy quantile is 1 / (pi p) to all digits."""


def blend_root(matrix: np.ndarray, share: float) -> np.ndarray:
    """R^(1/2) times a matrix of m rows, at rho = `share`.

    R has the eigenvalue 1 - rho + rho m along the vector of ones, and 1 - rho at right angles to it.
    """
    across_ones = math.sqrt(1 - share)
    along_ones = math.sqrt(1 - share + share * len(matrix))
    return across_ones * matrix + (along_ones - across_ones) * matrix.mean(axis=0)


class Spectra:
    """The chi-squared mixture's weights for every blend, from one reduction of Sigma.

    Sigma is made tridiagonal in an orthonormal basis that starts with the burden's direction, (1, ..., 1) / sqrt(m).
    R is diagonal in any such basis, so each blend only rescales that tridiagonal matrix, whose spectrum comes quickly.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        """Sigma, variants x variants."""
        self._size = len(covariance)
        # From the lower triangle, LAPACK's reduction leaves the first basis vector as it is.
        reflected = _with_burden_first(covariance)
        reduced = linalg.lapack.dsytrd(reflected.T, lower=1, lwork=_WORKSPACE_A_ROW * self._size, overwrite_a=1)
        self._diagonal = reduced[1]
        self._off_diagonal = reduced[2]
        """These two are the tridiagonal matrix: m entries, and m - 1."""
        self.burden_variance = self._size * self._diagonal[0]
        """Var sum(s) = 1' Sigma 1."""

    def _eigenvalues(self, diagonal: np.ndarray, off_diagonal: np.ndarray) -> np.ndarray:
        """A symmetric tridiagonal matrix's eigenvalues, largest first, without those that are 0 but for rounding."""
        if off_diagonal.size:
            ascending = linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, lapack_driver="sterf")
        else:
            ascending = diagonal
        is_positive = ascending > _NEGLIGIBLE_VARIANCE * self._diagonal.max()
        return np.ascontiguousarray(ascending[is_positive][::-1])

    def of(self, share: float) -> np.ndarray:
        """The mixture's weights for Q at rho = `share`, from the largest down."""
        # R's eigenvalues: along the burden, and in every other direction.
        first = 1 - share + share * self._size
        others = 1 - share
        diagonal = others * self._diagonal
        diagonal[0] = first * self._diagonal[0]
        off_diagonal = others * self._off_diagonal
        off_diagonal[:1] = math.sqrt(first * others) * self._off_diagonal[:1]  # One variant has no such entry.
        return self._eigenvalues(diagonal, off_diagonal)

    def given_the_burden(self) -> np.ndarray:
        """The positive eigenvalues of Cov(s | sum(s)): the Schur complement of the tridiagonal matrix's first entry."""
        diagonal = self._diagonal[1:].copy()
        diagonal[:1] -= self._off_diagonal[:1] ** 2 / self._diagonal[0]
        return self._eigenvalues(diagonal, self._off_diagonal[1:])


def _with_burden_first(covariance: np.ndarray) -> np.ndarray:
    """H Sigma H, where the Householder reflection H = I - u u' takes the burden's direction to the first axis.

    With |u|^2 = 2 and w = Sigma u - u (u' Sigma u) / 2, that is Sigma - u w' - w u'.
    """
    size = len(covariance)
    u = np.full(size, size**-0.5)
    u[0] += 1
    u /= math.sqrt(u[0])
    w = covariance @ u
    w -= u * (u @ w) / 2
    reflected = covariance - np.outer(u, w)
    reflected -= np.outer(w, u)
    return reflected


def skat_o(spectra: Spectra, blends: list[float], burden: float, as_published: bool = False) -> float:
    """SKAT-O's log p-value: of the chance that the least of its tests' p-values is as small as it was observed.

    `blends` has the log p-value for each of SHARES, and `burden` that of the burden test. The tests are taken to depend
    on one another as they would for normal scores. `as_published` is for `_log_chance_of_blends_alone`.
    """
    if not spectra.burden_variance > _NEGLIGIBLE_VARIANCE * np.trace(spectra.covariance):
        return blends[0]  # The burden is constant, so every blend is SKAT.
    remainder_weights = spectra.given_the_burden()
    if remainder_weights.size == 0:
        return burden  # The burden determines every score, so every blend is the burden test.
    least = float(np.min([burden, *blends]))
    lowest, highest = _INTEGRATED_LOGS
    if not lowest < least < highest:
        return least

    # Either the burden test is that significant, with the chance exp(least), or it is not and one of the blends is.
    total = np.logaddexp(least, _log_chance_of_blends_alone(spectra, remainder_weights, least, as_published))
    bonferroni = least + math.log(len(blends) + 1)
    return float(min(total, bonferroni, 0.0))


def _log_chance_of_blends_alone(
    spectra: Spectra, remainder_weights: np.ndarray, level: float, as_published: bool
) -> float:
    """The log of the chance that some blend has a log p-value under `level`, while the burden test does not.

    Regress the scores on the burden B = sum(s), as s = b B + e, and let z be B over its standard deviation. Then

        Q(rho) = (1 - rho) kappa + tau(rho) z^2
        kappa = |e|^2 + 2 B b'e,    tau(rho) = (rho + (1 - rho) |b|^2) Var B

    Let q(rho) and c be the critical values of Q(rho) and |z| at that level, for normal scores. With phi the standard
    normal density, the chance is the integral from 0 to c of

        2 phi(z) P(kappa > min over rho of (q(rho) - tau(rho) z^2) / (1 - rho)) dz

    |e|^2 is the chi-squared mixture with `remainder_weights`. Given z, kappa is a noncentral one, which
    `_conditional_log_tails` approximates. `as_published` by Lee et al., it is the central one, stretched about its mean
    to take in the cross term's variance at z^2 = 1. But the tail comes from large z, so that understates it, by a third
    at 5e-4 if a few variants dominate.
    """
    covariance = spectra.covariance
    burden_variance = spectra.burden_variance
    slopes = covariance.sum(axis=1) / burden_variance  # b
    squared_slopes = slopes @ slopes

    # These are columns, with a row for each rho.
    shares = np.array(SHARES)[:, None]
    critical_values = np.array([mixture_quantile(spectra.of(share), level) for share in SHARES])[:, None]
    tau = (shares + (1 - shares) * squared_slopes) * burden_variance

    critical_z = normal_scores(level)
    z = critical_z * (_NODES + 1) / 2
    kappa_by_share = (critical_values - tau * z**2) / (1 - shares)
    least_kappa = kappa_by_share.min(axis=0)

    # With C = Cov e, the cross term has the variance 4 B^2 b'Cb.
    along_slopes = covariance @ slopes - burden_variance * squared_slopes * slopes  # C b
    variance_along_slopes = max(slopes @ along_slopes, 0)
    cross_variance = 4 * burden_variance * variance_along_slopes
    mixture_mean = remainder_weights.sum()
    mixture_variance = 2 * remainder_weights @ remainder_weights
    if as_published or cross_variance <= _NEGLIGIBLE_VARIANCE * mixture_variance:
        # Stretching the mixture about its mean is the same as shrinking the thresholds towards that mean.
        shrinkage = np.sqrt(mixture_variance / (mixture_variance + cross_variance))
        log_tails = mixture_log_tails(remainder_weights, mixture_mean + (least_kappa - mixture_mean) * shrinkage)
    else:
        typical_weight = along_slopes @ along_slopes / variance_along_slopes
        log_tails = _conditional_log_tails(remainder_weights, least_kappa, cross_variance * z**2, typical_weight)

    # Each node has the weight (c / 2) w on [0, c], times the density 2 phi(z).
    log_masses = np.log(critical_z * _NODE_WEIGHTS / math.sqrt(2 * math.pi)) - z**2 / 2
    return np.logaddexp.reduce(log_masses + log_tails)


def _conditional_log_tails(
    weights: np.ndarray, thresholds: np.ndarray, cross_variances: np.ndarray, typical_weight: float
) -> np.ndarray:
    """log P(|e|^2 + 2 B b'e > threshold), for each threshold and its cross term's variance V.

    The cross term adds V to the second cumulant and 6 V lambda to the third, where lambda = b'C^2 b / b'Cb is the
    `typical_weight`. A centred chi-square with nu degrees of freedom and the weight w adds 2 nu w^2 and 8 nu w^3, so it
    stands in with w = 1.5 lambda (Pearson's three-moment approximation). nu is rounded, and w then keeps V exact.
    """
    freedoms = np.rint(cross_variances / (2 * (1.5 * typical_weight) ** 2)).clip(1, _MOST_ADDED_TERMS).astype(int)
    added_weights = np.sqrt(cross_variances / (2 * freedoms))
    log_tails = np.empty(thresholds.size)
    for node, (freedom, added) in enumerate(zip(freedoms.tolist(), added_weights.tolist(), strict=True)):
        all_weights = np.concatenate([np.full(freedom, added), weights])
        all_weights[::-1].sort()
        log_tails[node] = mixture_log_tail(all_weights, thresholds[node] + freedom * added)
    return log_tails


def cauchy(log_pvalues: np.ndarray, weights: np.ndarray) -> float:
    """The log p-value of the Cauchy combination, which holds in the tail whatever the tests' dependence.

    With the weights w scaled to sum to 1, T = sum w / tan(pi p) is referred to the standard Cauchy distribution.
    """
    logs = np.minimum(log_pvalues, math.log(_LARGEST_IN_CAUCHY))
    weights = weights / weights.sum()
    # A tiny p-value's quantile is 1 / (pi p), which may overflow. So those terms of T are added up in logarithms.
    is_tiny = (logs < _ASYMPTOTIC_BELOW) & (weights > 0)
    log_tiny_part = -math.inf
    if is_tiny.any():
        log_tiny_part = special.logsumexp(np.log(weights[is_tiny] / np.pi) - logs[is_tiny])
    if log_tiny_part > -_ASYMPTOTIC_BELOW:  # They are then nearly all of T, and its tail is 1 / (pi T).
        log_statistic = special.logsumexp(np.log(weights[weights > 0] / np.pi) - logs[weights > 0])
        return float(-log_statistic - math.log(math.pi))
    is_ordinary = logs >= _ASYMPTOTIC_BELOW
    quantiles = 1 / np.tan(np.pi * np.exp(logs[is_ordinary]))
    statistic = weights[is_ordinary] @ quantiles + math.exp(log_tiny_part)
    upper_tail = math.atan2(1, statistic) / math.pi
    return math.log(upper_tail)
