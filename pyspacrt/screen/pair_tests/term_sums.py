"""Some pairs' sums of terms, in each of the forms that the ladder takes.

A pair's statistic is S = sum_i a_i (X_i - p_i). Here a is the gene's residuals, X_i says whether cell i has the target,
and p_i is its fitted chance of that. The null distribution redraws the X_i. The cells that all targets share enter:

1. as cumulants, from `LowRank`, which give the moments and most saddlepoints. A run without one visits every cell;
2. as bins of like residuals, also from `LowRank`, which serve the other saddlepoints and the exact tail;
3. as bins that are filled cell by cell, for the few pairs where the first bins are too rough.

The first two keep a gene's few largest residuals, its *outliers*, as terms of their own. Its *floor* is the size of
the largest residual that is left. `SharedFits` explains shared, added and replaced cells.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.pairs import summarised as kernels
from pyspacrt.kernels.pairs.all_terms import OUTCOME, merged_terms, pairs_of_target
from pyspacrt.kernels.pairs.low_rank import MOST_BINS, take_outliers
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import Saddlepoints, SumBlock, in_blocks, unconditional
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores, sided

_LEAST_BINNING_ERROR = 1e-4
"""Relative, in the third cumulant. It is typical, so a smaller gap is taken for chance."""
_FEW_COPIES, _LIKELY, _DECLINING_GROWTH = 10, 0.3, 1e6


class Pairs(NamedTuple):
    """Each field has an entry for each pair. They are in the order of their genes."""

    gene: np.ndarray
    """A row of the residuals."""
    target: np.ndarray
    treated_sum: np.ndarray
    """sum a X"""


class TermSums:
    """`residuals` is genes x rows. Sums that lack their decisive terms have `conditions`; see `decisive_terms`."""

    def __init__(
        self,
        shared: SharedFits,
        low_rank: LowRank | None,
        residuals: np.ndarray,
        pairs: Pairs,
        options: TailOptions,
        conditions: np.ndarray | None = None,
    ) -> None:
        self.shared, self.low_rank, self.residuals, self.pairs = shared, low_rank, residuals, pairs
        self.options = options
        self._conditions = conditions
        self._found = found = np.zeros(pairs.gene.size, OUTCOME)
        self.is_summarised = np.zeros(found.size, dtype=bool)
        if low_rank:
            self._genes = self._from_cumulants(low_rank)
            self.is_summarised = found["error"] <= ladder.MOMENTS_ERROR
        for target, chosen in by_label(pairs.target, np.flatnonzero(~self.is_summarised)):
            outcomes = np.zeros(chosen.size, OUTCOME)
            given = shared.entries, target, pairs.treated_sum[chosen], options.tail == "barndorff_nielsen"
            pairs_of_target(residuals, pairs.gene[chosen], shared.chances(target), *given, outcomes)
            found[chosen] = outcomes
        self.statistic, self.variance = found["statistic"], found["variance"]
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(self.variance)
            self._shrinkage = np.ones(sd.size) if conditions is None else sd / np.sqrt(sd**2 + conditions["variance"])
            """Of z, for the variance that decisive terms keep when their count is given."""
            self.z, self.skew = self._shrinkage * self.statistic / sd, found["third"] / (self.variance * sd)

    def _from_cumulants(self, low_rank: LowRank) -> kernels.Genes:
        shared, a, n = self.shared, self.residuals, self.shared.design.n
        is_used = np.bincount(self.pairs.target) > 0
        targets, places = np.flatnonzero(is_used), np.cumsum(is_used)[self.pairs.target] - 1
        cells = np.empty((len(a), kernels.OUTLIERS), np.int64)
        values = np.empty(cells.shape)
        # The outliers are zeroed for the summary, and then put back. The rows after `n` are the added cells.
        floors = np.array([take_outliers(a[k, :n], cells[k], values[k]) for k in range(len(a))])
        summaries, errors = low_rank.summaries(a, floors, targets)
        np.put_along_axis(a, cells, values, axis=1)
        columns = np.ascontiguousarray(shared.design.columns[:, cells].transpose(1, 0, 2))
        genes = kernels.Genes(a, values, cells, shared.batches[cells], columns, floors)
        pairs = kernels.Pairs(self.pairs.gene, targets[places], places)
        given = summaries, errors, self.pairs.treated_sum, ladder.FAST_ERROR
        kernels.series_pairs(genes, shared.entries, shared.coefficients, pairs, *given, self._found)
        return genes

    @cached_property
    def is_smooth_everywhere(self) -> np.ndarray:
        """For each summarised pair."""
        cumulants = (self._found[name] for name in ("variance", "cumulant_3", "cumulant_4"))
        return ladder.is_smooth_everywhere(self.skew, *cumulants)

    def saddlepoints(self, chosen: np.ndarray) -> Saddlepoints:
        """Those that came with the moments. The kernels have already declined the inaccurate ones."""
        log_tail, tilted_skew, damping = (self._found[name][chosen] for name in ("log_tail", "tilted_skew", "damping"))
        z = self.z[chosen]
        if self._conditions is not None:
            blurred = np.flatnonzero((self._shrinkage[chosen] < 1) & ~np.isnan(log_tail))
            scores = normal_scores(log_tail[blurred], "greater") * self._shrinkage[chosen[blurred]]
            log_tail[blurred] = normal_log_pvalues(scores, "greater")
            log_tail[~self.is_smooth_everywhere[chosen]] = np.nan
            log_tail = unconditional(log_tail, z >= 0, self._conditions[chosen])
        log_pvalue = sided(log_tail, z, self.options.alternative)
        unknown_tilt = np.full(z.size, np.inf)
        return Saddlepoints(log_pvalue, np.zeros(z.size), self.skew[chosen], tilted_skew, unknown_tilt, damping)

    def found(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Saddlepoints]]:
        yield chosen, self.saddlepoints(chosen)

    def binned(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        shared, (gene, target, _) = self.shared, self.pairs
        if not self.low_rank or shared.is_replacing:  # Replaced cells would have to leave bins that all targets share.
            return
        chosen = chosen[self.is_summarised[chosen]]
        if self._conditions is not None:  # The exact tail of a few events needs every term.
            chosen = chosen[self.skew[chosen] <= ladder.FEW_EVENTS_SKEW]
        added = np.diff(shared.entries.ends) * shared.has_added_cells
        for run in in_blocks(chosen, kernels.OUTLIERS + MOST_BINS + added[target[chosen]]):
            parts = [self._binned_terms(self.low_rank, k, target[own]) for k, own in by_label(gene, run)]
            terms, sizes = (np.hstack(found) for found in zip(*parts, strict=True))
            ends = np.append(0, np.cumsum(sizes))
            yield run, self._block(run, terms, ends, self._binning_errors(run, terms, ends))

    def _binned_terms(self, low_rank: LowRank, gene: int, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared, genes = self.shared, self._genes
        summarised = self.residuals[gene, : shared.design.n].copy()
        summarised[genes.outlier_rows[gene]] = 0
        bins, sums = low_rank.bins(summarised, genes.floors[gene], targets)
        return kernels.binned_terms(genes, gene, shared.entries, shared.coefficients, targets, bins, sums)

    def _binning_errors(self, run: np.ndarray, terms: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """As `SumBlock` takes its doubts: how far the bins' third and fourth cumulants are from the summaries'."""
        found = self._found[run]
        variance, third, fourth = kernels.binned_cumulants(np.ascontiguousarray(terms), ends)
        rescaling = variance / found["variance"]
        third_error = np.abs(third - rescaling**1.5 * found["cumulant_3"]) + _LEAST_BINNING_ERROR * found["third"]
        fourth_error = np.abs(fourth - rescaling**2 * found["cumulant_4"])
        # The tilt is about S / V. Once it times a binned weight passes 4, higher cumulants' errors outgrow these two.
        floors = self._genes.floors[self.pairs.gene[run]]
        largest_argument = np.maximum(found["statistic"], 0) / found["variance"] * floors
        growth = 1 + (largest_argument / 4) ** 2
        # A bin of a few cells is a fractional number of draws, which is like theirs only while each draw is unlikely.
        weights, chances, copies = terms
        is_fractional = (weights > 0) & (copies != 1) & (copies < _FEW_COPIES)
        tilted_chances = np.maximum.reduceat(chances * is_fractional, ends[:-1]) * (1 + largest_argument)
        growth[tilted_chances > _LIKELY] = _DECLINING_GROWTH
        typical_weight = np.maximum(floors, found["third"] / found["variance"])
        return np.column_stack([third_error * growth, fourth_error * growth, typical_weight])

    def merged(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        shared, pairs = self.shared, self.pairs
        for run in in_blocks(chosen[np.argsort(pairs.target[chosen], kind="stable")], 1000):
            parts = []
            for target, own in by_label(pairs.target, run):
                chances = shared.chances(target)
                for pair in own.tolist():
                    a = shared.terms(self.residuals[pairs.gene[pair]], target)
                    # A summary's z is too rough to tell on which side of the observed sum an atom lies.
                    s, variance = pairs.treated_sum[pair] - a @ chances, (a * a) @ (chances - chances * chances)
                    self.z[pair] = self._shrinkage[pair] * s / np.sqrt(variance)
                    parts.append(merged_terms(a, chances, s, variance))
            yield run, self._block(run, np.hstack(parts), np.cumsum([0, *(part.shape[1] for part in parts)]))

    def _block(
        self, run: np.ndarray, terms: np.ndarray, ends: np.ndarray, doubts: np.ndarray | None = None
    ) -> SumBlock:
        weights, chances, copies = np.ascontiguousarray(terms)
        conditions = None if self._conditions is None else self._conditions[run]
        return SumBlock(Bernoulli(chances), weights, ends, None, copies, doubts, conditions)


def by_label(labels: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that the chosen have, rising, with those that have it."""
    ordered = chosen[np.argsort(labels[chosen], kind="stable")]
    for own in np.split(ordered, np.flatnonzero(np.diff(labels[ordered])) + 1) if chosen.size else ():
        yield int(labels[own[0]]), own
