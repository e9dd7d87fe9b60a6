"""What is learnt from all the genes before any pair is tested: their means and dispersions, and each cell's depth."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, GeneSource
from pyspacrt.screen.inputs.panel_depth import are_isotypes
from pyspacrt.screen.preparation import depth as depths
from pyspacrt.screen.preparation.depth import FEWEST_VOTERS, WeightedDepth, weighted_depth
from pyspacrt.screen.preparation.pooled_model import PooledModel

NARROW_MAJORITY = 1 / 3
"""If this share of the genes differ from the rest, it may as well be the rest that changed."""
_MOST_ROUNDS, _LARGE_TARGET, _LINEAR_SHIFT = 4, 0.01, 0.03
"""A target with this share of the reference cells, and this shift, distorts the fit that found it. That is redone."""
_ABUNDANT, _WIDELY_VARYING = 10.0, 0.5
"""A mean count, and a dispersion. Past both, a few high cells decide the sum of raw counts."""


class Compared(NamedTuple):
    """Some cells, and the targets that are compared with controls among them."""

    cells: np.ndarray
    """Their places among the stored cells."""
    covariates: Covariates
    """Without the depth."""
    controls: np.ndarray | None
    targets: sparse.csc_array

    def model(self, depth: np.ndarray) -> PooledModel:
        """Fitted on the control cells, or without those on all."""
        rows = np.arange(self.cells.size)
        return PooledModel(self.covariates, depth, np.isin(rows, rows if self.controls is None else self.controls))


class Steadied(NamedTuple):
    depth: np.ndarray
    """Of each stored cell."""
    variance: np.ndarray
    """For each target, the squared error that may be left in its cells' log depth."""
    changed_share: np.ndarray
    """For each target, the share of the well-measured genes that clearly differ from the rest."""


def sweeping_changes(targets: np.ndarray) -> str:
    """The warning for targets that change more than the NARROW_MAJORITY of the genes."""
    return (
        f"{_checks.some(targets)} changed over a third of the genes that were measured well. Depth rests on most genes "
        "not changing, so all the fold changes of such a target may be off by one factor, and genes that it leaves "
        "alone may be hits."
    )


class Survey:
    """`umis` has a value for each stored cell."""

    def __init__(self, genes: GeneSource, gene_names: np.ndarray, umis: np.ndarray) -> None:
        self._genes = genes
        self.gene_names = gene_names
        self.genes = np.arange(gene_names.size)
        self._umis = umis

    @cached_property
    def weighted(self) -> WeightedDepth:
        return weighted_depth(self._genes.block(self.genes), self._umis)

    def counts(self, genes: np.ndarray, cells: np.ndarray) -> GeneCounts:
        return GeneCounts(self._genes.block(genes), cells, self._umis.size)

    def variable_genes(self) -> np.ndarray:
        """The names of the abundant genes that vary widely among cells."""
        return self.gene_names[(self.weighted.means > _ABUNDANT) & (self.weighted.dispersions > _WIDELY_VARYING)]

    def shuffled(self, cells: np.ndarray) -> np.ndarray:
        """Places among these stored cells, in an order that is as good as random and depends only on their counts."""
        bits = self.weighted.depth[cells].astype(np.float32).view(np.uint32).astype(np.uint64)
        golden_ratio = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
        hashed = bits * golden_ratio
        return np.argsort((hashed ^ (hashed >> np.uint64(32))) * golden_ratio, kind="stable")

    def steady_depth(self, compared: Compared) -> Steadied:
        """Takes the targets' shifts out of the depth."""
        depth, cells, targets = self.weighted.depth.copy(), compared.cells, compared.targets
        voters = self.weighted.voters()
        if voters.size < FEWEST_VOTERS:
            warnings.warn(
                f"Depth comes from only {voters.size} genes, so an effect on one may show in the others. Give a depth "
                "that was measured on more: as --depth-counts, or in --covariates with --no-adjust-depth.",
                stacklevel=3,
            )
            return Steadied(depth, *np.zeros((2, targets.shape[1])))
        is_large = np.diff(targets.indptr) > _LARGE_TARGET * cells.size
        for _ in range(_MOST_ROUNDS):
            model = compared.model(depth[cells])
            votes = depths.tally(self.counts(voters, cells), self.weighted.dispersions[voters], model, targets)
            # Without other knowledge, a shift's size is its own estimate. One within its standard error is then none.
            shifts, _ = votes.shrunk(np.maximum(votes.mode**2 - votes.variance, 0))
            log_factors = depths.joint_shifts(shifts, targets, model)
            depth[cells] *= np.exp(targets @ log_factors)
            if compared.controls is not None or np.abs(log_factors[is_large]).max(initial=0) < _LINEAR_SHIFT:
                break
        # Weak effects pull the mode towards the mean. Its bias is of the order of the gap that is left between them.
        return Steadied(depth, (votes.mean - shifts) ** 2, votes.changed_share)

    def borrowed_depth(self, compared: Compared, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The depth and its variance, for a panel whose `depth` comes from other features, as proteins' from RNA.

        A target may move those features and leave the panel alone. So the panel's shift has a normal prior, as wide as
        that move. The isotype controls then measure it, or else the panel's majority.
        """
        cells, targets = compared.cells, compared.targets
        moves = depths.squared_moves(np.log(depth[cells]), compared.model(np.ones(cells.size)), targets)
        isotypes = self.genes[are_isotypes(self.gene_names)]
        voters, fewest = (isotypes, 1) if isotypes.size else (self.genes, FEWEST_VOTERS)
        model = compared.model(depth[cells])
        votes = depths.tally(self.counts(voters, cells), self.weighted.dispersions[voters], model, targets, fewest)
        shifts, variances = votes.shrunk(moves)
        steadied = depth.copy()
        steadied[cells] *= np.exp(targets @ depths.joint_shifts(shifts, targets, model))
        return steadied, variances
