"""The variances of the random effects of guides, as the control guides show them.

Gene j has one scale tau_j^2, which `shrinkage` estimates. All genes divide it in the same shares among the effects
of `guide_units`. So a contrast with the loadings L has the further variance tau_j^2 (L . shares).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.control_contrasts import ControlContrasts, Deviations, GeneDeviations
from pyspacrt.screen.noise.guide_units import GUIDE
from pyspacrt.screen.noise.moderation import Extra, moderated_scores
from pyspacrt.screen.noise.off_targets import OffTargets, fitted_off_targets
from pyspacrt.screen.noise.shrinkage import Variance, normal_log_likelihood, posterior_variance
from pyspacrt.tails.sides import normal_log_pvalues

_SHARE_STEPS = 10
"""The shares are averaged over all multiples of a tenth."""
_TERMS_AT_ONCE = 2000
_UNSEEN_TAILS = 4.0
"""Over the number of control guides, this adds to the unevenness. Few guides miss the long tails of off-target
effects. It was set on the seeds 1, 2 and 5 of the study `sweep`, which judges it on another."""
_NAMING_LEVEL = 0.01
"""For all control guides and genes together."""
_MANY_OUTLYING = 3
"""Fewer control guides with real effects are accidents of their own. So many show what any guide may do."""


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


def _fitted_shares(found: Deviations, contrasts: ControlContrasts, features: np.ndarray) -> Shares:
    """Their posterior under a uniform prior, with each gene's scale as equal shares give it."""
    steps = np.array([step for step in product(range(_SHARE_STEPS + 1), repeat=3) if sum(step) == _SHARE_STEPS])
    steps = np.column_stack([np.zeros(len(steps)), steps])
    candidates = steps[contrasts.separates_guides | (steps[:, GUIDE] == 0)] / _SHARE_STEPS
    loadings = contrasts.loadings
    # The steps are shares of a whole guide's noise, since a target's is of that kind.
    candidates /= np.maximum(loadings[: contrasts.guides.size].mean(axis=0), 1e-12)
    equal = loadings @ candidates.mean(axis=0)
    scales = posterior_variance(shrinkage.shrunk_posteriors(found.log_likelihoods(equal), features)).mean[:, None]
    # Each candidate is scaled to leave the score of the genes' scales as it is, so that those need no new fit.
    information = np.sum(found.weights * equal * (scales / (found.variances + scales * equal)) ** 2, axis=0) + 1e-300
    candidates *= (information @ equal / (candidates @ (information @ loadings)))[:, None]
    totals = [found.terms(scales * (loadings @ candidate)).sum() for candidate in candidates]
    return Shares(candidates, softmax(totals))


