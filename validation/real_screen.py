"""The three public screens; and a screen's files as `run_screen`'s arguments, prepared as `pyspacrt screen` does."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.options.checks import checked_options
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.scan.job import Resources
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.gene_counts import GeneCounts, HeldCounts
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.safeguards import ScreenSafeguards
from pyspacrt.workflow.releases import with_screen_defaults
from validation.harness import public_data

FILES = {
    "papalexi": {"counts": "filtered_feature_bc_matrix", "guides": "guides.csv", "cells": "cells.csv"},
    "schraivogel": {"counts": "genes.h5ad", "guides": "guides.csv", "guide_counts": "gRNA_counts.h5ad"},
    "gasperini": {"counts": "filtered_feature_bc_matrix", "guides": "igvf_guides.csv", "cells": "cells.csv"},
}


def inputs_of(name: str) -> dict[str, Any]:
    """`analyze_screen`'s arguments."""
    return {option: str(public_data(name) / file) for option, file in FILES[name].items()}


def prepared_screen(counts: Any, **options: Any) -> PreparedScreen:
    opened = OpenedScreen((counts,), with_screen_defaults(checked_options(ScreenOptions, options)), ScreenSafeguards())
    return PreparedScreen(opened, HeldCounts(), Resources(1, "4G"))


def counts_of(screen: Screen) -> sparse.csc_array:
    """Of the cells in use."""
    vectors = GeneCounts(screen.source.block(np.arange(screen.gene_names.size)), screen.cells, screen.n_stored).of()
    return sparse.hstack([sparse.csc_array(y[:, None]) for y in vectors], format="csc")


class RealScreen(NamedTuple):
    inputs: dict[str, Any]
    non_targeting: list[str]
    positive: pd.DataFrame


def load_screen(counts: str | None = None, guides: str | None = None, cells: str | None = None) -> RealScreen:
    """The Papalexi screen, unless another is named."""
    files = inputs_of("papalexi") if counts is None else {"counts": counts, "guides": guides, "cells": cells}
    # Every cell is kept, so that both kinds of control cells can be tried.
    prepared = prepared_screen(**files, moi="high", guide_load="none", calibration_pairs=0)
    opened, screen = prepared.opened, prepared.screen
    inputs = {
        "counts": counts_of(screen),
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
