"""The variance components of the random effects of guides, estimated from the control guides by empirical Bayes.

A contrast of cells has four variance components (`guide_units`). One is from the cells themselves, and three are from
random effects: a guide's off-target effect, and two kinds of clonal effect. Its *loadings* L are the four coefficients
of those components in its variance.

Gene j has one scale tau_j^2, which `shrinkage` estimates on the grid TAUS. All genes divide it in the same shares w
among the three random effects. So a contrast has, beyond what its cells explain, the extra variance

    tau_j^2 (L . w)

The data are the *deviations* of `control_contrasts`: the values of contrasts among the control guides, relative to each
gene's mean. The first contrasts are the *between* ones, each of one guide with the others. The rest compare samples
within a guide. Control guides with real effects are found by Rosner's (1983) outlier test, and rare, large effects are
left to `off_targets`. See "Estimating the variances" in docs/screen_methods.md.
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
"""With K control guides, this / K is added to `GuideNoise._unevenness`, since few guides miss the long tails of
off-target effects. It was tuned on the seeds 1, 2 and 5 of the validation study `sweep`, and is judged on another."""
_NAMING_LEVEL = 0.01
"""The level of the test for outlying guides, with Bonferroni's correction for all control guides and genes."""
_GUIDES_PER_OUTLIER = 4
"""That test looks for outliers among a gene's largest deviations: one for so many guides."""
_MANY_OUTLYING = 3
"""Fewer control guides with real effects are taken as isolated accidents. So many show what any guide may do."""


@dataclass(frozen=True)
class Shares:
    """The posterior of the shares w, in which tau^2 is divided among the columns of loadings. w is 0 for CELL."""

    candidates: np.ndarray
    """Candidates x 4: a grid of values of w. They are scaled as in `_fitted_shares`, so need not sum to 1."""
    probabilities: np.ndarray
    """Each candidate's posterior probability."""

    @property
    def mean(self) -> np.ndarray:
        return self.probabilities @ self.candidates

    def extra(self, tau: Variance, loadings: np.ndarray, shared_loadings: np.ndarray) -> Extra:
        """The mean and variance of tau^2 (L . w), for the loadings L (contrasts x 4) and each contrast's tau^2.

        The two factors are taken as independent, and then Var[A B] = E[A^2] Var[B] + Var[A] E[B]^2.
        `shared_loadings` are those of the effects that a replicate screen would have too.
        """
        centred = self.candidates - self.mean
        covariance = centred.T * self.probabilities @ centred
        loading = loadings @ self.mean
        loading_variance = np.sum(loadings @ covariance * loadings, axis=1)
        second_moment = tau.uncertainty + tau.mean**2
        return Extra(
            variance=tau.mean * loading,
            uncertainty=second_moment * loading_variance + tau.uncertainty * loading**2,
            shared=tau.mean * (shared_loadings @ self.mean),
        )


def _share_grid(separates_guides: bool) -> np.ndarray:
    """Candidates x 4: every way to divide 1 among the three random effects, in _SHARE_STEPS steps.

    If the design cannot tell a guide's off-target effect from its clones', that effect gets no share.
    """
    triples = product(range(_SHARE_STEPS + 1), repeat=3)
    of_effects = np.array([triple for triple in triples if sum(triple) == _SHARE_STEPS])
    of_cells = np.zeros(len(of_effects))
    steps = np.column_stack([of_cells, of_effects])
    if not separates_guides:
        steps = steps[steps[:, GUIDE] == 0]
    return steps / _SHARE_STEPS


