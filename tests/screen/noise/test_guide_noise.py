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


def test_without_noise_next_to_nothing_changes_and_control_guides_are_no_discoveries():
    study = screen(0)
    table = study.results
    kept = stats.norm.isf(table["p_value"] / 2) / stats.norm.isf(table["cell_p_value"] / 2)
    assert np.median(kept[table["cell_p_value"] < 1e-30]) > 0.95 and np.median(kept[table["cell_p_value"] < 0.5]) > 0.99
    assert (table["p_value"] >= table["cell_p_value"] * (1 - 1e-6)).all() and "passes its checks" in study.summary()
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


def idle(log_effects, guide, targets, seed=0, columns=(), **options):
    """A screen in which no target acts. `log_effects` is cells x genes, and `targets` has each guide's."""
    rng = np.random.default_rng(seed)
    means = np.exp(log_effects + rng.normal(1, 0.7, log_effects.shape[1]) + rng.normal(0, 0.3, (guide.size, 1)))
    guides = pd.DataFrame({"grna_id": [f"g{k}" for k in range(len(targets))], "grna_target": targets})
    cells = pd.DataFrame({"guide": guides["grna_id"].to_numpy()[guide], **dict(columns)})
    options = {"gene_fit": "once", "calibration_pairs": 0, "threads": 1} | options
    counts = rng.poisson(means * rng.gamma(8, 1 / 8, means.shape))
    return ps.analyze_screen(counts, cells=cells, perturbation="guide", guides=guides, **options)


def rejected(table, level=0.01, column="p_value"):
    """Over the level."""
    return (table[column][table["q_value"].notna()] < level).mean() / level


SINGLE_GUIDES = ["NT"] * 25 + [f"T{k}" for k in range(40)]


@pytest.mark.parametrize(("cause", "cells"), [("clones", 30), ("off-target", 30), ("clones", 500), ("off-target", 500)])
def test_the_noise_follows_a_guide_s_size_as_its_cause_does(cause, cells):
    rng = np.random.default_rng(1)
    sizes = np.r_[np.geomspace(4, 40, 25).round().astype(int) * 10, np.full(40, cells)]
    guide = np.repeat(np.arange(65), sizes)
    unit, sd = (np.arange(guide.size) // 10, 0.3) if cause == "clones" else (guide, 0.1)
    results = idle(rng.normal(0, sd, (unit.max() + 1, 80))[unit], guide, SINGLE_GUIDES).results
    assert 0.6 < rejected(results, 0.05) < 1.3 < rejected(results, 0.05, "cell_p_value")


def test_p_values_have_no_step_as_the_noise_grows():
    rng, guide = np.random.default_rng(2), np.repeat(np.arange(26), 80)
    pattern = rng.normal(size=(26, 60))
    pattern[25] = 0
    strengths = []
    for sd in np.linspace(0, 0.07, 8):
        effects = sd * pattern[guide] - np.outer(guide == 25, np.arange(60) < 6)
        hits = idle(effects, guide, SINGLE_GUIDES[:26]).results.query("grna_target == 'T0'")[:6]
        strengths.append(stats.norm.isf(hits["p_value"]).sum() / stats.norm.isf(hits["cell_p_value"]).sum())
    assert strengths[0] > 0.97 and strengths[-1] < 0.8 and np.abs(np.diff(strengths)).max() < 0.12


@pytest.mark.filterwarnings("ignore:The control guides")
def test_large_off_target_effects_on_few_genes_keep_the_level_far_out():
    rng, guide = np.random.default_rng(3), np.repeat(np.arange(65), 150)
    effects = rng.normal(0, 0.4, (65, 150)) * (rng.random((65, 150)) < 0.02)
    study = idle(effects[guide], guide, SINGLE_GUIDES)
    assert "Off-target effects: a control guide changes" in study.summary()
    assert rejected(study.results, 1e-3) < 2 and rejected(study.results, 1e-3, "cell_p_value") > 8


def test_two_control_guides_with_one_effect_do_not_hide_each_other():
    guide = np.repeat(np.arange(13), 150)
    with pytest.warns(UserWarning, match="guides 'g0', 'g1' have real effects"):
        idle(-1.0 * np.outer(guide < 2, np.arange(60) == 7), guide, ["NT"] * 12 + ["T0"])


def test_one_clonal_donor_has_its_own_noise_in_the_groups():
    rng, guide = np.random.default_rng(4), np.repeat(np.arange(65), 120)
    donor = np.arange(guide.size) % 3
    effects = rng.normal(0, 0.25, (65, 80))[guide] * (donor == 0)[:, None]
    study = idle(effects, guide, SINGLE_GUIDES, columns={"donor": donor.astype(str)}, groups="donor")
    for _, of_donor in study.group_results.groupby("group", observed=True):
        assert 0.5 < rejected(of_donor, 0.05) < 1.3
    assert rejected(study.group_results, 0.05, "cell_p_value") > 2 and rejected(study.group_differences, 0.05) < 1.3


@pytest.mark.parametrize(("cause", "low", "high"), [("guide", 0.4, 1), ("transduction", 0, 0.15)])
def test_several_samples_tell_what_a_replicate_screen_would_share(cause, low, high):
    rng, guide = np.random.default_rng(5), np.repeat(np.arange(65), 120)
    donor = np.arange(guide.size) % 3
    unit = guide if cause == "guide" else 3 * guide + donor
    effects = rng.normal(0, 0.15, (195, 80))[unit]
    results = idle(effects, guide, SINGLE_GUIDES, columns={"donor": donor}, samples="donor").results
    assert low < results["replicate_correlation"].median() < high and 0.6 < rejected(results, 0.05) < 1.3


@pytest.mark.parametrize("dropped", [[], ["replicate_correlation", "pair_type"]], ids=["now", "as 0.3.0 wrote them"])
def test_replicate_screens_do_not_add_up_their_guides_effects(dropped):
    effects, guide = np.random.default_rng(6).normal(0, 0.12, (65, 60)), np.repeat(np.arange(65), 80)
    screens = [idle(effects[guide], guide, SINGLE_GUIDES, seed).results.drop(columns=dropped) for seed in range(3)]
    combined = ps.meta_analyze(screens)
    assert 0.5 < rejected(combined, 0.05) < 1.3
    assert (combined["q_value"].isna() == combined["grna_target"].str.startswith("g")).all()
    assert rejected(ps.meta_analyze([table.assign(replicate_correlation=0) for table in screens]), 0.05) > 2.5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_guides_that_are_noisier_than_others_do_not_make_idle_targets_hits():
    guide, targets = np.repeat(np.arange(125), 60), []
    for rng in map(np.random.default_rng, (7, 1, 2, 3)):
        effects = rng.normal(0, 0.12, (125, 100)) * rng.lognormal(0, 0.45, (125, 1))
        targets.append(idle(effects[guide], guide, ["NT"] * 25 + [f"T{k}" for k in range(100)]).targets)
    assert rejected(pd.concat(targets, ignore_index=True), 0.01, "broad_p_value") <= 2


def test_wild_cells_are_not_taken_for_noise_of_their_guides():
    rng, guide = np.random.default_rng(8), np.repeat(np.arange(13), 150)
    effects = np.log(60) * (rng.random((guide.size, 150)) < 0.0005) - 0.5 * np.outer(guide == 12, np.arange(150) < 15)
    results = idle(effects, guide, ["NT"] * 12 + ["T0"]).results.query("grna_target == 'T0' and cell_p_value < 1e-6")
    assert (stats.norm.isf(results["p_value"]) / stats.norm.isf(results["cell_p_value"])).mean() > 0.96
