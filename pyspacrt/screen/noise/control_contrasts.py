"""Contrasts of the control guides' cells, which hold noise and nothing else.

As in an analysis of variance there are two kinds: each guide against the others, and one guide's cells in a sample
against its cells in all samples. Only the first holds off-target effects.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.guide_units import CELL, GuideUnits, one_hot, row_shares
from pyspacrt.screen.noise.shrinkage import TAUS, normal_log_likelihood, on_grid
from pyspacrt.screen.preparation.pooled_model import PooledModel

FEWEST_GUIDES = 3
"""Two to measure the noise, and one to hold out as a check."""
_MOST_CONTRASTS = 100
"""Of each kind. They measure one gene's tau to 7%."""
_RESPONSES_AT_ONCE = 500


class Deviations(NamedTuple):
    """Responses x contrasts."""

    values: np.ndarray
    variances: np.ndarray
    """What the cells explain."""
    weights: np.ndarray
    """The degrees of freedom that each square is worth."""
    log_rare: np.ndarray | None = None
    """The term of rare, large off-target effects in each value's density, if there are such."""

    def of(self, places: Any) -> "Deviations":
        """As NumPy indexes each field."""
        values, variances, weights = (field[places] for field in self[:3])
        return Deviations(values, variances, weights, None if self.log_rare is None else self.log_rare[places])

    def terms(self, extra: np.ndarray) -> np.ndarray:
        """Each value's term of the log likelihood, if noise adds this to its variance."""
        log_densities = normal_log_likelihood(self.values**2, self.variances + extra)
        return self.weights * (log_densities if self.log_rare is None else np.logaddexp(log_densities, self.log_rare))

    def terms_on_grid(self, loadings: np.ndarray) -> np.ndarray:
        """The same for the noise tau^2 loading, with TAUS along a further axis."""
        return self.of((..., None)).terms(loadings[..., None] * TAUS**2)

    def log_likelihoods(self, loadings: np.ndarray) -> np.ndarray:
        """Responses x TAUS."""
        loadings = loadings.astype(self.values.dtype)

        def of_part(part: Deviations) -> np.ndarray:
            return on_grid(lambda tau_squared: part.terms(tau_squared * loadings).sum(axis=1, dtype=float))

        firsts = range(0, len(self.values), _RESPONSES_AT_ONCE)
        return np.vstack([of_part(self.of(slice(first, first + _RESPONSES_AT_ONCE))) for first in firsts])


class GeneDeviations(NamedTuple):
    deviations: Deviations
    """Relative to each gene's mean."""
    cell_variances: np.ndarray
    """Each gene's squared coefficient of variation."""
    own_variances: np.ndarray
    """Genes x guides: the variance of each guide's mean, from its own cells alone."""


def spread_over_sizes(sizes: np.ndarray, tie_breaks: np.ndarray) -> np.ndarray:
    """The places of up to _MOST_CONTRASTS sizes over 1, evenly spaced in rank, so that a trend with size shows."""
    ranked = np.lexsort((tie_breaks, sizes))
    ranked = ranked[sizes[ranked] > 1]
    places = np.linspace(0, ranked.size - 1, min(ranked.size, _MOST_CONTRASTS))
    return np.sort(ranked[np.rint(places).astype(int)])


