"""SKAT's statistic under real resampling of the trait: the truth that its tail approximates."""

import numpy as np
from scipy import sparse


def weighted(genotypes: np.ndarray) -> np.ndarray:
    """Centred, with SKAT's Beta(1, 25) weights."""
    return (genotypes - genotypes.mean(axis=0)) * (1 - genotypes.mean(axis=0) / 2) ** 24


def resampled_statistics(genotypes: np.ndarray, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """SKAT's statistic when each person's trait is drawn from `values`. Only those that are not 0 are drawn."""
    columns = weighted(genotypes)
    shift = columns.min(axis=0)
    carriers = genotypes.any(axis=1)
    listed = sparse.csr_array(columns[carriers] - shift)
    n, others, nonzero = listed.shape[0], np.count_nonzero(~carriers), values[values != 0]
    statistics = []
    for size in np.diff(np.linspace(0, count, 1 + count // 2000).astype(int)):
        chance = nonzero.size / values.size
        places = np.cumsum(rng.geometric(chance, int(1.05 * chance * n * size) + 1000)) - 1
        places = places[places < n * size]
        ends = np.searchsorted(places, n * np.arange(size + 1))
        traits = sparse.csr_array((rng.choice(nonzero, places.size), places % n, ends), shape=(size, n))
        rest = rng.normal(others * values.mean(), np.sqrt(others) * values.std(), size)
        statistics.append(
            np.square((traits @ listed).toarray() + np.outer(traits.sum(axis=1) + rest, shift)).sum(axis=1)
        )
    return np.concatenate(statistics)
