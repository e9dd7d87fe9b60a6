"""One pass over a screen's counts, and all that follows from it before any pair is tested.

1. Read the counts, call the guides, and judge the multiplicity of infection (`guide_calls`).
2. Keep the cells that pass QC, and find the control cells (`inputs.cells`).
3. List the targets, with those of the calibration check (`tested_targets`).
4. Find how the targets lie in the samples (`noise_design`).
5. Choose the depth and the covariates (`depth_choice`, `adjustment`).
6. Estimate the noise of guides and samples (`screen.noise`), and describe it (`noise_remarks`).
7. Plan the pairs and their tables (`table_plan`).

docs/screen_methods.md defines them. `questions.asked` adds the further questions to the job that results.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.scan.budget import Allowance, allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.inputs.cells import removal_reasons
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import HeldCounts, Spool
from pyspacrt.screen.inputs.guide_entries import BYTES_TO_GATHER
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.inputs.panel_depth import are_isotypes
from pyspacrt.screen.noise.measured import MeasuredNoise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.best_guides import PlanWithGuides
from pyspacrt.screen.pair_tests.fit_per_pair import GuideLoad
from pyspacrt.screen.pair_tests.job import Screen, cell_memory, control_cells, screen_job
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.preparation.adjustment import Adjusted, Adjustment
from pyspacrt.screen.preparation.assignment import Assignment
from pyspacrt.screen.preparation.depth_choice import CountsRead, DepthChoice, choose_depth
from pyspacrt.screen.preparation.design_choice import choose_guide_load
from pyspacrt.screen.preparation.guide_calls import call_guides, note_controls, perturbations_of
from pyspacrt.screen.preparation.noise_design import NoiseDesign
from pyspacrt.screen.preparation.noise_remarks import describe_noise, warn_of_undeclared_samples
from pyspacrt.screen.preparation.outcome_covariates import warn_of_predicted
from pyspacrt.screen.preparation.remarks import Remarks
from pyspacrt.screen.preparation.survey import NARROW_MAJORITY, Survey, sweeping_changes
from pyspacrt.screen.preparation.table_plan import TablePlan
from pyspacrt.screen.preparation.tested_targets import TestedTargets, choose_targets
from pyspacrt.screen.questions.gene_sets import gene_sets_job

MANY_PAIRS = 100_000
"""From this many pairs, each gene is fitted once by default, on the control cells."""
_CELLS_AT_ONCE = 20_000
"""Whose guide calls are written."""
_HISTOGRAM_BINS = 40

_MOST_ENTRIES_AT_ONCE = 1 << 23
_BYTES_AN_ENTRY = 120
"""While a piece of the count matrix is parsed, sorted and written."""
_BYTES_A_CELL = 150
"""The working memory that the reading is allowed for each cell."""
_BYTES_FOR_A_MIXTURE = 60
"""Each nonzero guide count takes this much memory while the mixture model is fitted to them all."""


class PreparedScreen:
    """A screen that is ready to test: `screen`, `plan` and `settings` make its `job`.

    The genes' counts are read into `store`, within the memory budget of `resources`.
    """

    moi: str
    """The multiplicity of infection: "low" or "high"."""
    assignment: Assignment
    """The guide calls of all the stored cells."""
    guide_counts: sparse.csc_array | None
    """Stored cells x guides of UMIs. They are kept only for the tests of interactions."""
    removed_for: pd.Categorical
    """For each stored cell, the first QC rule that it fails; empty if it is in use."""
    assigned: sparse.csc_array
    """The cells in use x guides. At low MOI, without the fillers beside a real guide."""
    control: str
    """The control cells: "nt_cells" or "complement"."""
    members: sparse.csc_array
    """Guides x the screen's targets. The first `opened.units.count` of those are the library's."""
    is_control: np.ndarray
    """For each target: whether it is a control guide, or a negative control of the calibration check."""
    adjustment: Adjustment
    """The recipe for the covariates of any set of cells."""
    adjusted: Adjusted
    """The covariates and depth of the cells in use."""
    noise: MeasuredNoise
    screen: Screen
    control_groups: np.ndarray
    """The targets of the calibration check."""
    planned: TablePlan
    plan: PairPlan
    """The pairs of a gene and a target, of all the tables."""
    summary: dict[str, Any]
    """What the report and the manifest say of the screen."""
    _measures: pd.DataFrame
    """What was computed for each stored cell, with the corrected depth."""

    def __init__(self, opened: OpenedScreen, store: Spool | HeldCounts, resources: Resources) -> None:
        self.opened = opened
        experiment = opened.experiment
        rng = np.random.default_rng(opened.options.seed)
        notes_on_calls = opened.calls.notes if opened.calls else ()
        self.remarks = Remarks([*opened.notes, *experiment.notes, *notes_on_calls])

        # The cells.
        measures, counts = self._read_and_assign(store, resources)
        cells, controls = self._choose_cells(measures)
        self.survey = Survey(store, experiment.gene_names, counts.umis)

        # The targets: the library's, and then the calibration check's.
        targets = choose_targets(opened, self.survey, cells, self.assigned, controls is not None, rng)
        self.members = targets.members
        self.is_control = targets.is_control

        # The covariates.
        self.design = NoiseDesign(opened, self.survey, cells, targets.matrix[:, targets.real], controls)
        if self.design.targets_have_whole_runs:
            opened.covariates.adjusts_for_run = False
            self.remarks.note("The run is no covariate, since the targets have whole runs to themselves.")
        guide_load = self._guide_load(targets.loads)
        depth = choose_depth(opened, counts, self.survey, self.assignment.matrix)
        self._adjust(measures, depth, guide_load, cells, controls, targets)

        # The noise.
        self.noise = self.design.measured(cells, self.assigned, controls, self.adjusted)
        self.screen = self._screen(store, guide_load, cells, controls, targets)
        self._remark_on_depth_and_noise(targets)

        # The tests.
        self.control_groups = self._usable_control_groups(targets.negative_controls)
        self.planned = TablePlan(opened, self.screen, self.control_groups, rng)
        self.plan = self.planned.pairs
        self.settings = self._settings()
        self.summary = self._summary(guide_load, depth.large_genes)

    def _read_and_assign(self, store: Spool | HeldCounts, resources: Resources) -> tuple[pd.DataFrame, CountsRead]:
        """Make the one pass over the counts, and call the guides.

        The genes' counts go into `store`, and the guides' are held in memory. The table that is returned has what was
        measured of each stored cell, such as its UMIs and its number of detected genes.
        """
        opened = self.opened
        experiment = opened.experiment
        n_cells = len(experiment.barcodes)
        fixed_bytes = cell_memory(n_cells, 2)
        working_bytes = _BYTES_A_CELL * n_cells
        spare = allowance(resources.memory, fixed_bytes, working_bytes, 1, f"{n_cells:,} cells").spare

        # The pieces in hand get a quarter of the room, and the guides' counts the other three.
        entries_at_once = min(spare // 4 // _BYTES_AN_ENTRY, _MOST_ENTRIES_AT_ONCE)
        bytes_a_guide_count = _BYTES_FOR_A_MIXTURE if opened.options.assign == "mixture" else BYTES_TO_GATHER
        room_a_guide_count = bytes_a_guide_count * 4 / 3
        most_guide_counts = np.inf if resources.memory is None else spare / room_a_guide_count
        measures, guide_entries, shares = experiment.read(store, entries_at_once, most_guide_counts)
        if guide_entries.size > most_guide_counts:
            # This refuses the budget, and says how much would do.
            needed_bytes = fixed_bytes + int(room_a_guide_count * guide_entries.size)
            what = f"{n_cells:,} cells with {guide_entries.size:,} nonzero guide counts"
            allowance(resources.memory, needed_bytes, working_bytes, 1, what)
        guide_counts = guide_entries.matrix()

        tested_umis = measures["response_n_umis"].to_numpy()
        other_umis = None
        if experiment.depth_features:
            of_depth_features = experiment.read_depth_features(store, entries_at_once)
            other_umis = of_depth_features.get("response_n_umis")
            if experiment.depth_features.is_wide:
                # Cell QC then goes by those features, and not by the tested panel.
                measures = measures.assign(**of_depth_features)
        if opened.has_called_matrix:
            measures = measures.drop(columns=["grna_n_umis", "grna_n_nonzero"])

        umis = measures["response_n_umis"].to_numpy()
        self.moi, self.assignment = call_guides(opened, guide_counts, umis, self.remarks)
        self.guide_counts = guide_counts if opened.options.interactions else None
        note_controls(opened, self.assignment, self.remarks)
        return measures, CountsRead(store, tested_umis, shares, other_umis)

    def _choose_cells(self, measures: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
        """The stored cells that pass QC, and the places of the control cells among them.

        The second is None if each target is compared with all the cells that lack it.
        """
        opened = self.opened
        options = opened.options
        self.removed_for = removal_reasons(measures, opened.covariates.listed, self.assignment, self.moi, options)
        cells = np.flatnonzero(self.removed_for == "")
        self.assigned = self.assignment.matrix[cells].tocsc()
        if self.moi == "low":
            self.assigned = perturbations_of(opened).without_fillers(self.assigned)

        default_control = "nt_cells" if self.moi == "low" else "complement"
        self.control = options.control or default_control
        if self.control == "nt_cells":
            return cells, control_cells(self.assigned, opened.guides.is_control)
        return cells, None

    def _guide_load(self, loads: sparse.csc_array) -> str:
        """How the guide load is adjusted for: "all", "others" or "none". `loads` counts guides for cells x targets."""
        options = self.opened.options
        units = self.opened.units
        if options.guide_load:
            return options.guide_load
        if self.moi == "low" or options.formula or self.opened.covariates.has_guide_load:
            return "none"
        total = np.bincount(self.assigned.indices, minlength=self.assigned.shape[0])
        by_target = self.assigned @ units.guides.by_perturbation
        return choose_guide_load(total, loads[:, : units.count], by_target)

    def _adjust(
        self,
        measures: pd.DataFrame,
        depth: DepthChoice,
        guide_load: str,
        cells: np.ndarray,
        controls: np.ndarray | None,
        targets: TestedTargets,
    ) -> None:
        """Build the covariates, of which the samples are one unless the targets have them to themselves."""
        is_arrayed = self.design.is_arrayed
        measures = measures.assign(response_depth=depth.depth, n_guides=self.assignment.detected)
        self.adjustment = Adjustment(
            chosen=self.opened.covariates,
            measures=measures,
            survey=depth.survey,
            panel=depth.panel,
            with_load=guide_load == "all",
            samples=None if is_arrayed else self.design.samples,
        )
        self.adjusted = self.adjustment.of(cells, controls, targets.matrix[:, : self.opened.units.count])
        self._measures = measures.assign(response_depth=self.adjusted.depth)
        # In an arrayed screen, cells are not the units that this check needs, and the samples' model sees confounding.
        if not is_arrayed:
            self._warn_of_covariates(cells, targets.matrix[:, targets.real], targets.names[targets.real])

    def _warn_of_covariates(self, cells: np.ndarray, targets: sparse.csc_array, names: np.ndarray) -> None:
        """Warn of covariates that the real `targets` predict, beyond what depth and the guide load explain."""
        covariates = self.opened.covariates
        suspect_table = covariates.suspects(self._measures, cells)
        trusted_names = []
        if covariates.uses_depth:
            trusted_names.append("response_depth")
        if self.moi == "high":
            trusted_names += [name for name in ("grna_n_umis", "n_guides") if name in self._measures]
        trusted_logs = np.log1p(self._measures[trusted_names].to_numpy()[cells])

        suspects = parse_covariates(suspect_table, cells.size, "Covariate")
        trusted = parse_covariates(trusted_logs, cells.size, "Covariate")
        warn_of_predicted(suspects, trusted, targets, names)

    def _screen(
        self,
        store: Spool | HeldCounts,
        guide_load: str,
        cells: np.ndarray,
        controls: np.ndarray | None,
        targets: TestedTargets,
    ) -> Screen:
        """Gather what the tests of pairs need."""
        opened = self.opened
        load = None
        if guide_load == "others":
            load = GuideLoad(self.assignment.detected[cells], targets.loads)
        typed_pairs, types = opened.typed
        pair_types = PairTypes.of(self.is_control, typed_pairs.gene, typed_pairs.target, types)
        return Screen(
            source=store,
            gene_names=opened.experiment.gene_ids,
            n_stored=len(opened.experiment.barcodes),
            cells=cells,
            covariates=self.adjusted.covariates,
            targets=targets.matrix,
            target_names=targets.names,
            controls=controls,
            guide_load=load,
            noise=self.target_noise(self.noise, targets.matrix, self.adjusted),
            pair_types=pair_types if opened.safeguards.q_values_for_discoveries_only else None,
        )

    def _remark_on_depth_and_noise(self, targets: TestedTargets) -> None:
        """Add the notes and warnings that need the corrected depth, or the measured noise."""
        opened = self.opened
        cells_are_units = not self.noise.samples

        # This share takes cells as the units. Where samples are, the verdict counts the target's hits in its place.
        is_sweeping = self.adjusted.changed_share > NARROW_MAJORITY
        if cells_are_units and is_sweeping.any():
            unit_names = targets.names[: opened.units.count]
            self.remarks.warn(sweeping_changes(unit_names[is_sweeping]))

        describe_noise(opened, self.noise, self.screen, ~self.is_control, self.remarks)
        real = targets.real
        warn_of_undeclared_samples(opened, self.noise, targets.matrix[:, real], targets.names[real], self.remarks)

        if cells_are_units and opened.options.transform == "none":
            variable = self.survey.variable_genes()
            if variable.size:
                self.remarks.note(
                    f"Abundant genes that vary widely among cells: {_checks.some(variable)}. "
                    "For these, --transform log has more power."
                )

    @property
    def measuring_targets(self) -> np.ndarray:
        """The control guides that measure guide noise, as places among the targets, in the order of their contrasts."""
        guides = self.noise.guides.contrasts.guides if self.noise.guides else np.empty(0, dtype=int)
        units_of_guides = self.members[guides][:, : self.opened.units.count]
        return sparse.csr_array(units_of_guides).indices

    def target_noise(self, measured: MeasuredNoise, targets: sparse.csc_array, adjusted: Adjusted) -> TargetNoise:
        """The noise model of each target, in the cells of the whole screen or of one group.

        `targets` is those cells x the screen's targets. The negative controls, which come last, had no shift in depth
        estimated, and so get no variance for it.
        """
        n_negative_controls = targets.shape[1] - adjusted.depth_variance.size
        depth_variance = np.pad(adjusted.depth_variance, (0, n_negative_controls))
        is_panel = self.adjustment.panel is not None
        return measured.of_targets(targets, self.members, depth_variance, is_panel)

    def _usable_control_groups(self, groups: np.ndarray) -> np.ndarray:
        """Those of the negative controls that the calibration check can use: the groups without an outlying guide."""
        if self.opened.has_pooled_controls:
            # They are random sets of cells, which are no check of a test of samples.
            return groups[:0] if self.noise.samples else groups
        outlying = [guide for guide, _ in self.noise.outlying]
        n_outlying = self.members[outlying].sum(axis=0)
        return groups[n_outlying[groups] == 0]

    def _settings(self) -> TestSettings:
        """The tests' settings, with those that depend on the data filled in."""
        options = self.opened.options
        return replace(
            self.opened.settings,
            gene_fit=options.gene_fit or self._default_gene_fit(),
            insists_on_pair_fits=options.gene_fit == "pair" or not self.opened.safeguards.shares_fits_under_load,
            keeps_cell_pvalue=options.guide_noise == "auto" or options.samples is not None,
        )

    @property
    def can_fit_once(self) -> bool:
        """Whether all targets can share one fit of each gene, on the non-targeting cells."""
        options = self.opened.options
        has_plain_test = options.test != "score" and options.effect_size != "one_step"
        return self.screen.controls is not None and self.screen.guide_load is None and has_plain_test

    def _default_gene_fit(self) -> str:
        """It is "once" where that is possible and the pairs are many, and else "pair"."""
        if not self.can_fit_once or self.plan.size < MANY_PAIRS:
            return "pair"
        self.remarks.note(
            f"With {self.plan.size:,} pairs, each gene is fitted once, on the control cells. Set it with --gene-fit."
        )
        return "once"

    def job(self, resources: Resources) -> Job:
        """The tests of the planned pairs, followed by those of the gene sets."""
        # These matrices stay in memory while the job runs, so they count against its budget.
        matrices = [self.assignment.matrix, self.assigned, self.guide_counts]
        held = sum(matrix.data.nbytes + matrix.indices.nbytes for matrix in matrices if matrix is not None)
        screen = replace(self.screen, n_results=self.planned.tables[0]["rows"][1] * self.settings.has_intervals)
        plan = self.plan
        if self.opened.options.combine_guides == "best":
            screen, plan = self._with_guides(screen)
        job = screen_job(screen, plan, self.settings, resources, held)
        job = replace(job, held=job.held + held)
        if not (self.opened.gene_sets and self.planned.sets):
            return job
        budget = Allowance(job.threads, job.spare)
        of_sets = gene_sets_job(self.screen, self.opened.gene_sets, self.planned.sets, self.settings, budget)
        return job.then(of_sets)

    def _with_guides(self, screen: Screen) -> tuple[Screen, PairPlan]:
        """The screen and the plan in which each guide of a target that has several is tested too."""
        members = sparse.csr_array(self.members.T)
        n_targets, _ = members.shape
        n_guides = np.diff(members.indptr)
        has_several = sparse.diags_array((n_guides > 1) * 1.0) @ members
        guides = np.flatnonzero(has_several.sum(axis=0))
        tested = sparse.hstack([sparse.eye_array(n_targets), sparse.csr_array(has_several)[:, guides]], format="csr")
        tested.eliminate_zeros()
        tested.sort_indices()

        sole_guides = np.full(n_targets, "", dtype=object)
        sole_guides[n_guides == 1] = self.opened.guides.ids[members.indices[members.indptr[:-1][n_guides == 1]]]
        screen = replace(self.with_guides_as_targets(screen, guides), sole_guides=sole_guides)
        return screen, PlanWithGuides(self.plan, tested)

    def with_guides_as_targets(self, screen: Screen, guides: np.ndarray) -> Screen:
        """The screen with these guides as further targets. Each takes its target's guide load and error of depth."""
        assert screen.noise is not None
        by_guide = sparse.csr_array(self.members).sorted_indices()
        like = np.append(np.arange(screen.target_names.size), by_guide.indices[by_guide.indptr[guides]])
        targets = sparse.hstack([screen.targets, self.assigned[:, guides]], format="csc").sorted_indices()
        themselves = sparse.eye_array(self.members.shape[0], format="csc")[:, guides]
        members = sparse.hstack([self.members, themselves], format="csc")
        load = screen.guide_load
        return replace(
            screen,
            targets=targets,
            target_names=np.append(screen.target_names, self.opened.guides.ids[guides]),
            guide_load=load and load._replace(of_targets=load.of_targets[:, like]),
            noise=self.noise.of_targets(targets, members, screen.noise.depth_variance[like], screen.noise.is_panel),
        )

    def _summary(self, guide_load: str, large_genes: np.ndarray) -> dict[str, Any]:
        """The `summary`, in types that JSON can store. `large_genes` are those that are left out of the depth."""
        opened = self.opened
        screen = self.screen
        gene_names = opened.experiment.gene_names

        removed = pd.Series(self.removed_for).value_counts(sort=False).drop("")
        umis = self._measures["response_n_umis"].to_numpy()[screen.cells]
        counts, edges = np.histogram(np.log10(umis), _HISTOGRAM_BINS)
        covariates = list(self.adjusted.names)
        if guide_load == "others":
            covariates.append("the load of other targets' guides")
        user_sets_depth = opened.options.formula or not opened.options.adjust_depth

        # The table that pairs each target with the gene that it is named after.
        if opened.knockdown.gene.size:
            own_gene_table = "knockdown"
        elif opened.positives_are_own_genes:
            own_gene_table = "power"
        else:
            own_gene_table = ""

        return {
            "cells": screen.n_stored,
            "cells_used": screen.cells.size,
            "cells_removed": [(reason, int(count)) for reason, count in removed.items() if count],
            "control_cells": None if screen.controls is None else screen.controls.size,
            "genes": screen.gene_names.size,
            "guides": opened.guides.ids.size,
            "non_targeting_guides": int(opened.guides.is_control.sum()),
            "targets": opened.units.count,
            "covariates": covariates,
            "own_genes": own_gene_table,
            "moi": self.moi,
            "control": self.control,
            "guide_load": guide_load,
            "gene_fit": self.settings.gene_fit,
            "genes_outside_depth": [] if user_sets_depth else gene_names[large_genes].tolist(),
            "notes": self.remarks.notes,
            "counts_changed_genes_by_hits": bool(self.noise.samples and self.adjustment.survey),
            "grave_warnings": self.remarks.grave,
            "negative_controls": "cells" if opened.has_pooled_controls else "guides",
            "outlying_controls": [opened.guides.ids[guide] for guide, _ in self.noise.outlying],
            "pair_types": screen.pair_types.labels.tolist() if screen.pair_types else [],
            "isotypes": screen.gene_names[are_isotypes(gene_names)].tolist(),
            "log10_umis": {"counts": counts.tolist(), "edges": edges.tolist()},
            "guides_per_cell": np.bincount(self.assignment.detected).tolist(),
        }

    def side_tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        """The tables that need no test, each in pieces."""
        experiment = self.opened.experiment
        genes = pd.DataFrame({"response_id": experiment.gene_ids, "gene_name": experiment.gene_names})
        return {"assignments": self._assignment_pieces(), "genes": [genes], "cell_qc": [self._cell_table()]}

    def _cell_table(self) -> pd.DataFrame:
        """A row for each stored cell: whether it is used, what was computed for it, and its given covariates."""
        barcodes = self.opened.experiment.barcodes
        status = {"barcode": barcodes, "used": self.removed_for == "", "removed_for": self.removed_for}
        given = self.opened.covariates.given_columns()
        if self.design.samples is not None:
            given[self.design.samples.name] = self.design.samples
        # Where names clash, a given column replaces a computed one, and the status replaces both.
        columns = dict(self._measures.items()) | dict(given.items()) | status
        order = list(dict.fromkeys([*status, *self._measures, *given]))
        return pd.DataFrame(columns)[order]

    def _assignment_pieces(self) -> Iterator[pd.DataFrame]:
        """A row for each guide call and each target of that guide, for some cells at a time.

        At high MOI the whole table, with several rows to a cell, would be the run's largest object.
        """
        barcodes = self.opened.experiment.barcodes
        links = self.opened.guides.links[["guide", "id", "target"]]
        by_cell = self.assignment.matrix.tocsr()
        for first in range(0, len(barcodes), _CELLS_AT_ONCE):
            cells, guides = by_cell[first : first + _CELLS_AT_ONCE].nonzero()
            calls = pd.DataFrame({"barcode": barcodes[first + cells], "guide": guides})
            calls = calls.merge(links, how="left", on="guide").drop(columns="guide")
            yield calls.set_axis(["barcode", "grna_id", "grna_target"], axis=1)
