import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from tests.support.study_files import A, B

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


def test_blocks_and_the_order_of_rows_change_nothing(tmp_path, monkeypatch):
    expected = ps.meta_analyze([A, B])
    monkeypatch.setattr("pyspacrt.meta.spool.ROWS_A_BLOCK", 256)
    monkeypatch.setattr("pyspacrt.meta.inputs.ROWS_AT_ONCE", 400)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    found = ps.meta_analyze([A[::-1], B.sample(frac=1, random_state=0)], out=tmp_path / "out", report=False)
    assert list(found["id"]) == list(expected["id"]) and np.allclose(found["p_value"], expected["p_value"])
    assert not (tmp_path / "out" / "pyspacrt-work").exists()


def test_a_skewed_traits_studies_combine_to_their_mean():
    rng, n, count = np.random.default_rng(0), 4000, 30
    genotypes = np.arange(n)[:, None] // 3 == np.arange(count)
    runs = [ps.run_gwas(genotypes, rng.exponential(1 + 3 * genotypes.any(axis=1)), family="gaussian") for _ in range(5)]
    combined = ps.meta_analyze(runs, threads=1)
    assert combined["beta"].mean() == pytest.approx(np.mean([run["beta"] for run in runs]), rel=0.02)
    # The evidence is that of the calibrated p-values, and not the far larger one of beta over its error.
    z = np.sum([np.sign(run["z"]) * stats.norm.isf(run["p_value"] / 2) for run in runs], axis=0) / np.sqrt(5)
    np.testing.assert_allclose(stats.norm.isf(combined["p_value"] / 2), np.abs(z), atol=0.2)


@pytest.mark.filterwarnings("ignore:.*lacks counts")
def test_the_far_tail_beside_a_study_without_counts():
    z, error = np.array([10, 50, 100, 300]), (2 * 0.3 * 0.7 * 250) ** -0.5
    variant = {"chromosome": 1, "base_pair_location": z, "effect_allele": "G", "other_allele": "A", "beta": 0.5}
    variant |= {"effect_allele_frequency": 0.3}
    counted = pd.DataFrame(variant | {"standard_error": error, "n": 1000, "n_cases": 500})
    found = ps.meta_analyze([counted, pd.DataFrame(variant | {"standard_error": 0.5 / z})], threads=1)
    expected = -(np.log(2) + stats.norm.logsf(np.hypot(z, 0.5 / error))) / np.log(10)
    np.testing.assert_allclose(found["neg_log_10_p_value"], expected, rtol=0.01)


@pytest.mark.filterwarnings("ignore")
def test_males_have_one_allele_on_x():
    variant = {"chromosome": "X", "base_pair_location": [1], "effect_allele": "G", "other_allele": "A", "beta": 0.1}
    variant |= {"standard_error": 0.1, "n": 1000, "n_cases": 300}
    males = pd.DataFrame(variant | {"effect_allele_frequency": 0.1, "minor_allele_count": 100})
    females = pd.DataFrame(variant | {"effect_allele_frequency": 0.2, "minor_allele_count": 400})
    row = ps.meta_analyze([males, females], threads=1).iloc[0]
    assert (row["minor_allele_count"], row["effect_allele_frequency"]) == pytest.approx((500, 500 / 3000))
