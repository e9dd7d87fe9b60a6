"""Set tests as release 0.2.0 did them. It made each of SKAT's scores normal, which changed the statistic."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse, special

from pyspacrt.kernels.tails.chi_squares import mixture_log_tail
from pyspacrt.sets.columns import Column, Minor, collapsed
from pyspacrt.sets.combine import Spectra
from pyspacrt.sets.one_set import Scores, SetTester, pooled_weights
from pyspacrt.tails.result import Outcome
from pyspacrt.tails.sides import normal_scores

_LINKED = 0.1
"""A correlation."""
_JOINTLY_BELOW = 0.1
"""A larger p-value of SKAT is left as it is."""


class RescalingTester(SetTester):
    @staticmethod
    def collapse(rarest: list[Minor], weights: np.ndarray, are_given: bool, n: int) -> Column:
        return collapsed(rarest, pooled_weights(rarest, weights), n, fills_missing=False)

    def _needs_skewed_tail(self, log_pvalue: float) -> bool:
        return False

    def _statistics(self, name: str, scores: Scores, is_refined: np.ndarray, burden: Outcome) -> tuple[float, float]:
        if self._settings.variant.tail.tail == "normal":
            return super()._statistics(name, scores, is_refined, burden)

        def jointly(coefficients: np.ndarray) -> tuple[float, float]:
            column = scores.genotypes @ coefficients
            table, _ = self._singly(name, sparse.csc_array(column[:, None] / column.max()), self._without_effects)
            return table.outcomes.z[0], table.outcomes.log_pvalue[0]

        third = np.bincount(self._people.samples, self._scorer.third_cumulants(), self._people.n_file)
        skew = third @ scores.genotypes.power(3) / np.diag(scores.spectra.covariance) ** 1.5
        squares = _skat_statistic(scores.z, scores.log_pvalues, is_refined, skew, scores.spectra, jointly)
        return squares, float(normal_scores(burden.log_pvalue)) ** 2 * scores.spectra.burden_variance


def _skat_statistic(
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
