"""A spike-and-slab model of off-target effects that are large and hit few genes, which no normal effect describes.

A guide's normal random effects on a gene have the variance tau^2 loading (`guide_noise`). With the probability pi it
has a further effect on the gene's log mean, from Normal(0, omega^2): the *slab*. Let d be a control guide's relative
deviation, the mean residual of its cells over the gene's mean, and v the variance of d that its cells explain. Then d
is from the mixture

    with 1 - pi:   d ~ Normal(0, v + tau^2 loading)
    with pi:       log(1 + d) ~ Normal(0, v + omega^2)

The second line leaves out tau^2 loading, except in `_refitted`, which adds its posterior mean to v.

All genes share pi and omega, which maximise the likelihood of the control guides' deviations, and are shrunk towards 0
where the evidence is weak. See "Rare off-target effects" in docs/screen_methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.control_contrasts import Deviations
from pyspacrt.screen.noise.shrinkage import TAUS, normal_log_likelihood

_CHANCES = np.geomspace(1e-4, 0.3, 9)
"""The grid of pi."""
_VARIANCES = np.geomspace(0.03, 1.5, 12) ** 2
"""The grid of omega^2."""
_ROUNDS = 3
"""How often the slab and the genes' tau are fitted in turn."""
_AIC_PENALTY = 2
"""This is the AIC's penalty for the slab's two parameters, in units of log likelihood."""
_DECISIVE_LOG_RATIO = 30
"""Past this, a ratio of densities decides its term alone. It is capped here, so that exp cannot overflow."""
_DEEPEST_FALL = -0.95
"""A floor on d in log(1 + d). A guide without a count has a d of about -1."""


class Slab(NamedTuple):
    """For each of some estimates: the chance that it holds such an effect, and the variance that it then gains."""

    chance: np.ndarray
    variance: np.ndarray