def _fitted_shares(deviations: Deviations, contrasts: ControlContrasts, features: np.ndarray) -> Shares:
    """The posterior of the shares under a uniform prior, from some genes' deviations and their trend `features`.

    Each gene's tau^2 is fitted once, at the average candidate, and is then held fixed.
    """
    loadings = contrasts.loadings
    candidates = _share_grid(contrasts.separates_guides)
    # Dividing by an average between contrast's loadings turns shares of its extra variance into values of w. A target's
    # contrast is of that kind too.
    between_loadings = loadings[: contrasts.guides.size].mean(axis=0)
    candidates /= np.maximum(between_loadings, 1e-12)

    average_loading = loadings @ candidates.mean(axis=0)
    log_posteriors = shrinkage.shrunk_posteriors(deviations.log_likelihoods(average_loading), features)
    tau_squared = posterior_variance(log_posteriors).mean[:, None]

    # Each candidate is scaled to leave the expected score of the genes' tau^2 as it is, so that those need no new fit.
    # Summed over the genes, that holds if information . (loadings @ w) is the same as at the average candidate.
    totals = deviations.variances + tau_squared * average_loading
    information = np.sum(deviations.weights * average_loading * (tau_squared / totals) ** 2, axis=0) + 1e-300
    rescaling = information @ average_loading / (candidates @ (information @ loadings))
    candidates *= rescaling[:, None]

    log_likelihoods = [deviations.terms(tau_squared * (loadings @ shares)).sum() for shares in candidates]
    return Shares(candidates, softmax(log_likelihoods))


