"""From a screen's files to finished blocks in a folder."""

import contextlib
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts import Selection
from pyspacrt.io.results import write_table
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.job import Resources
from pyspacrt.screen import selection
from pyspacrt.screen.cells import AssignmentTable, CellCovariates, CellFilters
from pyspacrt.screen.depth import robust_depth
from pyspacrt.screen.experiment import Experiment
from pyspacrt.screen.genes import Spool
from pyspacrt.screen.guides import Guides, assign, guides_from, indicator, read_guides
from pyspacrt.screen.job import Screen, cell_memory, control_cells, screen_job
from pyspacrt.screen.pairs import PairPlan, locate
from pyspacrt.screen.selection import NO_PAIRS, Pairs
from pyspacrt.screen.table import TestSettings

_BYTES_AN_ENTRY = 120
"""While a piece of the count matrix is parsed, sorted and written."""


@dataclass(frozen=True)
class ScreenFiles:
    counts: tuple[str, ...]
    guide_counts: tuple[str, ...] = ()
    guides: str | None = None
    assignments: str | None = None
    cells: str | None = None
    pairs: str | None = None
    positive_controls: str | None = None
    cis: str | None = None

    @property
    def tables(self) -> dict[str, str]:
        return {name: path for name, path in asdict(self).items() if isinstance(path, str)}


@dataclass(frozen=True)
class ScreenChoices:
    """The command's options, under their own names."""

    selection: Selection = field(default_factory=Selection)
    filters: CellFilters = field(default_factory=CellFilters)
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    formula: str | None = None
    max_gene_share: float = 0.05
    subset_cells: bool = False
    assign: str = "threshold"
    threshold: int = 5
    non_targeting: str | None = None
    by: str = "target"
    control: str = "complement"
    cis_distance: int = 500_000
    calibration_pairs: int = 5000
    fdr: float = 0.1
    format: str = "tsv"


