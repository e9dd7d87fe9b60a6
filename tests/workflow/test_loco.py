import json

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pyspacrt as ps
from pyspacrt.io.genotypes.plink import write_bed
from pyspacrt.io.samples.regenie import loco_file, read_loco
from pyspacrt.loco import job, memory, segments
from tests.support.cohort_files import tool
from tests.support.interruption import interrupt_call
from validation.simulators import array_cohort
from validation.simulators.array_cohort import COVARIATES, Architecture

pytestmark = pytest.mark.filterwarnings("ignore:.*variants are too few")
N, M = 3001, 660


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("array")
    truth = array_cohort.write(folder, N, M, [Architecture(0.5, 0.2), Architecture(0, 0.2)], seed=0)
    return folder, truth.genetic[0], pd.read_csv(folder / "traits.tsv", sep="\t")


def fit(cohort, out, genotypes=None, people=None, **options):
    folder = cohort[0]
    options = {"threads": 1} | ({} if "time" in options else {"trait": ["q1", "y1"], "family": "auto"}) | options
    people = folder / "traits.tsv" if people is None else people
    return ps.fit_loco(genotypes or folder / "array", people, COVARIATES, out=out, **options)


def predictions(out, trait):
    labels, by_chromosome = read_loco(loco_file(out / "pred.list", trait))
    return pd.DataFrame(by_chromosome, index=labels)


def assert_same_predictions(out, expected, traits=("q1", "y1")):
    for trait in traits:
        found = predictions(out, trait).rename(lambda label: label.split("_")[-1])
        wanted = predictions(expected, trait).rename(lambda label: label.split("_")[-1])
        pd.testing.assert_frame_equal(found.loc[wanted.index], wanted, atol=1e-3, rtol=0)


@pytest.fixture(scope="module")
def step1(cohort):
    out = cohort[0] / "step1"
    return out, fit(cohort, out, trait=["q1", "y1", "r1", "q2"]).set_index("trait")


def residual(values, people):
    known = ~np.isnan(values)
    design = np.column_stack([np.ones(N), people[COVARIATES]])
    return values - design @ np.linalg.lstsq(design[known], values[known], rcond=None)[0]


def test_a_chromosomes_row_lacks_that_chromosome_and_no_other(cohort, step1):
    _, genetic, people = cohort
    table = predictions(step1[0], "q1")
    assert list(table) == [*map(str, range(1, 23)), "X"] and table.index[0] == "s0_s0"
    assert np.array_equal(table["1"].isna(), people["q1"].isna())
    strongest = np.argmax(genetic.var(axis=1))
    own = pd.Series(residual(genetic[strongest].astype(float), people), table.index)
    assert table["X"].corr(own) > 0.3 and abs(table[str(strongest + 1)].corr(own)) < 0.07
    parts = table[["X"]].to_numpy() - table.drop(columns="X").to_numpy()
    np.testing.assert_allclose(parts.sum(axis=1), table["X"], atol=1e-4)


def test_the_accuracy_is_honest_and_the_scale_is_the_residuals(cohort, step1):
    _, genetic, people = cohort
    out, table = step1
    whole = predictions(out, "q1")["X"].to_numpy()
    trait = residual(people["q1"].to_numpy(), people)
    known = ~np.isnan(trait)
    truth = residual(genetic.sum(axis=0).astype(float), people)[known]
    expected = np.corrcoef(whole[known], truth)[0, 1] ** 2 * truth.var() / trait[known].var()
    assert table.loc["q1", "cv_r_squared"] == pytest.approx(expected, abs=0.03) and expected > 0.35
    assert np.polyfit(whole[known], trait[known] / trait[known].std(), 1)[0] == pytest.approx(1, abs=0.05)
    assert table.loc["q2", "cv_r_squared"] < 0.004, "It has no heritability."
    assert (table["status"] == "ok").all() and table.loc["r1", "n_cases"] == people["r1"].sum()


def test_the_predictions_give_a_gwas_power(cohort, step1):
    given = {"covariates": COVARIATES, "trait": "q1", "family": "gaussian", "threads": 1}
    plain = ps.run_gwas(cohort[0] / "array", cohort[0] / "traits.tsv", **given)
    with_loco = ps.run_gwas(
        cohort[0] / "array", cohort[0] / "traits.tsv", **given, method="regenie", loco=step1[0] / "pred.list"
    )
    is_null = plain["chromosome"].astype(int) % 2 == 0
    assert np.mean(with_loco["z"][~is_null] ** 2) > 1.3 * np.mean(plain["z"][~is_null] ** 2)
    assert np.mean(with_loco["z"][is_null] ** 2) < 1.25


