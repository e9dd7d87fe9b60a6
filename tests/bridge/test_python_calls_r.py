import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
import pyspacrt_r as pr
from pyspacrt.io.r_wire import NamedSparse
from pyspacrt.models.lasso import lasso_means
from pyspacrt_r._session import call_r

X, Y, Z = ps.simulate.crispr(1500, alpha_x=-2, alpha_y=-1, rho=0.3, rng=0)
FAMILY = {"XZ": "binomial", "YZ": "negative.binomial"}


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    return done.stdout + done.stderr


def test_values_arrive_in_r_as_what_they_are(r):
    frame = pd.DataFrame(
        {
            "flag": pd.array([True, None], dtype="boolean"),
            "count": pd.array([None, 3], dtype="Int64"),
            "real": [np.nan, 2.0],
            "arrow": pd.array(["é", None], dtype="string[pyarrow]"),
            "x`); stop('": pd.Categorical([None, "b"], categories=["z", "b"]),
        },
        index=["007", "7"],
    )
    assert list(r("unname(sapply(x, class))", x=frame)) == ["logical", "integer", "numeric", "character", "factor"]
    assert list(r("as.vector(is.na(x))", x=frame)) == list(frame.isna().to_numpy().ravel("F"))
    back = call_r("echo", value=frame)
    assert list(back) == list(frame) and list(back.index) == ["007", "7"]
    assert back.isna().equals(frame.isna()) and list(back.iloc[:, 4].cat.categories) == ["z", "b"]
    assert call_r("echo", value=np.array([4.0])).shape == (1,)


def test_unsorted_and_repeated_sparse_indices_give_a_valid_sparse_matrix(r):
    matrix = sparse.csc_array(([1, 2, 3], [4, 0, 4], [0, 3, 3]), shape=(10**6, 2))
    assert r("is(x, 'dgCMatrix') && validObject(x) && x[5, 1] == 4", ["Matrix"], x=matrix)[0]
    back = call_r("echo", value=NamedSparse(matrix, None, ["a", "b"]))
    assert (back.matrix != matrix).nnz == 0 and list(back.columns) == ["a", "b"]


def test_r_fitters_plug_in_and_expose_their_fits(needs_r):
    needs_r("MASS")
    fit_x, fit_y = pr.glm("binomial"), pr.glm_nb()
    theirs = ps.spacrt(X, Y, Z, fit_x=fit_x, fit_y=fit_y)
    assert theirs.pvalue == pytest.approx(ps.spacrt(X, Y, Z, dispersion_y="joint").pvalue, rel=1e-5, abs=0)
    assert fit_y.converged and 0.5 < fit_y.dispersion < 2 and fit_x.coefficients["(Intercept)"] < -1
    frame = pd.DataFrame({"system('false')": Z[:, 0], "batch": np.resize(["a", "b"], Y.size)})
    assert list(pr.glm("poisson").fit(Y, frame).coefficients.index) == ["(Intercept)", "`system('false')`", "batchb"]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_lasso_and_score_test_against_glmnet_and_statmod(needs_r, family):
    needs_r("glmnet", "statmod")
    z = np.c_[Z, np.random.default_rng(0).normal(size=(Y.size, 20))]
    y = 1.0 * (Y > 0 if family == "binomial" else Y)
    ours = lasso_means(ps.Lasso(penalty=0.02), y, z, family, None)
    assert ours == pytest.approx(pr.glmnet(family, penalty=0.02)(y, z), rel=1e-4, abs=1e-6)
    assert np.array_equal(pr.glmnet(family, seed=1)(y, z), pr.glmnet(family, seed=1)(y, z))
    assert ps.score_test(X, y, z, family=family).pvalue == pytest.approx(
        pr.score_test(X, y, z, family=family).pvalue, rel=1e-5, abs=0
    )


def test_warnings_errors_and_missing_packages_become_pythons(needs_r):
    needs_r()
    with pytest.warns(pr.RWarning, match="fitted probabilities"):
        pr.glm("binomial")(Z[:, 0] > 0, Z)
    with pytest.raises(pr.RError, match="0 <= y <= 1"):
        pr.glm("binomial")(Y, Z)
    with pytest.raises(pr.RUnavailableError, match="install.packages"):
        pr.package_version("notapackage")


