"""Sparse genetic relationship matrices, as GCTA and SAIGE write them."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.io.text import existing, read_text


class Relationships(NamedTuple):
    samples: list[str]
    families: list[str] | None
    matrix: sparse.csc_array


def grm_files(path: str | Path) -> list[Path]:
    """The entries and the IDs: PREFIX.grm.sp and PREFIX.grm.id, or NAME.mtx and NAME.mtx.sampleIDs.txt."""
    name = str(path)
    if name.endswith(".mtx"):
        return [existing(name), existing(name + ".sampleIDs.txt")]
    prefix = name.removesuffix(".sp").removesuffix(".id").removesuffix(".grm")
    return [existing(prefix + ".grm.sp"), existing(prefix + ".grm.id")]


def read_grm(path: str | Path) -> Relationships:
    entries, listing = grm_files(path)
    ids = [line.split() for line in read_text(listing).split("\n") if line.strip()]
    n = len(ids)
    is_saige = entries.suffix == ".mtx"
    try:
        table = np.loadtxt(io.StringIO(read_text(entries)), comments="%", ndmin=2)
    except ValueError as error:
        raise InputError(f"{entries} must have three numbers a line: two positions and a value ({error}).") from None
    if is_saige and table.shape[1] == 3:
        if tuple(table[0]) != (n, n, len(table) - 1):
            raise InputError(f"{entries} is truncated, or does not match the {n:,} IDs in {listing}.")
        table = table[1:] - [1, 1, 0]
    if table.shape[1] != 3 or not np.isfinite(table).all() or table[:, :2].min() < 0 or table[:, :2].max() >= n:
        raise InputError(f"{entries} has entries that do not fit the {n:,} IDs in {listing}.")
    # Either triangle, or both, may be stored.
    low, high = np.sort(table[:, :2].astype(np.int64), axis=1).T
    _, first, same = np.unique(low * n + high, return_index=True, return_inverse=True)
    if not np.allclose(table[first, 2][same], table[:, 2], rtol=1e-5):
        raise InputError(f"{entries} is not symmetric: it gives one pair two values.")
    upper = sparse.csc_array((table[first, 2], (low[first], high[first])), shape=(n, n))
    families = [row[0] for row in ids] if min(map(len, ids)) > 1 else None
    return Relationships([row[-1] for row in ids], families, (upper + sparse.triu(upper, 1).T).tocsc())
