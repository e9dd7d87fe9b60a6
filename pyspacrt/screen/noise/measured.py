"""Measures a screen's noise from its control guides and its replicate samples, before any pair is tested.

This module decides which random effects the design can measure, and fits them by `guide_noise` and `sample_noise`.
`MeasuredNoise.of_targets` then gives the `TargetNoise` that the tests use.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.screen.inputs.library import Guides
from pyspacrt.screen.noise import nesting
from pyspacrt.screen.noise.control_contrasts import FEWEST_GUIDES, ControlContrasts, spread_over_sizes
from pyspacrt.screen.noise.guide_noise import GuideNoise
from pyspacrt.screen.noise.guide_units import GUIDE, GuideUnits
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.sample_model import SampleModel
from pyspacrt.screen.noise.sample_noise import SampleNoise
from pyspacrt.screen.noise.sample_units import SampleUnits
from pyspacrt.screen.noise.shrinkage import posterior_variance
from pyspacrt.screen.noise.target_noise import GuideLoadings, TargetNoise, counted_effects
from pyspacrt.screen.preparation.survey import Survey


@dataclass(frozen=True)
class Layout:
    """The design of a screen, or of one group of its cells. Arrays have a row for each cell in use."""

    cells: np.ndarray
    """Their places among the stored cells."""
    assigned: sparse.csc_array
    """Cells x guides."""
    controls: np.ndarray | None
    """The control cells. None if each target is compared with all the other cells."""
    samples: Factor | None
    is_arrayed: bool
    """Whether the targets have whole samples to themselves."""
    covariates: Covariates
    depth: np.ndarray
    """What a cell's counts are proportional to, given the covariates."""

    @property
    def sample_codes(self) -> np.ndarray:
        """Each cell's sample. Without declared samples, all cells are in one."""
        if self.samples:
            return self.samples.codes
        return np.zeros(self.cells.size, dtype=int)


def set_codes(matrix: sparse.sparray) -> np.ndarray:
    """A code for each row, from 0 up, which is the same for rows whose positive entries are in the same columns.

    Each column gets a large random integer. Their sums tell any two sets apart, but for a negligible chance.
    """
    keys = np.random.default_rng(0).integers(1 << 52, size=matrix.shape[1])
    hashes = sparse.csc_array(matrix > 0) @ keys
    _, codes = np.unique(hashes, return_inverse=True)
    return codes


