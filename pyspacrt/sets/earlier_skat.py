"""SKAT's scores as release 0.2.0 made them normal, which only `as_in` asks for. That changed the statistic."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from pyspacrt.kernels.tails.chi_squares import mixture_log_tail
from pyspacrt.sets.combine import Spectra
from pyspacrt.tails.sides import normal_scores

_LINKED = 0.1
"""A correlation."""
_JOINTLY_BELOW = 0.1
"""A larger p-value of SKAT is left as it is."""


def skat_statistic(
    z: np.ndarray,
    log_pvalues: np.ndarray,
    is_refined: np.ndarray,
    skew: np.ndarray,
    spectra: Spectra,
    jointly: Callable[[np.ndarray], tuple[float, float]],
) -> float:
    """Each refined score becomes the normal one that has its p-value, and the others make up the lost variance.

    If variants are linked, the scores of each sign are also tested as one sum, and shrunk as its tail asks. `jointly`
    gives the z and the log p-value of the sum with these coefficients.
    """
    variances = np.diag(spectra.covariance)
    lost = np.interp(np.abs(skew), *_lost_variance())
    singly = variances @ (np.where(is_refined, normal_scores(log_pvalues), z) ** 2 + lost * ~is_refined)
    correlations = np.triu(spectra.covariance / np.sqrt(np.outer(variances, variances)), 1)
    if np.abs(correlations).max() <= _LINKED or mixture_log_tail(spectra.of(0.0), singly) > math.log(_JOINTLY_BELOW):
        return singly
    raw = z * np.sqrt(variances)
    shrunk = raw.copy()
    for side in filter(np.any, (raw > 0, raw < 0)):
        joint_z, log_pvalue = jointly(np.abs(raw) * side)
        if abs(joint_z) > 0:
            shrunk[side] *= min(normal_scores(log_pvalue) / abs(joint_z), 1)
    return min(singly, shrunk @ shrunk)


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
