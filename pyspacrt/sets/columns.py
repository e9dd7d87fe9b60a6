"""A set's genotypes as minor-allele dosages, and the columns that are tested in their place."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.io.genotypes.source import Piece
from pyspacrt.io.variant_names import Variant


class Carriers(NamedTuple):
    """One variant, kept after its piece has gone."""

    rows: np.ndarray
    values: np.ndarray
    base: float
    haploid: Group | None
    variant: Variant

    @classmethod
    def of(cls, piece: Piece, k: int) -> "Carriers":
        rows, values = piece.genotypes.carriers(k)
        return cls(rows.copy(), values.copy(), float(piece.genotypes.base[k]), piece.haploid[k], piece.variants[k])


class Minor(NamedTuple):
    """One variant's minor allele among one trait's samples. Haploid calls count twice, but once in `copies`."""

    rows: np.ndarray
    dosages: np.ndarray
    """A missing call has the mean."""
    is_called: np.ndarray
    copies: float
    frequency: float
    missing_share: float

    @property
    def carriers(self) -> np.ndarray:
        """The rows whose call, or rounded dosage, has a copy."""
        return self.rows[self.is_called & (self.dosages >= 0.5)]

    @classmethod
    def of(cls, variant: Carriers, people: Group) -> "Minor":
        used = people.members[variant.rows]
        rows = variant.rows[used]
        dosages = variant.base + variant.values[used]
        base = variant.base
        is_called = ~np.isnan(dosages)
        called = people.size - np.count_nonzero(~is_called)
        if base * (people.size - rows.size) + np.nansum(dosages) > called:
            dosages, base = 2 - dosages, 2 - base
        if base:
            dense = base * people.members
            dense[rows] = dosages
            rows = np.flatnonzero(dense).astype(np.uint32)
            dosages = dense[rows]
            is_called = ~np.isnan(dense[rows])
        total = count = float(np.nansum(dosages))
        alleles = 2.0 * called
        if variant.haploid is not None:
            is_haploid = variant.haploid.members[rows]
            count -= np.nansum(dosages[is_haploid]) / 2
            alleles -= np.count_nonzero(variant.haploid.members & people.members) - np.count_nonzero(
                is_haploid & ~is_called
            )
        filled = np.where(is_called, dosages, total / max(int(called), 1))
        return cls(rows, filled, is_called, count, count / max(alleles, 1), 1 - called / people.size)


class Column(NamedTuple):
    rows: np.ndarray
    dosages: np.ndarray
    weight: float
    frequency: float


def collapsed(variants: list[Minor], weights: np.ndarray, n: int, fills_missing: bool) -> Column:
    """Each person's largest weighted dosage among these variants. A missing call adds what it is expected to."""
    people, person = np.unique(np.concatenate([variant.rows for variant in variants]), return_inverse=True)
    values = np.concatenate([variant.dosages for variant in variants])
    is_called = np.concatenate([variant.is_called for variant in variants])
    relative = np.repeat(weights / weights.max(), [variant.rows.size for variant in variants])
    dosages = np.zeros(people.size)
    np.maximum.at(dosages, person, relative * values * is_called)
    if fills_missing and not is_called.all():
        means = values * ~is_called
        gain = np.bincount(person, means * np.maximum(relative - dosages[person], 0))
        # Of several missing calls that are carriers', only one would count.
        dosages += gain * special.exprel(-np.bincount(person, means))
    is_used = dosages > 0
    frequency = min(dosages.sum() / (2 * n), 0.5)
    return Column(people[is_used], dosages[is_used], weights.max(), frequency)


def as_matrix(columns: list[Column], n_file: int) -> sparse.csc_array:
    ends = np.append(0, np.cumsum([column.rows.size for column in columns]))
    rows, dosages = (np.concatenate([column[k] for column in columns]) for k in (0, 1))
    return sparse.csc_array((dosages, rows.astype(np.int64), ends), shape=(n_file, len(columns)))


def as_carrier_lists(matrix: sparse.csc_array) -> CarrierLists:
    return CarrierLists(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data, np.zeros(matrix.shape[1])
    )
