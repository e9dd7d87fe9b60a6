"""A screen as a job of gene blocks."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.complement import AgainstComplement
from pyspacrt.screen.controls import AgainstControls, GuideLoad
from pyspacrt.screen.genes import GeneBlock, GeneSource
from pyspacrt.screen.pairs import PairBlock, PairPlan
from pyspacrt.screen.table import PairTable, TestSettings


@dataclass(frozen=True)
class Screen:
    source: GeneSource
    gene_names: np.ndarray
    n_stored: int
    cells: np.ndarray
    """Which of the source's `n_stored` cells are in use. The fields below have one row for each."""
    covariates: Covariates
    targets: sparse.csc_array
    target_names: np.ndarray
    controls: np.ndarray | None
    """The rows to compare with; None means all that lack the target."""
    guide_load: GuideLoad | None = None
    """If given, each test also adjusts for the cell's guides that are not the target's."""


@dataclass(frozen=True)
class _Shared:
    tester: Any
    cells: np.ndarray
    position: np.ndarray
    target_names: np.ndarray
    target_sizes: np.ndarray
    settings: TestSettings


@dataclass(frozen=True)
class _Block:
    counts: GeneBlock
    gene_names: np.ndarray
    pairs: PairBlock


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    table = PairTable(block.pairs, block.gene_names, shared.target_names, shared.settings)
    shared.tester.test(block.counts.vectors(shared.cells, shared.position), table)
    return table.frame(shared.target_sizes)


def cell_memory(n_cells: int, width: int) -> int:
    """Barcodes, covariates and design."""
    return n_cells * (250 + 28 * width)


def _warn_of_labels(screen: Screen) -> None:
    """Cell tables often hold the perturbation's own label, and adjusting for that leaves nothing to test."""
    for factor in screen.covariates.factors:
        n, sizes = factor.codes.size, np.bincount(factor.codes)
        shared = (sparse.csr_array((np.ones(n), (factor.codes, np.arange(n)))) @ screen.targets).tocoo()
        pure = shared.data >= 0.8 * sizes[shared.row]
        inside = np.bincount(shared.col[pure], shared.data[pure], screen.target_names.size)
        if (told := screen.target_names[inside > 0.8 * np.diff(screen.targets.indptr)]).size:
            warnings.warn(
                f"The covariate {factor.name!r} all but tells which cells have {_checks.some(told)}, so their tests "
                "have little power. If it is a perturbation label, leave it out.",
                stacklevel=3,
            )


def screen_job(screen: Screen, plan: PairPlan, settings: TestSettings, resources: Resources) -> Job:
    _warn_of_labels(screen)
    design = build_design(screen.covariates).warn_of_dropped()
    listed = plan.size - plan.grid_rows
    fixed = cell_memory(design.n, len(design.columns)) + 24 * screen.targets.nnz + 8 * plan.grid_rows + 350 * listed
    per_thread = 150 * design.n + 520 * plan.largest_block
    what = f"{design.n:,} cells and {plan.size:,} pairs"
    threads, spare = allowance(resources.memory, fixed, per_thread, resources.threads, what)
    cells, tester = screen.cells, None
    if screen.controls is None and screen.guide_load is None:
        cells, targets = design.sort(cells), screen.targets
        if design.order is not None:
            targets = sparse.csc_array(
                (targets.data, np.argsort(design.order)[targets.indices], targets.indptr), shape=targets.shape
            ).sorted_indices()
        tester = AgainstComplement(
            design.presorted(), targets, plan.targets, settings, replace(resources, threads=threads), spare
        )
    elif screen.controls is not None and screen.controls.size == 0:
        raise InputError(
            "No cell has only non-targeting guides, so there are no control cells. Name their target in "
            "--non-targeting, or compare with all other cells (--control complement)."
        )
    position = np.full(screen.n_stored, -1, dtype=np.int32)
    position[cells] = np.arange(cells.size)
    controls = np.arange(cells.size) if screen.controls is None else screen.controls
    chosen = tester or AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, spare)
    sizes = np.diff(screen.targets.indptr).astype(np.int64)

    def block(number: int) -> _Block:
        pairs = plan.block(number)
        return _Block(screen.source.block(pairs.genes), screen.gene_names[pairs.genes], pairs)

    return Job(
        _test_block, _Shared(chosen, cells, position, screen.target_names, sizes, settings), plan.count, block, threads
    )


def control_cells(targets: sparse.csc_array, is_control: np.ndarray) -> np.ndarray:
    """Cells with a non-targeting guide and no other kind."""
    return np.flatnonzero((targets @ (is_control * 1.0) > 0) & (targets @ (1.0 - is_control) == 0))
