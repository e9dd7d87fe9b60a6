"""The p-values of a few genes' pairs under shared fits, as a scan of the ladder (`tails.ladder`).

A saddlepoint costs a pair no more than its moments, so every pair climbs past the normal tail. The ladder then tries
these routes in turn, each on the pairs that the last one declined:

1. the saddlepoint that came with the moments;
2. in a summarised run, the sum without its decisive terms (`decisive_terms`), in each of the forms 1, 3 and 4;
3. the sum with its shared cells in bins, from the summary;
4. the sum with its terms merged, from a pass over all its cells.

The routes from 2 on serve only the tail "checked". What is left goes to the plain engine. `term_sums` builds the forms.
"""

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
"""A method of `TermSums` that yields some of the chosen pairs, a run at a time, with their sums in one form."""


class PairRoutes:
    """Tests these `rows` of the table. The `genes` begin with the gene `first` of its block.

    Here a *pair* is a position in `rows`.
    """

    def __init__(
        self,
        shared: SharedFits,
        genes: FittedGenes,
        first: int,
        table: PairTable,
        rows: np.ndarray,
        settings: TestSettings,
    ) -> None:
        self._shared = shared
        self._genes = genes
        self._table = table
        self._rows = rows
        self._settings = settings
        self._pairs = Pairs(
            gene=table.pairs.gene[rows] - first,
            target=table.pairs.target[rows],
            treated_sum=table.tested_sums[rows],
        )

    def test(self, low_rank: LowRank | None) -> None:
        """Store the outcomes, and complete the table's `count_statistic`.

        `low_rank` is the run's summary of the shared cells, if it has one. The generalised covariance measure (GCM) has
        a normal tail, and needs no route. For the other tests, `error_scale` is the Lyapunov ratio times 1 + |z|, and a
        sum without variance is degenerate.
        """
        out = self._table.outcomes
        rows = self._rows
        if not rows.size:
            return
        if self._settings.transform != "none":
            self._centre_raw_counts(low_rank)
        if self._settings.test == "gcm":
            for pair, row in enumerate(rows.tolist()):
                out.put(row, self._single_test(studentise_products, pair))
            return

        sums = TermSums(self._shared, low_rank, self._genes.residuals, self._pairs, self._settings.tail)
        out.statistic[rows] = sums.statistic
        out.z[rows] = sums.z
        out.error_scale[rows] = sums.skew * (1 + np.abs(sums.z))
        has_variance = sums.variance > 0
        out.skip(rows[~has_variance], "degenerate")
        self._climb(sums, np.flatnonzero(has_variance))

    def _climb(self, sums: TermSums, pairs: np.ndarray) -> None:
        """Find and store these pairs' p-values. The ladder's tests are positions in `pairs`."""
        options = self._settings.tail

        def plain(test: int) -> Result:
            return self._single_test(resample_predictor, pairs[test])

        routes = _FastRoutes(sums, pairs, are_counts=self._settings.transform == "none")
        scan = ladder.Scan(
            sums.z[pairs],
            sums.skew[pairs],
            plain,
            routes.in_order(),
            sum_z=routes.sum_z,
            settles_failures=options.fallback == "exact",
        )
        climbed = ladder.climb(scan, options, normal_below=0)
        rows = self._rows[pairs]
        self._table.outcomes.put_climbed(rows, climbed)
        self._table.outcomes.mark_failed_formulas(rows, climbed)

    def _single_test(self, test: Callable[..., Result], pair: int) -> Result:
        """Apply a single test of `procedures.predictor` to all of one pair's terms."""
        shared = self._shared
        gene = self._pairs.gene[pair]
        target = self._pairs.target[pair]
        a = shared.terms(self._genes.residuals[gene], target)
        treatment_fit = Fit("binomial", shared.chances(target))
        options = self._table.options(self._rows[pair])
        return test(shared.indicator(target), treatment_fit, a, options)

    def _centre_raw_counts(self, low_rank: LowRank | None) -> None:
        """Subtract the shared cells' sum of p (y - mean) from `count_statistic`, which makes it S of the raw counts.

        The fold change needs that S, also where a transform of the counts is tested.
        """
        shared = self._shared
        n_shared = shared.design.n
        raw_residuals = self._genes.counts[:, :n_shared] - self._genes.means[:, :n_shared]
        targets, places = np.unique(self._pairs.target, return_inverse=True)
        if low_rank:
            null_means = low_rank.means(raw_residuals, targets)
        else:
            by_target = [raw_residuals @ shared.chances(target)[:n_shared] for target in targets.tolist()]
            null_means = np.column_stack(by_target)
        self._table.count_statistic[self._rows] -= null_means[self._pairs.gene, places]


class _FastRoutes:
    """The ladder's routes for these `pairs` of the `whole` sums. The ladder's tests are positions in `pairs`.

    `are_counts` says whether the residuals are those of the raw counts.
    """

    def __init__(self, whole: TermSums, pairs: np.ndarray, are_counts: bool) -> None:
        self._whole = whole
        self._pairs = pairs
        self._are_counts = are_counts
        self._rests: Rests | None = None
        """The sums without their decisive terms, once a route has asked for them."""
        self.sum_z = whole.z[pairs]
        """For each test, the z of the sum that was last offered for it. The ladder reads it after each offer."""

    def in_order(self) -> list[ladder.Route]:
        """The routes that the run's tail can use, as the module's docstring lists them."""
        options = self._whole.options
        routes: list[ladder.Route] = []
        # The first kernels give one tail, and an outward p-value needs two.
        if not options.is_outward:
            routes.append(partial(self._whole_sums, TermSums.solved))
        if options.tail != "checked":
            return routes
        if self._whole.low_rank and options.fallback == "exact" and not options.is_outward:
            for form in (TermSums.solved, TermSums.binned, TermSums.merged):
                routes.append(partial(self._conditioned_sums, form))
        for form in (TermSums.binned, TermSums.merged):
            routes.append(partial(self._whole_sums, form))
        return routes

    def _whole_sums(self, form: _Form, tests: np.ndarray) -> Iterator[tuple[np.ndarray, ladder.Sums]]:
        """Offer these tests' sums of all their terms."""
        return self._offer(form, self._whole, self._pairs[tests], tests)

    def _conditioned_sums(self, form: _Form, tests: np.ndarray) -> Iterator[tuple[np.ndarray, ladder.Sums]]:
        """Offer the sums without their decisive terms, for those of these tests that have any."""
        pairs = self._pairs[tests]
        if self._rests is None:  # Later calls ask for some of the same pairs.
            self._rests = without_decisive_terms(self._whole, pairs, self._are_counts)
        places = self._rests.place[pairs]
        is_conditioned = places >= 0
        return self._offer(form, self._rests.sums, places[is_conditioned], tests[is_conditioned])

    def _offer(
        self, form: _Form, sums: TermSums, places: np.ndarray, tests: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ladder.Sums]]:
        """Yield runs of the `tests` with their sums in this form.

        `places` has each test's position among the `sums`. A form takes those in rising order, and may leave some out,
        which the ladder then offers to its next route. z is read after each run is built, since a form may refine it.
        """
        test_of_place = np.zeros(sums.z.size, int)
        test_of_place[places] = tests
        for run, block in form(sums, np.sort(places)):
            offered = test_of_place[run]
            self.sum_z[offered] = sums.z[run]
            yield offered, block