def test_calls_from_many_threads(needs_r):
    needs_r()
    responses = [np.roll(Y, k) for k in range(12)]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda y: pr.glm("poisson")(y, Z), responses))
    assert np.array_equal(threaded, [pr.glm("poisson")(y, Z) for y in responses])
    code = (
        "import concurrent.futures as f, pyspacrt_r as r; "
        "print(f.ThreadPoolExecutor().submit(r.glm('poisson'), [1, 3]).result(), r.glm('poisson')([2, 4]))"
    )
    assert python(code).strip() == "[2. 2.] [3. 3.]"


@pytest.mark.slow
def test_without_r_only_the_bridge_fails_and_says_how_to_get_it():
    code = (
        "import sys, pyspacrt, pyspacrt_r; pyspacrt.run_screen; print('rpy2' in sys.modules); pyspacrt_r.glm_nb()([1])"
    )
    output = python(code, PATH="", R_HOME="")
    assert output.startswith("False") and "RUnavailableError: R was not found" in output
    doctor = python("from pyspacrt.cli import main; main(['doctor'])", PATH="", R_HOME="/nowhere")
    assert "apt install r-base" in doctor and "numba" in doctor and "Traceback" not in doctor


def test_inside_an_r_session_no_second_r_is_started(r):
    code = "import pyspacrt_r; pyspacrt_r.package_version('base')"
    script = "cat(tryCatch(reticulate::py_run_string(Sys.getenv('CODE')), error = conditionMessage))"
    r("1", ["reticulate"])
    environment = {k: v for k, v in os.environ.items() if not k.startswith("R_")} | {
        "CODE": code,
        "RETICULATE_PYTHON": sys.executable,
    }
    assert (
        "second R" in subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, env=environment).stdout
    )


def test_spacrt_package_against_compat(needs_r):
    needs_r("spacrt")
    for name in ("spaCRT", "GCM"):
        theirs, ours = (getattr(home, name)(X, Y, Z, FAMILY, alternative="greater") for home in (pr, ps.compat))
        assert ours == pytest.approx(theirs, rel=1e-4, abs=0)
    assert pr.dCRT(X, Y, Z, FAMILY, B=200, seed=3) == pr.dCRT(X, Y, Z, FAMILY, B=200, seed=3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "SPA"},
        {"Cutoff": "BE"},
        {"Cutoff": 0.5, "minmac": 12},
        {"log_p": True},
        {"beta_out": True, "beta_Cutoff": 0.01},
    ],
)
def test_spatest_package_against_compat(needs_r, options):
    needs_r("SPAtest")
    rng = np.random.default_rng(1)
    x, y, z = ps.simulate.gwas(3000, odds_ratio=12, rng=rng)
    genos = np.vstack(
        [x, rng.binomial(2, np.geomspace(0.001, 0.99, 60)[:, None], (60, 3000)), 1 - y * (rng.random(3000) < 0.5)]
    )
    genos[rng.random(genos.shape) < 0.01] = 9
    theirs, ours = (home.ScoreTest_SPA(genos, y, z, missing_id=9, **options) for home in (pr, ps.compat))
    for column in ("p.value", "p.value.NA", "beta", "SEbeta"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=2e-3 if "Cutoff" in options else 1e-3)


@pytest.fixture(scope="module")
def screen():
    return ps.simulate.screen(3000, 8, 6, 3, fold_change=0.3, prevalence=0.08, median_mean=8, rng=2)


@pytest.mark.slow
@pytest.mark.parametrize("controls", ["non_targeting", "control_targets"])
def test_sceptre_finds_the_same_effects(needs_r, screen, controls):
    needs_r("sceptre")
    inputs = screen._asdict() | {"pairs": None}
    planted = screen.pairs[["response_id", "grna_target"]]
    unaffected = sorted(set(screen.target_names) - set(planted["grna_target"]))
    theirs = pr.sceptre(**inputs, **{controls: unaffected}, positive_controls=planted, seed=1)
    ours = ps.run_screen(**inputs)
    joined = theirs.discovery.merge(ours, on=list(planted), suffixes=("_r", ""))
    assert (
        len(joined) == len(theirs.discovery) > 0
        and joined["log_2_fold_change"].corr(joined["log_2_fold_change_r"]) > 0.95
    )
    assert theirs.power["p_value"].max() < 1e-5 and len(theirs.power.merge(planted)) == 3
    assert set(theirs.calibration["grna_target"]) <= set(unaffected)


