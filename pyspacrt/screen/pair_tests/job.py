"""A screen as a job of gene blocks."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.kernels.pairs.summarised import OUTLIERS
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.scan import warm_up
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.execute import single_threaded_blas
from pyspacrt.scan.job import Job, Resources
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts, GeneSource
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.moderation import Noise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests import low_rank
from pyspacrt.screen.pair_tests.fit_per_pair import AgainstControls, GuideLoad
from pyspacrt.screen.pair_tests.low_rank import MOST_RANK, LowRank
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.pair_tests.shared_tester import GENE_BYTES, AgainstSharedCells
from pyspacrt.screen.pair_tests.table import PairTable

Tester = AgainstControls | AgainstSharedCells

WARM_UP = f"{__name__}:load_kernels"
"""For the helper processes of a screen."""
_PAIRS_A_FIT = 3
"""Summarising a gene or a target costs about as much as this many pairs from all their terms."""
_LEAST_WORK, _CELLS_A_CALL = 2e8, 30_000
"""Fewer pairs times cells take under half a second without a summary. Calling a kernel counts as so many cells."""
_MOST_PAIR_FITS = 2e7
"""Fewer pairs times cells take about a second, even with a fit for each pair."""
_MOST_SUMMARY_BYTES = 1 << 30
"""For the targets. With hundreds of batches it would be no summary."""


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
    pair_types: PairTypes | None = None

    def __post_init__(self) -> None:
        if self.controls is not None and self.controls.size == 0:
            raise InputError(
                "No cell has only non-targeting guides, so there are no control cells. Name their target in "
                "--non-targeting, or compare with all other cells (--control complement)."
            )


@dataclass(frozen=True)
class PairTests:
    """All that a worker needs to test any block of one screen's pairs."""

    tester: Tester
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    target_sizes: np.ndarray
    settings: TestSettings
    noise: TargetNoise | None
    pair_types: PairTypes | None

    def fill(self, table: PairTable, block: "Block") -> None:
        self.tester.test(self.counts(block), table)

    def counts(self, block: "Block") -> GeneCounts:
        return GeneCounts(block.counts, self.cells, self.n_stored)

    def noise_of(self, block: "Block") -> Noise | None:
        if not (self.noise and self.noise.concerns_pairs):
            return None
        return self.noise.of_pairs(self.counts(block), block.pairs.genes, block.pairs.gene, block.pairs.target)

    def frame(self, block: "Block") -> pd.DataFrame:
        table = PairTable(block.pairs, block.gene_names, self.target_names, self.settings)
        self.fill(table, block)
        return table.frame(self.target_sizes, self.noise_of(block), self.pair_types)


@dataclass(frozen=True)
class Block:
    counts: GeneBlock
    gene_names: np.ndarray
    pairs: PairBlock

    @classmethod
    def of(cls, screen: Screen, plan: PairPlan, number: int) -> "Block":
        pairs = plan.block(number)
        return cls(screen.source.block(pairs.genes), screen.gene_names[pairs.genes], pairs)


def cell_memory(n_cells: int, width: int) -> int:
    """Barcodes, covariates and design."""
    return n_cells * (250 + 28 * width)


def _shares_fits(screen: Screen, plan: PairPlan, settings: TestSettings) -> bool:
    """Whether each gene is fitted once, and not for each of its pairs."""
    if screen.controls is not None:
        return settings.gene_fit == "once"
    if screen.guide_load is None:
        return True
    is_plain = (settings.test, settings.effect_size, settings.transform) == ("spacrt", "fitted", "none")
    return is_plain and not settings.insists_on_pair_fits and plan.size * screen.cells.size >= _MOST_PAIR_FITS


def _is_worth_summarising(screen: Screen, design: Design, plan: PairPlan, settings: TestSettings) -> bool:
    """Only the data and the tests decide this, so that no result depends on the resources."""
    options = settings.tail
    shared = design.n if screen.controls is None else screen.controls.size
    return (
        _shares_fits(screen, plan, settings)
        and options.tail in ("checked", "normal")
        and settings.test == "spacrt"
        and not options.is_outward
        and shared > 2 * OUTLIERS
        and plan.size >= _PAIRS_A_FIT * (plan.genes.size + plan.targets.size)
        and plan.size * (shared + _CELLS_A_CALL) >= _LEAST_WORK
        and low_rank.memory_needed(design, plan.targets.size) <= _MOST_SUMMARY_BYTES + 4 * MOST_RANK * design.n
    )


