"""A screen's experimental design, as the noise model needs it: its samples, and whether targets are nested in them.

A screen is *arrayed* if its targets have whole samples (animals, wells or donors) to themselves, and *pooled* if they
share them with control cells. That is decided once, on all the cells in use. `NoiseDesign.measured` then has the random
effects of guides and samples estimated by `screen.noise`, in all those cells or in one group of them.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.io.tables.frames import as_text
from pyspacrt.models.covariates import Factor
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.noise import nesting
from pyspacrt.screen.noise.measured import Layout, MeasuredNoise
from pyspacrt.screen.preparation.adjustment import Adjusted
from pyspacrt.screen.preparation.survey import Survey


class NoiseDesign:
    """The samples of a screen, and how its targets lie in them.

    `cells` are the stored cells in use. `targets` is those x the real targets, and `controls` are places among them.
    """

    samples: pd.Series | None
    """Each stored cell's sample. None if no samples were named."""
    is_arrayed: bool
    """Whether the targets have whole samples to themselves."""
    targets_have_whole_runs: bool
    """Whether they have whole runs too, so that the run must not be a covariate."""

    def __init__(
        self,
        opened: OpenedScreen,
        survey: Survey,
        cells: np.ndarray,
        targets: sparse.csc_array,
        controls: np.ndarray | None,
    ) -> None:
        self._opened = opened
        self._survey = survey
        self.samples = None
        self.is_arrayed = False
        if opened.options.samples is not None:
            self.samples = _sample_labels(opened.samples, opened.options.samples, cells)
            self.is_arrayed = nesting.are_nested(self.sample_codes(cells), targets, controls)

        # Nobody asked for the wells of a merged matrix as a covariate, so they must not take up the targets' effects.
        experiment = opened.experiment
        runs_are_wells = experiment.has_wells and len(experiment.runs) == 1
        self.targets_have_whole_runs = False
        if self.is_arrayed or runs_are_wells:
            runs = experiment.batches.codes[cells].astype(int)
            self.targets_have_whole_runs = nesting.are_nested(runs, targets, controls)

    def sample_codes(self, cells: np.ndarray) -> np.ndarray:
        """The samples of these stored cells, as codes: 0 if no samples were named, and -1 for a cell without one."""
        if self.samples is None:
            return np.zeros(cells.size, dtype=int)
        return self.samples.array.codes[cells].astype(int)

    def measured(
        self,
        cells: np.ndarray,
        assigned: sparse.csc_array,
        controls: np.ndarray | None,
        adjusted: Adjusted,
        whole: MeasuredNoise | None = None,
    ) -> MeasuredNoise:
        """Estimate the noise of guides and samples in these stored cells.

        `assigned` is `cells` x guides, and `controls` are places among `cells`. If they are one group of a screen,
        `whole` is that screen's noise, from which the group borrows what it cannot measure.
        """
        opened = self._opened
        samples = None
        if self.samples is not None:
            labels = self.samples.array[cells].remove_unused_categories()
            samples = Factor(str(self.samples.name), labels.codes.astype(np.int64), labels.categories.tolist())

        depth_is_offset = opened.covariates.uses_depth and opened.options.max_gene_share is None
        if depth_is_offset:
            covariates = adjusted.without_depth
            exposures = adjusted.depth[cells]
        else:
            # Any other measure of depth is among the covariates, and stays there.
            covariates = adjusted.covariates
            exposures = np.ones(cells.size)

        layout = Layout(cells, assigned, controls, samples, self.is_arrayed, covariates, exposures)
        uses_guides = opened.options.guide_noise == "auto" and opened.names_guides
        return MeasuredNoise(self._survey, opened.guides, layout, uses_guides, whole)


def _sample_labels(column: Any, name: str, cells: np.ndarray) -> pd.Series:
    """Each stored cell's sample, as a category of text, from the `column` of this name.

    The `cells` that are in use must all have one, and there must be two of them to a sample on average.
    """
    labels = pd.Series(as_text(column), dtype=object)
    labels = labels.mask(labels.isin(["", "NA"]))
    codes, levels = pd.factorize(labels, sort=True)
    n_missing = int(np.sum(codes[cells] < 0))
    if n_missing:
        raise InputError(
            f"The column {name!r} is empty for {n_missing:,} of the cells in use, and every cell needs a sample. Fill "
            "it in, or leave those cells out."
        )
    if len(levels) > cells.size / 2:
        raise InputError(
            f"The column {name!r} has {len(levels):,} different values in {cells.size:,} cells, so it names no "
            "samples. Give the column of animals, wells or donors."
        )
    samples = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    return pd.Series(samples, name=name)
