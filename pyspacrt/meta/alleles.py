"""Which rows of different studies are one variant, and which way round each has its alleles."""

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import plain_chromosome

_OTHER_STRAND = {"A": "T", "C": "G", "G": "C", "T": "A"}
ALIGNMENTS = ("same", "swapped", "other_strand", "other_alleles", "ambiguous", "duplicate")
"""From the best to the worst. The last three were not combined with the other studies' rows at their position."""
_CLEAR_GAP = 0.3
"""Frequencies further apart than this, which would agree if swapped, show an A/T or C/G variant on the other strand,
or an insertion that is not the other study's deletion."""


def aligned(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` are in the order of `study`. Each gets `variant`, a number; `is_swapped`; and its place in ALIGNMENTS."""
    rows = rows.assign(**{name: rows[name].str.upper() for name in ("effect_allele", "other_allele")})
    is_placed = rows["chromosome"].map(plain_chromosome) != "0"
    place = rows["base_pair_location"].where(is_placed, pd.factorize(rows["id"])[0])
    site = rows.groupby([rows["trait"], place], sort=False).ngroup().to_numpy()
    effect, other = rows["effect_allele"], rows["other_allele"]
    turned = [own.map(_OTHER_STRAND) for own in (effect, other)]
    is_snv = turned[0].notna() & turned[1].notna()
    pair = _unordered(effect, other)
    either_strand = np.minimum(pair, _unordered(turned[0].where(is_snv, effect), turned[1].where(is_snv, other)))
    variant = _numbered(site, either_strand)
    # A study with two rows for one pair of alleles, as an insertion and its deletion, shows that their order matters.
    is_crowded = pd.Series(pd.Index(_numbered(variant, rows["study"])).duplicated()).groupby(variant).transform("any")
    variant = _numbered(variant, (effect + " " + other).where(is_crowded.to_numpy(), ""))
    first = np.unique(variant, return_index=True)[1][variant]
    is_turned = pair != pair[first]
    is_swapped = np.where(is_turned, turned[0], effect) != effect.to_numpy()[first]
    frequency = rows["effect_allele_frequency"].to_numpy()
    frequency = np.where(is_swapped, 1 - frequency, frequency)
    gap = np.abs(frequency - frequency[first])
    gap_if_turned = np.abs(1 - frequency - frequency[first])
    may_be_another = (turned[0] == other).to_numpy() | (~is_snv.to_numpy() & is_swapped)
    is_ambiguous = may_be_another & (gap > _CLEAR_GAP) & (gap_if_turned < gap / 2)
    is_duplicate = pd.Index(_numbered(variant, rows["study"])).duplicated(keep=False)
    is_apart = is_ambiguous | is_duplicate
    variant = _numbered(variant, np.where(is_apart, np.arange(len(rows)), -1))
    studies_at_site, studies_with_variant = (rows["study"].groupby(own).transform("nunique") for own in (site, variant))
    is_unmatched = (studies_with_variant == 1) & (studies_at_site > 1)
    worst_first = [is_duplicate, is_ambiguous, is_unmatched, is_turned, is_swapped]
    return rows.assign(
        variant=variant, is_swapped=is_swapped & ~is_apart, alignment=np.select(worst_first, [5, 4, 3, 2, 1])
    )


def _unordered(first: pd.Series, second: pd.Series) -> np.ndarray:
    return np.where(first < second, first + " " + second, second + " " + first)


def _numbered(*keys: object) -> np.ndarray:
    frame = pd.DataFrame({k: np.asarray(key) for k, key in enumerate(keys)})
    return frame.groupby(list(frame), sort=False).ngroup().to_numpy()
