"""The tables of pairs and of gene sets that a screen will have: their rows, and how each gets its q-values.

A job yields numbered blocks of numbered rows. `scan.finish` cuts those into tables, each by a dictionary that is also
stored with the run:

    name        the table's name
    blocks      the range [first, end) of the job's blocks that hold its rows
    rows        the range [first, end) of those rows' numbers
    in_order    whether the blocks come in the order of the rows, so that the table can be written block by block
    fdr         the level of the q-values
    correction  their method
    outside     by column, the values that keep a row out of the multiple-testing family
    apart       the same, for rows that form a family of their own
    without     the columns to drop
    shrinks     whether it gets shrunk fold changes
    weighs_guides  whether its p-values combine each target's test with its best guide's
    sides       the number of tails of the test, if the table gets a column of power
"""

import math
from typing import Any

import numpy as np

from pyspacrt.screen.inputs import chosen_pairs
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, Pairs
from pyspacrt.screen.inputs.pair_types import PairTypes, families
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.table import NOT_TESTS
from pyspacrt.screen.questions.gene_sets import Programmes

_TABLES_WITH_PAIR_TYPES = ("results", "gene_sets", "group_results", "group_differences", "group_shares")
_TABLES_OF_PAIRS = ("results", "calibration", "power", "knockdown")
_TABLES_WITH_POWER = (*_TABLES_OF_PAIRS, "group_results")


class TablePlan:
    """The pairs of all the tables are in one plan, and a table is a span of its rows.

    `groups` are the targets of the calibration check, and `rng` draws their pairs.
    """

    pairs: PairPlan
    """The pairs of a gene and a target."""
    sets: PairPlan | None
    """The pairs of a gene set and a target, if there are sets."""
    tables: list[dict[str, Any]]
    """The description of each table that has rows."""

    def __init__(self, opened: OpenedScreen, screen: Screen, groups: np.ndarray, rng: np.random.Generator) -> None:
        self._opened = opened
        self._screen = screen
        self._rng = rng
        self.tables = []
        self.pairs = self._plan_pairs(groups)
        self.sets = self._plan_gene_sets(opened.gene_sets, groups) if opened.gene_sets else None

    def _plan_pairs(self, groups: np.ndarray) -> PairPlan:
        """Plan the discovery pairs, and then the negative and the positive controls, and add their tables.

        Without a list of discovery pairs, they are the grid of every gene with every target.
        """
        opened = self._opened
        n_genes = opened.experiment.gene_ids.size
        if opened.discovery:
            genes = np.unique(opened.discovery.gene)
            grid_targets = 0
        else:
            genes = np.arange(n_genes)
            grid_targets = opened.units.count
        listed: dict[str, Pairs] = {
            "results": opened.discovery or NO_PAIRS,
            "calibration": chosen_pairs.negative_pairs(genes, groups, opened.options.calibration_pairs, self._rng),
            "power": opened.positive,
            "knockdown": opened.knockdown,
        }
        gene, target = np.hstack(list(listed.values()))
        plan = PairPlan(self._screen.cells.size, n_genes, grid_targets, gene, target, self._tests_a_pair())

        # The grid's rows come first, and belong to the first table.
        first = 0
        end = int(plan.grid_rows)
        for name, pairs in listed.items():
            end += pairs.gene.size
            is_grid = name == "results" and not opened.discovery
            self._add_table(name, rows=[first, end], in_order=is_grid, blocks=[0, plan.count])
            first = end
        return plan

    def _tests_a_pair(self) -> int:
        """About how many: under `combine_guides="best"` each of the target's guides has one too."""
        units = self._opened.units
        if self._opened.options.combine_guides == "union":
            return 1
        return 1 + math.ceil(np.count_nonzero(units.of_link >= 0) / units.count)

    def _plan_gene_sets(self, sets: Programmes, groups: np.ndarray) -> PairPlan:
        """Plan every set with every target, and with the negative controls. Their blocks follow the genes'."""
        opened = self._opened
        n_sets = sets.names.size
        negative = chosen_pairs.negative_pairs(np.arange(n_sets), groups, opened.options.calibration_pairs, self._rng)
        plan = PairPlan(self._screen.cells.size, n_sets, opened.units.count, negative.gene, negative.target)
        blocks = [self.pairs.count, self.pairs.count + plan.count]
        self._add_table("gene_sets", rows=[0, plan.grid_rows], in_order=False, blocks=blocks)
        self._add_table("gene_set_calibration", rows=[plan.grid_rows, plan.size], in_order=False, blocks=blocks)
        return plan

    def _add_table(self, name: str, rows: list[int], in_order: bool, blocks: list[int]) -> None:
        """Describe a table, unless it has no rows."""
        first, end = rows
        if end > first:
            place = {"name": name, "rows": rows, "in_order": in_order, "blocks": blocks}
            self.tables.append(place | self.q_values(name))

    def q_values(self, table: str) -> dict[str, Any]:
        """The entries that say how the table of this name gets its q-values, and its power.

        Controls are no discoveries, and stay out of their family.
        """
        options = self._opened.options
        types = self._screen.pair_types
        outside = NOT_TESTS if self._opened.safeguards.q_values_for_discoveries_only else {}
        rules = {"fdr": options.fdr, "correction": options.correction, "outside": outside}

        if table not in _TABLES_WITH_PAIR_TYPES:
            rules["without"] = ["pair_type"]
        elif types:
            of_controls = families(types.labels)
            rules |= of_controls
            rules["outside"] = NOT_TESTS | of_controls["outside"]
            # A list of one kind of pair, such as a table of controls that is run again, comes back as it went in.
            if table == "results" and self._lists_one_untyped_kind(types):
                rules["without"] = ["pair_type"]

        if options.power_at is not None and table in _TABLES_WITH_POWER:
            rules["sides"] = 2 if options.alternative == "two-sided" else 1
        if table in (*_TABLES_WITH_POWER, "group_calibration") and self._opened.settings.has_intervals:
            rules["shrinks"] = True
        if table in _TABLES_OF_PAIRS and options.combine_guides == "best":
            rules["weighs_guides"] = True
        return rules

    def _lists_one_untyped_kind(self, types: PairTypes) -> bool:
        """Whether the discovery pairs were listed without types, and all turn out to be of one type."""
        listed = self._opened.discovery
        if not listed or self._opened.has_given_types:
            return False
        return types.column(listed.gene, listed.target).unique().size == 1
