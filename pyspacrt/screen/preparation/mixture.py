"""Guide assignment by a two-component mixture model, which is fitted to each guide by EM.

A cell's UMI count y of the guide comes either from *ambient reads*, which are background from a guide that the cell
does not have, or from the cell being a *carrier* of the guide:

    ambient    y ~ negative binomial, with the mean  rate * a,  where a is the cell's ambient level
    carrier    log y ~ N(log median + slope * centred log depth, sd^2)

A cell's level a says how much background it has, relative to the average cell. The levels are estimated once, before
EM, and are common to all guides. Each guide has the other parameters, and a share of carriers, for itself. A count is
called *real*, and the guide assigned to the cell, if its posterior probability of being a carrier's is at least 0.8.
"Reads" are UMIs throughout. See "Guide assignment" in docs/screen_methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, gammaln

_LEAST_POSTERIOR = 0.8
"""A count is called real from this posterior probability of being a carrier's."""
_LEAST_CELLS = 10
"""A guide with reads in fewer cells gets the plain threshold."""

# The cells' ambient levels.
_PRIOR_READS = 5.0
"""The shape of the gamma prior. A cell's depth and its own ambient reads weigh equally when so many are expected."""
_DENSE_SHARE = 0.7
"""If this share of all counts are nonzero, ambient reads are told by their rank in the cell, and not by a cutoff."""
_FEWEST_RANKED_GUIDES = 3
"""With fewer guides, the cutoff is used all the same."""
_N_BINS = 16
"""The cells without a read of a guide enter its likelihood in this many bins of their ambient level."""

# The cutoff from which EM starts.
_LEAST_CUTOFF = 4.0
"""The starting cutoff is at least this many UMIs."""
_UBIQUITOUS_SHARE = 0.9
"""If a guide has reads in over this share of the cells, its median count is taken to be ambient."""
_OVER_MEDIAN = 4
"""The cutoff is then at least this many times that median."""
_LOW_QUANTILE_DIVISOR = 20
"""Any other guide is taken to have ambient reads if the 1/20 quantile of its nonzero counts is under _LEAST_CUTOFF."""

# The ambient component.
_LEAST_AMBIENT_RATE = 1e-4
_LEAST_EXCESS = 0.5
"""A floor on variance / mean - 1, at the ambient level 1. The component must allow a stray few reads."""
_MOST_EXCESS = 4.0
"""A cap on the same, raised to the rate if that is larger. The tail must fall off, or it would explain the carriers
too."""

# The carriers' component.
_LEAST_CARRIER_MEDIAN = 8.0
"""The carriers' median is at least this many UMIs."""
_OVER_AMBIENT = 10.0
"""The carriers' median is also at least this many times the ambient mean."""
_LOG_SD_RANGE = (0.25, 1.5)
"""Bounds on the standard deviation of the carriers' log counts."""

_MOST_EM_STEPS = 100
_EM_TOLERANCE = 1e-3
"""EM stops when no posterior probability changes by this much."""
_BIC_PENALTY = 1.5
"""The carriers' component must add this times log(the number of nonzero counts) to the log likelihood. That is the
BIC's penalty for its share, median and spread. Its slope is shrunk and bounded, and is not counted."""
_TINY_WEIGHT = 1e-9
"""Keeps a component that has no cells from a division by 0, or a logarithm of 0."""
_TINY = 1e-12
"""The same, for ambient levels and squared means."""


class _Observations(NamedTuple):
    """One guide's data: an entry for each cell with reads, followed by one for each bin of the cells without."""

    umis: np.ndarray
    ambient: np.ndarray
    """The ambient level."""
    log_depth: np.ndarray
    weight: np.ndarray
    """The number of cells that the entry stands for."""


