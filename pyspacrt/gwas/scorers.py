"""A fitted null model, ready to test variants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyspacrt.gwas.batch import Batch, VariantSettings, VariantTable
from pyspacrt.kernels.genotypes import LANES
from pyspacrt.models.design import Design, Projection
from pyspacrt.models.firth import fit_firth
from pyspacrt.procedures.fastspa import carriers_for_shortcut, spatest_result
from pyspacrt.tails.engine import evaluate, normal_log_pvalues
from pyspacrt.tails.laws import Bernoulli, Law, Normal
from pyspacrt.tails.result import Result
from pyspacrt.tails.series import SeriesTails
from pyspacrt.tails.sums import WeightedSum

_CATEGORY_LIMITS = {1: [], 2: [20.5], 8: [1.5, 2.5, 3.5, 4.5, 5.5, 10.5, 20.5]}
"""SAIGE's allele-count categories, by how many variance ratios there are."""


@dataclass(frozen=True)
class Null:
    """The paper's construction: S = sum a_i (W_i - E W_i), with a the genotype less its fit on `design`."""

    law: Law
    residual: np.ndarray
    design: Design
    samples: np.ndarray
    factor: np.ndarray | float = 1.0
    """Multiplies the weights, for a link that is not canonical."""
    variance_ratios: Sequence[float] = (1.0,)
    """The square of the paper's c."""
    spatest_rules: bool = False