def test_a_survival_trait_is_listed_under_both_of_its_columns(cohort, tmp_path):
    _, genetic, people = cohort
    table = fit(cohort, tmp_path, event="event1", time="time1")
    assert table["family"].item() == "survival"
    whole = predictions(tmp_path, "time1")["X"]
    assert whole.equals(predictions(tmp_path, "event1")["X"])
    assert whole.corr(pd.Series(residual(genetic.sum(axis=0).astype(float), people), whole.index)) > 0.7


def test_a_locus_that_spans_many_blocks_counts_once(tmp_path, monkeypatch):
    """Its 50 variants are nearly one, and lie in five blocks. Another locus, as strong, lies in one."""
    monkeypatch.setattr(job, "BLOCK_SIZE", 10)
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (1100, N))
    for locus in (calls[:50], calls[500:510]):
        locus[:] = np.where(rng.random(locus.shape) < 0.02, locus, locus[0])
    genetic = 0.7 * (calls[0] + calls[500]) + 0.07 * calls[55::10].sum(axis=0)
    ids = [f"s{k}" for k in range(N)]
    write_bed(tmp_path / "array", calls, ids, [f"v{k}" for k in range(len(calls))])
    trait = pd.Series(genetic + rng.normal(0, 0.7, N), ids, name="y")
    ps.fit_loco(tmp_path / "array", trait, family="gaussian", out=tmp_path / "out", threads=1)
    accuracy = np.corrcoef(predictions(tmp_path / "out", "y")["X"], genetic)[0, 1] ** 2
    assert accuracy > 0.75


def test_pure_noise_gets_small_predictions(cohort, tmp_path):
    """The folds' predictions of one another let stacking fit noise, unless that is allowed for."""
    noise = np.random.default_rng(0).binomial(1, 0.015, (N, 20))
    people = cohort[2].join(pd.DataFrame(noise).add_prefix("z"))
    table = fit(cohort, tmp_path, people=people, trait="z0-z19", region=["1", "2", "3"])
    assert table["prediction_sd"].median() < 0.02


def test_a_psam_without_family_ids_gives_the_fid_0(cohort, tmp_path):
    tool(
        "plink2",
        "--bfile",
        cohort[0] / "array",
        "--chr",
        "1-2",
        "--make-pgen",
        "psam-cols=sex",
        "--out",
        tmp_path / "a",
    )
    fit(cohort, tmp_path / "out", tmp_path / "a", trait="q1")
    assert predictions(tmp_path / "out", "q1").index[0] == "0_s0"


def test_shards_threads_and_passes_change_nothing(cohort, step1, tmp_path, cli, monkeypatch):
    fit(cohort, tmp_path / "first", shard="1/2", threads=2)
    monkeypatch.setattr(memory, "_MOST_TRAITS", 1)
    fit(cohort, tmp_path / "second", shard="2/2")
    assert "cross-validated R squared" in cli("merge", tmp_path / "first", tmp_path / "second")
    assert_same_predictions(tmp_path / "first", step1[0])
    assert json.loads((tmp_path / "first" / "run.json").read_text())["format_version"] == 1
    assert ps.read_run(tmp_path / "first").results["file"].tolist() == ["pred_1.loco", "pred_2.loco"]


