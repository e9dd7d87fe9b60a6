from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from pyspacrt.meta.inputs import open_summary


def test_metals_z_score_is_preferred_to_its_logarithm_of_two_decimals():
    path = Path(__file__).parent / "tool_files" / "logp1.tbl"
    rows = pd.concat(open_summary(path, 1, {}).tested())
    z = pd.read_csv(path, sep="\t")["Zscore"]
    np.testing.assert_allclose(np.exp(rows["log_p"]), 2 * stats.norm.sf(z.abs()), rtol=1e-9)
