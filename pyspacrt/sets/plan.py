"""Which variants of the genotypes each set holds, and how the sets are cut into blocks.

One pass over the list of variants matches them with the `Definitions`, by name or by region. No genotype is read. The
matches stay in one compact array, and become `VariantSet` objects only a block at a time.
"""

import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.annotations.frequencies import Frequencies, report_coverage
from pyspacrt.io.annotations.masks import joined_annotations
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.genotypes.chosen_blocks import fingerprints, hashes
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.variant_names import Variant, VariantNames, plain_names_of
from pyspacrt.sets.definitions import Definitions, matches

_VARIANTS_A_BLOCK = 512
_SETS_A_BLOCK = 64
"""A block of sets ends as soon as it reaches either number."""
_VARIANTS_AT_ONCE = 1 << 15
"""So many of the genotypes' variants are matched at a time."""
BYTES_A_MEMBER = 110
"""The memory that a member takes while the plan is made, which is more than the plan keeps."""
_FOUND = np.dtype(
    [("row", np.int32), ("block", np.int32), ("position", np.int64), ("fingerprint", np.uint64), ("frequency", float)]
)
"""A match: a row of the definitions, and its variant's block of the genotypes, position, fingerprint and frequency."""
_ROW_BITS = 32
"""The number of a row of the definitions fits in so many bits."""
_ABSENT_EXAMPLES = 20
"""The IDs of so many absent members are read again, for the warning."""


class Member(NamedTuple):
    """A variant in a set."""

    fingerprint: int
    annotation: str
    domain: str
    """These two are empty if they are not given."""
    weight: float
    frequency: float
    """Of its minor allele, from the option `frequencies`. These two are NaN if they are not given."""


class VariantSet(NamedTuple):
    name: str
    members: list[Member]
    """In the order of the genotypes."""


