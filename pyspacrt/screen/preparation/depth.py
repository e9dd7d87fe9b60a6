"""Robust size factors: a depth for each cell that no perturbation can move. See "Depth" in docs/screen_methods.md.

A cell's total UMIs fall when a target lowers abundant genes, and all other genes then seem to rise. Two steps prevent
that.

1. No gene may hold much of the depth. With gene g's counts y_ig, mean m_g and dispersion eta_g, cell i has

       depth_i  proportional to  sum_g y_ig / (1 + max(eta_g, 0.1) m_g).

2. What a target still moves is put back, on the principle that most genes do not change, as in the median of ratios
   (Anders and Huber 2010). In the target's cells, gene g has the ratio r_g of its observed to its expected count. If
   their true log depth exceeds that of step 1 by a *shift* d, then an unchanged gene has

       E r_g = exp(slope_g d),

   where slope_g is the derivative of its log mean in log depth. So each gene implies a shift log(r_g) / slope_g, and d
   is estimated by the mode of those.

The second step looks at the *reference genes*. Those whose ratio is precise enough in a target's cells are that
target's *voters*. The expected counts come from a `PooledModel`, which is fitted on the *reference cells*: the control
cells, or without those all the cells. `survey` puts the steps together, and shrinks the shifts.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

from pyspacrt.kernels.pairs.tally import add_moments, add_weighted
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts, in_batches
from pyspacrt.screen.preparation.pooled_model import PooledModel

LEAST_DISPERSION = 0.1
"""The dispersion of a stable gene. As a floor, it lets no gene count for more than 10 UMIs in a typical cell."""
_LEAST_OTHER_SHARE = 0.1
"""A floor on the other genes' share of the UMIs. It bounds the correction of a dominant gene's dispersion."""
HALF_A_UMI = 0.5
"""Keeps the logarithm of a depth in bounds, where a cell has little or nothing of the genes that count."""
_TINY = 1e-300
"""A floor on denominators that can be 0."""

_MOST_VOTERS = 1000
"""The centre of this many genes' ratios has about 1/30 of the standard error of any one of them."""
FEWEST_DEPTH_GENES = 8
"""Fewer genes make no majority to trust."""
_NOISIEST_RATIO = 0.5
"""A voter's ratio has a smaller standard error than this. Any other is too skewed to be centred without bias."""
_LEAST_EXPECTED = 1e-9
"""A floor on an expected count, which the linear model can make negative."""
_SLOPE_RANGE = (0.3, 2)
"""Bounds on a gene's slope in log depth. A gene that is proportional to depth has 1."""
_LEAST_RATIO = 1e-3
"""Stands in for a ratio of 0, whose logarithm the median needs."""

_BANDWIDTH = 1.5
"""The Gaussian kernel is this many standard errors wide. A gene that is four of them from the centre keeps 3% of its
weight. For normal residuals, the mode has 86% of the efficiency of the weighted mean."""
_MEAN_SHIFT_STEPS = 12
_LARGEST_STEP = 0.2
"""A step of the search for the mode moves log depth by at most this much."""
_LEAST_INFORMATION = 1e-9
"""It gives a target without voters a vast variance, and not an infinite one."""
_OUTLYING = 3.0
"""A deviation of more standard errors than this is not put down to chance."""
_CLEAR_CHANGE = 0.2
"""A changed gene's log ratio is this far from the mode. Smaller differences are common between idle guides."""

_DAMPING = 0.03
"""The root of the ridge penalty on the joint shifts. It leaves alone a target that the covariates absorb."""
_SOLVER_TOLERANCE = 1e-10
_TARGETS_AT_ONCE = 256


