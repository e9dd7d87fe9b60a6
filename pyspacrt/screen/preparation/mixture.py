"""Which of a guide's counts are real, by a mixture of ambient reads and carriers.

Ambient reads are negative binomial, with a mean in proportion to the cell's own ambient level. A carrier's count is
log-normal, and may grow with the cell's depth.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, gammaln

_POSTERIOR = 0.8
_LEAST_CELLS = 10
_PRIOR_READS = 5.0
"""A cell's ambient level follows its depth until it has about this many ambient reads of its own."""
_LEAST_CARRIER, _OVER_AMBIENT = 8.0, 10.0
"""The carriers' median is at least this many UMIs, and this many times the ambient mean."""
_LEVELS = 16


class _Cells(NamedTuple):
    """One guide's cells with reads, followed by groups of those without."""

    umis: np.ndarray
    ambient: np.ndarray
    log_depth: np.ndarray
    weight: np.ndarray


def mixture_calls(counts: sparse.csc_array, depth: np.ndarray | None, threshold: int) -> np.ndarray:
    """For each stored entry of cells x guides, whether it is real. A guide seen in few cells gets the threshold."""
    n = counts.shape[0]
    columns = np.split(np.arange(counts.nnz), counts.indptr[1:-1])
    cutoffs = np.repeat([_first_cutoff(counts.data[entries], n) for entries in columns], np.diff(counts.indptr))
    stray = _stray_reads(counts, cutoffs)
    prior = np.ones(n) if depth is None else np.maximum(depth, 1) / np.maximum(depth, 1).mean()
    ambient = prior * (stray + _PRIOR_READS) / (stray.mean() * prior + _PRIOR_READS)
    ambient /= ambient.mean()
    level = np.argsort(np.argsort(ambient)) * _LEVELS // n
    sizes = np.bincount(level, minlength=_LEVELS)
    log_depth = np.log(ambient if depth is None else prior)
    typical = np.bincount(level, ambient, _LEVELS) / np.maximum(sizes, 1) + 1e-12
    real = counts.data >= threshold
    for entries in (entries for entries in columns if entries.size >= _LEAST_CELLS):
        cells = counts.indices[entries]
        zeros = np.zeros(_LEVELS)
        without = sizes - np.bincount(level[cells], minlength=_LEVELS)
        parts = (
            (counts.data[entries], zeros),
            (ambient[cells], typical),
            (log_depth[cells], zeros),
            (np.ones(entries.size), without),
        )
        real[entries] = (
            _posterior(_Cells(*map(np.concatenate, parts)), cutoffs[entries[0]])[: entries.size] >= _POSTERIOR
        )
    return real


def _stray_reads(counts: sparse.csc_array, cutoffs: np.ndarray) -> np.ndarray:
    """Each cell's reads that are surely ambient."""
    n, guides = counts.shape
    if counts.nnz < 0.7 * n * guides or guides < 3:
        return np.bincount(counts.indices, counts.data * (counts.data < cutoffs), n)
    # Where nearly every guide has reads, a deep cell's ambient reads pass any cutoff, but its lesser counts are safe.
    return np.sort(counts.toarray(), axis=1)[:, : 2 * guides // 3].sum(axis=1)


def _first_cutoff(umis: np.ndarray, n: int) -> float:
    """Otsu's split of the log counts, but well above what most cells have."""
    logs = np.sort(np.log(umis))
    if logs.size < 2:
        return _LEAST_CARRIER
    typical = np.exp(logs[logs.size - n // 2 - 1]) if logs.size > 0.9 * n else 0.0
    below = np.arange(1, logs.size)
    totals_below = np.cumsum(logs - logs.mean())[:-1]
    separation = totals_below**2 / (below * (logs.size - below))
    split = np.exp(logs[np.argmax(separation) + 1])
    # With no ambient reads at all, the split would cut the carriers in two.
    has_ambient = typical > 0 or np.exp(logs[logs.size // 20]) < 4
    return max(split, 4 * typical, 4) if has_ambient else 4.0


def _posterior(cells: _Cells, cutoff: float) -> np.ndarray:
    """By EM. All zero if, by BIC, ambient reads alone explain the counts."""
    umis, weight = cells.umis, cells.weight
    carrier = (umis >= cutoff * np.maximum(cells.ambient, 1)) * 1.0
    if not carrier.any():
        return carrier
    for _ in range(100):
        log_ambient, mean = _ambient_fit(cells, weight * (1 - carrier))
        log_carrier, is_above = _carrier_fit(cells, weight * carrier, max(_LEAST_CARRIER, _OVER_AMBIENT * mean))
        previous = carrier
        carrier = expit(log_carrier - log_ambient)
        if np.abs(carrier - previous).max() < 1e-3:
            break
    gain = weight @ (np.logaddexp(log_carrier, log_ambient) - _ambient_fit(cells, weight)[0])
    return np.maximum(carrier, is_above) * (gain > 1.5 * np.log(np.count_nonzero(umis)))


def _ambient_fit(cells: _Cells, share: np.ndarray) -> tuple[np.ndarray, float]:
    """Each cell's log of weight times probability, by the method of moments; and the mean count."""
    umis = cells.umis
    level = max(share @ umis / max(share @ cells.ambient, 1e-9), 1e-4)
    mean = level * cells.ambient
    excess = share @ ((umis - mean) ** 2 - mean) / max(share @ mean**2, 1e-12)
    # Its tail must fall off, or it would explain the carriers too. It must also allow a stray few reads.
    size = level / np.clip(excess * level, 0.5, max(4.0, level))
    ways = gammaln(umis + size) - gammaln(size) - gammaln(umis + 1)
    log_chance = ways - size * np.log1p(mean / size) + umis * np.log(mean / (mean + size))
    return np.log(share.sum() + 1e-9) + log_chance, level


def _carrier_fit(cells: _Cells, share: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's log of weight times density, and whether its count is above the carriers' median."""
    logs = np.log(np.maximum(cells.umis, 1))
    total = share.sum() + 1e-9
    depth = cells.log_depth - share @ cells.log_depth / total
    slope = np.clip(share @ (depth * logs) / (share @ depth**2 + 1), 0, 1)
    gap = logs - max(share @ logs / total, np.log(least)) - slope * depth
    spread = np.clip(np.sqrt(share @ gap**2 / total), 0.25, 1.5)
    log_density = np.log(total / (spread * np.sqrt(2 * np.pi))) - logs - (gap / spread) ** 2 / 2
    return np.where(cells.umis > 0, log_density, -np.inf), (gap > 0) & (cells.umis >= least)
