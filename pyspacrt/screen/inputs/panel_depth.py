"""Where a small panel's depth comes from. Its own total will not do, since any one effect moves that."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts.matrix import ANTIBODY, GENE, GUIDE, Run, StoredMatrix
from pyspacrt.screen.inputs.features import aligned, gene_columns
from pyspacrt.screen.preparation.depth import FEWEST_DEPTH_GENES

SMALL_PANEL = 30
"""With fewer features, a few related effects can be most of the total."""
_ISOTYPE = re.compile(
    r"isotype|(mouse|rat|hamster).?ig[gm]|ig[gm].*(ctrl|control)|(ctrl|control).*ig[gm]", re.IGNORECASE
)
_NO_GUIDES = np.empty(0, dtype=object)


def are_isotypes(names: np.ndarray) -> np.ndarray:
    """Which antibodies are named as isotype controls, which bind nothing."""
    return np.array([bool(_ISOTYPE.search(name)) for name in names], dtype=bool)


class DepthFeatures(NamedTuple):
    """For each run, a matrix and the columns of it that give the depth."""

    matrices: list[StoredMatrix]
    columns: list[np.ndarray]
    origin: str

    @property
    def names(self) -> np.ndarray:
        return self.matrices[0].names[self.columns[0]]

    @property
    def is_wide(self) -> bool:
        """Many genes are weighed as a screen's own would be. A few are taken to be controls, and simply summed."""
        return self.names.size >= SMALL_PANEL


def given_depth_features(matrices: list[StoredMatrix], tested: np.ndarray) -> DepthFeatures:
    columns = [
        np.flatnonzero(matrix.kinds == GENE if GENE in matrix.kinds else matrix.kinds != GUIDE) for matrix in matrices
    ]
    features = DepthFeatures(matrices, aligned(matrices, columns), "the counts given for it")
    shared = [name for name in np.intersect1d(features.names, tested) if not _ISOTYPE.search(name)]
    if shared and not features.is_wide:
        warnings.warn(
            f"Depth is the sum of only {features.names.size} features, and {_checks.some(shared)} among them are "
            "tested too. If a target changes one, the others become hits. Give features that no target can change.",
            stacklevel=2,
        )
    return features


def panel_depth_features(runs: list[Run], responses: list[np.ndarray]) -> DepthFeatures | None:
    """None if the tested features, which are the columns `responses` of each run, can give their own depth."""
    tested = [run.matrices[0] for run in runs]
    names = tested[0].names[responses[0]]
    are_proteins = ANTIBODY in tested[0].kinds[responses[0]]
    if names.size >= SMALL_PANEL or not (are_proteins or runs[0].rna):
        return None
    sources = [run.rna or run.matrices[0] for run in runs]
    if all(run.rna or (are_proteins and GENE in run.matrices[0].kinds) for run in runs):
        for matrix in (run.rna for run in runs if run.rna):
            matrix.advice = "That is in the RNA, which gives the panel's depth. Give raw counts as --depth-counts."
        return DepthFeatures(
            sources, aligned(sources, [gene_columns(matrix, _NO_GUIDES) for matrix in sources]), "the RNA"
        )
    is_isotype = are_isotypes(names)
    if is_isotype.any():
        origin = f"the isotype controls {_checks.some(names[is_isotype])}"
        return DepthFeatures(tested, [columns[is_isotype] for columns in responses], origin)
    if names.size < FEWEST_DEPTH_GENES:
        raise InputError(
            f"The panel has only {names.size} proteins, so a change in one would move the cells' depth and make hits "
            "of the others. Give the RNA or the isotype controls as --depth-counts; or give a depth in --covariates, "
            "with --no-adjust-depth."
        )
    return None