class MeasuredNoise:
    """The fitted random effects of a screen, or of one group of its cells.

    `survey` gives the genes' counts and dispersions, and `library` says which guides are controls. Guide noise is
    fitted only if the run `uses_guides`. A group that cannot measure its noise takes that of the `whole` screen.
    """

    def __init__(
        self, survey: Survey, library: Guides, layout: Layout, uses_guides: bool, whole: "MeasuredNoise | None" = None
    ) -> None:
        self._survey = survey
        self._library = library
        self.layout = layout
        self._are_matched = self._control_guides_share_samples()

        guides_of_whole = whole.guides if whole else None
        self._units: GuideUnits | None = None
        self.guides: GuideNoise | None = None
        """None where guide noise cannot be measured, or does not apply."""
        if uses_guides:
            self._units = GuideUnits(layout.assigned, layout.sample_codes, self._are_matched)
            self.guides = self._guide_noise(guides_of_whole)
        self.is_borrowed = self.guides is None and guides_of_whole is not None
        """Whether the noise of guides, or of samples, is that of the whole screen."""
        if self.is_borrowed:
            self.guides = guides_of_whole

        self.needs_samples = self._are_samples_the_replicates()
        """Whether the samples are the only replicates."""
        self.samples = self._sample_noise(whole) if self.needs_samples else None
        """None where sample noise cannot be measured, or does not apply."""

    def _are_samples_the_replicates(self) -> bool:
        """They are in an arrayed screen, and in a pooled one without guide noise whose cells have one target each."""
        layout = self.layout
        if layout.samples is None:
            return False
        if layout.is_arrayed:
            return True
        targets_per_cell = (layout.assigned @ self._library.by_perturbation > 0).sum(axis=1)
        return self.guides is None and targets_per_cell.max() <= 1

    @property
    def outlying(self) -> list[tuple[int, int]]:
        """The control guides that have real effects, each with its clearest gene."""
        return self.guides.outlying if self.guides else []

    def _control_guides_share_samples(self) -> bool:
        """Whether control guides can be compared within samples. They cannot if they have samples to themselves."""
        layout = self.layout
        if not layout.is_arrayed:
            return True
        control_guides = np.flatnonzero(self._library.is_control)
        has_control_guide = sparse.csc_array(layout.assigned[:, control_guides])
        their_cells = np.unique(has_control_guide.indices)
        return not nesting.are_nested(layout.sample_codes, has_control_guide, their_cells)

    def _guide_noise(self, of_whole: GuideNoise | None) -> GuideNoise | None:
        """Fit the random effects of guides. None if there are too few control guides.

        A group takes the rare off-target effects from the noise `of_whole` screen, if that has any.
        """
        assert self._units is not None
        layout = self.layout
        controls = np.arange(layout.cells.size) if layout.controls is None else layout.controls
        cells_per_guide = np.diff(sparse.csc_array(layout.assigned[controls]).indptr)
        name_ranks = np.argsort(np.argsort(self._library.ids))
        guides = spread_over_sizes(cells_per_guide * self._library.is_control, name_ranks)
        if guides.size < FEWEST_GUIDES:
            return None

        covariates = layout.covariates
        if layout.samples and layout.is_arrayed and self._are_matched:
            # An arrayed screen's samples are not among its covariates, but its control guides are compared within them.
            covariates = replace(covariates, factors=[*covariates.factors, layout.samples])
        contrasts = ControlContrasts(self._units, guides, name_ranks, controls, covariates, layout.depth)
        counts = self._survey.counts(self._survey.genes, layout.cells[contrasts.rows])
        deviations = contrasts.of_genes(counts)
        off_targets = of_whole.off_targets if of_whole else None
        return GuideNoise.fit(contrasts, deviations, self._survey.weighted.dispersions, off_targets)

    def _sample_noise(self, whole: "MeasuredNoise | None") -> SampleNoise | None:
        """Fit the random effect of samples. None if there is no residual degree of freedom, and nothing to borrow."""
        layout = self.layout
        assert layout.samples is not None
        offset = np.log(layout.depth)
        classes = set_codes(layout.assigned @ self._library.by_perturbation)  # All control guides are one target.
        units = SampleUnits(layout.samples, classes, layout.covariates, offset, layout.is_arrayed)
        model = SampleModel.of(units)
        if model.freedom > 0:
            counts = partial(self._survey.counts, cells=layout.cells)
            return SampleNoise.fit(model, counts, self._survey.weighted.precision)
        # Inside a pooled screen's sample, the other samples still say how much a unit varies.
        if whole and whole.samples and not layout.is_arrayed:
            self.is_borrowed = True
            return replace(whole.samples, model=model)
        return None

    def replicates(self, noise: TargetNoise, least_cells: int) -> tuple[np.ndarray, int]:
        """The number of units with at least `least_cells` cells: for each target, and for the controls."""
        assert self.samples is not None and noise.sets is not None
        is_replicate = self.samples.units.sizes >= least_cells
        of_targets = is_replicate @ noise.sets.treated
        of_controls = int(np.sum(is_replicate & noise.sets.is_control))
        return of_targets, of_controls

    def unit_codes(self) -> np.ndarray | None:
        """For each cell, a code for its guides and its sample. None if no noise is allowed for."""
        if not (self.guides or self.samples):
            return None
        samples = self.layout.sample_codes
        return set_codes(self.layout.assigned) * (samples.max() + 1) + samples

    def typical_tau(self, log_posteriors: np.ndarray) -> float:
        """The root of the well-measured genes' median tau^2, from posteriors that are genes x TAUS."""
        well_measured = self._survey.weighted.best_measured()
        tau_squared = posterior_variance(log_posteriors[well_measured]).mean
        return float(np.median(tau_squared) ** 0.5)

    def of_targets(
        self, targets: sparse.csc_array, members: sparse.csc_array, depth_variance: np.ndarray, is_panel: bool
    ) -> TargetNoise:
        """The noise model for the tests of these targets.

        `targets` is the indicator matrix of cells x targets, and `members` that of guides x targets.
        `depth_variance` and `is_panel` are as in `TargetNoise`.
        """
        sets = self.samples.model.sets(targets, self.layout.controls) if self.samples else None
        return TargetNoise(self.guides, self._loadings(members), self.samples, sets, depth_variance, is_panel)

    def _loadings(self, members: sparse.csc_array) -> GuideLoadings | None:
        """Each target's loadings on the effects of guides, from guides x targets. None without guide noise."""
        if not (self.guides and self._units):
            return None
        contrasts = self.guides.contrasts
        loadings = self._units.target_loadings(members, self.layout.controls)
        # A replicate screen has the same off-target effects. What cannot be told from such an effect may be one.
        is_off_target = np.arange(loadings.shape[1]) == GUIDE
        is_shared = is_off_target | (not contrasts.separates_guides)
        return GuideLoadings(
            counted=loadings * counted_effects(self.guides, self.samples is not None),
            shared=loadings * is_shared,
            guides=self._units.effective_guides(members),
            held_out=sparse.csr_array(members[contrasts.guide].T),
        )

    def held_out_samples(self, most_tests: int) -> HeldOut | None:
        """The check of each sample against its replicates, in about `most_tests` tests or fewer.

        Its genes are evenly spaced among the well-measured ones. None unless this layout measured its samples' noise.
        """
        if not (self.samples and self.layout.samples and most_tests) or self.is_borrowed:
            return None
        units = self.samples.units
        well_measured = self._survey.weighted.best_measured()
        possible_tests = well_measured.size * units.sizes.size
        genes = well_measured[:: math.ceil(possible_tests / most_tests)]
        values, _ = units.of_genes(self._survey.counts(genes, self.layout.cells))
        return self.samples.held_out(values, genes)
