"""One set's rows for one trait: each mask, domain and frequency cutoff, and one p-value across them."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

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
Chosen = list[tuple[Member, Minor]]
_ALL_DOMAINS = "all"


def set_rows(
    variants: VariantSet,
    carriers: dict[int, Carriers],
    model: TraitModel | str,
    cases: Group | None,
    masks: Masks,
    settings: SetSettings,
) -> list[dict[str, Any]]:
    listed = [carriers[member.fingerprint] for member in variants.members]
    scorer = _scorer(model, variants.name, listed)
    usable = _usable(variants.members, listed, scorer, settings) if scorer else []
    first = listed[0].variant if listed else Variant("", 0, "", "", "")
    n = scorer.people.n if scorer else 0
    known: dict[tuple[int, ...], SetResult] = {}
    rows = []
    for (mask, domain, cutoff), chosen in _choices(variants.members, usable, masks, settings):
        key = tuple(member.fingerprint for member, _ in chosen)
        if not (scorer and chosen):
            known[key] = without_test(settings, "empty" if scorer or not listed else "fit_failed")
        elif key not in known:
            weights = np.array([member.weight for member, _ in chosen])
            columns = tested_columns([minor for _, minor in chosen], weights, n, settings)
            known[key] = settings.tester(scorer, settings).test(variants.name, columns)
        described = _described(chosen, carriers, cases, settings)
        for test, outcome in known[key].tests.items():
            rows.append(
                {
                    "set": variants.name,
                    "trait": trait_name(model),
                    "test": test,
                    "mask": mask,
                    "max_maf": cutoff,
                    **_p_value(outcome.log_pvalue),
                    "beta": known[key].beta if test == "burden" else math.nan,
                    "standard_error": known[key].standard_error if test == "burden" else math.nan,
                    "n": n,
                    "n_variants": len(chosen),
                    "n_collapsed": sum(minor.copies <= settings.collapse_mac for _, minor in chosen),
                    "minor_allele_count": float(sum(minor.copies for _, minor in chosen)),
                    "chromosome": first.chromosome,
                    "base_pair_location": first.base_pair_location,
                    "tail": outcome.tail,
                    "status": outcome.status,
                    "domain": domain,
                    **described,
                }
            )
    overall = _p_value(_overall([result.tests for result in known.values()]), "set_")
    return [row | overall for row in rows]


def _p_value(log_pvalue: float, prefix: str = "") -> dict[str, float]:
    return {f"{prefix}p_value": math.exp(log_pvalue), f"{prefix}neg_log_10_p_value": 0.0 - log_pvalue / math.log(10)}


def _scorer(model: TraitModel | str, name: str, listed: list[Carriers]) -> Scorer | None:
    chromosomes = dict.fromkeys(carriers.variant.chromosome for carriers in listed)
    scorers = {scorer_for(model, chromosome) for chromosome in chromosomes}
    if len(scorers) > 1:
        warnings.warn(
            f"The set {name!r} spans chromosomes, so no LOCO fit leaves it out; its status is fit_failed.", stacklevel=2
        )
    return scorers.pop() if len(scorers) == 1 else None


def _usable(members: list[Member], listed: list[Carriers], scorer: Scorer, settings: SetSettings) -> Chosen:
    minors = (Minor.of(carriers, scorer.people.group) for carriers in listed)
    return [
        (member, minor)
        for member, minor in zip(members, minors, strict=True)
        if minor.copies > 0 and minor.missing_share <= settings.max_missing and member.weight != 0
    ]


def _choices(
    members: list[Member], usable: Chosen, masks: Masks, settings: SetSettings
) -> Iterator[tuple[tuple[str, str, float], Chosen]]:
    """As in REGENIE, each mask is tested over the whole set, and then in each of its domains."""
    domains = dict.fromkeys(member.domain for member in members if member.domain)
    for mask, annotations in masks.items():
        in_mask = [pair for pair in usable if annotations is None or annotations & annotations_in(pair[0].annotation)]
        for domain in [None, *domains]:
            in_domain = [pair for pair in in_mask if domain in (None, pair[0].domain)]
            for cutoff in settings.frequency_cutoffs:
                chosen = [pair for pair in in_domain if pair[1].frequency <= cutoff * (1 + 1e-12)]
                yield (mask, domain or _ALL_DOMAINS, cutoff), chosen


def _described(
    chosen: Chosen, carriers: dict[int, Carriers], cases: Group | None, settings: SetSettings
) -> dict[str, Any]:
    by_variant = [minor.carriers for _, minor in chosen]
    people = np.unique(np.concatenate([np.empty(0, np.uint32), *by_variant]))
    in_cases = float(np.count_nonzero(cases.members[people])) if cases else math.nan
    described: dict[str, Any] = {"n_carriers": people.size, "n_case_carriers": in_cases}
    if settings.list_variants:
        described["variants"] = ";".join(_name(carriers[member.fingerprint].variant) for member, _ in chosen)
        described["variant_carriers"] = ";".join(str(rows.size) for rows in by_variant)
    return described


def _name(variant: Variant) -> str:
    """Its ID, unless it has none that can stand in a list."""
    if variant.id != "." and ";" not in variant.id:
        return variant.id
    return f"{variant.chromosome}:{variant.base_pair_location}:{variant.other_allele}:{variant.effect_allele}"


def _overall(choices: list[dict[str, Outcome]]) -> float:
    """The Cauchy combination of the tests of each distinct choice of variants."""
    tested = [[found["cauchy"]] if "cauchy" in found else found.values() for found in choices]
    logs = np.array([outcome.log_pvalue for outcomes in tested for outcome in outcomes if outcome.tail != "none"])
    if logs.size > 1:
        return cauchy(logs, np.ones(logs.size))
    return float(logs[0]) if logs.size else math.nan
