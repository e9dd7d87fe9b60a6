"""The noise model as the tests use it: from a response and a target to the extra variance of their estimate.

    extra = the variance from the target's depth + tau_guides^2 (loadings . shares) + tau_samples^2 loading

`guide_noise` and `sample_noise` give the last two terms, and `moderation` turns the sum into a p-value. There is a
method for each kind of estimate: a pair's log fold change, another response's mean, a chi-square, and a contrast of
classes of cells. See "The model" in docs/screen_methods.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.control_contrasts import Deviations
from pyspacrt.screen.noise.guide_noise import GuideNoise
from pyspacrt.screen.noise.guide_units import CELL, GUIDE, N_LOADINGS, row_shares
from pyspacrt.screen.noise.moderation import Extra, Noise
from pyspacrt.screen.noise.sample_model import UnitSets
from pyspacrt.screen.noise.sample_noise import SampleNoise
from pyspacrt.screen.noise.shrinkage import posterior_variance


class GuideLoadings(NamedTuple):
    """How each target's estimate depends on the random effects of guides."""

    counted: np.ndarray
    """Targets x 4: the loadings, with 0 for an effect that the samples' noise already includes."""
    shared: np.ndarray
    """Targets x 4: the loadings on what a replicate screen would have too."""
    guides: np.ndarray
    """Each target's effective number of guides."""
    held_out: sparse.csr_array
    """Targets x control contrasts. A target that is made of control guides is judged without theirs."""


