"""Tails by conditioning, for pairs whose gene has a few residuals far above the rest.

Those *decisive* terms are the expressing cells of a barely detected gene, or a stray cell with a huge count. Such a
sum's distribution is a row of narrow peaks, where a saddlepoint fails and an inversion is slow. Let K be the total
count of the decisive cells that are drawn, k that of the treated ones, and M the sum of the other terms, the *rest*.
The peaks do not overlap, so

    P(S <= s) = P(K < k) + P(K = k) P(M <= m)    and    P(S >= s) = P(K > k) + P(K = k) P(M >= m).

Here m is the observed sum less the decisive terms' mean, given K = k. The distribution of K is found exactly, by
`kernels.pairs.decisive`. M is an ordinary sum, and climbs the ladder in S's place. See "Conditioned pairs" in
docs/tails.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyspacrt.kernels.pairs import decisive as kernels
from pyspacrt.kernels.pairs.merging import LEAST_BIN_CHANCE, MOST_BIN_CHANCE
from pyspacrt.kernels.pairs.summarised import MOST_SHIFT
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.term_sums import Pairs, TermSums, by_label
from pyspacrt.tails import ladder

_MOST_LISTED = 64
"""With more decisive cells, the lesser ones are taken in groups, whose probabilities the summary gives."""
_LARGEST_GROUPED = 2.5
"""Only residuals under this, which stand for a count of 1 or 2, are taken in groups."""
_ABOUT_ONE_FROM, _ABOUT_ONE_TO = 0.5, 1.5
"""A residual between these rounds to a count of 1."""
_LEAST_CHANCE = 1e-9
"""P(K > k) is found as a difference, so a smaller P(K = k) is left to the whole sum."""
_MOST_SPREAD = 0.1
"""For k > 0, the decisive terms enter by their mean and variance alone. That needs the variance to be at most this
share of M's, and M to have enough terms that it is seldom 0."""
_LEAST_EXPECTED = 1e-30
"""This floor keeps a group's sum of p positive, which the summary's estimate need not be."""
_LEAST_TAIL = 1e-300
"""This floor avoids a division by a tail that has underflowed."""


class Rests(NamedTuple):
    """The sums M of some of the pairs."""

    sums: TermSums
    place: np.ndarray
    """For each of the whole sums, its position among those; or -1 if it is not conditioned."""


class _Split(NamedTuple):
    """Some pairs of one gene, with the same terms set aside as decisive."""

    pairs: np.ndarray
    """Positions among the whole sums."""
    conditions: np.ndarray
    """A CONDITION record for each of them."""
    residuals: np.ndarray
    """The gene's in all rows, with 0 for the decisive ones."""
    cutoff: float
    """The least decisive residual, and so about the least distance between two peaks."""
    largest_drop: float
    """The size of the most negative residual."""


class _BinomialTerms(NamedTuple):
    """Terms of the form weight x Binomial(copies, chance). Each field is targets x terms."""

    weights: np.ndarray
    chances: np.ndarray
    copies: np.ndarray


def without_decisive_terms(whole: TermSums, chosen: np.ndarray, are_counts: bool) -> Rests:
    """The sums M of those `chosen` pairs that are summarised, have decisive terms, and meet the method's conditions.

    Unless the residuals `are_counts`, which transformed ones are not, only k = 0 is conditioned on.
    """
    pairs = whole.pairs
    place = np.full(whole.z.size, -1)
    chosen = chosen[whole.is_summarised[chosen]]
    splits: list[_Split] = []
    for _, gene_pairs in by_label(pairs.gene, chosen):
        splits += _splits(whole, gene_pairs, are_counts)
    if not splits:
        return Rests(whole, place)

    # Among the new sums, each split takes the part of a gene.
    sizes = [split.pairs.size for split in splits]
    split_of_pair = np.repeat(np.arange(len(splits)), sizes)
    taken = np.concatenate([split.pairs for split in splits])
    conditions = np.concatenate([split.conditions for split in splits])
    residuals = np.array([split.residuals for split in splits])
    treated_sums = pairs.treated_sum[taken] - conditions["mean"]
    rest_pairs = Pairs(split_of_pair, pairs.target[taken], treated_sums)
    rests = TermSums(whole.shared, whole.low_rank, residuals, rest_pairs, whole.options, conditions)

    # Keep the pairs whose peaks are apart, and whose decisive terms vanish or are described well by two moments.
    cutoffs = np.repeat([split.cutoff for split in splits], sizes)
    largest_drops = np.repeat([split.largest_drop for split in splits], sizes)
    peaks_are_apart = _overlap(rests, conditions, cutoffs, largest_drops) <= ladder.FAST_ERROR
    is_narrow = conditions["variance"] <= _MOST_SPREAD * rests.variance
    moments_suffice = (conditions["count"] == 0) | (is_narrow & rests.is_smooth_everywhere)
    holds = peaks_are_apart & (rests.variance > 0) & moments_suffice
    place[taken[holds]] = np.flatnonzero(holds)
    return Rests(rests, place)


