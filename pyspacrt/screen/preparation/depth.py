"""A depth that no effect can move. See docs/screen_methods.md.

A cell's total UMIs fall when a target lowers abundant genes, and all other genes then seem to rise. So no gene may hold
much of the depth, and what a target still moves is put back, on the principle that most genes do not change.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

from pyspacrt.kernels.pairs.tally import add_moments, add_weighted
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts, in_batches
from pyspacrt.screen.preparation.pooled_model import PooledModel

LEAST_DISPERSION = 0.1
"""That of a steady gene. As a floor, it lets no gene count for more than 10 UMIs in a typical cell."""
_MOST_VOTERS = 1000
"""The centre of this many genes' ratios is 30 times as precise as any one of them."""
FEWEST_VOTERS = 8
"""Fewer genes make no majority to trust."""
_NOISIEST_VOTE = 0.5
"""A ratio with a larger relative error is too skewed to be centred without bias."""
_BANDWIDTH = 1.5
"""In standard errors. A gene that is four of them from the centre keeps 3% of its vote, at 86% of full efficiency."""
_OUTLYING = 3.0
"""In standard errors."""
_CLEAR_CHANGE = 0.2
"""In log ratio; smaller differences are common between guides that do nothing."""
_TARGETS_AT_ONCE = 256


class WeightedDepth(NamedTuple):
    depth: np.ndarray
    """For each stored cell."""
    means: np.ndarray
    dispersions: np.ndarray
    """For each gene, about the eta in Var = mean (1 + eta mean)."""

    @property
    def precision(self) -> np.ndarray:
        """Of the log of each gene's count in one cell."""
        return self.means / (1 + self.dispersions * self.means)

    def voters(self, among: np.ndarray | None = None) -> np.ndarray:
        """The genes whose ratios are the most precise, of all or of these."""
        genes = np.arange(self.means.size) if among is None else among
        precision = self.precision[genes]
        return np.sort(genes[np.argsort(-precision, kind="stable")[: min(_MOST_VOTERS, np.count_nonzero(precision))]])


def weighted_depth(genes: GeneBlock, umis: np.ndarray) -> WeightedDepth:
    """Each cell's UMIs, where a gene's weigh 1 / (1 + eta mean). That is also the most precise such sum."""
    umis = np.ascontiguousarray(umis)  # Another layout would be compiled anew.
    depth = np.zeros(umis.size)
    means, dispersions = np.zeros((2, genes.size))
    total, squares = max(umis.sum(), 1), max(umis @ umis, 1)
    for batch, pieces in in_batches(genes):
        moments = np.zeros((3, batch.size))
        for piece in pieces:
            add_moments(*piece, umis, moments)
        counts, count_squares, products = moments
        share = counts / total
        scatter = count_squares - 2 * share * products + share**2 * squares
        # A gene is part of the total that it is compared with, which hides some of its own scatter.
        scatter /= np.maximum(1 - share, 0.1) ** 2
        means[batch] = counts / umis.size
        dispersions[batch] = np.maximum(scatter - counts, 0) / np.maximum(share**2 * squares, 1e-300)
        weights = 1 / (1 + np.maximum(dispersions[batch], LEAST_DISPERSION) * means[batch])
        for piece in pieces:
            add_weighted(*piece, weights, depth)
    depth *= total / max(depth.sum(), 1e-300)
    # Half a UMI keeps the logarithm in bounds for a cell that has only the noisiest genes.
    return WeightedDepth(np.where(umis > 0, np.maximum(depth, 0.5), 0), means, dispersions)


