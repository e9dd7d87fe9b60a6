"""A set's variants among one trait's samples, ready to be tested from their genotypes."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.job import TraitTests, scorer_for
from pyspacrt.gwas.null_models.method_interface import TraitModel
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.variant_names import Variant
from pyspacrt.sets.columns import Carriers, Minor
from pyspacrt.sets.one_set import SetResult, SetSettings, tested_columns, without_test
from pyspacrt.sets.plan import Member, VariantSet
from pyspacrt.sets.rows import Candidate, Chosen

_NO_VARIANT = Variant("", 0, "", "", "")
"""Gives the position of a set that has no variants."""


class SetVariant(NamedTuple):
    """A member of a set, with its genotypes among one trait's samples."""

    member: Member
    variant: Variant
    minor: Minor

    @property
    def name(self) -> str:
        """Its ID, unless it has none that can stand in a list."""
        variant = self.variant
        if variant.id != "." and ";" not in variant.id:
            return variant.id
        return f"{variant.chromosome}:{variant.base_pair_location}:{variant.other_allele}:{variant.effect_allele}"

    @property
    def candidate(self) -> Candidate:
        member = self.member
        frequency = self.minor.frequency if math.isnan(member.frequency) else member.frequency
        return Candidate(member.annotation, member.domain, frequency, self.minor.copies)


class GenotypedSet:
    """A `rows.TestableSet`. `carriers` has its variants' genotypes, by fingerprint."""

    def __init__(
        self, variant_set: VariantSet, carriers: dict[int, Carriers], trait: TraitTests, settings: SetSettings
    ) -> None:
        members = variant_set.members
        genotypes = [carriers[member.fingerprint] for member in members]
        first_variant = genotypes[0].variant if genotypes else _NO_VARIANT
        self.name = variant_set.name
        self.trait = trait.name
        self.chromosome = first_variant.chromosome
        self.position = first_variant.base_pair_location
        self.domains = [member.domain for member in members]
        self.cases = trait.cases
        self.scorer = _scorer(trait.model, self.name, genotypes)
        self.n = self.scorer.sample_table.n if self.scorer else 0
        self.settings = settings

        self.called = _called(members, genotypes, self.scorer, settings) if self.scorer else []
        """The members that have enough calls, and do not have the weight 0."""
        self._usable = [entry for entry in self.called if entry.minor.copies > 0]
        self.candidates = [entry.candidate for entry in self._usable]

    def test(self, chosen: Chosen) -> SetResult:
        """The tests of these variants, or the status that says why there are none."""
        settings = self.settings
        if self.scorer is None:
            has_members = bool(self.domains)
            return without_test(settings, "fit_failed" if has_members else "empty")
        if not chosen:
            return without_test(settings, "empty")
        minors = [self._usable[k].minor for k in chosen]
        weights = np.array([self._usable[k].member.weight for k in chosen])
        columns = tested_columns(minors, weights, self.n, settings)
        return settings.tester(self.scorer, settings).test(self.name, columns)

    def counts(self, chosen: Chosen) -> dict[str, float]:
        """A sample that carries several counts once. The number of cases is NaN unless the trait is binary."""
        nobody = np.empty(0, np.uint32)
        carriers = np.unique(np.concatenate([nobody, *(self._usable[k].minor.carriers for k in chosen)]))
        n_case_carriers = float(np.count_nonzero(self.cases.members[carriers])) if self.cases else math.nan
        return {"n_carriers": carriers.size, "n_case_carriers": n_case_carriers}

    def described(self, chosen: Chosen) -> tuple[list[str], list[int]]:
        entries = [self._usable[k] for k in chosen]
        return [entry.name for entry in entries], [entry.minor.carriers.size for entry in entries]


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


def _called(
    members: list[Member], genotypes: list[Carriers], scorer: Scorer, settings: SetSettings
) -> list[SetVariant]:
    called = []
    for member, carriers in zip(members, genotypes, strict=True):
        minor = Minor.of(carriers, scorer.sample_table.group)
        has_enough_calls = minor.missing_share <= settings.max_missing
        if has_enough_calls and member.weight != 0:
            called.append(SetVariant(member, carriers.variant, minor))
    return called
