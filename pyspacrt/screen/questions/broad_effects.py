"""A multivariate test of whether a target changes many genes a little. See "Targets" in docs/screen_methods.md.

Each cell has a profile: a vector of its best-measured genes' scaled log expression, less their least-squares fit on the
covariates (see `profiles`). That fit is on the *reference* cells: the controls, or without those all the cells. The sum
of the profiles of a target's cells is

    T = sum_j w_j e_j    over all the cells j,

where e_j is the cell's vector of errors about the true regression, and w is the target's indicator less its fit on the
covariates. Under the null hypothesis the e_j have the mean 0. T gets

- a z test along each of a few *programmes*, the principal components, along which the genes are most correlated; and
- one test of its squared length |T|^2 in all other directions, as in Bai and Saranadasa (1996). The cells' squared
  lengths set that statistic's mean, and the angles between reference cells set its variance and skewness. Its null
  distribution is the shifted and scaled chi-square with those three moments.

The z tests allow for the random effects of guides and samples. The other test allows for those of guides, and is not
made where samples have them. `target_facts` combines the p-values, by Simes's method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.noise.moderation import moderated_log_tails
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.preparation.pooled_model import PooledModel
from pyspacrt.screen.questions.profiles import Profiles, linear_model, principal_components, profile_tiles
from pyspacrt.tails.sides import normal_log_pvalues

FEWEST_GENES = 4
"""A screen with fewer genes gets no such test."""
_FEWEST_CELLS = 5
"""A target with fewer cells gets no test."""
_LEAST_UNEXPLAINED = 0.01
"""A target gets no test if its sum of w^2 is under this share of its cells, since the covariates then absorb it."""
_SAMPLED_VALUES = 4_000_000
"""The programmes are estimated from at most this many values: sampled cells times genes."""
_ANGLE_CELLS = 600
"""The most cells whose angles are measured."""
_LEAST_RESIDUAL_SHARE = 0.1
"""A floor on 1 - leverage."""
_LEAST_SHARE_IN_PAIRS = 0.1
"""A floor on 1 - sum s^2 / M^2 in `_in_other_directions`, which nears 0 where one cell dominates a target."""
_TINY = 1e-300


class _Sums:
    """The weights w of each target's sum of residuals, sum_j w_j e_j. `targets` is cells x targets.

    With the target's indicator x, the design Z, and r_j = 1 for the cells that the `model` is fitted on,

        w_j = x_j - r_j f_j,    where  f_j = z_j' (Z' Z)^+ Z' x  and  Z' Z  is over those cells,
        w_j^2 = r_j f_j^2 + x_j (1 - 2 r_j f_j).

    w is dense, but the first part of w^2 is a quadratic form and the second is sparse, so it is never formed.
    """

    def __init__(self, model: PooledModel, targets: sparse.csc_array) -> None:
        self._model = model
        self._leverage = model.leverages()
        self.members = model.comparable_members(targets)
        """Targets x cells: x, without the cells that the model cannot predict."""
        self.sizes = self.members.sum(axis=1)
        self._fits = model.exposures(self.members.T) @ model.inverse
        """Targets x coefficients: those of f."""
        fitted = model.rates(self._fits, self.members)
        fitted *= model.is_reference[self.members.indices]
        self._member_weights = _with_values(self.members, 1 - 2 * fitted)
        """Targets x cells: the sparse part of w^2."""

    def error_squares(self, residual_squares: np.ndarray) -> np.ndarray:
        """Estimate each cell's squared error from its squared residual.

        In a reference cell, a residual with leverage h is smaller than its error, and its square is divided by 1 - h,
        as in the HC2 estimator. In any other, it also holds the error of the fit, so h times the reference cells' mean
        squared error is taken off.
        """
        is_reference = self._model.is_reference
        inside = residual_squares / np.maximum(1 - self._leverage, _LEAST_RESIDUAL_SHARE)
        error_of_fit = self._leverage * inside[is_reference].mean()
        outside = np.maximum(residual_squares - error_of_fit, 0)
        return np.where(is_reference, inside, outside)

    def variances(self, error_squares: np.ndarray) -> np.ndarray:
        """For each target, sum_j w_j^2 error_squares_j: the sandwich estimate of its sum's variance."""
        gram = self._model.gram(error_squares * self._model.is_reference)
        from_fit = np.sum(self._fits @ gram * self._fits, axis=1)
        return self._member_weights @ error_squares + from_fit

    @cached_property
    def unit_variances(self) -> np.ndarray:
        """For each target, sum_j w_j^2."""
        return self.variances(np.ones(self._leverage.size))


