"""Which columns of a count matrix are genes, and which are guides."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts.matrix import ANTIBODY, GENE, GUIDE, StoredMatrix
from pyspacrt.io.tables.frames import as_text
from pyspacrt.io.tables.table import require_unique
from pyspacrt.screen.pair_tests.plan import locate


def name_genes(matrix: StoredMatrix, names: Any) -> None:
    if np.ndim(names) != 1 or len(names) != matrix.ids.size:
        raise InputError(f"gene_names must have one name for each of the {matrix.ids.size} columns (cells go in rows).")
    matrix.ids = matrix.names = as_text(list(names))
    matrix.has_feature_names = True


def response_columns(matrix: StoredMatrix, guides: np.ndarray, wants_proteins: bool) -> np.ndarray:
    """The genes; or the antibodies, if they are wanted or there are no genes."""
    is_antibody = matrix.kinds == ANTIBODY
    if not wants_proteins and (GENE in matrix.kinds or not is_antibody.any()):
        return gene_columns(matrix, guides)
    if not is_antibody.any():
        raise InputError(f"{matrix.source} has no modalities to choose from, and no features of type {ANTIBODY!r}.")
    require_unique(pd.Index(matrix.ids[is_antibody]), "antibody IDs", matrix.source)
    return np.flatnonzero(is_antibody)


def aligned(matrices: list[StoredMatrix], columns: list[np.ndarray]) -> list[np.ndarray]:
    """Each run's columns, in the order of the first run's IDs."""
    wanted = matrices[0].ids[columns[0]]
    ordered = []
    for matrix, chosen in zip(matrices, columns, strict=True):
        ids = pd.Index(matrix.ids[chosen])
        if len(different := ids.symmetric_difference(wanted)):
            raise InputError(
                f"{matrix.source} and {matrices[0].source} have different genes ({_checks.some(different)}); "
                "count all runs against one reference."
            )
        ordered.append(chosen[ids.get_indexer(wanted)])
    return ordered


def gene_columns(matrix: StoredMatrix, guides: np.ndarray) -> np.ndarray:
    is_gene = matrix.kinds == GENE
    if is_gene.all():  # Without feature types, only the guide table tells guides from genes.
        is_gene = ~pd.Index(matrix.ids).isin(guides)
        if 0 < (among := matrix.ids[is_gene & (np.cumsum(~is_gene) > 0)]).size <= np.sum(~is_gene):
            warnings.warn(
                f"{matrix.source} has no feature types, so {_checks.some(among)} count as genes although they stand "
                "among the guides. If they are guides, add them to the guide table.",
                stacklevel=2,
            )
    if not is_gene.any() or len(matrix.barcodes) == 0:
        raise InputError(f"{matrix.source} has no cells, or no features of type {GENE!r}.")
    require_unique(pd.Index(matrix.ids[is_gene]), "gene IDs", matrix.source)
    return np.flatnonzero(is_gene)


def guide_columns(matrix: StoredMatrix, guides: np.ndarray, is_apart: bool) -> np.ndarray:
    if guides.size == 0:
        return np.empty(0, dtype=np.int64)
    candidates = np.flatnonzero(matrix.kinds != GENE)
    if candidates.size == 0 and not is_apart and not pd.Index(matrix.ids).isin(guides).any():
        raise InputError(f"{matrix.source} has no guide counts. Give them with --guide-counts, or give --assignments.")
    candidates = candidates if candidates.size else np.arange(matrix.ids.size)
    columns = candidates[
        locate(guides, f"guide (not a feature of {matrix.source})", matrix.ids[candidates], matrix.names[candidates])
    ]
    unlisted = np.setdiff1d(
        candidates if is_apart and GUIDE not in matrix.kinds else np.flatnonzero(matrix.kinds == GUIDE), columns
    )
    if unlisted.size:
        warnings.warn(
            f"{unlisted.size} guides are not in the guide table, and are ignored: "
            f"{_checks.some(matrix.ids[unlisted])}.",
            stacklevel=2,
        )
    return columns
