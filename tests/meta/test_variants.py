import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspacrt as ps
from tests.support.study_files import A, B, assert_inverse_variance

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


def variants(**columns):
    size = max(np.size(values) for values in columns.values())
    place = {"chromosome": 1, "base_pair_location": 1 + np.arange(size), "effect_allele": "G", "other_allele": "A"}
    return pd.DataFrame(place | columns)


def test_rounded_p_values_of_a_quantitative_trait_lose_no_digits():
    studies = [A[:50], B[:50]]
    rounded = [table.assign(p_value=[float(f"{p:.2g}") for p in table["p_value"]]) for table in studies]
    assert_inverse_variance(ps.meta_analyze(rounded, threads=1), *studies)


@pytest.mark.filterwarnings("ignore:.*do not agree")
def test_a_p_value_that_is_not_walds_is_kept():
    p_values = 2 * stats.t.sf([5, 6], [10, 20])
    studies = [variants(beta=t / 7, standard_error=1 / 7, p_value=p) for t, p in zip([5, 6], p_values, strict=True)]
    expected = 2 * stats.norm.sf(stats.norm.isf(p_values / 2).sum() / 2**0.5)
    assert ps.meta_analyze(studies, threads=1)["p_value"][0] == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_row_that_implies_no_error_is_left_out():
    studies = [variants(beta=[0.3, 0, 0], p_value=[0.01, 1, 1]), variants(beta=[0.2, 0.2, 0], p_value=[0.02, 0.03, 1])]
    found = ps.meta_analyze(studies, threads=1)
    assert found["direction"].tolist() == ["pp", "?p", "??"] and found["n_studies"].tolist() == [2, 1, 0]
    assert found["status"].tolist() == ["ok", "ok", "degenerate"]
    assert found["p_value"][1] == pytest.approx(0.03)


@pytest.mark.filterwarnings("ignore:.*do not agree")
def test_a_wild_estimate_from_few_carriers_is_not_heterogeneity():
    rare = {"effect_allele_frequency": 0.001}
    large = variants(beta=0.01, standard_error=0.1025, p_value=0.92, n=500_000, n_cases=50_000, **rare)
    small = variants(beta=-8.0, standard_error=1.05, p_value=0.4, n=5000, n_cases=500, **rare)
    found = ps.meta_analyze([large, small], threads=1).iloc[0]
    assert found["heterogeneity_p_value"] > 0.3 and abs(found["beta"]) < 0.02


def test_without_heterogeneity_random_effects_keep_the_calibrated_p_value():
    rare = {"effect_allele_frequency": 0.01, "n": 100_000, "n_cases": 1000, "standard_error": 0.2259}
    studies = [variants(beta=beta, p_value=2 * stats.norm.sf(beta / 0.2259), **rare) for beta in (1.0, 1.01)]
    found = ps.meta_analyze(studies, random_effects=True, threads=1).iloc[0]
    assert found["tau_squared"] == 0 and found["tail"] != "normal"
    assert found["random_p_value"] == pytest.approx(found["p_value"], rel=1e-9, abs=0)


def test_a_very_rare_variant_in_one_study_keeps_its_p_value():
    p_values = np.array([1e-3, 1e-5, 1e-8])
    rare = {"effect_allele_frequency": 0.001, "n": 10_000, "n_cases": 100}
    alone = variants(beta=stats.norm.isf(p_values / 2) * 2.2, standard_error=2.2, p_value=p_values, **rare)
    with pytest.warns(UserWarning, match="shares 0%"):
        found = ps.meta_analyze([alone, alone[:1].assign(base_pair_location=9)], threads=1)
    np.testing.assert_allclose(found["p_value"][:3], p_values, rtol=0.05)


def test_a_study_with_swapped_alleles_gives_the_other_allele_s_frequency():
    both = {"standard_error": 0.05, "n": 1000}
    first = variants(beta=0.1, effect_allele_frequency=0.2, **both)
    swapped = variants(beta=-0.12, effect_allele_frequency=0.7, **both).assign(effect_allele="A", other_allele="G")
    assert ps.meta_analyze([first, swapped], threads=1)["effect_allele_frequency"][0] == pytest.approx(0.25)


def of_twenty_carriers(cases, prevalence):
    """The meta-analysis of studies with these cases among their carriers, each with a mid-p-value and one step."""
    law, rare = (
        stats.binom(20, prevalence),
        {"effect_allele_frequency": 1e-4, "n": 10**5, "n_cases": 10**5 * prevalence},
    )
    studies = [
        variants(beta=(k - law.mean()) / law.var(), standard_error=1 / law.std(), p_value=mid_p_value(law, k), **rare)
        for k in cases
    ]
    return ps.meta_analyze(studies, threads=1).iloc[0]


def mid_p_value(law, count):
    return law.sf(count) + law.pmf(count) / 2


@pytest.mark.filterwarnings("ignore:.*do not agree")
def test_the_effect_of_a_few_carriers_in_each_study_is_the_pooled_log_odds_ratio():
    expected = special.logit(15 / 60) - special.logit(0.05)
    assert of_twenty_carriers([4, 5, 6], 0.05)["beta"] == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*do not agree")
def test_a_summed_score_that_just_misses_its_atom_keeps_most_of_the_pooled_mid_p_value():
    """The first study's p-value is too large to count as refined, so its score is recovered only roughly."""
    expected = mid_p_value(stats.binom(40, 0.01), 5)
    assert of_twenty_carriers([1, 4], 0.01)["p_value"] == pytest.approx(expected, rel=0.5, abs=0)
