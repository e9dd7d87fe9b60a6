"""Contrasts of the control guides' cells, which hold noise and nothing else: the data of `guide_noise`.

As in a nested analysis of variance there are two kinds. A *between* contrast compares one guide with the others. A
*within* contrast compares one guide's cells in a sample with its cells in all samples. Only the first kind holds
off-target effects.

A contrast is applied to a response's residuals from a fit on the covariates. Its value d, a *deviation*, is taken as

    d ~ Normal(0, v + tau^2 loading)

where v is the variance that its cells explain. The log likelihood of tau^2 is the sum of these log densities, each
weighted by the degrees of freedom that d^2 is worth. See "Estimating the variances" in docs/screen_methods.md.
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
"""Guide noise needs so many control guides: two to measure it, and one to hold out as a check."""
_MOST_CONTRASTS = 100
"""At most so many contrasts of each kind are used. They measure one gene's tau to 7%."""
_RESPONSES_AT_ONCE = 500
_NORMAL_KURTOSIS = 3
_LEAST_VARIANCE = 1e-12
"""A contrast with no more variance than this is constant but for rounding, and gets no weight."""
_LEAST_RESIDUAL_SHARE = 1e-3
"""A floor on 1 - coefficients / cells, which is a divisor."""


class Deviations(NamedTuple):
    """The control contrasts of some responses. Each field is responses x contrasts."""

    values: np.ndarray
    """d"""
    variances: np.ndarray
    """v: the variance that the cells explain."""
    weights: np.ndarray
    """The degrees of freedom that each d^2 is worth."""
    log_rare: np.ndarray | None = None
    """The term of rare, large off-target effects in each value's density (`OffTargets.log_odds`), if there are such."""

    def of(self, places: Any) -> "Deviations":
        """Apply one NumPy index to every field."""
        log_rare = None if self.log_rare is None else self.log_rare[places]
        return Deviations(self.values[places], self.variances[places], self.weights[places], log_rare)

    def terms(self, extra: np.ndarray) -> np.ndarray:
        """Each value's term of the weighted log likelihood, if random effects add `extra` to its variance."""
        log_densities = normal_log_likelihood(self.values**2, self.variances + extra)
        if self.log_rare is not None:
            log_densities = np.logaddexp(log_densities, self.log_rare)
        return self.weights * log_densities

    def terms_on_grid(self, loadings: np.ndarray) -> np.ndarray:
        """`terms` for extra = tau^2 loading, with the grid TAUS along a further, last axis."""
        with_new_axis = self.of((..., None))
        return with_new_axis.terms(loadings[..., None] * TAUS**2)

    def log_likelihoods(self, loadings: np.ndarray) -> np.ndarray:
        """Responses x TAUS: the log likelihood of each response's tau, from each contrast's loading on tau^2."""
        loadings = loadings.astype(self.values.dtype)

        def of_part(first: int) -> np.ndarray:
            part = self.of(slice(first, first + _RESPONSES_AT_ONCE))
            return on_grid(lambda tau_squared: part.terms(tau_squared * loadings).sum(axis=1, dtype=float))

        firsts = range(0, len(self.values), _RESPONSES_AT_ONCE)
        return np.vstack([of_part(first) for first in firsts])


class GeneDeviations(NamedTuple):
    """What the control cells show of each gene. All of it is relative to the gene's mean."""

    deviations: Deviations
    cell_variances: np.ndarray
    """Each gene's squared coefficient of variation."""
    sandwich_variances: np.ndarray
    """Genes x guides: the variance of each guide's mean, from the squared residuals of that guide's cells alone."""


def spread_over_sizes(sizes: np.ndarray, tie_breaks: np.ndarray) -> np.ndarray:
    """Choose up to _MOST_CONTRASTS of the sizes over 1, and return their indices in increasing order.

    They are evenly spaced in rank, so that a trend of the noise with size shows. `tie_breaks` ranks equal sizes.
    """
    ranked = np.lexsort((tie_breaks, sizes))
    ranked = ranked[sizes[ranked] > 1]
    count = min(ranked.size, _MOST_CONTRASTS)
    chosen_ranks = np.rint(np.linspace(0, ranked.size - 1, count)).astype(int)
    return np.sort(ranked[chosen_ranks])


