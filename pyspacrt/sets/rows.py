"""One set's rows of results for one trait.

A set is tested once for each *choice* of its variants: a mask of annotations, a domain of the gene, and a cutoff on the
minor allele frequency. Each choice has a row for each test. `set_p_value` is the Cauchy combination across the choices.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pyspacrt.gwas.job import scorer_for, trait_name
from pyspacrt.gwas.null_models.method_interface import TraitModel
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.annotations.masks import annotations_in
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.io.variant_names import Variant
from pyspacrt.sets.columns import Carriers, Minor
from pyspacrt.sets.combine import cauchy
from pyspacrt.sets.one_set import SetResult, SetSettings, tested_columns, without_test
from pyspacrt.sets.plan import Member, VariantSet
from pyspacrt.tails.result import Outcome

Masks = dict[str, frozenset[str] | None]
"""Each mask's annotations. None takes every variant."""
_ALL_DOMAINS = "all"
_CUTOFF_SLACK = 1 + 1e-12
"""A frequency that equals its cutoff but for rounding is within it."""
_NO_VARIANT = Variant("", 0, "", "", "")
"""Gives the position of a set that has no variants."""


class _SetVariant(NamedTuple):
    """A member of a set, with its genotypes among one trait's samples."""

    member: Member
    variant: Variant
    minor: Minor


class _Choice(NamedTuple):
    """The variants of a set that are tested together, and what chose them."""

    mask: str
    domain: str
    max_maf: float
    variants: list[_SetVariant]


def set_rows(
    variant_set: VariantSet,
    carriers: dict[int, Carriers],
    model: TraitModel | str,
    cases: Group | None,
    masks: Masks,
    settings: SetSettings,
) -> list[dict[str, Any]]:
    """The set's rows, whose columns docs/outputs.md describes.

    `carriers` has its variants' genotypes, by fingerprint. `model` is the trait's name if its fit failed, and `cases`
    is None unless the trait is binary.
    """
    genotypes = [carriers[member.fingerprint] for member in variant_set.members]
    first_variant = genotypes[0].variant if genotypes else _NO_VARIANT
    scorer = _scorer(model, variant_set.name, genotypes)
    usable = _usable(variant_set.members, genotypes, scorer, settings) if scorer else []
    n = scorer.sample_table.n if scorer else 0

    # Choices that have the same variants are tested once, and count once in the set's p-value.
    results: dict[tuple[int, ...], SetResult] = {}
    rows = []
    for choice in _choices(variant_set.members, usable, masks, settings):
        key = tuple(chosen.member.fingerprint for chosen in choice.variants)
        if key not in results:
            results[key] = _test_choice(variant_set, choice.variants, scorer, settings)
        result = results[key]
        allele_columns = _allele_columns(choice.variants, settings)
        carrier_columns = _carrier_columns(choice.variants, cases, settings)

        for test, outcome in result.tests.items():
            has_effect = test == "burden"
            row = {
                "set": variant_set.name,
                "trait": trait_name(model),
                "test": test,
                "mask": choice.mask,
                "max_maf": choice.max_maf,
                **_p_value_columns(outcome.log_pvalue),
                "beta": result.beta if has_effect else math.nan,
                "standard_error": result.standard_error if has_effect else math.nan,
                "n": n,
                **allele_columns,
                "chromosome": first_variant.chromosome,
                "base_pair_location": first_variant.base_pair_location,
                "tail": outcome.tail,
                "status": outcome.status,
                "domain": choice.domain,
                **carrier_columns,
            }
            rows.append(row)

    overall = _p_value_columns(_overall_log_pvalue(results.values()), prefix="set_")
    return [row | overall for row in rows]


def _scorer(model: TraitModel | str, name: str, genotypes: list[Carriers]) -> Scorer | None:
    """The one scorer that serves all of the set's chromosomes. None if there is none, or the set has no variants."""
    chromosomes = dict.fromkeys(carriers.variant.chromosome for carriers in genotypes)
    scorers = {scorer_for(model, chromosome) for chromosome in chromosomes}
    if len(scorers) == 1:
        return scorers.pop()
    if len(scorers) > 1:
        warnings.warn(
            f"The set {name!r} spans chromosomes, so no LOCO fit leaves it out; its status is fit_failed.", stacklevel=2
        )
    return None


