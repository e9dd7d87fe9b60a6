"""The tests of one set against one trait. Each column, and their burden, is first tested as a single variant is."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.gwas.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.projector import Projector, Variants
from pyspacrt.gwas.scorers import Scorer
from pyspacrt.sets import combine
from pyspacrt.sets.columns import Column, Minor, as_carrier_lists, as_matrix, collapsed
from pyspacrt.tails.result import STATUSES, TAILS

_JOINTLY_BELOW = 0.1
"""A larger p-value of SKAT is left as it is."""


@dataclass(frozen=True)
class SetSettings:
    variant: VariantSettings
    tests: tuple[str, ...]
    frequency_cutoffs: tuple[float, ...]
    beta_weights: tuple[float, float]
    collapse_mac: float
    max_missing: float

    def weight(self, frequency: float) -> float:
        """The Beta density, but for its constant."""
        return frequency ** (self.beta_weights[0] - 1) * (1 - frequency) ** (self.beta_weights[1] - 1)


class Outcome(NamedTuple):
    log_pvalue: float = math.nan
    tail: str = "none"
    status: str = "ok"
    beta: float = math.nan
    standard_error: float = math.nan


def without_test(settings: SetSettings, status: str) -> dict[str, Outcome]:
    return dict.fromkeys(settings.tests, Outcome(0.0 if status == "degenerate" else math.nan, "none", status))


def tested_columns(variants: list[Minor], weights: np.ndarray, n: int, settings: SetSettings) -> list[Column]:
    """NaN in `weights` stands for the Beta weight. The ultra-rare variants become one column, of their mean weight."""
    weights = np.where(np.isnan(weights), [settings.weight(own.frequency) for own in variants], weights)
    is_rare = np.array([own.copies <= settings.collapse_mac for own in variants])
    columns = [
        Column(own.rows, own.dosages, weight, own.frequency)
        for own, weight, rare in zip(variants, weights, is_rare, strict=True)
        if not rare
    ]
    if is_rare.any():
        rarest = [own for own, rare in zip(variants, is_rare, strict=True) if rare]
        columns.append(collapsed(rarest, np.average(weights[is_rare], weights=[own.copies for own in rarest]), n))
    return columns


class SetTester:
    def __init__(self, scorer: Scorer, settings: SetSettings) -> None:
        assert isinstance(scorer.people, Projector)
        self._scorer = scorer
        self._people = scorer.people
        self._settings = settings
        self._without_effects = replace(settings.variant, effect_size="one_step", firth_below=0)
        self._third = np.bincount(self._people.samples, scorer.third_cumulants(), self._people.n_file)

    def test(self, name: str, columns: list[Column]) -> dict[str, Outcome]:
        weights = np.array([own.weight for own in columns])
        matrix = as_matrix(columns, self._people.n_file)
        weights = weights / weights.max()
        burden = self._burden(name, matrix @ weights)
        outcomes = {"burden": burden}
        if set(self._settings.tests) != {"burden"}:
            frequencies = np.array([own.frequency for own in columns])
            others = self._by_variant(name, matrix, weights, frequencies, burden) if len(columns) > 1 else None
            # With one column, all the tests are the same.
            outcomes |= others or dict.fromkeys(("skat", "skat_o", "acat_v", "cauchy"), Outcome(*burden[:3]))
        return {test: outcomes[test] for test in self._settings.tests}

    def _singly(
        self, name: str, matrix: sparse.csc_array, settings: VariantSettings
    ) -> tuple[VariantTable, np.ndarray]:
        """The columns' own results, and the slopes of their fits on the covariates."""
        lists = as_carrier_lists(matrix)
        size = matrix.shape[1]
        ids = np.array([f"{name} {k}" for k in range(size)], dtype=object)
        batch = Batch("", ids, lists, lists, matrix.shape[0], [None] * size)
        table = VariantTable(size)
        sums = self._people.sums(lists)
        self._scorer.test(batch, sums, sums, settings, table)
        return table, self._people.project(Variants(lists, np.arange(size), np.zeros(size), sums), sums).slopes

    def _burden(self, name: str, burden: np.ndarray) -> Outcome:
        scale = max(burden.max() / 2, 1.0)  # A genotype is at most 2.
        settings = replace(self._settings.variant, normal_below=0.0)
        table, _ = self._singly(f"{name} burden", sparse.csc_array(burden[:, None] / scale), settings)
        out = table.outcomes
        effect = table.beta[0] / scale, table.standard_error[0] / scale
        return Outcome(out.log_pvalue[0], TAILS[out.tail[0]], STATUSES[out.status[0]], *effect)

    def _by_variant(
        self, name: str, matrix: sparse.csc_array, weights: np.ndarray, frequencies: np.ndarray, burden: Outcome
    ) -> dict[str, Outcome] | None:
        """None if no column is left once the covariates are fitted."""
        table, slopes = self._singly(name, matrix, self._without_effects)
        out = table.outcomes
        kept = np.flatnonzero(table.variance > 0)
        if kept.size == 0:
            return None
        matrix = matrix[:, kept]
        weights = weights[kept]
        spread = np.sqrt(table.variance[kept])
        covariance = self._people.covariance(matrix, slopes[kept])
        scale = weights * spread / np.sqrt(np.diag(covariance))
        is_normal = self._settings.variant.tail.tail == "normal"
        skew = np.zeros(kept.size) if is_normal else self._third @ matrix.power(3) / spread**3
        scores = combine.normal_scores(
            out.z[kept], out.log_pvalue[kept], out.is_refined(kept), skew, covariance * np.outer(scale, scale)
        )
        if not is_normal and combine.are_linked(covariance):
            scores = self._jointly_calibrated(name, matrix, weights, out.z[kept] * weights * spread, scores)
        logs = {
            "burden": burden.log_pvalue,
            "skat": combine.skat(scores),
            "acat_v": combine.cauchy(out.log_pvalue[kept], weights**2 * (frequencies * (1 - frequencies))[kept]),
        }
        if {"skat_o", "cauchy"} & set(self._settings.tests):
            logs["skat_o"] = combine.skat_o(scores, burden.log_pvalue)
        logs["cauchy"] = combine.cauchy(np.array(list(logs.values())), np.ones(len(logs)))
        tails = {"skat": "chi_squares", "skat_o": "chi_squares", "acat_v": "cauchy", "cauchy": "cauchy"}
        return {test: Outcome(logs[test], tail) for test, tail in tails.items() if test in logs}

    def _jointly_calibrated(
        self, name: str, matrix: sparse.csc_array, weights: np.ndarray, raw: np.ndarray, singly: combine.Scores
    ) -> combine.Scores:
        """One case who carries several variants lifts all their scores at once, which their own tails cannot show.

        So the scores of each sign are also tested as one sum, in the proportions observed, and shrunk as that sum's
        tail asks. Whichever scores are the smaller are kept.
        """
        if combine.skat(singly) > math.log(_JOINTLY_BELOW):
            return singly
        shrunk = raw.copy()
        for side in (raw > 0, raw < 0):
            if side.any():
                column = matrix @ (weights * np.abs(raw) * side)
                table, _ = self._singly(f"{name} jointly", _as_genotype(column), self._without_effects)
                z, log_pvalue = table.outcomes.z[0], table.outcomes.log_pvalue[0]
                if abs(z) > 0:
                    shrunk[side] *= min(combine.normal_size(log_pvalue) / abs(z), 1)
        is_smaller = shrunk @ shrunk < singly.values @ singly.values + singly.shortfall
        return combine.Scores(shrunk, singly.covariance) if is_smaller else singly


def _as_genotype(column: np.ndarray) -> sparse.csc_array:
    return sparse.csc_array(column[:, None] / column.max())
