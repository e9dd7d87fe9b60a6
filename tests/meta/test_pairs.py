import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.meta.pairs import combine_pairs
from pyspacrt.meta.safeguards import MetaSafeguards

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


def combined(alternative="two-sided", **columns):
    """One pair in two screens."""
    pair = {"response_id": "gene", "grna_target": "target", "study": [0, 1], "pair_type": "discovery", "n_trt": 100.0}
    pair |= {"z": 2.0, "log_p": np.log(2 * stats.norm.sf(2)), "fold_change": 1.2, "se_fold_change": 0.1}
    part = pd.DataFrame(pair | {"replicate_correlation": 0.0} | columns)
    return combine_pairs(2, alternative, MetaSafeguards(), part).iloc[0]


@pytest.mark.parametrize(("correlation", "worth"), [(0.0, 2), (0.5, 4 / 3), (1.0, 1)])
def test_correlated_replicates_are_worth_fewer_screens(correlation, worth):
    found = combined(replicate_correlation=correlation)
    assert (found["z"], found["se_fold_change"]) == pytest.approx((2 * worth**0.5, 0.1 / worth**0.5))


def test_a_one_sided_p_value_of_one_does_not_veto_another_screen():
    assert combined("greater", log_p=[0.0, np.log(1e-40)])["p_value"] < 1e-10


def test_poisson_counts_are_compared_by_their_roots():
    """The root of a Poisson count has the variance 1/4. Here 100 are expected, and 4 and 25 are seen."""
    found = combined(fold_change=[0.04, 0.25], se_fold_change=[0.02, 0.05])
    assert found["heterogeneity_q"] == pytest.approx((5 - 2) ** 2 / (1 / 4 + 1 / 4))


@pytest.mark.parametrize("control", ["negative_control", "positive_control"])
def test_a_control_in_any_screen_stays_one(control):
    for types in (["discovery", control], [control, "discovery"]):
        assert combined(pair_type=types)["pair_type"] == control
