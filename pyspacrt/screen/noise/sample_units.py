"""A gene's counts as one value for each unit: the cells that have one target, in one sample (a pseudobulk).

A unit's total Y is compared with the m that the covariates predict, through a logarithm with the pseudocount c:

    y = (m + c) / m * log((Y + c) / (m + c)) + v m / (2 (m + c)),    v = 1 / m + eta / cells

That is log(Y / m) for a large total and Y / m - 1 for a small one. To second order its mean is 0 and its variance is v.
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
"""With this, the second-order mean of y is within 0.03 standard deviations of the true one for any Poisson total."""
_LEAST_WITHIN_SHARE = 0.1
"""A covariate with less of its variance inside the units is taken to describe the samples."""
_STRAY_SHARE = 0.1
"""Of both its sample and its target's largest unit."""
_LEAST_EXPECTED = 1e-6


class UnitValues(NamedTuple):
    """Responses x units."""

    values: np.ndarray
    variances: np.ndarray
    """What the cells explain."""
    expected: np.ndarray
    """The unit's weight in an estimate from the cells."""


class SampleUnits:
    """`classes` has each cell's code. `covariates` lack the depth, whose logarithm is the `offset`."""

    def __init__(
        self, samples: Factor, classes: np.ndarray, covariates: Covariates, offset: np.ndarray, is_arrayed: bool = False
    ) -> None:
        _, first, self.of_cell = np.unique(
            classes * np.int64(len(samples.levels)) + samples.codes, return_index=True, return_inverse=True
        )
        self.sample = samples.codes[first]
        self.sample_names = np.array(samples.levels, dtype=object)[self.sample]
        self.kind = np.unique(classes[first], return_inverse=True)[1]
        """Each unit's class, numbered from 0."""
        self.members = sparse.csr_array(one_hot(self.of_cell, first.size).T)
        """Units x cells."""
        self.sizes = self.members.sum(axis=1)
        largest = np.zeros(self.kind.max() + 1)
        np.maximum.at(largest, self.kind, self.sizes)
        of_sample = np.bincount(self.sample, self.sizes)[self.sample]
        is_minor = self.sizes < _STRAY_SHARE * np.minimum(largest[self.kind], of_sample)
        self.is_stray = is_minor & is_arrayed
        """Which units are mislabelled cells in another target's sample. They are no replicates, and get no weight."""
        self._offset = offset - offset.mean()
        self.covariates, self._cell_columns = self._divided(covariates, first)
        """Those of the units; and cells x the covariates that vary inside units."""
        self._design = build_design(self.covariates)
        if self._cell_columns.size:
            units = Factor("unit", self.of_cell, [""] * first.size)
            self._cell_design = build_design(Covariates(covariates.n, [("", x) for x in self._cell_columns.T], [units]))
            # The design centres its columns in each unit. These have the same slopes, and keep the units' means.
            centred = self._cell_design.sort(self._centred(self._cell_columns))
            self._cell_columns = self._cell_columns @ np.linalg.lstsq(centred, self._cell_design.columns.T, None)[0]

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - (row_shares(self.members) @ columns)[self.of_cell]

    def _divided(self, covariates: Covariates, first: np.ndarray) -> tuple[Covariates, np.ndarray]:
        """A covariate's slope is fitted inside the units where it can be, so that it costs no degree of freedom."""

        def is_fixed(values: np.ndarray) -> bool:
            return np.array_equal(values, values[first][self.of_cell])

        numeric = [(name, values[first]) for name, values in covariates.numeric if is_fixed(values)]
        factors = [Factor(f.name, f.codes[first], f.levels) for f in covariates.factors if is_fixed(f.codes)]
        varying = Covariates(
            covariates.n,
            [(name, values) for name, values in covariates.numeric if not is_fixed(values)],
            [factor for factor in covariates.factors if not is_fixed(factor.codes)],
        ).matrix()
        if varying.size:
            varying = linalg.orth((varying - varying.mean(axis=0)) / varying.std(axis=0), 1e-8)
            inside = self._centred(varying)
            within_shares, directions = np.linalg.eigh(inside.T @ inside)
            is_within = within_shares >= _LEAST_WITHIN_SHARE
            between = row_shares(self.members) @ (varying @ directions[:, ~is_within])
            numeric += [("the cells' mean covariates", column) for column in between.T]
            varying = varying @ directions[:, is_within]
        return Covariates(first.size, numeric, factors), varying

    def _exposures(self, counts: np.ndarray) -> np.ndarray:
        """Each cell's expected count, up to a factor for its unit, by a Poisson fit."""
        if not (self._cell_columns.size and counts.any()):
            return np.exp(self._offset)
        design = self._cell_design
        (beta,), _ = fit_coefficients(design, design.sort(counts)[None], False, design.sort(self._offset))
        effects = self._cell_columns @ np.nan_to_num(beta[design.bounds.size - 1 : -1])
        return np.exp(self._offset + np.maximum(effects - effects.max(), -100))

    def of_genes(self, genes: GeneCounts) -> tuple[UnitValues, np.ndarray]:
        """Also each gene's dispersion eta inside the units."""
        found = UnitValues(*np.empty((3, genes.block.size, self.sizes.size)))
        dispersions = np.empty(genes.block.size)
        for gene, counts in enumerate(genes.of()):
            if gene == 0 or self._cell_columns.size:
                exposures = self._exposures(counts)
                sizes = self.members @ exposures
                shares = exposures / sizes[self.of_cell]
                unevenness = self.members @ shares**2
            cells = np.flatnonzero(counts)
            totals, squares, products = (
                np.bincount(self.of_cell[cells], counts[cells] * factor, sizes.size)
                for factor in (1, counts[cells], shares[cells])
            )
            # About a unit's own rate, the scatter has the mean (1 - unevenness) (Y + eta Y^2 unevenness).
            scatter = squares - 2 * totals * products + totals**2 * unevenness
            excess = np.sum(scatter - (1 - unevenness) * totals)
            scale = np.sum((1 - unevenness) * totals * (totals - 1) * unevenness)
            dispersions[gene] = max(excess, 0) / scale if scale > 0 else 0
            fit = fit_glm(self._design, totals.astype(float), "poisson", np.log(sizes / sizes.mean()))
            expected = np.fmax(fit.mean, _LEAST_EXPECTED)
            variances = 1 / expected + dispersions[gene] * unevenness
            scaling = (expected + _PSEUDOCOUNT) / expected
            logs = np.log((totals + _PSEUDOCOUNT) / (expected + _PSEUDOCOUNT))
            found.values[gene] = scaling * logs + variances / (2 * scaling)
            found.variances[gene], found.expected[gene] = variances, expected
        return self._without_strays(found), dispersions

    def of_responses(self, responses: np.ndarray) -> UnitValues:
        """The units' means of responses x cells, in standard deviations of the cells inside a unit."""
        means = (row_shares(self.members) @ responses.T).T
        scatter = [np.sum((row - of_units[self.of_cell]) ** 2) for row, of_units in zip(responses, means, strict=True)]
        spread = np.sqrt(np.array(scatter) / max(self.of_cell.size - self.sizes.size, 1))
        sizes = np.broadcast_to(self.sizes, means.shape)
        return self._without_strays(UnitValues(means / np.maximum(spread, 1e-12)[:, None], 1 / sizes, sizes))

    def _without_strays(self, found: UnitValues) -> UnitValues:
        blanks = 0, 1 / _LEAST_EXPECTED, _LEAST_EXPECTED
        return UnitValues(
            *(np.where(self.is_stray, blank, values) for blank, values in zip(blanks, found, strict=True))
        )
