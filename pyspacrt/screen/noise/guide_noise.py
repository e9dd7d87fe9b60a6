"""The variances of the random effects of guides, as the control guides show them.

Gene j has one scale tau_j^2, which `shrinkage` estimates. All genes divide it in the same shares among the three effects
of `guide_units`. So a contrast with the loadings L has the further variance tau_j^2 (L . shares).
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import softmax

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.control_contrasts import ControlContrasts, Deviations, GeneDeviations
from pyspacrt.screen.noise.guide_units import GUIDE
from pyspacrt.screen.noise.moderation import Extra, moderated_scores
from pyspacrt.screen.noise.shrinkage import TAUS, Variance, normal_log_likelihood, posterior_variance
from pyspacrt.tails.sides import normal_log_pvalues

_SHARE_STEPS = 10
"""The shares are averaged over all multiples of a tenth."""
_GENES_AT_ONCE = 500
"""Also the number of genes, the most precise, that give the shares."""
_NAMING_LEVEL = 0.01
"""For all control guides and genes together."""


@dataclass(frozen=True)
class Shares:
    """How tau^2 is divided among the columns of loadings. That of the cells gets none."""

    candidates: np.ndarray
    """Candidates x 4."""
    chances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.chances @ self.candidates

    def extra(self, tau: Variance, loadings: np.ndarray, shared_loadings: np.ndarray) -> Extra:
        """For contrasts x 4, and each one's tau^2. The product of two independent unknowns has these moments."""
        centred = self.candidates - self.mean
        covariance = centred.T * self.chances @ centred
        loading = loadings @ self.mean
        loading_variance = np.sum(loadings @ covariance * loadings, axis=1)
        uncertainty = (tau.uncertainty + tau.mean**2) * loading_variance + tau.uncertainty * loading**2
        return Extra(tau.mean * loading, uncertainty, tau.mean * (shared_loadings @ self.mean))


def log_likelihoods(found: Deviations, loadings: np.ndarray) -> np.ndarray:
    """Responses x TAUS. Each contrast has the variance v + tau^2 loading, and counts by its degrees of freedom."""
    loadings = loadings.astype(found.squares.dtype)

    def of_part(part: Deviations) -> np.ndarray:
        def at(tau_squared: float) -> np.ndarray:
            terms = normal_log_likelihood(part.squares, part.variances + tau_squared * loadings)
            return np.sum(part.weights * terms, axis=1, dtype=float)

        return shrinkage.on_grid(at)

    firsts = range(0, len(found.squares), _GENES_AT_ONCE)
    return np.vstack([of_part(found.of(slice(first, first + _GENES_AT_ONCE))) for first in firsts])


def _fitted_shares(found: Deviations, contrasts: ControlContrasts, features: np.ndarray) -> Shares:
    """Their posterior under a uniform prior, with each gene's scale as equal shares give it."""
    steps = np.array([step for step in product(range(_SHARE_STEPS + 1), repeat=3) if sum(step) == _SHARE_STEPS])
    steps = np.column_stack([np.zeros(len(steps)), steps])
    candidates = steps[contrasts.separates_guides | (steps[:, GUIDE] == 0)] / _SHARE_STEPS
    loadings = contrasts.loadings
    candidates /= np.maximum(loadings.mean(axis=0), 1e-12)
    equal = loadings @ candidates.mean(axis=0)
    scales = posterior_variance(shrinkage.shrunk_posteriors(log_likelihoods(found, equal), features)).mean[:, None]
    # Each candidate is scaled to leave the score of the genes' scales as it is, so that those need no new fit.
    information = np.sum(found.weights * equal * (scales / (found.variances + scales * equal)) ** 2, axis=0) + 1e-300
    candidates *= (information @ equal / (candidates @ (information @ loadings)))[:, None]
    totals = [
        np.sum(found.weights * normal_log_likelihood(found.squares, found.variances + scales * (loadings @ candidate)))
        for candidate in candidates
    ]
    return Shares(candidates, softmax(totals))


