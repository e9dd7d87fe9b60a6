import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from validation.rungs import with_summaries

COLUMNS = """response_id grna_target n_trt n_nonzero_trt n_nonzero_cntrl statistic z p_value neg_log_10_p_value q_value
significant fold_change se_fold_change log_2_fold_change tail status error_scale
fold_change_lower fold_change_upper shrunk_log_2_fold_change""".split()  # noqa: SIM905
SMALL = ps.simulate.screen(2500, 20, 9, 30, n_effects=4, fold_change=0.4, prevalence=0.05, median_mean=2, rng=0)
INPUTS = SMALL._asdict()


def run(**changes):
    return ps.run_screen(**INPUTS | changes)


@pytest.fixture(scope="module")
def awkward():
    """Strong effects, high expression, outlying counts, near-empty genes and tiny targets."""
    rng, n = np.random.default_rng(1), 6000
    z = pd.DataFrame({"depth": rng.normal(size=n), "batch": rng.choice(list("abc"), n)})
    x = rng.random((n, 10)) < np.geomspace(0.002, 0.6, 10) * np.exp(0.3 * z["depth"].to_numpy())[:, None]
    x[:, 0], x[z["batch"] == "a", 3] = np.isin(np.arange(n), [5, 70]), False
    means = np.geomspace(0.002, 3000, 32) * np.exp(z["depth"].to_numpy())[:, None] * rng.gamma(3, 1 / 3, (n, 32))
    for gene in range(32):
        means[x[:, gene % 10], gene] *= rng.choice([0.02, 0.7, 1, 1.5, 30])
    y = rng.poisson(means)
    y[rng.integers(n, size=8), np.arange(1, 32, 4)] = 50_000
    return y, x, z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({}, 0.01), ({"alternative": "less"}, 0.01), ({"alternative": "greater", "tail": "barndorff_nielsen"}, 1e-6)],
)
def test_fast_routes_keep_to_the_plain_engine(awkward, options, tolerance):
    y, x, z = awkward
    options = options | {"fallback": "one"}
    plain = [ps.spacrt(x[:, t], y[:, g], z, **options) for g in range(32) for t in range(10)]
    with with_summaries():
        summarised = ps.run_screen(y, x, z, **options)
    for table in (summarised, ps.run_screen(y, x, z, **options)):
        assert list(table["status"]) == [result.status for result in plain]
        logs = -np.log(10) * table["neg_log_10_p_value"]
        np.testing.assert_allclose(logs, [result.log_pvalue for result in plain], rtol=0, atol=tolerance)
    np.testing.assert_allclose(table["z"], [result.z for result in plain], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(table["error_scale"], [result.diagnostics.error_scale for result in plain], rtol=1e-5)
    assert logs.min() < -100


@pytest.mark.parametrize(("test", "single"), [("gcm", ps.gcm), ("score", ps.score_test), ("dcrt", ps.spacrt)])
def test_other_tests_match_the_single_tests(test, single):
    table = run(test=test, rng=1).tail(6)
    for row in table.itertuples():
        x = SMALL.perturbations.toarray()[:, SMALL.target_names.index(row.grna_target)]
        y = SMALL.counts.toarray()[:, SMALL.gene_names.index(row.response_id)]
        tolerance = {"abs": 0.04} if test == "dcrt" else {"rel": 1e-6}
        assert row.p_value == pytest.approx(single(x, y, SMALL.covariates).pvalue, **tolerance)
    alone = run(test=test, rng=1, pairs=SMALL.pairs.tail(6))
    assert list(alone["p_value"]) == list(table["p_value"])


def test_columns_order_q_values_and_fold_changes():
    pairs = pd.concat([SMALL.pairs, SMALL.pairs.head(2)])
    table = run(pairs=pairs)
    assert list(table) == COLUMNS and table[COLUMNS[:2]].values.tolist() == pairs[COLUMNS[:2]].values.tolist()
    assert table["q_value"].to_numpy() == pytest.approx(
        stats.false_discovery_control(table["p_value"]), rel=1e-12, abs=0
    )
    errors = (table["fold_change"] - pairs["true_fold_change"].to_numpy()) / table["se_fold_change"]
    assert errors.abs().max() < 4 and 0.6 < errors.std() < 1.5 and table["significant"][:4].sum() >= 3


def test_results_do_not_depend_on_threads_memory_or_the_other_pairs():
    everything = run(pairs=None, threads=2).set_index(COLUMNS[:2])["p_value"]
    for table in (run(threads=1), run(pairs=None, threads=1, memory="434M")):
        own = table.set_index(COLUMNS[:2])["p_value"]
        np.testing.assert_allclose(own, everything[own.index], rtol=1e-6)


def test_every_input_form_gives_the_same_table():
    expected, cells = run(), [f"c{k}" for k in range(2500)]
    counts = pd.DataFrame(SMALL.counts.toarray(), cells, SMALL.gene_names)
    targets = pd.DataFrame(SMALL.perturbations.toarray() > 0, cells, SMALL.target_names)
    covariates = SMALL.covariates.set_axis(cells)
    data = anndata.AnnData(
        sparse.csr_matrix(counts.to_numpy(np.float32)), covariates, pd.DataFrame(index=SMALL.gene_names)
    )
    for table in (
        ps.run_screen(counts, targets[::-1], covariates.sample(frac=1, random_state=0), SMALL.pairs),
        ps.run_screen(data, targets, list(covariates), SMALL.pairs),
        ps.run_screen(data, targets, pairs=SMALL.pairs, formula="~ " + " + ".join(covariates)),
        run(counts=sparse.coo_matrix(SMALL.counts), covariates=SMALL.covariates.to_numpy()),
    ):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-6)
    data.layers["umis"], data.X = data.X, data.X / 3
    with pytest.raises(ps.InputError, match="layer='umis'"):
        ps.run_screen(data, targets)


