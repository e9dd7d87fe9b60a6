"""SKAT, SKAT-O and Cauchy combinations, from the variants' scores. All p-values are natural logarithms."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyspacrt.kernels.chi_squares import mixture_log_tail, mixture_log_tails, mixture_quantile

_SHARES = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5)
"""SKAT-O's rho: the burden's share in each statistic, beside the burden itself (Lee et al. 2012)."""
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_LINKED = 0.1
"""A correlation."""
_LARGEST_IN_CAUCHY = 0.99
"""A discrete test's p of 1 would outweigh everything."""


class Scores(NamedTuple):
    """Weighted scores that are taken to be normal, and their covariance."""

    values: np.ndarray
    covariance: np.ndarray
    shortfall: float = 0.0
    """What their squares lack of their variances, on average. It is added to the statistics."""


def normal_size(log_pvalue: ArrayLike) -> np.ndarray:
    """The |z| that has this two-sided p-value."""
    return -special.ndtri_exp(np.maximum(log_pvalue, -1e12) - math.log(2))


def are_linked(covariance: np.ndarray) -> bool:
    spread = np.sqrt(np.diag(covariance))
    return bool(np.abs(np.triu(covariance / np.outer(spread, spread), 1)).max() > _LINKED)


def normal_scores(
    z: np.ndarray, log_pvalues: np.ndarray, is_refined: np.ndarray, skew: np.ndarray, covariance: np.ndarray
) -> Scores:
    """Each refined score becomes the normal one that has its p-value.

    That takes the long tail out of a rare variant's score, and some of its variance too. The variants that were not
    refined make that up, or a set of many would be tested conservatively.
    """
    calibrated = np.copysign(normal_size(log_pvalues), z)
    variances = np.diag(covariance)
    lost = np.interp(np.abs(skew), *_lost_variance())
    return Scores(
        np.where(is_refined, calibrated, z) * np.sqrt(variances), covariance, variances @ (lost * ~is_refined)
    )


@cache
def _lost_variance() -> tuple[np.ndarray, np.ndarray]:
    """By skew: the mean of z^2 beyond |z| = 2, less that of the normal scores with the same tails, for a gamma law."""
    skew = np.geomspace(0.02, 100, 60)
    shape = 4 / skew**2
    edge = shape + 2 * np.sqrt(shape)
    above = [special.gammaincc(shape + k, edge) for k in range(3)]
    squares = (shape + 1) * above[2] - 2 * shape * above[1] + shape * above[0]
    below = [special.gammainc(shape + k, np.maximum(2 * shape - edge, 0)) for k in range(3)]
    squares += (shape + 1) * below[2] - 2 * shape * below[1] + shape * below[0]
    chance = above[0] + below[0]
    normal_squares = special.gammaincc(1.5, special.ndtri(chance / 2) ** 2 / 2)
    return skew, np.maximum(squares - normal_squares, 0)


def _eigenvalues(matrix: np.ndarray, scale: float = 0.0) -> np.ndarray:
    values = np.linalg.eigvalsh(matrix)[::-1]
    return np.ascontiguousarray(values[values > 1e-9 * max(values[0], scale)])


def skat(scores: Scores) -> float:
    return mixture_log_tail(_eigenvalues(scores.covariance), scores.values @ scores.values + scores.shortfall)


def skat_o(scores: Scores, burden: float) -> float:
    """The chance that the best of the statistics is as good as it is. `burden` is that test's own p-value."""
    covariance, size = scores.covariance, scores.values.size
    with_burden = covariance.sum(axis=1)
    burden_variance = covariance.sum()
    if not burden_variance > 1e-9 * np.trace(covariance):
        return skat(scores)
    slopes = with_burden / burden_variance
    apart = covariance - np.outer(with_burden, slopes)
    rest = _eigenvalues(apart, np.trace(covariance))
    if rest.size == 0:
        return burden
    burden_square = normal_size(burden) ** 2 * burden_variance
    skat_statistic = scores.values @ scores.values + scores.shortfall
    spectra = []
    tails = [burden]
    for share in _SHARES:
        root = np.sqrt(1 - share) * np.eye(size) + (np.sqrt(1 - share + share * size) - np.sqrt(1 - share)) / size
        spectra.append(_eigenvalues(root @ covariance @ root))
        tails.append(mixture_log_tail(spectra[-1], (1 - share) * skat_statistic + share * burden_square))
    best = min(tails)
    if not -1e6 < best < -1e-6:
        return best
    # Given the burden's z, each statistic is (1 - rho) kappa + tau z^2, where kappa is nearly the mixture `rest`.
    shares = np.array(_SHARES)[:, None]
    quantiles = np.array([mixture_quantile(own, best) for own in spectra])[:, None]
    tau = (shares + (1 - shares) * (slopes @ slopes)) * burden_variance
    last = normal_size(best)
    z = last * (_NODES + 1) / 2
    needed = ((quantiles - tau * z**2) / (1 - shares)).min(axis=0)
    variance = 2 * rest @ rest
    crossed = 4 * burden_variance * (slopes @ apart @ slopes)
    needed = rest.sum() + (needed - rest.sum()) * np.sqrt(variance / (variance + max(crossed, 0)))
    density = np.log(last * _NODE_WEIGHTS / math.sqrt(2 * math.pi)) - z**2 / 2
    total = np.logaddexp(best, np.logaddexp.reduce(density + mixture_log_tails(rest, needed)))
    return float(min(total, best + math.log(len(tails)), 0.0))


def cauchy(log_pvalues: np.ndarray, weights: np.ndarray) -> float:
    """The Cauchy combination (Liu and Xie 2020), which holds in the tail whatever the dependence."""
    logs = np.minimum(log_pvalues, math.log(_LARGEST_IN_CAUCHY))
    weights = weights / weights.sum()
    if logs.min() < -30:  # There the tangent is 1 / (pi p), and the others add nothing.
        return float(-special.logsumexp(-logs, b=weights))
    return math.log(math.atan2(1, weights @ (1 / np.tan(np.pi * np.exp(logs)))) / math.pi)