@dataclass(frozen=True)
class TargetNoise:
    """The noise model of some targets. The guides' two fields, and the samples' two, may each be absent."""

    guides: GuideNoise | None
    loadings: GuideLoadings | None
    samples: SampleNoise | None
    sets: UnitSets | None
    depth_variance: np.ndarray
    """The squared error of each target's log depth. A gene set adds it up over its genes."""
    is_panel: bool
    """Whether the depth comes from other features, so that its error counts for a single feature too."""
    is_for_states: bool = False
    """Whether the other responses than genes are the indicators of cell states, and not sums of genes."""

    @property
    def concerns_pairs(self) -> bool:
        """Whether anything adds to the variance of a single pair."""
        return bool(self.guides or self.samples or self.is_panel)

    def of_pairs(self, counts: GeneCounts, genes: np.ndarray, gene: np.ndarray, target: np.ndarray) -> Noise:
        """The noise of pairs' log fold changes.

        `counts` are those of the `genes`. Pair k is of the gene `genes[gene[k]]` and the target `target[k]`.
        """
        # The error of the depth counts only for a panel.
        extra = Extra.systematic(self.depth_variance[target] * self.is_panel)
        slab = None
        if self.guides and self.loadings:
            extra = extra.plus(_guide_extra(self.guides, self.loadings, genes[gene], target))
            if off_targets := self.guides.off_targets:
                slab = off_targets.slab(self.loadings.counted[target, GUIDE], self.loadings.guides[target])
        if not (self.samples and self.sets):
            return Noise(extra, slab=slab)

        unit_values, _ = self.samples.units.of_genes(counts)
        of_samples = self.samples.noise(unit_values, genes, self.sets, gene, target)
        return _with_extra(of_samples, extra)._replace(slab=slab)

    def of_responses(self, values: np.ndarray, response: np.ndarray, target: np.ndarray, known: np.ndarray) -> Noise:
        """The noise of targets' means of other responses, such as gene sets. `values` is responses x cells.

        Test k is of the row `response[k]` and the target `target[k]`, and has the further variance `known[k]`. That
        variance, and all that are returned, are in units of the variance that the test's cells explain.
        """
        extra = Extra.systematic(known)
        if self.guides:
            deviations = self.guides.contrasts.of_responses(values)
            standardised = deviations._replace(
                values=deviations.values / np.sqrt(deviations.variances),
                variances=np.ones_like(deviations.variances),
            )
            extra = extra.plus(self._of_standardised(standardised, response, target))
        if not (self.samples and self.sets):
            return Noise(extra)

        unit_values = self.samples.units.of_responses(values)
        sample_noise = self.samples.of_responses(unit_values, self.is_for_states)
        noise = sample_noise.noise(unit_values, np.arange(len(values)), self.sets, response, target)
        contrast = noise.by_samples
        assert contrast is not None
        scale = 1 / contrast.variance
        rescaled = Noise(
            extra=noise.extra.times(np.nan_to_num(scale)),
            by_samples=contrast._replace(variance=np.ones(scale.size), extra=contrast.extra.times(scale)),
        )
        return _with_extra(rescaled, extra)

    def of_chi_squares(self, ratios: np.ndarray, freedom: np.ndarray, control_guides: np.ndarray) -> Extra:
        """What guide noise adds to the mean of `ratios`: each target's chi-square over its degrees of `freedom`.

        `control_guides` lists the targets that measure it, in the order of their contrasts. A ratio has the likelihood
        of one squared standardised deviation, with its degrees of freedom as the weight.
        """
        n_targets = ratios.size
        if self.guides is None:
            return Extra.systematic(np.zeros(n_targets))
        is_usable = np.isfinite(ratios * freedom)[control_guides]
        of_targets = np.array([np.sqrt(ratios.clip(0)), freedom])
        roots, weights = np.where(is_usable, of_targets[:, control_guides], 0)
        one_response = Deviations(roots[None], np.ones((1, roots.size)), weights[None])
        extra = self._of_standardised(one_response, np.zeros(n_targets, dtype=int), np.arange(n_targets))
        # A sum over genes leaves nothing but each guide's factor on the noise, whose long tail decides the test. So
        # that is taken to be exponentially distributed on top of what the control guides show.
        return extra._replace(uncertainty=extra.uncertainty + extra.variance**2)

    def _of_standardised(self, deviations: Deviations, response: np.ndarray, target: np.ndarray) -> Extra:
        """The guides' part of some tests, in units of the variance that their cells explain.

        `deviations` (responses x the first control contrasts) were divided by their cells' standard errors.
        """
        assert self.guides is not None and self.loadings is not None
        contrasts = self.guides.contrasts
        # The contrasts that are lacking get no weight.
        n_lacking = contrasts.guide.size - deviations.values.shape[1]
        padding = [(0, 0), (0, n_lacking)]
        padded = Deviations(
            values=np.pad(deviations.values, padding, constant_values=0),
            variances=np.pad(deviations.variances, padding, constant_values=1),
            weights=np.pad(deviations.weights, padding, constant_values=0),
        )
        guides = self.guides.of_responses(padded, contrasts.sensitivities, self.is_for_states)

        # Scaled so that a target's cells explain 1, as a contrast's do.
        loadings = self.loadings
        scale = 1 / np.maximum(loadings.counted[:, [CELL]], 1e-12)
        scaled = loadings._replace(counted=loadings.counted * scale, shared=loadings.shared * scale)
        return _guide_extra(guides, scaled, response, target)

    def of_classes(
        self, genes: np.ndarray, guide_loadings: np.ndarray, sample_loadings: np.ndarray, targets: np.ndarray
    ) -> Extra:
        """The extra variance of contrasts of classes of cells, such as interactions. None of it counts as shared.

        Each contrast has its gene in `genes`, its row of `guide_loadings` (contrasts x 4), its loading on the samples'
        tau^2 in `sample_loadings`, and its two targets in `targets` (2 x contrasts).
        """
        extra = Extra.systematic(np.zeros(genes.size))
        distinct, places = np.unique(genes, return_inverse=True)
        if self.guides:
            tau = posterior_variance(self.guides.log_posteriors[distinct]).at(places)
            counted = guide_loadings * counted_effects(self.guides, self.samples is not None)
            extra = extra.plus(self.guides.extra(tau, counted, shared_loadings=0 * counted))
        if self.samples and self.sets:
            # All the classes are taken to vary as much as the noisiest that is known: either target, or the controls.
            unit_factors = self.samples.model.factors
            target_factors = row_shares(self.sets.treated.T) @ unit_factors
            of_noisier_target = target_factors.take(targets, mode="clip").max(axis=0)
            of_controls = unit_factors[self.sets.is_control].mean()
            factors = np.maximum(of_noisier_target, of_controls)
            tau = posterior_variance(self.samples.log_posteriors[distinct]).at(places)
            extra = extra.plus(self.samples.extra(tau, sample_loadings * factors))
        return extra


def _guide_extra(guides: GuideNoise, loadings: GuideLoadings, response: np.ndarray, target: np.ndarray) -> Extra:
    """The guides' part of some tests. Each has its row of `guides` in `response`, and of `loadings` in `target`."""
    tau = guides.scales(response, loadings.held_out[target])
    return guides.extra(tau, loadings.counted[target], loadings.shared[target])


def counted_effects(guides: GuideNoise, has_sample_noise: bool) -> np.ndarray:
    """Which columns of loadings count. Where a guide has samples to itself, their noise includes its clones'."""
    if has_sample_noise and not guides.contrasts.are_matched:
        return np.isin(np.arange(N_LOADINGS), (CELL, GUIDE))
    return np.ones(N_LOADINGS, dtype=bool)


def _with_extra(noise: Noise, extra: Extra) -> Noise:
    """Add `extra` to both of the estimates in the samples' `noise`: that from cells, and that from samples."""
    contrast = noise.by_samples
    assert contrast is not None
    return Noise(noise.extra.plus(extra), contrast._replace(extra=contrast.extra.plus(extra)))
