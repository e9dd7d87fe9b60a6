"""One pass over a screen's counts, and all that follows from it: assignments, QC, covariates and pairs."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.scan.budget import Allowance, allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.inputs import chosen_pairs
from pyspacrt.screen.inputs.cells import removal_reasons
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import HeldCounts, Spool
from pyspacrt.screen.inputs.guide_entries import BYTES_TO_GATHER
from pyspacrt.screen.inputs.library import indicator
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.inputs.panel_depth import are_isotypes
from pyspacrt.screen.noise.measured import MeasuredNoise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.fit_per_pair import GuideLoad
from pyspacrt.screen.pair_tests.job import Screen, cell_memory, control_cells, screen_job
from pyspacrt.screen.pair_tests.plan import locate
from pyspacrt.screen.preparation.adjustment import Adjusted, Adjustment
from pyspacrt.screen.preparation.assignment import Assignment, Singles, assign, given
from pyspacrt.screen.preparation.depth_choice import CountsRead, choose_depth
from pyspacrt.screen.preparation.design_choice import choose_guide_load, infer_moi
from pyspacrt.screen.preparation.noise_design import NoiseDesign
from pyspacrt.screen.preparation.noise_remarks import describe_noise, warn_of_undeclared_samples
from pyspacrt.screen.preparation.outcome_covariates import warn_of_predicted
from pyspacrt.screen.preparation.remarks import Remarks
from pyspacrt.screen.preparation.survey import NARROW_MAJORITY, Survey, sweeping_changes
from pyspacrt.screen.preparation.table_plan import TablePlan
from pyspacrt.screen.questions.gene_sets import gene_sets_job

_MANY_PAIRS = 100_000
_CELLS_AT_ONCE = 20_000
_BYTES_AN_ENTRY = 120
"""While a piece of the count matrix is parsed, sorted and written."""
_BYTES_FOR_A_MIXTURE = 60
"""For each nonzero guide count, while the mixture model is fitted to them all."""


class PreparedScreen:
    """`screen` and `plan` are ready to test, and `summary` and `planned` describe them."""

    def __init__(self, opened: OpenedScreen, store: Spool | HeldCounts, resources: Resources) -> None:
        self.opened = opened
        options, experiment, count = opened.options, opened.experiment, opened.units.count
        self._rng = np.random.default_rng(options.seed)
        self.remarks = Remarks([*opened.notes, *experiment.notes, *(opened.calls.notes if opened.calls else ())])
        measures, counts = self._read_and_assign(store, resources)
        cells, controls = self._choose_cells(measures)
        self.survey = survey = Survey(store, experiment.gene_names, counts.umis)

        # The targets: the library's own, and then the calibration check's.
        unit_loads, names, groups = self._units_and_control_groups(cells, controls)
        targets = (unit_loads > 0).astype(np.float32).tocsc().sorted_indices()
        self.members = opened.units.members()
        """Guides x the screen's targets. Random sets of cells, which come last, have no guides of their own."""
        self.members.resize((opened.guides.ids.size, names.size))
        self.is_control = np.isin(names, opened.guides.ids[opened.guides.is_control])
        self.is_control[groups] = True
        real = np.flatnonzero(~self.is_control[:count])

        # The covariates, of which the samples are one unless the targets have them to themselves.
        self.design = NoiseDesign(opened, survey, cells, targets[:, real], controls)
        if self.design.has_own_runs:
            opened.covariates.adjusts_for_run = False
            self.remarks.note("The run is no covariate, since the targets have whole runs to themselves.")
        guide_load = self._guide_load(unit_loads)
        chosen = choose_depth(opened, counts, survey, self.assignment.matrix)
        measures = measures.assign(response_depth=chosen.depth, n_guides=self.assignment.detected)
        samples = None if self.design.is_arrayed else self.design.samples
        self.adjustment = Adjustment(
            opened.covariates, measures, chosen.steadying, chosen.panel, guide_load == "all", samples
        )
        self.adjusted = self.adjustment.of(cells, controls, targets[:, :count])
        self._depth = measures.assign(response_depth=self.adjusted.depth)
        if (
            not self.design.is_arrayed
        ):  # Cells are then no units for this test, and the samples' model sees confounding.
            self._warn_of_covariates(cells, targets[:, real], names[real])

        self.noise = self.design.measured(cells, self.assigned, controls, self.adjusted)
        pair_types = PairTypes.of(self.is_control, *opened.typed[0], opened.typed[1])
        self.screen = Screen(
            store,
            experiment.gene_ids,
            len(experiment.barcodes),
            cells,
            self.adjusted.covariates,
            targets,
            names,
            controls,
            GuideLoad(self.assignment.detected[cells], unit_loads) if guide_load == "others" else None,
            self.target_noise(self.noise, targets, self.adjusted),
            pair_types if opened.safeguards.q_values_for_discoveries_only else None,
        )
        # That share takes cells as the units. Where samples are, the verdict counts the target's hits in its place.
        if not self.noise.samples and (is_sweeping := self.adjusted.changed_share > NARROW_MAJORITY).any():
            self.remarks.warn(sweeping_changes(names[:count][is_sweeping]))
        describe_noise(opened, self.noise, self.screen, ~self.is_control, self.remarks)
        warn_of_undeclared_samples(opened, self.noise, targets[:, real], names[real], self.remarks)
        if options.transform == "none" and not self.noise.samples and (variable := survey.variable_genes()).size:
            self.remarks.note(
                f"Abundant genes that vary widely among cells: {_checks.some(variable)}. "
                "For these, --transform log has more power."
            )
        self.control_groups = self._usable_control_groups(groups)
        """The targets of the calibration check."""
        self.planned = TablePlan(opened, self.screen, self.control_groups, self._rng)
        self.plan = self.planned.pairs
        self.settings = replace(
            opened.settings,
            gene_fit=options.gene_fit or self._gene_fit(),
            insists_on_pair_fits=options.gene_fit == "pair" or not opened.safeguards.shares_fits_under_load,
            keeps_cell_pvalue=options.guide_noise == "auto" or options.samples is not None,
        )
        self.summary = self._summary(self.adjusted.names, guide_load, chosen.large_genes)

    def _read_and_assign(self, store: Spool | HeldCounts, resources: Resources) -> tuple[pd.DataFrame, CountsRead]:
        """The one pass over the counts. The table has what it measured of each stored cell."""
        opened, experiment = self.opened, self.opened.experiment
        n = len(experiment.barcodes)
        spare = allowance(resources.memory, cell_memory(n, 2), 150 * n, 1, f"{n:,} cells").spare
        # The pieces in hand get a quarter of the room, and the guides' counts the rest.
        entries_at_once = min(spare // 4 // _BYTES_AN_ENTRY, 1 << 23)
        a_guide_count = (_BYTES_FOR_A_MIXTURE if opened.options.assign == "mixture" else BYTES_TO_GATHER) * 4 / 3
        most_guide_counts = np.inf if resources.memory is None else spare / a_guide_count
        measures, guide_entries, shares = experiment.read(store, entries_at_once, most_guide_counts)
        what = f"{n:,} cells with {guide_entries.size:,} nonzero guide counts"
        if guide_entries.size > most_guide_counts:
            allowance(resources.memory, cell_memory(n, 2) + int(a_guide_count * guide_entries.size), 150 * n, 1, what)
        guide_counts = guide_entries.matrix()
        umis, features = measures["response_n_umis"].to_numpy(), experiment.depth_features
        of_features = experiment.read_depth_features(store, entries_at_once) if features else {}
        if features and features.is_wide:
            measures = measures.assign(**of_features)
        if opened.has_called_matrix:
            measures = measures.drop(columns=["grna_n_umis", "grna_n_nonzero"])
        self.moi, self.assignment = self._assigned(guide_counts, measures["response_n_umis"].to_numpy())
        self.guide_counts = guide_counts if opened.options.interactions else None
        self._note_controls()
        return measures, CountsRead(store, umis, shares, of_features.get("response_n_umis"))

    def _choose_cells(self, measures: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
        """The stored cells that pass QC, and the places of the control cells among them."""
        opened, options = self.opened, self.opened.options
        self.removed_for = removal_reasons(measures, opened.covariates.listed, self.assignment, self.moi, options)
        cells = np.flatnonzero(self.removed_for == "")
        self.assigned = self.assignment.matrix[cells].tocsc()
        """Of the cells in use. At low MOI, without the fillers beside a real guide."""
        if self.moi == "low":
            self.assigned = self._singles().real(self.assigned)
        self.control = options.control or ("nt_cells" if self.moi == "low" else "complement")
        return cells, control_cells(self.assigned, opened.guides.is_control) if self.control == "nt_cells" else None

    def _warn_of_covariates(self, cells: np.ndarray, targets: sparse.csc_array, names: np.ndarray) -> None:
        suspects = self.opened.covariates.suspects(self._depth, cells)
        trusted = ["response_depth"] * self.opened.covariates.uses_depth
        trusted += [name for name in ("grna_n_umis", "n_guides") if name in self._depth and self.moi == "high"]
        logs = np.log1p(self._depth[trusted].to_numpy()[cells])
        parsed = (parse_covariates(values, cells.size, "Covariate") for values in (suspects, logs))
        warn_of_predicted(next(parsed), next(parsed), targets, names)

    @property
    def measuring_targets(self) -> np.ndarray:
        """The control guides that measure guide noise, as the targets that each of them is."""
        guides = self.noise.guides.contrasts.guides if self.noise.guides else np.empty(0, dtype=int)
        return sparse.csr_array(self.members[guides][:, : self.opened.units.count]).indices

    def target_noise(self, measured: MeasuredNoise, targets: sparse.csc_array, adjusted: Adjusted) -> TargetNoise:
        """For cells x the screen's targets."""
        depth_variance = np.pad(adjusted.depth_variance, (0, targets.shape[1] - adjusted.depth_variance.size))
        return measured.of_targets(targets, self.members, depth_variance, self.adjustment.panel is not None)

    def _usable_control_groups(self, groups: np.ndarray) -> np.ndarray:
        """Without guides that have real effects. Random sets of cells are no check of a test of samples."""
        if self.opened.has_pooled_controls:
            return groups[:0] if self.noise.samples else groups
        outlying = [guide for guide, _ in self.noise.outlying]
        return groups[self.members[outlying].sum(axis=0)[groups] == 0]

    def _singles(self) -> Singles:
        options, guides = self.opened.options, self.opened.guides
        if options.one_per_cell == "guide":
            return Singles(sparse.eye_array(guides.ids.size, format="csc"), np.zeros(guides.ids.size, dtype=bool))
        return Singles(guides.by_perturbation, guides.is_control & self.opened.safeguards.ignores_fillers)

    def _note_controls(self) -> None:
        """A guess about which guides are controls is never silent."""
        links = self.opened.guides.links
        labels = links["target"][links["is_control"]].unique()
        if labels.size == 0:
            cells = np.diff(self.assignment.matrix.indptr)[links["guide"]]
            commonest = pd.Series(cells).groupby(links["target"].to_numpy()).sum().nlargest(5).index
            warnings.warn(
                f"No label marks control guides; the commonest targets are {_checks.some(commonest)}. If some are "
                "controls, name them in --non-targeting. Without controls, nothing can check the p-values.",
                stacklevel=2,
            )
        elif not self.opened.options.non_targeting:
            self.remarks.note(f"Controls: taken to be {_checks.some(labels)}. Set them with --non-targeting.")

    def _assigned(self, guide_counts: sparse.csc_array, umis: np.ndarray) -> tuple[str, Assignment]:
        """The MOI, and the assignment that suits it."""
        opened = self.opened
        options = self.opened.options
        guides = self.opened.guides
        single = self._singles()
        is_given = opened.calls is not None or opened.has_called_matrix
        if opened.calls is not None:
            first = self._from_calls(single)
        elif is_given:
            if guide_counts.data.max(initial=0) > 1:
                raise InputError("A matrix of assignments must hold 0 or 1. Give UMI counts as guide_counts.")
            first = given(guide_counts.astype(np.float32), single)
        else:
            # Stray reads pass a threshold, so the MOI is judged by whether one target dominates.
            method = options.assign or ("threshold" if options.moi == "high" else "maximum")
            first = assign(guide_counts, method, options.threshold, single, umis)
        if not first.detected.any():
            raise InputError(
                f"No cell was assigned a guide. Lower --threshold (now {options.threshold}), or check the guide counts."
            )
        moi = options.moi
        if moi is None:
            moi, reason = infer_moi(first, control_cells(first.matrix, guides.is_control).size)
            self.remarks.note(f"MOI: taken as {moi}, since {reason}. Set it with --moi.")
        if moi == "high" and not (is_given or options.assign or options.moi):
            first = assign(guide_counts, "threshold", options.threshold, single, umis)
        loads = np.bincount(opened.experiment.batches.codes, first.detected)
        if (bare := opened.experiment.batches.categories[loads == 0]).size:
            warnings.warn(f"No cell of run {_checks.some(bare)} has a guide; all count as untreated.", stacklevel=2)
        return moi, first

    def _from_calls(self, single: Singles) -> Assignment:
        """The assignment that the user's own calls give."""
        calls = self.opened.calls
        ids = self.opened.guides.ids
        n = len(self.opened.experiment.barcodes)
        assert calls is not None
        cell_of_row = calls.cells(self.opened.experiment)
        cells = cell_of_row[calls.frame["row"]]
        guides = locate(calls.frame["guide"], f"guide in {calls.where}:", ids)
        matrix = indicator(cells[cells >= 0], guides[cells >= 0], (n, ids.size))
        return given(matrix, single, np.isin(np.arange(n), cell_of_row[calls.unnamed]))

    def _units_and_control_groups(
        self, cells: np.ndarray, controls: np.ndarray | None
    ) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
        """Cells x units, counting guides; the units' names; and which of them are the calibration check's groups."""
        units, options = self.opened.units, self.opened.options
        seen = np.flatnonzero(units.guides.is_control & (np.diff(self.assigned.indptr) > 0)).tolist()
        seen.sort(key=units.guides.ids.__getitem__)  # A table of calls has its guides in the order of its cells.
        first = len(units.names)
        if options.calibration_pairs and not self.opened.has_pooled_controls:
            for group in chosen_pairs.control_groups(units, seen, controls is not None, self._rng):
                units.add_group(group)
        unit_loads = (self.assigned @ units.members()).tocsc()
        names = list(units.names)
        if options.calibration_pairs and self.opened.has_pooled_controls:
            samples = self._samples_of_controls(cells, int(np.median(np.diff(unit_loads.indptr))))
            unit_loads = sparse.hstack([unit_loads, samples], format="csc")
            names += [f"control sample {k + 1}" for k in range(samples.shape[1])]
        return unit_loads, np.array(names, dtype=object), np.arange(first, len(names))

    def _samples_of_controls(self, used: np.ndarray, size: int) -> sparse.csc_array:
        """Without guides to group, the negative controls are random sets of non-targeting cells."""
        pool = control_cells(self.assigned, self.opened.guides.is_control)
        pool = pool[self.survey.shuffled(used[pool])]
        size = min(size, pool.size // 2)
        count = chosen_pairs.MOST_GROUPS if size else 0
        cells = np.array([self._rng.choice(pool, size, replace=False) for _ in range(count)], dtype=int)
        return indicator(cells.ravel(), np.repeat(np.arange(count), size), (self.assigned.shape[0], count))

    def _guide_load(self, unit_loads: sparse.csc_array) -> str:
        """How the guide load is adjusted for: "all", "others" or "none"."""
        options, units = self.opened.options, self.opened.units
        if options.guide_load:
            return options.guide_load
        if self.moi == "low" or options.formula or self.opened.covariates.has_guide_load:
            return "none"
        load = np.bincount(self.assigned.indices, minlength=self.assigned.shape[0])
        return choose_guide_load(load, unit_loads[:, : units.count], self.assigned @ units.guides.by_perturbation)

    def job(self, resources: Resources) -> Job:
        matrices = self.assignment.matrix, self.assigned, self.guide_counts
        held = sum(own.data.nbytes + own.indices.nbytes for own in matrices if own is not None)
        job = screen_job(self.screen, self.plan, self.settings, resources, held)
        job = replace(job, held=job.held + held)
        if not (self.opened.gene_sets and self.planned.sets):
            return job
        budget = Allowance(job.threads, job.spare)
        return job.then(gene_sets_job(self.screen, self.opened.gene_sets, self.planned.sets, self.settings, budget))

    @property
    def can_fit_once(self) -> bool:
        screen, options = self.screen, self.opened.options
        has_plain_test = options.test != "score" and options.effect_size != "one_step"
        return screen.controls is not None and screen.guide_load is None and has_plain_test

    def _gene_fit(self) -> str:
        """The default: "once" where it is possible and the pairs are many."""
        if not self.can_fit_once or self.plan.size < _MANY_PAIRS:
            return "pair"
        self.remarks.note(
            f"With {self.plan.size:,} pairs, each gene is fitted once, on the control cells. Set it with --gene-fit."
        )
        return "once"

    def _summary(self, covariates: list[str], guide_load: str, dominant: np.ndarray) -> dict[str, Any]:
        """What the report and the manifest say of the screen."""
        opened, screen = self.opened, self.screen
        counts, edges = np.histogram(np.log10(self._depth["response_n_umis"].to_numpy()[screen.cells]), 40)
        has_own_depth = opened.options.formula or not opened.options.adjust_depth
        removed = pd.Series(self.removed_for).value_counts(sort=False).drop("")
        return {
            "cells": screen.n_stored,
            "cells_used": screen.cells.size,
            "cells_removed": [(reason, int(count)) for reason, count in removed.items() if count],
            "control_cells": None if screen.controls is None else screen.controls.size,
            "genes": screen.gene_names.size,
            "guides": opened.guides.ids.size,
            "non_targeting_guides": int(opened.guides.is_control.sum()),
            "targets": opened.units.count,
            "covariates": covariates + ["the load of other targets' guides"] * (guide_load == "others"),
            "own_genes": "knockdown" if opened.knockdown.gene.size else "power" * opened.positives_are_own_genes,
            "moi": self.moi,
            "control": self.control,
            "guide_load": guide_load,
            "gene_fit": self.settings.gene_fit,
            "genes_outside_depth": [] if has_own_depth else opened.experiment.gene_names[dominant].tolist(),
            "notes": self.remarks.notes,
            "counts_changed_genes_by_hits": bool(self.noise.samples and self.adjustment.survey),
            "grave_warnings": self.remarks.grave,
            "negative_controls": "cells" if opened.has_pooled_controls else "guides",
            "outlying_controls": [opened.guides.ids[guide] for guide, _ in self.noise.outlying],
            "pair_types": screen.pair_types.labels.tolist() if screen.pair_types else [],
            "isotypes": screen.gene_names[are_isotypes(opened.experiment.gene_names)].tolist(),
            "log10_umis": {"counts": counts.tolist(), "edges": edges.tolist()},
            "guides_per_cell": np.bincount(self.assignment.detected).tolist(),
        }

    def side_tables(self) -> dict[str, Iterable[pd.DataFrame]]:
        """The tables that need no test, each in pieces."""
        experiment = self.opened.experiment
        status = {"barcode": experiment.barcodes, "used": self.removed_for == "", "removed_for": self.removed_for}
        given_covariates = self.opened.covariates.given_columns()
        if self.design.samples is not None:
            given_covariates[self.design.samples.name] = self.design.samples
        of_cells = dict(self._depth.items()) | dict(given_covariates.items()) | status
        order = list(dict.fromkeys([*status, *self._depth, *given_covariates]))
        return {
            "assignments": self._calls(),
            "genes": [pd.DataFrame({"response_id": experiment.gene_ids, "gene_name": experiment.gene_names})],
            "cell_qc": [pd.DataFrame(of_cells)[order]],
        }

    def _calls(self) -> Iterator[pd.DataFrame]:
        """At high MOI the whole table, with several rows to a cell, would be the run's largest object."""
        barcodes, links = self.opened.experiment.barcodes, self.opened.guides.links
        by_cell = self.assignment.matrix.tocsr()
        for first in range(0, len(barcodes), _CELLS_AT_ONCE):
            cells, guides = by_cell[first : first + _CELLS_AT_ONCE].nonzero()
            called = pd.DataFrame({"barcode": barcodes[first + cells], "guide": guides})
            called = called.merge(links[["guide", "id", "target"]], how="left", on="guide").drop(columns="guide")
            yield called.set_axis(["barcode", "grna_id", "grna_target"], axis=1)
