"""A block's pairs while they are tested, and then their rows of the result table.

A tester fills a `PairTable` as if the cells were independent and the gene's fit were known. `PairTable.frame` then
corrects the p-values for leverage, allows for the random effects of guides and samples, and lays out the columns.
docs/outputs.md describes those.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.kernels.pairs.pair_sums import NONZERO, TOTALS
from pyspacrt.options.screen import GENE_FITS
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.scan.shrinkage import ERROR, ESTIMATE
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.moderation import Noise
from pyspacrt.screen.pair_tests.fold_change import Fold, above_zero, log_fold_variance, ratio_of_ratios
from pyspacrt.screen.pair_tests.fold_interval import fold_interval
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage
from pyspacrt.screen.pair_tests.plan import PairBlock
from pyspacrt.screen.pair_tests.power import likely_scores
from pyspacrt.screen.pair_tests.rates import PairRates
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.whole_effects import EffectSums, effect_sums
from pyspacrt.tails.options import TailOptions

NOT_TESTS = {"status": ["degenerate"]}
"""The rows that stay out of the q-values: a gene without a count, or a target without a cell."""
_PAIRS_AT_ONCE = 1 << 14
"""Formulas with many steps take so many pairs at a time, which then stay in the processor's cache."""
_INTERVAL_COLUMNS = ("fold_change_lower", "fold_change_upper", ESTIMATE, ERROR)
_SINGLE = ("statistic", "z", "fold_change", "se_fold_change", "log_2_fold_change", "error_scale", *_INTERVAL_COLUMNS)
"""Where genes are fitted once, as in the largest runs, these columns are kept in single precision."""
_COUNTS = ("n_trt", "n_nonzero_trt", "n_nonzero_cntrl")
"""Where genes are fitted once, these columns are kept as 32-bit integers."""


