"""The one rule for which variant a name means: its ID, or its place and alleles, as in 1:1000:A:G.

Alleles of equal length may come in either order. Those of an insertion or a deletion may not, since 1:100:A:AT and
1:100:AT:A are different variants.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pyspacrt.io.chromosomes import plain_chromosome

_BY_PLACE = re.compile(r"([^:\s]+):(\d{1,15})[:_]([A-Za-z\d*]+)[:/_]([A-Za-z\d*]+)")


class Variant(NamedTuple):
    chromosome: str
    base_pair_location: int
    effect_allele: str
    other_allele: str
    id: str
    """A VCF may join several by semicolons."""
    other_id: str = ""
    """A BGEN has both an rsid and a variant ID."""


def named_place(name: str) -> tuple[str, int, str, str] | None:
    """The chromosome, position, REF and ALT that a name spells out."""
    parts = _BY_PLACE.fullmatch(name) if ":" in name else None
    return (parts[1], int(parts[2]), parts[3].upper(), parts[4].upper()) if parts else None


def _spelled(chromosome: str, position: int, reference: str, alternative: str) -> str:
    if len(reference) == len(alternative) and alternative < reference:
        reference, alternative = alternative, reference
    return f"{plain_chromosome(chromosome)}:{position}:{reference}:{alternative}"


def plain_name(name: str) -> str:
    """One spelling for all the ways to write a place. Any other name stays as it is."""
    place = named_place(name)
    return _spelled(*place) if place else name


def _further_ids(variant: Variant) -> list[str]:
    return (variant.id.split(";") if ";" in variant.id else []) + ([variant.other_id] if variant.other_id else [])


def plain_names_of(variant: Variant) -> tuple[str, ...]:
    """The names that a variant answers to: its IDs, and its place."""
    reference = variant.other_allele.upper()
    alternative = variant.effect_allele.upper()
    place = named_place(variant.id)
    by_id = _spelled(*place) if place else variant.id
    # PLINK 1 may have swapped the alleles, and then only the ID still says which is REF.
    if place and place[2:] == (alternative, reference):
        reference, alternative = alternative, reference
    by_place = _spelled(variant.chromosome, variant.base_pair_location, reference, alternative)
    return by_id, by_place, *map(plain_name, _further_ids(variant))


@dataclass(frozen=True)
class VariantNames:
    """A user's list."""

    names: frozenset[str] = frozenset()
    """In their plain spelling."""
    has_places: bool = False

    @classmethod
    def of(cls, given: Iterable[str]) -> "VariantNames":
        names = frozenset(map(plain_name, given))
        if "." in names:
            warnings.warn("'.' names no variant, and was skipped. Name those as chr:pos:ref:alt.", stacklevel=2)
            names -= {"."}
        return cls(names, any(map(named_place, names)))

    def naming(self, variant: Variant) -> frozenset[str]:
        """Those that mean this variant."""
        if not self.names:
            return self.names
        return self.names.intersection(
            plain_names_of(variant) if self.has_places else (variant.id, *_further_ids(variant))
        )
