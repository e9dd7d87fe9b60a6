"""Monte Carlo tails, by resampling the sum from its null distribution: Algorithm 1 of Niu et al.

This counts the resamples that are as extreme as the observed sum, ties included. The engine then reports
(1 + that count) / (1 + the number of resamples), as docs/tails.md describes.
"""

from collections.abc import Iterator

import numpy as np

from pyspacrt.kernels.tails.resample import add_sparse_draws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import Binomial, _broadcast

_DRAWS_AT_ONCE = 1 << 20
"""Where every term is drawn, a batch has about this many terms times resamples."""
_SPARSE_RESAMPLES_AT_ONCE = 1 << 14
_MOST_SPARSE_TRIALS = 2
"""Binomial terms with at most this many trials are drawn by the gaps between their successes."""


def resampled_sums(total: WeightedSum, n_resamples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Draws of sum a_i (W_i - E W_i) in `total`'s unit, in batches that take a few tens of megabytes at most."""
    law = total.law
    weights = total.weights
    n = weights.size
    mean = _broadcast(law.mean, n)
    # A binomial's Bernstein scale is its number of trials, and its shape is its probability.
    is_sparse = isinstance(law, Binomial) and law.bernstein_scale.max() <= _MOST_SPARSE_TRIALS
    batch = _SPARSE_RESAMPLES_AT_ONCE if is_sparse else max(1, _DRAWS_AT_ONCE // n)
    for start in range(0, n_resamples, batch):
        count = min(batch, n_resamples - start)
        if isinstance(law, Binomial) and is_sparse:
            sums = np.full(count, -(weights @ mean))
            probabilities = _broadcast(law._shape, n)
            trials = _broadcast(law.bernstein_scale, n)
            add_sparse_draws(weights, probabilities, trials, rng, sums)
            yield sums
        else:
            yield (law._draw((count, n), rng) - mean) @ weights


def count_beyond(
    total: WeightedSum, upper: float, lower: float, n_resamples: int, rng: np.random.Generator
) -> tuple[int, int]:
    """How many resamples are at least `upper`, and how many at most `lower`. Those within rounding count as ties."""
    upper_with_ties = upper - total.tolerance(upper)
    lower_with_ties = lower + total.tolerance(lower)
    above = below = 0
    for sums in resampled_sums(total, n_resamples, rng):
        above += int(np.count_nonzero(sums >= upper_with_ties))
        below += int(np.count_nonzero(sums <= lower_with_ties))
    return above, below