class Scorer:
    """Counts alleles, applies the filters, and leaves the test of what remains to `_test`."""

    def __init__(self, samples: np.ndarray, n_file: int, columns: Sequence[np.ndarray] = ()) -> None:
        self.samples, self._all_in_order = samples, np.array_equal(samples, np.arange(n_file))
        width = -(-(1 + len(columns)) // LANES) * LANES
        # Rows that start on cache lines take two loads from memory, not three.
        space = np.zeros(n_file * width + 8)
        start = -space.ctypes.data % 64 // 8
        self._table = space[start : start + n_file * width].reshape(n_file, width)
        self._table[samples, 0] = 1
        if columns:
            self._table[:, 1 : 1 + len(columns)] = np.array(
                [own if self._all_in_order else np.bincount(samples, own, n_file) for own in columns]
            ).T
        self.n = int(self._table[:, 0].sum())

    def test(self, batch: Batch, settings: VariantSettings, table: VariantTable) -> None:
        sums, rows = (batch.alleles.sums(self._table), batch.first + np.arange(batch.ids.size))
        called = self.n - sums[:, 2, 0]
        alleles = batch.alleles.base * called + sums[:, 0, 0]
        with np.errstate(invalid="ignore"):
            table.frequency[rows] = alleles / (2 * called)
        table.minor_count[rows] = np.maximum(np.minimum(alleles, 2 * called - alleles), 0)
        passes = (
            (table.minor_count[rows] >= settings.min_mac)
            & (sums[:, 2, 0] <= settings.max_missing * self.n)
            & (called > 0)
        )
        table.outcomes.skip(rows[~passes], "filtered")
        if batch.coded is not batch.alleles:
            sums = batch.coded.sums(self._table)
        means = sums[:, 0, 0] / np.maximum(called, 1)
        varies = sums[:, 1, 0] - called * means**2 > 1e-12 * sums[:, 1, 0]
        table.outcomes.skip(rows[passes & ~varies], "degenerate")
        self._test(batch, np.flatnonzero(passes & varies), sums, means, settings, table)

    def _test(
        self,
        batch: Batch,
        chosen: np.ndarray,
        sums: np.ndarray,
        means: np.ndarray,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        raise NotImplementedError

    def _differences(self, batch: Batch, variant: int, mean: float) -> np.ndarray:
        differences = batch.differences(variant, mean)
        return differences if self._all_in_order else differences[self.samples]


class ProjectedScorer(Scorer):
    """The score and its variance need only the carriers; the whole weight vector is built for large scores."""

    def __init__(self, null: Null, n_file: int) -> None:
        self._null, n = null, null.residual.size
        information = np.broadcast_to(null.law.variance * null.factor**2, n)
        self._total = information.sum()
        basis = Projection(null.design, information).basis()
        # Rotated so that the constant is one direction, which the table then need not hold twice.
        self._basis = np.linalg.qr((information @ basis)[:, None], mode="complete")[0][:, 1:].T @ basis.T
        score = null.residual * null.factor
        score = score - information * (score.sum() / self._total + (self._basis @ score) @ self._basis)
        super().__init__(null.samples, n_file, [score, information, *(self._basis * information)])
        self._series = SeriesTails(null.law, n)
        self._scale = float(null.law.variance[0]) if isinstance(null.law, Normal) else 1.0

    def _test(
        self,
        batch: Batch,
        chosen: np.ndarray,
        sums: np.ndarray,
        means: np.ndarray,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        null, out, options = self._null, table.outcomes, settings.tail
        linear = sums[:, 0] + means[:, None] * sums[:, 2]
        square = sums[:, 1, 2] + means**2 * sums[:, 2, 2]
        centre = linear[:, 2] / self._total
        slopes = linear[:, 3 : 3 + len(self._basis)]
        variance = square - centre * linear[:, 2] - np.einsum("ij,ij->i", slopes, slopes)
        explained = ~(variance[chosen] > 1e-10 * square[chosen])
        out.skip(batch.first + chosen[explained], "degenerate")
        chosen = chosen[~explained]
        rows, score, variance = batch.first + chosen, linear[chosen, 1], variance[chosen]
        ratio = np.array(null.variance_ratios)[
            np.searchsorted(_CATEGORY_LIMITS[len(null.variance_ratios)], table.minor_count[rows])
        ]
        z = score / np.sqrt(ratio * variance)
        out.z[rows], out.log_pvalue[rows] = z, normal_log_pvalues(z, options.alternative)
        out.mark_tail(rows, "normal")
        is_normal = options.tail == "normal" or isinstance(null.law, Normal) and options.tail != "monte_carlo"
        large = np.flatnonzero((np.abs(z) >= settings.normal_below) & (not is_normal))
        for group in np.array_split(large, max(1, -(-large.size // 8))):
            for k, fitted in zip(group, slopes[chosen[group]] @ self._basis, strict=True):
                x = self._differences(batch, chosen[k], means[chosen[k]])
                a = np.subtract(x, fitted, out=fitted)
                a -= centre[chosen[k]]
                a *= null.factor
                self._refine(a, x, score[k] / np.sqrt(ratio[k]), variance[k], batch, chosen[k], settings, table)
        out.statistic[rows] = score
        table.one_step(rows, ratio * variance, self._scale, options.alternative == "two-sided")
        if isinstance(null.law, Bernoulli):
            for k in np.flatnonzero(np.exp(out.log_pvalue[rows]) < settings.firth_below):
                self._firth(self._differences(batch, chosen[k], means[chosen[k]]), rows[k], table)

    def _refine(
        self,
        a: np.ndarray,
        x: np.ndarray,
        s: float,
        variance: float,
        batch: Batch,
        variant: int,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        null, options, row = self._null, settings.tail, batch.first + variant
        carriers = None
        if null.spatest_rules or settings.noncarriers == "normal":
            g = x + batch.coded.base[variant]
            carriers = carriers_for_shortcut(2 - g if g.mean() > 1 else g)
        if options.uses_saddlepoint and carriers is None and not null.spatest_rules:
            log_pvalue, scale = self._series.log_pvalue(a, s, variance, options), 0.0
            if options.tail == "auto":
                scale = (
                    np.abs(a) ** 3
                    @ np.broadcast_to(null.law.variance * null.law.bernstein_scale, a.size)
                    / variance**1.5
                )
            if not options.needs_engine(log_pvalue, scale * (1 + abs(s) / np.sqrt(variance))):
                table.outcomes.log_pvalue[row] = log_pvalue
                table.outcomes.mark_tail(row, options.formula)
                return
        total = WeightedSum(null.law, a, carriers)
        if null.spatest_rules and options.is_outward and options.tail in ("saddlepoint", "barndorff_nielsen"):
            result = spatest_result(total, s, options)
        else:
            result = evaluate(total, s, options.for_test(batch.ids[variant]), lambda: a * null.residual)
        table.outcomes.put(row, result)

    def _firth(self, x: np.ndarray, row: int, table: VariantTable) -> None:
        """The null fit is the offset: that gives the same estimate, and keeps any random effects as they are."""
        mean = np.clip(self._null.law.mean, 1e-12, 1 - 1e-12)
        matrix = np.vstack([x, np.ones(x.size), self._basis]).T
        fit = fit_firth(matrix, np.rint(self._null.residual + mean), np.log(mean / (1 - mean)))
        if fit.converged:
            # With random effects fixed, the fit does not know of relatives; the variance ratio does.
            ratio = self._null.variance_ratios[-1]
            table.beta[row] = fit.coefficients[0] / ratio
            table.standard_error[row] = np.sqrt(fit.covariance[0, 0] / ratio)


class PerVariantScorer(Scorer):
    """For methods whose law or weights depend on the variant in a way that carrier sums cannot give."""

    def construct(self, g: np.ndarray) -> tuple[Law, np.ndarray, np.ndarray] | None:
        """The law, the weights and the observed W - E W; None if a fit fails."""
        raise NotImplementedError

    def _test(
        self,
        batch: Batch,
        chosen: np.ndarray,
        sums: np.ndarray,
        means: np.ndarray,
        settings: VariantSettings,
        table: VariantTable,
    ) -> None:
        for variant in chosen:
            row = batch.first + variant
            built = self.construct(self._differences(batch, variant, means[variant]) + batch.coded.base[variant])
            if built is None:
                table.outcomes.skip(row, "fit_failed")
                continue
            result, variance = _tested(*built, settings, batch.ids[variant])
            table.outcomes.put(row, result)
            if variance > 0:
                table.one_step(np.array([row]), np.array([variance]), 1.0, settings.tail.alternative == "two-sided")


def _tested(
    law: Law, a: np.ndarray, residual: np.ndarray, settings: VariantSettings, name: str
) -> tuple[Result, float]:
    total, s = WeightedSum(law, a), float(a @ residual)
    is_small = abs(s / total.unit) < settings.normal_below * total.sd
    options = replace(settings.tail, tail="normal") if is_small else settings.tail.for_test(name)
    return evaluate(total, s, options, lambda: a * residual), total.variance * total.unit**2
