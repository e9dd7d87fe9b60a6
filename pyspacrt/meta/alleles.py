"""Allele harmonisation: which rows of different studies are one variant, and which way round each has its alleles.

Rows at one site are one variant if they have the same two alleles, in either order and on either strand. The variant
keeps the alleles of its first row. Two kinds of variant cannot be aligned by their letters alone:

- A palindromic SNV (A/T or C/G) reads the same when it is swapped as when it is on the other strand.
- An insertion with its alleles swapped reads as a deletion, which is another variant.

For those, the study's strand and the allele frequencies decide. A row that stays ambiguous, or that its study repeats,
becomes a variant by itself.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.variant_names import named_place

_BASES = np.array(["A", "C", "G", "T"], dtype=object)
"""These are the first four allele codes."""
_COMPLEMENT = np.array([3, 2, 1, 0])
"""The code of each base's complement."""
ALIGNMENTS = ("same", "swapped", "other_strand", "other_alleles", "ambiguous", "duplicate")
"""How a row can be aligned, from the best to the worst. The last three were not combined with the other studies'
rows at their position."""
SAME_STRAND, OTHER_STRAND, MIXED_STRANDS = range(3)
"""A whole study's strand, relative to the first study's."""
_UNKNOWN_KIND, _INSERTION, _DELETION = range(3)
"""What a variant's ID says that it is."""
_CLEAR_GAP = 0.3
"""Frequencies further apart than this, which would agree if swapped, show an A/T or C/G variant on the other strand,
or an insertion that is not the other study's deletion."""


class Aligned(NamedTuple):
    """Each field has an entry for each row."""

    variant: np.ndarray
    """The row's variant. They are numbered from 0, in order of appearance."""
    first: np.ndarray
    """The variant's first row, whose alleles it keeps."""
    is_swapped: np.ndarray
    """Whether its effect allele is that row's other allele, so that its effect must change sign."""
    is_complemented: np.ndarray
    """Whether its alleles are the complements of that row's."""
    shows_strand: np.ndarray
    """False for A/T and C/G variants, which read the same on both strands, and for longer alleles."""
    alignment: np.ndarray
    """Positions in ALIGNMENTS."""


class _Alleles:
    """The rows' alleles as integer codes. Each attribute has an entry for each row."""

    def __init__(self, rows: pd.DataFrame) -> None:
        """Code the distinct alleles from 0 up. The four bases come first, so that a code under 4 is a single base."""
        spelled = np.concatenate([_BASES, rows["effect_allele"], rows["other_allele"]])
        codes, distinct = pd.factorize(spelled)
        effect, other = codes[_BASES.size :].reshape(2, -1)
        self.effect = effect
        self.is_snv = (effect < _BASES.size) & (other < _BASES.size)
        self.complemented_effect = self._complemented(effect)
        self.is_palindrome = self.is_snv & (self.complemented_effect == other)
        lengths = np.array(list(map(len, distinct)))
        self.is_indel = lengths[effect] != lengths[other]

        self.ordered_pair = effect * distinct.size + other
        """A code for the two alleles in their order."""
        self.pair = _unordered(effect, other, distinct.size)
        """One that ignores their order."""
        complemented_pair = _unordered(self.complemented_effect, self._complemented(other), distinct.size)
        self.pair_on_any_strand = np.minimum(self.pair, complemented_pair)
        """One that ignores the strand too."""

    def _complemented(self, codes: np.ndarray) -> np.ndarray:
        """The alleles on the other strand. Only those of SNVs are changed."""
        return np.where(self.is_snv, _COMPLEMENT[codes % _BASES.size], codes)


def aligned(rows: pd.DataFrame, strands: np.ndarray) -> Aligned:
    """Group the rows into variants, and orient each row to its variant's first.

    `rows` are in the order of `study`, and those with one `key` are at one site. Each `trait` is aligned apart.
    `strands` has each study's SAME_STRAND, OTHER_STRAND or MIXED_STRANDS.
    """
    study = rows["study"].to_numpy()
    site = _numbered(rows["key"].to_numpy(), rows["trait"].to_numpy())
    alleles = _Alleles(rows)
    variant = _matching_rows(rows, alleles, site, study)
    first = _first_rows(variant)

    # A palindrome's letters do not show its strand, so it takes that of its study.
    is_other_strand = strands[study] == OTHER_STRAND
    by_study = is_other_strand != is_other_strand[first]
    by_letters = alleles.pair != alleles.pair[first]
    is_complemented = np.where(alleles.is_palindrome, by_study, by_letters)
    effect = np.where(is_complemented, alleles.complemented_effect, alleles.effect)
    is_swapped = effect != alleles.effect[first]

    is_ambiguous = _is_ambiguous(rows, alleles, first, is_swapped, strands[study] == MIXED_STRANDS)
    is_duplicate = _is_repeated(variant, study)
    is_apart = is_ambiguous | is_duplicate
    variant = _numbered(variant, np.where(is_apart, np.arange(variant.size), -1))

    # A row is unmatched if it is alone in its variant, though another study has a row at its site.
    is_of_later_study = study != study[_first_rows(site)]
    has_several_studies = _any_in_group(is_of_later_study, site)
    is_unmatched = (_group_sizes(variant) == 1) & has_several_studies

    # The first that applies counts. Where none does, `select` gives 0, which is "same".
    worst_first = {
        "duplicate": is_duplicate,
        "ambiguous": is_ambiguous,
        "other_alleles": is_unmatched,
        "other_strand": is_complemented,
        "swapped": is_swapped,
    }
    codes = [ALIGNMENTS.index(name) for name in worst_first]
    return Aligned(
        variant=variant,
        first=_first_rows(variant),
        is_swapped=is_swapped & ~is_apart,
        is_complemented=is_complemented,
        shows_strand=alleles.is_snv & ~alleles.is_palindrome,
        alignment=np.select(list(worst_first.values()), codes),
    )


