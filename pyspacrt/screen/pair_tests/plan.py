"""Which pairs a run tests, and how they are cut into blocks of genes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError

_PAIRS_A_BLOCK = 600_000


def locate(wanted: Any, what: str, *label_sets: Any) -> np.ndarray:
    """Positions of labels. A label is looked up in each set in turn: gene IDs, say, and then symbols."""
    codes, distinct = pd.factorize(np.asarray(wanted, dtype=object), use_na_sentinel=False)
    names = pd.Index([str(name) for name in distinct], dtype=object)
    found = np.full(len(distinct), -1)
    for labels in label_sets:
        index = pd.Index(labels, dtype=object)
        repeated = index.duplicated(keep=False)
        if (ambiguous := (found < 0) & names.isin(index[repeated])).any():
            raise InputError(f"The {what} {_checks.some(names[ambiguous])} is a duplicate name; use a unique ID.")
        single = np.append(np.flatnonzero(~repeated), -1)
        found = np.where(found < 0, single[index[~repeated].get_indexer(names)], found)
    if (found < 0).any():
        known = _checks.some(label_sets[0], 3)
        raise InputError(f"Unknown {what} {_checks.some(names[found < 0])}. Those in the data look like {known}.")
    return found[codes]


@dataclass(frozen=True)
class PairBlock:
    genes: np.ndarray
    """Distinct and rising."""
    gene: np.ndarray
    """Each pair's place in `genes`; rising."""
    target: np.ndarray
    row: np.ndarray


class PairPlan:
    """Rows number the pairs: first every gene with each of the first `grid_targets` targets, then those listed.

    Blocks are narrower where each pair gives several rows of results, its `copies`.
    """

    def __init__(
        self, n_cells: int, n_genes: int, grid_targets: int, gene: np.ndarray, target: np.ndarray, copies: int = 1
    ) -> None:
        self.grid_targets = grid_targets
        self.grid_rows = n_genes * grid_targets
        self.size = self.grid_rows + gene.size
        self._order = np.argsort(gene, kind="stable")
        self._gene, self._target = gene[self._order], target[self._order]
        self.genes = np.arange(n_genes) if grid_targets else np.unique(gene)
        self.targets = np.union1d(np.arange(grid_targets), target)
        # Only the data decide the blocks, so a run can resume with other threads or memory.
        per_gene = self.size / self.genes.size
        most = 16
        if per_gene >= 32 and (n_cells >= 50_000 or per_gene >= 200):  # Matrix products want wide blocks.
            most = int(np.clip(_PAIRS_A_BLOCK / copies / per_gene, 16, 128 if per_gene < 200 else 320))
        self.count = min(self.genes.size, 2 * -(-self.genes.size // (2 * most)))
        self.largest_block = int(per_gene * (self.genes.size / self.count + 1))

    def block(self, number: int) -> PairBlock:
        first = self.genes.size * number // self.count
        last = self.genes.size * (number + 1) // self.count
        genes = self.genes[first:last]
        listed = slice(*np.searchsorted(self._gene, [genes[0], genes[-1] + 1]))
        grid = np.repeat(genes, self.grid_targets), np.tile(np.arange(self.grid_targets), genes.size)
        gene = np.append(grid[0], self._gene[listed])
        target = np.append(grid[1], self._target[listed])
        row = np.append(grid[0] * self.grid_targets + grid[1], self.grid_rows + self._order[listed])
        order = np.argsort(gene, kind="stable")
        return PairBlock(genes, np.searchsorted(genes, gene[order]), target[order], row[order])