class _UnitContrasts(NamedTuple):
    """The contrasts, as weights on the means of units. The between contrasts come first."""

    weights: sparse.csr_array
    """Contrasts x units."""
    guide: np.ndarray
    """Each contrast's guide."""
    freedom: np.ndarray
    """Each contrast's degrees of freedom, before the fit on the covariates."""


def _unit_contrasts(units: GuideUnits, guides: np.ndarray, ranks: np.ndarray, available: np.ndarray) -> _UnitContrasts:
    """A between contrast for each of the `guides`, and within contrasts for some of their units.

    `available` has each unit's number of usable cells, which is 0 for the units of other guides.
    """
    # A between contrast is just the guide's mean, since the fit's intercept centres it.
    sizes_by_guide = (units.of_guide.T * available).tocsr()
    between = row_shares(sizes_by_guide[guides])

    # A within contrast is a unit less its guide's mean, so that guide must have several units.
    units_per_guide = np.bincount(units.guide[available > 0], minlength=units.of_guide.shape[1])
    has_other_units = units_per_guide[units.guide] > 1
    chosen = spread_over_sizes(available * has_other_units, ranks[units.guide])
    their_guides = units.guide[chosen]
    guide_means = between[np.searchsorted(guides, their_guides)]
    in_chosen = one_hot(chosen, available.size)
    within = in_chosen - guide_means

    # A guide's mean takes one degree of freedom from its samples: from each, its share of the guide's cells.
    share_of_guide = (in_chosen * guide_means).sum(axis=1)
    return _UnitContrasts(
        weights=sparse.vstack([between, within], format="csr"),
        guide=np.append(guides, their_guides),
        freedom=np.append(np.ones(guides.size), 1 - share_of_guide),
    )


