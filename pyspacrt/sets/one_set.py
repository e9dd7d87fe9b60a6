"""The tests of one set against one trait. Each column, and their burden, is first tested as a single variant is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.product import PieceSums
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.kernels.tails.chi_squares import mixture_log_tail
from pyspacrt.sets import combine
from pyspacrt.sets.columns import Column, Minor, as_carrier_lists, as_matrix, collapsed
from pyspacrt.sets.skewed_tails import SkewedTails
from pyspacrt.tails import ladder
from pyspacrt.tails.result import STATUSES, TAILS, Outcome


@dataclass(frozen=True)
class SetSettings:
    variant: VariantSettings
    tests: tuple[str, ...]
    frequency_cutoffs: tuple[float, ...]
    beta_weights: tuple[float, float]
    collapse_mac: float
    max_missing: float
    list_variants: bool
    tester: "type[SetTester]"

    def weight(self, frequency: float) -> float:
        """The Beta density, but for its constant."""
        return frequency ** (self.beta_weights[0] - 1) * (1 - frequency) ** (self.beta_weights[1] - 1)


class SetResult(NamedTuple):
    tests: dict[str, Outcome]
    beta: float = math.nan
    standard_error: float = math.nan
    """These two are the burden's."""


def without_test(settings: SetSettings, status: str) -> SetResult:
    outcome = Outcome(0.0 if status == "degenerate" else math.nan, "none", status)
    return SetResult(dict.fromkeys(settings.tests, outcome))


def tested_columns(variants: list[Minor], weights: np.ndarray, n: int, settings: SetSettings) -> list[Column]:
    """NaN in `weights` stands for the Beta weight. The ultra-rare variants become one column."""
    are_given = not np.isnan(weights).all()
    weights = np.where(np.isnan(weights), [settings.weight(variant.frequency) for variant in variants], weights)
    is_rare = np.array([variant.copies <= settings.collapse_mac for variant in variants])
    columns = [
        Column(variant.rows, variant.dosages, weight, variant.frequency)
        for variant, weight, rare in zip(variants, weights, is_rare, strict=True)
        if not rare
    ]
    if is_rare.any():
        rarest = [variant for variant, rare in zip(variants, is_rare, strict=True) if rare]
        weights = weights[is_rare]
        columns.append(settings.tester.collapse(rarest, weights, are_given, n))
    return columns


def pooled_weights(variants: list[Minor], weights: np.ndarray) -> np.ndarray:
    """Their mean over the minor alleles, for each variant."""
    return np.full(weights.size, np.average(weights, weights=[variant.copies for variant in variants]))


class Scores(NamedTuple):
    """The columns that are left to test. Their genotypes, slopes and covariance are weighted."""

    genotypes: sparse.csc_array
    slopes: np.ndarray
    z: np.ndarray
    log_pvalues: np.ndarray
    spectra: combine.Spectra