def _usable(
    members: list[Member], genotypes: list[Carriers], scorer: Scorer, settings: SetSettings
) -> list[_SetVariant]:
    """The members that vary among the trait's samples, have enough calls, and do not have the weight 0."""
    usable = []
    for member, carriers in zip(members, genotypes, strict=True):
        minor = Minor.of(carriers, scorer.sample_table.group)
        has_enough_calls = minor.missing_share <= settings.max_missing
        if minor.copies > 0 and has_enough_calls and member.weight != 0:
            usable.append(_SetVariant(member, carriers.variant, minor))
    return usable


def _choices(
    members: list[Member], usable: list[_SetVariant], masks: Masks, settings: SetSettings
) -> Iterator[_Choice]:
    """As in REGENIE, each mask is tested over the whole set, and then in each of its domains.

    The domains are those of all the `members`, so a choice may have no variants.
    """
    domains = dict.fromkeys(member.domain for member in members if member.domain)
    for mask, annotations in masks.items():
        in_mask = usable
        if annotations is not None:
            in_mask = [entry for entry in usable if annotations & annotations_in(entry.member.annotation)]
        for domain in [None, *domains]:
            in_domain = in_mask
            if domain is not None:
                in_domain = [entry for entry in in_mask if entry.member.domain == domain]
            for cutoff in settings.frequency_cutoffs:
                chosen = [entry for entry in in_domain if entry.minor.frequency <= cutoff * _CUTOFF_SLACK]
                yield _Choice(mask, domain or _ALL_DOMAINS, cutoff, chosen)


def _test_choice(
    variant_set: VariantSet, chosen: list[_SetVariant], scorer: Scorer | None, settings: SetSettings
) -> SetResult:
    """The tests of these variants of the set, or the status that says why there are none."""
    if scorer is None:
        return without_test(settings, "fit_failed" if variant_set.members else "empty")
    if not chosen:
        return without_test(settings, "empty")
    minors = [entry.minor for entry in chosen]
    weights = np.array([entry.member.weight for entry in chosen])
    columns = tested_columns(minors, weights, scorer.sample_table.n, settings)
    return settings.tester(scorer, settings).test(variant_set.name, columns)


def _p_value_columns(log_pvalue: float, prefix: str = "") -> dict[str, float]:
    neg_log_10 = 0.0 - log_pvalue / math.log(10)  # Subtracting gives p = 1 a zero without a sign.
    return {f"{prefix}p_value": math.exp(log_pvalue), f"{prefix}neg_log_10_p_value": neg_log_10}


def _allele_columns(chosen: list[_SetVariant], settings: SetSettings) -> dict[str, Any]:
    """The numbers of variants, of those that are collapsed, and of their minor alleles."""
    counts = [entry.minor.copies for entry in chosen]
    return {
        "n_variants": len(chosen),
        "n_collapsed": sum(count <= settings.collapse_mac for count in counts),
        "minor_allele_count": float(sum(counts)),
    }


def _carrier_columns(chosen: list[_SetVariant], cases: Group | None, settings: SetSettings) -> dict[str, Any]:
    """The numbers of samples and of cases that carry any of these variants; and, if asked for, each variant's.

    A sample that carries several counts once. The number of cases is NaN unless the trait is binary.
    """
    by_variant = [entry.minor.carriers for entry in chosen]
    nobody = np.empty(0, np.uint32)
    carriers = np.unique(np.concatenate([nobody, *by_variant]))
    n_case_carriers = float(np.count_nonzero(cases.members[carriers])) if cases else math.nan
    columns: dict[str, Any] = {"n_carriers": carriers.size, "n_case_carriers": n_case_carriers}
    if settings.list_variants:
        columns["variants"] = ";".join(_name(entry.variant) for entry in chosen)
        columns["variant_carriers"] = ";".join(str(rows.size) for rows in by_variant)
    return columns


def _name(variant: Variant) -> str:
    """Its ID, unless it has none that can stand in a list."""
    if variant.id != "." and ";" not in variant.id:
        return variant.id
    return f"{variant.chromosome}:{variant.base_pair_location}:{variant.other_allele}:{variant.effect_allele}"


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
