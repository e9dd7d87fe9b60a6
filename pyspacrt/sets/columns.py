"""A set's genotypes as minor-allele dosages, and the columns that are tested in their place."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.io.genotypes.carriers import CarrierLists, Genotypes, Group


class Carriers(NamedTuple):
    """One variant, kept after its piece has gone."""

    rows: np.ndarray
    values: np.ndarray
    base: float
    haploid: Group | None

    @classmethod
    def of(cls, genotypes: Genotypes, k: int, haploid: Group | None) -> "Carriers":
        rows, values = genotypes.carriers(k)
        return cls(rows.copy(), values.copy(), float(genotypes.base[k]), haploid)


class Minor(NamedTuple):
    """One variant's minor allele among one trait's samples. Haploid calls count twice, but once in `copies`."""

    rows: np.ndarray
    dosages: np.ndarray
    """A missing call has the mean."""
    is_called: np.ndarray
    copies: float
    frequency: float
    missing_share: float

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


def collapsed(variants: list[Minor], weight: float, n: int) -> Column:
    """Each person's largest called dosage among these variants."""
    rows = np.concatenate([own.rows[own.is_called] for own in variants])
    people, person = np.unique(rows, return_inverse=True)
    dosages = np.zeros(people.size)
    np.maximum.at(dosages, person, np.concatenate([own.dosages[own.is_called] for own in variants]))
    return Column(people, dosages, weight, min(dosages.sum() / (2 * n), 0.5))


def as_matrix(columns: list[Column], n_file: int) -> sparse.csc_array:
    ends = np.append(0, np.cumsum([own.rows.size for own in columns]))
    rows, dosages = (np.concatenate([own[k] for own in columns]) for k in (0, 1))
    return sparse.csc_array((dosages, rows.astype(np.int64), ends), shape=(n_file, len(columns)))


def as_carrier_lists(matrix: sparse.csc_array) -> CarrierLists:
    return CarrierLists(
        matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data, np.zeros(matrix.shape[1])
    )
