"""Off-target effects that are large and hit few genes, which no normal distribution describes.

Beside its normal effect, a guide has with the chance pi a further log effect on a gene, from Normal(0, omega^2): a
spike and a slab. All genes share the two parameters, which maximise the likelihood of the control guides' deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.control_contrasts import Deviations
from pyspacrt.screen.noise.shrinkage import TAUS, normal_log_likelihood

_CHANCES = np.geomspace(1e-4, 0.3, 9)
_VARIANCES = np.geomspace(0.03, 1.5, 12) ** 2
_ROUNDS = 3
_DEEPEST_FALL = -0.95
"""A guide without a count is taken to have this relative deviation, so that it has a logarithm."""


class Slab(NamedTuple):
    """For each of some estimates: the chance that it holds such an effect, and the variance that it then gains."""

    chance: np.ndarray
    variance: np.ndarray


class OffTargets(NamedTuple):
    chance: float
    """pi"""
    variance: float
    """omega^2"""

    @classmethod
    def fit(
        cls, deviations: np.ndarray, variances: np.ndarray, log_densities: np.ndarray, weights: np.ndarray
    ) -> tuple["OffTargets", float]:
        """And the gain in log likelihood. The deviations are relative, and the rest is as without such effects."""
        gains = np.empty((_VARIANCES.size, _CHANCES.size))
        for row, variance in zip(gains, _VARIANCES, strict=True):
            log_ratios = _log_densities(deviations, variances + variance) - log_densities
            # Past this a ratio decides its term alone, and exp would overflow.
            beyond = np.maximum(log_ratios - 30, 0)
            excess = np.expm1(log_ratios - beyond)
            row[:] = [weights @ (np.log1p(chance * excess) + beyond) for chance in _CHANCES]
        best_variance, best_chance = np.unravel_index(np.argmax(gains), gains.shape)
        return cls(_peak(_CHANCES, gains[best_variance]), _peak(_VARIANCES, gains[:, best_chance])), float(gains.max())

    def log_odds(self, deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The slab's term in each deviation's density, where the other term has the weight 1."""
        return np.log(self.chance / (1 - self.chance)) + _log_densities(deviations, variances + self.variance)

    def slab(self, loading: np.ndarray, guides: np.ndarray) -> Slab:
        """For estimates with this loading on the guides' effects, which are means over so many equal guides."""
        chance = -np.expm1(np.log1p(-self.chance) * guides)
        return Slab(chance, self.chance * self.variance * loading / chance)


def fitted_off_targets(
    every: Deviations, loadings: np.ndarray, features: np.ndarray, is_typical: np.ndarray
) -> OffTargets | None:
    """From genes x control guides.

    They must beat a screen without noise by the BIC's penalty for two parameters, so that a chance outlier puts no
    floor under every p-value; and they must beat normal effects alone by the AIC's. From each penalty they grow
    smoothly to their estimate, which they have at twice that gain. Only the guides that `is_typical` marks are such
    evidence, but all count for the estimate.
    """
    found = every._replace(weights=every.weights * is_typical)
    without_noise = normal_log_likelihood(found.values**2, found.variances)
    given = found.values, found.variances, without_noise, found.weights
    effects, gain = OffTargets.fit(*(values.ravel() for values in given))
    kept = min(gain / np.log(max(found.weights.sum(), 2)) - 1, 1)
    if kept <= 0:
        return None
    # From a start that gives the slab all the noise, the normal effects take what they explain better.
    for _ in range(_ROUNDS):
        effects = _refitted(effects, found, loadings, features)
    with_slab = found._replace(log_rare=effects.log_odds(found.values, found.variances))
    evidence, normal_evidence = (
        shrinkage.log_evidence(kind.log_likelihoods(loadings), features) for kind in (with_slab, found)
    )
    gain = evidence + found.weights.sum() * np.log1p(-effects.chance) - normal_evidence
    kept = min(gain / 2 - 1, kept)
    if kept <= 0:
        return None
    effects = effects if is_typical.all() else _refitted(effects, every, loadings, features)
    return OffTargets(kept * effects.chance, kept * effects.variance)


def _refitted(effects: OffTargets, found: Deviations, loadings: np.ndarray, features: np.ndarray) -> OffTargets:
    """The genes' tau is fitted beside these effects. Then each guide's deviation is predicted from the other guides."""
    found = found._replace(log_rare=effects.log_odds(found.values, found.variances))
    posteriors = shrinkage.shrunk_posteriors(found.log_likelihoods(loadings), features)
    held_out = log_softmax(posteriors[:, None] - found.terms_on_grid(loadings), axis=2).astype(np.float32)
    variances = (found.variances[..., None] + loadings[:, None] * TAUS**2).astype(np.float32)
    log_densities = logsumexp(held_out + normal_log_likelihood(found.values[..., None] ** 2, variances), axis=2)
    given = found.values, np.sum(np.exp(held_out) * variances, axis=2), log_densities, found.weights
    return OffTargets.fit(*(values.ravel() for values in given))[0]


def _peak(grid: np.ndarray, heights: np.ndarray) -> float:
    """On a geometric grid: the top of the parabola through the highest point and its neighbours."""
    top = int(np.argmax(heights))
    if top in (0, grid.size - 1):
        return float(grid[top])
    left, middle, right = heights[top - 1 : top + 2]
    return float(grid[top] * (grid[1] / grid[0]) ** ((left - right) / (2 * (left - 2 * middle + right))))


def _log_densities(deviations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of relative deviations whose log(1 + deviation) is normal, less the constant of `normal_log_likelihood`."""
    logs = np.log1p(np.maximum(deviations, _DEEPEST_FALL))
    return normal_log_likelihood(logs**2, variances) - logs
