"""Some pairs' null distributions, in each of the forms that the ladder takes.

A pair's statistic is S = sum_i a_i (X_i - p_i). Here a is the gene's residuals, X_i says whether cell i has the target,
and p_i is its fitted probability of that. The null distribution redraws the X_i. With v = p (1 - p), S has the variance
sum a^2 v, and its Lyapunov ratio, the *skew*, is taken as sum |a|^3 v / sd^3. The cells that all targets share enter:

1. as cumulants, from `LowRank`, which give the moments and most saddlepoints. A run without one visits every cell;
2. as bins of similar residuals, also from `LowRank`, which serve the other saddlepoints and the exact tail;
3. as bins that are filled cell by cell, for the few pairs where the first bins are too rough.

The first two keep a gene's few largest residuals, its *outliers*, as separate terms. `shared_rows` defines shared,
added and replaced cells. See "Approximations in a scan" in docs/tails.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.pairs import summarised as kernels
from pyspacrt.kernels.pairs.all_terms import OUTCOME, pairs_of_target
from pyspacrt.kernels.pairs.low_rank import MOST_BINS, take_outliers
from pyspacrt.kernels.pairs.merging import merged_terms
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import Saddlepoints, SumBlock, in_blocks, unconditional
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores, sided

_LEAST_BINNING_ERROR = 1e-4
"""Binning typically leaves this relative error in the third cumulant, so a smaller gap is taken for chance."""
_STEEP_ARGUMENT = 4
"""Once the tilt times a binned weight passes this, higher cumulants' errors outgrow those of the third and fourth."""
_FEW_COPIES = 10
"""A bin of fewer cells is a fractional number of draws, which resembles theirs only while each draw is unlikely."""
_LIKELY = 0.3
"""Such a draw is no longer unlikely if the tilt takes its probability past this."""
_DECLINING_GROWTH = 1e6
"""The pair's errors are then multiplied by this, so that the route declines it."""
_TYPICAL_MERGED_TERMS = 1000
"""A merged sum is taken to have this many terms, in deciding how many sums make a block."""


class Pairs(NamedTuple):
    """Each field has an entry for each pair. They are in the order of their genes."""

    gene: np.ndarray
    """A row of the residuals."""
    target: np.ndarray
    treated_sum: np.ndarray
    """The observed sum a X, before it is centred."""


