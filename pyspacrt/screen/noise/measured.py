"""Measures a screen's noise from its control guides and its replicate samples, before any pair is tested."""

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
    samples: Factor | None
    is_arrayed: bool
    """Whether the targets have whole samples to themselves."""
    covariates: Covariates
    depth: np.ndarray
    """What a cell's counts are proportional to, given the covariates."""

    @property
    def sample_codes(self) -> np.ndarray:
        return self.samples.codes if self.samples else np.zeros(self.cells.size, dtype=int)


def set_codes(matrix: sparse.sparray) -> np.ndarray:
    """A code for each row's set of columns. Sums of random numbers tell any two sets apart."""
    keys = np.random.default_rng(0).integers(1 << 52, size=matrix.shape[1])
    return np.unique(sparse.csc_array(matrix > 0) @ keys, return_inverse=True)[1]


class MeasuredNoise:
    """`guides` and `samples` are None where that kind of noise cannot be measured, or does not apply.

    A group that cannot measure its own takes that of the `whole` screen.
    """

    def __init__(
        self, survey: Survey, library: Guides, layout: Layout, uses_guides: bool, whole: "MeasuredNoise | None" = None
    ) -> None:
        self._survey = survey
        self._library = library
        self.layout = layout
        self._are_matched = self._control_guides_share_samples()
        self._units = GuideUnits(layout.assigned, layout.sample_codes, self._are_matched) if uses_guides else None
        of_whole = whole.guides if whole else None
        self.guides: GuideNoise | None = self._guide_noise(of_whole) if uses_guides else None
        self.is_borrowed = self.guides is None and of_whole is not None
        if self.is_borrowed:
            self.guides = of_whole
        has_single_targets = (layout.assigned @ library.by_perturbation > 0).sum(axis=1).max() <= 1
        self.needs_samples = layout.samples is not None and (
            layout.is_arrayed or (self.guides is None and has_single_targets)
        )
        """Whether the samples are the only replicates."""
        self.samples = self._sample_noise(whole) if self.needs_samples else None

    @property
    def outlying(self) -> list[tuple[int, int]]:
        """The control guides that have real effects, each with its clearest gene."""
        return self.guides.outlying if self.guides else []

    def _control_guides_share_samples(self) -> bool:
        layout, is_control = self.layout, self._library.is_control
        if not layout.is_arrayed:
            return True
        of_controls = sparse.csc_array(layout.assigned[:, np.flatnonzero(is_control)])
        rows = np.unique(of_controls.indices)
        return not nesting.are_nested(layout.sample_codes, of_controls, rows)

    def _guide_noise(self, of_whole: GuideNoise | None) -> GuideNoise | None:
        assert self._units is not None
        layout, library = self.layout, self._library
        controls = np.arange(layout.cells.size) if layout.controls is None else layout.controls
        sizes = np.diff(sparse.csc_array(layout.assigned[controls]).indptr) * library.is_control
        ranks = np.argsort(np.argsort(library.ids))
        guides = spread_over_sizes(sizes, ranks)
        if guides.size < FEWEST_GUIDES:
            return None
        covariates = layout.covariates
        if layout.samples and layout.is_arrayed and self._are_matched:
            covariates = replace(covariates, factors=[*covariates.factors, layout.samples])
        contrasts = ControlContrasts(self._units, guides, ranks, controls, covariates, layout.depth)
        found = contrasts.of_genes(self._survey.counts(self._survey.genes, layout.cells[contrasts.rows]))
        off_targets = of_whole.off_targets if of_whole else None
        return GuideNoise.fit(contrasts, found, self._survey.weighted.dispersions, off_targets)

    def _sample_noise(self, whole: "MeasuredNoise | None") -> SampleNoise | None:
        layout = self.layout
        assert layout.samples is not None
        offset = np.log(layout.depth)
        classes = set_codes(layout.assigned @ self._library.by_perturbation)  # All control guides are one target.
        model = SampleModel.of(SampleUnits(layout.samples, classes, layout.covariates, offset, layout.is_arrayed))
        if model.freedom > 0:
            counts = partial(self._survey.counts, cells=layout.cells)
            return SampleNoise.fit(model, counts, self._survey.weighted.precision)
        # Inside a pooled screen's sample, the other samples still say how much a unit varies.
        if whole and whole.samples and not layout.is_arrayed:
            self.is_borrowed = True
            return replace(whole.samples, model=model)
        return None

    def replicates(self, noise: TargetNoise, least_cells: int) -> tuple[np.ndarray, int]:
        """The samples with so many cells that each target has, and that the controls have."""
        assert self.samples is not None and noise.sets is not None
        is_replicate = self.samples.units.sizes >= least_cells
        return is_replicate @ noise.sets.treated, int(np.sum(is_replicate & noise.sets.is_control))

    def unit_codes(self) -> np.ndarray | None:
        """For each cell, a code for its guides and its sample. None if no noise is allowed for."""
        if not (self.guides or self.samples):
            return None
        samples = self.layout.sample_codes
        return set_codes(self.layout.assigned) * (samples.max() + 1) + samples

    def typical_tau(self, log_posteriors: np.ndarray) -> float:
        """The median over the well-measured genes."""
        return float(np.median(posterior_variance(log_posteriors[self._survey.weighted.voters()]).mean) ** 0.5)

    def of_targets(
        self, targets: sparse.csc_array, members: sparse.csc_array, depth_variance: np.ndarray, is_panel: bool
    ) -> TargetNoise:
        """From cells x targets and guides x targets. The last two are as in `TargetNoise`."""
        sets = self.samples.model.sets(targets, self.layout.controls) if self.samples else None
        return TargetNoise(self.guides, self._loadings(members), self.samples, sets, depth_variance, is_panel)

    def _loadings(self, members: sparse.csc_array) -> GuideLoadings | None:
        if not (self.guides and self._units):
            return None
        contrasts = self.guides.contrasts
        loadings = self._units.target_loadings(members, self.layout.controls)
        # What cannot be told from an off-target effect may be one.
        is_shared = (np.arange(loadings.shape[1]) == GUIDE) | (not contrasts.separates_guides)
        held_out = sparse.csr_array(members[contrasts.guide].T)
        counted = loadings * counted_effects(self.guides, self.samples is not None)
        return GuideLoadings(counted, loadings * is_shared, self._units.effective_guides(members), held_out)

    def held_out_samples(self, most_tests: int) -> HeldOut | None:
        """For genes that span the well-measured ones."""
        if not (self.samples and self.layout.samples and most_tests) or self.is_borrowed:
            return None
        units, voters = self.samples.units, self._survey.weighted.voters()
        genes = voters[:: -(-voters.size * units.sizes.size // most_tests)]
        found, _ = units.of_genes(self._survey.counts(genes, self.layout.cells))
        return self.samples.held_out(found, genes)