class SetPlan:
    """The members of every set, and the blocks of sets. `conditioned` names the variants that are conditioned on.

    Sets are in the order of their first variants, and those without any come last. A set's *rank* is its place in that
    order, and its *code* is its number in the definitions.
    """

    def __init__(self, definitions: Definitions, source: GenotypeSource, conditioned: VariantNames) -> None:
        self._definitions = definitions
        self._conditioned = _fingerprints_named(conditioned, source)
        """These get the weight 0, so that they are in no burden, and in no column of ultra-rare variants."""
        self._labels = {role: list(codes) for role, codes in definitions.labels.items()}
        """The names of the sets, annotations and domains, by code."""

        # Match the listed rows with the variants. The matches come in the order of the genotypes.
        is_by_name = "name" in definitions.columns
        match = _matches_by_name if is_by_name else _matches_by_region
        found = np.concatenate(list(match(definitions, source)))
        if found.size == 0:
            raise InputError(
                "No variant of the sets is in the genotypes. Check their IDs, or the regions' genome build."
            )
        if is_by_name:
            self._warn_of_absent(found["row"])
        if definitions.frequencies:
            report_coverage(int(np.sum(~np.isnan(found["frequency"]))), found.size)

        # Rank the sets by their first matches, so that the blocks of sets read the genotypes from start to end.
        n_sets = len(self._labels["set"])
        code_of_match = definitions.columns["set"][found["row"]]
        with_variants = pd.unique(code_of_match)  # in order of appearance
        if not is_by_name:
            _warn_of_empty_regions(with_variants.size, n_sets)
        without_variants = np.setdiff1d(np.arange(n_sets), with_variants)
        self._codes = np.append(with_variants, without_variants)
        """Each set's code, by rank."""

        # Group the matches by set. A stable sort keeps each set's in the order of the genotypes.
        rank_of_code = np.argsort(self._codes).astype(np.int32)
        rank_of_match = rank_of_code[code_of_match]
        sizes = np.bincount(rank_of_match, minlength=n_sets)
        self._found = found[np.argsort(rank_of_match, kind="stable")]
        """All the matches, set by set."""
        self._starts = np.append(0, np.cumsum(sizes))
        """Where each set starts among them, by rank."""
        self._blocks = list(_cut_into_blocks(sizes.tolist()))
        """The ranks of each block's sets."""
        self.block_count = len(self._blocks)
        self.size = found.size
        """The number of members of all sets."""

    def _warn_of_absent(self, found_rows: np.ndarray) -> None:
        """Count the listed variants that the genotypes lack, and name a few."""
        is_absent = np.ones(self._definitions.size, dtype=bool)
        is_absent[found_rows] = False
        if not is_absent.any():
            return
        count = pd.unique(self._definitions.columns["name"][is_absent]).size
        example_rows = np.flatnonzero(is_absent)[:_ABSENT_EXAMPLES]
        distinct_ids = dict.fromkeys(self._definitions.listed_ids(example_rows))
        examples = _checks.some(list(distinct_ids))
        warnings.warn(f"{count:,} variants of the sets are not among the genotypes to test: {examples}.", stacklevel=2)

    def found(self, number: int | None = None) -> np.ndarray:
        """The matches of this block of sets, or of all, as an array of _FOUND."""
        ranks = range(self._codes.size) if number is None else self._blocks[number]
        return self._found[self._starts[ranks.start] : self._starts[ranks.stop]]

    def sets(self, number: int) -> list[VariantSet]:
        """The sets of this block."""
        return [self._set(rank) for rank in self._blocks[number]]

    def _set(self, rank: int) -> VariantSet:
        """The set of this rank, with each of its variants once."""
        name = self._labels["set"][self._codes[rank]]
        found = self._found[self._starts[rank] : self._starts[rank + 1]]
        members = []
        for member in _without_repeats(name, self._members(found), found):
            if member.fingerprint in self._conditioned:
                member = member._replace(weight=0.0)
            members.append(member)
        return VariantSet(name, members)

    def _members(self, found: np.ndarray) -> Iterator[Member]:
        """A member for each of these matches."""
        rows = found["row"]
        annotations = [self._labels["annotation"][code] for code in self._listed("annotation", rows, default=0)]
        domains = [self._labels["domain"][code] for code in self._listed("domain", rows, default=0)]
        weights = self._listed("weight", rows, default=np.nan)
        return map(Member, found["fingerprint"].tolist(), annotations, domains, weights, found["frequency"].tolist())

    def _listed(self, role: str, rows: np.ndarray, default: float) -> list:
        """These rows of one of the definitions' columns, or the default for each if there is no such column."""
        column = self._definitions.columns.get(role)
        if column is None:
            return [default] * rows.size
        return column[rows].tolist()


def _fingerprints_named(names: VariantNames, source: GenotypeSource) -> set[int]:
    """Of the source's variants that have one of these names."""
    if not names.names:
        return set()
    named = (variant for _, variant in source.variants() if names.naming(variant))
    return set(fingerprints(named).tolist())


def _warn_of_empty_regions(n_with_variants: int, n_sets: int) -> None:
    if n_with_variants < n_sets / 2:
        warnings.warn(
            f"Only {n_with_variants:,} of the {n_sets:,} sets have a variant in their regions. If the "
            "genotypes should cover the others, check the genome build.",
            stacklevel=3,
        )


def _without_repeats(set_name: str, members: Iterable[Member], found: np.ndarray) -> Iterable[Member]:
    """A variant that a set has several times becomes one member, with all its annotations. All else must agree.

    `found` has each member's match.
    """
    distinct: dict[int, Member] = {}
    first_blocks: dict[int, int] = {}
    for member, block, position in zip(members, found["block"].tolist(), found["position"].tolist(), strict=True):
        fingerprint = member.fingerprint
        earlier = distinct.get(fingerprint)
        if earlier is None:
            distinct[fingerprint] = member
            first_blocks[fingerprint] = block
            continue

        has_same_weight = np.array_equal(earlier.weight, member.weight, equal_nan=True)
        if not (has_same_weight and earlier.domain == member.domain and first_blocks[fingerprint] == block):
            raise InputError(
                f"The set {set_name!r} has the variant at {position} twice, with other domains, weights or genotypes."
            )
        annotation = joined_annotations([earlier.annotation, member.annotation])
        distinct[fingerprint] = earlier._replace(annotation=annotation)
    return distinct.values()


