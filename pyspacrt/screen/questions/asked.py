"""A prepared screen with all that is asked of it: the tables that it will have, and the one job that fills them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.power import SCORE_COLUMNS
from pyspacrt.screen.inputs.cells import SEVERAL_GUIDES
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS
from pyspacrt.screen.pair_tests.fit_per_pair import GuideLoad
from pyspacrt.screen.pair_tests.job import Screen, control_cells
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation import guide_noise
from pyspacrt.screen.preparation.assignment import leading_guides
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions import broad_effects, groups
from pyspacrt.screen.questions.combinations import Combinations, find_combinations
from pyspacrt.screen.questions.interactions import class_matrix, interactions_job
from pyspacrt.screen.questions.targets import simes

_DOUBLET_DEPTH = 1.3
"""Two cells in one droplet have about twice the depth of one."""


class Questions:
    def __init__(self, prepared: PreparedScreen, resources: Resources) -> None:
        self._prepared = prepared
        self._options = prepared.opened.options
        self._resources = resources
        units = prepared.opened.units
        self._count = units.count
        self._names = prepared.screen.target_names[: units.count]
        self._is_control = np.isin(self._names, units.guides.ids[units.guides.is_control])
        self.tables = list(prepared.tables)
        self.target_facts = self._target_facts()
        """What is known of each target before any pair is tested."""
        self.job = prepared.job(resources)  # Second, so that the broad test has freed its memory.
        if prepared.opened.groups is not None:
            self._add_groups()
        if self._options.interactions:
            self._add_interactions()

    def _add(self, job: Job, tables: dict[str, dict[str, Any]]) -> None:
        """The job's blocks follow those so far."""
        place = {
            "blocks": [self.job.count, self.job.count + job.count],
            "in_order": not self._prepared.opened.discovery,
        }
        self.tables += [
            {"name": name} | place | self._prepared.q_values(name) | entry for name, entry in tables.items()
        ]
        self.job = self.job.then(job)

    def _target_facts(self) -> pd.DataFrame:
        screen = self._prepared.screen
        facts = {
            "grna_target": self._names,
            "n_trt": np.diff(screen.targets.indptr)[: self._count].astype(np.int64),
            "is_control": self._is_control,
            "broad_neg_log_10_p_value": 0.0 - self._broad_log_pvalues() / np.log(10),
        }
        return pd.DataFrame(facts)

    def _broad_log_pvalues(self) -> np.ndarray:
        prepared, screen = self._prepared, self._prepared.screen
        measured = prepared.survey.weighted
        genes = measured.voters(among=prepared.plan.genes)
        if genes.size < broad_effects.FEWEST_GENES:
            return np.full(self._count, np.nan)
        weights = np.sqrt(measured.precision / (measured.precision + 1))[genes]
        profiles = broad_effects.Profiles(
            prepared.survey.counts(genes, screen.cells), weights, prepared.adjusted.depth[screen.cells]
        )
        targets, guides = self._with_control_guides()
        rng = np.random.default_rng(self._options.seed)
        along, elsewhere = broad_effects.broad_log_pvalues(
            profiles, screen.covariates, screen.controls, targets, guides, rng
        )
        return simes(np.column_stack([simes(along), elsewhere]))[: self._count]

    def _with_control_guides(self) -> tuple[sparse.csc_array, broad_effects.ControlGuides | None]:
        """Cells x the targets, and then the control guides that measure guide noise."""
        prepared, screen = self._prepared, self._prepared.screen
        targets, assigned = screen.targets[:, : self._count], prepared.assigned
        is_control = prepared.opened.guides.is_control
        chosen = np.setdiff1d(guide_noise.measuring_guides(assigned, is_control), prepared.survey.active_controls)
        is_measured = self._options.guide_noise == "auto" and prepared.opened.names_guides
        if not is_measured or chosen.size < guide_noise.FEWEST_GUIDES:
            return targets, None
        alone = sparse.eye_array(is_control.size, format="csc")[:, chosen]
        members = sparse.hstack([prepared.opened.units.members()[:, : self._count], alone], format="csc")
        shares = guide_noise.noise_shares(assigned, members, screen.controls, is_control)
        guides = broad_effects.ControlGuides(
            self._count + np.arange(chosen.size), shares, sparse.csr_array(members[chosen].T)
        )
        return sparse.hstack([targets, assigned[:, chosen]], format="csc"), guides

    def _add_groups(self) -> None:
        prepared, screen, options = self._prepared, self._prepared.screen, self._options
        labels = groups.group_labels(pd.Series(prepared.opened.groups).iloc[screen.cells], str(options.groups))
        if unlabelled := int(np.sum(labels.codes < 0)):
            prepared.note(f"Groups: {unlabelled:,} cells have no {labels.name!r}, and are in none of them.")
        of_units = replace(screen, targets=screen.targets[:, : self._count])
        shares = groups.share_tests(labels, of_units, prepared.assignment.detected[screen.cells], self._is_control)
        self.target_facts = self.target_facts.join(shares)
        groups.warn_of_moved_groups(labels.name, self._names[shares["moves_groups"] & ~self._is_control])
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The whole screen has given them.
            parts = [self._group(name, np.flatnonzero(labels.codes == code)) for code, name in enumerate(labels.levels)]
        if bare := [part.name for part in parts if part.screen is None]:
            prepared.note(f"Groups with under {options.min_cells} control cells, which get no test: {', '.join(bare)}.")

        listed = prepared.opened.discovery
        grid = 0 if listed else self._count
        plan = PairPlan(screen.cells.size, screen.gene_names.size, grid, *(listed or NO_PAIRS), copies=len(parts))
        gene_fit = options.gene_fit or ("once" if prepared.can_fit_once else "pair")
        settings = replace(prepared.settings, gene_fit=gene_fit, compares_folds=True)
        job = groups.groups_job(screen, parts, plan, settings, options.min_cells, self._resources, self.job.held)
        within = plan.size * len(parts)
        only_within = [*groups.ONLY_IN_GROUPS, *SCORE_COLUMNS, "gene_fit"]
        only_between = groups.ONLY_IN_DIFFERENCES + ["gene_fit"] * (prepared.settings.gene_fit == "pair")
        tables = {
            "group_results": {"rows": [0, within], "without": only_between},
            "group_differences": {"rows": [within, within + plan.size], "without": only_within},
        }
        self._add(job, tables)

    def _group(self, name: str, rows: np.ndarray) -> groups.Group:
        """The screen, cut down to these rows. Depth is steadied anew, since a target may act in one group alone."""
        prepared, whole = self._prepared, self._prepared.screen
        targets = sparse.csc_array(whole.targets[rows]).sorted_indices()
        sizes = np.diff(targets.indptr).astype(np.int64)
        controls = None if whole.controls is None else np.flatnonzero(np.isin(rows, whole.controls))
        if (rows if controls is None else controls).size < self._options.min_cells:
            return groups.Group(name, None, sizes)
        cells = whole.cells[rows]
        covariates = prepared.adjustment.of(cells, controls, targets[:, : self._count], self._names).covariates
        load = whole.guide_load
        load = load and GuideLoad(load.total[rows], sparse.csc_array(load.of_targets[rows]).sorted_indices())
        noise = whole.noise
        if noise:
            assigned, members = sparse.csc_array(prepared.assigned[rows]), prepared.opened.units.members()
            shares = guide_noise.noise_shares(assigned, members, controls, prepared.opened.guides.is_control)
            noise = replace(noise, shares=shares)
        changes = {
            "covariates": covariates,
            "targets": targets,
            "controls": controls,
            "guide_load": load,
            "noise": noise,
        }
        return groups.Group(name, replace(whole, cells=cells, **changes), sizes)

    def _add_interactions(self) -> None:
        prepared, options = self._prepared, self._options
        cells, combinations = self._combinations()
        plan = combinations.plan(prepared.screen.gene_names.size, prepared.opened.discovery)
        if plan is None:
            listed = ", and are listed with one gene" * bool(prepared.opened.discovery)
            warnings.warn(
                f"No interaction was tested, since no two targets share {options.min_cells} cells{listed}. "
                "Lower --min-cells, or see in the summary whether labels such as A+B were split.",
                stacklevel=2,
            )
            return
        screen = self._screen_of(cells[combinations.rows], combinations)
        held = self.job.held
        job = interactions_job(screen, combinations, plan, prepared.settings, options.min_cells, self._resources, held)
        self._add(job, {"interactions": {"rows": [0, plan.size]}})

    def _combinations(self) -> tuple[np.ndarray, Combinations]:
        """The stored cells that pass QC, with those that low MOI leaves out for their guides; and the combinations."""
        prepared = self._prepared
        assert prepared.guide_counts is not None
        has_several = prepared.removed_for == SEVERAL_GUIDES
        calls = prepared.assignment.matrix
        is_uncalled = has_several & (calls.sum(axis=1) == 0)
        if prepared.guide_counts.nnz:
            calls = calls + leading_guides(prepared.guide_counts, self._options.threshold) * is_uncalled[:, None]
        calls = sparse.csr_array(calls)
        # A cell that is only known to have several guides belongs to no class.
        cells = np.flatnonzero((prepared.removed_for == "") | (has_several & (calls.sum(axis=1) > 1)))
        calls = sparse.csc_array(calls[cells])
        members = prepared.opened.units.members()[:, : self._count] * ~self._is_control
        targets = sparse.csc_array(calls @ members > 0, dtype=np.float32)
        is_control = np.isin(np.arange(cells.size), control_cells(calls, prepared.opened.guides.is_control))
        is_kept = ~has_several[cells] | (targets.sum(axis=1) > 1)
        cells, targets, is_control = cells[is_kept], sparse.csc_array(targets[is_kept]), is_control[is_kept]
        covariates = prepared.adjustment.without_load().without_depth(cells)
        return cells, find_combinations(targets, is_control, covariates, self._options.min_cells)

    def _screen_of(self, cells: np.ndarray, combinations: Combinations) -> Screen:
        """Each combination gets a depth shift of its own, since totals of UMIs do not multiply as single genes do."""
        prepared = self._prepared
        classes = class_matrix(combinations)
        names = np.append(self._names, self._names[combinations.first] + "+" + self._names[combinations.second])
        reference = combinations.reference
        # With a reference, the number of guides is the class itself.
        adjustment = prepared.adjustment if reference is None else prepared.adjustment.without_load()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            adjusted = adjustment.of(cells, reference, classes, names)
        if prepared.moi == "low":
            self._warn_of_doublets(adjusted.depth[cells], combinations)
        changes = {"covariates": adjusted.covariates, "targets": classes, "target_names": names, "controls": reference}
        return replace(prepared.screen, cells=cells, guide_load=None, **changes)

    def _warn_of_doublets(self, depth: np.ndarray, combinations: Combinations) -> None:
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
