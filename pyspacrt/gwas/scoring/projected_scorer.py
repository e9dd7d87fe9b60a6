"""The scorer for every method whose law is the same for all variants.

A variant's score is S = sum_i a_i (W_i - E W_i). The W_i are the people's outcomes, and a is the genotype less its fit
on the covariates. Under the null the W_i are redrawn from the trait's law, and a stays fixed. For each batch:

1. `Projector` gives every S and its variance V, from sums over the carriers.
2. `_scores` turns those into z, and bounds the skew, which says how far to trust the normal tail.
3. `_climbed` hands both to the ladder, with the ways to build a sum's terms for the variants that need more.
4. `Effects` estimates each beta.

`Null` describes the trait's fields, such as `cross` for relatives. `Projected` describes each variant's sums. Its
`extra` is here the sum of g^2 times each person's third absolute moment.
"""

import contextlib
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.local_variance import LocalVariance
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants, one_if_equal
from pyspacrt.gwas.scoring.scorer import Scorer, testable_projections
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.gwas.scoring.variant_sums import VariantSums
from pyspacrt.kernels.variants.carrier_sums import MEMBER
from pyspacrt.kernels.variants.carriers import signed_sums
from pyspacrt.models.newton import FitError
from pyspacrt.procedures.fastspa import carriers_for_shortcut, spatest_result
from pyspacrt.scan.outcomes import Outcomes, ScanOptions
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.merged_sums import LEAST_TERMS
from pyspacrt.tails.approximate.near_normal import NearNormal
from pyspacrt.tails.approximate.sum_block import in_blocks
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws.heavy_tables import core_spreads
from pyspacrt.tails.laws.standard import Empirical, Normal, _CountLaw
from pyspacrt.tails.laws.stratified import Stratified
from pyspacrt.tails.result import Result

_CATEGORY_LIMITS = {1: [], 2: [20.5], 8: [1.5, 2.5, 3.5, 4.5, 5.5, 10.5, 20.5]}
"""SAIGE's allele-count categories, by how many variance ratios there are."""
# The study `genetics` checks the level that the next limits give.
_FADING_EVENTS = np.log([2.5, 10])
"""Between these numbers of expected events among the carriers, a variance ratio goes from unused to used in full."""
_CLUSTERED_EVENTS = np.log([5, 50])
"""The same for the negative covariance of related carriers."""
_SKEW_MARGIN = 1.05
"""The skew is found from the carriers alone, and this allows for the others' small weights."""
_DRAWS = 4.0 ** np.arange(7)
_CLUSTERS_BELOW = 0.02
"""Under this, a rare variant's p-value is the larger of those from single carriers and from clusters."""


class _Scores(NamedTuple):
    """For each variant."""

    projected: Projected
    ratio: np.ndarray
    z: np.ndarray
    skew: np.ndarray
    """At least the sum's Lyapunov ratio."""
    log_events: np.ndarray
    """The carriers' information, as a number of expected events."""


