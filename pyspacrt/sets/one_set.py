"""The tests of one set against one trait. docs/set_methods.md defines them.

Column j has the single-variant score S_j, the weight w_j and the minor allele frequency f_j. The tests are:

    burden    sum w_j S_j, tested as one variant whose dosage is sum w_j g_j
    skat      sum (w_j S_j)^2 (Wu et al. 2011)
    skat_o    the least p-value among blends of those two; see `combine`
    acat_v    the Cauchy combination of the columns' p-values, with the weights w_j^2 f_j (1 - f_j) (Liu et al. 2019)
    cauchy    the Cauchy combination of those four, with equal weights

Each column, and their burden, is first tested by the trait's scorer, just as a single variant is.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.product import PieceSums
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.tails.chi_squares import mixture_log_tail
from pyspacrt.sets import combine
from pyspacrt.sets.columns import Column, Minor, as_carrier_lists, as_matrix, collapsed
from pyspacrt.sets.skewed_tails import GroupedTails, SkewedTails
from pyspacrt.tails import ladder
from pyspacrt.tails.result import STATUSES, TAILS, Outcome

_OTHER_TESTS = ("skat", "skat_o", "acat_v", "cauchy")
"""All but the burden test."""


@dataclass(frozen=True)
class SetSettings:
    """The options of a run of set tests."""

    variant: VariantSettings
    """For the test of each column, and of the burden."""
    tests: tuple[str, ...]
    frequency_cutoffs: tuple[float | str, ...]
    """Each set is tested once for each, with the variants up to that minor allele frequency, or the singletons."""
    beta_weights: tuple[float, float]
    """The parameters of the Beta density that weights a variant by its frequency."""
    collapse_mac: float
    """Variants with at most so many minor alleles are *ultra-rare*, and become one column."""
    max_missing: float
    """A variant is left out if a larger share of its calls is missing."""
    list_variants: bool
    """Whether each row names its variants."""
    tester: "type[SetTester]"
    """`SetTester`, or an earlier release's subclass."""
    leave_one_out: float | None = None
    """A set with a smaller p-value is tested again without each variant."""
    save_scores: bool = False

    def weight(self, frequency: Any) -> Any:
        """The Beta(a, b) density at a minor allele frequency, or at each of some, but for its constant."""
        a, b = self.beta_weights
        return frequency ** (a - 1) * (1 - frequency) ** (b - 1)


class SetResult(NamedTuple):
    """The results for one choice of a set's variants."""

    tests: dict[str, Outcome]
    """By the test's name."""
    beta: float = math.nan
    standard_error: float = math.nan
    """These two are the burden's, for one copy of a variant of the largest weight."""


def without_test(settings: SetSettings, status: str) -> SetResult:
    """The result of a set that cannot be tested. A degenerate one has p = 1, and any other has no p-value."""
    log_pvalue = 0.0 if status == "degenerate" else math.nan
    outcome = Outcome(log_pvalue, "none", status)
    return SetResult(dict.fromkeys(settings.tests, outcome))


def tested_columns(variants: list[Minor], weights: np.ndarray, n: int, settings: SetSettings) -> list[Column]:
    """A column for each variant, except that the ultra-rare ones become one, which is the last.

    `weights` has each variant's given weight, or NaN for the Beta weight. `n` is the number of the trait's samples.
    """
    lacks_weight = np.isnan(weights)
    beta_weights = [settings.weight(variant.frequency) for variant in variants]
    weights = np.where(lacks_weight, beta_weights, weights)
    is_ultra_rare = np.array([variant.copies <= settings.collapse_mac for variant in variants])

    columns = []
    ultra_rare = []
    for variant, weight, is_collapsed in zip(variants, weights, is_ultra_rare, strict=True):
        if is_collapsed:
            ultra_rare.append(variant)
        else:
            columns.append(Column(variant.rows, variant.dosages, weight, variant.frequency))
    if ultra_rare:
        are_given = not lacks_weight.all()
        columns.append(settings.tester.collapse(ultra_rare, weights[is_ultra_rare], are_given, n))
    return columns


