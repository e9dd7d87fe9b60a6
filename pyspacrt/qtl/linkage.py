"""A gene's p-value from its least one: the beta approximation of Ongen et al. (2016).

The least of a window's p-values has nearly a Beta(k, N) distribution, in which N is the effective number of independent
variants. FastQTL and tensorQTL fit k and N to permutations of each gene. Here the pairs' p-values already allow for the
gene's distribution, so what is left to measure is the linkage. That is done with normal residuals, which all the genes
share. So a variant's correlations with them are computed once, however many windows hold it.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.qtl.permutation import students_normal_scores
from pyspacrt.tails.sides import normal_log_pvalues

DRAWS = 1000
"""They give N to 3%, and a gene's p-value of 0.01 to about 15%."""
_VARIANTS_AT_ONCE = 1024
_NEWTON_STEPS = 8
_SERIES_BELOW = 1e-8
"""Under this N p, the beta distribution function is the first term of its series."""


def normal_residuals(donors: np.ndarray, basis: np.ndarray, seed: int) -> np.ndarray:
    """Donors x DRAWS: normal vectors of length 1 that are orthogonal to the covariates' `basis` (donors x rank).

    They are dealt out by the donors' sorted IDs, so that the order of a file's samples changes nothing.
    """
    draws = np.empty((len(donors), DRAWS))
    draws[np.argsort(donors)] = np.random.default_rng(seed).standard_normal(draws.shape)
    draws -= basis @ (basis.T @ draws)
    return (draws / np.linalg.norm(draws, axis=0)).astype(np.float32)


class LeastPValue(NamedTuple):
    """The null distribution of a window's least p-value."""

    shape: float
    """k."""
    effective_variants: float
    """N."""
    variants: int

    @classmethod
    def fitted(cls, least: np.ndarray, variants: int) -> "LeastPValue":
        """By maximum likelihood, from the draws' least p-values, with k at most 1.

        Linked variants reach a high threshold together less often than a low one. So the effective number grows as p
        falls, and a k over 1 is noise, which would make small p-values too small.
        """
        mean_logs = np.array([np.log(least).mean(), np.log1p(-least).mean()])
        shapes = np.array([1.0, -1 / mean_logs[1]])  # The estimate for k = 1.
        with_shape_one = cls(1.0, shapes[1], variants)
        for _ in range(_NEWTON_STEPS):
            total = shapes.sum()
            slopes = mean_logs - special.digamma(shapes) + special.digamma(total)
            if shapes[0] == 1 and slopes[0] >= 0:
                return with_shape_one
            information = np.diag(special.zeta(2, shapes)) - special.zeta(2, total)
            shapes = np.maximum(shapes + np.linalg.solve(information, slopes), shapes / 2)
        return cls(shapes[0], shapes[1], variants)

    def log_pvalue(self, log_least: float) -> float:
        """log P(the least p-value is at most this). It is kept between that p-value and Bonferroni's bound."""
        k, n = self.shape, self.effective_variants
        if n * math.exp(log_least) > _SERIES_BELOW:
            log_beta = math.log(special.betainc(k, n, math.exp(log_least)))
        else:
            log_beta = k * log_least - math.log(k) - special.betaln(k, n)
        return min(max(log_beta, log_least), log_least + math.log(self.variants))


def least_p_values(
    adjusted: np.ndarray, scales: np.ndarray, windows: Sequence[slice], draws: np.ndarray, degrees_of_freedom: int
) -> list[LeastPValue | None]:
    """The distribution for each window of rows; None for one in which no variant is tested.

    `adjusted` is variants x donors. `scales` brings each tested row to the length 1, and is 0 for the others.
    """
    # The windows' ends cut the rows into stretches, and each window is a run of those.
    ends = [end for window in windows for end in (window.start, window.stop)]
    edges = np.union1d(ends, np.arange(min(ends), max(ends), _VARIANTS_AT_ONCE))
    largest = np.empty((edges.size - 1, DRAWS), np.float32)
    for stretch, (start, stop) in enumerate(pairwise(edges)):
        unit_rows = (adjusted[start:stop] * scales[start:stop, None]).astype(np.float32)
        largest[stretch] = np.abs(unit_rows @ draws).max(axis=0)

    found: list[LeastPValue | None] = []
    for window in windows:
        variants = int(np.count_nonzero(scales[window]))
        if variants == 0:
            found.append(None)
            continue
        first, last = np.searchsorted(edges, [window.start, window.stop])
        scores = students_normal_scores(largest[first:last].max(axis=0).astype(float), degrees_of_freedom)
        found.append(LeastPValue.fitted(np.exp(normal_log_pvalues(scores, "two-sided")), variants))
    return found
