import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pyspacrt as ps

DATA = ps.simulate.perturb_seq(24, 10, n_controls=2500, n_batches=4, rng=3)
LABEL, BATCH = DATA.obs["target"], DATA.obs["batch"]
IS_CONTROL = (LABEL == "non-targeting").to_numpy()
Z = pd.DataFrame({"batch": BATCH, "depth": np.log(DATA.depth) - 9})
COUNTS = np.random.default_rng(0).binomial(DATA.counts.toarray(), np.geomspace(0.02, 1, 24))
COUNTS[LABEL == "target_2", ::3] *= 5
COUNTS[LABEL == "target_3", 1::3] //= 4
TARGETS = pd.get_dummies(LABEL).assign(some_controls=IS_CONTROL & (np.arange(LABEL.size) % 25 == 0))
CONTROLS = ["non-targeting", "some_controls"]


def run(counts=COUNTS, targets=TARGETS, z=Z, **options):
    return ps.run_screen(
        counts, targets, z, **{"control_targets": CONTROLS, "gene_fit": "once", "dispersion": 0.1} | options
    )


@pytest.mark.parametrize("options", [{}, {"tail": "saddlepoint", "alternative": "greater"}, {"two_sided": "outward"}])
def test_it_is_the_plain_engine_on_statsmodels_fits(options):
    table, matrix = run(**options).query("gene_fit == 'once'"), np.c_[pd.get_dummies(BATCH), Z["depth"]].astype(float)
    family = sm.families.NegativeBinomial(alpha=0.1)
    means = [sm.GLM(y[IS_CONTROL], matrix[IS_CONTROL], family).fit(tol=1e-12).predict(matrix) for y in COUNTS.T]
    for target, own in table.groupby("grna_target", observed=True):
        x = TARGETS[target].to_numpy()
        cells = x | IS_CONTROL
        chances = sm.GLM(x[cells] * 1.0, matrix[cells], sm.families.Binomial()).fit(tol=1e-12).fittedvalues
        for pair in own.itertuples():
            y, mean = COUNTS[cells, int(pair.response_id)], means[int(pair.response_id)][cells]
            plain = ps.spacrt(x[cells], y, fit_x=chances, fit_y=mean, dispersion_y=0.1, **options)
            assert -np.log(10) * pair.neg_log_10_p_value == pytest.approx(plain.log_pvalue, abs=1e-3)
            assert (pair.n_nonzero_trt, pair.n_nonzero_cntrl) == (np.sum(y[x[cells]] > 0), np.sum(y[~x[cells]] > 0))
    assert len(table) > 230 and table["p_value"].min() < 1e-30 and "exact" in set(table["tail"])


def test_it_is_close_to_a_fit_for_each_pair_whatever_else_is_in_the_run():
    once, pair = run(), run(gene_fit="pair")
    modest = pair["z"].abs() < 4
    np.testing.assert_allclose(once["z"][modest], pair["z"][modest], atol=0.1)
    assert np.nanmedian(np.abs(once["fold_change"] - pair["fold_change"]) / pair["se_fold_change"]) < 0.02
    alone = run(pairs=once[5::17], memory="460M", threads=1)
    np.testing.assert_allclose(alone["neg_log_10_p_value"], once["neg_log_10_p_value"][5::17], atol=4e-4)
    assert once.memory_usage(deep=True).sum() < 100 * len(once)


def test_a_batch_without_controls_adds_nothing():
    kept, treated = ~(IS_CONTROL & (BATCH == "batch_1")), LABEL == "target_1"
    pairs = {"response_id": range(8, 24), "grna_target": "target_1"}
    with_them, without = (
        run(COUNTS[own], TARGETS[own], Z[own], pairs=pairs) for own in (kept, kept & ~(treated & (BATCH == "batch_1")))
    )
    assert (with_them["gene_fit"] == "once").all() and with_them["n_trt"][0] > without["n_trt"][0]
    np.testing.assert_allclose(with_them[["p_value", "fold_change"]], without[["p_value", "fold_change"]], rtol=1e-3)


def test_pairs_are_refitted_where_the_controls_do_not_suffice():
    counts = COUNTS.copy()
    counts[IS_CONTROL, 0] = np.arange(IS_CONTROL.sum()) % 400 == 0
    counts[LABEL == "target_6", 0] = 1
    z = Z.assign(
        depth=Z["depth"] - 1.2 * (LABEL == "target_4"), treated_only=(LABEL == "target_5") & (BATCH == "batch_2")
    )
    once, pair = run(counts, z=z), run(counts, z=z, gene_fit="pair")
    refitted = once["gene_fit"] == "pair"
    expected = once["grna_target"].isin(["target_4", "target_5"]) | (once["response_id"] == "0") & (
        once["grna_target"] == "target_6"
    )
    assert refitted[expected].all() and refitted.mean() < 0.4
    np.testing.assert_allclose(once["p_value"][refitted], pair["p_value"][refitted], rtol=1e-9)


@pytest.mark.slow
def test_the_workflow_chooses_it_for_a_large_run_and_says_so(monkeypatch, cli, tmp_path):
    monkeypatch.setattr("pyspacrt.screen.preparation.prepared_screen.MANY_PAIRS", 200)
    options = {"cells": DATA.obs, "perturbation": "target", "calibration_pairs": 100}
    study = ps.analyze_screen(COUNTS, **options)
    assert "each gene is fitted once" in study.summary() and study.to_anndata().layers["gene_fit"].shape == (10, 24)
    for shard in ("1/2", "2/2"):
        ps.analyze_screen(COUNTS, **options, out=tmp_path, format="parquet", shard=shard)
    cli("merge", tmp_path)
    pd.testing.assert_frame_equal(ps.read_run(tmp_path).results, study.results, check_categorical=False)
    assert "gene_fit" not in ps.analyze_screen(COUNTS, **options, gene_fit="pair").results
    with pytest.raises(ps.InputError, match="non-targeting cells"):
        run(control_targets=None)