def pooled_weights(variants: list[Minor], weights: np.ndarray) -> np.ndarray:
    """One weight for all these variants: the mean of theirs, in which each counts by its minor alleles."""
    copies = [variant.copies for variant in variants]
    return np.full(weights.size, np.average(weights, weights=copies))


class Scores(NamedTuple):
    """The columns that still vary once the covariates are fitted, as SKAT takes them."""

    genotypes: sparse.csc_array
    """Genotyped samples x columns, with the weights in it."""
    slopes: np.ndarray
    """Columns x covariates: the fits of those weighted genotypes on the covariates."""
    z: np.ndarray
    log_pvalues: np.ndarray
    """These two are from each column's single-variant test."""
    is_refined: np.ndarray
    """Whether that p-value is from a better tail than the normal one."""
    spectra: combine.Spectra
    """It has the covariance of the weighted scores."""


class Statistics(NamedTuple):
    """The two statistics of the weighted scores s, of which every blend is made."""

    sum_of_squares: float
    """SKAT's, sum(s^2)."""
    squared_sum: float
    """The burden's, sum(s)^2."""


class SetTests(ABC):
    """The module's tests, for columns that have `n_rows` rows. A subclass gives their scores and null distributions."""

    def __init__(self, settings: SetSettings, n_rows: int) -> None:
        self._settings = settings
        self._n_rows = n_rows

    @abstractmethod
    def _burden_test(self, name: str, burden: np.ndarray) -> tuple[Outcome, float, float]:
        """The test of each row's weighted sum of dosages; its effect; and that effect's standard error."""

    @abstractmethod
    def _column_tests(self, name: str, matrix: sparse.csc_array) -> tuple[VariantTable, np.ndarray]:
        """Each column's test as a single variant; and their fits on the covariates, columns x covariates."""

    @abstractmethod
    def _weighted_scores(
        self, matrix: sparse.csc_array, slopes: np.ndarray, weights: np.ndarray, table: VariantTable, kept: np.ndarray
    ) -> Scores:
        """The first three arguments have only the `kept` columns, and `table` has all."""

    @abstractmethod
    def _skewed_tails(self, scores: Scores) -> GroupedTails: ...

    @staticmethod
    def _first_outcome(table: VariantTable) -> Outcome:
        outcomes = table.outcomes
        return Outcome(outcomes.log_pvalue[0], TAILS[outcomes.tail[0]], STATUSES[outcomes.status[0]])

    def test(self, name: str, columns: list[Column]) -> SetResult:
        """The tests that the settings ask for, of the set that has this name and these columns."""
        matrix = as_matrix(columns, self._n_rows)
        weights = np.array([column.weight for column in columns])
        weights = weights / weights.max()
        burden, beta, standard_error = self._burden_test(name, matrix @ weights)

        # With one column, or none that varies, all the tests are the same.
        outcomes = dict.fromkeys(("burden", *_OTHER_TESTS), burden)
        needs_columns = set(self._settings.tests) != {"burden"}
        if needs_columns and len(columns) > 1:
            frequencies = np.array([column.frequency for column in columns])
            outcomes |= self._other_tests(name, matrix, weights, frequencies, burden)
        asked = {test: outcomes[test] for test in self._settings.tests}
        return SetResult(asked, beta, standard_error)

    def _other_tests(
        self, name: str, matrix: sparse.csc_array, weights: np.ndarray, frequencies: np.ndarray, burden: Outcome
    ) -> dict[str, Outcome]:
        """The tests that need each column's score.

        `matrix` is rows x columns, without the weights. `weights` and `frequencies` have an entry for each
        column. A column that the covariates explain has no variance, and is left out. If all are, there are no tests.
        """
        table, slopes = self._column_tests(name, matrix)
        kept = np.flatnonzero(table.variance > 0)
        if kept.size == 0:
            return {}
        weights = weights[kept]
        frequencies = frequencies[kept]

        acat_weights = weights**2 * (frequencies * (1 - frequencies))
        acat_v = combine.cauchy(table.outcomes.log_pvalue[kept], acat_weights)
        outcomes = {"acat_v": Outcome(acat_v, "cauchy")}

        needs_skat = bool(set(self._settings.tests) - {"burden", "acat_v"})
        if needs_skat:
            scores = self._weighted_scores(matrix[:, kept], slopes[kept], weights, table, kept)
            outcomes |= self._skat_tests(name, scores, burden)

        log_pvalues = np.array([outcome.log_pvalue for outcome in (burden, *outcomes.values())])
        combined = combine.cauchy(log_pvalues, np.ones(log_pvalues.size))
        outcomes["cauchy"] = Outcome(combined, "cauchy")
        return outcomes

    def _skat_tests(self, name: str, scores: Scores, burden: Outcome) -> dict[str, Outcome]:
        """SKAT; and SKAT-O if it is needed, which reports the tail of its best blend."""
        tests = self._settings.tests
        needs_skat_o = "skat_o" in tests or "cauchy" in tests
        shares = combine.SHARES if needs_skat_o else (0.0,)
        blends = self._blend_tests(scores, self._statistics(name, scores, burden), shares)

        outcomes = {"skat": blends[0]}
        if needs_skat_o:
            log_pvalues = [blend.log_pvalue for blend in blends]
            best_blend = blends[int(np.argmin(log_pvalues))]
            skat_o = combine.skat_o(scores.spectra, log_pvalues, burden.log_pvalue, self._has_published_skat_o)
            outcomes["skat_o"] = Outcome(skat_o, best_blend.tail)
        return outcomes

    def _statistics(self, name: str, scores: Scores, burden: Outcome) -> Statistics:
        """The observed statistics. The set's name and its burden test are for a subclass."""
        deviations = np.sqrt(np.diag(scores.spectra.covariance))
        weighted_scores = scores.z * deviations
        sum_of_squares = float(np.sum(weighted_scores**2))
        return Statistics(sum_of_squares, squared_sum=float(weighted_scores.sum()) ** 2)

    @property
    def _has_published_skat_o(self) -> bool:
        """The normal tail gives the asymptotic tests, as R's SKAT does."""
        return self._settings.variant.tail.tail == "normal"

    def _needs_skewed_tail(self, log_pvalue: float) -> bool:
        """Whether this p-value from the chi-squared mixture is too small to rely on normal scores."""
        return ladder.climbs_past_chi_squares(log_pvalue, self._settings.variant.tail)

    def _blend_tests(self, scores: Scores, statistics: Statistics, shares: Sequence[float]) -> list[Outcome]:
        """The test of each blend: by the chi-squared mixture or, where that p-value is small, by `_skewed_tails`.

        The blend with the share rho has the statistic (1 - rho) sum(s^2) + rho sum(s)^2. Each chooses its tail alone.
        """
        skewed = None  # It is built when a blend first needs it.
        outcomes = []
        for share in shares:
            statistic = (1 - share) * statistics.sum_of_squares + share * statistics.squared_sum
            log_pvalue = mixture_log_tail(scores.spectra.of(share), statistic)
            if not self._needs_skewed_tail(log_pvalue):
                outcomes.append(Outcome(log_pvalue, "chi_squares"))
                continue

            if skewed is None:
                skewed = self._skewed_tails(scores)
            # The statistic is at least as large whenever every score is, which a smooth tail can miss at a step. So the
            # product of the columns' p-values is its floor.
            floor = scores.log_pvalues.sum()
            log_pvalue = float(np.maximum(skewed.log_tail(share, statistic), floor))
            outcomes.append(Outcome(log_pvalue, "saddlepoint"))
        return outcomes


