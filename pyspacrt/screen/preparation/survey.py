"""What is learnt from all the genes before any pair is tested: their means and dispersions, and each cell's depth.

`depth` has the estimators, and this module applies them. A target's estimated shift d in log depth, with the variance
v, is shrunk to the posterior mean d t / (t + v) under a prior N(0, t). The prior's variance is

    t = max(d^2 - v, 0)                    for genes that give their own depth (empirical Bayes);
    t = the target's squared move in depth  for a panel that takes its depth from other features.

A cell's depth is then multiplied by exp(the sum of its targets' shifts). See "Depth" in docs/screen_methods.md.
"""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt import _checks
from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, GeneSource
from pyspacrt.screen.inputs.panel_depth import are_isotypes
from pyspacrt.screen.preparation.depth import (
    FEWEST_DEPTH_GENES,
    WeightedDepth,
    estimate_shifts,
    joint_shifts,
    squared_moves,
    weighted_depth,
)
from pyspacrt.screen.preparation.pooled_model import PooledModel

NARROW_MAJORITY = 1 / 3
"""If this share of the genes differ from the rest, it may as well be the rest that changed."""

_LARGE_TARGET = 0.01
"""A target with this share of the reference cells can distort the fit that finds its shift."""
_LINEAR_SHIFT = 0.03
"""It does so from this shift in log depth, and the fit is then redone."""
_MOST_ROUNDS = 4

_ABUNDANT = 10.0
"""A gene with a higher mean count is abundant."""
_WIDELY_VARYING = 0.5
"""In an abundant gene with a higher dispersion, a few high cells decide the sum of raw counts."""

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio: the multiplier of Fibonacci hashing."""
_HALF_THE_BITS = np.uint64(32)


class Compared(NamedTuple):
    """Some cells, and the targets that are compared with controls among them."""

    cells: np.ndarray
    """Their places among the stored cells."""
    covariates: Covariates
    """Without the depth."""
    controls: np.ndarray | None
    """Places among `cells`. None stands for a comparison with all other cells."""
    targets: sparse.csc_array
    """`cells` x targets."""

    def model(self, depth: np.ndarray) -> PooledModel:
        """The model of counts at this `depth` of each cell, fitted on the control cells, or without those on all."""
        rows = np.arange(self.cells.size)
        reference = rows if self.controls is None else self.controls
        return PooledModel(self.covariates, depth, is_reference=np.isin(rows, reference))


class CorrectedDepth(NamedTuple):
    """The depth, with the targets' effects on it taken out."""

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
    """A set of genes, with their counts, their moments and the depth that they give.

    They are the first columns of `genes`, as many as have `gene_names`. `umis` has each stored cell's total of them.
    """

    def __init__(self, genes: GeneSource, gene_names: np.ndarray, umis: np.ndarray) -> None:
        self._source = genes
        self._umis = umis
        self.gene_names = gene_names
        self.genes = np.arange(gene_names.size)
        """The numbers of all the genes."""

    @cached_property
    def weighted(self) -> WeightedDepth:
        """The genes' means and dispersions, and the depth before any target's shift, from a pass over the counts."""
        return weighted_depth(self._source.block(self.genes), self._umis)

    def counts(self, genes: np.ndarray, cells: np.ndarray) -> GeneCounts:
        """Of these genes, in these stored cells."""
        return GeneCounts(self._source.block(genes), cells, self._umis.size)

    def variable_genes(self) -> np.ndarray:
        """The names of the abundant genes that vary widely among cells."""
        is_abundant = self.weighted.means > _ABUNDANT
        varies_widely = self.weighted.dispersions > _WIDELY_VARYING
        return self.gene_names[is_abundant & varies_widely]

    def shuffled(self, cells: np.ndarray) -> np.ndarray:
        """Places among these stored cells, in an order that is as good as random and depends only on their counts.

        The cells are sorted by a hash of the bits of their depth. So a subset taken in this order does not depend on
        the order of the rows.
        """
        depth = self.weighted.depth[cells].astype(np.float32)
        bits = depth.view(np.uint32).astype(np.uint64)
        hashed = bits * _GOLDEN_RATIO
        hashed ^= hashed >> _HALF_THE_BITS
        hashed *= _GOLDEN_RATIO
        return np.argsort(hashed, kind="stable")

    def corrected_depth(self, compared: Compared) -> CorrectedDepth:
        """Rescale the depth of each target's cells, so that most of its genes have the ratio 1 to the controls.

        Without control cells the targets are part of the fit that they are compared with. So the estimate is repeated
        while a large target still moves much.
        """
        cells = compared.cells
        targets = compared.targets
        depth = self.weighted.depth.copy()
        reference_genes = self.weighted.best_measured()
        if reference_genes.size < FEWEST_DEPTH_GENES:
            warnings.warn(
                f"Depth comes from only {reference_genes.size} genes, so an effect on one may show in the others. "
                "Give a depth that was measured on more: as --depth-counts, or in --covariates with --no-adjust-depth.",
                stacklevel=3,
            )
            n_targets = targets.shape[1]
            return CorrectedDepth(depth, variance=np.zeros(n_targets), changed_share=np.zeros(n_targets))

        dispersions = self.weighted.dispersions[reference_genes]
        is_large = np.diff(targets.indptr) > _LARGE_TARGET * cells.size
        for _ in range(_MOST_ROUNDS):
            model = compared.model(depth[cells])
            estimates = estimate_shifts(self.counts(reference_genes, cells), dispersions, model, targets)
            # Without other knowledge, a shift's size is its own estimate. One within its standard error is then none.
            prior_variance = np.maximum(estimates.mode**2 - estimates.variance, 0)
            shifts, _ = estimates.shrunk(prior_variance)
            log_factors = joint_shifts(shifts, targets, model)
            depth[cells] *= np.exp(targets @ log_factors)

            largest_shift = np.abs(log_factors[is_large]).max(initial=0)
            if compared.controls is not None or largest_shift < _LINEAR_SHIFT:
                break

        # Weak effects pull the mode towards the mean. Its bias is of the order of the gap that is left between them.
        squared_bias = (estimates.mean - shifts) ** 2
        return CorrectedDepth(depth, squared_bias, estimates.changed_share)

    def borrowed_depth(self, compared: Compared, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Correct a `depth` that this panel takes from other features, as proteins do from the RNA.

        A target may move those features and leave the panel alone. So the panel's shift has a normal prior, as wide as
        that move. The isotype controls then measure it, or else the panel's majority.

        Returns each stored cell's depth, and the posterior variance of each target's shift.
        """
        cells = compared.cells
        targets = compared.targets
        # The move is the target's effect on log depth, by ordinary least squares.
        prior_variance = squared_moves(np.log(depth[cells]), compared.model(np.ones(cells.size)), targets)

        isotypes = self.genes[are_isotypes(self.gene_names)]
        if isotypes.size:
            reference_genes = isotypes
            fewest = 1
        else:
            reference_genes = self.genes
            fewest = FEWEST_DEPTH_GENES
        model = compared.model(depth[cells])
        dispersions = self.weighted.dispersions[reference_genes]
        estimates = estimate_shifts(self.counts(reference_genes, cells), dispersions, model, targets, fewest)
        shifts, posterior_variance = estimates.shrunk(prior_variance)

        corrected = depth.copy()
        corrected[cells] *= np.exp(targets @ joint_shifts(shifts, targets, model))
        return corrected, posterior_variance