class ScreenFromFiles:
    """Opens and cross-checks the inputs, which is quick; `prepare` then reads the counts."""

    def __init__(self, files: ScreenFiles, choices: ScreenChoices, seed: int) -> None:
        if not (files.guides or files.assignments):
            raise InputError("Give --guides (a table of grna_id and grna_target), or --assignments.")
        if files.cis and (files.pairs or not files.guides):
            raise InputError("--cis needs --guides with the columns chr, start and end, and replaces --pairs.")
        self.files, self.choices, self._rng = files, choices, np.random.default_rng(seed)
        self._given = AssignmentTable(files.assignments) if files.assignments else None
        self.guides = guides = self._guides()
        self.experiment = experiment = Experiment(
            files.counts, files.guide_counts, choices.selection, guides.ids[: 0 if self._given else None], guides.ids
        )
        self._covariates = CellCovariates(
            experiment, files.cells, choices.covariates, choices.categorical, choices.formula, choices.subset_cells
        )
        self.discovery: Pairs | None = None
        if files.pairs:
            self.discovery = selection.read_pairs(files.pairs, experiment, guides, choices.by)
        elif files.cis:
            self.discovery = selection.cis_pairs(files.cis, choices.cis_distance, experiment, guides, choices.by)
        if files.positive_controls:
            self.positive = selection.read_pairs(files.positive_controls, experiment, guides, choices.by)
        else:
            self.positive = selection.own_gene_pairs(experiment, guides, choices.by)

    def _guides(self) -> Guides:
        files, label = self.files, self.choices.non_targeting
        if self._given and self._given.names_targets_only and files.guides:
            raise InputError(f"{files.assignments} names targets, not guides; leave out --guides, or add a grna_id.")
        if self._given and not files.guides:
            listed = pd.DataFrame({"id": self._given.guides, "target": self._given.targets}).drop_duplicates()
            return guides_from(listed["id"], listed["target"], label, files.assignments)
        return read_guides(str(files.guides), label, bool(files.cis))

    def _assignments(self, guide_counts: sparse.csc_array) -> tuple[sparse.csc_array, np.ndarray]:
        if not self._given:
            return assign(guide_counts, self.choices.assign, self.choices.threshold)
        cells = self._given.cells(self.experiment)
        guides = locate(self._given.guides, f"guide in {self.files.assignments}:", self.guides.ids)
        assigned = indicator(
            cells[cells >= 0], guides[cells >= 0], (len(self.experiment.barcodes), self.guides.ids.size)
        )
        return assigned, assigned.sum(axis=1) > 1

    def prepare(self, spool: Spool, resources: Resources) -> tuple[Screen, PairPlan]:
        experiment, choices, n = self.experiment, self.choices, len(self.experiment.barcodes)
        spare = allowance(resources.memory, cell_memory(n, 2), 150 * n, 1, f"{n:,} cells").spare
        depth, guide_counts, shares = experiment.read(spool, min(spare // _BYTES_AN_ENTRY, 1 << 23))
        self.assigned, several = self._assignments(guide_counts)
        if self.assigned.nnz == 0:
            raise InputError(
                f"No cell was assigned a guide. Lower --threshold (now {choices.threshold}), or check the guide counts."
            )
        loads = np.bincount(self.assigned.indices, minlength=n)
        if (bare := experiment.run_names[np.bincount(experiment.run_of_cell, loads) == 0]).size:
            warnings.warn(f"No cell of run {_checks.some(bare)} has a guide; all count as untreated.", stacklevel=2)
        cells, removed = choices.filters.apply(depth, self._covariates.listed, loads, several)
        umis = depth["response_n_umis"].to_numpy()
        by_target = self.assigned @ indicator(np.arange(self.guides.ids.size), *self._target_of_guide())
        dominant, depth["response_depth"] = robust_depth(spool, umis, shares, by_target, choices.max_gene_share)
        covariates = self._covariates.frame(depth, cells)
        assigned, against_controls = self.assigned[cells].tocsc(), choices.control == "nt_cells"
        unit, names = self.guides.units(choices.by)
        groups = (
            selection.control_groups(self.guides, choices.by, against_controls, self._rng)
            if choices.calibration_pairs
            else []
        )
        members = (
            np.r_[np.arange(unit.size), *groups].astype(int),
            np.r_[unit, *([names.size + k] * len(group) for k, group in enumerate(groups))],
        )
        targets = (
            (assigned @ indicator(*members, (unit.size, names.size + len(groups))) > 0)
            .astype(np.float32)
            .tocsc()
            .sorted_indices()
        )
        labels = np.array([*names, *("&".join(self.guides.ids[list(group)]) for group in groups)], dtype=object)
        controls = control_cells(assigned, self.guides.is_control) if against_controls else None
        parsed = parse_covariates(covariates, cells.size, "Covariate")
        counts, edges = np.histogram(np.log10(depth["response_n_umis"].to_numpy()[cells]), 40)
        self.summary: dict[str, Any] = {
            "cells": n,
            "cells_used": cells.size,
            "cells_removed": removed,
            "control_cells": None if controls is None else controls.size,
            "genes": experiment.gene_ids.size,
            "guides": unit.size,
            "non_targeting_guides": int(self.guides.is_control.sum()),
            "targets": names.size,
            "covariates": list(map(str, covariates)),
            "genes_outside_depth": experiment.gene_names[dominant].tolist() if not choices.formula else [],
            "log10_umis": {"counts": counts.tolist(), "edges": edges.tolist()},
            "guides_per_cell": np.bincount(loads).tolist(),
        }
        return Screen(spool, experiment.gene_ids, n, cells, parsed, targets, labels, controls), self._plan(
            cells.size, names.size, len(groups)
        )

    def _target_of_guide(self) -> tuple[np.ndarray, tuple[int, int]]:
        unit, names = self.guides.units("target")
        return unit, (unit.size, names.size)

    def _plan(self, n_cells: int, n_units: int, n_groups: int) -> PairPlan:
        n_genes, listed = self.experiment.gene_ids.size, self.discovery or NO_PAIRS
        genes = np.unique(listed.gene) if self.discovery else np.arange(n_genes)
        negative = selection.negative_pairs(genes, n_units, n_groups, self.choices.calibration_pairs, self._rng)
        plan = PairPlan(
            n_cells, n_genes, 0 if self.discovery else n_units, *np.hstack([listed, negative, self.positive])
        )
        ends = np.cumsum([0, plan.grid_rows + listed.gene.size, negative.gene.size, self.positive.gene.size]).tolist()
        self.tables = [
            {"name": name, "rows": ends[k : k + 2], "in_order": k == 0 and not self.discovery, "fdr": self.choices.fdr}
            for k, name in enumerate(("results", "calibration", "power"))
            if ends[k + 1] > ends[k]
        ]
        return plan

    def export(self, folder: RunFolder) -> None:
        cells, guides = self.assigned.tocsr().nonzero()
        columns = {
            "barcode": self.experiment.barcodes[cells],
            "grna_id": self.guides.ids[guides],
            "grna_target": self.guides.targets[guides],
        }
        write_table(folder.staged("assignments.tsv"), [pd.DataFrame(columns)])
        write_table(
            folder.staged("genes.tsv"),
            [pd.DataFrame({"response_id": self.experiment.gene_ids, "gene_name": self.experiment.gene_names})],
        )


def run_into_folder(
    files: ScreenFiles,
    choices: ScreenChoices,
    settings: TestSettings,
    resources: Resources,
    folder: RunFolder,
    overwrite: bool,
) -> None:
    _checks.number("--fdr", choices.fdr, 0, 1)
    inputs = ScreenFromFiles(files, choices, settings.tail.seed)
    recorded: dict[str, Any] = asdict(choices) | asdict(settings) | {"tables": sorted(files.tables)}
    for group in ("selection", "filters", "tail"):
        recorded |= recorded.pop(group)
    folder.admit("screen", recorded, [*inputs.experiment.files, *files.tables.values()], overwrite)
    folder.work.mkdir(parents=True, exist_ok=True)
    spool = Spool(folder.work / f"counts-{resources.shard[0]}-of-{resources.shard[1]}")
    try:
        screen, plan = inputs.prepare(spool, resources)
        job = screen_job(screen, plan, settings, resources)
        folder.begin(
            blocks=job.count,
            tables=inputs.tables,
            summary=inputs.summary,
            input_names=[*files.counts, *files.tables.values()],
        )
        inputs.export(folder)
        job.into_folder(folder, resources)
    finally:
        spool.path.unlink(missing_ok=True)
        if resources.shard[1] == 1:
            with contextlib.suppress(OSError):
                folder.work.rmdir()  # only if empty