class OffTargets(NamedTuple):
    """The two parameters of the slab."""

    chance: float
    """pi"""
    variance: float
    """omega^2"""

    @classmethod
    def fit(
        cls, deviations: np.ndarray, variances: np.ndarray, log_densities: np.ndarray, weights: np.ndarray
    ) -> tuple["OffTargets", float]:
        """Maximise the likelihood over the grids. Returns the estimate, and its gain in log likelihood.

        The arrays have one shape. They hold the relative deviations, their variances and log densities without such
        effects, and their weights w, which are degrees of freedom. With R the slab's density over that one, the gain is
        sum w log(1 + pi (R - 1)). Each parameter is then refined between its grid points, but the gain is the grid's.
        """
        deviations = deviations.ravel()
        variances = variances.ravel()
        log_densities = log_densities.ravel()
        weights = weights.ravel()

        gains = np.empty((_VARIANCES.size, _CHANCES.size))
        for row, slab_variance in enumerate(_VARIANCES):
            log_ratios = _log_densities(deviations, variances + slab_variance) - log_densities
            beyond_cap = np.maximum(log_ratios - _DECISIVE_LOG_RATIO, 0)
            excess = np.expm1(log_ratios - beyond_cap)
            for column, chance in enumerate(_CHANCES):
                gains[row, column] = weights @ (np.log1p(chance * excess) + beyond_cap)

        best_row, best_column = np.unravel_index(np.argmax(gains), gains.shape)
        estimate = cls(
            chance=_peak(_CHANCES, gains[best_row]),
            variance=_peak(_VARIANCES, gains[:, best_column]),
        )
        return estimate, float(gains.max())

    def log_odds(self, deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """log(pi / (1 - pi)) plus each deviation's log density under the slab.

        That is the slab's term of the mixture over 1 - pi. Less the log density without the slab, it is the posterior
        log odds of a rare effect.
        """
        prior_log_odds = np.log(self.chance / (1 - self.chance))
        return prior_log_odds + _log_densities(deviations, variances + self.variance)

    def slab(self, loading: np.ndarray, guides: np.ndarray) -> Slab:
        """The slab of estimates that have this `loading` on the guides' effects, and average so many equal `guides`.

        One or more of k guides has an effect with the probability 1 - (1 - pi)^k. The variance is then the one that
        keeps the unconditional variance at pi omega^2 loading.
        """
        chance = -np.expm1(np.log1p(-self.chance) * guides)
        unconditional_variance = self.chance * self.variance * loading
        return Slab(chance, unconditional_variance / chance)


def fitted_off_targets(
    every: Deviations, loadings: np.ndarray, features: np.ndarray, is_typical: np.ndarray
) -> OffTargets | None:
    """Estimate the slab from `every` deviation (genes x control guides). None if there is too little evidence of one.

    `loadings` has each guide's loading on tau^2, and `features` has the genes' `shrinkage.trend_features`.

    In log likelihood, the slab must beat a screen without random effects by the BIC's penalty for two parameters, and
    normal effects alone by the AIC's. Every p-value is mixed with the slab's tail, and the first condition keeps a
    chance outlier from putting that floor under all of them. pi and omega^2 are both multiplied by the smaller of the
    two values of gain / penalty - 1, or by 1 if that is less. So they grow from 0 at the penalty to their estimates at
    twice the penalty.

    Only the guides that `is_typical` marks, which leaves out isolated outliers, count for those gains. All count for
    the estimate.
    """
    typical = every._replace(weights=every.weights * is_typical)
    n_observations = typical.weights.sum()

    without_noise = normal_log_likelihood(typical.values**2, typical.variances)
    effects, gain_over_no_noise = OffTargets.fit(typical.values, typical.variances, without_noise, typical.weights)
    bic_penalty = np.log(max(n_observations, 2))
    kept_share = min(gain_over_no_noise / bic_penalty - 1, 1)
    if kept_share <= 0:
        return None

    # From a start that gives the slab all the noise, the normal effects take what they explain better.
    for _ in range(_ROUNDS):
        effects = _refitted(effects, typical, loadings, features)
    mixed = _with_slab(typical, effects)
    mixed_evidence = shrinkage.log_evidence(mixed.log_likelihoods(loadings), features)
    normal_evidence = shrinkage.log_evidence(typical.log_likelihoods(loadings), features)
    # `log_odds` leaves the factor 1 - pi out of each density.
    gain_over_normal = mixed_evidence + n_observations * np.log1p(-effects.chance) - normal_evidence
    kept_share = min(gain_over_normal / _AIC_PENALTY - 1, kept_share)
    if kept_share <= 0:
        return None

    if not is_typical.all():
        effects = _refitted(effects, every, loadings, features)
    return OffTargets(kept_share * effects.chance, kept_share * effects.variance)


def _with_slab(deviations: Deviations, effects: OffTargets) -> Deviations:
    """The same deviations, whose likelihood is then that of the mixture."""
    return deviations._replace(log_rare=effects.log_odds(deviations.values, deviations.variances))


def _refitted(effects: OffTargets, deviations: Deviations, loadings: np.ndarray, features: np.ndarray) -> OffTargets:
    """One round: fit the genes' tau beside these `effects`, and then fit the slab again beside those tau.

    A deviation's density without the slab is its leave-one-out predictive density: the normal one, averaged over the
    posterior of tau that the other guides give.
    """
    mixed = _with_slab(deviations, effects)
    posteriors = shrinkage.shrunk_posteriors(mixed.log_likelihoods(loadings), features)

    # These are genes x guides x TAUS.
    log_held_out = log_softmax(posteriors[:, None] - mixed.terms_on_grid(loadings), axis=2).astype(np.float32)
    variances = (mixed.variances[..., None] + loadings[:, None] * TAUS**2).astype(np.float32)

    squares = mixed.values[..., None] ** 2
    log_densities = logsumexp(log_held_out + normal_log_likelihood(squares, variances), axis=2)
    mean_variances = np.sum(np.exp(log_held_out) * variances, axis=2)
    refitted, _ = OffTargets.fit(mixed.values, mean_variances, log_densities, mixed.weights)
    return refitted


def _peak(grid: np.ndarray, heights: np.ndarray) -> float:
    """Where `heights` peak on a geometric grid: the top of the parabola through the highest and its neighbours."""
    top = int(np.argmax(heights))
    if top in (0, grid.size - 1):
        return float(grid[top])
    left, middle, right = heights[top - 1 : top + 2]
    curvature = left - 2 * middle + right
    steps_from_top = (left - right) / (2 * curvature)
    step_ratio = grid[1] / grid[0]
    return float(grid[top] * step_ratio**steps_from_top)


def _log_densities(deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log density of relative deviations d whose log(1 + d) is centred normal with these variances.

    The last term is the Jacobian. The constant of `normal_log_likelihood` is left out here too.
    """
    logs = np.log1p(np.maximum(deviations, _DEEPEST_FALL))
    return normal_log_likelihood(logs**2, variances) - logs
