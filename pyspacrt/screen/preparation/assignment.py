"""Which cells have which guides."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CountsSource, OptionalVector, TableSource
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.matrix import GUIDE, LabelledMatrix, Selection
from pyspacrt.options.screen import ASSIGNMENT_METHODS
from pyspacrt.screen.inputs.columns import Columns
from pyspacrt.screen.inputs.counts_check import checked_pieces
from pyspacrt.screen.inputs.library import ControlLabels, indicator, read_guides
from pyspacrt.screen.pair_tests.plan import locate

_DOMINANT_SHARE = 0.8
_PARTNER_SHARE = 0.05
"""A guide of the dominant target is assigned with this share of the cell's guide UMIs."""


class Assignment(NamedTuple):
    matrix: sparse.csc_array
    """Cells x guides."""
    detected: np.ndarray
    """How many guides each cell has. Where none is dominant, these are not in the matrix."""
    several: np.ndarray
    """Which cells have more than one perturbation, or none that dominates."""
    is_diluted: np.ndarray
    """Which of those have only one guide over the threshold. The rest of their UMIs are spread over weaker ones."""


class Singles(NamedTuple):
    """What a cell may have one of, at low MOI."""

    of_guides: sparse.csc_array
    """Guides x those."""
    is_filler: np.ndarray
    """For each guide: whether it does not count beside a real one."""

    def real(self, matrix: sparse.csc_array) -> sparse.csc_array:
        """Cells x guides, without the fillers of the cells that have another guide."""
        entries = matrix.tocoo()
        has_real = np.bincount(entries.row[~self.is_filler[entries.col]], minlength=matrix.shape[0]) > 0
        kept = ~(self.is_filler[entries.col] & has_real[entries.row])
        return sparse.csc_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape)


def given(matrix: sparse.csc_array, singles: Singles, unnamed: np.ndarray | None = None) -> Assignment:
    """`unnamed` cells have several unknown guides."""
    n = matrix.shape[0]
    detected = np.bincount(matrix.indices, minlength=n)
    real = singles.real(matrix)
    shared = (real @ singles.of_guides).tocoo()
    is_whole = shared.data == np.bincount(real.indices, minlength=n)[shared.row]
    single = np.bincount(shared.row[is_whole], minlength=n) > 0
    detected = detected if unnamed is None else np.where(unnamed, np.maximum(detected, 2), detected)
    several = (detected > 0) & (~single if unnamed is None else ~single | unnamed)
    return Assignment(matrix, detected, several, np.zeros(n, dtype=bool))


def assign(
    counts: sparse.csc_array, method: str, threshold: int, singles: Singles, depth: np.ndarray | None
) -> Assignment:
    if method == "mixture":
        from pyspacrt.screen.preparation.mixture import mixture_calls

        chosen = mixture_calls(counts.astype(float), depth, threshold)
    else:
        chosen = counts.data >= threshold
    cell, guide, umis = _entries(counts, chosen)
    if method != "maximum":
        return given(indicator(cell, guide, counts.shape), singles)
    n = counts.shape[0]
    totals = counts.sum(axis=1).astype(float)
    detected = np.bincount(cell, minlength=n)
    chosen = umis >= _PARTNER_SHARE * totals[cell]
    candidates = sparse.csc_array((umis[chosen], (cell[chosen], guide[chosen])), shape=counts.shape)
    partners = _dominant(candidates, totals, singles.of_guides)
    # Where nothing dominates, a real target still may once the fillers are set aside.
    fillers = sparse.csc_array(candidates * singles.is_filler * (partners.sum(axis=1) == 0)[:, None])
    filler_umis = fillers.sum(axis=1)
    real = sparse.csc_array(candidates * ~singles.is_filler * (filler_umis > 0)[:, None])
    rescued = _dominant(real, totals - filler_umis, singles.of_guides)
    partners = partners + rescued + fillers * (rescued.sum(axis=1) > 0)[:, None]
    matrix = (candidates * partners > 0).astype(np.float32).tocsc()
    assigned = np.bincount(matrix.indices, minlength=n)
    several = (detected > 0) & (assigned == 0)
    return Assignment(matrix, np.where(several, np.maximum(detected, 2), assigned), several, several & (detected == 1))


