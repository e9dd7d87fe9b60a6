"""The covariates that a screen's tests adjust for, built for any set of its cells.

They are the user's covariates, log depth, and perhaps the guide load and the samples. Depth is corrected for each
target's effect on it (see `survey`), which depends on the cells and targets that are compared. So the whole screen,
each group of cells and the tests of interactions each call `Adjustment.of` for themselves.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.models.covariates import Covariates, parse_covariates
from pyspacrt.screen.inputs.cells import CellCovariates
from pyspacrt.screen.preparation.design_choice import load_columns
from pyspacrt.screen.preparation.survey import Compared, Survey


class Adjusted(NamedTuple):
    """The covariates of one set of cells, and the corrected depth that is among them."""

    covariates: Covariates
    without_depth: Covariates
    """For models that take depth as an offset."""
    names: list[str]
    """Of the columns of `covariates`."""
    depth: np.ndarray
    """Of each stored cell."""
    depth_variance: np.ndarray
    """For each target, the squared error that may be left in its cells' log depth."""
    changed_share: np.ndarray
    """For each target, the share of the well-measured genes that clearly differ from the rest."""


@dataclass(frozen=True)
class Adjustment:
    """A screen's recipe for its covariates."""

    chosen: CellCovariates
    """The covariates that the options ask for."""
    measures: pd.DataFrame
    """What was computed for each stored cell, such as its UMIs, depth and number of guides."""
    survey: Survey | None
    """The genes that measure each target's shift in depth. None if the depth is used as it is."""
    panel: Survey | None
    """The tested features, if others give their depth."""
    with_load: bool
    """Whether a cell's number of guides is a covariate."""
    samples: pd.Series | None
    """Each stored cell's sample, if the samples are a covariate."""

    def without_load(self) -> "Adjustment":
        return replace(self, with_load=False)

    def without_depth(self, cells: np.ndarray, leaving_out: str | None = None) -> Covariates:
        """All the covariates but depth, for these stored cells. `leaving_out` is a column of the cell table."""
        frame = self._frame(self.measures, cells, with_depth=False)
        if leaving_out is not None:
            frame = frame.drop(columns=self.chosen.made_from(leaving_out, list(frame)))
        return parse_covariates(frame, cells.size, "Covariate")

    def of(self, cells: np.ndarray, controls: np.ndarray | None, targets: sparse.csc_array) -> Adjusted:
        """Correct the depth for these targets, and build the covariates with it.

        `cells` are places among the stored cells, and `controls` are places among `cells`. None stands for a
        comparison with all other cells. `targets` is `cells` x targets.
        """
        compared = Compared(cells, self.without_depth(cells), controls, targets)
        depth = self.measures["response_depth"].to_numpy()
        depth_variance = np.zeros(targets.shape[1])
        changed_share = np.zeros(targets.shape[1])
        if self.survey:
            depth, depth_variance, changed_share = self.survey.corrected_depth(compared)
        if self.panel:
            depth, depth_variance = self.panel.borrowed_depth(compared, depth)

        frame = self._frame(self.measures.assign(response_depth=depth), cells, with_depth=True)
        return Adjusted(
            covariates=parse_covariates(frame, cells.size, "Covariate"),
            without_depth=compared.covariates,
            names=list(map(str, frame)),
            depth=depth,
            depth_variance=depth_variance,
            changed_share=changed_share,
        )

    def _frame(self, measures: pd.DataFrame, cells: np.ndarray, with_depth: bool) -> pd.DataFrame:
        """The covariates as a table, with a row for each of these stored cells."""
        loads = {}
        if self.with_load:
            loads = load_columns(measures["n_guides"].to_numpy()[cells])
        frame = self.chosen.frame(measures, cells, with_depth).assign(**loads)
        if self.samples is None:
            return frame
        return _with_samples(frame, self.samples.array[cells], str(self.samples.name))


def _with_samples(frame: pd.DataFrame, samples: pd.Categorical, name: str) -> pd.DataFrame:
    """Add the samples as a factor with this name, in place of every covariate that is constant within each sample.

    Such a covariate only describes the samples, so it is collinear with them.
    """
    _, first_cells, codes = np.unique(samples.codes, return_index=True, return_inverse=True)
    first_of_sample = first_cells[codes]
    varying = [label for label, column in frame.items() if not column.array.equals(column.array[first_of_sample])]
    if first_cells.size > 1:
        return frame[varying].assign(**{name: samples})
    return frame[varying]