class ProjectedScorer(Scorer):
    """Scores, tails and effects, each at the cost of the variant's carriers."""

    def __init__(self, null: Null, n_file: int) -> None:
        self._null = null
        information, third = null.law.variance, null.law._third_moment
        score = null.residual
        if np.ndim(null.factor):
            information, third, score = information * null.factor**2, third * null.factor**3, score * null.factor
        weights = one_if_equal(information), one_if_equal(third)
        self._projector = Projector(null.samples, n_file, null.regressors, score, *weights, null.cross)
        super().__init__(self._projector)
        self.sums_counts = isinstance(null.law, _CountLaw | Normal)
        self._sums = VariantSums(null, self._projector)
        self._local = LocalVariance(self._projector, score) if null.has_local_variance else None

    @cached_property
    def effects(self) -> Effects:
        """Where the test's score is that of the effect's own likelihood, the two share their sums and summaries."""
        shared = (self._projector, self._sums.crowd) if self._null.tests_effects_score else None
        return Effects(self._null.effects, self._projector.n_file, shared)

    def third_cumulants(self) -> np.ndarray:
        return np.broadcast_to(self._null.law._cumulants()[3] * self._null.factor**3, self._null.residual.size)

    @cached_property
    def term_laws(self) -> TermLaws:
        return TermLaws(self._projector, self._null.law, self._null.factor, self._null.clusters)

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        return [self._projector, self.effects.projector] if settings.effect_size == "fitted" else [self._projector]

    def variances(self, variants: Variants) -> np.ndarray:
        """Of their scores, without relatives."""
        projected = self._projector.project(variants)
        return projected.variance * (self._local.ratios(variants, projected) if self._local else 1)

    def test_some(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Those that another scorer of the same samples has passed on."""
        if variants.places.size:
            self._test(batch, variants, settings, table)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        out, options = table.outcomes, settings.tail
        variants, projected = testable_projections(self._projector, variants, out)
        rows = variants.places
        scores = self._scores(variants, projected, table.minor_count[rows])
        out.statistic[rows], out.z[rows] = projected.score, scores.z
        table.variance[rows] = scores.ratio * projected.variance
        table.skew[rows] = scores.skew
        out.put_climbed(rows, self._climbed(batch, variants, scores, settings))
        if settings.effect_size == "none":
            return
        if self._null.clusters is not None:
            self._allow_for_clusters(variants, scores, options, out)
        by_firth = np.exp(out.log_pvalue[rows]) < settings.firth_below
        if settings.effect_size == "fitted":
            table.put_effects(rows, self.effects.estimate(variants, projected, by_firth), settings)
        else:
            self._one_step(variants, scores.ratio * projected.variance, by_firth, rows, settings, table)

    def _scores(self, variants: Variants, projected: Projected, minor_counts: np.ndarray) -> _Scores:
        """z = S / sqrt(ratio V), where the ratio allows for relatives and local variance; and each sum's skew."""
        # Events with Poisson counts have a skew of 1 / sqrt(their number), which gives that number for any law.
        log_events = np.log(projected.independent**3 / projected.extra**2)
        ratio = self._variance_ratios(projected, minor_counts, log_events)
        if self._local is not None:
            ratio = ratio * self._local.ratios(variants, projected)
        z = projected.score / np.sqrt(ratio * projected.variance)
        # For calls of 1 and 2, g^3 = 3 g^2 - 2 g. So the sum of |g|^3 over that of g^2 follows from two known sums.
        # g is the difference from the commonest call, so it may be negative. For dosages this is only approximate.
        sums = variants.products.of(self._projector)
        linear, square = sums.linear[variants.places, MEMBER], sums.square[variants.places, MEMBER]
        typical_genotype = np.clip(3 - 2 * np.abs(linear) / square, 1, 2)
        skew = _SKEW_MARGIN * typical_genotype * projected.extra / projected.variance**1.5
        return _Scores(projected, ratio, z, skew, log_events)

    def _variance_ratios(self, projected: Projected, minor_counts: np.ndarray, log_events: np.ndarray) -> np.ndarray:
        """Each score's variance over V. It is 1 without relatives.

        Relatives can make it less than 1. Except in a published law, that gain *fades* as a variant gets rarer.
        """
        null = self._null
        category = np.searchsorted(_CATEGORY_LIMITS[len(null.variance_ratios)], minor_counts)
        ratio = np.array(null.variance_ratios)[category]
        if null.fades_ratio:
            commonness = np.interp(log_events, _FADING_EVENTS, [0, 1])
            ratio = np.maximum(ratio, ratio**commonness)
        if null.cross is not None and null.fades_cross:
            # Relatives' scores partly cancel, but their outcomes also cluster, which lengthens a rare variant's tail.
            share_left = np.minimum(projected.unadjusted / projected.independent, 1)
            rarity = np.interp(log_events, _CLUSTERED_EVENTS, [1, 0])
            return ratio * share_left**-rarity
        return ratio

    def _climbed(self, batch: Batch, variants: Variants, scores: _Scores, settings: VariantSettings) -> ladder.Climbed:
        options = self._tail_for_this_law(settings.tail)
        scan = ladder.Scan(
            scores.z,
            scores.skew,
            plain=partial(self._plain, batch, variants, scores, replace(settings, tail=options)),
            chance_as_extreme=partial(self._chance_as_extreme, variants, scores.z, options),
        )
        # SPAtest's conventions, and its normal term for the non-carriers, exist only in the plain engine.
        is_compiled = not self._null.spatest_rules and settings.noncarriers == "exact"
        if is_compiled and options.tail != "normal":
            routes = self._routes(variants, scores, options)
            scan = scan._replace(
                routes=routes,
                normal_error=self._normal_error(variants, scores, options),
                core_z=self._core_z(variants, scores.projected),
                is_plain_too_slow=bool(self._null.law._whole_tables) and self._null.residual.size >= LEAST_TERMS,
            )
        return ladder.climb(scan, options, settings.normal_below)

    def _tail_for_this_law(self, options: ScanOptions) -> ScanOptions:
        if isinstance(self._null.law, Normal) and options.tail != "monte_carlo":
            return replace(options, tail="normal")  # That is exact for a sum of normal terms.
        if self._null.spatest_rules and options.tail == "checked":
            return replace(options, tail="saddlepoint")  # As SPAtest itself has it.
        return options

    def _routes(self, variants: Variants, scores: _Scores, options: ScanOptions) -> list[ladder.Route]:
        """The cheapest first. Only the default tail allows the 1% that summarising the non-carriers can cost."""
        slopes = scores.projected.slopes
        of_everyone = partial(self._sums.of_everyone, variants, slopes)
        if options.tail != "checked":
            return [of_everyone]
        merged = partial(self._sums.merged, variants, slopes, scores.z)
        return [partial(self._sums.summarised, variants, slopes), merged, of_everyone]

    def _plain(self, batch: Batch, variants: Variants, scores: _Scores, settings: VariantSettings, k: int) -> Result:
        """Variant k's test by the plain engine, from everyone's terms."""
        null, options = self._null, settings.tail
        carriers = None
        if null.spatest_rules or settings.noncarriers == "normal":
            g = self._projector.genotype(variants, k) + batch.coded.base[variants.places[k]]
            carriers = carriers_for_shortcut(2 - g if g.mean() > 1 else g)
        total = self._sums.total(variants, scores.projected.slopes, k, carriers)
        s = scores.z[k] * total.sd * total.unit  # The score with this z under the law, whatever the variance ratio.
        if null.spatest_rules and options.is_outward and options.tail in ("saddlepoint", "barndorff_nielsen"):
            return spatest_result(total, s, options)

        def observed_terms() -> np.ndarray:
            return self._sums.weights(variants, scores.projected.slopes, np.array([k]))[0] * null.residual

        # For a law that is a table of residuals, `auto` has already found the saddlepoint wanting on a compiled route.
        # To find it again here would take seconds.
        exactly = options.tail == "auto" and carriers is None and not isinstance(total.law, _CountLaw)
        return evaluate(total, s, options.for_test(batch.ids[variants.places[k]]), observed_terms, exactly=exactly)

    @cached_property
    def _core_spreads(self) -> np.ndarray | None:
        """For each number of _DRAWS, the least of any stratum. None unless the residuals are redrawn."""
        tables = self._null.law._whole_tables
        return np.min([core_spreads(table, _DRAWS) for table in tables], axis=0) if tables else None

    def _core_z(self, variants: Variants, projected: Projected) -> np.ndarray | None:
        if self._core_spreads is None:
            return None
        sums = variants.products.of(self._projector)
        # The adjusted genotypes' sum of squares, if the covariates explain the same share with weights and without.
        squares = sums.square[variants.places, MEMBER] * projected.variance / projected.independent
        # No genotype is over 2, so there are at least a quarter as many draws as that.
        spreads = self._core_spreads[np.searchsorted(_DRAWS[1:], squares / 4)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(projected.score / (spreads * np.sqrt(squares)), nan=np.inf)

    @cached_property
    def _near_normal(self) -> NearNormal | None:
        law = self._null.law
        if self._null.cross is not None or not isinstance(law, Stratified | Empirical):
            return None
        return NearNormal(law._laws if isinstance(law, Stratified) else [law])

    def _normal_error(self, variants: Variants, scores: _Scores, options: ScanOptions) -> np.ndarray:
        """An estimate from above of each normal p-value's relative error; infinite where there is none."""
        if self._near_normal is None:
            return np.full(scores.z.size, np.inf)
        # A weight is a genotype less its fit. Less the mean alone, it is no larger than the largest genotype.
        squares = variants.products.of(self._projector).square[variants.places, MEMBER]
        largest = np.minimum(np.sqrt(squares), 2) + self._projector.largest_centred_fits(scores.projected.slopes)
        return self._near_normal.error(scores.z, largest / np.sqrt(scores.projected.variance), options.is_outward)

    def _allow_for_clusters(self, variants: Variants, scores: _Scores, options: ScanOptions, out: Outcomes) -> None:
        """Keep the larger of a rare variant's p-value and the one with each cluster of related carriers as one term."""
        clusters = self._null.clusters
        assert clusters is not None
        rows = variants.places
        is_small = out.is_refined(rows) & (out.log_pvalue[rows] < math.log(_CLUSTERS_BELOW))
        for k in np.flatnonzero(is_small & (scores.log_events < _CLUSTERED_EVENTS[1])).tolist():
            carriers = np.flatnonzero(np.abs(self._projector.genotype(variants, k)) >= 0.5)
            if not clusters.are_related(carriers):
                continue
            a = self._sums.weights(variants, scores.projected.slopes, np.array([k]))[0]
            law, weights, s = clusters.merged(a, carriers)
            found = evaluate(WeightedSum(law, weights), s, options.for_test("clusters"), exactly=options.is_checking)
            if found.log_pvalue > out.log_pvalue[rows[k]]:
                out.put(rows[k], replace(found, statistic=out.statistic[rows[k]], z=scores.z[k]))

    @cached_property
    def _log_tails(self) -> np.ndarray:
        """Genotyped samples x 2: the log chance of a residual as low as theirs, and as high."""
        logs = np.log(np.maximum(self._null.law._term_tails(self._null.residual), 1e-300))
        return np.column_stack([np.bincount(self._null.samples, side, self._projector.n_file) for side in logs])

    def _chance_as_extreme(
        self, variants: Variants, z: np.ndarray, options: ScanOptions, tests: np.ndarray
    ) -> np.ndarray:
        """That every carrier's residual is at least as far to the tested side as it is."""
        sums = []
        for run in in_blocks(tests, variants.carrier_counts(tests)):
            sums.append(signed_sums(variants.genotypes.listed(variants.places[run]).arrays, self._log_tails))
        lower, upper = np.exp(np.concatenate(sums).T)
        if options.is_outward:
            return np.where(z[tests] > 0, upper, lower)
        return {"less": lower, "greater": upper, "two-sided": np.minimum(lower, upper)}[options.alternative]

    def _one_step(
        self,
        variants: Variants,
        variance: np.ndarray,
        by_firth: np.ndarray,
        rows: np.ndarray,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        """S / V, or Firth's estimate with its Wald error."""
        null = self._null
        unit = null.effects.unit if null.tests_effects_score and null.effects.curve is None else 1.0
        table.one_step(rows, variance, unit, settings, self.effects.degrees_of_freedom)
        # With random effects fixed, Firth's fit does not know of relatives. The common variants' ratio does.
        ratio = null.variance_ratios[-1]
        for k in np.flatnonzero(by_firth & null.effects.is_logistic).tolist():
            with contextlib.suppress(FitError):
                beta, error = self.effects.firth(self._projector.genotype(variants, k))
                table.beta[rows[k]] = beta / ratio
                table.standard_error[rows[k]] = error / math.sqrt(ratio)