def mixture_calls(counts: sparse.csc_array, depth: np.ndarray | None, threshold: int) -> np.ndarray:
    """For each stored entry of `counts` (cells x guides), whether it is real.

    `depth` has each cell's gene UMIs. Without it, a carrier's count may grow with the cell's ambient level instead.
    For a guide seen in under _LEAST_CELLS cells, a count is real if it is at least `threshold`.
    """
    n_cells = counts.shape[0]
    entries_by_guide = np.split(np.arange(counts.nnz), counts.indptr[1:-1])
    cutoffs = [_starting_cutoff(counts.data[entries], n_cells) for entries in entries_by_guide]
    entry_cutoffs = np.repeat(cutoffs, np.diff(counts.indptr))
    ambient, log_depth = _ambient_levels(_sure_ambient_reads(counts, entry_cutoffs), depth)

    # Most cells have no read of a given guide. Binning those makes a fit cost only the cells with reads.
    ranks = np.argsort(np.argsort(ambient))
    bin_of_cell = ranks * _N_BINS // n_cells
    bin_sizes = np.bincount(bin_of_cell, minlength=_N_BINS)
    bin_levels = np.bincount(bin_of_cell, ambient, _N_BINS) / np.maximum(bin_sizes, 1) + _TINY
    zeros = np.zeros(_N_BINS)

    is_real = counts.data >= threshold
    for entries in entries_by_guide:
        if entries.size < _LEAST_CELLS:
            continue
        cells = counts.indices[entries]
        n_without_reads = bin_sizes - np.bincount(bin_of_cell[cells], minlength=_N_BINS)
        observations = _Observations(
            umis=np.concatenate([counts.data[entries], zeros]),
            ambient=np.concatenate([ambient[cells], bin_levels]),
            log_depth=np.concatenate([log_depth[cells], zeros]),
            weight=np.concatenate([np.ones(entries.size), n_without_reads]),
        )
        posterior = _carrier_posterior(observations, entry_cutoffs[entries[0]])
        is_real[entries] = posterior[: entries.size] >= _LEAST_POSTERIOR
    return is_real


