"""The cells, depth and jobs of the tests of interactions, and of their negative controls."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.inputs.cells import SEVERAL_GUIDES
from pyspacrt.screen.inputs.chosen_pairs import MOST_GROUPS, negative_pairs
from pyspacrt.screen.pair_tests.job import control_cells
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.assignment import leading_guides
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.combinations import Combinations, find_combinations
from pyspacrt.screen.questions.interactions import interactions_job
from pyspacrt.screen.questions.like_guides import LikeGuides

_DOUBLET_DEPTH = 1.3
"""Two cells in one droplet have about twice the depth of one."""
_CONTROL_TARGET = "control guides"


def interaction_jobs(
    prepared: PreparedScreen, resources: Resources, held: int
) -> Iterator[tuple[Job, dict[str, dict[str, Any]]]]:
    """Each with its table."""
    opened, options = prepared.opened, prepared.opened.options
    count, n_genes = opened.units.count, prepared.screen.gene_names.size
    members = sparse.csc_array(prepared.members[:, :count] * ~prepared.is_control[:count])
    real = _Design(prepared, members, prepared.screen.target_names[:count], opened.guides.is_control)
    real.combinations, plan = real.combinations.planned(n_genes, opened.discovery)
    if plan is None:
        listed = ", and are listed with one gene" * bool(opened.discovery)
        warnings.warn(
            f"No interaction was tested, since no two targets share {options.min_cells} cells{listed}. "
            "Lower --min-cells, or see in the summary whether labels such as A+B were split.",
            stacklevel=2,
        )
        return
    if not (opened.names_guides or prepared.design.is_arrayed):
        prepared.remarks.note(
            "The interactions cannot compare like guides, since the labels name only targets. If the doubles have a "
            "target's best guides, that looks like synergy. Give each cell's guide, and --guides."
        )
    job = real.job(plan, resources, held, warns_of_doublets=prepared.moi == "low")
    yield job, {"interactions": {"rows": [0, plan.size]}}

    # Half of the control guides stand in for a second target, which can interact with nothing.
    controls = np.setdiff1d(np.flatnonzero(opened.guides.is_control), [guide for guide, _ in prepared.noise.outlying])
    stands_in = np.isin(np.arange(members.shape[0]), controls[np.argsort(opened.guides.ids[controls])][1::2])
    if not (options.calibration_pairs and stands_in.any()):
        return
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The real tests have given them.
        with_controls = sparse.hstack([members, sparse.csc_array(stands_in[:, None], dtype=np.float32)], format="csc")
        names = np.append(real.names, _CONTROL_TARGET)
        null = _Design(prepared, with_controls, names, opened.guides.is_control & ~stands_in, second=count)
    is_tested = np.isin(null.combinations.first, np.append(real.combinations.first, real.combinations.second))
    chosen = np.flatnonzero(is_tested)[np.argsort(names[null.combinations.first[is_tested]])][:MOST_GROUPS]
    if chosen.size:
        null.combinations = null.combinations.only(chosen)
        rng = np.random.default_rng(options.seed)
        # Each gene costs a fit, so the tests are of as few genes as they need.
        genes = rng.permutation(plan.genes)[: -(-options.calibration_pairs // chosen.size)]
        pairs = negative_pairs(np.sort(genes), np.arange(chosen.size), options.calibration_pairs, rng)
        plan = PairPlan(null.combinations.rows.size, n_genes, 0, *pairs)
        table = {"rows": [0, plan.size], "in_order": False}
        yield null.job(plan, resources, held + job.held), {"interaction_calibration": table}


class _Design:
    """`members` is guides x targets, and `is_control` marks the guides of the reference cells.

    If a `second` target is given, it is in every combination.
    """

    def __init__(
        self,
        prepared: PreparedScreen,
        members: sparse.csc_array,
        names: np.ndarray,
        is_control: np.ndarray,
        second: int | None = None,
    ) -> None:
        self._prepared = prepared
        self._members = members
        self._is_control = is_control
        self.names = names
        self._cells, self._calls = _cells_and_calls(prepared)
        is_reference = np.isin(np.arange(self._cells.size), control_cells(self._calls, is_control))
        targets = sparse.csc_array(self._calls @ members > 0, dtype=np.float32)
        covariates = prepared.adjustment.without_load().without_depth(self._cells)
        least_cells = prepared.opened.options.min_cells
        self.combinations: Combinations = find_combinations(targets, is_reference, covariates, least_cells, second)

    def job(self, plan: PairPlan, resources: Resources, held: int, warns_of_doublets: bool = False) -> Job:
        prepared, combinations = self._prepared, self.combinations
        cells, reference = self._cells[combinations.rows], combinations.reference
        calls = sparse.csc_array(self._calls[combinations.rows])
        like = LikeGuides.of(combinations, calls, self._members)
        # With a reference, the number of guides is the class itself.
        adjustment = prepared.adjustment if reference is None else prepared.adjustment.without_load()
        # Each combination gets a depth shift of its own, since totals of UMIs do not multiply as single genes do.
        shifted = sparse.hstack([like.columns[:, : like.n_variants], combinations.both()], format="csc")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            adjusted = adjustment.of(cells, reference, shifted)
        if warns_of_doublets:
            _warn_of_doublets(adjusted.depth[cells], combinations)
        changes = {"covariates": adjusted.covariates, "targets": like.columns, "target_names": self.names}
        screen = replace(prepared.screen, cells=cells, controls=reference, guide_load=None, **changes)
        of_reference = calls[:0] if reference is None else calls[reference]
        control_guides = of_reference[:, np.flatnonzero(self._is_control)]
        has_clones_apart = bool(prepared.noise.guides and prepared.noise.guides.contrasts.separates_guides)
        loadings = like.noise_loadings(prepared.design.sample_codes(cells), reference, control_guides, has_clones_apart)
        least_cells = prepared.opened.options.min_cells
        return interactions_job(screen, like.links, loadings, plan, prepared.settings, least_cells, resources, held)


def _cells_and_calls(prepared: PreparedScreen) -> tuple[np.ndarray, sparse.csc_array]:
    """The stored cells that pass QC, with those that low MOI leaves out for their targets; and those cells x guides."""
    assert prepared.guide_counts is not None
    opened = prepared.opened
    has_several = prepared.removed_for == SEVERAL_GUIDES
    calls = prepared.assignment.matrix
    is_uncalled = has_several & (calls.sum(axis=1) == 0)
    if prepared.guide_counts.nnz:
        calls = calls + leading_guides(prepared.guide_counts, opened.options.threshold) * is_uncalled[:, None]
    calls = sparse.csr_array(calls)
    count = opened.units.count
    n_targets = (calls @ (prepared.members[:, :count] * ~prepared.is_control[:count]) > 0).sum(axis=1)
    # A cell that is only known to have several guides belongs to no class.
    cells = np.flatnonzero((prepared.removed_for == "") | (has_several & (calls.sum(axis=1) > 1) & (n_targets > 1)))
    cells = cells[prepared.design.sample_codes(cells) >= 0]
    return cells, sparse.csc_array(calls[cells])


def _warn_of_doublets(depth: np.ndarray, combinations: Combinations) -> None:
    is_double = combinations.targets.sum(axis=1) > 1
    if is_double.all() or not is_double.any():
        return
    ratio = np.median(depth[is_double]) / np.median(depth[~is_double])
    if ratio > _DOUBLET_DEPTH:
        warnings.warn(
            f"Cells with two targets are {ratio:.1f} times as deep as the others, so many are probably two cells "
            "in one droplet. Those have the mean of two effects and not their product, which looks like an "
            "interaction.",
            stacklevel=2,
        )
