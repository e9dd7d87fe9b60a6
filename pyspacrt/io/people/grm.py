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
    entries, listing = grm_files(path)
    ids = [line.split() for line in read_text(listing).split("\n") if line.strip()]
    ids = ids[1:] if ids and ids[0][0] in ("#FID", "#IID") else ids
    n = len(ids)
    if not ids:
        raise InputError(f"{listing} lists no sample.")
    samples, families = [row[-1] for row in ids], [row[0] for row in ids] if min(map(len, ids)) > 1 else None
    if entries.suffix in (".bin", ".rel"):
        return Relationships(samples, families, _read_dense(entries, n))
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
    return Relationships(samples, families, (upper + sparse.triu(upper, 1).T).tocsc())