class ControlContrasts:
    """The first contrasts are those of the `guides`, in their order. `controls` are the cells that may be used.

    `ranks` has the place of every guide's name in sorted order, so that no choice depends on the order of a file.
    """

    def __init__(
        self,
        units: GuideUnits,
        guides: np.ndarray,
        ranks: np.ndarray,
        controls: np.ndarray,
        covariates: Covariates,
        depth: np.ndarray,
    ) -> None:
        self.guides = guides
        self.are_matched = units.are_matched
        available = units.sizes_among(controls) * np.isin(units.guide, guides)
        used = np.flatnonzero(available)
        in_unit = sparse.csr_array(units.cells(used))[controls]
        has_unit = np.diff(in_unit.indptr) > 0
        self.rows = controls[has_unit]
        """The cells that are used."""
        unit_means = row_shares(in_unit[has_unit].T)

        # Contrasts x units: a guide's mean, or a unit less that mean. The fit's intercept centres the first kind.
        between = row_shares((units.of_guide.T * available).tocsr()[guides])
        guide_of_unit = np.searchsorted(guides, units.guide)
        has_others = np.bincount(units.guide[used], minlength=units.of_guide.shape[1])[units.guide] > 1
        repeated = spread_over_sizes(available * has_others, ranks[units.guide])
        of_their_guides = between[guide_of_unit[repeated]]
        in_repeated = one_hot(repeated, available.size)
        within = in_repeated - of_their_guides
        weights = sparse.vstack([between, within], format="csr")
        self.guide = np.append(guides, units.guide[repeated])
        """That of each contrast."""
        self.matrix = sparse.csr_array(weights[:, used] @ unit_means)
        """Contrasts x the cells that are used."""

        # A contrast c of residuals has the variance |c|^2 (1 - leverage), in units of one cell's.
        self._covariates = covariates.take(self.rows)
        self._depth = depth[self.rows]
        self._linear = PooledModel(self._covariates, np.ones(self.rows.size), np.ones(self.rows.size, dtype=bool))
        squared = self.matrix * self.matrix
        exposures = self._linear.exposures(self.matrix.T)
        leverages = np.sum(exposures @ self._linear.inverse * exposures, axis=1) / squared.sum(axis=1)
        left = np.maximum(1 - leverages, 1e-9)
        strata, stratum = np.unique(units.stratum_of_cell[self.rows], return_inverse=True)
        in_stratum = one_hot(stratum, strata.size)
        self._stratum_means = row_shares(in_stratum.T)
        self._cell_shares = (squared @ in_stratum).toarray() * left[:, None]
        """Contrasts x strata: the share of a cell's variance there that each contrast has, after the fit."""
        self._kurtosis_shares = (squared * squared).sum(axis=1) / squared.sum(axis=1) ** 2
        # A guide's own mean takes one degree of freedom from its samples.
        within_guide = np.append(np.ones(guides.size), 1 - (in_repeated * of_their_guides).sum(axis=1))
        self._freedom = left * within_guide
        loadings = units.loadings(weights, available)
        self.sensitivities = loadings / np.maximum(loadings[:, [CELL]], 1e-12)
        """Contrasts x 4: the loadings over that of the cells. The fit shrinks all alike."""
        self.loadings = self.sensitivities * self._cell_shares.sum(axis=1, keepdims=True)

    @property
    def separates_guides(self) -> bool:
        """Whether a guide is seen in several samples, so that its own effect can be told from its clones'."""
        return self.guide.size > self.guides.size

    def of_genes(self, genes: GeneCounts) -> GeneDeviations:
        """`genes` are in the cells that are used."""
        model = PooledModel(self._covariates, self._depth, np.ones(self.rows.size, dtype=bool))
        found = GeneDeviations(
            Deviations(*np.empty((3, genes.block.size, self.guide.size), np.float32)),
            np.empty(genes.block.size),
            np.empty((genes.block.size, self.guides.size), np.float32),
        )
        between = self.matrix[: self.guides.size]
        squared = between * between
        uniform = np.full(self.rows.size, 1 / self.rows.size)
        for places, counts in genes.tiles():
            means = uniform @ counts
            residuals = (counts - model.means(model.coefficients(counts))) / np.maximum(means, 1e-9)
            squares = residuals**2
            for kept, values in zip(found.deviations[:3], self._deviations(residuals)[:3], strict=True):
                kept[places] = values
            # Poisson noise is the least, also for a gene that no control cell expresses.
            poisson = 1 / np.maximum(means, 1 / self.rows.size)
            found.cell_variances[places] = np.maximum(uniform @ squares, poisson)
            found.own_variances[places] = (squared @ squares).T
        return found

    def of_responses(self, responses: np.ndarray) -> Deviations:
        """For responses x all cells."""
        values = np.ascontiguousarray(responses[:, self.rows].T, dtype=float)
        return self._deviations(values - self._linear.means(self._linear.coefficients(values)))

    def _deviations(self, residuals: np.ndarray) -> Deviations:
        """From cells x responses. A square with excess kurtosis k has the variance (2 + k) V^2, and weighs less."""
        squares = residuals**2
        residual_share = max(1 - len(self._linear.inverse) / self.rows.size, 1e-3)
        by_stratum = self._stratum_means @ squares / residual_share
        variances = (self._cell_shares @ by_stratum).T
        mean_squares = np.ones(len(squares)) @ squares / len(squares)
        kurtosis = np.einsum("ij,ij->j", squares, squares) / len(squares) / np.maximum(mean_squares**2, 1e-300) - 3
        weights = self._freedom / (1 + np.outer(np.maximum(kurtosis, 0), self._kurtosis_shares) / 2)
        varies = variances > 1e-12
        return Deviations((self.matrix @ residuals).T, np.where(varies, variances, 1), weights * varies)
