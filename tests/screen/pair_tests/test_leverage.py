import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps


@pytest.mark.slow
@pytest.mark.parametrize("gene_fit", ["pair", "once"])
def test_many_small_batches_keep_the_level(gene_fit):
    rng = np.random.default_rng(8)
    label = np.r_[np.zeros(400, int), np.repeat(np.arange(1, 21), 20)]
    arguments = (
        rng.poisson(8, (800, 150)),
        np.eye(21)[label],
        pd.DataFrame({"well": pd.Categorical(np.arange(800) % 80)}),
    )
    rates = [
        (ps.run_screen(*arguments, control_targets=["0"], gene_fit=gene_fit, as_in=as_in)["p_value"] < 0.05).mean()
        for as_in in (None, "0.2.0")
    ]
    assert 0.035 < rates[0] < 0.057 < rates[1]
