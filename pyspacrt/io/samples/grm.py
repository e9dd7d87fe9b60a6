"""Genetic relationship matrices: sparse ones from GCTA and SAIGE, and dense ones from GCTA and plink2."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.io.text import blaming, existing, read_text, text_pieces


class Relationships(NamedTuple):
    samples: list[str]
    families: list[str] | None
    matrix: sparse.csc_array | np.ndarray


def grm_files(path: str | Path) -> list[Path]:
    """The entries and the IDs: PREFIX.grm.sp or .grm.bin, and PREFIX.grm.id; NAME.rel and NAME.rel.id; or NAME.mtx and
    NAME.mtx.sampleIDs.txt."""
    name = str(path)
    if name.endswith(".mtx"):
        return [existing(name), existing(name + ".sampleIDs.txt")]
    if name.endswith(".rel"):
        return [existing(name), existing(name + ".id")]
    prefix = name.removesuffix(".sp").removesuffix(".bin").removesuffix(".id").removesuffix(".grm")
    has_sparse, has_dense = (Path(f"{prefix}.grm.{kind}").expanduser().exists() for kind in ("sp", "bin"))
    is_dense = name.endswith(".bin") or (has_dense and not has_sparse and not name.endswith(".sp"))
    return [existing(prefix + (".grm.bin" if is_dense else ".grm.sp")), existing(prefix + ".grm.id")]


def _read_dense(entries: Path, n: int) -> np.ndarray:
    """Row by row: the lower triangle in single precision (.bin), or as text that or the whole square (.rel)."""
    with blaming(entries, "a GRM"):
        if entries.suffix == ".bin":
            values = np.fromfile(entries, "<f4")
        else:
            values = np.concatenate([np.array(piece.split(), dtype=float) for piece in text_pieces(entries)])
    if values.size not in (n * n, n * (n + 1) // 2) or not np.isfinite(values).all():
        raise InputError(f"{entries} is truncated, lacks some values, or does not match its {n:,} IDs.")
    matrix = np.zeros((n, n))
    is_lower = np.tri(n, dtype=bool)
    lower = values.reshape(n, n)[is_lower] if values.size == n * n else values
    matrix[is_lower] = matrix.T[is_lower] = lower
    return matrix


def read_grm(path: str | Path) -> Relationships:
    """`path` is any name that `grm_files` takes."""
    entries, listing = grm_files(path)
    samples, families = _read_ids(listing)
    if entries.suffix in (".bin", ".rel"):
        return Relationships(samples, families, _read_dense(entries, len(samples)))
    triplets = _read_triplets(entries, listing, len(samples))
    return Relationships(samples, families, _symmetric_matrix(triplets, len(samples), entries))


def _read_ids(listing: Path) -> tuple[list[str], list[str] | None]:
    """The sample IDs, and the family IDs if every line has one. A line is `FID IID` or `IID`."""
    rows = [line.split() for line in read_text(listing).split("\n") if line.strip()]
    if rows and rows[0][0] in ("#FID", "#IID"):
        rows = rows[1:]
    if not rows:
        raise InputError(f"{listing} lists no sample.")
    has_families = all(len(row) > 1 for row in rows)
    return [row[-1] for row in rows], [row[0] for row in rows] if has_families else None


def _read_triplets(entries: Path, listing: Path, n: int) -> np.ndarray:
    """Entries x (row, column, value), counted from 0 as in GCTA's .grm.sp.

    SAIGE's Matrix Market file counts from 1, and opens with a line of its numbers of rows, columns and entries.
    """
    try:
        table = np.loadtxt(io.StringIO(read_text(entries)), comments="%", ndmin=2)
    except ValueError as error:
        raise InputError(f"{entries} must have three numbers a line: two positions and a value ({error}).") from None
    has_three_fields = table.shape[1] == 3
    if entries.suffix == ".mtx" and has_three_fields:
        if tuple(table[0]) != (n, n, len(table) - 1):
            raise InputError(f"{entries} is truncated, or does not match the {n:,} IDs in {listing}.")
        table = table[1:] - [1, 1, 0]
    positions = table[:, :2]
    if not (has_three_fields and np.isfinite(table).all() and 0 <= positions.min() <= positions.max() < n):
        raise InputError(f"{entries} has entries that do not fit the {n:,} IDs in {listing}.")
    return table


def _symmetric_matrix(triplets: np.ndarray, n: int, entries: Path) -> sparse.csc_array:
    """Either triangle may be stored, or both if they agree."""
    row, column = np.sort(triplets[:, :2].astype(np.int64), axis=1).T
    values = triplets[:, 2]
    _, first_entries, pair_of_entry = np.unique(row * n + column, return_index=True, return_inverse=True)
    pair_values = values[first_entries]
    if not np.allclose(pair_values[pair_of_entry], values, rtol=1e-5):
        raise InputError(f"{entries} is not symmetric: it gives one pair two values.")
    upper = sparse.csc_array((pair_values, (row[first_entries], column[first_entries])), shape=(n, n))
    return (upper + sparse.triu(upper, 1).T).tocsc()
