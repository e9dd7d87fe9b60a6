"""Each pair within each group of cells, and whether its fold change differs between the groups.

Within a group, a pair gets the usual test on that group's cells alone, which also leaves its treated and control rates.
Those are standardised for the guides that each group holds (`guide_mix`), and the groups' fold changes are compared by
a quasi-likelihood ratio test of homogeneity (`contrasts.equal_folds`). See "Tests" in docs/screen_methods.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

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
from pyspacrt.scan.shrinkage import ERROR, ESTIMATE
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.job import Block, PairTests, Screen, memory_needs, pair_tests
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.rates import PairRates
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.screen.questions.contrasts import GroupFolds, equal_folds
from pyspacrt.screen.questions.guide_mix import GuideMix

_MOST_GROUPS = 200
_LABELS_SHOWN = 4
_GROUP_COLUMN = 3
"""Where the columns about groups go in: after the row's number, the gene and the target."""

# One block holds the rows of both tables, and each table drops the other's columns.
ONLY_IN_DIFFERENCES = ["n_groups", "common_fold_change"]
ONLY_IN_GROUPS = [
    "n_nonzero_trt",
    "n_nonzero_cntrl",
    "z",
    "log_2_fold_change",
    "fold_change_lower",
    "fold_change_upper",
    ESTIMATE,
    ERROR,
    "tail",
    "error_scale",
    "cell_p_value",
    "replicate_correlation",
]


def group_labels(column: pd.Series, name: str) -> Factor:
    """The groups of the cells in use, from the `column` of this name. A cell without a label gets the code -1."""
    is_blank = column.astype(object).isin(["", "NA"])
    codes, levels = pd.factorize(column.mask(is_blank), sort=True)
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"The column {name!r} has {len(levels):,} different values in the cells in use "
            f"({_checks.some(levels, _LABELS_SHOWN)}), and groups needs from 2 to {_MOST_GROUPS}. Give a column of "
            "labels, such as cell types; cut a measurement into a few classes first."
        )
    return Factor(name, np.asarray(codes), as_text(levels).tolist())


@dataclass(frozen=True)
class Group:
    """One group of cells, ready to test."""

    name: str
    screen: Screen | None
    """None if it has too few control cells or samples."""
    target_sizes: np.ndarray
    """Each target's number of cells in it."""
    lacks_replicates: np.ndarray
    """For each target: whether it has several samples, but not in this group."""


@dataclass(frozen=True)
class _Shared:
    """What a worker needs for every block."""

    names: list[str]
    """Of the groups."""
    tests: list[PairTests | None]
    """For each group. None if it is not tested."""
    target_sizes: np.ndarray
    lacks_replicates: np.ndarray
    """Both are groups x targets, and as in `Group`."""
    target_names: np.ndarray
    least_cells: int
    """A target with fewer in a group is not tested there."""
    settings: TestSettings
    first_difference_row: int
    mix: GuideMix
    pair_types: PairTypes | None


