"""What a screen's tests adjust for, in any set of its cells."""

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
    covariates: Covariates
    without_depth: Covariates
    names: list[str]
    depth: np.ndarray
    """Of each stored cell."""
    depth_variance: np.ndarray
    changed_share: np.ndarray
    """These two are as in `Steadied`."""


@dataclass(frozen=True)
class Adjustment:
    chosen: CellCovariates
    measures: pd.DataFrame
    """What was computed for each stored cell."""
    survey: Survey | None
    """It takes the targets' shifts out of depth."""
    panel: Survey | None
    """The tested features, if others give their depth."""
    with_load: bool
    samples: pd.Series | None
    """Each stored cell's, if they are a covariate."""

    def without_load(self) -> "Adjustment":
        return replace(self, with_load=False)

    def without_depth(self, cells: np.ndarray) -> Covariates:
        return parse_covariates(self._frame(self.measures, cells, with_depth=False), cells.size, "Covariate")

    def _frame(self, measures: pd.DataFrame, cells: np.ndarray, with_depth: bool) -> pd.DataFrame:
        loads = load_columns(measures["n_guides"].to_numpy()[cells]) if self.with_load else {}
        frame = self.chosen.frame(measures, cells, with_depth).assign(**loads)
        if self.samples is None:
            return frame
        # The samples take the place of every covariate that only describes them.
        samples = self.samples.array[cells]
        _, first, codes = np.unique(samples.codes, return_index=True, return_inverse=True)
        varying = [name for name, column in frame.items() if not column.array.equals(column.array[first[codes]])]
        return frame[varying].assign(**{str(self.samples.name): samples} if first.size > 1 else {})

    def of(self, cells: np.ndarray, controls: np.ndarray | None, targets: sparse.csc_array) -> Adjusted:
        """`cells` are places among the stored cells, and `controls` among those. `targets` has their rows."""
        compared = Compared(cells, self.without_depth(cells), controls, targets)
        depth, variance = self.measures["response_depth"].to_numpy(), np.zeros(targets.shape[1])
        changed_share = variance
        if self.survey:
            depth, variance, changed_share = self.survey.steady_depth(compared)
        if self.panel:
            depth, variance = self.panel.borrowed_depth(compared, depth)
        frame = self._frame(self.measures.assign(response_depth=depth), cells, with_depth=True)
        parsed = parse_covariates(frame, cells.size, "Covariate")
        return Adjusted(parsed, compared.covariates, list(map(str, frame)), depth, variance, changed_share)