class Votes(NamedTuple):
    """For each target, what its genes' ratios to the controls say of the shift in its cells' log depth."""

    mode: np.ndarray
    variance: np.ndarray
    """Of the mode. It is vast where no gene could vote."""
    mean: np.ndarray
    """Winsorised, so that a few strong effects do not move it."""
    changed_share: np.ndarray
    """Of the genes that could show it, the share that clearly differ from the mode."""

    def shrunk(self, prior_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of the shift, under a centred normal prior."""
        kept = prior_variance / (prior_variance + self.variance)
        return kept * self.mode, kept * self.variance


def tally(
    voters: GeneCounts,
    dispersions: np.ndarray,
    model: PooledModel,
    targets: sparse.csc_array,
    fewest: int = FEWEST_VOTERS,
) -> Votes:
    """`targets` is cells x targets, and `dispersions` are the voters'. It takes the `fewest` genes to make a vote."""
    members = model.comparable_members(targets)
    observed = np.empty((members.shape[0], dispersions.size), np.float32)
    coefficients = np.empty((len(model.inverse), dispersions.size))
    for genes, counts in voters.tiles():
        observed[:, genes] = members @ counts
        coefficients[:, genes] = model.coefficients(counts)
    exposures = model.exposures(members.T)
    sizes = np.maximum(members @ model.depth, 1e-300)
    unevenness = members @ model.depth**2 / sizes / sizes
    # A target that is part of the reference hides that share of its own changes.
    left = 1 - members @ (model.depth * model.is_reference) / max(model.depth @ model.is_reference, 1)
    found = np.empty((len(Votes._fields), sizes.size))
    for start in range(0, sizes.size, _TARGETS_AT_ONCE):
        part = slice(start, start + _TARGETS_AT_ONCE)
        expected = np.maximum(exposures[part] @ coefficients, 1e-9)
        variances = 1 / expected + np.outer(unevenness[part], dispersions)
        slopes = np.clip(1 + np.outer(sizes[part], coefficients[-1]) / expected, 0.3, 2)
        found[:, part] = _centres(observed[part] / expected, np.sqrt(variances), slopes, fewest, left[part, None])
    return Votes(*found)


def _centres(
    ratios: np.ndarray, errors: np.ndarray, slopes: np.ndarray, fewest: int, left: np.ndarray | float = 1.0
) -> Votes:
    """The shift in log depth that most genes' ratios agree on, by mean shift. All are targets x genes.

    A shift d multiplies a gene's expected count by exp(slope d). The search climbs from the median to the nearest mode.
    """
    votes = errors < _NOISIEST_VOTE
    votes &= votes.sum(axis=1, keepdims=True) >= fewest
    implied = np.where(votes, np.log(np.maximum(ratios, 1e-3)) / slopes, np.inf)
    middle = np.take_along_axis(np.sort(implied, axis=1), votes.sum(axis=1, keepdims=True) // 2, axis=1)
    centre = np.where(np.isfinite(middle), middle, 0)
    roots, leverage = np.sqrt(ratios), votes * slopes / errors
    for _ in range(12):
        # The square root makes a count's scatter nearly symmetric, and errors / 4 undoes its bias.
        z = 2 * (roots * np.exp(-slopes * centre / 2) - 1) / errors + errors / 4
        weights = leverage * np.exp(-0.5 * (z / _BANDWIDTH) ** 2)
        information = np.maximum(np.sum(weights * leverage, axis=1, keepdims=True), 1e-9)
        centre += np.clip(np.sum(weights * z, axis=1, keepdims=True) / information, -0.2, 0.2)
    is_changed = votes & (np.abs(z) > _OUTLYING) & (np.abs(z) * errors > _CLEAR_CHANGE * left)
    could_show = votes & (errors < _CLEAR_CHANGE * left) | is_changed
    to_mean = np.sum(leverage * z.clip(-_OUTLYING, _OUTLYING), axis=1) / np.maximum(np.sum(leverage**2, axis=1), 1e-9)
    changed_share = is_changed.sum(axis=1) / np.maximum(could_show.sum(axis=1), FEWEST_VOTERS)
    return Votes(centre[:, 0], 1 / information[:, 0], centre[:, 0] + to_mean, changed_share)


def squared_moves(values: np.ndarray, model: PooledModel, targets: sparse.csc_array) -> np.ndarray:
    """For each target, the square of its cells' mean residual, or 0 as far as chance explains it."""
    residuals = values - model.means(model.coefficients(values[:, None]))[:, 0]
    members = model.comparable_members(targets)
    sizes = np.maximum(members.sum(axis=1), 1)
    variances = residuals[model.is_reference].var() * (1 / sizes + 1 / model.is_reference.sum())
    return np.maximum((members @ residuals / sizes) ** 2 - _OUTLYING**2 * variances, 0)


def joint_shifts(centres: np.ndarray, targets: sparse.csc_array, model: PooledModel) -> np.ndarray:
    """The shifts that together give these centres, since targets may share cells, and be among the reference cells."""
    shifts = np.zeros(centres.size)
    moved = np.flatnonzero(centres)
    if moved.size:
        cells = model.comparable_members(targets[:, moved]).T
        sizes = (cells.T @ model.depth)[:, None]
        direct = aslinearoperator(sparse.csr_array(cells.T * model.depth / sizes)) @ aslinearoperator(cells)
        into_fit = aslinearoperator(model.exposures(cells * model.is_reference[:, None]).T)
        absorbed = aslinearoperator(model.exposures(cells) @ model.inverse / sizes) @ into_fit
        # Damping leaves alone a target that the covariates absorb.
        shifts[moved] = lsqr(direct - absorbed, centres[moved], damp=0.03, atol=1e-10, btol=1e-10)[0]
    return shifts
