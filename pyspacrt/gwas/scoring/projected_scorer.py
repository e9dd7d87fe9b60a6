"""The score test of every method whose null distribution is the same for all variants.

Those include GLM-RR, fastSPA (Dey et al. 2017), SPACox and the mixed models; docs/methods.md defines them. A variant's
score is

    S = sum_i a_i (W_i - E W_i).

The W_i are the samples' outcomes, and a is the genotype less its fit on the covariates. Under the null the W_i are
resampled from the trait's null distribution, and a stays fixed. For each batch:

1. `Projector` gives every S and its variance V, from sums over the carriers.
2. `_scores` turns those into z, and bounds the Lyapunov ratio, which says how far to trust the normal tail.
3. `_p_values` hands both to the ladder, with the routes to a sum's terms for the variants that need more.
4. `Effects` estimates each beta.

`Null` describes the trait's fields, such as `cross` for relatives. `Projected` describes each variant's sums. Its
`extra` is here the sum of g^2 times each sample's third absolute moment.
"""

import contextlib
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.null_models.effect_model import EffectModel
from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.effects import Effects, SharedWithTest
from pyspacrt.gwas.scoring.local_variance import LocalVariance
from pyspacrt.gwas.scoring.product import SampleTable
from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants, one_if_equal
from pyspacrt.gwas.scoring.scorer import Scorer, testable_projections
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.gwas.scoring.variance_ratios import CLUSTERED_EVENTS, variance_ratios
from pyspacrt.gwas.scoring.variant_sums import VariantSums
from pyspacrt.kernels.variants.carriers import signed_sums
from pyspacrt.kernels.variants.table_layout import MEMBER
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

_SKEW_MARGIN = 1.05
"""The Lyapunov ratio is found from the carriers alone, and this allows for the non-carriers' small weights."""
_LARGEST_GENOTYPE = 2
_DRAWS = 4.0 ** np.arange(7)
"""The numbers of terms, 1 to 4,096, for which the residuals' winsorised standard deviation is tabulated."""
_CLUSTERS_BELOW = 0.02
"""Under this, a rare variant's p-value is the larger of those from single carriers and from clusters."""
_LEAST_CARRIED = 0.5
"""For the clusters, a sample is a carrier if it differs from the base by at least this dosage."""


class _Scores(NamedTuple):
    """The tests before any tail is found. Each array has one entry for each variant."""

    projected: Projected
    ratio: np.ndarray
    """The score's variance over `projected.variance`."""
    z: np.ndarray
    skew: np.ndarray
    """At least the sum's Lyapunov ratio."""
    log_events: np.ndarray
    """The log of the carriers' information, as a number of expected events."""


