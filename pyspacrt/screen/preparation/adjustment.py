"""What a screen's tests adjust for, in any set of its cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.models.covariates import Covariates, parse_covariates
from pyspacrt.screen.inputs.cells import CellCovariates
from pyspacrt.screen.preparation.design_choice import load_columns
from pyspacrt.screen.preparation.survey import Survey


class Adjusted(NamedTuple):
    covariates: Covariates
    without_depth: Covariates
    names: list[str]
    depth: np.ndarray
    """Of each stored cell."""


class Adjustment:
    """`measures` has what was computed for each stored cell. A `survey` takes the targets' shifts out of depth."""

    def __init__(self, chosen: CellCovariates, measures: pd.DataFrame, survey: Survey | None, with_load: bool) -> None:
        self._chosen = chosen
        self._measures = measures
        self._survey = survey
        self._with_load = with_load

    def without_load(self) -> "Adjustment":
        return Adjustment(self._chosen, self._measures, self._survey, with_load=False)

    def without_depth(self, cells: np.ndarray) -> Covariates:
        frame = self._chosen.frame(self._measures, cells, with_depth=False).assign(**self._loads(cells))
        return parse_covariates(frame, cells.size, "Covariate")

    def _loads(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        return load_columns(self._measures["n_guides"].to_numpy()[cells]) if self._with_load else {}

    def of(
        self, cells: np.ndarray, controls: np.ndarray | None, targets: sparse.csc_array, names: np.ndarray
    ) -> Adjusted:
        """`cells` are places among the stored cells, and `controls` among those. `targets` has their rows."""
        others = self.without_depth(cells)
        measures = self._measures
        if self._survey:
            measures = measures.assign(
                response_depth=self._survey.steady_depth(cells, others, controls, targets, names)
            )
        frame = self._chosen.frame(measures, cells).assign(**self._loads(cells))
        parsed = parse_covariates(frame, cells.size, "Covariate")
        return Adjusted(parsed, others, list(map(str, frame)), measures["response_depth"].to_numpy())
