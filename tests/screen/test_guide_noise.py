import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

GUIDES = pd.DataFrame(
    {"grna_id": [f"g{k}" for k in range(50)], "grna_target": ["NT"] * 20 + [f"T{k}" for k in range(15)] * 2}
)


def screen(noise, rogue=1.0, **options):
    """Target k lowers gene k, and the first control guide multiplies gene 50 by `rogue`."""
    rng = np.random.default_rng(7)
    folds = np.exp(rng.normal(0, noise, (50, 100)))
    folds[np.arange(20, 50), np.arange(30) % 15] *= 0.4
    folds[0, 50] *= rogue
    guide = np.repeat(np.arange(50), rng.integers(50, 150, 50))
    means = rng.lognormal(0, 0.3, (guide.size, 1)) * rng.lognormal(1.2, 0.6, 100) * folds[guide]
    counts = rng.poisson(means * rng.gamma(10, 0.1, means.shape))
    cells = pd.DataFrame({"guide": GUIDES["grna_id"].to_numpy()[guide]})
    options = {"gene_fit": "once", "calibration_pairs": 3000} | options
    return ps.analyze_screen(counts, cells=cells, perturbation="guide", guides=GUIDES, **options)


def split(table):
    table = table.astype({"grna_target": str, "response_id": str})
    table = table[table["grna_target"].str.startswith("T")]
    is_real = table["grna_target"].str[1:] == table["response_id"]
    return table[is_real], table[~is_real]


@pytest.mark.slow
def test_noisy_guides_keep_the_level_and_the_power():
    study = screen(0.12, gene_sets={f"set{k}": list(map(str, range(k, k + 5))) for k in range(20, 95, 5)})
    real, null = split(study.results)
    assert real["significant"].all() and "differ by about 1" in study.summary()
    assert (null["p_value"] < 0.01).mean() < 0.016 < 0.08 < (null["cell_p_value"] < 0.01).mean()
    assert 0.004 < (study.calibration["p_value"] < 0.01).mean() < 0.016
    assert ((null["fold_change"] - 1).abs() < 1.96 * null["se_fold_change"]).mean() > 0.93
    sets = split(study.gene_sets)[1]
    assert (sets["p_value"] < 0.05).mean() < 0.09 < 0.15 < (sets["cell_p_value"] < 0.05).mean()
    np.testing.assert_allclose(
        screen(0.12, guide_noise="none").results["p_value"], study.results["cell_p_value"], rtol=0.01
    )


def test_without_noise_nothing_changes_and_control_guides_are_no_discoveries():
    study = screen(0)
    table = study.results
    assert "Guide noise: none" in study.summary() and (table["p_value"] == table["cell_p_value"]).all()
    is_control = table["grna_target"].isin(GUIDES["grna_id"])
    assert is_control.sum() == 2000 and table["q_value"][is_control].isna().all()
    np.testing.assert_allclose(
        table["q_value"][~is_control], stats.false_discovery_control(table["p_value"][~is_control])
    )


@pytest.mark.slow
def test_a_control_guide_with_a_real_effect_is_named_and_judged_by_the_others():
    with pytest.warns(UserWarning, match="'g0' has real effects, most clearly on 50"):
        study = screen(0.05, rogue=3)
    row = study.results.query("grna_target == 'g0' and response_id == '50'").iloc[0]
    assert row["p_value"] < 1e-8 and not row["significant"] and split(study.results)[0]["significant"].all()
    assert not any("g0" in name.split("&") for name in study.calibration["grna_target"])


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