class SetTester:
    @staticmethod
    def collapse(rarest: list[Minor], weights: np.ndarray, are_given: bool, n: int) -> Column:
        """The ultra-rare variants' one column. Beta weights differ there only by chance, so those are pooled."""
        return collapsed(rarest, weights if are_given else pooled_weights(rarest, weights), n, fills_missing=True)

    def __init__(self, scorer: Scorer, settings: SetSettings) -> None:
        assert isinstance(scorer.people, Projector)
        self._scorer = scorer
        self._people = scorer.people
        self._settings = settings
        self._without_effects = replace(settings.variant, effect_size="one_step", firth_below=0)

    def test(self, name: str, columns: list[Column]) -> SetResult:
        weights = np.array([column.weight for column in columns])
        matrix = as_matrix(columns, self._people.n_file)
        weights = weights / weights.max()
        burden, beta, standard_error = self._burden(name, matrix @ weights)
        outcomes = {"burden": burden}
        if set(self._settings.tests) != {"burden"}:
            frequencies = np.array([column.frequency for column in columns])
            others = self._by_variant(name, matrix, weights, frequencies, burden) if len(columns) > 1 else None
            # With one column, all the tests are the same.
            outcomes |= others or dict.fromkeys(("skat", "skat_o", "acat_v", "cauchy"), burden)
        return SetResult({test: outcomes[test] for test in self._settings.tests}, beta, standard_error)

    def _singly(
        self, name: str, matrix: sparse.csc_array, settings: VariantSettings
    ) -> tuple[VariantTable, np.ndarray]:
        """The columns' own results, and the slopes of their fits on the covariates."""
        lists = as_carrier_lists(matrix)
        size = matrix.shape[1]
        ids = np.array([f"{name} {k}" for k in range(size)], dtype=object)
        sums = PieceSums(lists)
        batch = Batch("", ids, sums, sums, matrix.shape[0], [None] * size)
        table = VariantTable(size)
        self._scorer.test(batch, settings, table)
        return table, self._people.project(Variants(sums, np.arange(size), np.zeros(size))).slopes

    def _burden(self, name: str, burden: np.ndarray) -> tuple[Outcome, float, float]:
        """Its test, its effect and the effect's standard error."""
        scale = max(burden.max() / 2, 1.0)  # A genotype is at most 2.
        settings = replace(self._settings.variant, normal_below=0.0)
        table, _ = self._singly(f"{name} burden", sparse.csc_array(burden[:, None] / scale), settings)
        out = table.outcomes
        outcome = Outcome(out.log_pvalue[0], TAILS[out.tail[0]], STATUSES[out.status[0]])
        return outcome, table.beta[0] / scale, table.standard_error[0] / scale

    def _by_variant(
        self, name: str, matrix: sparse.csc_array, weights: np.ndarray, frequencies: np.ndarray, burden: Outcome
    ) -> dict[str, Outcome] | None:
        """None if no column is left once the covariates are fitted."""
        table, slopes = self._singly(name, matrix, self._without_effects)
        out = table.outcomes
        kept = np.flatnonzero(table.variance > 0)
        if kept.size == 0:
            return None
        matrix, weights, slopes = matrix[:, kept], weights[kept], slopes[kept]
        z, log_pvalues = out.z[kept], out.log_pvalue[kept]
        logs = {"burden": burden.log_pvalue}
        logs["acat_v"] = combine.cauchy(log_pvalues, weights**2 * (frequencies * (1 - frequencies))[kept])
        tails = {"acat_v": "cauchy", "cauchy": "cauchy"}
        if set(self._settings.tests) - {"burden", "acat_v"}:
            covariance = self._people.covariance(matrix, slopes)
            # Each column has the variance of its own test, which may allow for relatives.
            scale = weights * np.sqrt(table.variance[kept] / np.diag(covariance))
            covariance *= np.outer(scale, scale)
            scores = Scores(matrix * scale, slopes * scale[:, None], z, log_pvalues, combine.Spectra(covariance))
            statistics = self._statistics(name, scores, out.is_refined(kept), burden)
            blends, used = zip(*self._blend_tails(scores, *statistics), strict=True)
            logs["skat"], tails["skat"] = blends[0], used[0]
            if len(blends) > 1:
                logs["skat_o"] = combine.skat_o(scores.spectra, list(blends), burden.log_pvalue)
                tails["skat_o"] = used[int(np.argmin(blends))]
        logs["cauchy"] = combine.cauchy(np.array(list(logs.values())), np.ones(len(logs)))
        return {test: Outcome(logs[test], tail) for test, tail in tails.items()}

    def _statistics(self, name: str, scores: Scores, is_refined: np.ndarray, burden: Outcome) -> tuple[float, float]:
        """The sum of the weighted scores' squares, and the square of their sum."""
        weighted = scores.z * np.sqrt(np.diag(scores.spectra.covariance))
        return float(np.sum(weighted**2)), float(weighted.sum()) ** 2

    def _needs_skewed_tail(self, log_pvalue: float) -> bool:
        """For a p-value from the chi-squared mixture."""
        return ladder.climbs_past_chi_squares(log_pvalue, self._settings.variant.tail)

    def _blend_tails(self, scores: Scores, squares: float, squared_sum: float) -> Iterator[tuple[float, str]]:
        """SKAT's log p-value and its tail; then, if they are needed, those of SKAT-O's other blends."""
        settings = self._settings
        skewed = None
        needs_skat_o = "skat_o" in settings.tests or "cauchy" in settings.tests
        for share in combine.SHARES if needs_skat_o else [0.0]:
            statistic = (1 - share) * squares + share * squared_sum
            log_pvalue = mixture_log_tail(scores.spectra.of(share), statistic)
            if not self._needs_skewed_tail(log_pvalue):
                yield log_pvalue, "chi_squares"
                continue
            skewed = skewed or SkewedTails(
                self._people, self._scorer.term_laws, scores.genotypes, scores.slopes, scores.spectra.covariance
            )
            # The statistic is at least as large whenever every score is, which a smooth tail can miss at a step.
            least = scores.log_pvalues.sum()
            yield float(np.maximum(skewed.log_tail(share, statistic), least)), "saddlepoint"
