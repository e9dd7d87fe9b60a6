"""Draws of a weighted binomial sum, at a cost that follows the number of successes."""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel


@kernel
def add_sparse_draws(
    a: np.ndarray, p: np.ndarray, trials: np.ndarray, rng: np.random.Generator, sums: np.ndarray
) -> None:
    """Add an independent draw of sum a_i Binomial(trials_i, p_i) to each element of `sums`."""
    certain = 0.0
    for i in range(a.size):
        weight, chance = a[i], p[i]
        if chance > 0.5:
            certain += weight * trials[i]
            weight = -weight
            chance = 1 - chance
        if weight == 0 or chance == 0:
            continue
        # The gaps between resamples in which this term succeeds are geometric.
        mean_gap = -1 / math.log1p(-chance)
        for _ in range(int(trials[i])):
            place = np.floor(rng.standard_exponential() * mean_gap)
            while place < sums.size:
                sums[int(place)] += weight
                place += 1 + np.floor(rng.standard_exponential() * mean_gap)
    for m in range(sums.size):
        sums[m] += certain