def test_a_sceptre_object_becomes_screen_inputs(r, screen, tmp_path):
    guides = pd.DataFrame(
        {"grna_id": screen.target_names, "grna_target": ["A", "A", "B", "B", "non-targeting", "non-targeting"]}
    )
    pairs = pd.DataFrame({"grna_target": ["B", "A"], "response_id": ["gene_2", "gene_5"]})
    theirs = r(
        """
        o <- sceptre::import_data(counts, umis, guides, "high", covariates)
        o <- sceptre::set_analysis_parameters(o, pairs, formula_object = ~ log_n_umis + batch, side = "left")
        o <- sceptre::run_qc(sceptre::assign_grnas(o, "thresholding", threshold = 5))
        saveRDS(o, path); assign("live", o, globalenv())
        list(cells = o@cells_in_use, pairs = as.data.frame(o@discovery_pairs_with_info))
        """,
        ["sceptre"],
        counts=NamedSparse(screen.counts.T, screen.gene_names, None),
        umis=NamedSparse(9 * screen.perturbations.T, screen.target_names, None),
        guides=guides,
        covariates=screen.covariates,
        pairs=pairs,
        path=str(tmp_path / "object.rds"),
    )
    from rpy2.rinterface import globalenv

    for source in (tmp_path / "object.rds", globalenv["live"]):
        inputs = pr.from_sceptre(source)
        assert (inputs["counts"] != screen.counts[theirs["cells"] - 1]).nnz == 0 and len(theirs["cells"]) < 3000
        assert list(inputs["covariates"]) == ["log_n_umis", "batch"] and inputs["alternative"] == "less"
        ours = ps.run_screen(**inputs)
        assert list(ours["grna_target"]) == ["B", "A"]
        assert sorted(ours["n_nonzero_trt"]) == sorted(theirs["pairs"]["n_nonzero_trt"])


def test_starting_r_leaves_child_processes_the_same_python(needs_r):
    needs_r()
    child = "subprocess.check_output([sys.executable, '-c', 'import sys; print(sys.version)'], text=True).strip()"
    code = f"import subprocess, sys, pyspacrt_r; pyspacrt_r.package_version('base'); assert {child} == sys.version"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_covariate_level_without_cases_gives_spatests_answer(needs_r):
    needs_r("SPAtest")
    rng = np.random.default_rng(0)
    cov, g = np.c_[rng.normal(size=300), np.arange(300) < 90], rng.binomial(2, 0.2, 300)
    y = rng.binomial(1, 0.03 + 0.07 * g) * (1 - cov[:, 1])
    theirs = pr.ScoreTest_SPA(g, y, cov)["p.value"][0]
    assert ps.compat.ScoreTest_SPA(g, y, cov)["p.value"][0] == pytest.approx(theirs, rel=1e-3, abs=0)
    assert ps.run_gwas(g, y, cov, method="fastspa")["p_value"][0] == pytest.approx(theirs, rel=1e-3, abs=0)


def test_the_bridge_takes_what_the_native_functions_take(needs_r):
    needs_r("MASS", "statmod", "glmnet")
    z = {"a": Z[:, 0], "batch": np.where(Z[:, 0] > 0.3, "u", "v"), "lane": ["one"] * Y.size}
    options = {"offset": Z[:, 0] ** 2 / 10, "dispersion": "two_step"}
    assert pr.score_test(X, Y, z, **options).z == pytest.approx(ps.score_test(X, Y, z, **options).z, rel=1e-4)
    assert np.allclose(pr.glmnet("poisson", seed=1).fit(Y).means, Y.mean())
    genotype = np.minimum(Y, 2)
    assert pr.glmnet("genotype", seed=1).fit(genotype, z).means.mean() == pytest.approx(genotype.mean(), rel=1e-4)
    needs_r("spacrt", "SPAtest")
    ours = ps.compat.spaCRT(X, Y, None, FAMILY)
    assert pr.spaCRT(X, Y, None, FAMILY)["p_value"] == pytest.approx(ours["p_value"], rel=1e-4, abs=0)
    assert pr.dCRT(X, Y, z, FAMILY, B=50, rng=3) == pr.dCRT(X, Y, z, FAMILY, B=50, rng=3)
    null = ps.compat.ScoreTest_wSaddleApprox_NULL_Model(X, z)
    theirs, ours = (home.ScoreTest_SPA(genotype, None, None, null, "SPA")["p.value"][0] for home in (pr, ps.compat))
    assert theirs == pytest.approx(ours, rel=1e-3, abs=0)
