"""Which units a screen has, so that its noise can be measured in all of its cells or in one group of them."""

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
    """`cells` are the stored cells in use. `targets` is those x the real targets, and `controls` are among them."""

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
        name = opened.options.samples
        self.samples = None if name is None else _sample_labels(opened.samples, name, cells)
        """Each stored cell's."""
        self.is_arrayed = name is not None and nesting.are_nested(self.sample_codes(cells), targets, controls)
        """Whether the targets have whole samples to themselves."""
        # Nobody asked for the wells as a covariate, so they must not take up the targets' effects.
        may_leave_out_runs = self.is_arrayed or (opened.experiment.has_wells and len(opened.experiment.runs) == 1)
        runs = opened.experiment.batches.codes[cells].astype(int)
        self.has_own_runs = may_leave_out_runs and nesting.are_nested(runs, targets, controls)
        """Whether they also have whole runs."""

    def sample_codes(self, cells: np.ndarray) -> np.ndarray:
        """Of these stored cells: 0 if no samples were named, and -1 for a cell without one."""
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
        """In these stored cells: all that are in use, or one group of the `whole`. `assigned` has their rows."""
        opened, samples = self._opened, None
        if self.samples is not None:
            labels = self.samples.array[cells].remove_unused_categories()
            samples = Factor(str(self.samples.name), labels.codes.astype(np.int64), labels.categories.tolist())
        # Any other measure of depth is among the covariates, and stays there.
        is_offset = opened.covariates.uses_depth and opened.options.max_gene_share is None
        covariates = adjusted.without_depth if is_offset else adjusted.covariates
        exposures = adjusted.depth[cells] if is_offset else np.ones(cells.size)
        layout = Layout(cells, assigned, controls, samples, self.is_arrayed, covariates, exposures)
        uses_guides = opened.options.guide_noise == "auto" and opened.names_guides
        return MeasuredNoise(self._survey, opened.guides, layout, uses_guides, whole)


def _sample_labels(column: Any, name: str, cells: np.ndarray) -> pd.Series:
    """Each stored cell's sample, as a category of text. The `cells` that are in use must have one."""
    labels = pd.Series(as_text(column), dtype=object)
    codes, levels = pd.factorize(labels.mask(labels.isin(["", "NA"])), sort=True)
    if missing := int(np.sum(codes[cells] < 0)):
        raise InputError(
            f"The column {name!r} is empty for {missing:,} of the cells in use, and every cell needs a sample. Fill "
            "it in, or leave those cells out."
        )
    if len(levels) > cells.size / 2:
        raise InputError(
            f"The column {name!r} has {len(levels):,} different values in {cells.size:,} cells, so it names no "
            "samples. Give the column of animals, wells or donors."
        )
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)), name=name)
