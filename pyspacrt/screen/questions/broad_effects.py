"""Whether a target changes many genes a little. See docs/screen_methods.md.

Each cell is a vector of its best-measured genes, less their fit on the covariates. Genes are correlated mostly along
a few *programmes*, the principal components. A target's sum is tested along each of those, and then in all other
directions at once by its squared length. The cells' own squared lengths set that length's mean, and the angles
between control cells its spread and skew.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.guide_units import one_hot
from pyspacrt.screen.noise.moderation import moderated_log_tails
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.preparation.pooled_model import PooledModel
from pyspacrt.tails.sides import normal_log_pvalues

FEWEST_GENES = 4
_FEWEST_CELLS = 5
_MOST_PROGRAMMES, _GENES_AT_ONCE = 12, 16
_SAMPLED_VALUES = 4_000_000
"""Cells times genes, of the cells that give the programmes."""
_COMPARED_CELLS = 600
"""Those whose angles are measured."""


class Profiles(NamedTuple):
    """The genes that are looked at."""

    counts: GeneCounts
    weights: np.ndarray
    """A gene with few counts can show little, and weighs less."""
    depth: np.ndarray
    """Of each cell."""
    left_out: sparse.csr_array
    """Genes x cells: the values that do not count, since their target is known to change that gene."""
    shuffled: np.ndarray
    """The cells in a random order that does not depend on the order in which they came."""
    units: np.ndarray | None
    """Each cell's code for its guides and sample, where those have noise."""


class _Sums:
    """A target's sum of residuals is sum_j w_j e_j over all the cells, where w is its indicator less that's fit."""

    def __init__(self, model: PooledModel, targets: sparse.csc_array) -> None:
        self._model = model
        self.members = model.comparable_members(targets)
        self._fits = model.exposures(self.members.T) @ model.inverse
        # w_j^2 = fit^2 everywhere in the fit, plus this in the target's cells.
        fitted = model.rates(self._fits, self.members)
        fitted *= model.is_reference[self.members.indices]
        self._member_weights = _with_values(self.members, 1 - 2 * fitted)
        self._leverage = model.leverages()
        self.sizes = self.members.sum(axis=1)

    def error_squares(self, residual_squares: np.ndarray) -> np.ndarray:
        """Inside the fit, a residual is smaller than its error. Outside, it also holds the error of the fit."""
        is_reference = self._model.is_reference
        inside = residual_squares / np.maximum(1 - self._leverage, 0.1)
        error_of_fit = self._leverage * inside[is_reference].mean()
        outside = np.maximum(residual_squares - error_of_fit, 0)
        return np.where(is_reference, inside, outside)

    def variances(self, error_squares: np.ndarray) -> np.ndarray:
        """For each target, sum_j w_j^2 error_squares_j."""
        gram = self._model.gram(error_squares * self._model.is_reference)
        from_fit = np.sum(self._fits @ gram * self._fits, axis=1)
        return self._member_weights @ error_squares + from_fit

    @cached_property
    def unit_variances(self) -> np.ndarray:
        return self.variances(np.ones(self._leverage.size))