def _tester(
    screen: Screen, design: Design, plan: PairPlan, settings: TestSettings, resources: Resources, spare: int
) -> Tester:
    if settings.gene_fit == "once" and (screen.controls is None or screen.guide_load is not None):
        raise InputError(
            "gene_fit 'once' is for the comparison with non-targeting cells, without a guide load for each target. "
            "Against all other cells, each gene is fitted once anyway."
        )
    by_pair = None
    if screen.controls is not None or screen.guide_load is not None:
        controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
        room = spare // (2 * resources.threads)  # Each helper process keeps its own targets' fits.
        by_pair = AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, room)
        if not _shares_fits(screen, plan, settings):
            return by_pair
    is_large = _is_worth_summarising(screen, design, plan, settings)
    with single_threaded_blas():
        is_quick = is_large and settings.dispersion != "joint"
        if screen.guide_load is None:
            shared = SharedFits(design, screen.targets, screen.controls, is_quick)
        else:
            covariates, targets, originals = screen.guide_load.with_replacements(screen.covariates)
            shared = SharedFits(build_design(covariates), targets, np.arange(design.n), is_quick, originals)
        shared.fit_targets(plan.targets, resources)
        used = plan.targets[shared.is_usable[plan.targets]]
        summary = LowRank(shared.design, shared.coefficients, used) if is_large and used.size else None
    return AgainstSharedCells(shared, summary, by_pair, settings)


def memory_needs(screen: Screen, design: Design, plan: PairPlan, settings: TestSettings) -> tuple[int, int]:
    """The bytes that are held throughout, and those for each thread."""
    listed = plan.size - plan.grid_rows
    fixed = cell_memory(design.n, len(design.columns)) + 24 * screen.targets.nnz + 8 * plan.grid_rows + 350 * listed
    if _is_worth_summarising(screen, design, plan, settings):
        fixed += low_rank.memory_needed(design, plan.targets.size)
    for_cells = (GENE_BYTES * (1 if screen.guide_load is None else 3) + 100) * design.n
    return fixed, for_cells + (520 + 300 * settings.keeps_rates) * plan.largest_block


def pair_tests(
    screen: Screen, design: Design, plan: PairPlan, settings: TestSettings, resources: Resources, spare: int
) -> PairTests:
    tester = _tester(screen, design, plan, settings, resources, spare)
    sizes = np.diff(screen.targets.indptr).astype(np.int64)
    return PairTests(
        tester, screen.cells, screen.n_stored, screen.target_names, sizes, settings, screen.noise, screen.pair_types
    )


def screen_job(screen: Screen, plan: PairPlan, settings: TestSettings, resources: Resources, held: int = 0) -> Job:
    """`held` is the memory that other jobs of the run keep meanwhile."""
    design = build_design(screen.covariates).warn_of_dropped()
    fixed, per_thread = memory_needs(screen, design, plan, settings)
    what = f"{design.n:,} cells and {plan.size:,} pairs"
    threads, spare = allowance(resources.memory, fixed + held, per_thread, resources.threads, what)
    tests = pair_tests(screen, design, plan, settings, replace(resources, threads=threads), spare)
    return Job(PairTests.frame, tests, plan.count, partial(Block.of, screen, plan), threads, fixed, spare=spare // 2)


def load_kernels() -> None:
    """Those that take longest, so that a helper does not hold up its first block."""
    warm_up.fits()
    warm_up.single_test()
    warm_up.exact_tail()


def control_cells(targets: sparse.csc_array, is_control: np.ndarray) -> np.ndarray:
    """Cells with a non-targeting guide and no other kind."""
    return np.flatnonzero((targets @ (is_control * 1.0) > 0) & (targets @ (1.0 - is_control) == 0))