@dataclass(frozen=True)
class GuideNoise:
    """The fitted random effects of guides. After `of_responses`, other responses stand in the place of the genes."""

    contrasts: ControlContrasts
    deviations: Deviations
    """Genes x contrasts."""
    loadings: np.ndarray
    """Contrasts x 4, on the scale of the `deviations`."""
    shares: Shares
    log_posteriors: np.ndarray
    """Genes x TAUS: the posterior of each gene's tau."""
    precisions: np.ndarray
    """The inverse of each gene's squared coefficient of variation among cells. `of_responses` leaves it the genes'."""
    outlying: list[tuple[int, int]]
    """(guide, gene) for each control guide that has real effects, with its clearest gene: the one whose |z| is largest,
    of those in which it is an outlier."""
    off_targets: OffTargets | None = None

    @classmethod
    def fit(
        cls, contrasts: ControlContrasts, genes: GeneDeviations, dispersions: np.ndarray, off_targets: OffTargets | None
    ) -> "GuideNoise":
        """Fit the normal effects, find the outlying guides, and fit again with those or the rare effects allowed for.

        `dispersions` has each gene's negative-binomial dispersion. If `off_targets` is None, the rare effects are
        estimated here. A fit on a group of cells passes the whole screen's. The `weights` of `genes.deviations` may be
        changed in place.
        """
        deviations = genes.deviations
        n_guides = contrasts.guides.size
        precisions = 1 / genes.cell_variances
        features = shrinkage.trend_features(genes.cell_variances, dispersions)
        precise = np.argsort(-precisions, kind="stable")[: shrinkage.PRECISE_GENES]
        shares = _fitted_shares(deviations.of(precise), contrasts, features[precise])
        loadings = contrasts.loadings @ shares.mean

        def posteriors_from(data: Deviations) -> np.ndarray:
            return shrinkage.shrunk_posteriors(data.log_likelihoods(loadings), features)

        noise = cls(
            contrasts=contrasts,
            deviations=deviations,
            loadings=contrasts.loadings,
            shares=shares,
            log_posteriors=posteriors_from(deviations),
            precisions=precisions,
            outlying=[],
        )

        # One wild cell raises its guide's sandwich variance, and so cannot pass for an effect of the guide.
        between = noise._between
        robust_variances = np.maximum(between.variances, genes.sandwich_variances)
        noise = replace(noise, outlying=noise._outlying_guides(robust_variances))
        if off_targets is None:
            of_precise = between._replace(variances=robust_variances).of(precise)
            off_targets = fitted_off_targets(of_precise, loadings[:n_guides], features[precise], noise._is_typical)

        if off_targets is not None:
            # Only the between contrasts hold off-target effects.
            log_rare = np.full(deviations.values.shape, -np.inf, np.float32)
            log_rare[:, :n_guides] = off_targets.log_odds(between.values, robust_variances)
            mixed = deviations._replace(log_rare=log_rare)
            return replace(noise, deviations=mixed, log_posteriors=posteriors_from(mixed), off_targets=off_targets)
        if noise._is_typical.all():
            return noise

        # The outlying guides are few, and so are taken as accidents, which must not widen the prior of all the other
        # genes. Each one's deviation in its clearest gene is dropped.
        outlying_guides, clearest_genes = np.array(noise.outlying).T
        their_contrasts = np.searchsorted(contrasts.guides, outlying_guides)
        deviations.weights[clearest_genes, their_contrasts] = 0
        return replace(noise, log_posteriors=posteriors_from(deviations))

    @property
    def _between(self) -> Deviations:
        """Genes x control guides: the deviations of the between contrasts."""
        return self.deviations.of(np.s_[:, : self.contrasts.guides.size])

    @property
    def _is_typical(self) -> np.ndarray:
        """Which control guides show what any guide may do: all but the outlying ones, unless those are many."""
        outlying_guides = [guide for guide, _ in self.outlying]
        is_outlying = np.isin(self.contrasts.guides, outlying_guides)
        are_many = is_outlying.sum() >= _MANY_OUTLYING
        return ~is_outlying | are_many

    @cached_property
    def typical(self) -> float:
        """A well-measured gene's tau^2, over its variance among cells. It includes the rare effects' pi omega^2."""
        variances = posterior_variance(self.log_posteriors).mean
        if self.off_targets:
            variances += self.off_targets.chance * self.off_targets.variance
        return float(np.average(variances * self.precisions, weights=self.precisions))

    @cached_property
    def _unevenness(self) -> float:
        """The variance among guides of a factor, with the mean 1, on all genes' tau^2; see `shrinkage.unevenness`."""
        n_guides = self.contrasts.guides.size
        between = self._between
        tau_squared = posterior_variance(self.log_posteriors).mean[:, None]
        extra = tau_squared * (self.loadings[:n_guides] @ self.shares.mean)
        totals = between.variances + extra
        squares = between.values**2

        weights = between.weights * self._is_typical
        if between.log_rare is not None:
            # A deviation counts by the posterior probability that it holds no rare effect.
            weights = weights * expit(normal_log_likelihood(squares, totals) - between.log_rare)
        measured = shrinkage.unevenness(squares / totals, extra / totals, weights)
        return measured + _UNSEEN_TAILS / n_guides

    def extra(self, tau: Variance, loadings: np.ndarray, shared_loadings: np.ndarray) -> Extra:
        """As `Shares.extra`, with the further uncertainty that the tested guides may be noisier than the others."""
        return self.shares.extra(tau.of_one_unit(self._unevenness), loadings, shared_loadings)

    def of_responses(self, found: Deviations, loadings: np.ndarray, are_states: bool = False) -> "GuideNoise":
        """The noise of other responses than genes, such as gene sets. Each must have unit variance in a cell.

        `found` has their deviations, and `loadings` (contrasts x 4) is on the same scale. They keep the genes' shares,
        and each one's tau has a wide prior about a typical gene's, unless they `are_states`.
        """
        log_prior = shrinkage.state_prior() if are_states else shrinkage.composite_prior(self.typical)
        posteriors = log_prior + found.log_likelihoods(loadings @ self.shares.mean)
        return replace(self, deviations=found, loadings=loadings, log_posteriors=posteriors, off_targets=None)

    def scales(self, responses: np.ndarray, held_out: sparse.csr_array) -> Variance:
        """The posterior mean and variance of tau^2 for some tests. `responses` has each one's row of `log_posteriors`.

        `held_out` (tests x contrasts) marks the contrasts that a test's estimate must leave out, so that a control
        guide is judged by the others. Their terms are subtracted from the log posterior.
        """
        distinct, places = np.unique(responses, return_inverse=True)
        tau = posterior_variance(self.log_posteriors[distinct]).at(places)
        n_held_out = np.diff(held_out.indptr)
        affected = np.flatnonzero(n_held_out)
        if affected.size == 0:
            return tau

        loadings = self.loadings @ self.shares.mean
        for tests in np.array_split(affected, 1 + held_out.nnz // _TERMS_AT_ONCE):
            entries = held_out[tests]
            entry_response = np.repeat(responses[tests], n_held_out[tests])
            entry_contrast = entries.indices
            left_out = self.deviations.of((entry_response, entry_contrast))
            terms = left_out.terms_on_grid(loadings[entry_contrast])
            removed = np.add.reduceat(terms, entries.indptr[:-1])  # tests x TAUS

            without = posterior_variance(self.log_posteriors[responses[tests]] - removed)
            tau.mean[tests] = without.mean
            tau.uncertainty[tests] = without.uncertainty
        return tau

    def _outlying_guides(self, variances: np.ndarray) -> list[tuple[int, int]]:
        """The control guides that differ from the others by more than noise allows, each with its clearest gene.

        This is Rosner's (1983) test, so that two such guides cannot hide each other. A gene's largest deviations are
        taken out in turn, up to a quarter of them. If one stands out from those that are left, so do all before it.
        `variances` (genes x control guides) is what the cells explain.
        """
        guides = self.contrasts.guides
        between = self._between
        # Such a guide pulls the mean, and with it the other guides' deviations. It does not pull their median.
        medians = np.median(between.values, axis=1, keepdims=True)
        centred = between._replace(values=between.values - medians)
        z = np.abs(centred.values) / np.sqrt(variances, dtype=float)
        log_level = np.log(_NAMING_LEVEL / z.size)

        # A gene is tested further only if one of its guides stands out before noise is allowed for.
        suspects = np.flatnonzero(normal_log_pvalues(z.max(axis=1), "two-sided") < log_level)
        if suspects.size == 0:
            return []
        most_outliers = max(guides.size // _GUIDES_PER_OUTLIER, 1)
        ranked = np.argsort(-z[suspects], axis=1)[:, :most_outliers]
        log_pvalues = self._stepwise_log_pvalues(centred, z, variances, suspects, ranked)

        # A deviation is an outlier if its own step is significant, or that of any smaller deviation.
        least_from_here = np.minimum.accumulate(log_pvalues[:, ::-1], axis=1)[:, ::-1]
        rows, ranks = np.nonzero(least_from_here < log_level)
        genes = suspects[rows]
        places = ranked[rows, ranks]
        # In order of z, so that each guide is left with its clearest gene.
        clearest_gene = {}
        for k in np.argsort(z[genes, places]):
            clearest_gene[int(guides[places[k]])] = int(genes[k])
        return sorted(clearest_gene.items())

    def _stepwise_log_pvalues(
        self, centred: Deviations, z: np.ndarray, variances: np.ndarray, genes: np.ndarray, ranked: np.ndarray
    ) -> np.ndarray:
        """The steps of Rosner's test: each deviation's moderated t test, by a tau^2 without it and the larger ones.

        `centred`, `z` and `variances` are all genes x control guides. `ranked` has a row for each of the `genes`,
        which lists the columns to test from the largest z down. The result has its shape.
        """
        guide_loadings = self.loadings[: self.contrasts.guides.size]
        on_tau = guide_loadings @ self.shares.mean
        # In the posterior, deviations from the median take the place of those from the mean.
        about_mean = self._between.of(genes).log_likelihoods(on_tau)
        about_median = centred.of(genes).log_likelihoods(on_tau)
        log_posteriors = self.log_posteriors[genes] - about_mean + about_median

        log_pvalues = np.empty(ranked.shape)
        for rank, places in enumerate(ranked.T):
            loadings = guide_loadings[places]
            tested = centred.of((genes, places))
            log_posteriors -= tested.terms_on_grid(loadings @ self.shares.mean)
            extra = self.shares.extra(posterior_variance(log_posteriors), loadings, loadings)
            scores = moderated_scores(z[genes, places], variances[genes, places], extra)
            log_pvalues[:, rank] = normal_log_pvalues(scores, "two-sided")
        return log_pvalues
