import numpy as np
import pandas as pd
import pytest

from pyspacrt.scan.fdr import QValues
from tests.support.planted_screens import analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("fold", "alternative"), [(0.7, "two-sided"), (0.4, "less"), (1.4, "two-sided")])
def test_power_is_the_share_of_planted_effects_that_are_found(fold, alternative):
    rng, n, genes = np.random.default_rng(6), 3000, 1500
    is_treated = rng.random(n) < 0.05
    means = np.geomspace(0.15, 1.5, genes) * (0.3 / abs(fold - 1)) ** 2 * np.where(is_treated, fold, 1)[:, None]
    cells = pd.DataFrame({"target": np.where(is_treated, "A", "NT")})
    options = {"adjust_depth": False, "correction": "none", "fdr": 0.005, "alternative": alternative}
    results = analyse(rng.negative_binomial(4, 4 / (4 + means)), cells=cells, power_at=fold, **options).results
    thirds = results.groupby(pd.qcut(results["power"], 3), observed=True)[["power", "significant"]].mean()
    assert thirds["power"].to_numpy() == pytest.approx(thirds["significant"], abs=0.05)
    assert np.ptp(thirds["power"]) > 0.4


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni", "holm", "hochberg", "none"])
def test_the_threshold_parts_the_hits_from_the_others(correction):
    p = np.append(np.random.default_rng(7).random(500), np.geomspace(1e-9, 1e-2, 60))
    q_values = QValues(p.copy(), correction)
    hits = q_values.of(p) <= 0.1
    assert np.array_equal(p <= q_values.threshold(0.1), hits)
    assert QValues(np.full(50, 0.5), "bh").threshold(0.1) == 0.1 / 50