def _matching_rows(rows: pd.DataFrame, alleles: _Alleles, site: np.ndarray, study: np.ndarray) -> np.ndarray:
    """A number for each row, which rows share if their sites and alleles match."""
    variant = _numbered(site, alleles.pair_on_any_strand)
    variant = _numbered(variant, _indel_kinds(rows, ~alleles.is_snv, variant))
    # A study with two rows for one pair of alleles, as an insertion and its deletion, shows that their order matters.
    order_matters = _any_in_group(_is_repeated(variant, study), variant)
    return _numbered(variant, np.where(order_matters, alleles.ordered_pair, -1))


def _is_ambiguous(
    rows: pd.DataFrame, alleles: _Alleles, first: np.ndarray, is_swapped: np.ndarray, has_mixed_strands: np.ndarray
) -> np.ndarray:
    """Which rows may not be oriented as their letters suggest, by their frequency beside that of their `first` row.

    An orientation is refuted if the two frequencies are far apart, and less than half as far apart the other way round.
    It is confirmed if the other way round is refuted.
    """
    frequency = rows["effect_allele_frequency"].to_numpy()
    frequency = np.where(is_swapped, 1 - frequency, frequency)
    gap = np.abs(frequency - frequency[first])
    gap_otherwise = np.abs(1 - frequency - frequency[first])
    is_refuted = (gap > _CLEAR_GAP) & (gap_otherwise < gap / 2)
    is_confirmed = (gap_otherwise > _CLEAR_GAP) & (gap < gap_otherwise / 2)

    needs_confirming = has_mixed_strands | has_mixed_strands[first]
    is_unsure_palindrome = alleles.is_palindrome & (is_refuted | (needs_confirming & ~is_confirmed))
    is_unsure_indel = is_swapped & alleles.is_indel & (is_refuted | np.isnan(gap))
    is_later_row = first != np.arange(first.size)
    return (is_unsure_palindrome | is_unsure_indel) & is_later_row


def _indel_kinds(rows: pd.DataFrame, is_long: np.ndarray, variant: np.ndarray) -> np.ndarray:
    """Each row's kind, where the IDs of a variant's rows name both an insertion and a deletion. Else _UNKNOWN_KIND.

    Only the IDs of the rows that `is_long` marks are read.
    """
    kinds = np.full(len(rows), _UNKNOWN_KIND, dtype=np.int64)
    kinds[is_long] = [_kind_in_id(name) for name in rows["id"].to_numpy()[is_long]]
    has_insertion = _any_in_group(kinds == _INSERTION, variant)
    has_deletion = _any_in_group(kinds == _DELETION, variant)
    return np.where(has_insertion & has_deletion, kinds, _UNKNOWN_KIND)


def _kind_in_id(name: str) -> int:
    """An ID such as 1:100:A:AT spells out REF and ALT, and so names an insertion."""
    place = named_place(name)
    if place is None:
        return _UNKNOWN_KIND
    _, _, reference, alternative = place
    if len(reference) == len(alternative):
        return _UNKNOWN_KIND
    return _INSERTION if len(reference) < len(alternative) else _DELETION


def _unordered(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """One code for each pair of codes under `count`, whichever of the two comes first."""
    return np.minimum(first, second) * count + np.maximum(first, second)


def _numbered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs (first, second) from 0, in order of appearance."""
    first_codes, _ = pd.factorize(first)
    second_codes, _ = pd.factorize(second)
    codes, _ = pd.factorize(first_codes * first.size + second_codes)
    return codes


def _first_rows(groups: np.ndarray) -> np.ndarray:
    """For each row, the first row of its group. The groups must be numbered in order of appearance."""
    # A new group starts wherever the running maximum rises.
    rises = np.diff(np.maximum.accumulate(groups), prepend=-1)
    return np.flatnonzero(rises)[groups]


def _group_sizes(groups: np.ndarray) -> np.ndarray:
    """For each row, the number of rows in its group."""
    return np.bincount(groups)[groups]


def _any_in_group(is_marked: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, whether any row of its group is marked."""
    return np.bincount(groups, is_marked)[groups] > 0


def _is_repeated(variant: np.ndarray, study: np.ndarray) -> np.ndarray:
    """For each row, whether its study has another row of the same variant."""
    return _group_sizes(_numbered(variant, study)) > 1
