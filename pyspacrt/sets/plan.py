"""Which variants of the genotypes each set holds, and how the sets are cut into blocks."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.annotations.masks import joined_annotations
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.variant_names import Variant, VariantNames, plain_names_of
from pyspacrt.sets.definitions import Definitions, hashes, matches

_VARIANTS_A_BLOCK, _SETS_A_BLOCK = 512, 64
_VARIANTS_AT_ONCE = 1 << 15
BYTES_A_MEMBER = 100
"""While the plan is made, which is more than it keeps."""
_FOUND = np.dtype([("row", np.int32), ("block", np.int32), ("position", np.int64), ("fingerprint", np.uint64)])
"""A row of the definitions, and its variant: in which block of the genotypes, where, and which one there."""


def fingerprints(variants: Iterable[Variant]) -> np.ndarray:
    return hashes(map("%s %d %s %s %s %s".__mod__, variants))


class Member(NamedTuple):
    fingerprint: int
    annotation: str
    domain: str
    weight: float
    """NaN if it is not given."""


class VariantSet(NamedTuple):
    name: str
    members: list[Member]


class SetPlan:
    """Sets are in the order of their first variants, and those without any come last."""

    def __init__(self, definitions: Definitions, source: GenotypeSource, conditioned: VariantNames) -> None:
        self._definitions = definitions
        named = (variant for _, variant in source.variants() if conditioned.naming(variant))
        self._conditioned = set(fingerprints(named).tolist()) if conditioned.names else set()
        """These get the weight 0, so that they are in no burden, and in no column of ultra-rare variants."""
        self._labels = {role: list(known) for role, known in definitions.labels.items()}
        by_id = "name" in definitions.columns
        found = np.concatenate(list((_by_id if by_id else _by_region)(definitions, source)))
        if found.size == 0:
            raise InputError(
                "No variant of the sets is in the genotypes. Check their IDs, or the regions' genome build."
            )
        if by_id:
            self._warn_of_absent(found["row"])
        sets = definitions.columns["set"][found["row"]]
        met = pd.unique(sets)
        if not by_id and met.size < len(self._labels["set"]) / 2:
            warnings.warn(
                f"Only {met.size:,} of the {len(self._labels['set']):,} sets have a variant in their regions. If the "
                "genotypes should cover the others, check the genome build.",
                stacklevel=2,
            )
        self._sets = np.append(met, np.setdiff1d(np.arange(len(self._labels["set"])), met))
        ranks = np.argsort(self._sets).astype(np.int32)[sets]
        self._found = found[np.argsort(ranks, kind="stable")]
        sizes = np.bincount(ranks, minlength=self._sets.size)
        self._starts = np.append(0, np.cumsum(sizes))
        self._blocks = list(_cut(sizes.tolist()))
        self.block_count = len(self._blocks)
        self.size = found.size

    def _warn_of_absent(self, rows: np.ndarray) -> None:
        is_absent = np.ones(self._definitions.size, dtype=bool)
        is_absent[rows] = False
        if is_absent.any():
            count = pd.unique(self._definitions.columns["name"][is_absent]).size
            examples = _checks.some(list(dict.fromkeys(self._definitions.listed_ids(np.flatnonzero(is_absent)[:20]))))
            warnings.warn(
                f"{count:,} variants of the sets are not among the genotypes to test: {examples}.", stacklevel=2
            )

    def found(self, number: int | None = None) -> np.ndarray:
        """The members of this block of sets, or of all."""
        sets = range(self._sets.size) if number is None else self._blocks[number]
        return self._found[self._starts[sets.start] : self._starts[sets.stop]]

    def sets(self, number: int) -> list[VariantSet]:
        return [self._set(rank) for rank in self._blocks[number]]

    def _set(self, rank: int) -> VariantSet:
        name = self._labels["set"][self._sets[rank]]
        found = self._found[self._starts[rank] : self._starts[rank + 1]]

        def column(role: str, default: float) -> list:
            listed = self._definitions.columns.get(role)
            return [default] * found.size if listed is None else listed[found["row"]].tolist()

        labels = ([self._labels[role][code] for code in column(role, 0)] for role in ("annotation", "domain"))
        members: dict[int, tuple[Member, int]] = {}
        every = map(Member, found["fingerprint"].tolist(), *labels, column("weight", np.nan))
        for member, block, position in zip(every, found["block"].tolist(), found["position"].tolist(), strict=True):
            earlier, its_block = members.setdefault(member.fingerprint, (member, block))
            if earlier is member:
                continue
            is_alike = np.array_equal(earlier.weight, member.weight, equal_nan=True) and earlier.domain == member.domain
            if its_block != block or not is_alike:
                raise InputError(
                    f"The set {name!r} has the variant at {position} twice, with other domains, weights or genotypes."
                )
            annotation = joined_annotations([earlier.annotation, member.annotation])
            members[member.fingerprint] = earlier._replace(annotation=annotation), block
        listed = (member for member, _ in members.values())
        return VariantSet(
            name,
            [member._replace(weight=0.0) if member.fingerprint in self._conditioned else member for member in listed],
        )


def _in_pieces(source: GenotypeSource) -> Iterator[tuple[np.ndarray, tuple[Variant, ...]]]:
    every = source.variants()
    while piece := list(islice(every, _VARIANTS_AT_ONCE)):
        blocks, variants = zip(*piece, strict=True)
        yield np.array(blocks), variants


def _found(rows: np.ndarray, places: np.ndarray, blocks: np.ndarray, variants: tuple[Variant, ...]) -> np.ndarray:
    """Each row of the definitions has the variant at its place. They come back in the genotypes' order."""
    places, rows = np.divmod(np.unique(places << 32 | rows), 1 << 32)
    found = np.empty(rows.size, _FOUND)
    chosen = [variants[k] for k in places.tolist()]
    found["row"], found["block"], found["fingerprint"] = rows, blocks[places], fingerprints(chosen)
    found["position"] = [variant.base_pair_location for variant in chosen]
    return found


