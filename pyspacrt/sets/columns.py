"""A set's genotypes as minor-allele dosages, and the columns that are tested in their place.

A variant is read as `Carriers`, becomes a `Minor` among each trait's samples, and is tested as a `Column`. The
ultra-rare variants are collapsed into one column. All three are sparse, and their `rows` are places in the genotype
file. See "Variants and weights" in docs/set_methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.io.genotypes.source import Piece
from pyspacrt.io.variant_names import Variant

_LEAST_CARRIER_DOSAGE = 0.5
"""A dosage from here up rounds to a copy."""


class Carriers(NamedTuple):
    """One variant's genotypes, copied so that they outlast the piece in which they were read."""

    rows: np.ndarray
    """The samples whose genotype is not `base`."""
    values: np.ndarray
    """Their differences from it. NaN is a missing call."""
    base: float
    """The dosage of the effect allele in all other samples."""
    haploid: Group | None
    """The samples that have one copy of the chromosome."""
    variant: Variant

    @classmethod
    def of(cls, piece: Piece, k: int) -> "Carriers":
        """The piece's k-th variant."""
        rows, values = piece.genotypes.carriers(k)
        base = float(piece.genotypes.base[k])
        return cls(rows.copy(), values.copy(), base, piece.haploid[k], piece.variants[k])


class Minor(NamedTuple):
    """One variant's minor allele among one trait's samples."""

    rows: np.ndarray
    """The samples that have some of it, or have no call."""
    dosages: np.ndarray
    """For each of the rows, from 0 to 2. A haploid call counts twice, and a missing call has the mean."""
    is_called: np.ndarray
    """For each of the rows."""
    copies: float
    """The minor allele count, in which a haploid call counts once."""
    frequency: float
    """`copies` over the number of called alleles."""
    missing_share: float
    """The share of the trait's samples that have no call."""
    called_alleles: float
    is_effect_allele: bool

    @property
    def carriers(self) -> np.ndarray:
        """The rows whose call, or rounded dosage, has a copy."""
        return self.rows[self.is_called & (self.dosages >= _LEAST_CARRIER_DOSAGE)]

    @classmethod
    def of(cls, variant: Carriers, samples: Group) -> "Minor":
        """The variant among these samples.

        Which allele is the minor one is decided among them too. A haploid call is stored as 0 or 2, like a
        homozygote's, so it is halved in the count of copies, and adds one allele to the called ones.
        """
        rows, dosages, is_effect_allele = _minor_dosages(variant, samples)
        is_called = ~np.isnan(dosages)
        n_called = samples.size - np.count_nonzero(~is_called)
        total_dosage = float(np.nansum(dosages))

        copies = total_dosage
        called_alleles = 2.0 * n_called
        if variant.haploid is not None:
            is_haploid = variant.haploid.members[rows]
            copies -= np.nansum(dosages[is_haploid]) / 2
            n_haploid = np.count_nonzero(variant.haploid.members & samples.members)
            n_haploid_missing = np.count_nonzero(is_haploid & ~is_called)
            called_alleles -= n_haploid - n_haploid_missing

        mean_dosage = total_dosage / max(int(n_called), 1)
        return cls(
            rows=rows,
            dosages=np.where(is_called, dosages, mean_dosage),
            is_called=is_called,
            copies=copies,
            frequency=copies / max(called_alleles, 1),
            missing_share=1 - n_called / samples.size,
            called_alleles=called_alleles,
            is_effect_allele=is_effect_allele,
        )


def _minor_dosages(variant: Carriers, samples: Group) -> tuple[np.ndarray, np.ndarray, bool]:
    """The samples with the minor allele or no call; their dosages of it, or NaN; and if it is the effect allele."""
    is_used = samples.members[variant.rows]
    rows = variant.rows[is_used]
    base = variant.base
    dosages = base + variant.values[is_used]

    # If the effect allele's mean dosage is over 1, the other allele is the minor one.
    n_called = samples.size - np.count_nonzero(np.isnan(dosages))
    total_dosage = base * (samples.size - rows.size) + np.nansum(dosages)
    is_effect_allele = bool(total_dosage <= n_called)
    if not is_effect_allele:
        dosages = 2 - dosages
        base = 2 - base
    if not base:
        return rows, dosages, is_effect_allele

    # The unlisted samples have the minor allele too, so the list is made anew.
    dense = base * samples.members
    dense[rows] = dosages
    rows = np.flatnonzero(dense).astype(np.uint32)
    return rows, dense[rows], is_effect_allele


class Column(NamedTuple):
    """What a set's tests take as one variant: a real one, or the ultra-rare ones collapsed."""

    rows: np.ndarray
    dosages: np.ndarray
    weight: float
    frequency: float


def collapsed(variants: list[Minor], weights: np.ndarray, n: int, fills_missing: bool) -> Column:
    """One column with each sample's largest weighted dosage among these variants, for a trait of `n` samples.

    The `weights` are taken relative to the largest, which becomes the column's. With `fills_missing`, a missing call
    adds what it is expected to; otherwise it counts as no copy.
    """
    # The variants' entries, end to end.
    entry_rows = np.concatenate([variant.rows for variant in variants])
    entry_dosages = np.concatenate([variant.dosages for variant in variants])
    is_called = np.concatenate([variant.is_called for variant in variants])
    entry_counts = [variant.rows.size for variant in variants]
    entry_weights = np.repeat(weights / weights.max(), entry_counts)

    rows, sample_of_entry = np.unique(entry_rows, return_inverse=True)
    dosages = np.zeros(rows.size)
    np.maximum.at(dosages, sample_of_entry, entry_weights * entry_dosages * is_called)

    if fills_missing and not is_called.all():
        # A missing call's mean dosage is about its chance of being a carrier's, which would raise the sample's largest
        # dosage to that variant's weight.
        chances = entry_dosages * ~is_called
        rises = np.maximum(entry_weights - dosages[sample_of_entry], 0)
        expected_rise = np.bincount(sample_of_entry, chances * rises)
        # Of several missing calls that are carriers', only one would count. If their number is Poisson with the mean m,
        # the chance of any is m times (1 - e^-m) / m.
        expected_carried = np.bincount(sample_of_entry, chances)
        dosages += expected_rise * special.exprel(-expected_carried)

    is_used = dosages > 0
    frequency = min(dosages.sum() / (2 * n), 0.5)
    return Column(rows[is_used], dosages[is_used], weights.max(), frequency)


def as_matrix(columns: list[Column], n_file: int) -> sparse.csc_array:
    """The columns' dosages, without their weights: genotyped samples x columns."""
    sizes = [column.rows.size for column in columns]
    bounds = np.append(0, np.cumsum(sizes))
    rows = np.concatenate([column.rows for column in columns])
    dosages = np.concatenate([column.dosages for column in columns])
    return sparse.csc_array((dosages, rows.astype(np.int64), bounds), shape=(n_file, len(columns)))


def as_carrier_lists(matrix: sparse.csc_array) -> CarrierLists:
    """The same matrix in the form that the single-variant scorers take, with a base dosage of 0."""
    ends = matrix.indptr.astype(np.int64)
    rows = matrix.indices.astype(np.uint32)
    bases = np.zeros(matrix.shape[1])
    return CarrierLists(ends, rows, matrix.data, bases)