class PairTable:
    """All that is known so far of one block's `pairs`. A *row* is a position among them.

    `gene_names` are those of the block's genes, and `target_names` those of all the screen's targets.
    """

    def __init__(
        self, pairs: PairBlock, gene_names: np.ndarray, target_names: np.ndarray, settings: TestSettings
    ) -> None:
        self.pairs = pairs
        self._gene_names = gene_names
        self._target_names = target_names
        self._settings = settings
        n_pairs = pairs.row.size
        self.ends = np.searchsorted(pairs.gene, np.arange(pairs.genes.size + 1))
        """The block's gene g has the rows from `ends[g]` to `ends[g + 1]`."""

        self.outcomes = Outcomes(n_pairs)
        """Each pair's statistic, z, p-value and status."""
        self.treated = np.zeros((n_pairs, TOTALS))
        self.control = np.zeros((n_pairs, TOTALS))
        """Pairs x the totals of `kernels.pairs.pair_sums`, on each side of the comparison."""
        self.leverage = np.zeros(n_pairs)
        """The share of each pair's resampling variance that fitting the gene has taken."""
        self.tested_sums = np.zeros(n_pairs)
        """The sum of the tested residuals over each pair's treated cells."""
        self.count_statistic = np.zeros(n_pairs)
        """spaCRT's statistic of the raw counts, where a transform of them is tested."""

        n_fold_fields = len(Fold._fields)
        n_rate_fields = len(PairRates._fields) if settings.keeps_rates else 0
        self.effects = np.full((n_fold_fields + n_rate_fields, n_pairs), np.nan)
        """Fields x pairs: those of `Fold`, and then those of `PairRates` if they are kept."""
        self.folds = self.effects[:n_fold_fields]
        self.rates = self.effects[n_fold_fields:]
        """Views of those two parts."""

        self.is_too_rare = np.zeros(n_pairs, dtype=bool)
        """The pairs that are not to be tested."""
        self.has_unstable_fit = np.zeros(n_pairs, dtype=bool)
        """The pairs whose gene's shared fit rests on so few counts that a small p-value must be confirmed."""
        self.is_refitted = np.zeros(n_pairs, dtype=bool)
        """The pairs that get a fit of their own, in a run that fits each gene once."""
        self.is_fitted_on_controls = np.zeros(n_pairs, dtype=bool)
        """The pairs whose gene is fitted on the control cells alone."""

    def rows_of(self, gene: int) -> np.ndarray:
        """The rows of one of the block's genes."""
        return np.arange(self.ends[gene], self.ends[gene + 1])

    def options(self, row: int) -> TailOptions:
        """The options of one pair's single test, which depend on its gene's and its target's names."""
        gene_name = self._gene_names[self.pairs.gene[row]]
        target_name = self._target_names[self.pairs.target[row]]
        return self._settings.tail.for_test(gene_name, target_name)

    def testable(self, rows: np.ndarray, converged: Any) -> np.ndarray:
        """Mark those of `rows` that fail pair QC or whose fits failed, and return the rest.

        `converged` is a NumPy boolean for each of the rows, or one for all.
        """
        has_treated_counts = self.treated[rows, NONZERO] >= self._settings.min_nonzero_trt
        has_control_counts = self.control[rows, NONZERO] >= self._settings.min_nonzero_cntrl
        passes_qc = has_treated_counts & has_control_counts & ~self.is_too_rare[rows]
        self.outcomes.skip(rows[~passes_qc], "filtered")
        self.outcomes.skip(rows[passes_qc & ~converged], "fit_failed")
        return rows[passes_qc & converged]

    def frame(self, target_sizes: np.ndarray, noise: Noise | None, types: PairTypes | None) -> pd.DataFrame:
        """The block's rows of the result table. It changes the stored p-values, so call it once.

        Each is corrected for the gene's fit, which gives `cell_p_value`, and then for the `noise` of guides and
        samples, which gives `p_value`. `target_sizes` has each target's number of cells, and `types`, if given, labels
        the pairs as discoveries or controls.
        """
        out = self.outcomes
        settings = self._settings
        pairs = self.pairs
        n_pairs = pairs.row.size

        leverage = self.leverage if settings.corrects_for_leverage else np.zeros(n_pairs)
        out.log_pvalue = correct_for_leverage(out.log_pvalue, leverage, settings.tail.alternative)
        cell_pvalue = np.exp(out.log_pvalue)
        fold = Fold(*self.folds)
        replicate_correlation = np.zeros(n_pairs)
        if noise:
            fold, replicate_correlation = self._allow_for_noise(fold, noise)

        columns = self._pair_columns(target_sizes)
        tested = out.columns()
        for name in ("statistic", "z", "p_value", "neg_log_10_p_value"):
            columns[name] = tested[name]
        columns |= self._effect_columns(fold)
        for name in ("tail", "status", "error_scale"):
            columns[name] = tested[name]
        if settings.keeps_cell_pvalue:
            columns["cell_p_value"] = cell_pvalue
            columns["replicate_correlation"] = replicate_correlation
        if types:
            columns["pair_type"] = types.column(pairs.genes[pairs.gene], pairs.target)
        if settings.power_at is not None:
            columns |= likely_scores(
                PairRates(*self.rates),
                settings.power_at,
                self.is_fitted_on_controls,
                leverage,
                noise.total if noise else None,
                settings.fits_depth,
            )

        shares_fits = settings.gene_fit != "pair"
        if shares_fits:
            columns["gene_fit"] = pd.Categorical.from_codes(self.is_refitted.view(np.int8), GENE_FITS)
        # These come last, since users' scripts may take the others by their places.
        if settings.has_intervals:
            columns |= self._interval_columns(noise, is_defined=~np.isnan(columns["fold_change"]))
        frame = pd.DataFrame(columns)
        return _compacted(frame) if shares_fits else frame

    def _allow_for_noise(self, fold: Fold, noise: Noise) -> tuple[Fold, np.ndarray]:
        """Turn the stored p-values into moderated t tests that allow for the random effects of guides and samples.

        Returns the fold changes with wider standard errors, and the column `replicate_correlation`. The random effects
        act on the log mean, so they add fold^2 times their variance to that of the fold change.
        """
        out = self.outcomes
        side = self._settings.tail.alternative
        log_fold = np.log(above_zero(fold.value, fold.error))
        variance_by_cells = log_fold_variance(log_fold, fold.null_error, out.log_pvalue, side)
        out.log_pvalue, replicate_correlation = noise.widened(out.log_pvalue, out.z, variance_by_cells, side)
        error = np.sqrt(fold.error**2 + fold.value**2 * noise.total.variance)
        return fold._replace(error=error), replicate_correlation

    def _interval_columns(self, noise: Noise | None, is_defined: np.ndarray) -> dict[str, np.ndarray]:
        """The fold change's limits, and the estimate and error that `scan.shrinkage` takes.

        That error is the interval's, unless the final p-value implies a larger one. So a pair whose test is weak, as
        when one outlying cell makes its fold change, is shrunk as its test says.
        """
        side = self._settings.tail.alternative
        extra = noise.total.variance if noise else np.zeros(is_defined.size)
        columns = np.empty((4, is_defined.size))
        for first in range(0, is_defined.size, _PAIRS_AT_ONCE):
            part = slice(first, first + _PAIRS_AT_ONCE)
            fold = Fold(*self.folds[:, part])
            interval = fold_interval(fold, extra[part])
            log_fold = np.log(above_zero(fold.value, fold.error))
            null_error = np.sqrt(fold.null_error**2 + extra[part])
            by_test = log_fold_variance(log_fold, null_error, self.outcomes.log_pvalue[part], side)
            columns[:, part] = interval.lower, interval.upper, log_fold, np.fmax(interval.log_error, np.sqrt(by_test))
        columns[:, ~is_defined] = np.nan
        return dict(zip(_INTERVAL_COLUMNS, columns, strict=True))

    def effect_sums(self, is_counted: np.ndarray, target_sizes: np.ndarray, noise: Noise | None) -> EffectSums:
        """What the pairs that are counted, and were tested, add to their targets' effect sizes."""
        totals = np.zeros((len(EffectSums._fields), target_sizes.size))
        extra = noise.total.variance if noise else np.zeros(is_counted.size)
        counted = np.flatnonzero(is_counted & ~np.isnan(self.outcomes.log_pvalue))
        for first in range(0, counted.size, _PAIRS_AT_ONCE):
            rows = counted[first : first + _PAIRS_AT_ONCE]
            target = self.pairs.target[rows]
            totals += effect_sums(
                Fold(*self.folds[:, rows]), extra[rows], target_sizes[target], target, target_sizes.size
            )
        return EffectSums(*totals)

    def _pair_columns(self, target_sizes: np.ndarray) -> dict[str, Any]:
        """The columns that name each pair and count its cells."""
        pairs = self.pairs
        return {
            "row": pairs.row,
            "response_id": labelled(self._gene_names, pairs.gene),
            "grna_target": labelled(self._target_names, pairs.target),
            "n_trt": target_sizes[pairs.target],
            "n_nonzero_trt": self.treated[:, NONZERO].astype(np.int64),
            "n_nonzero_cntrl": self.control[:, NONZERO].astype(np.int64),
        }

    def _effect_columns(self, fitted: Fold) -> dict[str, np.ndarray]:
        """The columns of the fold change. They are NaN for a pair without a p-value, or without counts to compare."""
        if self._settings.effect_size == "one_step":
            fold, error = ratio_of_ratios(self.treated.T, self.control.T)
        else:
            fold, error = fitted.value, fitted.error

        # A count in the treated cells alone gives a fold change only if that is bounded.
        n_expressing = self.control[:, NONZERO]
        if self._settings.safeguards.bounds_fold_change:
            n_expressing = n_expressing + self.treated[:, NONZERO]
        is_undefined = np.isnan(self.outcomes.log_pvalue) | (n_expressing == 0)
        fold = np.where(is_undefined, np.nan, fold)
        with np.errstate(divide="ignore"):
            log_2_fold = np.log2(fold)
        return {
            "fold_change": fold,
            "se_fold_change": np.where(np.isfinite(fold), error, np.nan),
            "log_2_fold_change": log_2_fold,
        }


def _compacted(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with 32 bits for its numbers, other than the p-values."""
    types: dict[str, type] = dict.fromkeys(_COUNTS, np.int32)
    for name in (*_SINGLE, "replicate_correlation"):
        if name in frame:
            types[name] = np.float32
    return frame.astype(types)


def labelled(names: np.ndarray, positions: np.ndarray) -> Any:
    """`names[positions]` as a categorical column. The names need not be distinct."""
    codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(codes[positions], distinct)
