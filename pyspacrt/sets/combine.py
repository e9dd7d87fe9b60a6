"""SKAT-O and Cauchy combinations. All p-values are natural logarithms."""

import math

import numpy as np
from scipy import linalg, special

from pyspacrt.kernels.tails.chi_squares import mixture_log_tails, mixture_quantile
from pyspacrt.tails.sides import normal_scores

SHARES = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5)
"""SKAT-O's rho: the burden's share in each statistic, beside the burden itself (Lee et al. 2012)."""
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_LARGEST_IN_CAUCHY = 0.99
"""A discrete test's p of 1 would outweigh everything."""


def blend_root(matrix: np.ndarray, share: float) -> np.ndarray:
    """R^(1/2) times the matrix, where s' R s = (1 - share) sum(s^2) + share sum(s)^2."""
    apart = math.sqrt(1 - share)
    together = math.sqrt(1 - share + share * len(matrix))
    return apart * matrix + (together - apart) * matrix.mean(axis=0)


class Spectra:
    """The eigenvalues of every blend, from one reduction of the scores' covariance.

    It is made tridiagonal in a basis that starts with the burden. A blend only rescales that first direction.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self._size = size = len(covariance)
        mirror = np.full(size, size**-0.5)
        mirror[0] += 1
        mirror /= math.sqrt(mirror[0])
        image = covariance @ mirror
        image -= mirror * (mirror @ image) / 2
        reflected = covariance - np.outer(mirror, image)
        reflected -= np.outer(image, mirror)
        reduced = linalg.lapack.dsytrd(reflected.T, lower=1, lwork=64 * size, overwrite_a=1)
        self._diagonal, self._beside = reduced[1:3]
        self.burden_variance = size * self._diagonal[0]

    def _eigenvalues(self, diagonal: np.ndarray, beside: np.ndarray) -> np.ndarray:
        values = linalg.eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf") if beside.size else diagonal
        return np.ascontiguousarray(values[values > 1e-9 * self._diagonal.max()][::-1])

    def of(self, share: float) -> np.ndarray:
        """From the largest down."""
        first = 1 - share + share * self._size
        diagonal, beside = (1 - share) * self._diagonal, (1 - share) * self._beside
        diagonal[0] = first * self._diagonal[0]
        beside[:1] = math.sqrt(first * (1 - share)) * self._beside[:1]
        return self._eigenvalues(diagonal, beside)

    def given_the_burden(self) -> np.ndarray:
        diagonal = self._diagonal[1:].copy()
        diagonal[:1] -= self._beside[:1] ** 2 / self._diagonal[0]
        return self._eigenvalues(diagonal, self._beside[1:])


def skat_o(spectra: Spectra, blends: list[float], burden: float) -> float:
    """The chance that the best test is as good as it is. `blends` has the p-value for each of SHARES.

    The tests are taken to depend on one another as they would for normal scores.
    """
    covariance, burden_variance = spectra.covariance, spectra.burden_variance
    if not burden_variance > 1e-9 * np.trace(covariance):
        return blends[0]
    rest = spectra.given_the_burden()
    if rest.size == 0:
        return burden
    best = float(np.min([burden, *blends]))
    if not -1e6 < best < -1e-6:
        return best
    # Given the burden's z, each statistic is (1 - rho) kappa + tau z^2, where kappa is nearly the mixture `rest`.
    slopes = covariance.sum(axis=1) / burden_variance
    shares = np.array(SHARES)[:, None]
    quantiles = np.array([mixture_quantile(spectra.of(share), best) for share in SHARES])[:, None]
    tau = (shares + (1 - shares) * (slopes @ slopes)) * burden_variance
    last = normal_scores(best)
    z = last * (_NODES + 1) / 2
    needed = ((quantiles - tau * z**2) / (1 - shares)).min(axis=0)
    variance = 2 * rest @ rest
    crossed = 4 * burden_variance * (slopes @ covariance @ slopes - burden_variance * (slopes @ slopes) ** 2)
    shrinkage = np.sqrt(variance / (variance + max(crossed, 0)))
    needed = rest.sum() + (needed - rest.sum()) * shrinkage
    density = np.log(last * _NODE_WEIGHTS / math.sqrt(2 * math.pi)) - z**2 / 2
    total = np.logaddexp(best, np.logaddexp.reduce(density + mixture_log_tails(rest, needed)))
    return float(min(total, best + math.log(len(blends) + 1), 0.0))


def cauchy(log_pvalues: np.ndarray, weights: np.ndarray) -> float:
    """The Cauchy combination (Liu and Xie 2020), which holds in the tail whatever the dependence."""
    logs = np.minimum(log_pvalues, math.log(_LARGEST_IN_CAUCHY))
    weights = weights / weights.sum()
    if logs.min() < -30:  # There the tangent is 1 / (pi p), and the others add nothing.
        return float(-special.logsumexp(-logs, b=weights))
    quantiles = 1 / np.tan(np.pi * np.exp(logs))
    return math.log(math.atan2(1, weights @ quantiles) / math.pi)
