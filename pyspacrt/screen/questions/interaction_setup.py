"""The cells, depth and jobs of the tests of interactions, and of their negative controls.

These tests take back the cells that low MOI leaves out for having two targets, so they need their own depth and
covariates. `combinations` finds the pairs of targets, `matched_guides` matches their guides, and `interactions` tests
them. A negative control is a real target beside a control guide, which can interact with nothing.
"""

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
from pyspacrt.screen.preparation.adjustment import Adjusted
from pyspacrt.screen.preparation.assignment import leading_guides
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.combinations import Combinations, find_combinations
from pyspacrt.screen.questions.interactions import interactions_job
from pyspacrt.screen.questions.matched_guides import ClassLoadings, MatchedGuides

_DOUBLET_DEPTH = 1.3
"""Cells with two targets get a warning from this many times the others' depth. Two in one droplet have about twice."""
_CONTROL_TARGET = "control guides"


def interaction_jobs(
    prepared: PreparedScreen, resources: Resources, held: int
) -> Iterator[tuple[Job, dict[str, dict[str, Any]]]]:
    """The job of the interactions, and then that of their negative controls, each with its table's entries by name.

    Either is missing if it has no test. `held` is the memory that the run's other jobs keep meanwhile.
    """
    opened = prepared.opened
    n_genes = prepared.screen.gene_names.size
    names = prepared.screen.target_names[: opened.units.count]
    real = _Design(prepared, _guides_of_real_targets(prepared), names, opened.guides.is_control)
    real.combinations, plan = real.combinations.planned(n_genes, opened.discovery)
    if plan is None:
        listed = ", and are listed with one gene" if opened.discovery else ""
        warnings.warn(
            f"No interaction was tested, since no two targets share {opened.options.min_cells} cells{listed}. "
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

    null = _negative_controls(prepared, real)
    if null is not None:
        null_plan = _plan_negative_controls(prepared, null.combinations, plan.genes)
        null_job = null.job(null_plan, resources, held + job.held)
        yield null_job, {"interaction_calibration": {"rows": [0, null_plan.size], "in_order": False}}


def _guides_of_real_targets(prepared: PreparedScreen) -> sparse.csc_array:
    """Guides x the library's targets, where the columns of control guides are 0."""
    n_units = prepared.opened.units.count
    is_real = ~prepared.is_control[:n_units]
    return sparse.csc_array(prepared.members[:, :n_units] * is_real)


def _negative_controls(prepared: PreparedScreen, real: "_Design") -> "_Design | None":
    """The design in which half of the control guides stand in for a second target. None if it has no combination.

    The first targets are those of the `real` combinations. The other control guides remain the reference.
    """
    guides = prepared.opened.guides
    outlying = [guide for guide, _ in prepared.noise.outlying]
    controls = np.setdiff1d(np.flatnonzero(guides.is_control), outlying)
    # They are picked by name, so that the order of the input does not matter.
    every_second = controls[np.argsort(guides.ids[controls])][1::2]
    stands_in = np.isin(np.arange(guides.ids.size), every_second)
    if not (prepared.opened.options.calibration_pairs and stands_in.any()):
        return None

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The real tests have given them.
        stand_in_column = sparse.csc_array(stands_in[:, None], dtype=np.float32)
        members = sparse.hstack([real.members, stand_in_column], format="csc")
        names = np.append(real.names, _CONTROL_TARGET)
        null = _Design(prepared, members, names, guides.is_control & ~stands_in, second=real.names.size)

    tested_targets = np.append(real.combinations.first, real.combinations.second)
    candidates = np.flatnonzero(np.isin(null.combinations.first, tested_targets))
    by_name = np.argsort(names[null.combinations.first[candidates]])
    chosen = candidates[by_name][:MOST_GROUPS]
    if chosen.size == 0:
        return None
    null.combinations = null.combinations.only(chosen)
    return null


def _plan_negative_controls(prepared: PreparedScreen, combinations: Combinations, genes: np.ndarray) -> PairPlan:
    """Random pairs of these combinations and these genes, up to the option `calibration_pairs`."""
    options = prepared.opened.options
    n_combinations = combinations.first.size
    rng = np.random.default_rng(options.seed)
    # Each gene costs a fit, so the tests are of as few genes as they need.
    n_needed = (options.calibration_pairs + n_combinations - 1) // n_combinations
    chosen_genes = np.sort(rng.permutation(genes)[:n_needed])
    pairs = negative_pairs(chosen_genes, np.arange(n_combinations), options.calibration_pairs, rng)
    return PairPlan(combinations.rows.size, prepared.screen.gene_names.size, 0, pairs.gene, pairs.target)


class _Design:
    """The cells and the combinations of one table of interactions.

    `members` is guides x targets, and the targets have these `names`. `is_control` marks the guides of the reference
    cells. If a `second` target is given, it is in every combination.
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
        self._is_control = is_control
        self._least_cells = prepared.opened.options.min_cells
        self.members = members
        self.names = names
        self._cells, self._calls = _cells_and_calls(prepared)

        is_reference = np.isin(np.arange(self._cells.size), control_cells(self._calls, is_control))
        targets = sparse.csc_array(self._calls @ members > 0, dtype=np.float32)
        covariates = prepared.adjustment.without_load().without_depth(self._cells)
        self.combinations = find_combinations(targets, is_reference, covariates, self._least_cells, second)

    def job(self, plan: PairPlan, resources: Resources, held: int, warns_of_doublets: bool = False) -> Job:
        """The job that tests the pairs of a gene and a combination in `plan`."""
        prepared = self._prepared
        combinations = self.combinations
        cells = self._cells[combinations.rows]
        calls = sparse.csc_array(self._calls[combinations.rows])
        matched = MatchedGuides.of(combinations, calls, self.members)

        adjusted = self._adjusted(cells, matched)
        if warns_of_doublets:
            _warn_of_doublets(adjusted.depth[cells], combinations)
        screen = replace(
            prepared.screen,
            cells=cells,
            controls=combinations.reference,
            guide_load=None,
            covariates=adjusted.covariates,
            targets=matched.columns,
            target_names=self.names,
        )
        loadings = self._noise_loadings(cells, calls, matched)
        return interactions_job(
            screen, matched.links, loadings, plan, prepared.settings, self._least_cells, resources, held
        )

    def _adjusted(self, cells: np.ndarray, matched: MatchedGuides) -> Adjusted:
        """The covariates of these stored cells, with their depth corrected for each variant and each combination."""
        reference = self.combinations.reference
        adjustment = self._prepared.adjustment
        if reference is not None:
            # With a reference, the number of guides is the class itself.
            adjustment = adjustment.without_load()
        # Each combination gets a further shift in depth, since totals of UMIs do not multiply as single genes do.
        variants = matched.columns[:, : matched.n_variants]
        shifted = sparse.hstack([variants, self.combinations.both()], format="csc")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return adjustment.of(cells, reference, shifted)

    def _noise_loadings(self, cells: np.ndarray, calls: sparse.csc_array, matched: MatchedGuides) -> ClassLoadings:
        """How much of each random effect is left in each combination's contrast. `calls` is `cells` x guides."""
        reference = self.combinations.reference
        reference_calls = calls[:0] if reference is None else calls[reference]
        control_guides = reference_calls[:, np.flatnonzero(self._is_control)]
        guide_noise = self._prepared.noise.guides
        separates_clones = bool(guide_noise and guide_noise.contrasts.separates_guides)
        samples = self._prepared.design.sample_codes(cells)
        return matched.noise_loadings(samples, reference, control_guides, separates_clones)


def _cells_and_calls(prepared: PreparedScreen) -> tuple[np.ndarray, sparse.csc_array]:
    """The stored cells that pass QC, with those that low MOI leaves out for their targets; and those cells x guides."""
    guide_counts = prepared.guide_counts
    assert guide_counts is not None
    has_several = prepared.removed_for == SEVERAL_GUIDES

    # The method "maximum" gives no guide to a cell in which no target dominates, so those cells are called again.
    calls = prepared.assignment.matrix
    is_uncalled = has_several & (calls.sum(axis=1) == 0)
    if guide_counts.nnz:
        calls = calls + leading_guides(guide_counts, prepared.opened.options.threshold) * is_uncalled[:, None]
    calls = sparse.csr_array(calls)

    # A cell that is only known to have several guides belongs to no class.
    n_guides = calls.sum(axis=1)
    n_targets = (calls @ _guides_of_real_targets(prepared) > 0).sum(axis=1)
    is_taken_back = has_several & (n_guides > 1) & (n_targets > 1)
    cells = np.flatnonzero((prepared.removed_for == "") | is_taken_back)
    has_sample = prepared.design.sample_codes(cells) >= 0
    cells = cells[has_sample]
    return cells, sparse.csc_array(calls[cells])


def _warn_of_doublets(depth: np.ndarray, combinations: Combinations) -> None:
    """Warn if the median cell with two targets is much deeper than the others. `depth` is of the tests' cells."""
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
