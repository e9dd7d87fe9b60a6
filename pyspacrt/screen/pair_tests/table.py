"""A block's pairs while they are tested, and the result table's columns."""

from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.kernels.pairs.pair_sums import NONZERO, TOTALS
from pyspacrt.options.screen import GENE_FITS
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.moderation import Noise
from pyspacrt.screen.pair_tests.fold_change import Fold, above_zero, log_fold_variance, ratio_of_ratios
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage
from pyspacrt.screen.pair_tests.plan import PairBlock
from pyspacrt.screen.pair_tests.power import likely_scores
from pyspacrt.screen.pair_tests.rates import PairRates
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.tails.options import TailOptions

NOT_TESTS = {"status": ["degenerate"]}
"""A gene without a count, or a target without a cell, stays out of the q-values."""
_SINGLE = ("statistic", "z", "fold_change", "se_fold_change", "log_2_fold_change", "error_scale")
_COUNTS = ("n_trt", "n_nonzero_trt", "n_nonzero_cntrl")


class PairTable:
    def __init__(
        self, pairs: PairBlock, gene_names: np.ndarray, target_names: np.ndarray, settings: TestSettings
    ) -> None:
        self.pairs = pairs
        self._gene_names = gene_names
        self._target_names = target_names
        self._settings = settings
        self.outcomes = Outcomes(pairs.row.size)
        self.treated, self.control = np.zeros((2, pairs.row.size, TOTALS))
        """Pairs x the totals of `kernels.pairs.pair_sums`, on each side of the comparison."""
        kept = len(Fold._fields) + len(PairRates._fields) * settings.keeps_rates
        self.effects = np.full((kept, pairs.row.size), np.nan)
        self.folds, self.rates = np.split(self.effects, [len(Fold._fields)])
        """The fields of Fold and of PairRates x pairs."""
        self.leverage = np.zeros(pairs.row.size)
        """The share of each pair's variance that fitting the gene has taken."""
        self.tested_sums = np.zeros(pairs.row.size)
        """The sum of the tested residuals over each pair's treated cells."""
        self.count_statistic = np.zeros(pairs.row.size)
        """spaCRT's statistic of the raw counts, where a transform of them is tested."""
        self.is_unsteady, self.is_refitted = np.zeros((2, pairs.row.size), dtype=bool)
        """When genes are fitted once, the pairs whose fit is to be confirmed if it matters, and those that get a fit of
        their own."""
        self.is_fitted_on_controls = np.zeros(pairs.row.size, dtype=bool)
        self.is_too_rare = np.zeros(pairs.row.size, dtype=bool)
        """The pairs that are not to be tested."""
        self.ends = np.searchsorted(pairs.gene, np.arange(pairs.genes.size + 1))

    def rows_of(self, gene: int) -> np.ndarray:
        return np.arange(self.ends[gene], self.ends[gene + 1])

    def options(self, row: int) -> TailOptions:
        return self._settings.tail.for_test(
            self._gene_names[self.pairs.gene[row]], self._target_names[self.pairs.target[row]]
        )

    def testable(self, rows: np.ndarray, converged: Any) -> np.ndarray:
        """Mark those of `rows` that are filtered or whose fits failed, and return the rest."""
        enough = (self.treated[rows, NONZERO] >= self._settings.min_nonzero_trt) & ~self.is_too_rare[rows]
        enough &= self.control[rows, NONZERO] >= self._settings.min_nonzero_cntrl
        self.outcomes.skip(rows[~enough], "filtered")
        self.outcomes.skip(rows[enough & ~converged], "fit_failed")
        return rows[enough & converged]

    def frame(self, target_sizes: np.ndarray, noise: Noise | None, types: PairTypes | None) -> pd.DataFrame:
        """The block's rows. It changes the stored p-values, so call it once.

        Each is corrected for the gene's fit, which gives `cell_p_value`, and then for the noise of guides and samples.
        That noise is relative, so it adds fold^2 times its variance to that of the fold change.
        """
        out, settings, pairs = self.outcomes, self._settings, self.pairs
        side = settings.tail.alternative
        leverage = self.leverage if settings.allows_for_the_fit else np.zeros(pairs.row.size)
        out.log_pvalue = correct_for_leverage(out.log_pvalue, leverage, side)
        by_cells = {"cell_p_value": np.exp(out.log_pvalue), "replicate_correlation": np.zeros(pairs.row.size)}
        fold, error, null_error = self.folds
        if noise:
            variance = log_fold_variance(np.log(above_zero(fold, error)), null_error, out.log_pvalue, side)
            out.log_pvalue, by_cells["replicate_correlation"] = noise.widened(out.log_pvalue, out.z, variance, side)
            error = np.sqrt(error**2 + fold**2 * noise.total.variance)
        power = {}
        if settings.power_at is not None:
            power = likely_scores(
                PairRates(*self.rates),
                settings.power_at,
                self.is_fitted_on_controls,
                leverage,
                noise and noise.total,
                settings.fits_depth,
            )
        tested = out.columns()
        if settings.effect_size == "one_step":
            fold, error = ratio_of_ratios(self.treated.T, self.control.T)
        counted = self.control[:, NONZERO] + self.treated[:, NONZERO] * settings.safeguards.bounds_fold_change
        fold = np.where(np.isnan(out.log_pvalue) | (counted == 0), np.nan, fold)
        with np.errstate(divide="ignore"):
            effects = {"fold_change": fold, "se_fold_change": error + 0 * fold, "log_2_fold_change": np.log2(fold)}
        frame = pd.DataFrame(
            {
                "row": self.pairs.row,
                "response_id": labelled(self._gene_names, self.pairs.gene),
                "grna_target": labelled(self._target_names, self.pairs.target),
                "n_trt": target_sizes[self.pairs.target],
                "n_nonzero_trt": self.treated[:, NONZERO].astype(np.int64),
                "n_nonzero_cntrl": self.control[:, NONZERO].astype(np.int64),
                **{name: tested[name] for name in ("statistic", "z", "p_value", "neg_log_10_p_value")},
                **effects,
                **{name: tested[name] for name in ("tail", "status", "error_scale")},
                **(by_cells if settings.keeps_cell_pvalue else {}),
                **({"pair_type": types.column(pairs.genes[pairs.gene], pairs.target)} if types else {}),
                **power,
            }
        )
        if self._settings.gene_fit == "pair":
            return frame
        frame["gene_fit"] = pd.Categorical.from_codes(self.is_refitted.view(np.int8), GENE_FITS)
        single = [name for name in (*_SINGLE, "replicate_correlation") if name in frame]
        return frame.astype(dict.fromkeys(single, np.float32) | dict.fromkeys(_COUNTS, np.int32))


def labelled(names: np.ndarray, positions: np.ndarray) -> Any:
    codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(codes[positions], distinct)