class _ProfileSums(NamedTuple):
    """What one pass over the profiles leaves."""

    totals: np.ndarray
    """Targets x genes: the sum T of each target's profiles."""
    scores: np.ndarray
    """Cells x programmes: each profile's coordinates along them."""
    squared_lengths: np.ndarray
    """Of each cell's profile."""
    angle_profiles: np.ndarray
    """The cells whose angles are measured x genes."""


class _AngleMoments(NamedTuple):
    """Means of the cosines c_jk between the profiles of distinct cells."""

    mean_square: float
    mean_cube: float
    triangles: float
    """The mean of c_jk c_kl c_lj."""


class BroadEffects(NamedTuple):
    """The tests, with NaN where there is none; and how the genes are correlated, for `whole_effects`."""

    along: np.ndarray
    """Targets x programmes of log p-values."""
    elsewhere: np.ndarray
    """Each target's log p-value for all other directions."""
    mean_squared_correlation: float
    """tr(Sigma^2) / tr(Sigma)^2, for the covariance Sigma of the cells' profiles."""
    share_along: np.ndarray
    """For each target, t' Sigma t / tr(Sigma), where t is the direction of its sum."""


def broad_effects(
    genes: Profiles,
    covariates: Covariates,
    controls: np.ndarray | None,
    targets: sparse.csc_array,
    noise: TargetNoise,
    control_guides: np.ndarray,
) -> BroadEffects:
    """Test each target along the programmes, and in all other directions.

    `targets` is cells x targets, and `controls` is None for a comparison with all
    the cells. `control_guides` has the indices of the non-targeting guides among the targets, whose differences measure
    the guides' random effects. A few samples cannot show how their random effects are spread over all directions. So
    where `noise` has those, which makes samples the units of replication, there is no test of the other directions.
    """
    model = linear_model(covariates, genes.depth, controls)
    sums = _Sums(model, targets)
    angle_cells, programme_cells = _split_cells(genes, model)
    programmes = principal_components(genes, covariates, programme_cells)
    summed = _one_pass(genes, model, sums, programmes, angle_cells)

    # What lies along the programmes is taken out of the cells' and the targets' squared lengths, and of the angles.
    residual_squares = np.maximum(summed.squared_lengths - _squared_lengths(summed.scores), 0)
    cell_squares = sums.error_squares(residual_squares)
    target_squares = _squared_lengths(summed.totals.astype(float)) - _squared_lengths(summed.totals @ programmes)
    angles = _angle_moments(summed.angle_profiles - summed.scores[angle_cells] @ programmes.T)

    is_testable = (sums.sizes >= _FEWEST_CELLS) & (sums.unit_variances > _LEAST_UNEXPLAINED * sums.sizes)
    with np.errstate(divide="ignore", invalid="ignore"):
        along = _along_programmes(summed.scores, model, sums, noise)
        elsewhere = _in_other_directions(target_squares, cell_squares, angles, sums, noise, control_guides)
    cells_are_units = noise.samples is None
    along = np.where(is_testable[:, None], along, np.nan)
    elsewhere = np.where(is_testable & cells_are_units, elsewhere, np.nan)
    return BroadEffects(along, elsewhere, *_correlations(summed, programmes, angles))


