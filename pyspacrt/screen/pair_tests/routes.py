"""The three ways to a pair's tail, in order of cost. Each passes on the pairs that it cannot settle.

A pair's statistic is S = sum_i a_i (X_i - p_i). Here a is the gene's residuals, X_i says whether cell i has the target,
and p_i is its fitted chance of that. The null law redraws the X_i. The cells that all targets share enter:

1. as cumulants, from `LowRank`, in `_by_summaries`;
2. as bins of like residuals, which also serve the exact tail, in `_by_bins`;
3. one by one, in `_by_all_terms`. A run without a `LowRank` starts here, and the plain engine is the last resort.

The first two keep a gene's few largest residuals, its *outliers*, as terms of their own. Its *floor* is the size of
the largest residual that is left. `SharedFits` explains shared, added and replaced cells.
"""

import logging

import numpy as np

from pyspacrt.kernels.pairs import summarised as kernels
from pyspacrt.kernels.pairs.all_terms import OUTCOME, merged_terms, pairs_of_target
from pyspacrt.kernels.pairs.low_rank import MOST_BINS, take_outliers
from pyspacrt.kernels.pairs.pair_sums import NONZERO
from pyspacrt.models.families import Fit
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import FittedGenes, SharedFits
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.result import STATUSES
from pyspacrt.tails.sides import normal_log_pvalues, sided

_MOST_INHERITED_ERROR = 0.8 * ladder.FAST_ERROR
"""The bins take their mean and variance from the summaries, and may add FAST_ERROR. Together that stays under 1%."""
_LEAST_BINNING_ERROR = 1e-4
"""Relative, in the third cumulant. It is typical, so a smaller gap is taken for chance."""


