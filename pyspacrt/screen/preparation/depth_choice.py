"""Which counts give each cell's depth, as the options and the features that were measured decide.

| case                                   | depth                                  | corrected for the targets by |
| -------------------------------------- | -------------------------------------- | ---------------------------- |
| `max_gene_share` is given              | the UMIs, less those of large genes    | nothing                      |
| the tested genes give it, as is usual  | their weighted sum (see `depth`)       | those genes                  |
| a few other features, such as isotypes | their plain sum                        | nothing                      |
| many other features, such as the RNA   | their weighted sum                     | those, and then a panel      |
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import GeneSource, LaterGenes
from pyspacrt.screen.inputs.panel_depth import SMALL_PANEL, are_isotypes
from pyspacrt.screen.preparation.depth import HALF_A_UMI
from pyspacrt.screen.preparation.large_genes import GeneShares, depth_without_large_genes
from pyspacrt.screen.preparation.survey import Survey

_NO_GENES = np.empty(0, dtype=int)


class CountsRead(NamedTuple):
    """What the pass over the counts has left."""

    store: GeneSource
    """The counts of the tested genes, followed by those of any other features that give the depth."""
    umis: np.ndarray
    """Each stored cell's total of the tested genes."""
    shares: GeneShares
    other_umis: np.ndarray | None
    """Each stored cell's total of those other features."""


class DepthChoice(NamedTuple):
    depth: np.ndarray
    """Of each stored cell, before any target's shift is taken out."""
    survey: Survey | None = None
    """The genes that measure those shifts. None if the depth is used as it is."""
    panel: Survey | None = None
    """The tested features, where they must show whether they follow another depth."""
    large_genes: np.ndarray = _NO_GENES
    """The genes that `max_gene_share` leaves out of the depth."""


def choose_depth(opened: OpenedScreen, counts: CountsRead, tested: Survey, calls: sparse.sparray) -> DepthChoice:
    """Pick among the cases above. `tested` surveys the tested genes, and `calls` is the stored cells x guides."""
    largest_share = opened.options.max_gene_share
    if largest_share is not None:
        by_target = calls @ opened.guides.by_perturbation
        large, depth = depth_without_large_genes(counts.store, counts.umis, counts.shares, by_target, largest_share)
        return DepthChoice(depth, large_genes=large)

    features = opened.experiment.depth_features
    if features is None or counts.other_umis is None:
        return DepthChoice(tested.weighted.depth, survey=tested if opened.covariates.uses_depth else None)
    if not features.is_wide:
        return DepthChoice(counts.other_umis + HALF_A_UMI)

    # A small panel, or one of antibodies, may not follow the other features when a target moves those.
    others = Survey(LaterGenes(counts.store, tested.genes.size), features.names, counts.other_umis)
    is_panel = tested.genes.size < SMALL_PANEL or are_isotypes(tested.gene_names).any()
    return DepthChoice(others.weighted.depth, survey=others, panel=tested if is_panel else None)