def _splits(whole: TermSums, pending: np.ndarray, are_counts: bool) -> list[_Split]:
    """Split the terms of one gene's `pending` pairs. Each pair takes the least cutoff that promises to hold for it.

    A gene can have several cutoffs, as for its expressing cells and then for one stray cell. A pair passes over a
    cutoff if its other terms vary too much for it, or if its k cannot be conditioned on. A pair that passes over all of
    them is in no split.
    """
    shared = whole.shared
    n_shared = shared.design.n
    gene = whole.pairs.gene[pending[0]]
    a = whole.residuals[gene]
    shared_a = a[:n_shared]
    cutoffs, other_squares, largest_drop = kernels.decisive_cutoffs(shared_a, shared.typical_chance)

    splits = []
    for cutoff, squares in zip(cutoffs.tolist(), other_squares.tolist(), strict=True):
        # The Bernstein bound of `decisive_cutoffs` again, now with each target's size.
        targets = whole.pairs.target[pending]
        rough_variances = squares * shared.sizes[targets] / n_shared
        bernstein_scales = rough_variances + largest_drop * cutoff / 3
        tried = np.flatnonzero(cutoff**2 >= 2 * kernels.LEAST_EXPONENT * bernstein_scales)
        if not tried.size:
            continue
        targets = targets[tried]

        # The residuals are about whole counts if the least decisive one is about 1, and no other is positive.
        cells = np.flatnonzero(shared_a >= cutoff)
        starts_at_one = are_counts and _ABOUT_ONE_FROM < cutoff < _ABOUT_ONE_TO
        has_whole_counts = starts_at_one and cells.size == np.count_nonzero(shared_a > 0)
        terms = _decisive_terms(whole, shared_a, cells, targets)
        decisive = kernels.Decisive(terms.weights, terms.chances, terms.copies, cutoff, has_whole_counts)
        conditions = kernels.conditions(a, shared.entries, targets, decisive)

        is_conditioned = conditions["at"] > _LEAST_CHANCE
        if is_conditioned.any():
            # An added cell is as decisive, even if its residual is a little under the cutoff.
            rest = a * (a < cutoff / 2)
            rest[:n_shared] = shared_a * (shared_a < cutoff)
            settled = tried[is_conditioned]
            splits.append(_Split(pending[settled], conditions[is_conditioned], rest, cutoff, largest_drop))
            pending = np.delete(pending, settled)
    return splits


def _decisive_terms(whole: TermSums, a: np.ndarray, cells: np.ndarray, targets: np.ndarray) -> _BinomialTerms:
    """The terms of the decisive shared `cells`, for each of these targets. `a` has a residual for each shared cell.

    Each cell is a Bernoulli term with its exact probability. Where they are many, those that round to the same small
    count are a group, so that a pair's cost does not grow with their number.
    """
    is_grouped = (a[cells] < _LARGEST_GROUPED) & (cells.size > _MOST_LISTED)
    listed = cells[~is_grouped]
    chances = whole.shared.chances_of_cells(listed, targets)
    parts = [_BinomialTerms(*np.broadcast_arrays(a[listed], chances, 1.0))]

    for _, group in by_label(np.rint(a), cells[is_grouped]):
        assert whole.low_rank is not None
        parts.append(_group_terms(whole.low_rank, a[group], group, targets))
    return _BinomialTerms(
        weights=np.hstack([part.weights for part in parts], dtype=float),
        chances=np.hstack([part.chances for part in parts], dtype=float),
        copies=np.hstack([part.copies for part in parts], dtype=float),
    )


def _group_terms(low_rank: LowRank, a: np.ndarray, cells: np.ndarray, targets: np.ndarray) -> _BinomialTerms:
    """Two binomial terms for a group of `cells` whose residuals `a` round to the same count.

    Together they have the group's sums of p and of p (1 - p). Their weights lie one standard deviation of `a` to either
    side of its mean under the weights p.
    """
    centre = a.mean()
    spread = a.std()
    sums = low_rank.sums_over(cells, a - centre, targets)
    expected, variance, weighted_deviation = sums[..., None]  # each as targets x 1
    expected = np.maximum(expected, _LEAST_EXPECTED)

    most_shift = MOST_SHIFT * spread
    shift = np.clip(weighted_deviation / expected, -most_shift, most_shift)
    weights = centre + shift + np.array([-spread, spread])
    # A binomial's variance over its mean is 1 - p.
    chance = np.clip(1 - variance / expected, LEAST_BIN_CHANCE, MOST_BIN_CHANCE)
    copies = expected / chance / 2
    return _BinomialTerms(*np.broadcast_arrays(weights, chance, copies))


def _overlap(rests: TermSums, conditions: np.ndarray, cutoff: np.ndarray, largest_drop: np.ndarray) -> np.ndarray:
    """The relative error from taking the peaks as apart. Each array has an entry for each pair of `rests`.

    It is the chance that M takes a sum from another peak past the observed one, over the smaller tail of S. For that, M
    must lie some distance d from its mean, whose chance Bernstein's inequality bounds by
    exp(-d^2 / (2 (Var M + b d / 3))). Here b is the largest term in that direction. The tails take M as normal.
    """
    fall = np.maximum(cutoff - rests.statistic, 0)
    rise = np.maximum(cutoff + rests.statistic, 0)
    below = conditions["below"]
    at = conditions["at"]
    above = conditions["above"]
    with np.errstate(invalid="ignore", divide="ignore"):
        chance_of_fall = np.exp(-(fall**2) / (2 * (rests.variance + largest_drop * fall / 3)))
        chance_of_rise = np.exp(-(rise**2) / (2 * rests.variance))  # For k > 0, M has no positive term.
        crossing = above * chance_of_fall + below * chance_of_rise

        upper_tail = above + at * ndtr(-rests.z)
        lower_tail = below + at * ndtr(rests.z)
        smaller_tail = np.minimum(upper_tail, lower_tail)
        return crossing / np.maximum(smaller_tail, _LEAST_TAIL)
