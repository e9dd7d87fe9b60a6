"""Guide assignment: which cells have which guides, from the guides' UMI counts.

A cell has a guide, by the method

    threshold   if it has at least `threshold` UMIs of it;
    maximum     if the guide also has 5% of the cell's guide UMIs, and its target's guides that do so have 80% of them;
    mixture     if a mixture model takes the count for a real one, and not for ambient reads (see `mixture`).

A *filler* is a non-targeting guide that stands beside a real one in a cell. It does not count as a second
perturbation. See "Guide assignment" in docs/screen_methods.md.
"""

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
"""A target dominates a cell when its guides have this share of the cell's guide UMIs."""
_PARTNER_SHARE = 0.05
"""A guide of the dominant target is assigned with this share of the cell's guide UMIs."""
_ENTRIES_AT_ONCE = 1 << 23
"""A matrix is read in pieces of this many entries."""


class Assignment(NamedTuple):
    """The guide calls. The vectors have an entry for each cell."""

    matrix: sparse.csc_array
    """Cells x guides, with a 1 for each call."""
    detected: np.ndarray
    """How many guides each cell has. Where none is dominant, these are not in the matrix."""
    several: np.ndarray
    """Which cells have more than one perturbation, or none that dominates."""
    is_diluted: np.ndarray
    """Which of those have only one guide over the threshold. The rest of their UMIs are spread over weaker ones."""


class Perturbations(NamedTuple):
    """What a cell may have only one of, at low MOI: either a target, with any of its guides, or a single guide."""

    of_guides: sparse.csc_array
    """Guides x perturbations, with a 1 where the guide belongs to the perturbation."""
    is_filler: np.ndarray
    """For each guide: whether it does not count beside a real one."""

    @classmethod
    def single_guides(cls, n_guides: int) -> "Perturbations":
        """Each guide is a perturbation, and none is a filler."""
        return cls(sparse.eye_array(n_guides, format="csc"), np.zeros(n_guides, dtype=bool))

    def without_fillers(self, matrix: sparse.csc_array) -> sparse.csc_array:
        """Cells x guides, without the fillers of the cells that have a real guide."""
        entries = matrix.tocoo()
        is_filler = self.is_filler[entries.col]
        has_real_guide = np.bincount(entries.row[~is_filler], minlength=matrix.shape[0]) > 0
        is_kept = ~(is_filler & has_real_guide[entries.row])
        places = (entries.row[is_kept], entries.col[is_kept])
        return sparse.csc_array((entries.data[is_kept], places), shape=matrix.shape)


def from_calls(
    matrix: sparse.csc_array, perturbations: Perturbations, has_unnamed: np.ndarray | None = None
) -> Assignment:
    """The assignment with these calls, which are cells x guides.

    `has_unnamed` marks the cells that are known to have several guides, but not which.
    """
    n_cells = matrix.shape[0]
    detected = np.bincount(matrix.indices, minlength=n_cells)

    # A cell has a single perturbation if one of them accounts for all its guides, fillers aside.
    real = perturbations.without_fillers(matrix)
    n_real_guides = np.bincount(real.indices, minlength=n_cells)
    by_perturbation = (real @ perturbations.of_guides).tocoo()
    has_all_guides = by_perturbation.data == n_real_guides[by_perturbation.row]
    is_single = np.bincount(by_perturbation.row[has_all_guides], minlength=n_cells) > 0

    if has_unnamed is not None:
        detected = np.where(has_unnamed, np.maximum(detected, 2), detected)
        is_single &= ~has_unnamed
    several = (detected > 0) & ~is_single
    return Assignment(matrix, detected, several, is_diluted=np.zeros(n_cells, dtype=bool))


def assign(
    counts: sparse.csc_array, method: str, threshold: int, perturbations: Perturbations, depth: np.ndarray | None
) -> Assignment:
    """Call guides from cells x guides of UMI `counts`. Only the mixture uses `depth`, each cell's gene UMIs."""
    if method == "maximum":
        return _assign_by_maximum(counts, threshold, perturbations)
    if method == "mixture":
        from pyspacrt.screen.preparation.mixture import mixture_calls

        is_called = mixture_calls(counts.astype(float), depth, threshold)
    else:
        is_called = counts.data >= threshold
    cell, guide, _ = _entries(counts, is_called)
    return from_calls(indicator(cell, guide, counts.shape), perturbations)


def _assign_by_maximum(counts: sparse.csc_array, threshold: int, perturbations: Perturbations) -> Assignment:
    """Give each cell the guides of its dominant perturbation, and none if no perturbation dominates.

    A guide is a *candidate* if it has both `threshold` UMIs and the _PARTNER_SHARE of the cell's guide UMIs. Only
    candidates count towards a perturbation's share, and only they are assigned.
    """
    n_cells = counts.shape[0]
    cell, guide, umis = _entries(counts, counts.data >= threshold)
    totals = counts.sum(axis=1).astype(float)
    n_over_threshold = np.bincount(cell, minlength=n_cells)

    is_candidate = umis >= _PARTNER_SHARE * totals[cell]
    places = (cell[is_candidate], guide[is_candidate])
    candidates = sparse.csc_array((umis[is_candidate], places), shape=counts.shape)
    allowed = _allowed_guides(candidates, totals, perturbations)
    matrix = (candidates * allowed > 0).astype(np.float32).tocsc()

    # A cell that has a guide over the threshold, but no dominant perturbation, counts as having at least two guides.
    n_assigned = np.bincount(matrix.indices, minlength=n_cells)
    several = (n_over_threshold > 0) & (n_assigned == 0)
    detected = np.where(several, np.maximum(n_over_threshold, 2), n_assigned)
    return Assignment(matrix, detected, several, is_diluted=several & (n_over_threshold == 1))