class WeightedDepth(NamedTuple):
    """The depth of step 1, and the genes' moments from which its weights came."""

    depth: np.ndarray
    """For each stored cell: every cell of the input, whether or not it passes QC."""
    means: np.ndarray
    """Each gene's mean count."""
    dispersions: np.ndarray
    """For each gene, a moment estimate of the eta in Var = mean (1 + eta mean)."""

    @property
    def precision(self) -> np.ndarray:
        """Of the log of each gene's count in one cell: mean^2 / Var, by the delta method."""
        return self.means / (1 + self.dispersions * self.means)

    def best_measured(self, among: np.ndarray | None = None) -> np.ndarray:
        """The sorted indices of up to _MOST_VOTERS genes of the highest nonzero precision, of all or those `among`."""
        genes = np.arange(self.means.size) if among is None else among
        precision = self.precision[genes]
        n_voters = min(_MOST_VOTERS, np.count_nonzero(precision))
        best_first = np.argsort(-precision, kind="stable")
        return np.sort(genes[best_first[:n_voters]])


def weighted_depth(genes: GeneBlock, umis: np.ndarray) -> WeightedDepth:
    """Step 1: each cell's sum of counts, with the weight 1 / (1 + eta mean) for each gene.

    Those weights are mean / Var, which give the sum its least relative variance. In them, eta is floored at
    LEAST_DISPERSION; the dispersions that are returned are not.

    `umis` has each stored cell's plain total u, and the depths are scaled to add up to the same. A gene with the share
    s of all UMIs is expected to have s u_i in cell i, so by the method of moments its dispersion is

        eta = (sum_i (y_i - s u_i)^2 / (1 - s)^2 - sum_i y_i) / sum_i (s u_i)^2.
    """
    umis = np.ascontiguousarray(umis)  # Another layout would be compiled anew.
    depth = np.zeros(umis.size)
    means = np.zeros(genes.size)
    dispersions = np.zeros(genes.size)
    total_umis = max(umis.sum(), 1)
    umi_squares = max(umis @ umis, 1)

    for batch, pieces in in_batches(genes):
        # For each gene of the batch, the sums over the cells of y, y^2 and y u.
        moments = np.zeros((3, batch.size))
        for piece in pieces:
            add_moments(*piece, umis, moments)
        counts, count_squares, products = moments

        share = counts / total_umis
        mean_squares = share**2 * umi_squares
        residual_squares = count_squares - 2 * share * products + mean_squares
        # A gene is part of the total that it is compared with, which hides some of its scatter.
        residual_squares /= np.maximum(1 - share, _LEAST_OTHER_SHARE) ** 2
        beyond_poisson = np.maximum(residual_squares - counts, 0)
        dispersions[batch] = beyond_poisson / np.maximum(mean_squares, _TINY)
        means[batch] = counts / umis.size

        floored_dispersions = np.maximum(dispersions[batch], LEAST_DISPERSION)
        weights = 1 / (1 + floored_dispersions * means[batch])
        for piece in pieces:
            add_weighted(*piece, weights, depth)

    depth *= total_umis / max(depth.sum(), _TINY)
    # A cell that has only the noisiest genes would have next to no depth.
    depth = np.where(umis > 0, np.maximum(depth, HALF_A_UMI), 0)
    return WeightedDepth(depth, means, dispersions)


