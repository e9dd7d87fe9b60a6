import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.screen.preparation import pooled_model
from pyspacrt.screen.questions import broad_effects
from pyspacrt.screen.questions.targets import TargetTally, _add_q_values, simes
from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_target_is_found_by_one_strong_gene_or_many_weak_ones():
    rng = np.random.default_rng(3)
    labels = rng.choice(["nt", "strong", "weak", "idle", "own"], 3000, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    folds = np.exp(np.outer(rng.normal(size=labels.size), rng.normal(0, 0.3, len(GENES))))
    folds[labels == "strong", 0] *= 0.5
    folds[labels == "own", 9] *= 0.3
    folds[labels == "weak"] *= np.resize([0.93, 1.07], len(GENES))
    guides = pd.DataFrame({"grna_id": [*np.unique(labels), "absent"]})
    guides["grna_target"] = guides["grna_id"].replace({"nt": "NT", "own": "G9"})
    study = analyse(screen(labels, folds), guides=guides)
    targets = study.targets.set_index("grna_target")
    assert targets["p_value"]["strong"] < 1e-10 and targets["top_response_id"]["strong"] == "G0"
    assert targets["p_value"]["weak"] < 1e-8 * targets["gene_p_value"]["weak"]
    assert targets["p_value"]["idle"] > 0.01 and targets["own_fold_change"]["G9"] == pytest.approx(0.3, abs=0.05)
    assert targets.loc["absent", ["n_trt", "status"]].tolist() == [0, "empty"] and np.isnan(
        targets["p_value"]["absent"]
    )
    assert targets["n_significant"].sum() == study.results["significant"].sum()
    assert np.isnan(targets["q_value"]["nt"]) and "1 without cells" in study.summary()


def test_correlated_genes_do_not_make_idle_targets_hits():
    rng, n = np.random.default_rng(4), 8000
    labels = np.where(rng.random(n) < 0.3, "NT", np.char.add("t", rng.integers(200, size=n).astype(str)))
    states = np.column_stack([rng.normal(size=n), 4.0 * (rng.random(n) < 0.03)])
    study = analyse(screen(labels, np.exp(states @ rng.normal(0, [[0.6], [0.3]], (2, len(GENES))))), gene_fit="once")
    squares = study.results.groupby("grna_target", observed=True)["z"].apply(lambda z: z @ z)
    assert np.sum(stats.chi2.sf(squares, len(GENES)) < 0.01) > 12
    assert np.sum(study.targets["p_value"] < 0.01) <= 6 and np.sum(study.targets["broad_p_value"] < 0.01) <= 6


def test_a_tally_in_pieces_is_simes_test():
    rng = np.random.default_rng(5)
    p = rng.random((3, 400)) ** np.array([[1], [1.3], [8]])
    rows = {"grna_target": np.repeat(list("abc"), 400), "response_id": "g", "neg_log_10_p_value": -np.log10(p.ravel())}
    results = pd.DataFrame(rows).assign(n_trt=9, significant=False, status="ok").sample(frac=1, random_state=0)
    tally = TargetTally()
    for start in range(0, 1200, 70):
        tally.add(results[start : start + 70])
    found = tally.table(None, None, {"fdr": 0.1}).sort_values("grna_target")["p_value"]
    assert found.to_numpy() == pytest.approx((np.sort(p)[:, :20] * 400 / np.arange(1, 21)).min(axis=1).clip(max=1))
    assert np.exp(simes(np.log([[0.02, np.nan, 0.03]]))) == pytest.approx(0.03)


def test_a_targets_variance_is_that_of_its_weights_and_leaves_out_batches_without_controls(monkeypatch):
    monkeypatch.setattr(pooled_model, "_CELLS_AT_ONCE", 64)
    rng, n = np.random.default_rng(7), 300
    batch, x = np.repeat(["a", "b", "bare"], n // 3), rng.normal(size=n)
    is_control = (batch != "bare") & (rng.random(n) < 0.6)
    has = rng.random((n, 3)) < 0.2
    model = pooled_model.PooledModel(
        parse_covariates(pd.DataFrame({"batch": batch, "x": x}), n), np.ones(n), is_control
    )
    sums = broad_effects._Sums(model, sparse.csc_array(has, dtype=np.float32))

    design = np.column_stack([batch == "a", batch == "b", x])
    fit = design @ np.linalg.pinv(design * is_control[:, None])
    weights = (has.T * (batch != "bare")) @ (np.eye(n) - fit)
    squares = rng.exponential(size=n)
    np.testing.assert_allclose(sums.variances(squares), weights**2 @ squares, rtol=1e-9)
    np.testing.assert_allclose(model.leverages()[is_control], np.diag(fit)[is_control], rtol=1e-9)


def test_a_degenerate_pair_is_not_counted_among_a_target_s_tests():
    results = pd.DataFrame({"response_id": ["g", "h"], "neg_log_10_p_value": [2.0, 0], "status": ["ok", "degenerate"]})
    tally = TargetTally()
    tally.add(results.assign(grna_target="A", n_trt=9, significant=False))
    assert tally.table(None, None, {"fdr": 0.1})["p_value"][0] == pytest.approx(0.01)


def test_control_guides_stay_out_of_the_targets_q_values():
    frame = pd.DataFrame({"p_value": [0.01, 0.5, 0.9], "is_control": [False, False, True], "status": "ok"})
    frame["neg_log_10_p_value"] = -np.log10(frame["p_value"])
    _add_q_values(frame, {"fdr": 0.1})
    assert list(frame["q_value"]) == pytest.approx([*stats.false_discovery_control([0.01, 0.5]), np.nan], nan_ok=True)
