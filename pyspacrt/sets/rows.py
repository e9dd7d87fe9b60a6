"""One set's rows of results for one trait, from one cohort's genotypes or from several cohorts' scores.

A set is tested once for each *choice* of its variants: a mask of annotations, a domain of the gene, and a cutoff on the
minor allele frequency. Each choice has a row for each test. `set_p_value` is the Cauchy combination across the choices.
A set that passes `leave_one_out` has further rows, for its strongest choice without each variant in turn.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyspacrt.io.annotations.masks import annotations_in
from pyspacrt.options.sets import SINGLETON
from pyspacrt.sets.combine import cauchy
from pyspacrt.sets.one_set import SetResult, SetSettings
from pyspacrt.tails.result import Outcome

Masks = dict[str, frozenset[str] | None]
"""Each mask's annotations. None takes every variant."""
Chosen = tuple[int, ...]
"""Places among a set's `candidates`."""
_ALL_DOMAINS = "all"
_CUTOFF_SLACK = 1 + 1e-12
"""A frequency that equals its cutoff but for rounding is within it."""
_SINGLETON_BELOW = 1.5
"""A singleton's dosages add up to less."""


class Candidate(NamedTuple):
    """A variant that can be tested, with what decides whether a choice has it."""

    annotation: str
    domain: str
    frequency: float
    """Of its minor allele: from the option `frequencies` if that lists it, and else in the samples."""
    copies: float
    """Of its minor allele, in the samples."""


class TestableSet(Protocol):
    name: str
    trait: str
    n: int
    """The number of samples."""
    chromosome: str
    position: int
    domains: list[str]
    """Those of all its members, so a choice may have no variants."""
    candidates: list[Candidate]

    def test(self, chosen: Chosen) -> SetResult: ...

    def counts(self, chosen: Chosen) -> dict[str, float]:
        """The columns that count the carriers of these variants."""

    def described(self, chosen: Chosen) -> tuple[Sequence[str], Sequence[int]]:
        """Each one's name, and its number of carriers."""


class _Choice(NamedTuple):
    """The variants of a set that are tested together, and what chose them."""

    mask: str
    domain: str
    cutoff: float | str
    variants: Chosen
    left_out: str = ""


def set_rows(testable: TestableSet, masks: Masks, settings: SetSettings) -> list[dict[str, Any]]:
    """The set's rows, whose columns docs/outputs.md describes."""
    choices = list(_choices(testable, masks, settings))
    # Choices that have the same variants are tested once, and count once in the set's p-value.
    results: dict[Chosen, SetResult] = {}
    for choice in choices:
        if choice.variants not in results:
            results[choice.variants] = testable.test(choice.variants)
    log_pvalue = _overall_log_pvalue(results.values())

    rows: list[dict[str, Any]] = []
    for choice in choices:
        rows += _choice_rows(testable, choice, results[choice.variants], settings)
    if settings.leave_one_out and log_pvalue < math.log(settings.leave_one_out):
        by_choice = [_overall_log_pvalue([results[choice.variants]]) for choice in choices]
        for choice in _without_each(testable, choices[int(np.nanargmin(by_choice))]):
            rows += _choice_rows(testable, choice, testable.test(choice.variants), settings)

    overall = p_value_columns(log_pvalue, prefix="set_")
    return [row | overall for row in rows]


def _choices(testable: TestableSet, masks: Masks, settings: SetSettings) -> Iterator[_Choice]:
    """As in REGENIE, each mask is tested over the whole set, and then in each of its domains."""
    candidates = testable.candidates
    domains = dict.fromkeys(filter(None, testable.domains))
    for mask, annotations in masks.items():
        in_mask: Sequence[int] = range(len(candidates))
        if annotations is not None:
            in_mask = [k for k in in_mask if annotations & annotations_in(candidates[k].annotation)]
        for domain in [None, *domains]:
            in_domain = in_mask
            if domain is not None:
                in_domain = [k for k in in_mask if candidates[k].domain == domain]
            for cutoff in settings.frequency_cutoffs:
                chosen = tuple(k for k in in_domain if _is_within(candidates[k], cutoff))
                yield _Choice(mask, domain or _ALL_DOMAINS, cutoff, chosen)


def _is_within(candidate: Candidate, cutoff: float | str) -> bool:
    if isinstance(cutoff, str):
        return candidate.copies < _SINGLETON_BELOW
    return candidate.frequency <= cutoff * _CUTOFF_SLACK


def _without_each(testable: TestableSet, choice: _Choice) -> Iterator[_Choice]:
    names, _ = testable.described(choice.variants)
    for place, name in enumerate(names):
        others = choice.variants[:place] + choice.variants[place + 1 :]
        yield choice._replace(variants=others, left_out=name)


def _choice_rows(
    testable: TestableSet, choice: _Choice, result: SetResult, settings: SetSettings
) -> Iterator[dict[str, Any]]:
    """A row for each test."""
    copies = [testable.candidates[k].copies for k in choice.variants]
    is_singletons = choice.cutoff == SINGLETON
    last_columns: dict[str, Any] = dict(testable.counts(choice.variants))
    if settings.list_variants:
        # The rows that leave one out would repeat the list as often as it is long.
        names, carriers = testable.described(() if choice.left_out else choice.variants)
        last_columns |= {"variants": ";".join(names), "variant_carriers": ";".join(map(str, carriers))}
    if SINGLETON in settings.frequency_cutoffs:
        last_columns["singletons"] = is_singletons
    if settings.leave_one_out:
        last_columns["left_out"] = choice.left_out

    for test, outcome in result.tests.items():
        has_effect = test == "burden"
        yield {
            "set": testable.name,
            "trait": testable.trait,
            "test": test,
            "mask": choice.mask,
            "max_maf": 0.5 / max(testable.n, 1) if is_singletons else choice.cutoff,
            **p_value_columns(outcome.log_pvalue),
            "beta": result.beta if has_effect else math.nan,
            "standard_error": result.standard_error if has_effect else math.nan,
            "n": testable.n,
            "n_variants": len(copies),
            "n_collapsed": sum(count <= settings.collapse_mac for count in copies),
            "minor_allele_count": float(sum(copies)),
            "chromosome": testable.chromosome,
            "base_pair_location": testable.position,
            "tail": outcome.tail,
            "status": outcome.status,
            "domain": choice.domain,
            **last_columns,
        }


def p_value_columns(log_pvalue: float, prefix: str = "") -> dict[str, float]:
    neg_log_10 = 0.0 - log_pvalue / math.log(10)  # Subtracting gives p = 1 a zero without a sign.
    return {f"{prefix}p_value": math.exp(log_pvalue), f"{prefix}neg_log_10_p_value": neg_log_10}


def _overall_log_pvalue(results: Iterable[SetResult]) -> float:
    """The Cauchy combination, with equal weights, of the tests that were made of each distinct choice of variants.

    Where a choice has the test "cauchy", that stands for all of its tests.
    """
    outcomes: list[Outcome] = []
    for result in results:
        if "cauchy" in result.tests:
            outcomes.append(result.tests["cauchy"])
        else:
            outcomes.extend(result.tests.values())
    log_pvalues = np.array([outcome.log_pvalue for outcome in outcomes if outcome.tail != "none"])
    if log_pvalues.size == 0:
        return math.nan
    if log_pvalues.size == 1:
        return float(log_pvalues[0])
    return cauchy(log_pvalues, np.ones(log_pvalues.size))
