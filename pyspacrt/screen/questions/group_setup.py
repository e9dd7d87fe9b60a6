"""A screen cut into its groups of cells, such as cell types or donors, and the job that tests them.

Each group is prepared as a screen by itself, with its depth, covariates and noise. That is because a target may act in
one group alone, and one group may be more clonal than another. `groups` then runs the tests.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.models.covariates import Factor
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.power import SCORE_COLUMNS
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, negative_pairs
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.measured import MeasuredNoise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.fit_per_pair import GuideLoad
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.preparation.survey import Compared
from pyspacrt.screen.questions import group_shares, groups
from pyspacrt.screen.questions.guide_mix import GroupGuides, GuideMix


class GroupQuestions:
    """Tests whether each target moves cells between the groups, and then prepares each group."""

    shares: pd.DataFrame
    """For each of the library's targets, the test of whether it moves cells."""
    _noises: list[MeasuredNoise]
    """Of the groups that are tested."""
    _guides: list[GroupGuides | None]
    """For each group. None if it is not tested, or the cells' labels name no guides."""

    def __init__(self, prepared: PreparedScreen) -> None:
        self._prepared = prepared
        self._options = prepared.opened.options
        self._n_units = prepared.opened.units.count

        self.labels = labels = self._labels()
        self.shares = self._test_shares(labels)

        self._noises = []
        self._guides = [None] * len(labels.levels)
        self._groups: list[groups.Group] = []
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The whole screen has given them.
            for code, name in enumerate(labels.levels):
                rows = np.flatnonzero(labels.codes == code)
                self._groups.append(self._prepare_group(code, name, rows))
        self._note_untested_groups()

    def _labels(self) -> Factor:
        """The group of each cell in use. A note counts the cells that are in none."""
        prepared = self._prepared
        column = pd.Series(prepared.opened.groups).iloc[prepared.screen.cells]
        labels = groups.group_labels(column, str(self._options.groups))
        n_unlabelled = int(np.sum(labels.codes < 0))
        if n_unlabelled:
            prepared.remarks.note(f"Groups: {n_unlabelled:,} cells have no {labels.name!r}, and are in none of them.")
        return labels

    def _test_shares(self, labels: Factor) -> pd.DataFrame:
        """The table `shares`, with a warning of the real targets that move cells."""
        prepared = self._prepared
        screen = prepared.screen
        of_units = replace(screen, targets=screen.targets[:, : self._n_units])
        loads = prepared.assignment.detected[screen.cells]
        shares = group_shares.share_tests(labels, of_units, loads, prepared.measuring_targets)

        names = screen.target_names[: self._n_units]
        is_real = ~prepared.is_control[: self._n_units]
        group_shares.warn_of_moved_groups(labels.name, names[shares["moves_groups"] & is_real])
        return shares

    def _prepare_group(self, code: int, name: str, rows: np.ndarray) -> groups.Group:
        """The screen, cut down to these `rows` of the cells in use, with its depth and noise estimated anew.

        `code` is the group's place among the groups. It gets no screen, and so no tests, if it has too few control
        cells, or if its samples are the only replicates and their variance cannot be estimated.
        """
        prepared = self._prepared
        whole = prepared.screen
        targets = sparse.csc_array(whole.targets[rows]).sorted_indices()
        group = groups.Group(
            name,
            screen=None,
            target_sizes=np.diff(targets.indptr).astype(np.int64),
            lacks_replicates=np.zeros(targets.shape[1], dtype=bool),
        )
        controls = None
        n_controls = rows.size
        if whole.controls is not None:
            controls = np.flatnonzero(np.isin(rows, whole.controls))
            n_controls = controls.size
        if n_controls < self._options.min_cells:
            return group

        cells = whole.cells[rows]
        adjusted = prepared.adjustment.of(cells, controls, targets[:, : self._n_units])
        assigned = sparse.csc_array(prepared.assigned[rows])
        measured = prepared.design.measured(cells, assigned, controls, adjusted, whole=prepared.noise)
        if measured.needs_samples and not measured.samples:
            return group
        self._noises.append(measured)

        if prepared.opened.names_guides:
            # The differences between groups are standardised for each group's mix of guides.
            model = Compared(cells, adjusted.without_depth, controls, targets).model(adjusted.depth[cells])
            self._guides[code] = GroupGuides(cells, model, model.comparable_members(assigned))
        noise = prepared.target_noise(measured, targets, adjusted)
        if measured.layout.is_arrayed and whole.noise:
            group = replace(group, lacks_replicates=self._lacks_replicates(measured, noise, whole.noise))

        load = None
        if whole.guide_load:
            of_targets = sparse.csc_array(whole.guide_load.of_targets[rows]).sorted_indices()
            load = GuideLoad(whole.guide_load.total[rows], of_targets)
        screen = replace(
            whole,
            cells=cells,
            covariates=adjusted.covariates,
            targets=targets,
            controls=controls,
            guide_load=load,
            noise=noise,
        )
        return replace(group, screen=screen)

    def _lacks_replicates(self, measured: MeasuredNoise, noise: TargetNoise, whole_noise: TargetNoise) -> np.ndarray:
        """For each target of an arrayed screen: whether it has replicate samples, but not two a side in this group."""
        least_cells = self._options.min_cells
        in_group, controls_in_group = measured.replicates(noise, least_cells)
        overall, _ = self._prepared.noise.replicates(whole_noise, least_cells)
        return (overall > 1) & (np.minimum(in_group, controls_in_group) < 2)

    def _note_untested_groups(self) -> None:
        untested = [group.name for group in self._groups if group.screen is None]
        if not untested:
            return
        lack = f"under {self._options.min_cells} control cells"
        if self._prepared.noise.samples:
            lack += " or no replicate samples"
        self._prepared.remarks.note(f"Groups with {lack}, which get no test: {', '.join(untested)}.")

    def held_out_samples(self) -> HeldOut | None:
        """The tests of each sample against its replicates, in all the groups. None unless samples are the units."""
        most_tests = self._options.calibration_pairs // len(self._groups)
        return HeldOut.joined(measured.held_out_samples(most_tests) for measured in self._noises)

    def job(self, resources: Resources, held: int) -> tuple[Job, dict[str, dict[str, Any]]]:
        """The job, and its tables by name. `held` is the memory that the run's other jobs keep meanwhile."""
        prepared = self._prepared
        screen = prepared.screen
        plan, n_negative = self._plan()

        default_gene_fit = "once" if prepared.can_fit_once else "pair"
        settings = replace(prepared.settings, gene_fit=self._options.gene_fit or default_gene_fit, compares_folds=True)
        mix = GuideMix(self._guides, sparse.csr_array(prepared.members.T), screen.n_stored)
        job = groups.groups_job(screen, self._groups, mix, plan, settings, self._options.min_cells, resources, held)
        return job, self._tables(plan.size, n_negative)

    def _plan(self) -> tuple[PairPlan, int]:
        """The pairs that were asked for, followed by negative controls as each table's check; and how many those are.

        Each pair is tested in every group, so the groups share the number of tests that `calibration_pairs` allows.
        There are no negative controls where the control cells have no guide names.
        """
        prepared = self._prepared
        screen = prepared.screen
        listed = prepared.opened.discovery
        n_groups = len(self._groups)

        genes = np.unique(listed.gene) if listed else prepared.survey.genes
        most_negative = 0 if prepared.opened.has_pooled_controls else self._options.calibration_pairs // n_groups
        rng = np.random.default_rng(self._options.seed)
        negative = negative_pairs(genes, prepared.control_groups, most_negative, rng)

        gene, target = np.hstack([listed or NO_PAIRS, negative])
        grid_targets = 0 if listed else self._n_units
        plan = PairPlan(screen.cells.size, screen.gene_names.size, grid_targets, gene, target, n_groups)
        return plan, negative.gene.size

    def _tables(self, n_pairs: int, n_negative: int) -> dict[str, dict[str, Any]]:
        """Each table's span of the job's rows, and the columns that it drops.

        The rows are first those of the `n_pairs` pairs in each group, and then those of the pairs' differences. In
        both parts, the last `n_negative` pairs are the negative controls.
        """
        n_asked = n_pairs - n_negative
        n_groups = len(self._groups)
        first_difference = n_pairs * n_groups
        not_in_differences = [*groups.ONLY_IN_GROUPS, *SCORE_COLUMNS, "gene_fit"]
        not_in_groups = list(groups.ONLY_IN_DIFFERENCES)
        if self._prepared.settings.gene_fit == "pair":
            not_in_groups.append("gene_fit")

        tables: dict[str, dict[str, Any]] = {}
        tables["group_results"] = {"rows": [0, n_asked * n_groups], "without": not_in_groups}
        tables["group_differences"] = {
            "rows": [first_difference, first_difference + n_asked],
            "without": not_in_differences,
        }
        if n_negative:
            tables["group_calibration"] = {
                "rows": [n_asked * n_groups, first_difference],
                "without": [*not_in_groups, *SCORE_COLUMNS, "pair_type"],
                "in_order": False,
            }
            tables["group_difference_calibration"] = {
                "rows": [first_difference + n_asked, first_difference + n_pairs],
                "without": [*not_in_differences, "pair_type"],
                "in_order": False,
            }
        return tables
