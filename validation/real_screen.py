"""A screen's files as `run_screen`'s arguments, prepared as `pyspacrt screen` prepares them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.options.checks import checked_options
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.scan.job import Resources
from pyspacrt.screen.genes import HeldCounts
from pyspacrt.screen.opened import OpenedScreen
from pyspacrt.screen.prepared import PreparedScreen
from validation.harness import public_data


class RealScreen(NamedTuple):
    inputs: dict[str, Any]
    non_targeting: list[str]
    positive: pd.DataFrame


def load_screen(counts: str | None = None, guides: str | None = None, cells: str | None = None) -> RealScreen:
    """The Papalexi screen, unless another is named."""
    if counts is None:
        counts, guides, cells = (
            str(public_data("papalexi") / name) for name in ("filtered_feature_bc_matrix", "guides.csv", "cells.csv")
        )
    # The paper's design adjusts for all of a cell's UMIs, and not for its guide load.
    conventions = {"moi": "high", "guide_load": "none", "max_gene_share": 1, "calibration_pairs": 0}
    opened = OpenedScreen((counts,), checked_options(ScreenOptions, {"guides": guides, "cells": cells} | conventions))
    screen = PreparedScreen(opened, HeldCounts(), Resources(1, "4G")).screen
    position = np.full(screen.n_stored, -1, dtype=np.int32)
    position[screen.cells] = np.arange(screen.cells.size)
    vectors = screen.source.block(np.arange(screen.gene_names.size)).vectors(screen.cells, position)
    matrix = sparse.hstack([sparse.csc_array(y[:, None]) for y in vectors], format="csc")
    inputs = {
        "counts": matrix,
        "perturbations": screen.targets,
        "covariates": screen.covariates.matrix(),
        "gene_names": screen.gene_names,
        "target_names": screen.target_names,
    }
    positive = pd.DataFrame(
        {
            "response_id": screen.gene_names[opened.positive.gene],
            "grna_target": screen.target_names[opened.positive.target],
        }
    )
    return RealScreen(inputs, list(opened.guides.ids[opened.guides.is_control]), positive)
