"""A screen's pairs as a job of gene blocks, which `scan` then runs on threads or in helper processes.

This module computes no statistic. It makes the choices that hold for a whole run: whether the targets share each gene's
fit, whether the shared cells are summarised, and how much memory that takes. See "Shared fits" in
docs/screen_methods.md.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.kernels.pairs.summarised import OUTLIERS
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.scan import warm_up
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.execute import single_threaded_blas
from pyspacrt.scan.job import Job, Part, Resources
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts, GeneSource
from pyspacrt.screen.inputs.pair_types import POSITIVE, PairTypes, types_of_family
from pyspacrt.screen.noise.moderation import Noise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests import low_rank
from pyspacrt.screen.pair_tests.best_guides import with_best_guides
from pyspacrt.screen.pair_tests.fit_per_pair import AgainstControls, GuideLoad
from pyspacrt.screen.pair_tests.low_rank import BYTES_A_VALUE, MOST_RANK, LowRank
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.pair_tests.shared_tester import GENE_BYTES, AgainstSharedCells
from pyspacrt.screen.pair_tests.table import PairTable

Tester = AgainstControls | AgainstSharedCells

WARM_UP = f"{__name__}:load_kernels"
"""The function that a screen's helper processes call when they start."""

_PAIRS_PER_SUMMARY = 3
"""Summarising a gene or a target costs about as much as this many pairs from all their terms."""
_LEAST_WORK = 2e8
"""Fewer pairs times cells take under half a second without a summary."""
_CELLS_A_CALL = 30_000
"""In that product, calling a pair's kernel counts as so many more cells."""
_MOST_PAIR_FITS = 2e7
"""Fewer pairs times cells take about a second, even with a fit for each pair."""
_MOST_SUMMARY_BYTES = 1 << 30
"""The targets' part of a summary may take this many bytes. With hundreds of batches it would be no summary."""

# The memory budget, in bytes. These are held throughout a run:
_CELL_BYTES = 250
_COVARIATE_BYTES = 28  # for each cell and covariate
_ENTRY_BYTES = 24  # for each cell of each target
_GRID_PAIR_BYTES = 8
_LISTED_PAIR_BYTES = 350
# And these by each thread:
_THREAD_CELL_BYTES = 100  # for each cell, beside GENE_BYTES
_GUIDE_LOAD_FACTOR = 3  # on GENE_BYTES, where treated cells have further rows with another guide load
_BLOCK_PAIR_BYTES = 620  # for each pair of a block
_RATES_BYTES = 300  # more for each pair of a block, if its rates are kept


@dataclass(frozen=True)
class Screen:
    """A screen's data, ready to be tested."""

    source: GeneSource
    """The genes' counts."""
    gene_names: np.ndarray
    n_stored: int
    cells: np.ndarray
    """Which of the source's `n_stored` cells are in use. The fields below have one row for each."""
    covariates: Covariates
    targets: sparse.csc_array
    """Cells x targets: whether the cell has the target."""
    target_names: np.ndarray
    controls: np.ndarray | None
    """The rows to compare with; None means all that lack the target."""
    guide_load: GuideLoad | None = None
    """If given, each test also adjusts for the cell's guides that are not the target's."""
    noise: TargetNoise | None = None
    """The random effects of guides and samples, if p-values allow for them."""
    pair_types: PairTypes | None = None
    """If given, it labels each pair as a discovery or a control."""
    sole_guides: np.ndarray | None = None
    """Under `combine_guides="best"`: each target's guide if it has only one, or "". Later targets are guides."""
    n_results: int = 0
    """The pairs in the rows before this count towards their targets' effect sizes."""

    def __post_init__(self) -> None:
        if self.controls is not None and self.controls.size == 0:
            raise InputError(
                "No cell has only non-targeting guides, so there are no control cells. Name their target in "
                "--non-targeting, or compare with all other cells (--control complement)."
            )