class ProjectedScorer(Scorer):
    """Scores, tails and effect sizes under one null model, each at the cost of the variant's carriers."""

    def __init__(self, null: Null, n_file: int) -> None:
        self._null = null
        # Each row's term, for a genotype of 1: its observed value, variance and third absolute moment.
        score = null.residual
        information = null.law.variance
        third_moment = null.law._third_moment
        if np.ndim(null.factor):
            score = score * null.factor
            information = information * null.factor**2
            third_moment = third_moment * null.factor**3

        self._projector = Projector(
            null.samples,
            n_file,
            null.regressors,
            score,
            information=one_if_equal(information),
            extra=one_if_equal(third_moment),
            cross=null.cross,
        )
        super().__init__(self._projector)
        self.sums_counts = isinstance(null.law, _CountLaw | Normal)
        self._sums = VariantSums(null, self._projector)
        self._local = LocalVariance(self._projector, score) if null.has_local_variance else None

    @cached_property
    def effects(self) -> Effects:
        """The estimator of effect sizes. If the test's score is that of its likelihood, the two share their sums."""
        shared = None
        if self._null.tests_effects_score:
            shared = SharedWithTest(self._projector, self._sums.noncarriers)
        return Effects(self._null.effects, self._projector.n_file, shared)

    def third_cumulants(self) -> np.ndarray:
        null = self._null
        third_cumulants = null.law._cumulants()[3] * null.factor**3
        return np.broadcast_to(third_cumulants, null.residual.size)

    @property
    def effect_model(self) -> EffectModel:
        return self._null.effects

    @cached_property
    def term_laws(self) -> TermLaws:
        null = self._null
        return TermLaws(self._projector, null.law, null.factor, null.clusters)

    def tables(self, settings: VariantSettings) -> list[SampleTable]:
        if settings.effect_size == "fitted":
            return [self._projector, self.effects.projector]
        return [self._projector]

    def variances(self, variants: Variants) -> np.ndarray:
        """The variances of these variants' scores, with the local correction but without a ratio for relatives."""
        projected = self._projector.project(variants)
        if self._local is None:
            return projected.variance
        return projected.variance * self._local.ratios(variants, projected)

    def test_some(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Test the variants that another scorer of the same samples has passed on. They have passed its filters."""
        if variants.places.size:
            self._test(batch, variants, settings, table)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """The module's four steps.

        Between the last two, a rare variant's p-value may be raised for related carriers. The effect sizes come last,
        since the p-value decides which get Firth's estimate, and gives most of their standard errors.
        """
        out = table.outcomes
        variants, projected = testable_projections(self._projector, variants, out)
        rows = variants.places
        scores = self._scores(variants, projected, table.minor_count[rows])
        variance = scores.ratio * projected.variance
        out.statistic[rows] = projected.score
        out.z[rows] = scores.z
        table.variance[rows] = variance
        table.skew[rows] = scores.skew
        out.put_climbed(rows, self._p_values(batch, variants, scores, settings))
        if settings.effect_size == "none":  # A rough test, which only chooses those that `max_p` could keep.
            return
        if self._null.clusters is not None:
            self._allow_for_clusters(variants, scores, settings.tail, out)

        by_firth = settings.needs_firth(out.log_pvalue[rows])
        if settings.effect_size == "fitted":
            estimates = self.effects.estimate(variants, projected, by_firth)
            table.put_effects(rows, estimates, settings)
        else:
            self._one_step_effects(variants, variance, by_firth, settings, table)

    def _scores(self, variants: Variants, projected: Projected, minor_counts: np.ndarray) -> _Scores:
        """z = S / sqrt(ratio V), where the ratio allows for relatives and local variance; and the Lyapunov ratios.

        The Lyapunov ratio is sum |a|^3 E|W - E W|^3 / V^1.5. The carriers' unadjusted genotypes stand in for a.
        """
        # Events with Poisson counts have a Lyapunov ratio of 1 / sqrt(their number), which defines that for any law.
        log_events = np.log(projected.independent**3 / projected.extra**2)
        ratio = variance_ratios(self._null, projected, minor_counts, log_events)
        if self._local is not None:
            ratio = ratio * self._local.ratios(variants, projected)
        z = projected.score / np.sqrt(ratio * projected.variance)

        # The Lyapunov ratio needs the third moments times |g|^3, and `extra` has them times g^2.
        # For calls of 1 and 2, g^3 = 3 g^2 - 2 g. So the sum of |g|^3 over that of g^2 follows from two known sums.
        # g is the difference from the commonest call, so it may be negative. For dosages this is only approximate.
        sums = variants.products.of(self._projector)
        total = sums.linear[variants.places, MEMBER]
        squares = sums.square[variants.places, MEMBER]
        typical_genotype = np.clip(3 - 2 * np.abs(total) / squares, 1, _LARGEST_GENOTYPE)
        skew = _SKEW_MARGIN * typical_genotype * projected.extra / projected.variance**1.5
        return _Scores(projected, ratio, z, skew, log_events)

    def _p_values(self, batch: Batch, variants: Variants, scores: _Scores, settings: VariantSettings) -> ladder.Climbed:
        """Let the ladder choose each variant's tail: normal, saddlepoint or exact.

        The ladder holds the thresholds. It gets each test's z and Lyapunov ratio, and functions that build the sums of
        the few tests for which the normal tail will not do.
        """
        null = self._null
        options = self._tail_for_this_law(settings.tail)
        scan = ladder.Scan(
            scores.z,
            scores.skew,
            plain=partial(self._plain, batch, variants, scores, replace(settings, tail=options)),
            chance_as_extreme=partial(self._chance_as_extreme, variants, scores.z, options),
        )
        # SPAtest's conventions, and its normal term for the non-carriers, exist only in the plain engine.
        has_fast_routes = not null.spatest_rules and settings.noncarriers == "exact"
        if has_fast_routes and options.tail != "normal":
            resamples_residuals = bool(null.law._whole_tables)
            scan = scan._replace(
                routes=self._routes(variants, scores, options),
                normal_error=self._normal_error(variants, scores, options),
                core_z=self._core_z(variants, scores.projected),
                is_plain_too_slow=resamples_residuals and null.residual.size >= LEAST_TERMS,
            )
        return ladder.climb(scan, options, settings.normal_below)

    def _tail_for_this_law(self, options: ScanOptions) -> ScanOptions:
        """The options, with the tail changed where the null model settles it."""
        if isinstance(self._null.law, Normal) and options.tail != "monte_carlo":
            return replace(options, tail="normal")  # That is exact for a sum of normal terms.
        if self._null.spatest_rules and options.tail == "checked":
            return replace(options, tail="saddlepoint")  # As SPAtest itself has it.
        return options

    def _routes(self, variants: Variants, scores: _Scores, options: ScanOptions) -> list[ladder.Route]:
        """The routes to a sum's terms, the cheapest first.

        Only the default tail allows the 1% that summarising the non-carriers can cost.
        """
        slopes = scores.projected.slopes
        in_full = partial(self._sums.in_full, variants, slopes)
        if options.tail != "checked":
            return [in_full]
        from_carriers = partial(self._sums.from_carriers, variants, slopes)
        merged = partial(self._sums.merged, variants, slopes, scores.z)
        return [from_carriers, merged, in_full]

    def _plain(self, batch: Batch, variants: Variants, scores: _Scores, settings: VariantSettings, k: int) -> Result:
        """Variant k's test by the plain engine, from all samples' terms.

        This is the last resort, for a test that every route has declined, and the only one for fastSPA's conventions.
        """
        null = self._null
        options = settings.tail
        slopes = scores.projected.slopes
        place = variants.places[k]

        # fastSPA's shortcut lists the carriers of the minor allele, and makes one normal term of the others.
        carriers = None
        if null.spatest_rules or settings.noncarriers == "normal":
            dosages = self._projector.genotype(variants, k) + batch.coded.base[place]
            minor_dosages = 2 - dosages if dosages.mean() > 1 else dosages
            carriers = carriers_for_shortcut(minor_dosages)

        total = self._sums.weighted_sum(variants, slopes, k, carriers)
        s = scores.z[k] * total.sd * total.unit  # The score with this z under the law, whatever the variance ratio.
        if null.spatest_rules and options.is_outward and options.tail in ("saddlepoint", "barndorff_nielsen"):
            return spatest_result(total, s, options)

        def observed_terms() -> np.ndarray:
            return self._sums.weights_of_one(variants, slopes, k) * null.residual

        # For a law that is a table of residuals, `auto` has already found the saddlepoint wanting on a compiled route.
        # To find it again here would take seconds.
        exactly = options.tail == "auto" and carriers is None and not isinstance(total.law, _CountLaw)
        return evaluate(total, s, options.for_test(batch.ids[place]), observed_terms, exactly=exactly)

    @cached_property
    def _core_spreads(self) -> np.ndarray | None:
        """For each of _DRAWS, the least winsorised standard deviation of any stratum's residuals.

        None unless the residuals are resampled.
        """
        tables = self._null.law._whole_tables
        if not tables:
            return None
        by_stratum = [core_spreads(table, _DRAWS) for table in tables]
        return np.min(by_stratum, axis=0)

    def _core_z(self, variants: Variants, projected: Projected) -> np.ndarray | None:
        """Each score over a lower bound on the standard deviation that its sum has without outlying residuals.

        Outliers can hold most of the variance, so that an extreme score has a modest z. The ladder tells that by this.
        None unless the residuals are resampled.
        """
        if self._core_spreads is None:
            return None
        sums = variants.products.of(self._projector)
        # The adjusted genotypes' sum of squares, if the covariates explain the same share with weights and without.
        squares = sums.square[variants.places, MEMBER] * projected.variance / projected.independent
        # No genotype is over 2, so there are at least a quarter as many draws as that.
        least_draws = squares / _LARGEST_GENOTYPE**2
        spreads = self._core_spreads[np.searchsorted(_DRAWS[1:], least_draws)]
        with np.errstate(divide="ignore", invalid="ignore"):
            core_z = projected.score / (spreads * np.sqrt(squares))
            return np.nan_to_num(core_z, nan=np.inf)

    @cached_property
    def _near_normal(self) -> NearNormal | None:
        """None unless the terms are resampled residuals, of samples whose scores are uncorrelated."""
        law = self._null.law
        if self._null.cross is not None or not isinstance(law, Stratified | Empirical):
            return None
        return NearNormal(law._laws if isinstance(law, Stratified) else [law])

    def _normal_error(self, variants: Variants, scores: _Scores, options: ScanOptions) -> np.ndarray:
        """An estimate from above of each normal p-value's relative error; infinite where there is none.

        It depends on the largest |weight| over the sum's standard deviation.
        """
        if self._near_normal is None:
            return np.full(scores.z.size, np.inf)
        projected = scores.projected
        # A weight is a genotype less its fit. Less the mean alone, it is no larger than the largest genotype.
        squares = variants.products.of(self._projector).square[variants.places, MEMBER]
        largest_genotype = np.minimum(np.sqrt(squares), _LARGEST_GENOTYPE)
        largest_weight = largest_genotype + self._projector.largest_centred_fits(projected.slopes)
        largest_share = largest_weight / np.sqrt(projected.variance)
        return self._near_normal.error(scores.z, largest_share, options.is_outward)

    def _allow_for_clusters(self, variants: Variants, scores: _Scores, options: ScanOptions, out: Outcomes) -> None:
        """Keep the larger of a rare variant's p-value and the one with each cluster of related carriers as one term.

        Only small p-values that came from a saddlepoint or an exact tail are tested again. `out` is changed in place.
        """
        clusters = self._null.clusters
        assert clusters is not None
        rows = variants.places
        is_small = out.is_refined(rows) & (out.log_pvalue[rows] < math.log(_CLUSTERS_BELOW))
        is_rare = scores.log_events < CLUSTERED_EVENTS[1]
        for k in np.flatnonzero(is_small & is_rare).tolist():
            genotype = self._projector.genotype(variants, k)
            carriers = np.flatnonzero(np.abs(genotype) >= _LEAST_CARRIED)
            if not clusters.are_related(carriers):
                continue
            a = self._sums.weights_of_one(variants, scores.projected.slopes, k)
            law, weights, s = clusters.merged(a, carriers)
            total = WeightedSum(law, weights)
            clustered = evaluate(total, s, options.for_test("clusters"), exactly=options.is_checking)
            row = rows[k]
            if clustered.log_pvalue > out.log_pvalue[row]:
                # The reported score and z stay those of the single carriers.
                out.put(row, replace(clustered, statistic=out.statistic[row], z=scores.z[k]))

    @cached_property
    def _log_tails(self) -> np.ndarray:
        """Genotyped samples x 2: lower bounds on the log probability of a residual as low as theirs, and as high.

        A sample with several rows has the sum of theirs.
        """
        null = self._null
        tails = null.law._term_tails(null.residual)
        logs = np.log(np.maximum(tails, 1e-300))
        by_sample = [np.bincount(null.samples, side, self._projector.n_file) for side in logs]
        return np.column_stack(by_sample)

    def _chance_as_extreme(
        self, variants: Variants, z: np.ndarray, options: ScanOptions, tests: np.ndarray
    ) -> np.ndarray:
        """For these tests, the probability that every carrier's residual is as far to the tested side as observed.

        It is the product of the carriers' own tails. If it is large, then so is the p-value, and the ladder need not
        climb. An outward test takes the side of its z, which is given for all the variants.
        """
        log_chances = []
        for run in in_blocks(tests, variants.carrier_counts(tests)):
            carriers = variants.genotypes.listed(variants.places[run])
            log_chances.append(signed_sums(carriers.arrays, self._log_tails))
        lower, upper = np.exp(np.concatenate(log_chances).T)
        if options.is_outward:
            return np.where(z[tests] > 0, upper, lower)
        if options.alternative == "less":
            return lower
        if options.alternative == "greater":
            return upper
        return np.minimum(lower, upper)

    def _one_step_effects(
        self,
        variants: Variants,
        variance: np.ndarray,
        by_firth: np.ndarray,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        """Write beta = S / variance; or, where `by_firth` in a logistic model, Firth's estimate and its Wald error."""
        null = self._null
        rows = variants.places
        tests_linear_slope = null.tests_effects_score and null.effects.curve is None
        unit = null.effects.unit if tests_linear_slope else 1.0
        table.one_step(rows, variance, unit, settings, self.effects.degrees_of_freedom)

        # With random effects fixed, Firth's fit does not know of relatives. The common variants' ratio does.
        ratio = null.variance_ratios[-1]
        for k in np.flatnonzero(by_firth & null.effects.is_logistic).tolist():
            with contextlib.suppress(FitError):
                beta, error = self.effects.firth(self._projector.genotype(variants, k))
                table.beta[rows[k]] = beta / ratio
                table.standard_error[rows[k]] = error / math.sqrt(ratio)
