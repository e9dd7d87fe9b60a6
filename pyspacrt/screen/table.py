"""A block's pairs while they are tested, and the result table's columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.kernels.pair_sums import COUNT, MEAN, NONZERO, TOTALS
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.screen import GENE_FITS, TESTS
from pyspacrt.scan.outcomes import EFFECT_SIZES, Outcomes, ScanOptions
from pyspacrt.screen.fold_change import ratio_of_ratios
from pyspacrt.screen.pairs import PairBlock
from pyspacrt.tails.options import TailOptions

_SINGLE = ("statistic", "z", "fold_change", "se_fold_change", "log_2_fold_change", "error_scale")
_COUNTS = ("n_trt", "n_nonzero_trt", "n_nonzero_cntrl")


@dataclass(frozen=True)
class TestSettings:
    test: str
    tail: ScanOptions
    dispersion: str | float
    min_nonzero_trt: int
    min_nonzero_cntrl: int
    effect_size: str = "fitted"
    gene_fit: str = "pair"


def checked_settings(
    test: str,
    dispersion: str | float,
    min_nonzero_trt: int,
    min_nonzero_cntrl: int,
    effect_size: str,
    gene_fit: str,
    **tail: Any,
) -> TestSettings:
    test = _checks.choice("test", "score" if test == "score_test" else test, TESTS)
    ScanOptions(**tail)
    if test != "spacrt":
        own = "monte_carlo" if test == "dcrt" else "normal"
        _checks.choice(f"With test={test!r}, tail", tail["tail"], ("checked", "saddlepoint", own))
        tail["tail"] = own
    if _checks.choice("gene_fit", gene_fit, GENE_FITS) == "once" and (test == "score" or effect_size == "one_step"):
        raise InputError("The score test and one-step effect sizes need a fit for each pair; use gene_fit 'pair'.")
    check_dispersion("dispersion", dispersion)
    least = (
        _checks.whole_number("min_nonzero_trt", min_nonzero_trt, 0),
        _checks.whole_number("min_nonzero_cntrl", min_nonzero_cntrl, 0),
    )
    return TestSettings(
        test,
        ScanOptions(**tail),
        dispersion,
        *least,
        _checks.choice("effect_size", effect_size, EFFECT_SIZES),
        gene_fit,
    )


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
        """Pairs x the totals of `kernels.pair_sums`, on each side of the comparison."""
        self.fold, self.fold_error = np.full((2, pairs.row.size), np.nan)
        self.is_masked, self.is_unsteady, self.is_refitted = np.zeros((3, pairs.row.size), dtype=bool)
        """Pairs that are in doubt only because the gene is so sparse; and, when genes are fitted once, those whose fit
        is to be confirmed if it matters, and those that get a fit of their own."""
        self.ends = np.searchsorted(pairs.gene, np.arange(pairs.genes.size + 1))

    def rows_of(self, gene: int) -> np.ndarray:
        return np.arange(self.ends[gene], self.ends[gene + 1])

    def treated_sums(self, rows: np.ndarray | int) -> np.ndarray:
        """The residuals' sum over the treated cells."""
        return self.treated[rows, COUNT] - self.treated[rows, MEAN]

    def options(self, row: int) -> TailOptions:
        return self._settings.tail.for_test(
            self._gene_names[self.pairs.gene[row]], self._target_names[self.pairs.target[row]]
        )

    def testable(self, rows: np.ndarray, converged: Any) -> np.ndarray:
        """Mark those of `rows` that are filtered or whose fits failed, and return the rest."""
        enough = self.treated[rows, NONZERO] >= self._settings.min_nonzero_trt
        enough &= self.control[rows, NONZERO] >= self._settings.min_nonzero_cntrl
        self.outcomes.skip(rows[~enough], "filtered")
        self.outcomes.skip(rows[enough & ~converged], "fit_failed")
        return rows[enough & converged]

    def frame(self, target_sizes: np.ndarray) -> pd.DataFrame:
        tested = self.outcomes.columns()
        fold, error = self.fold, self.fold_error
        if self._settings.effect_size == "one_step":
            fold, error = ratio_of_ratios(self.treated.T, self.control.T)
        fold = np.where(np.isnan(self.outcomes.log_pvalue) | (self.control[:, NONZERO] == 0), np.nan, fold)
        with np.errstate(divide="ignore"):
            effects = {"fold_change": fold, "se_fold_change": error + 0 * fold, "log_2_fold_change": np.log2(fold)}
        frame = pd.DataFrame(
            {
                "row": self.pairs.row,
                "response_id": _labelled(self._gene_names, self.pairs.gene),
                "grna_target": _labelled(self._target_names, self.pairs.target),
                "n_trt": target_sizes[self.pairs.target],
                "n_nonzero_trt": self.treated[:, NONZERO].astype(np.int64),
                "n_nonzero_cntrl": self.control[:, NONZERO].astype(np.int64),
                **{name: tested[name] for name in ("statistic", "z", "p_value", "neg_log_10_p_value")},
                **effects,
                **{name: tested[name] for name in ("tail", "status", "error_scale")},
            }
        )
        if self._settings.gene_fit == "pair":
            return frame
        frame["gene_fit"] = pd.Categorical.from_codes(self.is_refitted.view(np.int8), GENE_FITS)
        return frame.astype(dict.fromkeys(_SINGLE, np.float32) | dict.fromkeys(_COUNTS, np.int32))


def _labelled(names: np.ndarray, positions: np.ndarray) -> Any:
    codes, distinct = pd.factorize(names)
    return pd.Categorical.from_codes(codes[positions], distinct)
