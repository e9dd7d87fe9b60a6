from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.screen.questions import gene_sets

RNG, N, GENES = np.random.default_rng(0), 2400, [f"g{k}" for k in range(30)]
TARGET = RNG.choice(["non-targeting", "A", "B"], N, p=[0.8, 0.1, 0.1])
Z = pd.DataFrame({"depth": RNG.normal(size=N)})
MEANS = np.exp(Z.to_numpy() / 2 - 1 + 0.3 * np.outer(TARGET == "A", np.arange(30) < 10))
COUNTS = pd.DataFrame(RNG.poisson(MEANS * RNG.gamma(8, 1 / 8, (N, 1))), columns=GENES)
TREATED = pd.get_dummies(TARGET)
SETS = {"up": GENES[:10], "flat": GENES[10:]}


def test_a_set_is_the_single_test_of_its_summed_residuals():
    statsmodels = pytest.importorskip("statsmodels.api")
    weights, design, response = {"g0": 2.0, "g1": -0.5, "g2": 1.0}, np.c_[np.ones(N), Z], 0
    for gene, weight in weights.items():
        fit = statsmodels.GLM(COUNTS[gene], design, statsmodels.families.NegativeBinomial(alpha=0.2)).fit(tol=1e-12)
        response += weight * fit.resid_pearson
    table = ps.run_screen(COUNTS, TREATED, Z, gene_sets={"s": weights}, dispersion=0.2).set_index("grna_target")
    assert table["p_value"]["A"] == pytest.approx(
        ps.spacrt(TREATED["A"], response, Z, family_y="gaussian").pvalue, rel=1e-5, abs=0
    )


@pytest.mark.slow
def test_the_workflow_from_a_gmt_file_and_from_a_table(tmp_path):
    (gmt := tmp_path / "sets.gmt").write_text(
        "".join(f"{name}\tabout\t" + "\t".join(own) + "\r\n" for name, own in SETS.items())
    )
    options = {"cells": Z.assign(target=TARGET), "perturbation": "target", "adjust_depth": False}
    study = ps.analyze_screen(COUNTS, gene_sets=gmt, **options)
    hits = study.gene_sets[study.gene_sets["q_value"] < 0.01]
    assert (
        hits[["response_id", "grna_target", "n_genes"]].values.tolist() == [["up", "A", 10]]
        and (hits["effect"] > 0).all()
    )
    assert len(study.gene_set_calibration) == 200 and "Negative controls of the gene sets" in study.summary()
    pd.testing.assert_frame_equal(study.results, ps.analyze_screen(COUNTS, **options).results)
    table = pd.DataFrame([(name, gene) for name, own in SETS.items() for gene in own], columns=["set", "gene"])
    ps.analyze_screen(COUNTS, gene_sets=table, out=tmp_path / "out", threads=2, **options)
    pd.testing.assert_frame_equal(ps.read_run(tmp_path / "out").gene_sets, study.gene_sets, check_dtype=False)
    assert "<h2>Gene sets</h2>" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_bad_sets_get_a_status_or_an_error():
    sets = {"some": ["g0", "other"], "none": [], "unknown": ["other"], "silent": ["g1"]}
    with pytest.warns(UserWarning, match="1 genes of the sets were not measured"):
        table = ps.run_screen(COUNTS.assign(g1=0), TREATED[["A"]], Z, gene_sets=sets)
    assert list(table["status"]) == ["ok", "empty", "empty", "empty"]
    for bad, words in (({"s": ["G0"]}, "No gene of gene_sets"), ({"s": {"g0": np.nan}}, "weights")):
        with pytest.raises(ps.InputError, match=words):
            ps.run_screen(COUNTS, TREATED, Z, gene_sets=bad)


def test_the_interferon_programme_in_papalexi(shared):
    folder = shared / "data" / "papalexi"
    inputs = {"guides": folder / "guides.csv", "cells": folder / "cells.csv"}
    one_pair = pd.DataFrame({"response_id": ["STAT1"], "grna_target": ["STAT1"]})
    study = ps.analyze_screen(
        next(own for own in folder.iterdir() if own.is_dir()),
        **inputs,
        pairs=one_pair,
        calibration_pairs=50,
        gene_sets={"IFNG": ["PSMB9", "UBE2L6", "STAT1"]},
    )
    found = study.gene_sets.set_index("grna_target").loc[["IFNGR1", "IFNGR2", "JAK2"]]
    assert (found["cell_p_value"] < 1e-50).all() and (found["p_value"] < 1e-10).all() and (found["effect"] < -0.5).all()
    assert not study.gene_set_calibration["significant"].any()


def test_a_set_is_filtered_by_its_expressing_cells():
    n_expressing = int((COUNTS["g0"][TARGET == "A"] > 0).sum())
    for least, status in ((n_expressing, "ok"), (n_expressing + 1, "filtered")):
        table = ps.run_screen(COUNTS, TREATED[["A"]], Z, gene_sets={"s": ["g0"]}, min_nonzero_trt=least)
        assert list(table["status"]) == [status]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_set_without_counts_in_the_compared_cells_shows_nothing():
    counts = COUNTS.assign(g0=COUNTS["g0"] * (TARGET == "B"))
    options = {"cells": Z.assign(target=TARGET), "perturbation": "target", "adjust_depth": False}
    study = ps.analyze_screen(
        counts[["g0", "g1"]].assign(g1=1), gene_sets={"s": ["g0"]}, covariates=["depth"], calibration_pairs=0, **options
    )
    assert study.gene_sets.set_index("grna_target").loc["A", ["statistic", "p_value"]].tolist() == [0, 1]


def test_a_count_where_none_is_expected_adds_nothing_to_a_set():
    fit = SimpleNamespace(mean=np.array([4, 1e-30]), dispersion=0.0)
    inverse_sd, _ = gene_sets._standardisation(np.ones(2), fit, 1 - fit.mean, "none")
    assert inverse_sd.tolist() == [0.5, 0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_set_s_test_allows_for_the_freedom_that_many_batches_take():
    """In batches of five cells, residuals have 4 / 5 of the errors' variance."""
    treated = pd.DataFrame({"A": np.arange(200) % 5 < 2})
    counts = pd.DataFrame({"g": np.random.default_rng(1).poisson(20 + 2 * treated["A"])})
    batches = pd.DataFrame({"batch": pd.Categorical(np.arange(200) // 5)})
    found = ps.run_screen(counts, treated, batches, gene_sets={"s": ["g"]}).iloc[0]
    assert stats.norm.isf(found["p_value"] / 2) == pytest.approx(abs(found["z"]) * 0.8**0.5, rel=0.03)