def _correlations(summed: _ProfileSums, programmes: np.ndarray, angles: _AngleMoments) -> tuple[float, np.ndarray]:
    """The last two fields of `BroadEffects`. The variance off the programmes is spread as the cells' angles say."""
    shares = np.sum(summed.scores**2, axis=0, dtype=float) / max(summed.squared_lengths.sum(), _TINY)
    rest = max(1 - shares.sum(), 0)
    squared_cosines = (summed.totals @ programmes) ** 2 / np.maximum(_squared_lengths(summed.totals), 1e-30)[:, None]
    off_programmes = (1 - squared_cosines.sum(axis=1)) * rest * angles.mean_square
    return shares @ shares + rest**2 * angles.mean_square, squared_cosines @ shares + off_programmes


def _split_cells(genes: Profiles, model: PooledModel) -> tuple[np.ndarray, np.ndarray]:
    """Two random sets of cells: reference cells whose angles are measured, and cells that give the programmes.

    They share no cell, since programmes that were fitted to the first would hide part of their angles.
    """
    comparable = genes.shuffled[model.is_comparable[genes.shuffled]]
    references = comparable[model.is_reference[comparable]]
    angle_cells = references[: min(_ANGLE_CELLS, comparable.size // 2)]
    others = comparable[~np.isin(comparable, angle_cells)]
    return angle_cells, others[: _SAMPLED_VALUES // genes.weights.size]


def _one_pass(
    genes: Profiles, model: PooledModel, sums: _Sums, programmes: np.ndarray, angle_cells: np.ndarray
) -> _ProfileSums:
    """Make the profiles a few genes at a time, and keep only what the tests need. `programmes` is genes x those.

    A cell's score and its squared length are sums over the genes, so each tile adds to them. The values that are
    `left_out` are set to 0, which is what they are expected to be without an effect.
    """
    n_genes, n_programmes = programmes.shape
    n_cells = genes.depth.size
    totals = np.empty((sums.sizes.size, n_genes), np.float32)
    scores = np.zeros((n_cells, n_programmes), np.float32)
    squared_lengths = np.zeros(n_cells)
    angle_profiles = np.empty((angle_cells.size, n_genes))
    members = _with_values(sums.members, sums.members.data.astype(np.float32))

    for places, residuals in profile_tiles(genes, model):
        residuals[genes.left_out[places].nonzero()] = 0
        totals[:, places] = np.column_stack([members @ of_gene for of_gene in residuals])
        scores += residuals.T @ programmes[places]
        squared_lengths += np.einsum("ij,ij->j", residuals, residuals)
        angle_profiles[:, places] = residuals[:, angle_cells].T
    return _ProfileSums(totals, scores, squared_lengths, angle_profiles)


def _with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """The matrix with other values in its entries. It shares the indices, which at high MOI are large."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.sum(rows**2, axis=1)


def _angle_moments(profiles: np.ndarray) -> _AngleMoments:
    """Average over all ordered pairs, and triples, of distinct cells. `profiles` is cells x genes."""
    lengths = np.linalg.norm(profiles, axis=1, keepdims=True)
    directions = profiles / np.maximum(lengths, _TINY)
    cosines = directions @ directions.T
    np.fill_diagonal(cosines, 0)

    n_cells = len(profiles)
    n_pairs = max(n_cells * (n_cells - 1), 1)
    n_triples = n_pairs * max(n_cells - 2, 1)
    return _AngleMoments(
        mean_square=np.vdot(cosines, cosines) / n_pairs,
        mean_cube=np.vdot(cosines**2, cosines) / n_pairs,
        triangles=np.vdot(cosines @ cosines, cosines) / n_triples,
    )


def _along_programmes(scores: np.ndarray, model: PooledModel, sums: _Sums, noise: TargetNoise) -> np.ndarray:
    """Targets x programmes of two-sided log p-values, from cells x programmes of `scores`.

    z is a target's sum of residuals over its standard error, by the larger of the sandwich and the pooled variance.
    The pooled one is sum w^2 times the reference cells' mean squared error.
    Each p-value is then widened for the random effects of guides and samples.
    """
    n_cells, n_programmes = scores.shape
    residuals = np.empty((n_programmes, n_cells), np.float32)
    z = np.empty((n_programmes, sums.sizes.size))
    for place in range(n_programmes):
        values = scores[:, [place]].astype(float)
        fitted = model.means(model.coefficients(values))
        residual = (values - fitted)[:, 0]
        residuals[place] = residual

        error_squares = sums.error_squares(residual**2)
        sandwich = sums.variances(error_squares)
        # A target that lacks the usual few cells in a rare state has both a shifted sum and too little spread, so
        # the sandwich alone would overstate its z.
        pooled = sums.unit_variances * error_squares[model.is_reference].mean()
        variance = np.maximum(sandwich, pooled)
        z[place] = np.nan_to_num(sums.members @ residual / np.sqrt(variance))

    # The noise model takes a flat list of tests, each in units of the variance that its cells explain.
    programme, target = np.indices(z.shape).reshape(2, -1)
    flat_z = z.ravel()
    noise_of_tests = noise.of_responses(residuals, programme, target, np.zeros(z.size))
    cell_log_pvalues = normal_log_pvalues(flat_z, "two-sided")
    widened = noise_of_tests.widened(cell_log_pvalues, flat_z, np.ones(z.size), "two-sided")
    return widened.log_pvalue.reshape(z.shape).T


def _in_other_directions(
    target_squares: np.ndarray,
    cell_squares: np.ndarray,
    angles: _AngleMoments,
    sums: _Sums,
    noise: TargetNoise,
    control_guides: np.ndarray,
) -> np.ndarray:
    """Each target's log p-value for its squared length |T|^2, which is in `target_squares`.

    All lengths and angles are without the part along the programmes. With the cells' squared lengths s_j = |e_j|^2 in
    `cell_squares`, |T|^2 has the null mean M = sum_j w_j^2 s_j. With the cosines c_jk between cells, its ratio to M is

        R = 1 + sum over j != k of w_j w_k sqrt(s_j s_k) c_jk / M.

    In the sums below, w is taken as 1 in the target's cells and 0 in the others:

        Var R            = 2 E[c^2] (1 - sum s^2 / M^2)
        third cumulant   = 8 E[c_jk c_kl c_lj] + 4 E[c^3] (sum s^1.5)^2 / M^3,  approximately.

    The chi-square with nu = 8 (Var R)^3 / (third cumulant)^2 degrees of freedom has the same skewness (Pearson's
    three-moment approximation). R is divided by its *inflation*, the mean that it has with the guides' random effects,
    and then shifted and scaled to that chi-square. The inflation is an estimate, so the tail is that of an F test.
    """
    means = sums.variances(cell_squares)
    ratios = target_squares / means

    # A cell makes no pair with itself.
    share_in_pairs = 1 - sums.members @ cell_squares**2 / means**2
    share_in_pairs = np.maximum(share_in_pairs, _LEAST_SHARE_IN_PAIRS)
    variances = 2 * angles.mean_square * share_in_pairs

    # The third cumulant comes from triangles of cells, and from single pairs cubed. By the Cauchy-Schwarz inequality,
    # the true mean over triangles is at least the square of the mean square.
    from_triangles = 8 * max(angles.triangles, angles.mean_square**2)
    cubed_lengths = sums.members @ cell_squares**1.5
    from_pairs = 4 * max(angles.mean_cube, 0) * cubed_lengths**2 / means**3
    third_cumulants = from_triangles + from_pairs
    freedom = np.maximum(8 * variances**3 / third_cumulants**2, 1)

    # A chi-square over its 2 / Var R degrees of freedom has the mean and the variance of R.
    extra = noise.of_chi_squares(ratios, 2 / variances, control_guides)
    inflation = 1 + extra.variance
    stretch = np.sqrt(2 * freedom / variances)
    chi_squares = freedom + (ratios / inflation - 1) * stretch
    # A relative error in the inflation moves the chi-square by `stretch` times as much. Relative to its mean,
    # `freedom`, the squared error so grows by (stretch / freedom)^2 = 2 / (freedom Var R).
    relative_uncertainty = extra.uncertainty / inflation**2 * 2 / (freedom * variances)
    return moderated_log_tails(np.maximum(chi_squares, 0), freedom, relative_uncertainty)
