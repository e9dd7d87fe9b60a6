"""Each pair within each group of cells, and whether its fold change differs between the groups."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.results.files import joined
from pyspacrt.io.tables.frames import as_text
from pyspacrt.models.covariates import Factor
from pyspacrt.models.design import build_design
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.job import Block, PairTests, Screen, memory_needs, pair_tests
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.rates import PairRates
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.screen.questions.contrasts import equal_folds
from pyspacrt.screen.questions.guide_mix import GuideMix

_MOST_GROUPS = 200
ONLY_IN_DIFFERENCES = ["n_groups", "common_fold_change"]
ONLY_IN_GROUPS = [
    *("n_nonzero_trt", "n_nonzero_cntrl", "z", "log_2_fold_change", "tail", "error_scale", "cell_p_value"),
    "replicate_correlation",
]
"""One block holds the rows of both tables, and each table drops the other's columns."""


def group_labels(column: pd.Series, name: str) -> Factor:
    """Of the cells in use. A cell without a label gets the code -1."""
    column = column.mask(column.astype(object).isin(["", "NA"]))
    codes, levels = pd.factorize(column, sort=True)
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"The column {name!r} has {len(levels):,} different values in the cells in use "
            f"({_checks.some(levels, 4)}), and groups needs from 2 to {_MOST_GROUPS}. Give a column of labels, such "
            "as cell types; cut a measurement into a few classes first."
        )
    return Factor(name, np.asarray(codes), as_text(levels).tolist())


@dataclass(frozen=True)
class Group:
    name: str
    screen: Screen | None
    """None if it has too few control cells or samples."""
    target_sizes: np.ndarray
    lacks_replicates: np.ndarray
    """For each target: whether it has several samples, but not in this group."""


@dataclass(frozen=True)
class _Shared:
    names: list[str]
    tests: list[PairTests | None]
    target_sizes: np.ndarray
    lacks_replicates: np.ndarray
    """Both are groups x targets."""
    target_names: np.ndarray
    least_cells: int
    settings: TestSettings
    first_difference_row: int
    mix: GuideMix
    pair_types: PairTypes | None


def groups_job(
    whole: Screen,
    groups: list[Group],
    mix: GuideMix,
    plan: PairPlan,
    settings: TestSettings,
    least_cells: int,
    resources: Resources,
    held: int,
) -> Job:
    """A pair's rows follow each other, a group to a row. The rows of the differences follow all of those."""
    screens = {group.name: group.screen for group in groups if group.screen}
    designs = {name: build_design(screen.covariates) for name, screen in screens.items()}
    fixed, per_thread = np.sum(
        [(0, 0), *(memory_needs(screen, designs[name], plan, settings) for name, screen in screens.items())], axis=0
    ).tolist()
    what = f"{plan.size:,} pairs in {len(groups)} groups"
    threads, spare = allowance(resources.memory, fixed + held, per_thread, resources.threads, what)
    resources = replace(resources, threads=threads)
    tests = {
        name: pair_tests(screen, designs[name], plan, settings, resources, spare // (2 * len(screens)))
        for name, screen in screens.items()
    }
    names = [group.name for group in groups]
    sizes = np.array([group.target_sizes for group in groups])
    by_group = list(map(tests.get, names))
    shared = _Shared(
        names,
        by_group,
        sizes,
        np.array([group.lacks_replicates for group in groups]),
        whole.target_names,
        least_cells,
        settings,
        plan.size * len(groups),
        mix,
        whole.pair_types,
    )
    return Job(_test_block, shared, plan.count, partial(Block.of, whole, plan), threads, fixed, spare=spare // 2)


def _test_block(shared: _Shared, block: Block) -> pd.DataFrame:
    count = len(shared.names)
    frames, tables, extras = zip(*(_test_group(shared, block, place) for place in range(count)), strict=True)
    within = joined(frames)
    rates = PairRates(*np.stack([table.rates for table in tables], axis=1))
    is_tested = np.array([table.outcomes.log_pvalue <= 0 for table in tables])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factors = shared.mix.factors(block)
        rates = rates._replace(treated=rates.treated / factors, counts=rates.counts * factors)
        has_rates = np.isfinite(rates.treated * rates.control * rates.control_cells) & (rates.counts > 0)
        is_used = is_tested & has_rates & (rates.treated + rates.control > 0)
        found = equal_folds(rates, Extra(*np.stack(extras, axis=1)), is_used)

    # A difference's row starts as that of the group that stands out most.
    size = block.pairs.row.size
    differences = within.iloc[np.argmax(np.nan_to_num(found.departures), axis=0) * size + np.arange(size)]
    outcomes = Outcomes(size)
    outcomes.statistic, outcomes.log_pvalue = found.contrast
    outcomes.skip(is_used.sum(axis=0) < 2, "degenerate")
    outcomes.skip(is_tested.sum(axis=0) < 2, "too_rare")
    tested = outcomes.columns()
    differences = differences.assign(
        row=shared.first_difference_row + block.pairs.row,
        n_groups=is_used.sum(axis=0),
        n_trt=np.sum(is_used * shared.target_sizes[:, block.pairs.target], axis=0),
        common_fold_change=found.common_fold,
        **{name: tested[name] for name in ("statistic", "p_value", "neg_log_10_p_value", "status")},
    )
    return joined([within, differences.astype(within.select_dtypes("number").dtypes)])


def _test_group(shared: _Shared, block: Block, place: int) -> tuple[pd.DataFrame, PairTable, Extra]:
    tests, sizes = shared.tests[place], shared.target_sizes[place]
    table = PairTable(block.pairs, block.gene_names, shared.target_names, shared.settings)
    table.is_too_rare = (sizes[block.pairs.target] < shared.least_cells) | (tests is None)
    table.is_too_rare |= shared.lacks_replicates[place, block.pairs.target]
    if tests:
        tests.fill(table, block)
    table.outcomes.skip(table.is_too_rare, "too_rare")
    noise = tests.noise_of(block) if tests else None
    frame = table.frame(sizes, noise, shared.pair_types)
    frame["row"] = block.pairs.row * len(shared.names) + place
    frame.insert(3, "group", pd.Categorical.from_codes(np.full(len(frame), place), shared.names))
    frame.insert(3, "n_groups", 1)
    frame.insert(frame.columns.get_loc("neg_log_10_p_value") + 1, "common_fold_change", np.nan)
    return frame, table, noise.extra if noise else Extra.systematic(np.zeros(len(frame)))