def _allowed_guides(candidates: sparse.csc_array, totals: np.ndarray, perturbations: Perturbations) -> sparse.csc_array:
    """Cells x guides, positive for the guides that the method "maximum" may give to each cell.

    `candidates` is cells x guides, with the UMIs of those that are strong enough. `totals` has all guide UMIs by cell.
    """
    dominant = _dominant_guides(candidates, totals, perturbations.of_guides)
    is_undecided = dominant.sum(axis=1) == 0

    # Where nothing dominates, a real target still may once the fillers are set aside. The cell then keeps both.
    fillers = sparse.csc_array(candidates * perturbations.is_filler * is_undecided[:, None])
    filler_umis = fillers.sum(axis=1)
    has_fillers = filler_umis > 0
    real = sparse.csc_array(candidates * ~perturbations.is_filler * has_fillers[:, None])
    rescued = _dominant_guides(real, totals - filler_umis, perturbations.of_guides)
    is_rescued = rescued.sum(axis=1) > 0
    return dominant + rescued + fillers * is_rescued[:, None]


def _dominant_guides(umis: sparse.csc_array, totals: np.ndarray, of_guides: sparse.csc_array) -> sparse.csc_array:
    """Cells x guides: all the guides of the perturbation that has the _DOMINANT_SHARE of each cell's total.

    `umis` is cells x guides, and `of_guides` is guides x perturbations.
    """
    pooled = (umis @ of_guides).tocoo()
    dominates = (pooled.data > 0) & (pooled.data >= _DOMINANT_SHARE * totals[pooled.row])
    dominant = indicator(pooled.row[dominates], pooled.col[dominates], pooled.shape)
    return dominant @ of_guides.T


def leading_guides(counts: sparse.csc_array, threshold: int) -> sparse.csc_array:
    """Cells x guides of calls, for cells in which no single target dominates. The tests of interactions use them.

    A cell gets the guides that pass the threshold with the _PARTNER_SHARE of its guide UMIs, which leaves out stray
    reads. It gets none unless they have the _DOMINANT_SHARE together.
    """
    cell, guide, umis = _entries(counts, counts.data >= threshold)
    totals = counts.sum(axis=1).astype(float)
    is_leading = umis >= _PARTNER_SHARE * totals[cell]
    leading_umis = np.bincount(cell[is_leading], umis[is_leading], totals.size)
    dominate_together = leading_umis >= _DOMINANT_SHARE * totals
    is_leading &= dominate_together[cell]
    return indicator(cell[is_leading], guide[is_leading], counts.shape)


def _entries(counts: sparse.csc_array, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, guides and UMIs of the chosen stored entries. Most are ambient reads, and those are never copied."""
    places = np.flatnonzero(is_chosen)
    guides = np.searchsorted(counts.indptr, places, side="right") - 1
    guides = guides.astype(counts.indices.dtype)
    return counts.indices[places], guides, counts.data[places].astype(float)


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
    is_guide = stored.kinds == GUIDE
    # Where no feature is marked as a guide, all are taken for guides.
    columns = np.flatnonzero(is_guide | ~np.any(is_guide))
    guide_ids = stored.ids[columns]
    counts = sparse.csc_array((len(stored.barcodes), columns.size))
    for piece in checked_pieces(stored, _ENTRIES_AT_ONCE):
        counts = counts + piece[:, columns]
    counts.eliminate_zeros()

    if guides is None:
        perturbations = Perturbations.single_guides(columns.size)
    else:
        library = read_guides(guides, Columns(), ControlLabels(), with_positions=False)
        rows = locate(guide_ids, "guide (not in guides)", library.ids)
        perturbations = Perturbations(library.by_perturbation[rows], library.is_control[rows])
    if depth is not None:
        depth = _checks.vector("depth", depth, counts.shape[0])
    threshold = _checks.whole_number("threshold", threshold)
    called = assign(counts, method, threshold, perturbations, depth).matrix > 0
    return _in_form_of(umis, called, stored.barcodes, guide_ids, columns)


def _in_form_of(umis: Any, called: sparse.csc_array, barcodes: pd.Index, ids: np.ndarray, columns: np.ndarray) -> Any:
    """The calls, in the kind of object that `umis` is. `columns` are the places of the guides among its features."""
    is_anndata = hasattr(umis, "var_names") and not hasattr(umis, "mod")
    if is_anndata:
        return type(umis)(sparse.csr_matrix(called), obs=umis.obs.copy(), var=umis.var.iloc[columns].copy())
    if isinstance(umis, pd.DataFrame):
        return pd.DataFrame(called.toarray(), umis.index, umis.columns)
    if isinstance(umis, LabelledMatrix):
        return called
    if sparse.issparse(umis):
        return type(umis)(called)
    if isinstance(umis, np.ndarray | list):
        return called.toarray()
    return pd.DataFrame(called.toarray(), barcodes, ids)
