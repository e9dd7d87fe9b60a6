"""A screen as a job of gene blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.complement import AgainstComplement
from pyspacrt.screen.controls import AgainstControls, GuideLoad
from pyspacrt.screen.genes import GeneBlock, GeneCounts, GeneSource
from pyspacrt.screen.guide_noise import TargetNoise
from pyspacrt.screen.once import AgainstSharedControls
from pyspacrt.screen.pairs import PairBlock, PairPlan
from pyspacrt.screen.settings import TestSettings
from pyspacrt.screen.shared_controls import SharedControls
from pyspacrt.screen.table import PairTable

Tester = AgainstComplement | AgainstControls | AgainstSharedControls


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
    noise: TargetNoise | None = None


@dataclass(frozen=True)
class _Shared:
    tester: Tester
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    target_sizes: np.ndarray
    settings: TestSettings
    noise: TargetNoise | None


@dataclass(frozen=True)
class _Block:
    counts: GeneBlock
    gene_names: np.ndarray
    pairs: PairBlock


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    table = PairTable(block.pairs, block.gene_names, shared.target_names, shared.settings)
    shared.tester.test(GeneCounts(block.counts, shared.cells, shared.n_stored), table)
    return table.frame(shared.target_sizes, shared.noise)


def cell_memory(n_cells: int, width: int) -> int:
    """Barcodes, covariates and design."""
    return n_cells * (250 + 28 * width)


def _tester(
    screen: Screen, design: Design, plan: PairPlan, settings: TestSettings, resources: Resources, spare: int
) -> tuple[np.ndarray, Tester]:
    """The cells in the order that the tester wants them, and the tester."""
    if screen.controls is not None and screen.controls.size == 0:
        raise InputError(
            "No cell has only non-targeting guides, so there are no control cells. Name their target in "
            "--non-targeting, or compare with all other cells (--control complement)."
        )
    if settings.gene_fit == "once" and (screen.controls is None or screen.guide_load is not None):
        raise InputError(
            "gene_fit 'once' is for the comparison with non-targeting cells, without a guide load for each target. "
            "Against all other cells, each gene is fitted once anyway."
        )
    if screen.controls is None and screen.guide_load is None:
        targets = screen.targets
        if design.order is not None:
            rows = np.argsort(design.order)[targets.indices]
            targets = sparse.csc_array((targets.data, rows, targets.indptr), shape=targets.shape).sorted_indices()
        return design.sort(screen.cells), AgainstComplement(
            design.presorted(), targets, plan.targets, settings, resources, spare
        )
    controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
    is_once = settings.gene_fit == "once"
    by_pair = AgainstControls(
        screen.covariates, screen.targets, controls, screen.guide_load, settings, spare // (4 if is_once else 1)
    )
    if not is_once:
        return screen.cells, by_pair
    shared = SharedControls(design, screen.targets, controls)
    shared.fit_targets(plan.targets, resources)
    return screen.cells, AgainstSharedControls(shared, by_pair, settings, spare // resources.threads)


def screen_job(screen: Screen, plan: PairPlan, settings: TestSettings, resources: Resources) -> Job:
    design = build_design(screen.covariates).warn_of_dropped()
    listed = plan.size - plan.grid_rows
    fixed = cell_memory(design.n, len(design.columns)) + 24 * screen.targets.nnz + 8 * plan.grid_rows + 350 * listed
    per_thread = 150 * design.n + 520 * plan.largest_block
    what = f"{design.n:,} cells and {plan.size:,} pairs"
    threads, spare = allowance(resources.memory, fixed, per_thread, resources.threads, what)
    cells, tester = _tester(screen, design, plan, settings, replace(resources, threads=threads), spare)
    sizes = np.diff(screen.targets.indptr).astype(np.int64)

    def block(number: int) -> _Block:
        pairs = plan.block(number)
        return _Block(screen.source.block(pairs.genes), screen.gene_names[pairs.genes], pairs)

    return Job(
        _test_block,
        _Shared(tester, cells, screen.n_stored, screen.target_names, sizes, settings, screen.noise),
        plan.count,
        block,
        threads,
    )


def control_cells(targets: sparse.csc_array, is_control: np.ndarray) -> np.ndarray:
    """Cells with a non-targeting guide and no other kind."""
    return np.flatnonzero((targets @ (is_control * 1.0) > 0) & (targets @ (1.0 - is_control) == 0))