@dataclass(frozen=True)
class PairTests:
    """All that a worker needs to test any block of one screen's pairs. Most fields are those of its `Screen`."""

    tester: Tester
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    target_sizes: np.ndarray
    """Each target's number of cells."""
    settings: TestSettings
    noise: TargetNoise | None
    pair_types: PairTypes | None
    sole_guides: np.ndarray | None
    n_results: int

    def fill(self, table: PairTable, block: "Block") -> None:
        """Test the block's pairs, taking the cells as independent, and store the results in its `table`."""
        self.tester.test(self.counts(block), table)

    def counts(self, block: "Block") -> GeneCounts:
        """The counts of the block's genes in the cells that are in use."""
        return GeneCounts(block.counts, self.cells, self.n_stored)

    def noise_of(self, block: "Block") -> Noise | None:
        """What the random effects of guides and samples add to each pair's variance, or None if there are none."""
        if not (self.noise and self.noise.concerns_pairs):
            return None
        pairs = block.pairs
        return self.noise.of_pairs(self.counts(block), pairs.genes, pairs.gene, pairs.target)

    def tested(self, block: "Block") -> list[Part]:
        """The block's rows of the result table, and as its tally what they add to the targets' effect sizes."""
        pairs = block.pairs
        table = PairTable(pairs, block.gene_names, self.target_names, self.settings)
        self.fill(table, block)
        noise = self.noise_of(block)
        n_targets = self.target_names.size if self.sole_guides is None else self.sole_guides.size
        is_reported = pairs.target < n_targets
        target = pairs.target[is_reported]
        if self.sole_guides is None:
            frame = table.frame(self.target_sizes, noise, self.pair_types)
        else:
            frame = table.frame(self.target_sizes, noise, types=None)
            frame = with_best_guides(frame, ~is_reported, self.settings.tail.alternative, self.sole_guides[target])
            if self.pair_types:
                frame["pair_type"] = self.pair_types.column(pairs.genes[pairs.gene[is_reported]], target)

        tally = None
        if self.n_results:
            is_counted = is_reported & (pairs.row < self.n_results)
            if self.pair_types:  # A target's own gene is no part of its effect on the others.
                known_effects = types_of_family(self.pair_types.labels, POSITIVE)
                is_counted[is_reported] &= ~frame["pair_type"].isin(known_effects).to_numpy()
            sums = np.array(table.effect_sums(is_counted, self.target_sizes, noise))
            targets = np.flatnonzero(sums[0])
            tally = {"targets": targets, "sums": sums[:, targets]}
        return [Part(frame, np.empty(0, int), tally)]


@dataclass(frozen=True)
class Block:
    """One piece of work: a few genes' counts and names, and their pairs."""

    counts: GeneBlock
    gene_names: np.ndarray
    pairs: PairBlock

    @classmethod
    def of(cls, screen: Screen, plan: PairPlan, number: int) -> "Block":
        pairs = plan.block(number)
        counts = screen.source.block(pairs.genes)
        return cls(counts, screen.gene_names[pairs.genes], pairs)


def cell_memory(n_cells: int, width: int) -> int:
    """The bytes for the cells' barcodes, their `width` covariates, and the design."""
    return n_cells * (_CELL_BYTES + _COVARIATE_BYTES * width)


def _shares_fits(screen: Screen, plan: PairPlan, settings: TestSettings) -> bool:
    """Whether each gene is fitted once, and not for each of its pairs."""
    if screen.controls is not None:
        return settings.gene_fit == "once"
    if screen.guide_load is None:  # Every pair has the same cells and covariates.
        return True
    # Each target has another guide load, so a shared fit is an approximation, which only a large run takes.
    is_default_test = settings.test == "spacrt" and settings.effect_size == "fitted" and settings.transform == "none"
    is_large = plan.size * screen.cells.size >= _MOST_PAIR_FITS
    return is_default_test and is_large and not settings.insists_on_pair_fits


def _is_worth_summarising(screen: Screen, design: Design, plan: PairPlan, settings: TestSettings) -> bool:
    """Whether a `LowRank` summary of the shared cells can serve this run, and would save time.

    Only the data and the tests decide this, so that no result depends on the resources.
    """
    if not _shares_fits(screen, plan, settings):
        return False
    options = settings.tail
    suits_the_tail = options.tail in ("checked", "normal") and not options.is_outward
    if settings.test != "spacrt" or not suits_the_tail:
        return False

    n_shared = design.n if screen.controls is None else screen.controls.size
    has_cells_to_summarise = n_shared > 2 * OUTLIERS
    n_fits = plan.genes.size + plan.targets.size
    repays_its_cost = plan.size >= _PAIRS_PER_SUMMARY * n_fits
    is_slow_without = plan.size * (n_shared + _CELLS_A_CALL) >= _LEAST_WORK
    most_basis_bytes = BYTES_A_VALUE * MOST_RANK * design.n
    is_compact = low_rank.memory_needed(design, plan.targets.size) <= _MOST_SUMMARY_BYTES + most_basis_bytes
    return has_cells_to_summarise and repays_its_cost and is_slow_without and is_compact


