"""Pseudobulk: a gene's counts as one value for each unit, which is the cells that have one target in one sample.

A unit's total Y is compared with the m that the covariates predict, through a logarithm with the pseudocount c:

    y = (m + c) / m * log((Y + c) / (m + c)) + v m / (2 (m + c)),    v = 1 / m + eta / cells

That is log(Y / m) for a large total and Y / m - 1 for a small one. To second order its mean is 0 and its variance is v.
Here eta is the gene's dispersion inside the units, and `cells` is their effective number, given their unequal depths.
These values are the data of `sample_model`. See "Estimating the variances" in docs/screen_methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_coefficients, fit_glm
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.guide_units import one_hot, row_shares

_PSEUDOCOUNT = 3.0
"""With this c, the second-order mean of y is within 0.03 standard deviations of the true one for any Poisson total."""
_LEAST_WITHIN_SHARE = 0.1
"""A covariate with less of its variance inside the units is taken to describe the samples."""
_STRAY_SHARE = 0.1
"""A unit is stray if it has under this share of the cells of both its sample and its target's largest unit."""
_LEAST_EXPECTED = 1e-6
"""A floor on m, which keeps v finite."""
_LEAST_LOG_EXPOSURE = -100
"""A floor on a cell's covariate effect, relative to the largest, so that no unit's exposure underflows to 0."""
_RANK_TOLERANCE = 1e-8
"""A direction of the covariates with a smaller singular value, relative to the largest, is left out."""


class UnitValues(NamedTuple):
    """Each field is responses x units."""

    values: np.ndarray
    """y"""
    variances: np.ndarray
    """v: the variance that the cells explain."""
    expected: np.ndarray
    """The unit's weight in an estimate from the cells: m for a gene, and otherwise its number of cells."""

    def of(self, responses: slice) -> "UnitValues":
        return UnitValues(self.values[responses], self.variances[responses], self.expected[responses])


class _Exposures(NamedTuple):
    """A gene's expected counts, up to a factor for each unit."""

    totals: np.ndarray
    """For each unit, their sum."""
    shares: np.ndarray
    """For each cell, its share s of that sum."""
    concentration: np.ndarray
    """For each unit, q = sum s^2: the inverse of its effective number of cells."""


