import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_difference_between_gem_wells_is_not_taken_for_an_effect():
    rng, well = np.random.default_rng(0), np.repeat([1, 2], 300)
    barcodes = ["".join(rng.choice(list("ACGT"), 16)) + f"-{number}" for number in well]
    counts = pd.DataFrame(rng.poisson(5 * well[:, None], (600, 4)), barcodes, list("abcd"))
    cells = pd.DataFrame({"target": np.where(rng.random(600) < 0.1 * well**2, "A", "NT")}, barcodes)
    study = ps.analyze_screen(counts, cells=cells, perturbation="target", adjust_depth=False, calibration_pairs=0)
    assert study.results["p_value"].min() > 1e-3
