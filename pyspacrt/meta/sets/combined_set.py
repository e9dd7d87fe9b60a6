"""One set in several cohorts: its variants matched, their scores added, and the tests of `sets.one_set` on those.

A variant's minor allele, frequency and weight are those of all the cohorts together. A cohort that has the set but
lacks a variant is taken to have no carrier of it. One cohort's test collapses the ultra-rare variants to each sample's
largest dosage, which a summary cannot give. So their scores are added, each divided by the mean number of them that its
carriers have. A sample with six singletons then still counts once.
"""

import math
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.gwas.scoring.batch import Estimates, VariantTable
from pyspacrt.io.annotations.frequencies import Frequencies
from pyspacrt.io.annotations.masks import joined_annotations
from pyspacrt.io.results.score_file import SetScores, TraitFacts
from pyspacrt.io.variant_names import plain_name
from pyspacrt.meta.sets.stacked import Stacked
from pyspacrt.meta.sets.tails import CombinedTails, ScoreSum, Shapes
from pyspacrt.sets import combine
from pyspacrt.sets.columns import Column
from pyspacrt.sets.one_set import Scores, SetResult, SetSettings, SetTests, without_test
from pyspacrt.sets.rows import Candidate, Chosen
from pyspacrt.tails.result import Outcome
from pyspacrt.tails.sides import normal_log_pvalues

_NOT_ANNOTATED = ("", "NULL")
_EXPLAINED = 1e-6
"""A sum of scores with a smaller share of its parts' variances is constant, to the precision of the stored pairs."""


class Codebook(NamedTuple):
    """What one cohort's codes stand for, as places among those of all cohorts."""

    labels: np.ndarray
    shapes: np.ndarray


class Rules(NamedTuple):
    """What is the same for all the sets of a run."""

    settings: SetSettings
    labels: list[str]
    shapes: Shapes
    codebooks: list[Codebook]
    frequencies: Frequencies | None


class SetHeading(NamedTuple):
    name: str
    trait: TraitFacts
    chromosome: str
    position: int


