"""Pairs whose gene has a few residuals far above the rest: their tails, by conditioning on those terms.

Those are the expressing cells of a barely detected gene, or a stray cell with a huge count. Such a sum is a row of
narrow peaks, where a saddlepoint fails and an inversion is slow. Let K be the total count of the decisive cells that
are drawn, k that of the treated ones, and M the sum of the other terms. The peaks do not overlap, so

    P(S <= s) = P(K < k) + P(K = k) P(M <= m)    and    P(S >= s) = P(K > k) + P(K = k) P(M >= m).

Here m is the observed sum less the decisive terms' mean, given K = k. The distribution of K is found exactly. M is an
ordinary sum, and climbs the ladder in S's place.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyspacrt.kernels.pairs import decisive as kernels
from pyspacrt.screen.pair_tests.term_sums import Pairs, TermSums, by_label
from pyspacrt.tails import ladder

_MOST_LISTED, _LARGEST_GROUPED = 64, 2.5
"""With more decisive cells, those with a count of 1 or 2 are taken in groups, whose probabilities the summary gives."""
_LEAST_CHANCE = 1e-9
"""P(K > k) is found as a difference, so a smaller P(K = k) is left to the whole sum."""
_MOST_SPREAD = 0.1
"""For k > 0, the decisive terms enter by their mean and variance alone. That needs the variance to be a small share of
M's, and M to have enough terms that it is seldom 0."""


class Rests(NamedTuple):
    """The sums M of some of the pairs."""

    sums: TermSums
    place: np.ndarray
    """Among those, for each of the whole sums; or -1."""


class _Split(NamedTuple):
    """Some pairs of one gene, at one cutoff."""

    pairs: np.ndarray
    conditions: np.ndarray
    residuals: np.ndarray
    """Without the decisive ones."""
    cutoff: float
    deepest: float
    """The size of the most negative one."""


def without_decisive_terms(whole: TermSums, chosen: np.ndarray, are_counts: bool) -> Rests:
    """For those chosen pairs that have any, and are summarised. Unless the residuals `are_counts`, k must be 0."""
    pairs, place = whole.pairs, np.full(whole.z.size, -1)
    chosen = chosen[whole.is_summarised[chosen]]
    splits = [split for _, own in by_label(pairs.gene, chosen) for split in _splits(whole, own, are_counts)]
    if not splits:
        return Rests(whole, place)
    members, conditions, residuals, cutoffs, depths = zip(*splits, strict=True)
    gene = np.repeat(np.arange(len(splits)), list(map(len, members)))
    taken, given = np.concatenate(members), np.concatenate(conditions)
    their_pairs = Pairs(gene, pairs.target[taken], pairs.treated_sum[taken] - given["mean"])
    rests = TermSums(whole.shared, whole.low_rank, np.array(residuals), their_pairs, whole.options, given)
    holds = _overlap(rests, given, np.array(cutoffs)[gene], np.array(depths)[gene]) <= ladder.FAST_ERROR
    is_steady = given["variance"] <= _MOST_SPREAD * rests.variance
    holds &= (rests.variance > 0) & ((given["count"] == 0) | (is_steady & rests.is_smooth_everywhere))
    place[taken[holds]] = np.flatnonzero(holds)
    return Rests(rests, place)


def _splits(whole: TermSums, own: np.ndarray, are_counts: bool) -> list[_Split]:
    """For one gene's pairs. Each takes the least cutoff that promises to hold for it."""
    shared, n = whole.shared, whole.shared.design.n
    a, splits = whole.residuals[whole.pairs.gene[own[0]]], []
    cutoffs, other_squares, deepest = kernels.decisive_cutoffs(a[:n], shared.typical_chance)
    for cutoff, squares in zip(cutoffs.tolist(), other_squares.tolist(), strict=True):
        rough_variances = squares * shared.sizes[whole.pairs.target[own]] / n
        tried = np.flatnonzero(cutoff**2 >= 2 * kernels.LEAST_EXPONENT * (rough_variances + deepest * cutoff / 3))
        if not tried.size:
            continue
        targets, cells = whole.pairs.target[own[tried]], np.flatnonzero(a[:n] >= cutoff)
        has_whole_counts = are_counts and 0.5 < cutoff < 1.5 and cells.size == np.count_nonzero(a[:n] > 0)
        decisive = kernels.Decisive(*_terms(whole, a, cells, targets), cutoff, has_whole_counts)
        conditions = kernels.conditions(a, shared.entries, targets, decisive)
        is_found = conditions["at"] > _LEAST_CHANCE
        if is_found.any():
            # A target's own cell is as decisive, even if its residual is a little under the cutoff.
            rest = a * (a < cutoff / 2)
            rest[:n] = a[:n] * (a[:n] < cutoff)
            splits.append(_Split(own[tried[is_found]], conditions[is_found], rest, cutoff, deepest))
            own = np.delete(own, tried[is_found])
    return splits


def _terms(
    whole: TermSums, a: np.ndarray, cells: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """These shared cells' weights, probabilities and copies, each as targets x terms."""
    is_grouped = (a[cells] < _LARGEST_GROUPED) & (cells.size > _MOST_LISTED)
    listed = cells[~is_grouped]
    terms = [np.broadcast_arrays(a[listed], whole.shared.chances_of_cells(listed, targets), 1.0)]
    for _, group in by_label(np.rint(a[: whole.shared.design.n]), cells[is_grouped]):
        assert whole.low_rank is not None
        centre, spread = a[group].mean(), a[group].std()
        total, variance, shift = whole.low_rank.sums_over(group, a[group] - centre, targets)[..., None]
        # Two binomial terms, with the group's sums of p and of p (1 - p), and its weights' mean and spread.
        total = np.maximum(total, 1e-30)
        weights = centre + np.clip(shift / total, -2 * spread, 2 * spread) + np.array([-spread, spread])
        chance = np.clip(1 - variance / total, 1e-6, 0.99)
        terms.append(np.broadcast_arrays(weights, chance, total / chance / 2))
    weights, chances, copies = (np.hstack(parts, dtype=float) for parts in zip(*terms, strict=True))
    return weights, chances, copies


def _overlap(rests: TermSums, given: np.ndarray, cutoff: np.ndarray, deepest: np.ndarray) -> np.ndarray:
    """The chance that M takes a sum from another peak past the observed one, over the smaller tail of S.

    That chance is bounded by Bernstein's inequality, and the tails take M as normal.
    """
    down, up = (np.maximum(cutoff - sign * rests.statistic, 0) for sign in (1, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        from_above = np.exp(-(down**2) / (2 * (rests.variance + deepest * down / 3)))
        from_below = np.exp(-(up**2) / (2 * rests.variance))  # For k > 0, M has no positive term.
        upper = given["above"] + given["at"] * ndtr(-rests.z)
        lower = given["below"] + given["at"] * ndtr(rests.z)
        return (given["above"] * from_above + given["below"] * from_below) / np.maximum(
            np.minimum(upper, lower), 1e-300
        )