class ControlContrasts:
    """The contrasts of the control guides, as weights on cells, with their loadings and degrees of freedom.

    `guides` lists the control guides to use, in increasing order. The first contrasts are their between contrasts.
    `ranks` has the place of every guide's name in sorted order, so that no choice depends on the order of a file.
    `controls` lists the cells that may be used. `covariates` and `depth` are for all cells.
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
        """Build the contrasts of units, turn them into weights on cells, and find what the fit leaves of each."""
        self.guides = guides
        self.are_matched = units.are_matched

        # The cells that are used are the controls that have one of the guides.
        available = units.sizes_among(controls) * np.isin(units.guide, guides)
        used_units = np.flatnonzero(available)
        in_unit = sparse.csr_array(units.cells(used_units))[controls]
        has_unit = np.diff(in_unit.indptr) > 0
        self.rows = controls[has_unit]
        """The cells that are used."""

        of_units = _unit_contrasts(units, guides, ranks, available)
        unit_means = row_shares(in_unit[has_unit].T)
        self.guide = of_units.guide
        """Each contrast's guide."""
        self.matrix = sparse.csr_array(of_units.weights[:, used_units] @ unit_means)
        """Contrasts x the cells that are used: the weights c."""

        self._covariates = covariates.take(self.rows)
        self._depth = depth[self.rows]
        self._linear = self._model(np.ones(self.rows.size))
        """Ordinary least squares on the covariates."""

        # A contrast c of residuals has the variance |c|^2 (1 - leverage), in units of one cell's.
        squared = self.matrix * self.matrix
        squared_lengths = squared.sum(axis=1)
        residual_shares = self._residual_shares(squared_lengths)
        self._freedom = residual_shares * of_units.freedom
        """Each contrast's degrees of freedom, if the cells were normal."""
        self._kurtosis_shares = (squared * squared).sum(axis=1) / squared_lengths**2
        """sum c^4 / (sum c^2)^2: each contrast's excess kurtosis, over that of one cell."""

        # A cell's variance is estimated in each stratum, so a contrast's |c|^2 is divided among the strata.
        strata, stratum = np.unique(units.stratum_of_cell[self.rows], return_inverse=True)
        in_stratum = one_hot(stratum, strata.size)
        self._stratum_means = row_shares(in_stratum.T)
        """Strata x cells: the weights of each stratum's mean."""
        self._cell_shares = (squared @ in_stratum).toarray() * residual_shares[:, None]
        """Contrasts x strata: the share of a cell's variance there that each contrast has, after the fit."""

        before_fit = units.loadings(of_units.weights, available)
        self.sensitivities = before_fit / np.maximum(before_fit[:, [CELL]], 1e-12)
        """Contrasts x 4: the loadings over that of the cells. The fit is taken to shrink all four alike."""
        self.loadings = self.sensitivities * self._cell_shares.sum(axis=1, keepdims=True)
        """Contrasts x 4, after the fit."""

    def _model(self, depth: np.ndarray) -> PooledModel:
        """The regression on the covariates, fitted on all the cells that are used."""
        return PooledModel(self._covariates, depth, np.ones(self.rows.size, dtype=bool))

    def _residual_shares(self, squared_lengths: np.ndarray) -> np.ndarray:
        """1 - leverage for each contrast c, where the leverage is c' Z (Z'Z)^-1 Z' c / |c|^2 for the design Z."""
        on_design = self._linear.exposures(self.matrix.T)
        fitted = np.sum(on_design @ self._linear.inverse * on_design, axis=1)
        leverages = fitted / squared_lengths
        return np.maximum(1 - leverages, 1e-9)

    @property
    def separates_guides(self) -> bool:
        """Whether a guide is seen in several samples, so that its own effect can be told from its clones'."""
        return self.guide.size > self.guides.size

    def of_genes(self, genes: GeneCounts) -> GeneDeviations:
        """The deviations of genes, from their residuals (count - fitted mean) / (the gene's average count).

        To first order those are differences of log means. `genes` holds the counts in the cells `rows`.
        """
        n_genes = genes.block.size
        n_cells = self.rows.size
        values, variances, weights = np.empty((3, n_genes, self.guide.size), np.float32)
        cell_variances = np.empty(n_genes)
        sandwich_variances = np.empty((n_genes, self.guides.size), np.float32)

        model = self._model(self._depth)
        between = self.matrix[: self.guides.size]
        between_squared = between * between
        averaging = np.full(n_cells, 1 / n_cells)
        for places, counts in genes.tiles():
            means = averaging @ counts
            coefficients = model.coefficients(counts)
            residuals = (counts - model.means(coefficients)) / np.maximum(means, 1e-9)
            squares = residuals**2

            of_tile = self._deviations(residuals)
            values[places] = of_tile.values
            variances[places] = of_tile.variances
            weights[places] = of_tile.weights

            # Poisson noise is the least, also for a gene that no control cell expresses.
            poisson = 1 / np.maximum(means, 1 / n_cells)
            cell_variances[places] = np.maximum(averaging @ squares, poisson)
            sandwich_variances[places] = (between_squared @ squares).T
        return GeneDeviations(Deviations(values, variances, weights), cell_variances, sandwich_variances)

    def of_responses(self, responses: np.ndarray) -> Deviations:
        """The deviations of responses x all cells, from their least-squares residuals."""
        values = np.ascontiguousarray(responses[:, self.rows].T, dtype=float)
        coefficients = self._linear.coefficients(values)
        return self._deviations(values - self._linear.means(coefficients))

    def _deviations(self, residuals: np.ndarray) -> Deviations:
        """Apply the contrasts to residuals, which are cells x responses.

        The square of a value with the variance V and the excess kurtosis k has the variance (2 + k) V^2. So it is
        worth only 1 / (1 + k / 2) of a normal value's degrees of freedom.
        """
        squares = residuals**2
        n_cells = len(squares)

        # A cell's variance in each stratum, allowing for the fitted degrees of freedom.
        n_coefficients = len(self._linear.inverse)
        residual_share = max(1 - n_coefficients / n_cells, _LEAST_RESIDUAL_SHARE)
        by_stratum = self._stratum_means @ squares / residual_share
        variances = (self._cell_shares @ by_stratum).T

        second_moments = np.ones(n_cells) @ squares / n_cells
        fourth_moments = np.einsum("ij,ij->j", squares, squares) / n_cells
        cell_kurtosis = fourth_moments / np.maximum(second_moments**2, 1e-300) - _NORMAL_KURTOSIS
        kurtosis = np.outer(np.maximum(cell_kurtosis, 0), self._kurtosis_shares)
        weights = self._freedom / (1 + kurtosis / 2)

        varies = variances > _LEAST_VARIANCE
        return Deviations(
            values=(self.matrix @ residuals).T,
            variances=np.where(varies, variances, 1),
            weights=weights * varies,
        )
