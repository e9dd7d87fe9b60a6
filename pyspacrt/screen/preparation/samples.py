"""The column that `samples` names."""

from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables.frames import as_text


def sample_labels(column: Any, name: str, cells: np.ndarray) -> pd.Series:
    """Each stored cell's sample, as a category of text. The `cells` that are in use must have one."""
    labels = pd.Series(column)
    codes, levels = pd.factorize(labels.mask(labels.astype(object).isin(["", "NA"])), sort=True)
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
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(as_text(levels), dtype=object)), name=name)