def broad_log_pvalues(
    genes: Profiles,
    covariates: Covariates,
    controls: np.ndarray | None,
    targets: sparse.csc_array,
    noise: TargetNoise,
    control_guides: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Targets x programmes; and for each target, that of all other directions. NaN where there is no test.

    `control_guides` are the targets that measure guide noise. Samples that are few cannot show how their noise is
    spread over all directions, so where they are the units there is no such test.
    """
    model = _linear_model(covariates, genes.depth, controls)
    sums = _Sums(model, targets)
    comparable = genes.shuffled[model.is_comparable[genes.shuffled]]
    references = comparable[model.is_reference[comparable]]
    compared = references[: min(_COMPARED_CELLS, comparable.size // 2)]
    # Other cells give the programmes, which would otherwise hide part of these cells' angles.
    sampled = comparable[~np.isin(comparable, compared)][: _SAMPLED_VALUES // genes.weights.size]
    programmes = _programmes(genes, covariates, sampled)
    totals, scores, squares, compared_cells = _one_pass(genes, model, sums, programmes, compared)

    # What lies along the programmes is taken out of the cells' and the targets' squared lengths.
    squares = sums.error_squares(np.maximum(squares - _squared_lengths(scores), 0))
    lengths = _squared_lengths(totals.astype(float)) - _squared_lengths(totals @ programmes)
    angles = _angle_moments(compared_cells - scores[compared] @ programmes.T)
    is_testable = (sums.sizes >= _FEWEST_CELLS) & (sums.unit_variances > 0.01 * sums.sizes)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = _along_programmes(scores, model, sums, noise)
        elsewhere = _in_other_directions(lengths, squares, angles, sums, noise, control_guides)
    return np.where(is_testable[:, None], along, np.nan), np.where(
        is_testable & (noise.samples is None), elsewhere, np.nan
    )


def _one_pass(
    genes: Profiles, model: PooledModel, sums: _Sums, programmes: np.ndarray, compared: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of the residuals: targets x genes, cells x programmes, each cell's squared length, and `compared` x genes."""
    totals = np.empty((sums.sizes.size, genes.weights.size), np.float32)
    scores = np.zeros((genes.depth.size, programmes.shape[1]), np.float32)
    squares = np.zeros(genes.depth.size)
    compared_cells = np.empty((compared.size, genes.weights.size))
    members = _with_values(sums.members, sums.members.data.astype(np.float32))
    for places, residuals in _residuals(genes, model):
        residuals[genes.left_out[places].nonzero()] = 0
        totals[:, places] = np.column_stack([members @ row for row in residuals])
        scores += residuals.T @ programmes[places]
        squares += np.einsum("ij,ij->j", residuals, residuals)
        compared_cells[:, places] = residuals[:, compared].T
    return totals, scores, squares, compared_cells


def _with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """It shares the matrix's indices, which at high MOI are large."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.sum(rows**2, axis=1)


def _linear_model(covariates: Covariates, depth: np.ndarray, controls: np.ndarray | None) -> PooledModel:
    """Ordinary least squares. A log-normalised count still bends with depth, so depth enters as a cubic."""
    is_reference = np.ones(depth.size, bool) if controls is None else np.isin(np.arange(depth.size), controls)
    log_depth = np.log(depth / depth.mean())
    log_depth = np.clip(log_depth, *np.quantile(log_depth[is_reference], [0.002, 0.998]))
    cubic = [(f"depth^{power}", log_depth**power) for power in (1, 2, 3)]
    curved = replace(covariates, numeric=[*covariates.numeric, *cubic])
    return PooledModel(curved, np.ones(depth.size), is_reference)


def _residuals(
    genes: Profiles, model: PooledModel, rows: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """A few genes at a time: their places, and those genes x cells. `model` is of these rows, or of all the cells."""
    depth = genes.depth if rows is None else genes.depth[rows]
    scale = (genes.depth.mean() / depth).astype(np.float32)
    space = np.empty((_GENES_AT_ONCE, scale.size), np.float32)
    for first, values in genes.counts.matrices(rows, space):
        places = slice(first, first + len(values))
        values *= scale
        values += 1
        np.log(values, out=values)
        values -= values.mean(axis=1, keepdims=True)
        # Over all the cells, so that a gene which no control cell expresses stays in bounds.
        spread = np.sqrt(np.einsum("ij,ij->i", values, values) / scale.size)
        model.subtract_fit(values)
        factors = np.where(spread > 1e-4, genes.weights[places] / np.maximum(spread, 1e-4), 0)
        values *= factors.astype(np.float32)[:, None]
        yield places, values


def _programmes(genes: Profiles, covariates: Covariates, rows: np.ndarray) -> np.ndarray:
    """Genes x programmes, orthonormal. They are found without the cells' targets.

    Where units have noise, they are found inside the units. Or else they would point to a large unit's own noise, in
    which direction the control units have far less.
    """
    model = _linear_model(covariates.take(rows), genes.depth[rows], None)
    cells = np.vstack([residuals.copy() for _, residuals in _residuals(genes, model, rows)])
    if genes.units is not None:
        _, unit, sizes = np.unique(genes.units[rows], return_inverse=True, return_counts=True)
        in_unit = one_hot(unit, sizes.size).astype(np.float32)
        means = cells @ in_unit * ((sizes > 1) / sizes).astype(np.float32)  # At high MOI most cells stand alone.
        cells -= means[:, unit]
    supported = min(genes.weights.size // 4, rows.size // 20)  # Each takes four genes and twenty cells to estimate.
    count = int(np.clip(supported, 1, _MOST_PROGRAMMES))
    _, axes = np.linalg.eigh((cells @ cells.T).astype(float))
    return axes[:, -count:].astype(np.float32)


def _angle_moments(cells: np.ndarray) -> tuple[float, float, float]:
    """Of the cosines between distinct cells: the mean square, the mean cube, and the mean product round a triangle."""
    directions = cells / np.maximum(np.linalg.norm(cells, axis=1, keepdims=True), 1e-300)
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)
    n = len(cells)
    pairs = max(n * (n - 1), 1)
    triples = pairs * max(n - 2, 1)
    mean_square = np.vdot(cosines, cosines) / pairs
    mean_cube = np.vdot(cosines**2, cosines) / pairs
    triangles = np.vdot(cosines @ cosines, cosines) / triples
    return mean_square, mean_cube, triangles


def _along_programmes(scores: np.ndarray, model: PooledModel, sums: _Sums, noise: TargetNoise) -> np.ndarray:
    """Targets x programmes, from cells x programmes: each sum of residuals over its sandwich standard error."""
    n, count = scores.shape
    residuals, z = np.empty((count, n), np.float32), np.empty((count, sums.sizes.size))
    for place in range(count):
        values = scores[:, [place]].astype(float)
        residuals[place] = residual = (values - model.means(model.coefficients(values)))[:, 0]
        squares = sums.error_squares(residual**2)
        # A target that lacks the usual few cells in a rare state has both a shifted sum and too little spread.
        if_all_alike = sums.unit_variances * squares[model.is_reference].mean()
        z[place] = np.nan_to_num(sums.members @ residual / np.sqrt(np.maximum(sums.variances(squares), if_all_alike)))
    programme, target = np.indices(z.shape).reshape(2, -1)
    found = noise.of_responses(residuals, programme, target, np.zeros(z.size))
    by_cells = normal_log_pvalues(z.ravel(), "two-sided")
    return found.widened(by_cells, z.ravel(), np.ones(z.size), "two-sided").log_pvalue.reshape(z.shape).T


def _in_other_directions(
    lengths: np.ndarray,
    squares: np.ndarray,
    angles: tuple[float, float, float],
    sums: _Sums,
    noise: TargetNoise,
    control_guides: np.ndarray,
) -> np.ndarray:
    """A squared length over its mean is 1 plus a sum over pairs of cells. A chi-square is matched to its moments."""
    mean_square, mean_cube, triangles = angles
    means = sums.variances(squares)
    ratios = lengths / means
    # A cell makes no pair with itself.
    share_in_pairs = np.maximum(1 - sums.members @ squares**2 / means**2, 0.1)
    variances = 2 * mean_square * share_in_pairs
    # The third cumulant comes from triangles of cells, and from single pairs cubed.
    from_triangles = 8 * max(triangles, mean_square**2)
    from_pairs = 4 * max(mean_cube, 0) * (sums.members @ squares**1.5) ** 2 / means**3
    third = from_triangles + from_pairs
    freedom = np.maximum(8 * variances**3 / third**2, 1)
    extra = noise.of_chi_squares(ratios, 2 / variances, control_guides)
    total = 1 + extra.variance
    chi_squares = freedom + (ratios / total - 1) * np.sqrt(2 * freedom / variances)
    # That stretches an error in the scale by the same factor as the ratio's own scatter.
    relative_uncertainty = extra.uncertainty / total**2 * 2 / (freedom * variances)
    return moderated_log_tails(np.maximum(chi_squares, 0), freedom, relative_uncertainty)
