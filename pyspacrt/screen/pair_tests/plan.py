"""Which pairs a run tests, and how they are cut into blocks of genes.

A block is the unit of work of a thread and of a checkpoint. It has all the pairs of its genes, so each gene's counts
are read once.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError

_NARROW_BLOCK = 16
"""The most genes in a block, unless the run is large enough for the matrix products, which want wide blocks."""
_WIDE_BLOCK = 128
"""The most genes in a block where each has _SOME_PAIRS or more, and there are _MANY_CELLS or more."""
_WIDEST_BLOCK = 320
"""The most genes in a block where each has _MANY_PAIRS or more."""
_SOME_PAIRS = 32
_MANY_PAIRS = 200
_MANY_CELLS = 50_000
_PAIRS_A_BLOCK = 600_000
"""A wide block is narrowed to about this many rows of results."""
_EXAMPLES = 3
"""A message shows this many of the known labels."""


def locate(wanted: Any, what: str, *label_sets: Any) -> np.ndarray:
    """The position of each `wanted` label. An unknown or ambiguous one is an InputError, which calls it a `what`.

    The `label_sets` are different names for the same things, and are tried in turn: gene IDs, say, and then symbols.
    """
    codes, distinct = pd.factorize(np.asarray(wanted, dtype=object), use_na_sentinel=False)
    names = pd.Index([str(name) for name in distinct], dtype=object)
    positions = np.full(len(distinct), -1)
    for labels in label_sets:
        index = pd.Index(labels, dtype=object)
        is_repeated = index.duplicated(keep=False)
        is_pending = positions < 0
        is_ambiguous = is_pending & names.isin(index[is_repeated])
        if is_ambiguous.any():
            raise InputError(f"The {what} {_checks.some(names[is_ambiguous])} is a duplicate name; use a unique ID.")
        # `get_indexer` gives -1 for a name that it lacks, which selects the -1 that is appended here.
        unique_positions = np.append(np.flatnonzero(~is_repeated), -1)
        among_unique = index[~is_repeated].get_indexer(names)
        positions = np.where(is_pending, unique_positions[among_unique], positions)

    is_unknown = positions < 0
    if is_unknown.any():
        known = _checks.some(label_sets[0], _EXAMPLES)
        raise InputError(f"Unknown {what} {_checks.some(names[is_unknown])}. Those in the data look like {known}.")
    return positions[codes]


@dataclass(frozen=True)
class PairBlock:
    """The pairs of a few genes, sorted by gene."""

    genes: np.ndarray
    """The genes' numbers in the screen; distinct and rising."""
    gene: np.ndarray
    """Each pair's place in `genes`; rising."""
    target: np.ndarray
    """Each pair's target, by its number in the screen."""
    row: np.ndarray
    """Each pair's row in the whole run."""


class PairPlan:
    """A run's pairs, which are numbered by their *rows*.

    First comes the *grid*: every gene with each of the first `grid_targets` targets, gene by gene. Then come the listed
    pairs, one for each entry of `gene` and `target`. Blocks are narrower where each pair gives several rows of results,
    its `copies`.
    """

    def __init__(
        self, n_cells: int, n_genes: int, grid_targets: int, gene: np.ndarray, target: np.ndarray, copies: int = 1
    ) -> None:
        self.grid_targets = grid_targets
        self.grid_rows = n_genes * grid_targets
        self.size = self.grid_rows + gene.size
        """The number of pairs."""
        self.n_listed = gene.size
        self._order = np.argsort(gene, kind="stable")
        """Sorts the listed pairs by gene, as they are in the next two."""
        self._gene = gene[self._order]
        self._target = target[self._order]
        self.genes = np.arange(n_genes) if grid_targets else np.unique(gene)
        self.targets = np.union1d(np.arange(grid_targets), target)
        """The genes and the targets that are in any pair, rising."""

        pairs_per_gene = self.size / self.genes.size
        most_genes = _most_genes(n_cells, pairs_per_gene, copies)
        even_count = 2 * math.ceil(self.genes.size / (2 * most_genes))
        self.count = min(self.genes.size, even_count)
        """The number of blocks."""
        genes_per_block = self.genes.size / self.count
        self.largest_block = int(pairs_per_gene * (genes_per_block + 1))
        """Its number of pairs, if all genes have equally many."""

    def block(self, number: int) -> PairBlock:
        """One of the `count` blocks, which share the genes as evenly as they can.

        It has its genes' pairs from the grid, and then their listed pairs. Those are sorted by gene, and keep that
        order within a gene.
        """
        first = self.genes.size * number // self.count
        last = self.genes.size * (number + 1) // self.count
        genes = self.genes[first:last]

        grid_gene = np.repeat(genes, self.grid_targets)
        grid_target = np.tile(np.arange(self.grid_targets), genes.size)
        grid_row = grid_gene * self.grid_targets + grid_target

        # The listed pairs are sorted by gene, so those of the block lie together.
        start, stop = np.searchsorted(self._gene, [genes[0], genes[-1] + 1])
        listed = slice(start, stop)
        listed_row = self.grid_rows + self._order[listed]

        gene = np.append(grid_gene, self._gene[listed])
        target = np.append(grid_target, self._target[listed])
        row = np.append(grid_row, listed_row)
        by_gene = np.argsort(gene, kind="stable")
        places = np.searchsorted(genes, gene[by_gene])
        return PairBlock(genes, places, target[by_gene], row[by_gene])


def _most_genes(n_cells: int, pairs_per_gene: float, copies: int) -> int:
    """The most genes in a block. Only the data decide it, so a run can resume with other threads or memory."""
    if pairs_per_gene >= _MANY_PAIRS:
        widest = _WIDEST_BLOCK
    elif pairs_per_gene >= _SOME_PAIRS and n_cells >= _MANY_CELLS:
        widest = _WIDE_BLOCK
    else:
        return _NARROW_BLOCK
    genes_that_fit = _PAIRS_A_BLOCK / copies / pairs_per_gene
    return int(np.clip(genes_that_fit, _NARROW_BLOCK, widest))