def test_against_control_cells_is_the_single_test_on_those_cells():
    x, controls = SMALL.perturbations.toarray() > 0, [7, 8]
    table = run(
        control_targets=["target_8", "target_9"], pairs={"response_id": ["gene_3"], "grna_target": ["target_2"]}
    )
    cells = x[:, 1] | (x[:, controls].any(axis=1) & ~x[:, :7].any(axis=1))
    single = ps.spacrt(x[cells, 1], SMALL.counts.toarray()[cells, 2], SMALL.covariates[cells])
    assert table["p_value"][0] == pytest.approx(single.pvalue, rel=1e-6, abs=0)


def test_bad_genes_and_targets_get_a_status_and_filters_look_different():
    y, x = SMALL.counts.toarray(), SMALL.perturbations.toarray()
    y[:, 0], x[:, 0], x[:, 1] = 0, 0, 1
    table = run(counts=y, perturbations=x, pairs=None)
    empty = (table["response_id"] == "gene_1") | table["grna_target"].isin(["target_1", "target_2"])
    assert ((table["status"] == "degenerate") == empty).all() and (table["p_value"][empty] == 1).all()
    assert table["q_value"][empty].isna().all()
    np.testing.assert_allclose(table["q_value"][~empty], stats.false_discovery_control(table["p_value"][~empty]))
    filtered = run(counts=y, perturbations=x, pairs=None, min_nonzero_trt=7, min_nonzero_cntrl=7)
    few = (table[["n_nonzero_trt", "n_nonzero_cntrl"]] < 7).any(axis=1)
    assert ((filtered["status"] == "filtered") == few).all() and filtered["q_value"][few].isna().all()


def test_a_design_that_loses_rank():
    extra = SMALL.covariates.assign(site="a", batch=pd.Categorical(SMALL.covariates["batch"], [0, 1, 2]))
    with pytest.warns(UserWarning, match="'site'"):
        pd.testing.assert_frame_equal(run(covariates=extra), run(), rtol=1e-6)


def test_auto_refines_small_pvalues_only(awkward):
    y, x, z = awkward
    auto, exact = (ps.run_screen(y[:, 10:18], x[:, 2:8], z, tail=tail) for tail in ("auto", "exact"))
    small = exact["p_value"] < 0.05
    assert small.any() and set(auto["tail"]) == {"exact", "saddlepoint"}
    np.testing.assert_allclose(auto["p_value"][small], exact["p_value"][small], rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"counts": SMALL.counts / 2}, "counts must be raw counts.*cell 2"),
        ({"counts": -SMALL.counts.toarray()}, "counts must be raw counts"),
        ({"counts": SMALL.counts * np.nan}, "holds nan"),
        ({"perturbations": 2 * SMALL.perturbations}, "perturbations must be binary"),
        ({"perturbations": SMALL.perturbations[1:]}, "perturbations has 2499 rows"),
        ({"gene_names": ["a"] * 20}, "duplicate"),
        ({"pairs": {"response_id": ["nope"], "grna_target": ["target_1"]}}, "response_id 'nope'"),
        ({"test": "wilcoxon"}, "test must be one of"),
        ({"memory": "100M"}, "raise it to"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ps.InputError, match=words):
        run(**changes)


def test_guide_assignment_methods():
    rng = np.random.default_rng(2)
    truth = rng.random((4000, 4)) < [0.05, 0.05, 0.05, 0]
    umis = np.where(
        truth, rng.lognormal(5, 0.5, truth.shape).round(), rng.geometric([0.9, 0.4, 0.3, 0.4], truth.shape) - 1
    )
    errors = {method: np.sum(ps.assign_guides(umis, method) != truth) for method in ("threshold", "mixture")}
    assert errors["threshold"] > 500 and errors["mixture"] < 10
    assert ps.assign_guides([[90, 9], [30, 20], [3, 0]], "maximum").tolist() == [[1, 0], [0, 0], [0, 0]]


def test_papalexi_against_r_spacrt(shared, cli, tmp_path):
    data = shared / "data" / "papalexi"
    arguments = ("--guides", data / "guides.csv", "--cells", data / "cells.csv", "--alternative", "less", "--no-report")
    reference = shared / "reference" / "papalexi_spacrt.csv"
    arguments += ("--moi", "high", "--guide-load", "none", "--max-gene-share", 1, "--tail", "saddlepoint")
    output = cli("screen", data / "filtered_feature_bc_matrix", *arguments, "--pairs", reference, "--out", tmp_path)
    ours, theirs = pd.read_csv(tmp_path / "results.tsv", sep="\t"), pd.read_csv(reference)
    comparable = (theirs["theta"] > 0.02) & theirs["spa_success"]
    assert "9 of 9 found" in output and list(ours["n_trt"]) == list(theirs["n_treated"])
    np.testing.assert_allclose(ours["cell_p_value"][comparable], theirs["p_left"][comparable], rtol=1e-3)
