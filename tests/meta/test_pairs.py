import numpy as np
import pytest

import pyspacrt as ps

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


def test_replicates_of_unequal_depth_compare_their_fold_changes():
    rng, treated = np.random.default_rng(0), np.arange(1200) >= 1000

    def replicate(level):
        return ps.run_screen(
            rng.poisson(level * np.where(treated, 0.5, 1)[:, None], (1200, 200)), treated[:, None] * 1.0
        )

    runs = [replicate(1.5), replicate(0.3)]
    assert (ps.meta_analyze(runs)["heterogeneity_p_value"] < 0.05).mean() < 0.1
    assert (ps.meta_analyze(runs, as_in="0.2.0")["heterogeneity_p_value"] < 0.05).mean() > 0.3