class SampleUnits:
    """A screen's units, and the step from the values of cells to those of units.

    `samples` and `classes` say which sample and which target, or set of targets, each cell has. `covariates` lack the
    depth, whose logarithm is the `offset`. Only a screen that `is_arrayed` can have stray units.
    """

    def __init__(
        self, samples: Factor, classes: np.ndarray, covariates: Covariates, offset: np.ndarray, is_arrayed: bool = False
    ) -> None:
        # A unit is a combination of class and sample that some cell has.
        class_and_sample = classes * np.int64(len(samples.levels)) + samples.codes
        _, first_cells, unit_of_cell = np.unique(class_and_sample, return_index=True, return_inverse=True)
        self.of_cell = unit_of_cell
        """Each cell's unit."""
        self.sample = samples.codes[first_cells]
        """Each unit's sample."""
        self.sample_names = np.array(samples.levels, dtype=object)[self.sample]
        self.classes = np.unique(classes[first_cells], return_inverse=True)[1]
        """Each unit's class, numbered from 0."""
        self.members = sparse.csr_array(one_hot(self.of_cell, first_cells.size).T)
        """Units x cells."""
        self.sizes = self.members.sum(axis=1)
        """Each unit's number of cells."""
        self.is_stray = self._is_minor() & is_arrayed
        """Which units are mislabelled cells in another target's sample. They are no replicates, and get no weight."""

        self._offset = offset - offset.mean()
        unit_covariates, cell_columns = self._split_covariates(covariates, first_cells)
        self.covariates = unit_covariates
        """The covariates that describe whole units."""
        self._design = build_design(unit_covariates)
        self._cell_columns = cell_columns
        """Cells x the covariates that vary inside units."""
        if cell_columns.size:
            self._set_cell_design()

    def _is_minor(self) -> np.ndarray:
        """Which units are small beside both their sample and the largest unit of their class."""
        largest = np.zeros(self.classes.max() + 1)
        np.maximum.at(largest, self.classes, self.sizes)
        sample_sizes = np.bincount(self.sample, self.sizes)
        return self.sizes < _STRAY_SHARE * np.minimum(largest[self.classes], sample_sizes[self.sample])

    def _set_cell_design(self) -> None:
        """Build the design of the fit inside units: an intercept for each unit, and the cells' covariates."""
        columns = self._cell_columns
        units = Factor("unit", self.of_cell, [""] * self.sizes.size)
        numeric = [("", column) for column in columns.T]
        design = self._cell_design = build_design(Covariates(len(columns), numeric, [units]))
        # The design centres its columns in each unit. The new columns have the same slopes, and keep the units' means.
        centred = design.sort(self._centred(columns))
        to_design = np.linalg.lstsq(centred, design.columns.T, rcond=None)[0]
        self._cell_columns = columns @ to_design

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        """Cells x columns, less the mean of each cell's unit."""
        unit_means = row_shares(self.members) @ columns
        return columns - unit_means[self.of_cell]

    def _split_covariates(self, covariates: Covariates, first_cells: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """Split the covariates into those of the units, and the columns (cells x directions) that are fitted inside.

        A slope is fitted inside the units where it can be, so that it costs the units no degree of freedom.
        `first_cells` lists one cell of each unit.
        """

        def is_constant_in_units(values: np.ndarray) -> bool:
            return np.array_equal(values, values[first_cells][self.of_cell])

        unit_numeric = []
        cell_numeric = []
        for name, values in covariates.numeric:
            if is_constant_in_units(values):
                unit_numeric.append((name, values[first_cells]))
            else:
                cell_numeric.append((name, values))

        unit_factors = []
        cell_factors = []
        for factor in covariates.factors:
            if is_constant_in_units(factor.codes):
                unit_factors.append(Factor(factor.name, factor.codes[first_cells], factor.levels))
            else:
                cell_factors.append(factor)

        varying = Covariates(covariates.n, cell_numeric, cell_factors).matrix()
        if varying.size:
            # In an orthonormal basis, these eigenvalues are the shares of each direction's variance inside the units.
            varying = (varying - varying.mean(axis=0)) / varying.std(axis=0)
            varying = linalg.orth(varying, _RANK_TOLERANCE)
            inside = self._centred(varying)
            within_shares, directions = np.linalg.eigh(inside.T @ inside)
            is_within = within_shares >= _LEAST_WITHIN_SHARE
            # The other directions describe the samples, and enter through their means in each unit.
            unit_means = row_shares(self.members) @ (varying @ directions[:, ~is_within])
            unit_numeric += [("the cells' mean covariates", column) for column in unit_means.T]
            varying = varying @ directions[:, is_within]
        return Covariates(first_cells.size, unit_numeric, unit_factors), varying

    def _cell_exposures(self, counts: np.ndarray) -> np.ndarray:
        """Each cell's expected count of one gene, up to a factor for its unit, by a Poisson fit inside the units."""
        if not (self._cell_columns.size and counts.any()):
            return np.exp(self._offset)
        design = self._cell_design
        coefficients, _ = fit_coefficients(design, design.sort(counts)[None], False, design.sort(self._offset))
        # The coefficients are the units' intercepts, the slopes, and last a number that tells of separation.
        n_intercepts = design.bounds.size - 1
        slopes = coefficients[0][n_intercepts:-1]
        effects = self._cell_columns @ np.nan_to_num(slopes)
        return np.exp(self._offset + np.maximum(effects - effects.max(), _LEAST_LOG_EXPOSURE))

    def _exposures(self, counts: np.ndarray) -> _Exposures:
        of_cells = self._cell_exposures(counts)
        totals = self.members @ of_cells
        shares = of_cells / totals[self.of_cell]
        return _Exposures(totals, shares, concentration=self.members @ shares**2)

    def _totals_and_dispersion(self, counts: np.ndarray, exposures: _Exposures) -> tuple[np.ndarray, float]:
        """One gene's total Y in each unit, and its dispersion eta inside the units, by the method of moments.

        About a unit's observed rate, the scatter sum (count - Y s)^2 has about the mean (1 - q) (Y + eta Y^2 q), with
        s and q as in `_Exposures`. That is summed over the units and solved for eta, with Y (Y - 1) in place of Y^2.
        """
        expressing = np.flatnonzero(counts)
        unit = self.of_cell[expressing]
        counts = counts[expressing]
        n_units = self.sizes.size
        totals = np.bincount(unit, counts, n_units)
        squares = np.bincount(unit, counts * counts, n_units)
        products = np.bincount(unit, counts * exposures.shares[expressing], n_units)

        q = exposures.concentration
        scatter = squares - 2 * totals * products + totals**2 * q
        poisson_scatter = (1 - q) * totals
        excess = np.sum(scatter - poisson_scatter)
        excess_per_dispersion = np.sum(poisson_scatter * (totals - 1) * q)
        if excess_per_dispersion > 0:
            return totals, max(excess, 0) / excess_per_dispersion
        return totals, 0.0

    def of_genes(self, genes: GeneCounts) -> tuple[UnitValues, np.ndarray]:
        """The units' y, v and m for each gene, as at the top of this module; and each gene's dispersion eta.

        A gene has two Poisson fits. That of the cells inside the units gives each unit's total exposure. That of the
        totals Y on the units' covariates, with the log exposure as its offset and no term for the targets, gives m.
        """
        n_genes = genes.block.size
        values, variances, expected = np.empty((3, n_genes, self.sizes.size))
        dispersions = np.empty(n_genes)
        for gene, counts in enumerate(genes.of()):
            # Without covariates of cells, all genes have the same exposures.
            if gene == 0 or self._cell_columns.size:
                exposures = self._exposures(counts)
            totals, dispersions[gene] = self._totals_and_dispersion(counts, exposures)

            offset = np.log(exposures.totals / exposures.totals.mean())
            fit = fit_glm(self._design, totals.astype(float), "poisson", offset)
            expected[gene] = np.fmax(fit.mean, _LEAST_EXPECTED)
            variances[gene] = 1 / expected[gene] + dispersions[gene] * exposures.concentration
            values[gene] = _log_ratios(totals, expected[gene], variances[gene])
        return self._without_strays(UnitValues(values, variances, expected)), dispersions

    def of_responses(self, responses: np.ndarray) -> UnitValues:
        """The units' means of responses x cells, in pooled standard deviations of the cells inside a unit.

        On that scale a cell has the variance 1, so a unit of n cells has v = 1 / n.
        """
        means = (row_shares(self.members) @ responses.T).T
        scatter = []
        for response, unit_means in zip(responses, means, strict=True):
            scatter.append(np.sum((response - unit_means[self.of_cell]) ** 2))
        freedom = max(self.of_cell.size - self.sizes.size, 1)
        pooled_sd = np.maximum(np.sqrt(np.array(scatter) / freedom), 1e-12)

        sizes = np.broadcast_to(self.sizes, means.shape)
        standardised = UnitValues(values=means / pooled_sd[:, None], variances=1 / sizes, expected=sizes)
        return self._without_strays(standardised)

    def _without_strays(self, found: UnitValues) -> UnitValues:
        """Give the stray units the value 0 and a huge variance, so that they have next to no weight in any fit."""
        return UnitValues(
            values=np.where(self.is_stray, 0, found.values),
            variances=np.where(self.is_stray, 1 / _LEAST_EXPECTED, found.variances),
            expected=np.where(self.is_stray, _LEAST_EXPECTED, found.expected),
        )


def _log_ratios(totals: np.ndarray, expected: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """y, from each unit's Y, m and v.

    The scaling undoes the pseudocount's damping of small changes. The last term removes the logarithm's bias.
    """
    scaling = (expected + _PSEUDOCOUNT) / expected
    logs = np.log((totals + _PSEUDOCOUNT) / (expected + _PSEUDOCOUNT))
    return scaling * logs + variances / (2 * scaling)