class PairRoutes:
    """For a few genes, whose first is the gene `first` of the table's block."""

    def __init__(
        self, shared: SharedFits, genes: FittedGenes, first: int, table: PairTable, settings: TestSettings
    ) -> None:
        self._shared = shared
        self._genes = genes
        self._table = table
        self._first = first
        self._settings = settings
        self._options = settings.tail
        self._is_fast = self._options.uses_saddlepoint and not self._options.is_outward
        """The kernels give one tail, and an outward p-value needs two. Only a fast run is ever given a `LowRank`."""

    def test(self, rows: np.ndarray, low_rank: LowRank | None) -> None:
        """These rows of the table. It also completes their `count_statistic`."""
        left = [rows.size] * 3
        if low_rank and rows.size:
            rows, left[1] = self._by_summaries(rows, low_rank)
            left[2] = rows.size
        logging.getLogger("pyspacrt.pairs").debug("Pairs left before each route: %s", left)
        targets = self._table.pairs.target[rows]
        for target in np.unique(targets).tolist():
            self._by_all_terms(rows[targets == target], target, has_count_statistic=low_rank is not None)

    def _record(self, rows: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Store OUTCOME records. Returns which of the pairs need more."""
        out, options = self._table.outcomes, self._options
        s, variance, log_outer = outcomes["statistic"], outcomes["variance"], outcomes["log_tail"]
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(variance)
            z = s / sd
            skew = outcomes["third"] / (variance * sd)
            log_pvalue = sided(log_outer, s, options.alternative)
            is_needed = ladder.needs_exact(options, log_pvalue, z, skew)
        out.statistic[rows], out.z[rows], out.log_pvalue[rows] = s, z, log_pvalue
        out.error_scale[rows] = skew * (1 + np.abs(z))
        out.mark_tail(rows, options.formula)
        out.skip(rows[variance == 0], "degenerate")
        if options.tail == "checked":
            is_needed &= ~ladder.is_smooth(skew, outcomes["tilted_skew"], outcomes["damping"])
        return (np.isnan(log_outer) | is_needed) & (variance != 0)

    def _by_summaries(self, rows: np.ndarray, low_rank: LowRank) -> tuple[np.ndarray, int]:
        """From cumulants, and then from bins. Returns the rows left, and how many the first route left."""
        shared, table, n = self._shared, self._table, self._shared.design.n
        a, gene = self._genes.residuals, table.pairs.gene[rows] - self._first
        targets, places = np.unique(table.pairs.target[rows], return_inverse=True)
        cells = np.empty((len(a), kernels.OUTLIERS), np.int64)
        values = np.empty(cells.shape)
        # The outliers are zeroed for the summary, and then put back. The rows after `n` are the added cells.
        floors = np.array([take_outliers(a[k, :n], cells[k], values[k]) for k in range(len(a))])
        summaries, errors = low_rank.summaries(a, floors, targets)
        np.put_along_axis(a, cells, values, axis=1)
        columns = np.ascontiguousarray(shared.design.columns[:, cells].transpose(1, 0, 2))
        genes = kernels.Genes(a, values, cells, shared.batches[cells], columns, floors)
        pairs = kernels.Pairs(gene, targets[places], places)
        outcomes = np.zeros(rows.size, OUTCOME)
        given = summaries, errors, table.tested_sums[rows], ladder.FAST_ERROR
        kernels.series_pairs(genes, shared.entries, shared.coefficients, pairs, *given, outcomes)
        is_pending = self._record(rows, outcomes)
        pending = int(is_pending.sum())
        if self._settings.transform != "none":  # The fold change needs S of the raw counts too, so centre that sum.
            raw = self._genes.counts[:, :n] - self._genes.means[:, :n]
            table.count_statistic[rows] -= low_rank.means(raw, targets)[gene, places]
        if shared.is_replacing:  # The replaced cells would have to leave their bins, which all targets share.
            return rows[is_pending], pending
        chosen = np.flatnonzero(is_pending & (outcomes["error"] <= _MOST_INHERITED_ERROR))
        added = np.diff(shared.entries.ends) * shared.has_added_cells
        for run in in_blocks(chosen, kernels.OUTLIERS + 2 * MOST_BINS + added[pairs.target[chosen]]):
            parts = []
            for k in np.unique(gene[run]).tolist():
                its_targets = pairs.target[run[gene[run] == k]]
                a[k, cells[k]] = 0
                bins, sums = low_rank.bins(a[k, :n], floors[k], its_targets)
                a[k, cells[k]] = values[k]
                parts.append(
                    kernels.binned_terms(genes, k, shared.entries, shared.coefficients, its_targets, bins, sums)
                )
            terms, sizes = (np.ascontiguousarray(np.hstack(found)) for found in zip(*parts, strict=True))
            is_pending[run] = ~self._by_bins(
                rows[run], outcomes[run], floors[gene[run]], terms, np.append(0, np.cumsum(sizes))
            )
        return rows[is_pending], pending

    def _by_bins(
        self, rows: np.ndarray, outcomes: np.ndarray, floors: np.ndarray, terms: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """Returns which pairs are settled. How far the bins' cumulants are from the summaries' shows their error."""
        out = self._table.outcomes
        moments = np.empty((5, rows.size))
        kernels.binned_moments(terms, ends, moments)
        variance, third, fourth, mean_without_counts, variance_without_counts = moments
        rescaling = variance / outcomes["variance"]
        third_error = np.abs(third - rescaling**1.5 * outcomes["cumulant_3"]) + _LEAST_BINNING_ERROR * outcomes["third"]
        fourth_error = np.abs(fourth - rescaling**2 * outcomes["cumulant_4"])
        # The tilt is about S / V. Once it times a binned weight passes 4, higher cumulants' errors outgrow these two.
        largest_argument = np.maximum(outcomes["statistic"], 0) / outcomes["variance"] * floors
        errors = np.column_stack([third_error, fourth_error]) * (1 + (largest_argument / 4) ** 2)[:, None]
        weights, chances, copies = terms
        block = SumBlock(Bernoulli(chances), weights, ends, None, copies, errors)
        is_large = self._is_surely_large(rows, mean_without_counts, variance_without_counts)
        found = ladder.compiled_rungs(block, out.z[rows], self._options, self._options.fallback == "exact", is_large)
        is_settled = ~np.isnan(found.log_pvalue)
        out.log_pvalue[rows], out.tail[rows] = found.log_pvalue, found.tail
        # The status tells why the exact tail stands in for the saddlepoint. The p-value is sound.
        out.status[rows[is_settled & found.has_failed]] = STATUSES.index("out_of_range")
        return is_settled

    def _is_surely_large(self, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Whether a pair in which no treated cell has a count is unremarkable, and so hides no small p-value.

        Its sum then comes from the cells without a count alone, whose terms have this mean and variance.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.abs(self._table.tested_sums[rows] - mean) / np.sqrt(variance)
        is_usual = ladder.is_surely_large(np.exp(normal_log_pvalues(z, "greater")), self._options)
        return is_usual & (self._table.treated[rows, NONZERO] == 0)

    def _by_all_terms(self, rows: np.ndarray, target: int, has_count_statistic: bool) -> None:
        """One target's pairs."""
        shared, table, genes = self._shared, self._table, self._genes
        chances, n = shared.chances(target), shared.design.n
        gene = table.pairs.gene[rows] - self._first
        if self._settings.transform != "none" and not has_count_statistic:
            residuals = genes.counts[gene, :n] - genes.means[gene, :n]
            table.count_statistic[rows] -= residuals @ chances[:n]
        if self._is_fast:
            outcomes = np.zeros(rows.size, OUTCOME)
            given = shared.entries, target, table.tested_sums[rows], self._options.tail == "barndorff_nielsen"
            pairs_of_target(genes.residuals, gene, chances, *given, outcomes)
            is_pending = self._record(rows, outcomes)
            rows, gene = rows[is_pending], gene[is_pending]
        test = studentise_products if self._settings.test == "gcm" else resample_predictor
        for row, place in zip(rows.tolist(), gene.tolist(), strict=True):
            a = shared.terms(genes.residuals[place], target)
            if not (self._is_fast and self._is_checked(row, a, chances)):
                known = {"known": table.outcomes.log_pvalue[row]} if self._is_fast else {}
                x = shared.indicator(target)
                table.outcomes.put(row, test(x, Fit("binomial", chances), a, table.options(row), **known))

    def _is_checked(self, row: int, a: np.ndarray, chances: np.ndarray) -> bool:
        """Settle a pair whose saddlepoint is in doubt. False if it takes the plain engine."""
        out, options, rows = self._table.outcomes, self._options, np.array([row])
        if np.isnan(out.log_pvalue[row]):
            return False
        z, saddlepoint = out.z[rows], out.log_pvalue[rows]
        skew = out.error_scale[rows] / (1 + np.abs(z))
        if ladder.doubts(options, saddlepoint, z, skew).may_be_masked[0]:
            without_counts = np.minimum(a, 0)  # Such cells have negative residuals.
            mean = without_counts @ chances
            variance = without_counts**2 @ (chances * (1 - chances))
            if self._is_surely_large(rows, mean, variance)[0]:
                return True
        if options.tail != "checked":
            return False
        rough_tilt = out.z[row] ** 2 / (out.statistic[row] or 1)  # S / V
        weights, merged_chances, copies = merged_terms(a, chances, rough_tilt)
        block = SumBlock(Bernoulli(merged_chances), weights, copies=copies)
        found = ladder.compared_with_exact(block, np.zeros(1, int), z, skew, saddlepoint, 0.0, options)
        (log_pvalue,), (is_exact,) = found.log_pvalue, found.is_exact
        if is_exact and not np.isnan(log_pvalue):
            out.log_pvalue[row] = log_pvalue
            out.mark_tail(row, "exact")
        return not np.isnan(log_pvalue)
