import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.meta import heterogeneity
from tests.support.study_files import study

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


def test_unequal_imputation_is_not_heterogeneity():
    studies = [study(1, 0.15, 100_000, (0.09 * 0.3) ** -0.5), study(2, 0.15, 30_000, 0.09**-0.5)]
    sizes = {"cases": [10_000, 3000], "controls": [90_000, 27_000]}
    found = ps.meta_analyze(studies, **sizes)
    weights = np.array([table["standard_error"] ** -2 for table in studies])
    q = (studies[0]["beta"] - studies[1]["beta"]) ** 2 / (1 / weights).sum(axis=0)
    assert np.allclose(found["heterogeneity_q"], q)
    z = (weights * [table["beta"] for table in studies]).sum(axis=0) / weights.sum(axis=0) ** 0.5
    assert np.allclose(found["z"], z, rtol=0.01, atol=0.02)
    assert (ps.meta_analyze(studies, as_in="0.2.0", **sizes)["heterogeneity_p_value"] < 0.05).mean() > 0.2


def test_random_effects_against_statsmodels_and_gwama(tmp_path):
    from statsmodels.stats.meta_analysis import combine_effects

    studies = [study(1), study(2, 0.03, 5000), study(3, -0.01, 9000)]
    found = ps.meta_analyze(studies, random_effects=True)
    for k in found.index[found["tau_squared"] > 0][:20]:
        effects, errors = (np.array([table[name][k] for table in studies]) for name in ("beta", "standard_error"))
        theirs = combine_effects(effects, errors**2, method_re="dl")
        ours = found.loc[k, ["tau_squared", "random_beta", "random_standard_error"]].to_numpy(float)
        assert ours == pytest.approx([theirs.tau2, theirs.mean_effect_re, theirs.sd_eff_w_re])
    if not shutil.which("GWAMA"):
        pytest.skip("GWAMA is not installed")
    for k, table in enumerate(studies):
        columns = table[["rsid", "effect_allele", "other_allele", "beta", "standard_error"]]
        columns.to_csv(tmp_path / f"s{k}.txt", sep="\t", index=False, header=["MARKERNAME", "EA", "NEA", "BETA", "SE"])
    (tmp_path / "gwama.in").write_text("s0.txt\ns1.txt\ns2.txt\n")
    subprocess.run(["GWAMA", "-qt", "-r"], cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(tmp_path / "gwama.out", sep="\t")
    assert np.allclose(found["random_beta"], theirs["beta"], atol=2e-6)
    assert np.allclose(found["random_standard_error"], theirs["se"], atol=2e-6)


def test_studies_that_agree_closely_have_no_heterogeneity():
    errors = np.full((2, 3), 0.1)
    q = heterogeneity.cochran_q(np.array([[0.49, 0.5, 0.51], [0.3, 0.5, 0.7]]), errors)
    # With equal errors, tau^2 is the effects' sample variance less the squared error, and I^2 is its share of that.
    assert heterogeneity.between_study_variance(q, errors) == pytest.approx([0, 0.03])
    assert heterogeneity.heterogeneity(q, np.full(2, 3))["i_squared"] == pytest.approx([0, 0.75])


def test_one_study_has_no_variance_between_studies():
    effects, errors = np.random.default_rng(0).uniform(0.01, 1, (2, 200, 1))
    with np.errstate(all="ignore"):
        assert not heterogeneity.between_study_variance(heterogeneity.cochran_q(effects, errors), errors).any()
