"""Which variants of the genotypes each set holds, and how the sets are cut into blocks."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.variant_sets import Definitions, read_annotations, read_masks, read_sets
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.genotypes.source import GenotypeSource, Variant

_BY_POSITION = re.compile(r"([^:]+):(\d+)[:_]([A-Za-z]+)[:/_]([A-Za-z]+)")
_VARIANTS_A_BLOCK, _SETS_A_BLOCK = 512, 64


class Member(NamedTuple):
    variant: Variant
    block: int
    """Of the genotypes."""
    annotation: str
    weight: float
    """NaN if it is not given."""


class VariantSet(NamedTuple):
    name: str
    members: list[Member]


class SetPlan:
    """`masks` has None for the one that takes every variant. Sets are in the order of their first variants."""

    def __init__(self, sets: TableSource, annotations: TableSource, masks: TableSource) -> None:
        self.definitions = read_sets(sets)
        if annotations is not None:
            self.definitions = _annotated(self.definitions, read_annotations(annotations))
        self.masks: dict[str, frozenset[str] | None] = {"all": None} if masks is None else dict(read_masks(masks))
        known = set(self.definitions.members.get("annotation", ()))
        if unknown := sorted({own for mask in self.masks.values() for own in mask or ()} - known):
            listed = f"The sets have {_checks.some(sorted(known), 10)}" if known else "The sets have no annotations"
            if not any(known & (mask or set()) for mask in self.masks.values()):
                raise InputError(f"No variant has the annotation {_checks.some(unknown)}, which masks names. {listed}.")
            warnings.warn(f"No variant has the annotation {_checks.some(unknown)}. {listed}.", stacklevel=2)

    def blocks(self, source: GenotypeSource) -> list[list[VariantSet]]:
        members = self.definitions.members
        found = list(_by_id(members, source) if "id" in members else _by_region(members, source))
        if not found:
            raise InputError(
                "No variant of the sets is in the genotypes. Check their IDs, or the regions' genome build."
            )
        annotations = members.get("annotation", pd.Series("", members.index)).tolist()
        weights = members.get("weight", pd.Series(np.nan, members.index)).tolist()
        names = members["set"].tolist()
        by_set: dict[str, dict[Variant, Member]] = {}
        for row, block, variant in found:
            new = Member(variant, block, annotations[row], weights[row])
            first = by_set.setdefault(names[row], {}).setdefault(variant, new)
            if first is not new and not (
                first[:3] == new[:3] and np.array_equal(first.weight, new.weight, equal_nan=True)
            ):
                raise InputError(
                    f"The set {names[row]!r} has {variant.id!r} twice, with other annotations, weights or genotypes."
                )
        ordered = [VariantSet(name, list(own.values())) for name, own in by_set.items()]
        return _cut(ordered + [VariantSet(name, []) for name in self.definitions.names if name not in by_set])


def _annotated(definitions: Definitions, annotations: pd.DataFrame) -> Definitions:
    """As in REGENIE, a variant without an annotation has "NULL"."""
    members = definitions.members
    if "id" not in members or (set(members) & set(annotations)) - {"set", "id"}:
        raise InputError(
            "annotations is for sets that list variant IDs, and have no annotations or weights of their own."
        )
    merged = members.merge(annotations, how="left", on=["set", "id"])
    if merged["annotation"].isna().all():
        raise InputError("annotations names no variant of the sets; it needs each one's ID, set and annotation.")
    return definitions._replace(members=merged.fillna({"annotation": "NULL", "weight": 0.0}))


def _position_key(chromosome: str, position: int, *alleles: str) -> tuple:
    return plain_chromosome(chromosome), position, frozenset(own.upper() for own in alleles)


def _by_id(members: pd.DataFrame, source: GenotypeSource) -> Iterator[tuple[int, int, Variant]]:
    """Rows of `members`, each with a variant and its block. An ID such as 1:1000:A:G also matches by position."""
    rows_of, at_position = defaultdict(list), defaultdict(list)
    for row, name in enumerate(members["id"]):
        rows_of[name].append(row)
        if parts := _BY_POSITION.fullmatch(name):
            at_position[_position_key(parts[1], int(parts[2]), parts[3], parts[4])].append(row)
    is_found = np.zeros(len(members), dtype=bool)
    for block, variant in source.variants():
        rows = rows_of.get(variant.id) or (at_position.get(_position_key(*variant[:4]), []) if at_position else [])
        is_found[rows] = True
        yield from ((row, block, variant) for row in rows)
    if is_found.any() and not is_found.all():
        absent = members["id"][~is_found].unique()
        warnings.warn(
            f"{absent.size:,} variants of the sets are not among the genotypes to test: {_checks.some(absent)}.",
            stacklevel=2,
        )


def _by_region(members: pd.DataFrame, source: GenotypeSource) -> Iterator[tuple[int, int, Variant]]:
    groups = members.groupby(members["chromosome"].map(plain_chromosome)).indices
    regions = {name: (rows, *members[["start", "end"]].to_numpy()[rows].T.copy()) for name, rows in groups.items()}
    for block, variant in source.variants():
        position = variant.base_pair_location
        for rows, starts, ends in (
            regions[name] for name in chromosomes_holding(variant.chromosome) if name in regions
        ):
            yield from ((row, block, variant) for row in rows[(starts <= position) & (position <= ends)].tolist())


def _cut(sets: list[VariantSet]) -> list[list[VariantSet]]:
    blocks: list[list[VariantSet]] = [[]]
    for own in sets:
        if len(blocks[-1]) == _SETS_A_BLOCK or sum(len(held.members) for held in blocks[-1]) >= _VARIANTS_A_BLOCK:
            blocks.append([])
        blocks[-1].append(own)
    return blocks