def _ambient_levels(reads: np.ndarray, depth: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's ambient level, with the mean 1, and the log depth on which a carrier's count may depend.

    `reads` has each cell's ambient reads over all guides. With its relative depth d and k = _PRIOR_READS, they are
    taken as Poisson with the mean d theta mean(reads), where theta is gamma with the mean 1 and the shape k. The level
    is proportional to the posterior mean of d theta:

        d (reads + k) / (d mean(reads) + k).

    Without a `depth`, d is 1, and the log of the level is returned as the log depth.
    """
    if depth is None:
        relative_depth = np.ones(reads.size)
    else:
        positive_depth = np.maximum(depth, 1)
        relative_depth = positive_depth / positive_depth.mean()
    expected_reads = reads.mean() * relative_depth
    ambient = relative_depth * (reads + _PRIOR_READS) / (expected_reads + _PRIOR_READS)
    ambient /= ambient.mean()
    return ambient, np.log(ambient if depth is None else relative_depth)


def _sure_ambient_reads(counts: sparse.csc_array, cutoffs: np.ndarray) -> np.ndarray:
    """Each cell's total of the counts that are taken as ambient before any fit.

    Those are the counts under their guide's starting cutoff, which `cutoffs` has for each stored entry. Where most
    counts are nonzero, they are instead the lowest two thirds of the cell's counts.
    """
    n_cells, n_guides = counts.shape
    if counts.nnz < _DENSE_SHARE * n_cells * n_guides or n_guides < _FEWEST_RANKED_GUIDES:
        ambient_umis = counts.data * (counts.data < cutoffs)
        return np.bincount(counts.indices, ambient_umis, n_cells)
    # Where nearly every guide has reads, a deep cell's ambient reads pass any cutoff, but its lesser counts are safe.
    two_thirds = 2 * n_guides // 3
    ranked = np.sort(counts.toarray(), axis=1)
    return ranked[:, :two_thirds].sum(axis=1)


def _starting_cutoff(umis: np.ndarray, n_cells: int) -> float:
    """A first guess of the count from which a cell carries a guide, given the guide's nonzero `umis`.

    It is Otsu's (1979) split of the log counts, which maximises the variance between the two classes. But it is at
    least _LEAST_CUTOFF, and _OVER_MEDIAN times the median count of a guide that nearly all cells have.
    """
    logs = np.sort(np.log(umis))
    if logs.size < 2:
        return _LEAST_CARRIER_MEDIAN
    ambient_median = 0.0
    if logs.size > _UBIQUITOUS_SHARE * n_cells:
        # The median of all cells, those without a read included.
        ambient_median = np.exp(logs[logs.size - n_cells // 2 - 1])

    low_count = np.exp(logs[logs.size // _LOW_QUANTILE_DIVISOR])
    has_ambient = ambient_median > 0 or low_count < _LEAST_CUTOFF
    if not has_ambient:
        # With no ambient reads at all, the split would cut the carriers in two.
        return _LEAST_CUTOFF

    n_below = np.arange(1, logs.size)
    n_above = logs.size - n_below
    centred_sums_below = np.cumsum(logs - logs.mean())[:-1]
    between_variance = centred_sums_below**2 / (n_below * n_above)
    split = np.exp(logs[np.argmax(between_variance) + 1])
    return max(split, _OVER_MEDIAN * ambient_median, _LEAST_CUTOFF)


def _carrier_posterior(observations: _Observations, cutoff: float) -> np.ndarray:
    """Each observation's posterior probability of being a carrier's, by EM from the calls that `cutoff` gives.

    A count above the carriers' median at its depth gets 1, unless it is under the floor on that median. All get 0 if no
    count reaches the cutoff, or if by the BIC ambient reads alone explain the counts.
    """
    umis = observations.umis
    weight = observations.weight
    # The cutoff rises in cells with more ambient reads than the average.
    is_over_cutoff = umis >= cutoff * np.maximum(observations.ambient, 1)
    posterior = is_over_cutoff.astype(float)
    if not is_over_cutoff.any():
        return posterior

    for _ in range(_MOST_EM_STEPS):
        log_ambient, ambient_rate = _ambient_fit(observations, weight * (1 - posterior))
        least_median = max(_LEAST_CARRIER_MEDIAN, _OVER_AMBIENT * ambient_rate)
        log_carrier, is_above_median = _carrier_fit(observations, weight * posterior, least_median)
        previous = posterior
        posterior = expit(log_carrier - log_ambient)
        if np.abs(posterior - previous).max() < _EM_TOLERANCE:
            break

    log_mixture = np.logaddexp(log_carrier, log_ambient)
    log_ambient_alone, _ = _ambient_fit(observations, weight)
    log_likelihood_gain = weight @ (log_mixture - log_ambient_alone)
    has_carriers = log_likelihood_gain > _BIC_PENALTY * np.log(np.count_nonzero(umis))
    return np.maximum(posterior, is_above_median) * has_carriers


def _ambient_fit(observations: _Observations, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The M step of the negative-binomial component, by the method of moments.

    `weights` has the expected number of each observation's cells in this component. Returns each observation's log of
    (the component's number of cells times the probability of its count), and the mean count at the ambient level 1.
    With the weights w and the ambient levels a,

        rate = sum w y / sum w a,    mean = rate a,    dispersion = sum w ((y - mean)^2 - mean) / sum w mean^2,

    where Var y = mean (1 + dispersion mean). The *excess*, dispersion times rate, is then kept in bounds.
    """
    umis = observations.umis
    rate = weights @ umis / max(weights @ observations.ambient, _TINY_WEIGHT)
    rate = max(rate, _LEAST_AMBIENT_RATE)
    mean = rate * observations.ambient

    beyond_poisson = weights @ ((umis - mean) ** 2 - mean)
    dispersion = beyond_poisson / max(weights @ mean**2, _TINY)
    excess = np.clip(dispersion * rate, _LEAST_EXCESS, max(_MOST_EXCESS, rate))
    size = rate / excess  # One over the bounded dispersion.

    log_binomial = gammaln(umis + size) - gammaln(size) - gammaln(umis + 1)
    log_probability = log_binomial - size * np.log1p(mean / size) + umis * np.log(mean / (mean + size))
    return np.log(weights.sum() + _TINY_WEIGHT) + log_probability, rate


def _carrier_fit(
    observations: _Observations, weights: np.ndarray, least_median: float
) -> tuple[np.ndarray, np.ndarray]:
    """The M step of the log-normal component: a weighted regression of log counts on log depth.

    `weights` has the expected number of each observation's cells in this component. Returns each observation's log of
    (the component's number of cells times the density of its count), and whether the count is above the carriers'
    median at its depth and at least `least_median`. That is also the floor on their median at their mean log depth.
    """
    umis = observations.umis
    log_umis = np.log(np.maximum(umis, 1))
    n_carriers = weights.sum() + _TINY_WEIGHT
    log_median = max(weights @ log_umis / n_carriers, np.log(least_median))

    # The slope has a ridge penalty of 1. A count neither falls with depth, nor grows faster than it.
    centred_depth = observations.log_depth - weights @ observations.log_depth / n_carriers
    slope = weights @ (centred_depth * log_umis) / (weights @ centred_depth**2 + 1)
    slope = np.clip(slope, 0, 1)
    residuals = log_umis - log_median - slope * centred_depth
    sd = np.sqrt(weights @ residuals**2 / n_carriers)
    sd = np.clip(sd, *_LOG_SD_RANGE)

    log_scale = np.log(n_carriers / (sd * np.sqrt(2 * np.pi)))
    log_density = log_scale - log_umis - (residuals / sd) ** 2 / 2
    is_above_median = (residuals > 0) & (umis >= least_median)
    return np.where(umis > 0, log_density, -np.inf), is_above_median
