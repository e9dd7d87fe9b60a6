"""The noise model as the tests use it: from a response and a target to the further variance of their estimate."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.control_contrasts import Deviations
from pyspacrt.screen.noise.guide_noise import GuideNoise
from pyspacrt.screen.noise.guide_units import CELL, GUIDE, row_shares
from pyspacrt.screen.noise.moderation import Extra, Noise
from pyspacrt.screen.noise.sample_model import UnitSets
from pyspacrt.screen.noise.sample_noise import SampleNoise
from pyspacrt.screen.noise.shrinkage import posterior_variance


class GuideLoadings(NamedTuple):
    """Each target's part of the guides' noise. The matrices are targets x 4."""

    counted: np.ndarray
    shared: np.ndarray
    """What a replicate screen would have too."""
    guides: np.ndarray
    """Each target's effective number."""
    held_out: sparse.csr_array
    """Targets x contrasts. A target that is made of control guides is judged without theirs."""


@dataclass(frozen=True)
class TargetNoise:
    """The guides' part and the samples' part may each be absent."""

    guides: GuideNoise | None
    loadings: GuideLoadings | None
    samples: SampleNoise | None
    sets: UnitSets | None
    depth_variance: np.ndarray
    """The squared error of each target's log depth. A gene set adds it up over its genes."""
    is_panel: bool
    """Whether the depth comes from other features, so that its error counts for a single feature too."""

    @property
    def concerns_pairs(self) -> bool:
        return bool(self.guides or self.samples or self.is_panel)

    def of_pairs(self, counts: GeneCounts, genes: np.ndarray, gene: np.ndarray, target: np.ndarray) -> Noise:
        """For log fold changes. `counts` are those of the `genes`, and `gene` has each pair's place among those."""
        extra = Extra.systematic(self.depth_variance[target] * self.is_panel)
        slab = None
        if self.guides and self.loadings:
            extra = extra.plus(self._of_guides(self.guides, genes, gene, target))
            slab = self.guides.off_targets and self.guides.off_targets.slab(
                self.loadings.counted[target, GUIDE], self.loadings.guides[target]
            )
        if not (self.samples and self.sets):
            return Noise(extra, slab=slab)
        found, _ = self.samples.units.of_genes(counts)
        return _with(self.samples.noise(found, genes, self.sets, gene, target), extra)._replace(slab=slab)

    def of_responses(self, values: np.ndarray, response: np.ndarray, target: np.ndarray, known: np.ndarray) -> Noise:
        """For the means of responses x cells, each over the variance that its cells explain, as `known` is too."""
        extra = Extra.systematic(known)
        if self.guides:
            found = self.guides.contrasts.of_responses(values)
            ratios = found._replace(
                values=found.values / np.sqrt(found.variances), variances=np.ones_like(found.variances)
            )
            extra = extra.plus(self._of_ratios(ratios, response, target))
        if not (self.samples and self.sets):
            return Noise(extra)
        found_in_units, every = self.samples.units.of_responses(values), np.arange(len(values))
        noise = self.samples.of_responses(found_in_units).noise(found_in_units, every, self.sets, response, target)
        assert noise.by_samples is not None
        z, variance, of_samples = noise.by_samples
        by_samples = noise.by_samples._replace(variance=np.ones(z.size), extra=of_samples.times(1 / variance))
        return _with(Noise(noise.extra.times(np.nan_to_num(1 / variance)), by_samples), extra)

    def of_chi_squares(self, ratios: np.ndarray, freedom: np.ndarray, control_guides: np.ndarray) -> Extra:
        """What guide noise adds to the mean of each target's chi-square over its degrees of `freedom`.

        `control_guides` are the targets that measure it, in the order of their contrasts.
        """
        if self.guides is None:
            return Extra.systematic(np.zeros(ratios.size))
        is_usable = np.isfinite(ratios * freedom)[control_guides]
        roots, weights = np.where(is_usable, [np.sqrt(ratios.clip(0))[control_guides], freedom[control_guides]], 0)
        found = Deviations(roots[None], np.ones((1, roots.size)), weights[None])
        extra = self._of_ratios(found, np.zeros(ratios.size, dtype=int), np.arange(ratios.size))
        # A sum over genes leaves nothing but a guide's own factor, whose long tail decides the test. So that is taken
        # to be exponentially distributed on top of what the control guides show.
        return extra._replace(uncertainty=extra.uncertainty + extra.variance**2)

    def _of_ratios(self, found: Deviations, response: np.ndarray, target: np.ndarray) -> Extra:
        """The guides' part, for deviations over their cells' errors. `found` has those of the first contrasts."""
        assert self.guides is not None and self.loadings is not None
        contrasts, given = self.guides.contrasts, self.loadings
        lacking = [(0, 0), (0, contrasts.guide.size - found.values.shape[1])]
        found = Deviations(
            *(np.pad(values, lacking, constant_values=fill) for values, fill in zip(found[:3], (0, 1, 0), strict=True))
        )
        # Scaled so that a target's cells explain 1, as a contrast's do.
        scale = 1 / np.maximum(given.counted[:, [CELL]], 1e-12)
        scaled = replace(self, loadings=given._replace(counted=given.counted * scale, shared=given.shared * scale))
        guides = self.guides.of_responses(found, contrasts.sensitivities)
        return scaled._of_guides(guides, np.arange(len(found.values)), response, target)

    def of_classes(
        self, genes: np.ndarray, guide_loadings: np.ndarray, sample_loadings: np.ndarray, targets: np.ndarray
    ) -> Extra:
        """For contrasts of classes of cells, from each one's gene, loadings and `targets` (2 x contrasts)."""
        extra = Extra.systematic(np.zeros(genes.size))
        distinct, places = np.unique(genes, return_inverse=True)
        if self.guides:
            tau = posterior_variance(self.guides.log_posteriors[distinct]).at(places)
            counted = guide_loadings * counted_effects(self.guides, self.samples is not None)
            extra = extra.plus(self.guides.extra(tau, counted, 0 * counted))
        if self.samples and self.sets:
            # All the classes are taken to vary as much as the noisiest that is known.
            of_units = self.samples.model.factors
            of_targets = row_shares(self.sets.treated.T) @ of_units
            factors = np.maximum(
                of_targets.take(targets, mode="clip").max(axis=0), of_units[self.sets.is_control].mean()
            )
            tau = posterior_variance(self.samples.log_posteriors[distinct]).at(places)
            extra = extra.plus(self.samples.extra(tau, sample_loadings * factors))
        return extra

    def _of_guides(
        self,
        guides: GuideNoise,
        responses: np.ndarray,
        response: np.ndarray,
        target: np.ndarray,
    ) -> Extra:
        assert self.loadings is not None
        counted, shared, _, held_out = self.loadings
        tau = guides.scales(responses[response], held_out[target])
        return guides.extra(tau, counted[target], shared[target])


def counted_effects(guides: GuideNoise, has_sample_noise: bool) -> np.ndarray:
    """Which columns of loadings count. Where a guide has samples to itself, their noise includes its clones'."""
    if has_sample_noise and not guides.contrasts.are_matched:
        return np.isin(np.arange(4), (CELL, GUIDE))
    return np.ones(4, dtype=bool)


def _with(noise: Noise, extra: Extra) -> Noise:
    assert noise.by_samples is not None
    return Noise(noise.extra.plus(extra), noise.by_samples._replace(extra=noise.by_samples.extra.plus(extra)))
