"""A screen's guide calls and its multiplicity of infection (MOI), from guide counts or from the user's calls.

`assignment` has the methods of calling, and `design_choice` the rule for the MOI. Each depends on the other where the
options fix neither: the guides are first called by "maximum", and again by "threshold" if the MOI then seems high.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.library import indicator
from pyspacrt.screen.pair_tests.job import control_cells
from pyspacrt.screen.pair_tests.plan import locate
from pyspacrt.screen.preparation.assignment import Assignment, Perturbations, assign, from_calls
from pyspacrt.screen.preparation.design_choice import infer_moi
from pyspacrt.screen.preparation.remarks import Remarks

_MOST_TARGETS_NAMED = 5


def perturbations_of(opened: OpenedScreen) -> Perturbations:
    """What a cell may have only one of at low MOI, as the option `one_per_cell` says."""
    guides = opened.guides
    if opened.options.one_per_cell == "guide":
        return Perturbations.single_guides(guides.ids.size)
    return Perturbations(guides.by_perturbation, is_filler=guides.is_control & opened.safeguards.ignores_fillers)


def call_guides(
    opened: OpenedScreen, guide_counts: sparse.csc_array, umis: np.ndarray, remarks: Remarks
) -> tuple[str, Assignment]:
    """The MOI, "low" or "high", and the assignment that suits it.

    `guide_counts` is the stored cells x guides, and `umis` has each of those cells' gene UMIs.
    """
    options = opened.options
    perturbations = perturbations_of(opened)
    is_provisional = False
    if opened.calls is not None:
        assignment = _from_listed_calls(opened, perturbations)
    elif opened.has_called_matrix:
        if guide_counts.data.max(initial=0) > 1:
            raise InputError("A matrix of assignments must hold 0 or 1. Give UMI counts as guide_counts.")
        assignment = from_calls(guide_counts.astype(np.float32), perturbations)
    else:
        # Stray reads pass a threshold, so an unknown MOI is judged by whether one target dominates.
        default_method = "threshold" if options.moi == "high" else "maximum"
        assignment = assign(guide_counts, options.assign or default_method, options.threshold, perturbations, umis)
        is_provisional = not (options.assign or options.moi)
    if not assignment.detected.any():
        raise InputError(
            f"No cell was assigned a guide. Lower --threshold (now {options.threshold}), or check the guide counts."
        )

    moi = options.moi
    if moi is None:
        controls = control_cells(assignment.matrix, opened.guides.is_control)
        moi, reason = infer_moi(assignment, controls.size)
        remarks.note(f"MOI: taken as {moi}, since {reason}. Set it with --moi.")
    if moi == "high" and is_provisional:
        assignment = assign(guide_counts, "threshold", options.threshold, perturbations, umis)

    _warn_of_runs_without_guides(opened.experiment.batches, assignment)
    return moi, assignment


def _from_listed_calls(opened: OpenedScreen, perturbations: Perturbations) -> Assignment:
    """The assignment that the user's table of calls, or column of labels, gives."""
    calls = opened.calls
    assert calls is not None
    guide_ids = opened.guides.ids
    n_cells = len(opened.experiment.barcodes)

    cell_of_row = calls.cells(opened.experiment)
    cells = cell_of_row[calls.frame["row"]]
    guides = locate(calls.frame["guide"], f"guide in {calls.where}:", guide_ids)
    is_stored = cells >= 0
    matrix = indicator(cells[is_stored], guides[is_stored], (n_cells, guide_ids.size))
    has_unnamed = np.isin(np.arange(n_cells), cell_of_row[calls.unnamed])
    return from_calls(matrix, perturbations, has_unnamed)


def _warn_of_runs_without_guides(runs: pd.Categorical, assignment: Assignment) -> None:
    """`runs` has each stored cell's."""
    guides_by_run = np.bincount(runs.codes, assignment.detected)
    without_guides = runs.categories[guides_by_run == 0]
    if without_guides.size:
        warnings.warn(
            f"No cell of run {_checks.some(without_guides)} has a guide; all count as untreated.", stacklevel=3
        )


def note_controls(opened: OpenedScreen, assignment: Assignment, remarks: Remarks) -> None:
    """Say which labels were taken for control guides, or warn that none was. Such a guess is never silent."""
    links = opened.guides.links
    control_labels = links["target"][links["is_control"]].unique()
    if control_labels.size == 0:
        cells_by_link = np.diff(assignment.matrix.indptr)[links["guide"]]
        cells_by_target = pd.Series(cells_by_link).groupby(links["target"].to_numpy()).sum()
        commonest = cells_by_target.nlargest(_MOST_TARGETS_NAMED).index
        warnings.warn(
            f"No label marks control guides; the commonest targets are {_checks.some(commonest)}. If some are "
            "controls, name them in --non-targeting. Without controls, nothing can check the p-values.",
            stacklevel=2,
        )
    elif not opened.options.non_targeting:
        remarks.note(f"Controls: taken to be {_checks.some(control_labels)}. Set them with --non-targeting.")
