from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.screen.preparation.guide_calls import call_guides


def test_cells_keep_all_their_guides_once_the_moi_seems_high():
    has = np.random.default_rng(0).random((100, 10)) < 0.4
    opened = SimpleNamespace(
        options=SimpleNamespace(one_per_cell="guide", moi=None, assign=None, threshold=5),
        guides=SimpleNamespace(ids=np.arange(10), is_control=np.arange(10) == 0),
        experiment=SimpleNamespace(batches=pd.Categorical(["run"] * 100)),
        calls=None,
        has_called_matrix=False,
    )
    moi, assignment = call_guides(opened, sparse.csc_array(30 * has), np.ones(100), Mock())
    assert moi == "high" and np.array_equal(assignment.matrix.toarray(), has)