def leading_guides(counts: sparse.csc_array, threshold: int) -> sparse.csc_array:
    """The calls of cells in which no target dominates: the guides that dominate together, without stray reads."""
    cell, guide, umis = _entries(counts, counts.data >= threshold)
    totals = counts.sum(axis=1).astype(float)
    chosen = umis >= _PARTNER_SHARE * totals[cell]
    together = np.bincount(cell[chosen], umis[chosen], totals.size)
    chosen &= (together >= _DOMINANT_SHARE * totals)[cell]
    return indicator(cell[chosen], guide[chosen], counts.shape)


def _entries(counts: sparse.csc_array, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, guides and UMIs of some entries. Most are ambient reads, and those are never copied."""
    places = np.flatnonzero(is_chosen)
    guides = (np.searchsorted(counts.indptr, places, side="right") - 1).astype(counts.indices.dtype)
    return counts.indices[places], guides, counts.data[places].astype(float)


def _dominant(umis: sparse.csc_array, totals: np.ndarray, of_guides: sparse.csc_array) -> sparse.csc_array:
    """Cells x guides: all the guides of the target that has most of each cell's total."""
    pooled = (umis @ of_guides).tocoo()
    leads = (pooled.data > 0) & (pooled.data >= _DOMINANT_SHARE * totals[pooled.row])
    return indicator(pooled.row[leads], pooled.col[leads], pooled.shape) @ of_guides.T


def assign_guides(
    umis: CountsSource,
    method: str = "threshold",
    *,
    threshold: int = 5,
    depth: OptionalVector = None,
    guides: TableSource = None,
) -> Any:
    """Call guides from their UMI counts, as `analyze_screen` does.

    Parameters
    ----------
    umis
        Cells x guides: AnnData, a data frame, a dense or sparse matrix, or a path. Where features have types, only
        the guides among them are used.
    method
        "threshold" takes every guide with enough UMIs. "maximum" takes those of the target that has 80% of the
        cell's guide UMIs. "mixture" fits each guide's ambient reads and carriers.
    threshold
        The least UMIs that assign a guide. The mixture uses it only for guides seen in under ten cells.
    depth
        For "mixture": each cell's gene UMIs.
    guides
        For "maximum": the guide table. Without it, each guide is its own target.

    Returns
    -------
    AnnData, DataFrame, sparse matrix or ndarray
        True where a cell has a guide, in the form that `umis` had (a data frame for a path). It can be given to
        `analyze_screen` as `assignments`, or to `run_screen`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.assign_guides([[40, 1], [0, 9], [30, 25]], method="maximum").tolist()
    [[True, False], [False, True], [False, False]]
    """
    _checks.choice("method", method, ASSIGNMENT_METHODS)
    if (depth is not None and method != "mixture") or (guides is not None and method != "maximum"):
        raise InputError("depth applies only to method 'mixture', and guides only to 'maximum'.")
    stored = open_run(umis, Selection(), "umis").matrices[-1]
    columns = np.flatnonzero((stored.kinds == GUIDE) | ~np.any(stored.kinds == GUIDE))
    empty = sparse.csc_array((len(stored.barcodes), columns.size))
    counts = sum((piece[:, columns] for piece in checked_pieces(stored, 1 << 23)), empty)
    counts.eliminate_zeros()
    singles = Singles(sparse.eye_array(columns.size, format="csc"), np.zeros(columns.size, dtype=bool))
    if guides is not None:
        library = read_guides(guides, Columns(), ControlLabels(), False)
        rows = locate(stored.ids[columns], "guide (not in guides)", library.ids)
        singles = Singles(library.by_perturbation[rows], library.is_control[rows])
    depth = None if depth is None else _checks.vector("depth", depth, counts.shape[0])
    called = assign(counts, method, _checks.whole_number("threshold", threshold), singles, depth).matrix > 0
    return _like(umis, called, stored.barcodes, stored.ids[columns], columns)


def _like(umis: Any, called: sparse.csc_array, barcodes: pd.Index, ids: np.ndarray, columns: np.ndarray) -> Any:
    if hasattr(umis, "var_names") and not hasattr(umis, "mod"):
        return type(umis)(sparse.csr_matrix(called), obs=umis.obs.copy(), var=umis.var.iloc[columns].copy())
    if isinstance(umis, pd.DataFrame):
        return pd.DataFrame(called.toarray(), umis.index, umis.columns)
    if isinstance(umis, LabelledMatrix):
        return called
    if sparse.issparse(umis):
        return type(umis)(called)
    return called.toarray() if isinstance(umis, np.ndarray | list) else pd.DataFrame(called.toarray(), barcodes, ids)