class TermSums:
    """The sums of these `pairs`, whose moments are found at once. `residuals` is genes x rows.

    Sums that lack their decisive terms have `conditions`, a CONDITION record for each pair; see `decisive_terms`.

    `solved`, `binned` and `merged` are the three forms. Each takes the positions of some pairs, and yields those that
    it can serve, a run at a time, with their sums.
    """

    def __init__(
        self,
        shared: SharedFits,
        low_rank: LowRank | None,
        residuals: np.ndarray,
        pairs: Pairs,
        options: TailOptions,
        conditions: np.ndarray | None = None,
    ) -> None:
        self.shared = shared
        self.low_rank = low_rank
        self.residuals = residuals
        self.pairs = pairs
        self.options = options
        self._conditions = conditions

        n_pairs = pairs.gene.size
        self._outcomes = np.zeros(n_pairs, OUTCOME)
        """Each pair's moments, and its saddlepoint tail unless the kernel declined that."""
        self.is_summarised = np.zeros(n_pairs, dtype=bool)
        """Whether the summary gives a pair's mean and variance accurately enough."""
        # The summary is tried for every pair, and those that it does not serve take a pass over their cells.
        if low_rank:
            self._genes = self._solve_from_summary(low_rank)
            self.is_summarised = self._outcomes["error"] <= ladder.MOMENTS_ERROR
        self._solve_from_all_terms(np.flatnonzero(~self.is_summarised))

        self.statistic = self._outcomes["statistic"]
        self.variance = self._outcomes["variance"]
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(self.variance)
            self._shrinkage = np.ones(n_pairs)
            """A factor on z, for the variance that decisive terms keep when their count is given."""
            if conditions is not None:
                self._shrinkage = sd / np.sqrt(sd**2 + conditions["variance"])
            self.z = self._shrinkage * self.statistic / sd
            self.skew = self._outcomes["third"] / (self.variance * sd)

    def _solve_from_summary(self, low_rank: LowRank) -> kernels.Genes:
        """Fill every pair's outcome from the summary's cumulants. Returns the genes, with their outliers.

        The summary's matrix products give the cumulants of every gene with every target that is in any pair. The kernel
        then picks out each pair's, adds its outliers and its added cells, and finds its saddlepoint.
        """
        shared = self.shared
        a = self.residuals
        n_genes = len(a)
        n_shared = shared.design.n

        # The distinct targets, and each pair's place among them, without a sort.
        is_used = np.bincount(self.pairs.target) > 0
        targets = np.flatnonzero(is_used)
        places = np.cumsum(is_used)[self.pairs.target] - 1

        # The outliers are zeroed for the summary, and then put back.
        outlier_rows = np.empty((n_genes, kernels.OUTLIERS), np.int64)
        outlier_values = np.empty(outlier_rows.shape)
        largest_summarised = np.empty(n_genes)
        for gene in range(n_genes):
            largest_summarised[gene] = take_outliers(a[gene, :n_shared], outlier_rows[gene], outlier_values[gene])
        summaries, errors = low_rank.summaries(a, largest_summarised, targets)
        np.put_along_axis(a, outlier_rows, outlier_values, axis=1)

        outlier_columns = shared.design.columns[:, outlier_rows].transpose(1, 0, 2)
        genes = kernels.Genes(
            residuals=a,
            outlier_values=outlier_values,
            outlier_rows=outlier_rows,
            outlier_batches=shared.batches[outlier_rows],
            outlier_columns=np.ascontiguousarray(outlier_columns),
            largest_summarised=largest_summarised,
        )
        pairs = kernels.Pairs(self.pairs.gene, targets[places], places)
        kernels.series_pairs(
            genes,
            shared.entries,
            shared.coefficients,
            pairs,
            summaries,
            errors,
            self.pairs.treated_sum,
            ladder.FAST_ERROR,
            self._outcomes,
        )
        return genes

    def _solve_from_all_terms(self, chosen: np.ndarray) -> None:
        """Fill these pairs' outcomes from a pass over their cells. A target's pairs share its probabilities."""
        shared = self.shared
        barndorff = self.options.tail == "barndorff_nielsen"
        for target, of_target in by_label(self.pairs.target, chosen):
            genes = self.pairs.gene[of_target]
            treated_sums = self.pairs.treated_sum[of_target]
            chances = shared.chances(target)
            outcomes = np.zeros(of_target.size, OUTCOME)
            pairs_of_target(self.residuals, genes, chances, shared.entries, target, treated_sums, barndorff, outcomes)
            self._outcomes[of_target] = outcomes

    @cached_property
    def is_smooth_everywhere(self) -> np.ndarray:
        """Whether each sum's saddlepoint is good at its centre too. It is known only for the summarised pairs."""
        third = self._outcomes["cumulant_3"]
        fourth = self._outcomes["cumulant_4"]
        return ladder.is_smooth_everywhere(self.skew, self.variance, third, fourth)

    def solved(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Saddlepoints]]:
        """The saddlepoint p-values that came with the moments.

        The kernels have already declined the inaccurate ones, which are NaN. So the others are given no error.
        """
        z = self.z[chosen]
        log_tail = self._outcomes["log_tail"][chosen]
        if self._conditions is not None:
            log_tail = self._with_decisive_terms(log_tail, chosen, self._conditions[chosen])
        log_pvalue = sided(log_tail, z, self.options.alternative)

        error = np.zeros(z.size)
        tilted_skew = self._outcomes["tilted_skew"][chosen]
        unknown_tilt = np.full(z.size, np.inf)
        damping = self._outcomes["damping"][chosen]
        yield chosen, Saddlepoints(log_pvalue, error, self.skew[chosen], tilted_skew, unknown_tilt, damping)

    def _with_decisive_terms(self, log_tail: np.ndarray, chosen: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """The whole sums' log tails, from the `log_tail` of the `chosen` sums without their decisive terms.

        On the side of the observed value, that is P(K beyond k) + P(K = k) P(M beyond m), in the terms of
        `decisive_terms`. `conditions` has a record for each chosen sum, and `log_tail` is overwritten.
        """
        # The variance that those terms keep shrinks a tail's normal score, as it does z.
        shrinkage = self._shrinkage[chosen]
        widened = np.flatnonzero((shrinkage < 1) & ~np.isnan(log_tail))
        scores = normal_scores(log_tail[widened], "greater") * shrinkage[widened]
        log_tail[widened] = normal_log_pvalues(scores, "greater")
        # A small p-value can come from the centre of the other terms' sum, so the saddlepoint must hold there too.
        log_tail[~self.is_smooth_everywhere[chosen]] = np.nan
        is_upper = self.z[chosen] >= 0
        return unconditional(log_tail, is_upper, conditions)

    def binned(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """The summarised pairs' sums, with each bin of shared cells as two terms. `chosen` is rising."""
        shared = self.shared
        if not self.low_rank or shared.is_replacing:  # Replaced cells would have to leave bins that all targets share.
            return
        chosen = chosen[self.is_summarised[chosen]]
        if self._conditions is not None:  # The exact tail of a few events needs every term.
            chosen = chosen[self.skew[chosen] <= ladder.FEW_EVENTS_SKEW]

        # The most terms that each pair can have, by which the pairs are cut into runs.
        n_terms = np.full(chosen.size, kernels.OUTLIERS + MOST_BINS)
        if shared.has_added_cells:
            n_terms += shared.sizes[self.pairs.target[chosen]]
        for run in in_blocks(chosen, n_terms):
            terms, ends = self._binned_terms(self.low_rank, run)
            errors = self._binning_errors(run, terms, ends)
            yield run, self._block(run, terms, ends, errors)

    def _binned_terms(self, low_rank: LowRank, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms of a `run` of pairs end to end (3 x terms), and where each pair's end. A gene is binned once."""
        shared = self.shared
        genes = self._genes
        all_terms = []
        all_sizes = []
        for gene, of_gene in by_label(self.pairs.gene, run):
            targets = self.pairs.target[of_gene]
            # The outliers stay out of the bins. The kernel lists them, and the added cells, as separate terms.
            summarised = self.residuals[gene, : shared.design.n].copy()
            summarised[genes.outlier_rows[gene]] = 0
            bins, sums = low_rank.bins(summarised, genes.largest_summarised[gene], targets)
            terms, sizes = kernels.binned_terms(genes, gene, shared.entries, shared.coefficients, targets, bins, sums)
            all_terms.append(terms)
            all_sizes.append(sizes)
        ends = np.append(0, np.cumsum(np.hstack(all_sizes)))
        return np.hstack(all_terms), ends

    def _binning_errors(self, run: np.ndarray, terms: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Pairs x 3, for `SumBlock`: the errors in the binned sums' third and fourth cumulants, and a typical weight.

        An error is the gap from the summary's cumulant, once that is rescaled to the binned sum's variance. It is then
        inflated where the higher cumulants matter too.
        """
        summary = self._outcomes[run]
        variance, third, fourth = kernels.binned_cumulants(np.ascontiguousarray(terms), ends)
        variance_ratio = variance / summary["variance"]
        third_gap = np.abs(third - variance_ratio**1.5 * summary["cumulant_3"])
        third_error = third_gap + _LEAST_BINNING_ERROR * summary["third"]
        fourth_error = np.abs(fourth - variance_ratio**2 * summary["cumulant_4"])

        largest_binned = self._genes.largest_summarised[self.pairs.gene[run]]
        rough_tilt = np.maximum(summary["statistic"], 0) / summary["variance"]
        largest_argument = rough_tilt * largest_binned
        growth = 1 + (largest_argument / _STEEP_ARGUMENT) ** 2

        # For rare events, the tilt multiplies a probability by about 1 + (S / V) a.
        weights, chances, copies = terms
        is_fractional = (weights > 0) & (copies != 1) & (copies < _FEW_COPIES)
        likeliest_fractional = np.maximum.reduceat(chances * is_fractional, ends[:-1])
        tilted_chance = likeliest_fractional * (1 + largest_argument)
        growth[tilted_chance > _LIKELY] = _DECLINING_GROWTH

        typical_weight = np.maximum(largest_binned, summary["third"] / summary["variance"])
        return np.column_stack([third_error * growth, fourth_error * growth, typical_weight])

    def merged(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """The pairs' sums from a pass over all their cells, with similar terms merged. It also refines their `z`."""
        target_of = self.pairs.target
        by_target = chosen[np.argsort(target_of[chosen], kind="stable")]
        for run in in_blocks(by_target, _TYPICAL_MERGED_TERMS):
            all_terms = []
            for target, of_target in by_label(target_of, run):
                chances = self.shared.chances(target)
                for pair in of_target.tolist():
                    all_terms.append(self._merged_terms(pair, target, chances))
            sizes = [terms.shape[1] for terms in all_terms]
            ends = np.cumsum([0, *sizes])
            yield run, self._block(run, np.hstack(all_terms), ends)

    def _merged_terms(self, pair: int, target: int, chances: np.ndarray) -> np.ndarray:
        """One pair's merged terms (3 x terms), given its target's `chances`.

        It also finds the pair's S and variance from all its terms, and replaces its `z` by theirs.
        """
        a = self.shared.terms(self.residuals[self.pairs.gene[pair]], target)
        s = self.pairs.treated_sum[pair] - a @ chances
        variance = (a * a) @ (chances - chances * chances)
        # A summary's z is too rough to tell on which side of the observed sum an atom lies.
        self.z[pair] = self._shrinkage[pair] * s / np.sqrt(variance)
        return merged_terms(a, chances, s, variance)

    def _block(
        self, run: np.ndarray, terms: np.ndarray, ends: np.ndarray, errors: np.ndarray | None = None
    ) -> SumBlock:
        """The ladder's form of a `run` of pairs. Its j-th sum has the `terms` from `ends[j]` to `ends[j + 1]`."""
        weights, chances, copies = np.ascontiguousarray(terms)
        conditions = None if self._conditions is None else self._conditions[run]
        return SumBlock(Bernoulli(chances), weights, ends, None, copies, errors, conditions)


def by_label(labels: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Group the `chosen` positions by their `labels`. Yields each label, rising, with the positions that have it."""
    if not chosen.size:
        return
    ordered = chosen[np.argsort(labels[chosen], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[ordered])) + 1
    for group in np.split(ordered, starts):
        yield int(labels[group[0]]), group