@dataclass(frozen=True)
class GuideNoise:
    contrasts: ControlContrasts
    deviations: Deviations
    """Genes x contrasts."""
    loadings: np.ndarray
    """Contrasts x 4, in the units of those."""
    shares: Shares
    log_posteriors: np.ndarray
    """Genes x TAUS."""
    precisions: np.ndarray
    """The inverse of each gene's squared coefficient of variation among cells."""
    outlying: list[tuple[int, int]]
    """The control guides that have real effects, each with its clearest gene."""
    off_targets: OffTargets | None = None

    @classmethod
    def fit(
        cls, contrasts: ControlContrasts, genes: GeneDeviations, dispersions: np.ndarray, off_targets: OffTargets | None
    ) -> "GuideNoise":
        """`off_targets` are estimated unless they are known, as they are for a group from the whole screen."""
        found, precisions = genes.deviations, 1 / genes.cell_variances
        features = shrinkage.trend_features(genes.cell_variances, dispersions)
        precise = np.argsort(-precisions, kind="stable")[: shrinkage.PRECISE_GENES]
        shares = _fitted_shares(found.of(precise), contrasts, features[precise])
        loadings = contrasts.loadings @ shares.mean
        posteriors = shrinkage.shrunk_posteriors(found.log_likelihoods(loadings), features)
        noise = cls(contrasts, found, contrasts.loadings, shares, posteriors, precisions, [])
        # One wild cell raises its guide's own variance, and so cannot pass for an effect of the guide.
        between = found.of(np.s_[:, : contrasts.guides.size])
        variances = np.maximum(between.variances, genes.own_variances)
        noise = replace(noise, outlying=noise._outlying_guides(variances))
        if off_targets is None:
            of_precise = between._replace(variances=variances).of(precise)
            off_targets = fitted_off_targets(
                of_precise, loadings[: contrasts.guides.size], features[precise], noise._is_typical
            )
        if off_targets is None and noise._is_typical.all():
            return noise
        if off_targets is None:
            # An accident must not widen the prior of all the other genes.
            guides, clearest = np.array(noise.outlying).T
            found.weights[clearest, np.searchsorted(contrasts.guides, guides)] = 0
            return replace(noise, log_posteriors=shrinkage.shrunk_posteriors(found.log_likelihoods(loadings), features))
        log_rare = np.full(found.values.shape, -np.inf, np.float32)
        log_rare[:, : contrasts.guides.size] = off_targets.log_odds(between.values, variances)
        found = found._replace(log_rare=log_rare)
        posteriors = shrinkage.shrunk_posteriors(found.log_likelihoods(loadings), features)
        return replace(noise, deviations=found, log_posteriors=posteriors, off_targets=off_targets)

    @property
    def _is_typical(self) -> np.ndarray:
        """Which control guides show what any guide may do."""
        is_named = np.isin(self.contrasts.guides, [guide for guide, _ in self.outlying])
        return ~is_named | (is_named.sum() >= _MANY_OUTLYING)

    @cached_property
    def typical(self) -> float:
        """A well-measured gene's tau^2, over its variance among cells."""
        variances = posterior_variance(self.log_posteriors).mean
        variances += self.off_targets.chance * self.off_targets.variance if self.off_targets else 0
        return float(np.average(variances * self.precisions, weights=self.precisions))

    @cached_property
    def _unevenness(self) -> float:
        count = self.contrasts.guides.size
        tau = posterior_variance(self.log_posteriors).mean[:, None]
        found, extra = self.deviations.of(np.s_[:, :count]), tau * (self.loadings[:count] @ self.shares.mean)
        variances, weights = found.variances + extra, found.weights * self._is_typical
        if found.log_rare is not None:  # Only as far as a deviation is the normal effects'.
            weights = weights * expit(normal_log_likelihood(found.values**2, variances) - found.log_rare)
        return shrinkage.unevenness(found.values**2 / variances, extra / variances, weights) + _UNSEEN_TAILS / count

    def extra(self, tau: Variance, loadings: np.ndarray, shared_loadings: np.ndarray) -> Extra:
        """For contrasts x 4, and each one's tau^2."""
        return self.shares.extra(tau.of_one_unit(self._unevenness), loadings, shared_loadings)

    def of_responses(self, found: Deviations, loadings: np.ndarray) -> "GuideNoise":
        """The noise of other responses, with unit variance in a cell. `loadings` are those of `found`'s contrasts."""
        posteriors = shrinkage.composite_prior(self.typical) + found.log_likelihoods(loadings @ self.shares.mean)
        return replace(self, deviations=found, loadings=loadings, log_posteriors=posteriors, off_targets=None)

    def scales(self, responses: np.ndarray, held_out: sparse.csr_array) -> Variance:
        """For each of some tests, its response's tau^2 without the contrasts in its row of tests x contrasts."""
        distinct, places = np.unique(responses, return_inverse=True)
        tau = posterior_variance(self.log_posteriors[distinct]).at(places)
        loadings, counts = self.loadings @ self.shares.mean, np.diff(held_out.indptr)
        tests = np.flatnonzero(counts)
        for part in np.array_split(tests, 1 + held_out.nnz // _TERMS_AT_ONCE) if tests.size else ():
            entries = held_out[part]
            own = self.deviations.of((np.repeat(responses[part], counts[part]), entries.indices))
            removed = np.add.reduceat(own.terms_on_grid(loadings[entries.indices]), entries.indptr[:-1])
            tau.mean[part], tau.uncertainty[part] = posterior_variance(self.log_posteriors[responses[part]] - removed)
        return tau

    def _outlying_guides(self, variances: np.ndarray) -> list[tuple[int, int]]:
        """The control guides that differ from the others by more than noise allows, each with its clearest gene.

        This is Rosner's (1983) test, so that two such guides cannot hide each other. A gene's largest deviations are
        taken out in turn, up to a quarter of them. If one stands out from those that are left, so do all before it.
        """
        guides, of_guides = self.contrasts.guides, self.loadings[: self.contrasts.guides.size]
        found = self.deviations.of(np.s_[:, : guides.size])
        # Such a guide pulls the mean, and with it the other guides' deviations. It does not pull their median.
        centred = found._replace(values=found.values - np.median(found.values, axis=1, keepdims=True))
        z = np.abs(centred.values) / np.sqrt(variances, dtype=float)
        limit = np.log(_NAMING_LEVEL / z.size)
        genes = np.flatnonzero(normal_log_pvalues(z.max(axis=1), "two-sided") < limit)
        if genes.size == 0:
            return []
        before, after = (kind.of(genes).log_likelihoods(of_guides @ self.shares.mean) for kind in (found, centred))
        log_posteriors = self.log_posteriors[genes] - before + after
        ranked = np.argsort(-z[genes], axis=1)[:, : max(guides.size // 4, 1)]
        log_pvalues = np.empty(ranked.shape)
        for rank, places in enumerate(ranked.T):
            loadings = of_guides[places]
            log_posteriors -= centred.of((genes, places)).terms_on_grid(loadings @ self.shares.mean)
            extra = self.shares.extra(posterior_variance(log_posteriors), loadings, loadings)
            scores = moderated_scores(z[genes, places], variances[genes, places], extra)
            log_pvalues[:, rank] = normal_log_pvalues(scores, "two-sided")
        least_from_here = np.minimum.accumulate(log_pvalues[:, ::-1], axis=1)[:, ::-1]
        row, order = np.nonzero(least_from_here < limit)
        clearest_last = np.argsort(z[genes[row], ranked[row, order]])
        named = dict(
            zip(guides[ranked[row, order]][clearest_last].tolist(), genes[row][clearest_last].tolist(), strict=True)
        )
        return sorted(named.items())
