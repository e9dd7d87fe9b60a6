"""Monte Carlo draws of a weighted sum of binomials, sum_i a_i Binomial(n_i, p_i), by geometric skipping.

Drawing every term for every resample costs terms x resamples, though most draws are 0 when p is small. So each
Bernoulli trial is followed across the resamples instead. The number of failures before its next success is
geometric, floor(E / -log(1 - p)) for a standard exponential E (Devroye 1986), and the cost is the number of successes.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel


@kernel
def add_sparse_draws(
    a: np.ndarray, p: np.ndarray, trials: np.ndarray, rng: np.random.Generator, sums: np.ndarray
) -> None:
    """Add an independent draw of sum a_i Binomial(trials_i, p_i) to each element of `sums`.

    `a`, `p` and `trials` have one entry for each term, and `sums` one for each resample. The draws are not centred.
    """
    constant = 0.0
    for i in range(a.size):
        weight = a[i]
        chance = p[i]
        if chance > 0.5:
            # Failures are rarer, so draw those: a * successes = a * trials - a * failures.
            constant += weight * trials[i]
            weight = -weight
            chance = 1 - chance
        if weight == 0 or chance == 0:
            continue
        # The gaps between resamples in which this term succeeds are geometric.
        gap_scale = -1 / math.log1p(-chance)
        for _ in range(int(trials[i])):
            resample = np.floor(rng.standard_exponential() * gap_scale)
            while resample < sums.size:
                sums[int(resample)] += weight
                failures = np.floor(rng.standard_exponential() * gap_scale)
                resample += 1 + failures
    for m in range(sums.size):
        sums[m] += constant
