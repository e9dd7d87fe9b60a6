"""Tails by resampling: the paper's Algorithm 1."""

from collections.abc import Iterator

import numpy as np

from pyspacrt.kernels.tails.resample import add_sparse_draws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import Binomial, _spread

_DRAWS_AT_ONCE = 1 << 20


def resampled_sums(total: WeightedSum, n_resamples: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Draws of the sum, in batches that take a few tens of megabytes at most."""
    law, a = total.law, total.weights
    mean = _spread(law.mean, a.size)
    sparse = isinstance(law, Binomial) and law.bernstein_scale.max() <= 2
    batch = 1 << 14 if sparse else max(1, _DRAWS_AT_ONCE // a.size)
    for start in range(0, n_resamples, batch):
        count = min(batch, n_resamples - start)
        if isinstance(law, Binomial) and sparse:
            sums = np.full(count, -(a @ mean))
            add_sparse_draws(a, _spread(law._shape, a.size), _spread(law.bernstein_scale, a.size), rng, sums)
            yield sums
        else:
            yield (law._draw((count, a.size), rng) - mean) @ a


def count_beyond(
    total: WeightedSum, upper: float, lower: float, n_resamples: int, rng: np.random.Generator
) -> tuple[int, int]:
    """How many draws are at least `upper`, and how many at most `lower`."""
    above = below = 0
    for sums in resampled_sums(total, n_resamples, rng):
        above += int(np.count_nonzero(sums >= upper - total.tolerance(upper)))
        below += int(np.count_nonzero(sums <= lower + total.tolerance(lower)))
    return above, below
