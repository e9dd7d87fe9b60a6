"""Whether a target changes many genes a little. See docs/questions.md.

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
from scipy import sparse, special

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.preparation.guide_noise import FEWEST_GUIDES
from pyspacrt.screen.preparation.pooled_model import PooledModel
from pyspacrt.tails.sides import chi_square_log_tails, normal_log_pvalues

FEWEST_GENES = 4
_FEWEST_CELLS = 5
_MOST_PROGRAMMES, _GENES_AT_ONCE = 12, 16
_SAMPLED_CELLS, _COMPARED_CELLS = 2000, 600
"""Those that give the programmes, and those whose angles are measured."""
_NOISE_FACTORS = np.geomspace(0.1, 30, 12)
_NOISE_CHANCES = special.softmax(-0.5 * (np.log(_NOISE_FACTORS) + 0.5) ** 2)
"""Guides differ in how noisy they are: log-normally, with a mean of 1. One in a hundred has six times the mean."""


class Profiles(NamedTuple):
    """The genes that are looked at."""

    counts: GeneCounts
    weights: np.ndarray
    """A gene with few counts can show little, and weighs less."""
    depth: np.ndarray
    """Of each cell."""


class ControlGuides(NamedTuple):
    """The columns of the targets' matrix that measure guide noise."""

    columns: np.ndarray
    shares: np.ndarray
    """For each column of that matrix, the share of one guide's noise that its mean has."""
    is_held_out: sparse.csr_array
    """Its columns x the control guides: those that it is made of, and so is not judged by."""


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
    guides: ControlGuides | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Targets x programmes; and for each target, that of all other directions. NaN where there is no test."""
    model = _linear_model(covariates, genes.depth, controls)
    sums = _Sums(model, targets)
    comparable = rng.permutation(np.flatnonzero(model.is_comparable))
    references = comparable[model.is_reference[comparable]]
    compared = references[: min(_COMPARED_CELLS, comparable.size // 2)]
    # Other cells give the programmes, which would otherwise hide part of these cells' angles.
    sampled = comparable[~np.isin(comparable, compared)][:_SAMPLED_CELLS]
    programmes = _programmes(genes, covariates, sampled)
    totals, scores, squares, compared_cells = _one_pass(genes, model, sums, programmes, compared)

    # What lies along the programmes is taken out of the cells' and the targets' squared lengths.
    squares = sums.error_squares(np.maximum(squares - _squared_lengths(scores), 0))
    lengths = _squared_lengths(totals.astype(float)) - _squared_lengths(totals @ programmes)
    angles = _angle_moments(compared_cells - scores[compared] @ programmes.T)
    is_testable = (sums.sizes >= _FEWEST_CELLS) & (sums.unit_variances > 0.01 * sums.sizes)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = np.column_stack([_along_programme(column, model, sums, guides) for column in scores.T])
        elsewhere = _in_other_directions(lengths, squares, angles, sums, guides)
    return np.where(is_testable[:, None], along, np.nan), np.where(is_testable, elsewhere, np.nan)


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
    """Genes x programmes, orthonormal. They are found without the cells' targets."""
    model = _linear_model(covariates.take(rows), genes.depth[rows], None)
    cells = np.vstack([residuals.copy() for _, residuals in _residuals(genes, model, rows)])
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


def _along_programme(scores: np.ndarray, model: PooledModel, sums: _Sums, guides: ControlGuides | None) -> np.ndarray:
    """The scores' ranks are put on a normal scale, so that a few cells in a rare state cannot skew a sum."""
    n = scores.size
    values = np.empty((n, 1))
    values[np.argsort(scores), 0] = special.ndtri((np.arange(n) + 0.5) / n)
    residuals = (values - model.means(model.coefficients(values)))[:, 0]
    squares = sums.error_squares(residuals**2)
    # The target's cells count as at least as spread as the others.
    if_all_alike = sums.unit_variances * squares[model.is_reference].mean()
    variances = np.maximum(sums.variances(squares), if_all_alike)
    chi_squares = (sums.members @ residuals) ** 2 / variances
    inflations = _inflations(chi_squares, np.full(chi_squares.size, 2.0), variances, sums.sizes, guides)
    z = np.sqrt(chi_squares / inflations)
    return _averaged(normal_log_pvalues(z.ravel(), "two-sided").reshape(z.shape))


def _in_other_directions(
    lengths: np.ndarray,
    squares: np.ndarray,
    angles: tuple[float, float, float],
    sums: _Sums,
    guides: ControlGuides | None,
) -> np.ndarray:
    """A squared length over its mean is 1 plus a sum over pairs of cells. A chi-square law is matched to its skew."""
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
    # One large eigenvalue among small ones gives a longer tail than the skew shows, so the skew is doubled.
    freedom = np.maximum(8 * variances**3 / (2 * third) ** 2, 1)
    inflations = _inflations(ratios, variances, means, sums.sizes, guides)
    chi_squares = freedom + (ratios / inflations - 1) * np.sqrt(2 * freedom / variances)
    return _averaged(chi_square_log_tails(np.maximum(chi_squares, 0), freedom))


def _inflations(
    ratios: np.ndarray, variances: np.ndarray, means: np.ndarray, sizes: np.ndarray, guides: ControlGuides | None
) -> np.ndarray:
    """Noise factors x targets: the mean of a ratio when guides differ by chance as the control guides do.

    Without noise, `ratios` are squared sums over their `means`, and have these `variances`.
    """
    if guides is None:
        return np.ones((1, ratios.size))
    # A unit of noise adds this much to a ratio.
    sensitivity = sizes**2 / means
    controls = guides.columns
    estimates = np.nan_to_num((ratios[controls] - 1) / sensitivity[controls])
    precisions = sensitivity[controls] ** 2 / variances[controls]
    weights = np.nan_to_num(precisions * (means[controls] > 0))
    # Each target gets the weighted mean of the estimates of the control guides that are no part of it.
    terms = np.column_stack([np.ones(controls.size), weights, weights * estimates])
    count, total_weight, total = (terms.sum(axis=0) - guides.is_held_out @ terms).T
    # Its standard error is added, since a few guides can miss much noise by chance.
    noise = np.maximum(total / total_weight + total_weight**-0.5, 0)
    noise = np.where(count >= FEWEST_GUIDES - 1, noise, 0)
    return 1 + np.outer(_NOISE_FACTORS, guides.shares * sensitivity * noise)


def _averaged(log_tails: np.ndarray) -> np.ndarray:
    """Over the noise factors, if there are several."""
    chances = _NOISE_CHANCES[:, None] if len(log_tails) > 1 else 1
    return np.minimum(special.logsumexp(log_tails, axis=0, b=chances), 0)
