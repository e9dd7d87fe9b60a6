"""The tables of pairs and of gene sets that a screen will have: their rows, and how each gets its q-values."""

from typing import Any

import numpy as np

from pyspacrt.screen.inputs import chosen_pairs
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS
from pyspacrt.screen.inputs.pair_types import families
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.table import NOT_TESTS
from pyspacrt.screen.questions.gene_sets import Programmes


class TablePlan:
    """The pairs of all the tables are in one plan, and a table is a span of its rows.

    `groups` are the targets of the calibration check.
    """

    def __init__(self, opened: OpenedScreen, screen: Screen, groups: np.ndarray, rng: np.random.Generator) -> None:
        self._opened = opened
        self._screen = screen
        self._rng = rng
        options = opened.options
        n_genes = opened.experiment.gene_ids.size
        listed = opened.discovery or NO_PAIRS
        genes = np.unique(listed.gene) if opened.discovery else np.arange(n_genes)
        negative = chosen_pairs.negative_pairs(genes, groups, options.calibration_pairs, self._rng)
        parts = {"results": listed, "calibration": negative, "power": opened.positive, "knockdown": opened.knockdown}
        grid_targets = 0 if opened.discovery else opened.units.count
        self.pairs = PairPlan(self._screen.cells.size, n_genes, grid_targets, *np.hstack(list(parts.values())))
        ends = [0, *(self.pairs.grid_rows + np.cumsum([pairs.gene.size for pairs in parts.values()])).tolist()]
        self.tables: list[dict[str, Any]] = [
            {
                "name": name,
                "rows": ends[k : k + 2],
                "in_order": k == 0 and not opened.discovery,
                "blocks": [0, self.pairs.count],
                **self.q_values(name),
            }
            for k, name in enumerate(parts)
            if ends[k + 1] > ends[k]
        ]

        self.sets = self._plan_gene_sets(opened.gene_sets, groups) if opened.gene_sets else None

    def q_values(self, table: str) -> dict[str, Any]:
        """How a table gets them, and its power. Controls are no discoveries, and stay out of their family."""
        options, types = self._opened.options, self._screen.pair_types
        outside = NOT_TESTS if self._opened.safeguards.q_values_for_discoveries_only else {}
        rules = {"fdr": options.fdr, "correction": options.correction, "outside": outside}
        if table not in ("results", "gene_sets", "group_results", "group_differences"):
            rules["without"] = ["pair_type"]
        elif types:
            apart = families(types.labels)
            rules |= apart | {"outside": NOT_TESTS | apart["outside"]}
            # A list of one kind of pair, such as a table of controls that is run again, comes back as it went in.
            listed, is_typed = self._opened.discovery, self._opened.has_given_types
            if table == "results" and listed and not is_typed and types.column(*listed).unique().size == 1:
                rules["without"] = ["pair_type"]
        if options.power_at is not None and table in ("results", "calibration", "power", "knockdown", "group_results"):
            rules["sides"] = 2 if options.alternative == "two-sided" else 1
        return rules

    def _plan_gene_sets(self, sets: Programmes, groups: np.ndarray) -> PairPlan:
        """Every set with every target, and with the negative controls. Their blocks follow the genes'."""
        opened, size = self._opened, sets.names.size
        negative = chosen_pairs.negative_pairs(np.arange(size), groups, opened.options.calibration_pairs, self._rng)
        plan = PairPlan(self._screen.cells.size, size, opened.units.count, *negative)
        spans = {"gene_sets": [0, plan.grid_rows], "gene_set_calibration": [plan.grid_rows, plan.size]}
        blocks = [self.pairs.count, self.pairs.count + plan.count]
        self.tables += [
            {"name": name, "rows": rows, "in_order": False, "blocks": blocks, **self.q_values(name)}
            for name, rows in spans.items()
            if rows[1] > rows[0]
        ]
        return plan