def _in_pieces(source: GenotypeSource) -> Iterator[tuple[np.ndarray, tuple[Variant, ...]]]:
    """The source's variants a piece at a time: the block of each, and the variants themselves."""
    remaining = source.variants()
    while piece := list(islice(remaining, _VARIANTS_AT_ONCE)):
        blocks, variants = zip(*piece, strict=True)
        yield np.array(blocks), variants


def _as_found(
    rows: np.ndarray,
    places: np.ndarray,
    blocks: np.ndarray,
    variants: tuple[Variant, ...],
    frequencies: Frequencies | None,
) -> np.ndarray:
    """An array of _FOUND, in the genotypes' order and without repeats.

    Row rows[k] of the definitions matches the variant at places[k] in a piece, which has these `blocks` and `variants`.
    """
    # Each pair is packed into one integer, so that one sort orders the pairs and finds the repeats.
    pairs = np.unique((places << _ROW_BITS) | rows)
    places, rows = np.divmod(pairs, 1 << _ROW_BITS)
    matched = [variants[place] for place in places.tolist()]

    found = np.empty(rows.size, _FOUND)
    found["row"] = rows
    found["block"] = blocks[places]
    found["position"] = [variant.base_pair_location for variant in matched]
    found["fingerprint"] = fingerprints(matched)
    found["frequency"] = frequencies.of(list(map(plain_names_of, matched))) if frequencies else np.nan
    return found


def _matches_by_name(definitions: Definitions, source: GenotypeSource) -> Iterator[np.ndarray]:
    """For each piece of the variants, the rows that list one of a variant's names: an ID, or its place and alleles.

    The listed names' hashes are sorted once, and each name of each variant is then found by binary search.
    """
    sorted_rows = np.argsort(definitions.columns["name"]).astype(np.int32)
    sorted_names = definitions.columns["name"][sorted_rows]
    for blocks, variants in _in_pieces(source):
        names_by_variant = [plain_names_of(variant) for variant in variants]
        name_counts = [len(names) for names in names_by_variant]
        variant_of_name = np.repeat(np.arange(len(variants)), name_counts)
        names = hashes(chain.from_iterable(names_by_variant))
        matched_names, sorted_places = matches(sorted_names, names, names)
        yield _as_found(
            sorted_rows[sorted_places], variant_of_name[matched_names], blocks, variants, definitions.frequencies
        )


def _matches_by_region(definitions: Definitions, source: GenotypeSource) -> Iterator[np.ndarray]:
    """For each piece of the variants, the rows whose region has a variant. A region includes both its ends.

    On each chromosome the piece's positions are sorted, and each region's start and end are found by binary search.
    """
    columns = definitions.columns
    plain_labels = [plain_chromosome(label) for label in columns["chromosome"]]
    rows_by_chromosome = pd.Series(columns["chromosome"]).groupby(plain_labels).indices
    for blocks, variants in _in_pieces(source):
        positions = pd.Series([variant.base_pair_location for variant in variants])
        chromosomes = np.array([variant.chromosome for variant in variants])
        rows = [np.empty(0, int)]
        places = [np.empty(0, int)]
        for chromosome, on_chromosome in positions.groupby(chromosomes):
            ordered = on_chromosome.sort_values()  # Its index has each variant's place in the piece.
            # A pseudoautosomal variant is also in the regions of X.
            for label in chromosomes_holding(chromosome):
                if label not in rows_by_chromosome:
                    continue
                regions = rows_by_chromosome[label]
                matched, inside = matches(ordered.to_numpy(), columns["start"][regions], columns["end"][regions])
                rows.append(regions[matched])
                places.append(ordered.index.to_numpy()[inside])
        yield _as_found(np.concatenate(rows), np.concatenate(places), blocks, variants, definitions.frequencies)


def _cut_into_blocks(sizes: list[int]) -> Iterator[range]:
    """The ranks of each block's sets. `sizes` has each set's number of members, by rank. No set is split."""
    first = 0
    n_variants = 0
    for rank, size in enumerate(sizes):
        if rank - first == _SETS_A_BLOCK or n_variants >= _VARIANTS_A_BLOCK:
            yield range(first, rank)
            first = rank
            n_variants = 0
        n_variants += size
    yield range(first, len(sizes))