def test_a_run_resumes(cohort, step1, tmp_path, monkeypatch):
    done = interrupt_call(monkeypatch, job, "_predict_segment", 10)
    with pytest.raises(KeyboardInterrupt):
        fit(cohort, tmp_path)
    fit(cohort, tmp_path)
    assert len(done) == 23
    assert_same_predictions(tmp_path, step1[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "export", [["--make-pgen"], ["--export", "bgen-1.2", "ref-first"], ["--export", "vcf", "id-paste=iid"]]
)
def test_the_format_and_the_order_of_the_samples_change_nothing(cohort, step1, tmp_path, export, monkeypatch):
    monkeypatch.setattr(memory, "_MOST_TRAITS", 1)  # So the file is read twice.
    tool("plink2", "--bfile", cohort[0] / "array", "--indiv-sort", "ascii", "--make-bed", "--out", tmp_path / "sorted")
    tool("plink2", "--bfile", tmp_path / "sorted", *export, "--out", tmp_path / "other")
    (file,) = (path for path in tmp_path.glob("other.*") if path.suffix in (".pgen", ".bgen", ".vcf"))
    fit(cohort, tmp_path / "out", file, cohort[2].sample(frac=1, random_state=0))
    assert_same_predictions(tmp_path / "out", step1[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_predictions(cohort, step1, tmp_path):
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        fit(cohort, tmp_path, client=client)
    assert_same_predictions(tmp_path, step1[0])


def test_a_long_chromosome_is_cut_without_losing_a_variant(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "_MOST_VARIANTS", 11)
    table = fit(cohort, tmp_path, trait="q1", exclude=["v3", "v40"], region=["1", "2"])
    assert table["n_variants"].item() == 58


def test_one_bad_trait_and_odd_names_stop_nothing(cohort, tmp_path):
    people = cohort[2].assign(constant=1.0, **{"LDL level": cohort[2]["q1"]})
    with pytest.warns(UserWarning, match="constant"):
        table = fit(cohort, tmp_path / "my run", people=people, trait=["constant", "LDL level"])
    assert table["status"].tolist() == ["fit_failed", "ok"]
    assert predictions(tmp_path / "my run", "LDL level")["X"].std() > 0.5


@pytest.mark.filterwarnings("error")
def test_too_few_and_too_many_variants_and_one_chromosome_get_warnings(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("pyspacrt.workflow.loco._MANY_VARIANTS", 20)
    with pytest.warns(UserWarning) as caught:
        fit(cohort, tmp_path, trait="q1", region="3")
    text = " ".join(str(warning.message) for warning in caught)
    assert "30 variants are too few" in text and "more than step 1 needs" in text and "All the variants are on" in text
    assert not predictions(tmp_path, "q1")["3"].dropna().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": None}, "give a folder as out"),
        ({"genotypes": [np.zeros((3, 3))]}, "A matrix has no chromosomes"),
        ({"event": "event1", "trait": None}, "give its time"),
        ({"event": "event1", "time": "time1", "family": "gaussian"}, "family does not apply"),
        ({"memory": "300M"}, "raise it to"),
    ],
)
def test_what_cannot_be_done_is_refused(cohort, tmp_path, options, message):
    with pytest.raises(ps.InputError, match=message):
        fit(cohort, **{"out": tmp_path} | options)


@pytest.mark.parametrize(("label", "message"), [("2", "not together"), ("0", "no chromosome")])
def test_misplaced_variants_are_refused(cohort, tmp_path, label, message):
    for ending in ("bed", "fam"):
        (tmp_path / f"a.{ending}").symlink_to(cohort[0] / f"array.{ending}")
    (tmp_path / "a.bim").write_text(label + (cohort[0] / "array.bim").read_text()[1:])
    with pytest.raises(ps.InputError, match=message):
        fit(cohort, tmp_path / "out", tmp_path / "a")


@pytest.mark.slow
def test_r_fits_from_a_formula(cohort, step1, rscript, tmp_path):
    printed = rscript(
        f"""library(pyspacrt); people <- read.delim("{cohort[0]}/traits.tsv")
        print(fit_loco("{cohort[0]}/array", people, formula = q1 ~ age + PC1 + PC2, family = gaussian(), out = "a"))
        print(fit_loco("{cohort[0]}/array", people, survival::Surv(time1, event1) ~ age, out = "b")$family)""",
        "survival",
    )
    assert "cross-validated R squared" in printed and "survival" in printed
    assert_same_predictions(tmp_path / "a", step1[0], ["q1"])


def test_a_table_of_no_covariates_is_the_same_as_none(cohort, tmp_path):
    """R passes such a table for the formula `y ~ 1`."""
    people = cohort[2].set_index("IID")
    trait = people["y1"]
    for name, covariates in {"empty": people[[]], "none": None}.items():
        ps.fit_loco(cohort[0] / "array", trait, covariates, out=tmp_path / name, region=["1", "2"], progress=False)
    pd.testing.assert_frame_equal(predictions(tmp_path / "empty", "y1"), predictions(tmp_path / "none", "y1"))
