"""Which rows of different studies are one variant, and which way round each has its alleles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.variant_names import named_place

_COMPLEMENT = np.array([3, 2, 1, 0])
"""Of the first four allele codes, which are A, C, G and T."""
ALIGNMENTS = ("same", "swapped", "other_strand", "other_alleles", "ambiguous", "duplicate")
"""From the best to the worst. The last three were not combined with the other studies' rows at their position."""
SAME_STRAND, OTHER_STRAND, MIXED_STRANDS = range(3)
"""A whole study's, beside the first."""
_CLEAR_GAP = 0.3
"""Frequencies further apart than this, which would agree if swapped, show an A/T or C/G variant on the other strand,
or an insertion that is not the other study's deletion."""


class Aligned(NamedTuple):
    """For each row."""

    variant: np.ndarray
    """From 0 up, as they are met."""
    first: np.ndarray
    """The row whose alleles the variant keeps."""
    is_swapped: np.ndarray
    is_turned: np.ndarray
    """Whether its alleles are the complements of that row's."""
    shows_strand: np.ndarray
    """False for A/T and C/G variants, which read the same on both strands, and for longer alleles."""
    alignment: np.ndarray
    """Positions in ALIGNMENTS."""


def aligned(rows: pd.DataFrame, strands: np.ndarray) -> Aligned:
    """`rows` are in the order of `study`, and those with one `key` are at one site. `strands` is by study."""
    study = rows["study"].to_numpy()
    site = _numbered(rows["key"].to_numpy(), rows["trait"].to_numpy())
    spelled = np.concatenate([np.array(list("ACGT"), dtype=object), rows["effect_allele"], rows["other_allele"]])
    codes, alleles = pd.factorize(spelled)
    effect, other = codes[4:].reshape(2, -1)
    is_snv = (effect < 4) & (other < 4)
    turned_effect, turned_other = (np.where(is_snv, _COMPLEMENT[code % 4], code) for code in (effect, other))
    is_palindrome = is_snv & (turned_effect == other)
    pair = _unordered(effect, other, alleles.size)
    variant = _numbered(site, np.minimum(pair, _unordered(turned_effect, turned_other, alleles.size)))
    variant = _numbered(variant, _named_orders(rows, ~is_snv, variant))
    # A study with two rows for one pair of alleles, as an insertion and its deletion, shows that their order matters.
    is_crowded = np.bincount(variant, _is_repeated(variant, study))[variant] > 0
    variant = _numbered(variant, np.where(is_crowded, effect * alleles.size + other, -1))
    first = _first_rows(variant)

    is_other_strand = strands[study] == OTHER_STRAND
    is_turned = np.where(is_palindrome, is_other_strand != is_other_strand[first], pair != pair[first])
    is_swapped = np.where(is_turned, turned_effect, effect) != effect[first]
    frequency = rows["effect_allele_frequency"].to_numpy()
    frequency = np.where(is_swapped, 1 - frequency, frequency)
    gap = np.abs(frequency - frequency[first])
    gap_otherwise = np.abs(1 - frequency - frequency[first])
    is_refuted = (gap > _CLEAR_GAP) & (gap_otherwise < gap / 2)
    is_confirmed = (gap_otherwise > _CLEAR_GAP) & (gap < gap_otherwise / 2)
    is_mixed = strands[study] == MIXED_STRANDS
    is_ambiguous = is_palindrome & (is_refuted | (is_mixed | is_mixed[first]) & ~is_confirmed)
    lengths = np.array(list(map(len, alleles)))
    is_indel = lengths[effect] != lengths[other]
    is_ambiguous |= is_swapped & is_indel & (is_refuted | np.isnan(gap))
    is_ambiguous &= first != np.arange(first.size)
    is_duplicate = _is_repeated(variant, study)

    is_apart = is_ambiguous | is_duplicate
    variant = _numbered(variant, np.where(is_apart, np.arange(variant.size), -1))
    has_other_study = np.bincount(site, study != study[_first_rows(site)])[site] > 0
    is_unmatched = (np.bincount(variant)[variant] == 1) & has_other_study
    alignment = np.select([is_duplicate, is_ambiguous, is_unmatched, is_turned, is_swapped], [5, 4, 3, 2, 1])
    return Aligned(variant, _first_rows(variant), is_swapped & ~is_apart, is_turned, is_snv & ~is_palindrome, alignment)


def _named_orders(rows: pd.DataFrame, is_long: np.ndarray, variant: np.ndarray) -> np.ndarray:
    """Where IDs such as 1:100:A:AT show both an insertion and a deletion: 1 for the one, 2 for the other. Else 0."""
    orders = np.zeros(len(rows), dtype=np.int64)
    places = map(named_place, rows["id"].to_numpy()[is_long])
    orders[is_long] = [(len(p[2]) < len(p[3])) + 2 * (len(p[2]) > len(p[3])) if p else 0 for p in places]
    has_both = (np.bincount(variant, orders == 1) > 0) & (np.bincount(variant, orders == 2) > 0)
    return orders * has_both[variant]


def _unordered(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    return np.minimum(first, second) * count + np.maximum(first, second)


def _numbered(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distinct pairs, from 0 up as they are met."""
    return pd.factorize(pd.factorize(first)[0] * first.size + pd.factorize(second)[0])[0]


def _first_rows(groups: np.ndarray) -> np.ndarray:
    """For groups that are numbered as they are met."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))[groups]


def _is_repeated(variant: np.ndarray, study: np.ndarray) -> np.ndarray:
    pair = _numbered(variant, study)
    return np.bincount(pair)[pair] > 1