def _by_id(definitions: Definitions, source: GenotypeSource) -> Iterator[np.ndarray]:
    order = np.argsort(definitions.columns["name"]).astype(np.int32)
    listed = definitions.columns["name"][order]
    for blocks, variants in _in_pieces(source):
        of_variants = list(map(plain_names_of, variants))
        owners = np.repeat(np.arange(len(variants)), list(map(len, of_variants)))
        names = hashes(chain.from_iterable(of_variants))
        queries, places = matches(listed, names, names)
        yield _found(order[places], owners[queries], blocks, variants)


def _by_region(definitions: Definitions, source: GenotypeSource) -> Iterator[np.ndarray]:
    columns = definitions.columns
    regions = pd.Series(columns["chromosome"]).groupby(list(map(plain_chromosome, columns["chromosome"]))).indices
    for blocks, variants in _in_pieces(source):
        positions = pd.Series([variant.base_pair_location for variant in variants])
        rows, places = [np.empty(0, int)], [np.empty(0, int)]
        for chromosome, here in positions.groupby(np.array([variant.chromosome for variant in variants])):
            ordered = here.sort_values()
            for candidates in (regions[name] for name in chromosomes_holding(chromosome) if name in regions):
                queries, inside = matches(ordered.to_numpy(), columns["start"][candidates], columns["end"][candidates])
                rows.append(candidates[queries])
                places.append(ordered.index.to_numpy()[inside])
        yield _found(np.concatenate(rows), np.concatenate(places), blocks, variants)


def _cut(sizes: list[int]) -> Iterator[range]:
    first = held = 0
    for rank, size in enumerate(sizes):
        if rank - first == _SETS_A_BLOCK or held >= _VARIANTS_A_BLOCK:
            yield range(first, rank)
            first, held = rank, 0
        held += size
    yield range(first, len(sizes))