class SetTester(SetTests):
    """Tests genotypes against the trait whose scorer it has. `release_0_2.sets` overrides some of its steps."""

    @staticmethod
    def collapse(rarest: list[Minor], weights: np.ndarray, are_given: bool, n: int) -> Column:
        """The ultra-rare variants' one column. Beta weights differ there only by chance, so those are pooled."""
        if not are_given:
            weights = pooled_weights(rarest, weights)
        return collapsed(rarest, weights, n, fills_missing=True)

    def __init__(self, scorer: Scorer, settings: SetSettings) -> None:
        assert isinstance(scorer.sample_table, Projector)
        super().__init__(settings, scorer.sample_table.n_file)
        self._scorer = scorer
        self._projector = scorer.sample_table
        """It adjusts genotypes for the covariates, among the trait's samples."""
        self._column_settings = replace(settings.variant, effect_size="one_step", firth_below=0)
        """A single column's effect size is not reported, so it gets the cheapest estimate."""

    def _burden_test(self, name: str, burden: np.ndarray) -> tuple[Outcome, float, float]:
        # A scorer takes genotypes of at most 2. Scaling changes no p-value, and is undone in the effect.
        scale = max(burden.max() / 2, 1.0)
        column = sparse.csc_array(burden[:, None] / scale)
        without_normal_shortcut = replace(self._settings.variant, normal_below=0.0)
        table, _ = column_tests(self._scorer, f"{name} burden", column, without_normal_shortcut)
        return self._first_outcome(table), table.beta[0] / scale, table.standard_error[0] / scale

    def _column_tests(self, name: str, matrix: sparse.csc_array) -> tuple[VariantTable, np.ndarray]:
        return column_tests(self._scorer, name, matrix, self._column_settings)

    def _weighted_scores(
        self, matrix: sparse.csc_array, slopes: np.ndarray, weights: np.ndarray, table: VariantTable, kept: np.ndarray
    ) -> Scores:
        """The weighted scores' covariance: Sigma_jk = w_j w_k sqrt(V_j V_k) times the correlation of S_j and S_k.

        V_j is the variance in column j's single-variant test, and the correlations are those of the genotypes once they
        are adjusted for the covariates.
        """
        covariance = self._projector.covariance(matrix, slopes)
        # V_j may differ from the diagonal here, as when it allows for relatives.
        variance_ratios = table.variance[kept] / np.diag(covariance)
        scale = weights * np.sqrt(variance_ratios)
        covariance *= np.outer(scale, scale)
        return Scores(
            genotypes=matrix * scale,
            slopes=slopes * scale[:, None],
            z=table.outcomes.z[kept],
            log_pvalues=table.outcomes.log_pvalue[kept],
            is_refined=table.outcomes.is_refined(kept),
            spectra=combine.Spectra(covariance),
        )

    def _skewed_tails(self, scores: Scores) -> SkewedTails:
        laws = self._scorer.term_laws
        return SkewedTails(self._projector, laws, scores.genotypes, scores.slopes, scores.spectra.covariance)


def column_tests(
    scorer: Scorer, name: str, matrix: sparse.csc_array, settings: VariantSettings
) -> tuple[VariantTable, np.ndarray]:
    """Test each column as a single variant. It also returns their fits on the covariates, columns x covariates."""
    n_file, n_columns = matrix.shape
    ids = np.array([f"{name} {k}" for k in range(n_columns)], dtype=object)
    sums = PieceSums(as_carrier_lists(matrix))
    # The columns lie on no chromosome, have the additive coding, and count every sample as diploid.
    batch = Batch("", ids, sums, sums, n_file, [None] * n_columns)
    table = VariantTable(n_columns)
    scorer.test(batch, settings, table)

    assert isinstance(scorer.sample_table, Projector)
    every_column = Variants(sums, np.arange(n_columns), np.zeros(n_columns))
    return table, scorer.sample_table.project(every_column).slopes
