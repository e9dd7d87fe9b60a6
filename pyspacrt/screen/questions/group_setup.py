"""A screen cut into its groups, each with its own depth and noise, and the job that tests them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.power import SCORE_COLUMNS
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, negative_pairs
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.measured import MeasuredNoise
from pyspacrt.screen.pair_tests.fit_per_pair import GuideLoad
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.preparation.survey import Compared
from pyspacrt.screen.questions import group_shares, groups
from pyspacrt.screen.questions.guide_mix import GroupGuides, GuideMix


class GroupQuestions:
    """Tests whether each target moves cells between the groups, then prepares each group as a screen of its own."""

    def __init__(self, prepared: PreparedScreen) -> None:
        self._prepared = prepared
        opened, screen = prepared.opened, prepared.screen
        self._options, self._count = opened.options, opened.units.count
        labels = groups.group_labels(pd.Series(opened.groups).iloc[screen.cells], str(opened.options.groups))
        if unlabelled := int(np.sum(labels.codes < 0)):
            prepared.remarks.note(f"Groups: {unlabelled:,} cells have no {labels.name!r}, and are in none of them.")
        is_control = prepared.is_control[: self._count]
        of_units = replace(screen, targets=screen.targets[:, : self._count])
        loads = prepared.assignment.detected[screen.cells]
        self.shares = group_shares.share_tests(labels, of_units, loads, prepared.measuring_targets)
        """For each target."""
        moved = screen.target_names[: self._count][self.shares["moves_groups"] & ~is_control]
        group_shares.warn_of_moved_groups(labels.name, moved)
        self._noises: list[MeasuredNoise] = []
        self._guides: list[GroupGuides | None] = [None] * len(labels.levels)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The whole screen has given them.
            self._parts = [
                self._group(code, name, np.flatnonzero(labels.codes == code)) for code, name in enumerate(labels.levels)
            ]
        if bare := [part.name for part in self._parts if part.screen is None]:
            lacks = f"under {self._options.min_cells} control cells" + " or no replicate samples" * bool(
                prepared.noise.samples
            )
            prepared.remarks.note(f"Groups with {lacks}, which get no test: {', '.join(bare)}.")

    def _group(self, code: int, name: str, rows: np.ndarray) -> groups.Group:
        """The screen, cut down to these rows. A target may act in one group alone, and one group may be more clonal."""
        prepared, whole = self._prepared, self._prepared.screen
        targets = sparse.csc_array(whole.targets[rows]).sorted_indices()
        untested = groups.Group(
            name, None, np.diff(targets.indptr).astype(np.int64), np.zeros(targets.shape[1], dtype=bool)
        )
        controls = None if whole.controls is None else np.flatnonzero(np.isin(rows, whole.controls))
        if (rows if controls is None else controls).size < self._options.min_cells:
            return untested
        cells = whole.cells[rows]
        adjusted = prepared.adjustment.of(cells, controls, targets[:, : self._count])
        assigned = sparse.csc_array(prepared.assigned[rows])
        measured = prepared.design.measured(cells, assigned, controls, adjusted, prepared.noise)
        if measured.needs_samples and not measured.samples:
            return untested
        self._noises.append(measured)
        if prepared.opened.names_guides:
            model = Compared(cells, adjusted.without_depth, controls, targets).model(adjusted.depth[cells])
            self._guides[code] = GroupGuides(cells, model, model.comparable_members(assigned))
        noise = prepared.target_noise(measured, targets, adjusted)
        if measured.layout.is_arrayed and whole.noise:
            least = self._options.min_cells
            (here, controls_here), (overall, _) = (
                measured.replicates(noise, least),
                prepared.noise.replicates(whole.noise, least),
            )
            untested = replace(untested, lacks_replicates=(overall > 1) & (np.minimum(here, controls_here) < 2))
        load = whole.guide_load
        screen = replace(
            whole,
            cells=cells,
            covariates=adjusted.covariates,
            targets=targets,
            controls=controls,
            guide_load=load and GuideLoad(load.total[rows], sparse.csc_array(load.of_targets[rows]).sorted_indices()),
            noise=noise,
        )
        return replace(untested, screen=screen)

    def held_out_samples(self) -> HeldOut | None:
        most_tests = self._options.calibration_pairs // len(self._parts)
        return HeldOut.joined(measured.held_out_samples(most_tests) for measured in self._noises)

    def job(self, resources: Resources, held: int) -> tuple[Job, dict[str, dict[str, Any]]]:
        """And its tables. Groups of control guides follow the pairs that were asked for, as each table's check."""
        prepared, screen, options = self._prepared, self._prepared.screen, self._options
        listed, copies = prepared.opened.discovery, len(self._parts)
        genes = np.unique(listed.gene) if listed else prepared.survey.genes
        checks = 0 if prepared.opened.has_pooled_controls else options.calibration_pairs // copies
        negative = negative_pairs(genes, prepared.control_groups, checks, np.random.default_rng(options.seed))
        pairs = np.hstack([listed or NO_PAIRS, negative])
        plan = PairPlan(
            screen.cells.size, screen.gene_names.size, 0 if listed else self._count, pairs[0], pairs[1], copies
        )
        gene_fit = options.gene_fit or ("once" if prepared.can_fit_once else "pair")
        settings = replace(prepared.settings, gene_fit=gene_fit, compares_folds=True)
        mix = GuideMix(self._guides, sparse.csr_array(prepared.members.T), screen.n_stored)
        job = groups.groups_job(screen, self._parts, mix, plan, settings, options.min_cells, resources, held)

        asked, within = plan.size - negative.gene.size, plan.size * copies
        only_within = [*groups.ONLY_IN_GROUPS, *SCORE_COLUMNS, "gene_fit"]
        only_between = groups.ONLY_IN_DIFFERENCES + ["gene_fit"] * (prepared.settings.gene_fit == "pair")
        tables: dict[str, dict[str, Any]] = {
            "group_results": {"rows": [0, asked * copies], "without": only_between},
            "group_differences": {"rows": [within, within + asked], "without": only_within},
        }
        if negative.gene.size:
            of_groups = {"rows": [asked * copies, within], "without": [*only_between, *SCORE_COLUMNS, "pair_type"]}
            of_differences = {"rows": [within + asked, within + plan.size], "without": [*only_within, "pair_type"]}
            tables["group_calibration"] = of_groups | {"in_order": False}
            tables["group_difference_calibration"] = of_differences | {"in_order": False}
        return job, tables