class DepthShifts(NamedTuple):
    """For each target, what its genes' ratios to the controls say of the shift in its cells' log depth."""

    mode: np.ndarray
    """The shift that most genes agree on."""
    variance: np.ndarray
    """Of the mode. It is vast where no gene could take part."""
    mean: np.ndarray
    """The genes' weighted mean shift. It is Winsorised, so that a few strong effects do not move it."""
    changed_share: np.ndarray
    """The share of the voters that clearly differ from the mode, among those precise enough to show it."""

    def shrunk(self, prior_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of each shift, under the prior N(0, prior_variance)."""
        shrinkage = prior_variance / (prior_variance + self.variance)
        return shrinkage * self.mode, shrinkage * self.variance


def estimate_shifts(
    reference_genes: GeneCounts,
    dispersions: np.ndarray,
    model: PooledModel,
    targets: sparse.csc_array,
    fewest: int = FEWEST_DEPTH_GENES,
) -> DepthShifts:
    """Each target's shift in log depth, from the ratios of observed to expected counts in its cells.

    `dispersions` are those genes', `model` gives the expected counts, and `targets` is cells x targets. A target gets
    the shift 0 unless it has at least `fewest` voters. With its cells' depths t, a gene that is expected to have the
    total E in them has

        Var(ratio) = 1 / E + eta sum t^2 / (sum t)^2,    slope = 1 + b sum t / E.

    The slope follows from the model's mean for a cell, t (b log t + the covariates' terms).
    """
    members = model.comparable_members(targets)
    n_targets = members.shape[0]
    observed = np.empty((n_targets, dispersions.size), np.float32)
    coefficients = np.empty((len(model.inverse), dispersions.size))
    for genes, counts in reference_genes.tiles():
        observed[:, genes] = members @ counts
        coefficients[:, genes] = model.coefficients(counts)
    of_log_depth = coefficients[-1]

    exposures = model.exposures(members.T)
    total_depths = np.maximum(members @ model.depth, _TINY)
    # One over the number of equally deep cells that the target's are worth.
    inverse_sizes = members @ model.depth**2 / total_depths / total_depths
    # A target with some share of the reference cells' depth pulls the fit towards itself, which hides that share of its
    # changes.
    depth_in_reference = members @ (model.depth * model.is_reference)
    visible_shares = 1 - depth_in_reference / max(model.depth @ model.is_reference, 1)

    fields = np.empty((len(DepthShifts._fields), n_targets))
    for start in range(0, n_targets, _TARGETS_AT_ONCE):
        part = slice(start, start + _TARGETS_AT_ONCE)
        expected = np.maximum(exposures[part] @ coefficients, _LEAST_EXPECTED)
        ratios = observed[part] / expected
        errors = np.sqrt(1 / expected + np.outer(inverse_sizes[part], dispersions))
        slopes = 1 + np.outer(total_depths[part], of_log_depth) / expected
        slopes = np.clip(slopes, *_SLOPE_RANGE)
        fields[:, part] = _mean_shift(ratios, errors, slopes, fewest, visible_shares[part, None])
    return DepthShifts(*fields)


def _mean_shift(
    ratios: np.ndarray, errors: np.ndarray, slopes: np.ndarray, fewest: int, visible_share: np.ndarray | float = 1.0
) -> DepthShifts:
    """The shift in log depth that most genes' ratios agree on: their mode, by the mean-shift algorithm.

    The `ratios`, their standard `errors` and their `slopes` in log depth are targets x genes. `visible_share` is, for
    each target (as a column), the part of a true log fold change that shows in its ratios.

    A shift d multiplies a gene's expected count by exp(slope d), which leaves the standardised residual

        z = 2 (sqrt(ratio exp(-slope d)) - 1) / error + error / 4.

    The square root makes a count's scatter nearly symmetric, and error / 4 undoes its bias. z falls with d at about the
    rate s = slope / error, the *sensitivity*. With the kernel weights k = exp(-z^2 / (2 bandwidth^2)), each step adds
    sum k s z / sum k s^2 to d, where the sums are over the voters. So the search climbs from the median to the nearest
    mode, whose variance is taken as 1 / sum k s^2.
    """
    is_voter = errors < _NOISIEST_RATIO
    is_voter &= is_voter.sum(axis=1, keepdims=True) >= fewest
    centre = _median_shifts(ratios, slopes, is_voter)
    root_ratios = np.sqrt(ratios)
    sensitivity = is_voter * slopes / errors

    for _ in range(_MEAN_SHIFT_STEPS):
        z = 2 * (root_ratios * np.exp(-slopes * centre / 2) - 1) / errors + errors / 4
        weights = sensitivity * np.exp(-0.5 * (z / _BANDWIDTH) ** 2)
        score = np.sum(weights * z, axis=1, keepdims=True)
        information = np.sum(weights * sensitivity, axis=1, keepdims=True)
        information = np.maximum(information, _LEAST_INFORMATION)
        centre += np.clip(score / information, -_LARGEST_STEP, _LARGEST_STEP)
    mode = centre[:, 0]

    # One more step, with Winsorised residuals and without the kernel, leads from the mode to the mean.
    winsorised_score = np.sum(sensitivity * z.clip(-_OUTLYING, _OUTLYING), axis=1)
    full_information = np.maximum(np.sum(sensitivity**2, axis=1), _LEAST_INFORMATION)
    return DepthShifts(
        mode=mode,
        variance=1 / information[:, 0],
        mean=mode + winsorised_score / full_information,
        changed_share=_changed_shares(z, errors, is_voter, _CLEAR_CHANGE * visible_share),
    )


def _median_shifts(ratios: np.ndarray, slopes: np.ndarray, is_voter: np.ndarray) -> np.ndarray:
    """Targets x 1: the upper median of log(ratio) / slope over each target's voters, or 0 without any."""
    implied = np.log(np.maximum(ratios, _LEAST_RATIO)) / slopes
    # The other genes sort last.
    implied = np.where(is_voter, implied, np.inf)
    middle = is_voter.sum(axis=1, keepdims=True) // 2
    medians = np.take_along_axis(np.sort(implied, axis=1), middle, axis=1)
    return np.where(np.isfinite(medians), medians, 0)


