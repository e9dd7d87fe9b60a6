"""Set tests as a job. Each block reads its own sets' variants, and tests them against every trait."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.gwas.batch import Batch
from pyspacrt.gwas.job import scorer_for, trait_name
from pyspacrt.gwas.models import TraitModel
from pyspacrt.gwas.scorers import Scorer
from pyspacrt.gwas.study import NullModels
from pyspacrt.io.genotypes.source import GenotypeSource, Variant, VariantBlock
from pyspacrt.scan.job import Job
from pyspacrt.sets.columns import Carriers, Minor
from pyspacrt.sets.one_set import Outcome, SetSettings, SetTester, tested_columns, without_test
from pyspacrt.sets.plan import SetPlan, VariantSet


@dataclass(frozen=True)
class _Shared:
    models: list[TraitModel | str]
    masks: dict[str, frozenset[str] | None]
    settings: SetSettings
    n_file: int


@dataclass(frozen=True)
class _Block:
    sets: list[VariantSet]
    genotypes: list[VariantBlock]


class _Blocks:
    """A source gives each of its blocks once and in order, but neighbouring blocks of sets share some."""

    def __init__(self, source: GenotypeSource, planned: list[list[VariantSet]]) -> None:
        self._source, self._planned = source, planned
        self._ids: dict[int, set[str]] = {}
        for member in (member for sets in planned for own in sets for member in own.members):
            self._ids.setdefault(member.block, set()).add(member.variant.id)
        self._unread = sorted(self._ids, reverse=True)
        self._held: dict[int, VariantBlock] = {}

    def __call__(self, number: int) -> _Block:
        members = [member for own in self._planned[number] for member in own.members]
        needed = sorted({own.block for own in members})
        ids = frozenset(own.variant.id for own in members)
        while needed and self._unread and self._unread[-1] <= needed[-1]:
            if (block := self._unread.pop()) >= needed[0]:
                self._held[block] = self._source.block(block).only(frozenset(self._ids[block]))
        self._held = {block: own for block, own in self._held.items() if needed and block >= needed[0]}
        return _Block(self._planned[number], [self._held[block].only(ids) for block in needed])


def sets_job(
    source: GenotypeSource, planned: list[list[VariantSet]], plan: SetPlan, fitted: NullModels, settings: SetSettings
) -> Job:
    shared = _Shared(fitted.models, plan.masks, settings, len(source.samples))
    return Job(_test_block, shared, len(planned), _Blocks(source, planned), fitted.threads)


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    carriers: dict[Variant, Carriers] = {}
    for piece in (piece for own in block.genotypes for piece in own.pieces()):
        Batch.of(piece, shared.n_file, "additive")  # which refuses genotypes outside 0 to 2
        for k, (variant, haploid) in enumerate(zip(piece.variants, piece.haploid, strict=True)):
            carriers[variant] = Carriers.of(piece.genotypes, k, haploid)
    testers: dict[Scorer, SetTester] = {}
    return pd.DataFrame(
        [row for own in block.sets for model in shared.models for row in _rows(shared, own, model, carriers, testers)]
    )


def _scorer(model: TraitModel | str, variants: VariantSet) -> Scorer | None:
    chromosomes = dict.fromkeys(own.variant.chromosome for own in variants.members)
    scorers = {scorer_for(model, chromosome) for chromosome in chromosomes}
    if len(scorers) > 1:
        warnings.warn(
            f"The set {variants.name!r} spans chromosomes, so no LOCO fit leaves it out; its status is fit_failed.",
            stacklevel=2,
        )
    return scorers.pop() if len(scorers) == 1 else None


def _rows(
    shared: _Shared,
    variants: VariantSet,
    model: TraitModel | str,
    carriers: dict[Variant, Carriers],
    testers: dict[Scorer, SetTester],
) -> Iterator[dict[str, Any]]:
    settings = shared.settings
    scorer = _scorer(model, variants)
    usable = []
    n = scorer.people.n if scorer else 0
    if scorer:
        minors = ((own, Minor.of(carriers[own.variant], scorer.people.group)) for own in variants.members)
        usable = [
            (own, minor)
            for own, minor in minors
            if minor.copies > 0 and minor.missing_share <= settings.max_missing and own.weight != 0
        ]
    first = variants.members[0].variant if variants.members else Variant("", 0, "", "", "")
    known: dict[tuple[Variant, ...], dict[str, Outcome]] = {}
    for mask, annotations in shared.masks.items():
        for cutoff in settings.frequency_cutoffs:
            chosen = [
                (own, minor)
                for own, minor in usable
                if minor.frequency <= cutoff * (1 + 1e-12) and (annotations is None or own.annotation in annotations)
            ]
            key = tuple(own.variant for own, _ in chosen)
            if not (scorer and chosen):
                known[key] = without_test(settings, "empty" if scorer or not variants.members else "fit_failed")
            elif key not in known:
                weights = np.array([own.weight for own, _ in chosen])
                columns = tested_columns([minor for _, minor in chosen], weights, n, settings)
                tester = testers[scorer] = testers.get(scorer) or SetTester(scorer, settings)
                known[key] = tester.test(variants.name, columns)
            sizes = {
                "n": n,
                "n_variants": len(chosen),
                "n_collapsed": sum(minor.copies <= settings.collapse_mac for _, minor in chosen),
                "minor_allele_count": float(sum(minor.copies for _, minor in chosen)),
            }
            for test, outcome in known[key].items():
                yield {
                    "set": variants.name,
                    "trait": trait_name(model),
                    "test": test,
                    "mask": mask,
                    "max_maf": cutoff,
                    "p_value": math.exp(outcome.log_pvalue),
                    "neg_log_10_p_value": 0.0 - outcome.log_pvalue / math.log(10),
                    "beta": outcome.beta,
                    "standard_error": outcome.standard_error,
                    **sizes,
                    "chromosome": first.chromosome,
                    "base_pair_location": first.base_pair_location,
                    "tail": outcome.tail,
                    "status": outcome.status,
                }