class _GroupResults(NamedTuple):
    """A block's pairs in one group."""

    frame: pd.DataFrame
    table: PairTable
    """It has their rates."""
    extra: Extra
    """The variance that random effects add to each log fold change."""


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
    """The job that tests the pairs of `plan` in each of the `groups` of the `whole` screen, and their differences.

    A pair's rows follow each other, a group to a row. The rows of the differences follow all of those. `held` is the
    memory that the run's other jobs keep meanwhile.
    """
    screens = {group.name: group.screen for group in groups if group.screen}
    designs = {name: build_design(screen.covariates) for name, screen in screens.items()}

    fixed_bytes = 0
    bytes_a_thread = 0
    for name, screen in screens.items():
        fixed, per_thread = memory_needs(screen, designs[name], plan, settings)
        fixed_bytes += int(fixed)
        bytes_a_thread += int(per_thread)
    what = f"{plan.size:,} pairs in {len(groups)} groups"
    threads, spare = allowance(resources.memory, fixed_bytes + held, bytes_a_thread, resources.threads, what)
    resources = replace(resources, threads=threads)

    # The groups share half of the spare memory, and the other half is left for helper processes.
    tests = {
        name: pair_tests(screen, designs[name], plan, settings, resources, spare // (2 * len(screens)))
        for name, screen in screens.items()
    }
    shared = _Shared(
        names=[group.name for group in groups],
        tests=[tests.get(group.name) for group in groups],
        target_sizes=np.array([group.target_sizes for group in groups]),
        lacks_replicates=np.array([group.lacks_replicates for group in groups]),
        target_names=whole.target_names,
        least_cells=least_cells,
        settings=settings,
        first_difference_row=plan.size * len(groups),
        mix=mix,
        pair_types=whole.pair_types,
    )
    block = partial(Block.of, whole, plan)
    return Job(_test_block, shared, plan.count, block, threads, fixed_bytes, spare=spare // 2)


def _test_block(shared: _Shared, block: Block) -> pd.DataFrame:
    """The block's rows: those of its pairs in the first group, in the second and so on, and then their differences.

    A difference is "too_rare" if the pair was tested in under two groups. Otherwise it is "degenerate" if under two
    groups have rates to compare.
    """
    pairs = block.pairs
    n_pairs = pairs.row.size
    results = [_test_group(shared, block, place) for place in range(len(shared.names))]
    within = joined([result.frame for result in results])

    # Groups x pairs. A pair without a test has the log p-value NaN.
    is_tested = np.array([result.table.outcomes.log_pvalue <= 0 for result in results])
    folds, is_used = _compare_groups(results, is_tested, shared.mix, block)
    n_groups_used = is_used.sum(axis=0)

    outcomes = Outcomes(n_pairs)
    outcomes.statistic = folds.contrast.chi_square
    outcomes.log_pvalue = folds.contrast.log_pvalue
    outcomes.skip(n_groups_used < 2, "degenerate")
    outcomes.skip(is_tested.sum(axis=0) < 2, "too_rare")
    tested = outcomes.columns()

    # A difference's row starts as that of the group that stands out most.
    outstanding_group = np.argmax(np.nan_to_num(folds.departures), axis=0)
    differences = within.iloc[outstanding_group * n_pairs + np.arange(n_pairs)]
    differences = differences.assign(
        row=shared.first_difference_row + pairs.row,
        n_groups=n_groups_used,
        n_trt=np.sum(is_used * shared.target_sizes[:, pairs.target], axis=0, dtype=np.int64),
        common_fold_change=folds.common_fold,
        **{name: tested[name] for name in ("statistic", "p_value", "neg_log_10_p_value", "status")},
    )
    numeric_types = within.select_dtypes("number").dtypes
    return joined([within, differences.astype(numeric_types)])


def _compare_groups(
    results: list[_GroupResults], is_tested: np.ndarray, mix: GuideMix, block: Block
) -> tuple[GroupFolds, np.ndarray]:
    """Test each pair for equal fold changes. Also returns groups x pairs: which groups took part.

    Those are the groups where the pair `is_tested`, its rates are finite, and the gene has a count.
    """
    rates = PairRates(*np.stack([result.table.rates for result in results], axis=1))
    noise = Extra(*np.stack([result.extra for result in results], axis=1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # A group with a target's stronger guides is expected to show more of its effect.
        factors = mix.factors(block)
        rates = rates._replace(treated=rates.treated / factors, counts=rates.counts * factors)

        has_rates = np.isfinite(rates.treated * rates.control * rates.control_cells) & (rates.counts > 0)
        has_count = rates.treated + rates.control > 0
        is_used = is_tested & has_rates & has_count
        return equal_folds(rates, noise, is_used), is_used


def _test_group(shared: _Shared, block: Block, place: int) -> _GroupResults:
    """Test the block's pairs in the group at this place."""
    pairs = block.pairs
    n_pairs = pairs.row.size
    tests = shared.tests[place]
    sizes = shared.target_sizes[place]

    table = PairTable(pairs, block.gene_names, shared.target_names, shared.settings)
    has_few_cells = sizes[pairs.target] < shared.least_cells
    table.is_too_rare = has_few_cells | shared.lacks_replicates[place, pairs.target] | (tests is None)
    noise = None
    if tests:
        tests.fill(table, block)
        noise = tests.noise_of(block)
    table.outcomes.skip(table.is_too_rare, "too_rare")

    frame = table.frame(sizes, noise, shared.pair_types)
    frame["row"] = pairs.row * len(shared.names) + place
    frame.insert(_GROUP_COLUMN, "group", pd.Categorical.from_codes(np.full(n_pairs, place), shared.names))
    # These two are placeholders, for the rows of differences that start as copies of these.
    frame.insert(_GROUP_COLUMN, "n_groups", 1)
    frame.insert(frame.columns.get_loc("neg_log_10_p_value") + 1, "common_fold_change", np.nan)

    extra = noise.extra if noise else Extra.systematic(np.zeros(n_pairs))
    return _GroupResults(frame, table, extra)