class CombinedSet:
    """A `rows.TestableSet`. `by_cohort` has the records of the cohorts that have the set, by their numbers.

    `sizes` has the number of samples of each of those.
    """

    def __init__(self, heading: SetHeading, by_cohort: dict[int, SetScores], sizes: list[int], rules: Rules) -> None:
        self.name, trait, self.chromosome, self.position = heading
        self.trait = trait.name
        self.n = sum(sizes)
        self._facts = trait
        self._rules = rules
        self._stored = list(by_cohort.values())
        codebooks = [rules.codebooks[cohort] for cohort in by_cohort]
        self._stacked = stacked = Stacked(self._stored, [codebook.shapes for codebook in codebooks])
        records = stacked.records

        variant, _ = pd.factorize(records["key"])
        is_flipped, copies, alleles = self._minor_alleles(variant, np.array(sizes))
        # From here on, the variants are those that have a copy in some cohort.
        has_copies = copies > 0
        self._variant = np.where(has_copies[variant], np.cumsum(has_copies)[variant] - 1, -1)
        """Each entry's place among the candidates, or -1."""
        self._first_entries = np.unique(variant, return_index=True)[1][has_copies]
        self._signs = np.where(is_flipped, -1.0, 1.0)
        """For each entry: -1 if its cohort's minor allele is the major one overall."""
        self._copies = copies[has_copies]
        self._frequencies = self._copies / alleles[has_copies]
        self._weights = self._agreed(records["weight"], "weights")

        def labels(field: str) -> np.ndarray:
            parts = zip(codebooks, self._stored, strict=True)
            return np.concatenate([codebook.labels[scores.variants[field]] for codebook, scores in parts])

        domain_codes = labels("domain")
        self.domains = [rules.labels[code] for code in pd.unique(domain_codes)]
        domains = [rules.labels[code] for code in self._agreed(domain_codes, "domains")]
        annotations = self._annotations(labels("annotation"))
        self.candidates = list(map(Candidate, annotations, domains, self._for_masks().tolist(), self._copies.tolist()))

    def _minor_alleles(self, variant: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which entries count the overall major allele; and each variant's minor alleles, and all its alleles."""
        stacked = self._stacked
        records = stacked.records
        own_copies = records["copies"]
        other_copies = records["alleles"] - own_copies
        of_second = np.bincount(variant, np.where(records["is_second_allele"], own_copies, other_copies))
        called = np.bincount(variant, records["alleles"])
        is_flipped = records["is_second_allele"] != (of_second <= called / 2)[variant]
        copies = np.bincount(variant, np.where(is_flipped, other_copies, own_copies))

        # The samples of the cohorts that lack a variant have as many alleles each as the set's most complete variant.
        n_with_variant = np.bincount(variant, sizes[stacked.cohort])
        ploidy = np.max(called / n_with_variant)
        return is_flipped, copies, called + ploidy * (self.n - n_with_variant)

    def _differing(self, values: np.ndarray) -> np.ndarray:
        """The entries whose value is not that of their variant's first entry."""
        entries = np.flatnonzero(self._variant >= 0)
        first_values = values[self._first_entries[self._variant[entries]]]
        is_same = (values[entries] == first_values) | np.isnan(values[entries]) & np.isnan(first_values)
        return entries[~is_same]

    def _agreed(self, values: np.ndarray, what: str) -> np.ndarray:
        """Each variant's value, from the entries'."""
        if self._differing(values).size:
            warnings.warn(f"The studies give some variants other {what}. The first study's were used.", stacklevel=2)
        return values[self._first_entries]

    def _annotations(self, codes: np.ndarray) -> list[str]:
        labels = self._rules.labels
        annotations = [labels[code] for code in codes[self._first_entries]]
        for entry in self._differing(codes):
            variant = self._variant[entry]
            given = [label for label in (annotations[variant], labels[codes[entry]]) if label not in _NOT_ANNOTATED]
            annotations[variant] = joined_annotations(given) or annotations[variant]
            if len(given) > 1:
                warnings.warn("The studies annotate some variants differently. Each has them all.", stacklevel=2)
        return annotations

    @cached_property
    def _names(self) -> list[list[str]]:
        """For each entry, its name and its key."""
        return [line for scores in self._stored for line in stored_names(scores)]

    def _for_masks(self) -> np.ndarray:
        """The frequencies that the cutoffs go by: those that are listed, here or else by the cohorts' runs."""
        by_entry = self._stacked.records["frequency"]
        if self._rules.frequencies:
            by_entry = self._rules.frequencies.of([(plain_name(name), key) for name, key in self._names])
        listed = np.full(self._copies.size + 1, np.nan)
        np.fmax.at(listed, self._variant, by_entry)
        return np.where(np.isnan(listed[:-1]), self._frequencies, listed[:-1])

    def test(self, chosen: Chosen) -> SetResult:
        settings = self._rules.settings
        if not chosen:
            return without_test(settings, "empty")
        tester = CombinedTester(self._stacked, self._rules.shapes, settings, self._facts.is_linear)
        return tester.test(self.name, self._columns(np.array(chosen)))

    def _columns(self, chosen: np.ndarray) -> list[Column]:
        """As `one_set.tested_columns`. A column's rows are entries, and its dosages their coefficients."""
        settings = self._rules.settings
        given = self._weights[chosen]
        frequencies = self._frequencies[chosen]
        copies = self._copies[chosen]
        weights = np.where(np.isnan(given), settings.weight(frequencies), given)
        is_ultra_rare = copies <= settings.collapse_mac

        columns = []
        for k in np.flatnonzero(~is_ultra_rare):
            entries = np.flatnonzero(self._variant == chosen[k])
            columns.append(Column(entries, self._signs[entries], weights[k], frequencies[k]))
        if is_ultra_rare.any():
            rare_weights = weights[is_ultra_rare]
            if np.isnan(given).all():
                rare_weights[:] = np.average(rare_weights, weights=copies[is_ultra_rare])
            columns.append(self._collapsed(chosen[is_ultra_rare], rare_weights))
        return columns

    def _collapsed(self, variants: np.ndarray, weights: np.ndarray) -> Column:
        """The column of these ultra-rare variants. As in `columns.collapsed`, it has the largest of their weights."""
        relative = np.zeros(self._copies.size + 1)  # The last is for the entries of no candidate.
        relative[variants] = weights / weights.max()
        by_entry = relative[self._variant]
        carried = self._stacked.overlaps @ by_entry
        entries = np.flatnonzero(by_entry)
        shares = by_entry[entries] / np.maximum(carried[entries], by_entry[entries])
        frequency = min(relative[:-1] @ self._frequencies, 0.5)
        return Column(entries, shares * (by_entry * self._signs)[entries], weights.max(), frequency)

    def counts(self, chosen: Chosen) -> dict[str, float]:
        """A sample that carries several of the variants counts once for each."""
        is_chosen = np.isin(self._variant, chosen)
        records = self._stacked.records[is_chosen]
        cohorts = self._stacked.cohort[is_chosen][records["variance"] > 0]
        return {
            "n_carriers": int(records["carriers"].sum()),
            "n_case_carriers": float(records["case_carriers"].sum()) if self._facts.is_binary else math.nan,
            "n_studies": np.unique(cohorts).size,
        }

    def described(self, chosen: Chosen) -> tuple[list[str], list[int]]:
        carriers = np.bincount(self._variant + 1, self._stacked.records["carriers"])[1:]
        return [self._names[self._first_entries[k]][0] for k in chosen], [int(carriers[k]) for k in chosen]


def stored_names(scores: SetScores) -> list[list[str]]:
    """Each variant's name and key."""
    return [line.split("\t", 1) for line in scores.names.tobytes().decode().split("\n")[:-1]]


class CombinedTester(SetTests):
    """The tests of one set, whose columns are sums of the entries' scores."""

    def __init__(self, stacked: Stacked, shapes: Shapes, settings: SetSettings, is_linear: bool) -> None:
        super().__init__(settings, stacked.size)
        self._stacked = stacked
        self._shapes = shapes
        self._is_linear = is_linear

    def _tested(self, matrix: sparse.csc_array) -> VariantTable:
        """The two-sided test of each column's sum: by the normal tail, or where that is small by the saddlepoint."""
        stacked = self._stacked
        table = VariantTable(matrix.shape[1])
        out = table.outcomes
        variances = np.diag(stacked.covariance_of(matrix))
        varies = variances > _EXPLAINED * ((matrix * matrix).T @ stacked.records["variance"])
        table.variance = np.where(varies, variances, np.nan)
        out.statistic = matrix.T @ stacked.scores
        out.z = out.statistic / np.sqrt(table.variance)
        out.log_pvalue[varies] = normal_log_pvalues(out.z[varies], "two-sided")
        out.mark_tail(varies, "normal")
        out.skip(~varies, "degenerate")
        for k in np.flatnonzero(varies).tolist():
            if self._needs_skewed_tail(out.log_pvalue[k]):
                out.log_pvalue[k] = ScoreSum(stacked, self._shapes, matrix[:, [k]].toarray()[:, 0]).log_tail()
                out.mark_tail(k, "saddlepoint")
        return table

    def _burden_test(self, name: str, burden: np.ndarray) -> tuple[Outcome, float, float]:
        table = self._tested(sparse.csc_array(burden[:, None]))
        if table.variance[0] > 0:
            total = ScoreSum(self._stacked, self._shapes, burden)
            beta = total.value / total.variance if self._is_linear else total.log_ratio()
            estimates = Estimates(np.array([beta]), table.variance**-0.5)
            table.put_effects_by_p_value(np.zeros(1, int), estimates, "two-sided")
        return self._first_outcome(table), table.beta[0], table.standard_error[0]

    def _column_tests(self, name: str, matrix: sparse.csc_array) -> tuple[VariantTable, np.ndarray]:
        """The columns have no slopes: the cohorts' covariates are in their covariances already."""
        return self._tested(matrix), np.empty((matrix.shape[1], 0))

    def _weighted_scores(
        self, matrix: sparse.csc_array, slopes: np.ndarray, weights: np.ndarray, table: VariantTable, kept: np.ndarray
    ) -> Scores:
        weighted = sparse.csc_array(matrix * weights)
        out = table.outcomes
        spectra = combine.Spectra(self._stacked.covariance_of(weighted))
        return Scores(weighted, slopes, out.z[kept], out.log_pvalue[kept], out.is_refined(kept), spectra)

    def _skewed_tails(self, scores: Scores) -> CombinedTails:
        return CombinedTails(self._stacked, self._shapes, scores.genotypes, scores.spectra.covariance)