@dataclass(frozen=True)
class GuideNoise:
    contrasts: ControlContrasts
    deviations: Deviations
    """Genes x contrasts."""
    shares: Shares
    log_posteriors: np.ndarray
    """Genes x TAUS."""
    typical: float
    """A well-measured gene's tau^2, over its variance among cells."""

    @classmethod
    def fit(cls, contrasts: ControlContrasts, genes: GeneDeviations, dispersions: np.ndarray) -> "GuideNoise":
        found, precisions = genes.deviations, 1 / genes.cell_variances
        features = shrinkage.trend_features(genes.cell_variances, dispersions)
        precise = np.argsort(-precisions, kind="stable")[:_GENES_AT_ONCE]
        shares = _fitted_shares(found.of(precise), contrasts, features[precise])
        posteriors = shrinkage.shrunk_posteriors(log_likelihoods(found, contrasts.loadings @ shares.mean), features)
        typical = np.average(posterior_variance(posteriors).mean * precisions, weights=precisions)
        return cls(contrasts, found, shares, posteriors, float(typical))

    def of_responses(self, found: Deviations, loadings: np.ndarray) -> "GuideNoise":
        """The noise of other responses, with unit variance in a cell. `loadings` are those of `found`'s contrasts."""
        posteriors = shrinkage.composite_prior(self.typical) + log_likelihoods(found, loadings @ self.shares.mean)
        return replace(self, deviations=found, log_posteriors=posteriors)

    def scales(self, responses: np.ndarray, held_out: np.ndarray, loadings: np.ndarray) -> Variance:
        """The tau^2 of these responses, without the contrasts that are `held_out`."""
        own = Deviations(*(values[np.ix_(responses, held_out)][..., None] for values in self.deviations))
        removed = _terms(own, loadings[held_out] @ self.shares.mean).sum(axis=1)
        return posterior_variance(self.log_posteriors[responses] - removed)

    def outlying_guides(self, own_variances: np.ndarray) -> list[tuple[int, int]]:
        """The control guides that differ from the others by more than noise allows, each with its clearest gene.

        This is Rosner's (1983) test, so that two such guides cannot hide each other. A gene's largest deviations are
        taken out in turn, up to a quarter of them. If one stands out from those that are left, so do all before it.
        """
        guides, found = self.contrasts.guides, self.deviations
        # One wild cell raises its guide's own variance, and so cannot get it named.
        variances = np.maximum(found.variances[:, : guides.size], own_variances).astype(float)
        z = np.sqrt(found.squares[:, : guides.size] / variances)
        limit = np.log(_NAMING_LEVEL / z.size)
        genes = np.flatnonzero(normal_log_pvalues(z.max(axis=1), "two-sided") < limit)
        ranked = np.argsort(-z[genes], axis=1)[:, : max(guides.size // 4, 1)]
        log_posteriors, log_pvalues = self.log_posteriors[genes], np.empty(ranked.shape)
        for rank, places in enumerate(ranked.T):
            loadings = self.contrasts.loadings[places]
            own = Deviations(*(values[genes, places, None] for values in found))
            log_posteriors -= _terms(own, loadings @ self.shares.mean)
            extra = self.shares.extra(posterior_variance(log_posteriors), loadings, loadings)
            scores = moderated_scores(z[genes, places], variances[genes, places], extra)
            log_pvalues[:, rank] = normal_log_pvalues(scores, "two-sided")
        least_from_here = np.minimum.accumulate(log_pvalues[:, ::-1], axis=1)[:, ::-1]
        row, rank = np.nonzero(least_from_here < limit)
        clearest_last = np.argsort(z[genes[row], ranked[row, rank]])
        named = dict(
            zip(guides[ranked[row, rank]][clearest_last].tolist(), genes[row][clearest_last].tolist(), strict=True)
        )
        return sorted(named.items())


def _terms(found: Deviations, loadings: np.ndarray) -> np.ndarray:
    """Each contrast's own term of the log likelihood. `found` has a last axis of length 1, which becomes TAUS."""
    return found.weights * normal_log_likelihood(found.squares, found.variances + loadings[:, None] * TAUS**2)