def _tester(
    screen: Screen, design: Design, plan: PairPlan, settings: TestSettings, resources: Resources, spare: int
) -> Tester:
    """Choose how the run's pairs are tested. If fits are shared, this fits all the targets.

    `design` is that of all the screen's cells. Half of the `spare` bytes may hold the targets' fits for pairs that are
    fitted anew.
    """
    has_controls = screen.controls is not None
    has_guide_load = screen.guide_load is not None
    if settings.gene_fit == "once" and (not has_controls or has_guide_load):
        raise InputError(
            "gene_fit 'once' is for the comparison with non-targeting cells, without a guide load for each target. "
            "Against all other cells, each gene is fitted once anyway."
        )

    # Where the cells or the covariates differ among targets, even a run that shares its fits refits some pairs.
    by_pair = None
    if has_controls or has_guide_load:
        controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
        room = spare // (2 * resources.threads)  # Each helper process keeps its own targets' fits.
        by_pair = AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, room)
        if not _shares_fits(screen, plan, settings):
            return by_pair

    is_summarised = _is_worth_summarising(screen, design, plan, settings)
    is_quick = is_summarised and settings.dispersion != "joint"
    summary = None
    with single_threaded_blas():
        shared = _shared_fits(screen, design, is_quick)
        shared.fit_targets(plan.targets, resources)
        usable_targets = plan.targets[shared.is_usable[plan.targets]]
        if is_summarised and usable_targets.size:
            summary = LowRank(shared.design, shared.coefficients, usable_targets)
    return AgainstSharedCells(shared, summary, by_pair, settings)


def _shared_fits(screen: Screen, design: Design, is_quick: bool) -> SharedFits:
    """The shared cells, with their targets still to be fitted."""
    if screen.guide_load is None:
        return SharedFits(design, screen.targets, screen.controls, is_quick)
    # All the screen's cells are shared, and the treated ones are added again with the load of the other targets.
    covariates, targets, originals = screen.guide_load.with_replacements(screen.covariates)
    all_cells = np.arange(design.n)
    return SharedFits(build_design(covariates), targets, all_cells, is_quick, originals)


def memory_needs(screen: Screen, design: Design, plan: PairPlan, settings: TestSettings) -> tuple[int, int]:
    """The bytes that are held throughout, and those for each thread.

    The first are for the cells, the targets, the pairs and any summary. A thread needs a few genes' values in every
    cell, and the table of the largest block.
    """
    fixed = cell_memory(design.n, len(design.columns))
    fixed += _ENTRY_BYTES * screen.targets.nnz
    fixed += _GRID_PAIR_BYTES * plan.grid_rows + _LISTED_PAIR_BYTES * plan.n_listed
    if _is_worth_summarising(screen, design, plan, settings):
        fixed += low_rank.memory_needed(design, plan.targets.size)

    gene_bytes = GENE_BYTES
    if screen.guide_load is not None:
        gene_bytes *= _GUIDE_LOAD_FACTOR
    pair_bytes = _BLOCK_PAIR_BYTES
    if settings.keeps_rates:
        pair_bytes += _RATES_BYTES
    per_thread = (gene_bytes + _THREAD_CELL_BYTES) * design.n + pair_bytes * plan.largest_block
    return fixed, per_thread


def pair_tests(
    screen: Screen, design: Design, plan: PairPlan, settings: TestSettings, resources: Resources, spare: int
) -> PairTests:
    """Do the work that all blocks share. `spare` is the bytes that the budget leaves beyond `memory_needs`."""
    return PairTests(
        tester=_tester(screen, design, plan, settings, resources, spare),
        cells=screen.cells,
        n_stored=screen.n_stored,
        target_names=screen.target_names,
        target_sizes=np.diff(screen.targets.indptr).astype(np.int64),
        settings=settings,
        noise=screen.noise,
        pair_types=screen.pair_types,
        sole_guides=screen.sole_guides,
        n_results=screen.n_results,
    )


def screen_job(screen: Screen, plan: PairPlan, settings: TestSettings, resources: Resources, held: int = 0) -> Job:
    """The job that tests the plan's pairs, on as many threads as the memory allows.

    `held` is the memory that other jobs of the run keep meanwhile.
    """
    design = build_design(screen.covariates).warn_of_dropped()
    fixed, per_thread = memory_needs(screen, design, plan, settings)
    description = f"{design.n:,} cells and {plan.size:,} pairs"
    threads, spare = allowance(resources.memory, fixed + held, per_thread, resources.threads, description)
    tests = pair_tests(screen, design, plan, settings, replace(resources, threads=threads), spare)
    block_of_number = partial(Block.of, screen, plan)
    return Job(PairTests.tested, tests, plan.count, block_of_number, threads, fixed, spare=spare // 2)


def load_kernels() -> None:
    """Load the kernels that take longest, so that a helper process does not hold up its first block."""
    warm_up.fits()
    warm_up.dispersion()
    warm_up.saddlepoints()
    warm_up.exact_tail()


def control_cells(targets: sparse.csc_array, is_control: np.ndarray) -> np.ndarray:
    """The cells with a non-targeting guide and no other kind. `is_control` marks columns of cells x `targets`."""
    has_control = targets @ (is_control * 1.0) > 0
    has_no_other = targets @ (1.0 - is_control) == 0
    return np.flatnonzero(has_control & has_no_other)
