"""The scorer for every method whose law is the same for all variants."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.effects import Effects
from pyspacrt.gwas.even import EvenProjector
from pyspacrt.gwas.null import Null
from pyspacrt.gwas.projector import Projected, Projector, Variants
from pyspacrt.gwas.redrawn import redrawn_genotypes
from pyspacrt.gwas.scorers import Scorer, doubts_normal, overrules_normal
from pyspacrt.models.newton import FitError
from pyspacrt.procedures.fastspa import carriers_for_shortcut, spatest_result
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails import trust
from pyspacrt.tails.engine import Outcome, checked_coins, evaluate, normal_log_pvalues
from pyspacrt.tails.laws import Bernoulli, Empirical, Normal, _CountLaw
from pyspacrt.tails.near_normal import NearNormal
from pyspacrt.tails.result import Result
from pyspacrt.tails.series import SeriesTails
from pyspacrt.tails.stratified import Stratified
from pyspacrt.tails.sums import WeightedSum

_CATEGORY_LIMITS = {1: [], 2: [20.5], 8: [1.5, 2.5, 3.5, 4.5, 5.5, 10.5, 20.5]}
"""SAIGE's allele-count categories, by how many variance ratios there are."""
_FADING_EVENTS = np.log([2.5, 10])
"""Between these numbers of expected events among the carriers, a variance ratio goes from unused to used in full."""
_CLUSTERED_EVENTS = np.log([5, 50])
"""The same for the negative covariance of related carriers."""
_CLUSTERS_BELOW = 0.02
"""Under this, a rare variant's p-value is the larger of those from single carriers and from clusters."""
_FEW_OUTLIERS = 0.7
"""A skew."""
_COMMON = 0.05
"""A share of carriers."""
_NORMAL_ENOUGH = 0.02
"""A checked tail keeps a normal p-value whose error is surely less than it allows the saddlepoint."""
_AT_ONCE = 8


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
    """The score and its variance need only the carriers; the whole weight vector is built for large scores."""

    def __init__(self, null: Null, n_file: int) -> None:
        self._null, n = null, null.residual.size
        self._information = np.broadcast_to(null.law.variance * null.factor**2, n)
        third = np.broadcast_to(null.law._third_moment * null.factor**3, n)
        score = null.residual * null.factor
        people = null.samples, n_file, null.design, score
        if null.cross is None and isinstance(null.law, Empirical):
            self._projector: Projector = EvenProjector(*people, self._information[0], third[0])
        else:
            self._projector = Projector(*people, self._information, third, null.cross)
        super().__init__(self._projector)
        self._series = SeriesTails(null.law)

    @cached_property
    def _effects(self) -> Effects:
        shared = self._projector if self._null.tests_effects_score else None
        return Effects(self._null.effects, self._projector.n_file, shared)

    def third_cumulants(self) -> np.ndarray:
        law, n = self._null.law, self._null.residual.size
        third = (
            law._by_row([own._cumulants()[3] for own in law._laws])
            if isinstance(law, Stratified)
            else law._cumulants()[3]
        )
        return np.broadcast_to(third * self._null.factor**3, n)

    def test_some(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Those that another scorer of the same samples has passed on."""
        if variants.places.size:
            sums = self._projector.sums(variants.genotypes).take(variants.places)
            self._test(batch, variants._replace(sums=sums), settings, table)

    def _test(self, batch: Batch, variants: Variants, settings: VariantSettings, table: VariantTable) -> None:
        """Every variant gets the normal p-value. Those that need it then get a better one, and all get an effect."""
        out, options = table.outcomes, settings.tail
        projected = self._projector.project(variants, variants.sums)
        explained = ~(projected.variance > 1e-10 * projected.unadjusted)
        out.skip(variants.places[explained], "degenerate")
        variants = variants.take(~explained)
        projected = projected.take(~explained)
        rows = variants.places
        scores = self._scores(variants, projected, table.minor_count[rows])
        out.z[rows], out.log_pvalue[rows] = scores.z, normal_log_pvalues(scores.z, options.alternative)
        out.mark_tail(rows, "normal")
        table.variance[rows] = scores.ratio * projected.variance
        if options.tail != "normal" and (options.tail == "monte_carlo" or not isinstance(self._null.law, Normal)):
            self._refine(batch, variants, scores, settings, table)
        out.statistic[rows] = projected.score
        by_firth = np.exp(out.log_pvalue[rows]) < settings.firth_below
        if settings.effect_size == "fitted":
            table.put_effects(rows, self._effects.estimate(variants, projected, by_firth), options.alternative)
        else:
            self._one_step(variants, scores.ratio * projected.variance, by_firth, rows, options, table)

    def _scores(self, variants: Variants, projected: Projected, minor_counts: np.ndarray) -> _Scores:
        """z = S / sqrt(ratio V), where the ratio allows for relatives, and how skewed each sum could be."""
        ratios = self._null.variance_ratios
        ratio = np.array(ratios)[np.searchsorted(_CATEGORY_LIMITS[len(ratios)], minor_counts)]
        events = np.log(projected.independent**3 / projected.extra**2)
        if self._null.fades_ratio:
            ratio = np.maximum(ratio, ratio ** np.interp(events, _FADING_EVENTS, [0, 1]))
        if self._null.cross is not None:
            # Relatives' scores partly cancel, but their outcomes also cluster, which lengthens a rare variant's tail.
            cancelled = np.minimum(projected.unadjusted / projected.independent, 1)
            ratio = cancelled ** -np.interp(events, _CLUSTERED_EVENTS, [1, 0])
        # The sum of |g|^3 over that of g^2, which for calls follows from the two sums that are known.
        size = np.clip(3 - 2 * np.abs(variants.sums.linear[:, 0]) / variants.sums.square[:, 0], 1, 2)
        skew = 1.05 * size * projected.extra / projected.variance**1.5
        return _Scores(projected, ratio, projected.score / np.sqrt(ratio * projected.variance), skew, events)

    def _refine(
        self, batch: Batch, variants: Variants, scores: _Scores, settings: VariantSettings, table: VariantTable
    ) -> None:
        """Replace the normal p-values that are too small to keep, or that are in doubt."""
        out = table.outcomes
        options = self._options(settings.tail)
        rows = variants.places
        normal = out.log_pvalue[rows]
        is_large = np.abs(scores.z) >= settings.normal_below
        seems_small, masked = doubts_normal(options, normal, scores.z, scores.skew)
        if options.tail == "checked" and settings.normal_below > 0 and settings.noncarriers == "exact":
            is_needed = ~(self._normal_error(variants, scores, options) <= _NORMAL_ENOUGH)
            is_large = is_large & is_needed
            seems_small = seems_small & is_needed
            masked = masked & is_needed
        for k in np.flatnonzero(masked & ~is_large).tolist():
            masked[k] = not self._is_ordinary(variants, k, scores.z[k], options)
        chosen = np.flatnonzero(is_large | seems_small | masked)
        for group in np.array_split(chosen, max(1, -(-chosen.size // _AT_ONCE))):
            for k, fitted in zip(group, self._projector.fitted(scores.projected.slopes[group]), strict=True):
                x = self._projector.genotype(variants, k)
                a = np.subtract(x, fitted, out=fitted)
                a *= self._null.factor
                carriers = None
                if self._null.spatest_rules or settings.noncarriers == "normal":
                    g = x + batch.coded.base[variants.places[k]]
                    carriers = carriers_for_shortcut(2 - g if g.mean() > 1 else g)
                found = self._tail(a, x, carriers, scores, k, options, batch.ids[variants.places[k]])
                log_pvalue, tail = found.log_pvalue, found.tail
                if not (is_large[k] or overrules_normal(options, normal[k], log_pvalue, tail)):
                    continue
                if isinstance(found, Result):
                    out.put(rows[k], found)
                else:
                    out.log_pvalue[rows[k]] = log_pvalue
                    out.mark_tail(rows[k], tail)
                if log_pvalue < math.log(_CLUSTERS_BELOW) and scores.log_events[k] < _CLUSTERED_EVENTS[1]:
                    clustered = self._clustered(a, x, options)
                    if clustered and clustered.log_pvalue > log_pvalue:
                        out.put(rows[k], replace(clustered, z=scores.z[k]))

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
        largest_genotype = np.minimum(np.cbrt(np.abs(variants.sums.cube[:, 0])), 2)
        # A weight is a genotype less the mean, which lies among them, and less the rest of the fit.
        largest = (
            largest_genotype + np.linalg.norm(scores.projected.slopes[:, 1:], axis=1) * self._projector.largest_fit
        )
        return self._near_normal.error(scores.z, largest / np.sqrt(scores.projected.variance), options.is_outward)

    def _clustered(self, a: np.ndarray, x: np.ndarray, options: ScanOptions) -> Result | None:
        """The tail with each cluster of related carriers as one term; None if no carriers are related."""
        clusters = self._null.clusters
        if clusters is None or not (merged := clusters.merged(a, np.flatnonzero(np.abs(x) >= 0.5))):
            return None
        law, weights, s = merged
        return evaluate(WeightedSum(law, weights), s, options.for_test("clusters"), exactly=options.is_checking)

    def _options(self, options: ScanOptions) -> ScanOptions:
        """SPAtest's conventions are the default of the method that has them."""
        return (
            replace(options, tail="saddlepoint") if self._null.spatest_rules and options.tail == "checked" else options
        )

    @cached_property
    def _own_tails(self) -> np.ndarray:
        """For each genotyped sample, the log chance of a residual as low as its own (row 0), and as high (row 1)."""
        logs = np.log(np.maximum(self._null.law._own_tails(self._null.residual), 1e-300))
        return np.array([np.bincount(self._null.samples, own, self._projector.n_file) for own in logs])

    def _is_ordinary(self, variants: Variants, k: int, z: float, options: ScanOptions) -> bool:
        """Whether the p-value is surely large, since all the carriers would often be as extreme as they are.

        The fit leaves the non-carriers' part of the score near its median, so it adds a factor of about a half.
        """
        rows, values, fill = variants.carriers(k)
        rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
        logs = self._own_tails[:, rows]
        lower, upper = np.where(values > 0, logs, logs[::-1]).sum(axis=1)
        by_side = {"less": lower, "greater": upper, "two-sided": min(lower, upper)}
        bound = (upper if z > 0 else lower) if options.is_outward else by_side[options.alternative]
        return bound > math.log(min(4 * options.level, 1))

    def _tail(
        self,
        a: np.ndarray,
        x: np.ndarray,
        carriers: np.ndarray | None,
        scores: _Scores,
        k: int,
        options: ScanOptions,
        name: str,
    ) -> Result | Outcome:
        """The plain engine's result, or just an outcome where a fast path is enough."""
        null = self._null
        z = scores.z[k]
        known = math.nan
        variance = scores.projected.variance[k] if null.cross is None else (a * a) @ self._information
        s = z * math.sqrt(variance)
        law = null.law
        series = self._series
        terms = a, null.residual
        if null.strata is not None and carriers is None and np.count_nonzero(np.abs(x) > 0.5) >= _COMMON * x.size:
            law, a = redrawn_genotypes(x, a, null.residual, null.strata)
            series = SeriesTails(law)
            variance = float(np.sum(a * a * law.variance))
            s = z * math.sqrt(variance)
        # Where a few outliers decide a table's tail, its saddlepoint is both wrong and slower than the exact tail.
        prefers_exact = options.is_checking and carriers is None and law is null.law and not isinstance(law, _CountLaw)
        is_fast = options.uses_saddlepoint and carriers is None and not null.spatest_rules
        if is_fast and not (prefers_exact and scores.skew[k] > _FEW_OUTLIERS):
            known = series.log_pvalue(a, s, variance, options)
            is_sure = self._is_smooth(scores, k, options) or not any(options.in_doubt(known, z, scores.skew[k]))
            if is_sure and not math.isnan(known):
                return Outcome(known, options.formula)
            if options.tail == "checked" and isinstance(law, Bernoulli):
                skew = (a * a) @ (np.abs(a) * law.variance) / variance**1.5
                small, masked = options.in_doubt(known, z, skew)
                is_doubtful = (small or masked) and skew * (1 + abs(z)) > trust.CHECKED_ERROR_SCALE
                if is_doubtful and (checked := checked_coins(a, law.mean, s, z, known, bool(small), options)):
                    return checked
        total = WeightedSum(law, a, carriers)
        if null.spatest_rules and options.is_outward and options.tail in ("saddlepoint", "barndorff_nielsen"):
            return spatest_result(total, s, options)
        if prefers_exact and math.isnan(known):
            return evaluate(total, s, options, exactly=True)
        return evaluate(total, s, options.for_test(name), lambda: np.multiply(*terms), known)

    def _is_smooth(self, scores: _Scores, k: int, options: ScanOptions) -> bool:
        """For a binary trait: whether the non-carriers' part of the score blurs the carriers' steps."""
        if options.tail != "checked" or not isinstance(self._null.law, Bernoulli):
            return False
        variance = scores.projected.variance[k]
        unadjusted = scores.projected.unadjusted[k]
        blur = (unadjusted - variance) * variance / unadjusted
        is_blurred = 2 * np.pi**2 * blur >= trust.SMOOTH_DAMPING and variance > 0.55 * unadjusted
        return is_blurred and scores.skew[k] <= trust.SMOOTH_SKEW and abs(scores.z[k]) <= math.sqrt(variance)

    def _one_step(
        self,
        variants: Variants,
        variance: np.ndarray,
        by_firth: np.ndarray,
        rows: np.ndarray,
        options: ScanOptions,
        table: VariantTable,
    ) -> None:
        """S / V, or Firth's estimate with its Wald error."""
        null = self._null
        unit = null.effects.unit if null.tests_effects_score and null.effects.curve is None else 1.0
        table.one_step(rows, variance, unit, options.alternative == "two-sided")
        # With random effects fixed, Firth's fit does not know of relatives; the variance ratio does.
        ratio = null.variance_ratios[-1]
        for k in np.flatnonzero(by_firth & null.effects.is_logistic).tolist():
            with contextlib.suppress(FitError):
                beta, error = self._effects.firth(self._projector.genotype(variants, k))
                table.beta[rows[k]], table.standard_error[rows[k]] = beta / ratio, error / math.sqrt(ratio)
