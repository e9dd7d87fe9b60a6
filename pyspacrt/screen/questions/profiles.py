"""The cells' expression profiles and their principal components, on which `broad_effects` tests each target.

Cell i has the depth d_i, and for gene g the log-normalised count

    v_ig = log(1 + y_ig mean(d) / d_i).

Its *profile* is the vector of those values' least-squares residuals on the covariates, where each gene is divided by
the standard deviation of its v and multiplied by its weight. Genes are correlated mostly along a few *programmes*,
which are the profiles' leading principal components. The profiles are never held whole, but made a few genes at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.guide_units import one_hot
from pyspacrt.screen.preparation.pooled_model import PooledModel

_GENES_AT_ONCE = 16
_MOST_PROGRAMMES = 12
_GENES_A_PROGRAMME = 4
_CELLS_A_PROGRAMME = 20
"""Each programme takes this many cells, and _GENES_A_PROGRAMME genes, to estimate."""
_DEPTH_POWERS = (1, 2, 3)
_DEPTH_QUANTILES = (0.002, 0.998)
"""Log depth is clipped at these quantiles of the reference cells, so that its cubic is not extrapolated."""
_LEAST_SD = 1e-4
"""A gene whose values vary less is constant, and gets no weight."""


class Profiles(NamedTuple):
    """What the profiles are made from."""

    counts: GeneCounts
    """Of the genes that are looked at."""
    weights: np.ndarray
    """For each gene. One with few counts can show little, and weighs less."""
    depth: np.ndarray
    """Of each cell."""
    left_out: sparse.csr_array
    """Genes x cells: the values that do not count, since their target is known to change that gene."""
    shuffled: np.ndarray
    """The cells in a random order that does not depend on the order in which they came."""
    units: np.ndarray | None
    """Each cell's code for its guides and sample, where those have noise."""


def linear_model(covariates: Covariates, depth: np.ndarray, controls: np.ndarray | None) -> PooledModel:
    """Ordinary least squares on the covariates, fitted on the `controls`, or without those on all the cells.

    A log-normalised count still bends with depth, so log depth enters as a cubic.
    """
    is_reference = np.ones(depth.size, bool)
    if controls is not None:
        is_reference = np.isin(np.arange(depth.size), controls)
    log_depth = np.log(depth / depth.mean())
    lowest, highest = np.quantile(log_depth[is_reference], _DEPTH_QUANTILES)
    log_depth = np.clip(log_depth, lowest, highest)
    cubic = [(f"depth^{power}", log_depth**power) for power in _DEPTH_POWERS]
    with_cubic = replace(covariates, numeric=[*covariates.numeric, *cubic])
    return PooledModel(with_cubic, np.ones(depth.size), is_reference)


def profile_tiles(
    genes: Profiles, model: PooledModel, rows: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """The profiles of these `rows`, or of all the cells, a few genes at a time. `model` is of the same cells.

    Yields the genes' places, and those genes x cells in single precision. Each tile overwrites the one before.
    """
    depth = genes.depth if rows is None else genes.depth[rows]
    n_cells = depth.size
    inverse_depth = (genes.depth.mean() / depth).astype(np.float32)
    space = np.empty((_GENES_AT_ONCE, n_cells), np.float32)
    for first, values in genes.counts.matrices(rows, space):
        places = slice(first, first + len(values))
        values *= inverse_depth
        values += 1
        np.log(values, out=values)
        values -= values.mean(axis=1, keepdims=True)

        # This is over all the cells, so that a gene which no control cell expresses stays in bounds.
        sd = np.sqrt(np.einsum("ij,ij->i", values, values) / n_cells)
        factors = genes.weights[places] / np.maximum(sd, _LEAST_SD)
        factors = np.where(sd > _LEAST_SD, factors, 0)

        model.subtract_fit(values)
        values *= factors.astype(np.float32)[:, None]
        yield places, values


def principal_components(genes: Profiles, covariates: Covariates, rows: np.ndarray) -> np.ndarray:
    """Genes x programmes, orthonormal, from the cells in `rows`. They are found without the cells' targets.

    Where units have noise, they are found inside the units. Or else they would point to a large unit's random effect,
    in which direction the control units have far less noise.
    """
    model = linear_model(covariates.take(rows), genes.depth[rows], controls=None)
    profiles = np.vstack([tile.copy() for _, tile in profile_tiles(genes, model, rows)])

    if genes.units is not None:
        _, unit_of_cell, sizes = np.unique(genes.units[rows], return_inverse=True, return_counts=True)
        in_unit = one_hot(unit_of_cell, sizes.size).astype(np.float32)
        # At high MOI most cells stand alone in their unit. Those are not centred, which would leave nothing of them.
        inverse_sizes = ((sizes > 1) / sizes).astype(np.float32)
        unit_means = profiles @ in_unit * inverse_sizes
        profiles -= unit_means[:, unit_of_cell]

    n_supported = min(genes.weights.size // _GENES_A_PROGRAMME, rows.size // _CELLS_A_PROGRAMME)
    n_programmes = int(np.clip(n_supported, 1, _MOST_PROGRAMMES))
    scatter = (profiles @ profiles.T).astype(float)
    _, axes = np.linalg.eigh(scatter)  # The largest eigenvalues come last.
    return axes[:, -n_programmes:].astype(np.float32)
