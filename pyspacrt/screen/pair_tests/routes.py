"""A few genes' pairs as a scan of the ladder. A saddlepoint costs a pair no more than its moments, so all climb."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from pyspacrt.models.families import Fit
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.screen.pair_tests.decisive_terms import Rests, without_decisive_terms
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import FittedGenes, SharedFits
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.screen.pair_tests.term_sums import Pairs, TermSums
from pyspacrt.tails import ladder
from pyspacrt.tails.result import Result

_Form = Callable[[TermSums, np.ndarray], Iterable[tuple[np.ndarray, ladder.Sums]]]


class PairRoutes:
    """For these rows of the table. `genes` begin with the gene `first` of its block."""

    def __init__(
        self,
        shared: SharedFits,
        genes: FittedGenes,
        first: int,
        table: PairTable,
        rows: np.ndarray,
        settings: TestSettings,
    ) -> None:
        self._shared, self._genes, self._table, self._rows, self._settings = shared, genes, table, rows, settings
        self._pairs = Pairs(table.pairs.gene[rows] - first, table.pairs.target[rows], table.tested_sums[rows])
        self._rests: Rests | None = None

    def test(self, low_rank: LowRank | None) -> None:
        """Store the outcomes, and complete the table's `count_statistic`."""
        out, rows = self._table.outcomes, self._rows
        if not rows.size:
            return
        if self._settings.transform != "none":
            self._centre_raw_counts(low_rank)
        if self._settings.test == "gcm":
            for pair, row in enumerate(rows.tolist()):
                out.put(row, self._single_test(studentise_products, pair))
            return
        sums = TermSums(self._shared, low_rank, self._genes.residuals, self._pairs, self._settings.tail)
        out.statistic[rows], out.z[rows] = sums.statistic, sums.z
        out.error_scale[rows] = sums.skew * (1 + np.abs(sums.z))
        out.skip(rows[~(sums.variance > 0)], "degenerate")
        self._climb(sums, np.flatnonzero(sums.variance > 0))

    def _climb(self, whole: TermSums, pairs: np.ndarray) -> None:
        options, out = self._settings.tail, self._table.outcomes
        sum_z = whole.z[pairs]

        def route(form: _Form, of_rests: bool, tests: np.ndarray) -> Iterator[tuple[np.ndarray, ladder.Sums]]:
            sums, places = self._rests_of(whole, pairs[tests]) if of_rests else (whole, pairs[tests])
            test_of = np.zeros(sums.z.size, int)
            test_of[places[places >= 0]] = tests[places >= 0]
            for run, block in form(sums, np.sort(places[places >= 0])):
                sum_z[test_of[run]] = sums.z[run]
                yield test_of[run], block

        # The first kernels give one tail, and an outward p-value needs two.
        routes = [] if options.is_outward else [partial(route, TermSums.found, False)]
        if options.tail == "checked":
            if whole.low_rank and options.fallback == "exact" and not options.is_outward:
                routes += [partial(route, form, True) for form in (TermSums.found, TermSums.binned, TermSums.merged)]
            routes += [partial(route, form, False) for form in (TermSums.binned, TermSums.merged)]
        scan = ladder.Scan(
            whole.z[pairs],
            whole.skew[pairs],
            lambda test: self._single_test(resample_predictor, pairs[test]),
            routes,
            sum_z=sum_z,
            settles_failures=options.fallback == "exact",
        )
        climbed = ladder.climb(scan, options, normal_below=0)
        out.put_climbed(self._rows[pairs], climbed)
        out.mark_failed_formulas(self._rows[pairs], climbed)

    def _rests_of(self, whole: TermSums, pairs: np.ndarray) -> tuple[TermSums, np.ndarray]:
        """The sums without their decisive terms, and these pairs' places there, or -1. Later calls ask for fewer."""
        if self._rests is None:
            self._rests = without_decisive_terms(whole, pairs, self._settings.transform == "none")
        return self._rests.sums, self._rests.place[pairs]

    def _single_test(self, test: Callable[..., Result], pair: int) -> Result:
        shared, target = self._shared, self._pairs.target[pair]
        a = shared.terms(self._genes.residuals[self._pairs.gene[pair]], target)
        fit = Fit("binomial", shared.chances(target))
        return test(shared.indicator(target), fit, a, self._table.options(self._rows[pair]))

    def _centre_raw_counts(self, low_rank: LowRank | None) -> None:
        """The fold change needs S of the raw counts, also where a transform of them is tested."""
        shared, n = self._shared, self._shared.design.n
        raw = self._genes.counts[:, :n] - self._genes.means[:, :n]
        targets, places = np.unique(self._pairs.target, return_inverse=True)
        if low_rank:
            means = low_rank.means(raw, targets)
        else:
            means = np.column_stack([raw @ shared.chances(target)[:n] for target in targets.tolist()])
        self._table.count_statistic[self._rows] -= means[self._pairs.gene, places]
