"""Finding the entry that keeps a matrix from being counts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.io.counts.matrix import StoredMatrix


def first_bad_entry(matrix: Any, largest: float = 2.0**53) -> tuple[int, int, float] | None:
    """The row, column and value of an entry that is not a whole number from 0 to `largest`."""
    is_sparse = sparse.issparse(matrix)
    values = matrix.data[:, None] if is_sparse else np.asarray(matrix)
    step = max(1, (1 << 16) // values.shape[1])
    for start in range(0, values.shape[0], step):
        part = values[start : start + step]
        whole = part.dtype.kind != "f" or np.array_equal(part, np.rint(part))
        if whole and part.min() >= 0 and part.max() <= largest:
            continue
        is_count = (part >= 0) & (part <= largest) & (part == np.rint(part))
        row, column = np.argwhere(~is_count)[0]
        if is_sparse:
            entries = matrix.tocoo()
            return entries.row[start + row], entries.col[start + row], part[row, column]
        return start + row, column, part[row, column]
    return None


def checked_pieces(matrix: StoredMatrix, max_entries: int) -> Iterator[sparse.csc_array]:
    for chunk in matrix.chunks(max_entries):
        if bad := first_bad_entry(chunk):
            cell, feature, value = bad
            raise InputError(
                f"{matrix.source} must hold whole, non-negative counts, but has {value:g} for cell "
                f"{matrix.barcodes[cell]!r} and feature {matrix.ids[feature]!r}. {matrix.advice}"
            )
        yield sparse.csc_array(chunk)
