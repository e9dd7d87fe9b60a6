"""Which counts give each cell's depth, as the options and the features that were measured decide."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import GeneSource, LaterGenes
from pyspacrt.screen.inputs.panel_depth import SMALL_PANEL, are_isotypes
from pyspacrt.screen.preparation.large_genes import GeneShares, depth_without_large_genes
from pyspacrt.screen.preparation.survey import Survey

_NO_GENES = np.empty(0, dtype=int)


class CountsRead(NamedTuple):
    """What the pass over the counts has left, for each stored cell."""

    store: GeneSource
    umis: np.ndarray
    shares: GeneShares
    other_umis: np.ndarray | None
    """Of the features that give a panel's depth."""


class DepthChoice(NamedTuple):
    depth: np.ndarray
    """Of each stored cell, before any target's shift is taken out."""
    steadying: Survey | None = None
    """The genes that measure those shifts."""
    panel: Survey | None = None
    """The tested features, where they must show whether they follow another depth."""
    large_genes: np.ndarray = _NO_GENES
    """Those that are left out of it."""


def choose_depth(opened: OpenedScreen, counts: CountsRead, tested: Survey, calls: sparse.sparray) -> DepthChoice:
    """`calls` is the stored cells x guides."""
    features, largest_share = opened.experiment.depth_features, opened.options.max_gene_share
    if largest_share is not None:
        by_target = calls @ opened.guides.by_perturbation
        large, depth = depth_without_large_genes(counts.store, counts.umis, counts.shares, by_target, largest_share)
        return DepthChoice(depth, large_genes=large)
    if features is None or counts.other_umis is None:
        return DepthChoice(tested.weighted.depth, tested if opened.covariates.uses_depth else None)
    if not features.is_wide:
        return DepthChoice(counts.other_umis + 0.5)  # Half a UMI keeps the logarithm finite.
    others = Survey(LaterGenes(counts.store, tested.genes.size), features.names, counts.other_umis)
    is_panel = tested.genes.size < SMALL_PANEL or are_isotypes(tested.gene_names).any()
    return DepthChoice(others.weighted.depth, others, tested if is_panel else None)