def _changed_shares(
    z: np.ndarray, errors: np.ndarray, is_voter: np.ndarray, clear_change: np.ndarray | float
) -> np.ndarray:
    """For each target, the share of changed genes among those that could show a change. Arrays are targets x genes.

    A voter has changed if it is both _OUTLYING standard errors and `clear_change` in log ratio from the mode. It could
    show a change if it has changed, or if its standard error is under `clear_change`. The share is out of at least
    FEWEST_DEPTH_GENES genes.
    """
    is_outlying = np.abs(z) > _OUTLYING
    is_large = np.abs(z) * errors > clear_change
    is_changed = is_voter & is_outlying & is_large
    is_precise = is_voter & (errors < clear_change)
    could_show = is_precise | is_changed
    return is_changed.sum(axis=1) / np.maximum(could_show.sum(axis=1), FEWEST_DEPTH_GENES)


def squared_moves(values: np.ndarray, model: PooledModel, targets: sparse.csc_array) -> np.ndarray:
    """For each target, the square of its effect on `values`, or 0 as far as chance explains it.

    `values` has an entry for each cell, and `targets` is cells x targets. The effect is the mean residual of the
    target's cells under `model`. The result is max(effect^2 - (_OUTLYING standard errors)^2, 0). With log depth as the
    values, it is the prior variance of the shift in `Survey.borrowed_depth`.
    """
    fitted = model.means(model.coefficients(values[:, None]))
    residuals = values - fitted[:, 0]
    members = model.comparable_members(targets)
    sizes = np.maximum(members.sum(axis=1), 1)
    effects = members @ residuals / sizes

    cell_variance = residuals[model.is_reference].var()
    variances = cell_variance * (1 / sizes + 1 / model.is_reference.sum())
    return np.maximum(effects**2 - _OUTLYING**2 * variances, 0)


def joint_shifts(marginal: np.ndarray, targets: sparse.csc_array, model: PooledModel) -> np.ndarray:
    """The targets' shifts in log depth that together give these `marginal` ones, each of which was estimated alone.

    The two differ because targets may share cells, and be among the reference cells. To first order,

        marginal = (overlap - absorbed) joint.

    overlap[k, l] is the share of target k's depth that lies in cells with target l. absorbed[k, l] is how far a unit
    shift of l raises the log of the counts that the model expects of k. The system is solved by ridge regression, for
    the targets whose marginal shift is not 0. `targets` is cells x targets.
    """
    shifts = np.zeros(marginal.size)
    moved = np.flatnonzero(marginal)
    if moved.size == 0:
        return shifts
    cells = model.comparable_members(targets[:, moved]).T
    total_depths = (cells.T @ model.depth)[:, None]

    # Both matrices are targets x targets, so they are kept as products and never formed.
    depth_shares = sparse.csr_array(cells.T * model.depth / total_depths)
    overlap = aslinearoperator(depth_shares) @ aslinearoperator(cells)
    into_fit = model.exposures(cells * model.is_reference[:, None]).T
    out_of_fit = model.exposures(cells) @ model.inverse / total_depths
    absorbed = aslinearoperator(out_of_fit) @ aslinearoperator(into_fit)

    solution = lsqr(overlap - absorbed, marginal[moved], damp=_DAMPING, atol=_SOLVER_TOLERANCE, btol=_SOLVER_TOLERANCE)
    shifts[moved] = solution[0]
    return shifts
