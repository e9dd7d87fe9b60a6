"""Screens whose units are samples, and the verdict on those that hide them."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GENES, CHANGED = 200, 10


def wells(labels, donors=None, sd=0.15, sizes=200, seed=0, donor_sd=0.5):
    """A sample for each label. A drug lowers the first genes to 0.3, and samples differ by `sd` in a typical gene."""
    rng = np.random.default_rng(seed)
    sample = np.repeat(np.arange(len(labels)), sizes)
    obs = pd.DataFrame({"label": np.array(labels)[sample], "well": [f"w{k}" for k in sample]}).rename(index=str)
    logs = (
        rng.normal(0.5, 1, GENES) + rng.normal(0, 0.3, (sample.size, 1)) + rng.normal(0, 0.3, len(labels))[sample, None]
    )
    logs += (rng.normal(0, sd, (len(labels), GENES)) * rng.lognormal(0, 0.4, GENES))[sample]
    logs[(obs["label"] == "drug").to_numpy(), :CHANGED] += np.log(0.3)
    if donors is not None:
        obs["donor"] = [f"d{donors[k]}" for k in sample]
        logs += rng.normal(0, donor_sd, (max(donors) + 1, GENES))[np.array(donors)[sample]]
    return anndata.AnnData(rng.poisson(np.exp(logs) * rng.gamma(6, 1 / 6, logs.shape)), obs)


def analyse(data, **options):
    return ps.analyze_screen(
        data, **{"perturbation": "label", "samples": "well", "gene_fit": "once", "threads": 1} | options
    )


def idle(table):
    return table[table["response_id"].astype(int) >= CHANGED]


def changed(table):
    return table[(table["response_id"].astype(int) < CHANGED) & (table["grna_target"] == "drug")]


DESIGNS = {
    "two a side": (["ctrl", "drug"] * 2, None, 200),
    "unequal sizes": (["ctrl", "drug"] * 3, None, [800, 30, 40, 900, 60, 50]),
    "paired": (["ctrl", "drug"] * 3, [0, 0, 1, 1, 2, 2], 200),
    "some donors unpaired": (
        ["ctrl", "drug", "ctrl", "drug", "ctrl", "idle", "drug", "idle"],
        [0, 0, 1, 1, 2, 2, 3, 3],
        200,
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_samples_keep_the_level_and_find_the_effects(design):
    labels, donors, sizes = DESIGNS[design]
    options = {"covariates": ["donor"] * bool(donors)}
    results = pd.concat(
        [analyse(wells(labels, donors, sizes=sizes, seed=seed), **options).results for seed in range(5)]
    )
    null = idle(results)
    assert 0.025 < (null["p_value"] < 0.05).mean() < 0.065 and (null["cell_p_value"] < 0.05).mean() > 0.25
    assert changed(results)["significant"].mean() > 0.7
    assert ((null["fold_change"] - 1).abs() < 1.96 * null["se_fold_change"]).mean() > 0.9


def test_without_noise_samples_cost_little():
    results = analyse(wells(["ctrl", "drug"] * 3, sd=0)).results
    weak = results[results["cell_p_value"].between(1e-4, 0.1)]
    assert np.median(np.log(weak["p_value"]) / np.log(weak["cell_p_value"])) > 0.85
    assert changed(results)["p_value"].max() < 1e-8


def test_the_test_is_limma_s_where_samples_differ_far_more_than_cells(rscript, tmp_path):
    data = wells(["ctrl", "drug"] * 4, [0, 0, 1, 1, 2, 2, 3, 3], sd=0.4, sizes=600)
    data.to_df().groupby(data.obs["well"]).sum().T.to_csv(tmp_path / "sums.csv", index=False)
    study = analyse(data, covariates=["donor"])
    study.cells.groupby("well")["response_depth"].sum().to_csv(tmp_path / "depth.csv")
    code = """
        logs <- log(sweep(as.matrix(read.csv("sums.csv")), 2, read.csv("depth.csv")$response_depth, "/"))
        fit <- limma::eBayes(limma::lmFit(logs, model.matrix(~ factor(rep(1:4, each = 2)) + rep(0:1, 4))))
        writeLines(format(fit$p.value[, 5], digits = 10), "p.txt")
    """
    rscript(code, "limma")
    ours, theirs = (stats.norm.isf(p / 2) for p in (study.results["p_value"], np.loadtxt(tmp_path / "p.txt")))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.96 and 0.9 < np.median((ours / theirs)[theirs > 1.5]) < 1.05


def test_donors_as_samples_give_what_their_halves_do_in_pairs():
    data = wells(["ctrl", "drug"] * 3, [0, 0, 1, 1, 2, 2])
    paired, pooled = analyse(data, covariates=["donor"]), analyse(data, samples="donor")
    assert pooled.results["p_value"].to_numpy() == pytest.approx(paired.results["p_value"], rel=1e-3)
    assert "passes its checks" in paired.summary() and "with care" in pooled.summary()  # Guides may differ.


def test_one_sample_a_side_is_refused_and_one_of_a_target_is_red():
    with pytest.raises(ps.InputError, match="No target has replicate samples.*two samples a side"):
        analyse(wells(["ctrl", "drug"]))
    assert "Do not trust" in analyse(wells(["ctrl"] * 3 + ["drug"])).summary()
    with pytest.warns(UserWarning, match="only one sample of 'lone'"):
        assert "with care" in analyse(wells(["ctrl", "drug", "a", "b"] * 2 + ["lone"], sizes=60)).summary()


def test_a_covariate_that_marks_the_treated_samples_is_named():
    with pytest.warns(UserWarning, match="A covariate tells which samples have 'drug'"):
        study = analyse(wells(["ctrl", "drug"] * 3, [0, 1] * 3), covariates=["donor"])
    assert not study.results["significant"].any() and "Do not trust" in study.summary()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda well: well.mask(well == "w1"), "empty for 200 of the cells"),
        (lambda well: well.index, "names no samples"),
    ],
)
def test_a_column_that_names_no_samples_is_refused(column, message):
    data = wells(["ctrl", "drug"] * 2)
    data.obs["well"] = column(data.obs["well"])
    with pytest.raises(ps.InputError, match=message):
        analyse(data)


def test_the_samples_are_no_covariate_of_an_arrayed_screen_nor_are_its_runs():
    data = wells(["ctrl", "drug"] * 2)
    expected = analyse(data).results["p_value"]
    runs = [data[data.obs["well"] == f"w{k}"].copy() for k in range(4)]
    for study in (analyse(data.X, cells=data.obs.reset_index(drop=True)), analyse(runs, samples="run")):
        assert study.results["p_value"].to_numpy() == pytest.approx(expected, rel=1e-3)


def test_an_odd_sample_fails_the_check():
    data = wells(["ctrl", "drug"] * 6, sd=0.05, sizes=100)
    is_odd = (data.obs["well"] == "w4").to_numpy()
    data.X[is_odd] = np.random.default_rng(0).binomial(data.X[is_odd], np.where(np.arange(GENES) % 3, 1, 0.3))
    assert "most of them in 'w4'" in (summary := analyse(data).summary()) and "Do not trust" in summary


def test_every_table_has_samples_as_its_units():
    data = wells(["ctrl", "drug", "idle", "drug+idle"] * 3, sd=0.2, sizes=240)
    rng = np.random.default_rng(1)
    data.obs["kind"] = rng.choice(["a", "b"], len(data))
    of_units = rng.uniform(0.6, 1, (24, GENES))[pd.factorize(data.obs["well"] + data.obs["kind"])[0]]
    data.X = rng.binomial(data.X, of_units)
    sets = {str(k): list(map(str, range(k, k + 5))) for k in range(0, GENES, 5)}
    asked = {"groups": "kind", "interactions": True, "gene_sets": sets, "moi": "low"}
    ours, by_cells = analyse(data, **asked), analyse(data, **asked, samples=None)
    for name in ("group_results", "group_differences", "interactions", "gene_sets"):
        rates = [(idle(getattr(study, name))["p_value"] < 0.05).mean() for study in (ours, by_cells)]
        assert rates[0] < 0.09 and rates[1] > 0.12, name
    assert changed(ours.group_results)["significant"].mean() > 0.5 and changed(ours.gene_sets)["significant"].all()
    whole, whole_by_cells = (study.targets.set_index("grna_target")["p_value"] for study in (ours, by_cells))
    assert whole["drug"] < 0.01 < whole["idle"] and whole_by_cells["idle"] < 1e-6
    assert by_cells.targets["significant"].all() and "passes its checks" in ours.summary()


def test_a_guide_s_effect_does_not_average_out_over_its_wells():
    labels = [f"g{k}" for k in range(24)] * 3
    data, rng = wells(labels, sd=0.05, sizes=50), np.random.default_rng(2)
    data.X = rng.binomial(data.X, rng.uniform(0.6, 1, (24, GENES))[data.obs["label"].str[1:].astype(int)])
    guides = pd.DataFrame({"grna_id": labels[:24], "grna_target": ["NT"] * 10 + labels[10:24]})
    rates = [
        (analyse(data, guides=guides, guide_noise=noise).results.dropna(subset="q_value")["p_value"] < 0.05).mean()
        for noise in ("auto", "none")
    ]
    assert rates[0] < 0.06 and rates[1] > 0.1


@pytest.mark.parametrize(
    ("name", "verdict"), [("well", "Do not trust"), ("orig.ident", "Do not trust"), ("tube", "with care")]
)
def test_a_column_that_the_targets_are_nested_in_is_named(name, verdict):
    data = wells(["ctrl", "drug"] * 3)
    data.obs = data.obs.rename(columns={"well": name}).assign(is_treated=data.obs["label"] == "drug")
    with pytest.warns(UserWarning, match=f"nested in the column '{name}'.*--samples") as caught:
        assert verdict in analyse(data, samples=None).summary()
    assert not any("is_treated" in str(warning.message) for warning in caught)


def test_a_batch_that_the_targets_are_confounded_with_is_named_until_it_is_a_covariate():
    data, rng = wells(["ctrl", "drug"], sd=0, sizes=600), np.random.default_rng(3)
    day = np.where(rng.random(len(data)) < np.where(data.obs["label"] == "drug", 0.8, 0.3), "Monday", "Friday")
    data.obs = data.obs[["label"]].assign(day=day, weekday=day, shelf=rng.choice(list("abc"), len(data)))
    with pytest.warns(UserWarning, match="confounded with the column 'day'.*--covariates"):
        analyse(data, samples=None)
    assert "confounded" not in analyse(data, samples=None, covariates=["day"])._report.page({}).decode()


def test_random_sets_of_cells_are_no_check():
    data = wells(["ctrl", "drug"], sd=0, sizes=600)
    data.obs = data.obs[["label"]]
    assert "only random sets of cells" in (summary := analyse(data, samples=None).summary()) and "with care" in summary


@pytest.mark.slow
def test_the_command_in_shards_gives_what_python_does(cli, tmp_path):
    data = wells(["ctrl", "drug"] * 3, [0, 0, 1, 1, 2, 2])
    data.obs["well"] = data.obs["well"].str.replace("w", "=00")
    data.write(tmp_path / "cells.h5ad")
    flags = ["--perturbation", "label", "--samples", "well", "--covariates", "donor", "--gene-fit", "once"]
    for shard in ("1/2", "2/2"):
        cli("screen", tmp_path / "cells.h5ad", *flags, "--out", tmp_path / "out", "--shard", shard)
    cli("merge", tmp_path / "out")
    stored, direct = ps.read_run(tmp_path / "out"), analyse(data, covariates=["donor"])
    for name in ("results", "targets"):
        pd.testing.assert_frame_equal(
            getattr(stored, name), getattr(direct, name), check_dtype=False, check_categorical=False, rtol=1e-5
        )
    assert stored.summary() == direct.summary() and stored.cells["well"][0] == "=000"


def test_targets_that_share_their_samples_do_not_count_its_noise_many_times():
    """A library is in two samples, and the controls in two others."""
    rejected = []
    for seed in range(4):
        data = wells(["ctrl", "library"] * 2, sd=0.3, sizes=1000, seed=seed)
        data.obs["label"] = data.obs["label"].mask(data.obs["label"] == "library", [f"t{k % 10}" for k in range(4000)])
        rejected.append((analyse(data, calibration_pairs=0).results["p_value"] < 0.01).mean())
    assert np.mean(rejected) < 0.02


@pytest.mark.parametrize("covariates", [[], ["donor"]])
def test_a_gene_that_one_sample_alone_has_is_no_hit(covariates):
    data = wells(["ctrl", "drug", "other"] * 5, np.repeat(np.arange(5), 3).tolist(), sizes=100)
    is_first = (data.obs["well"] == "w1").to_numpy()
    data.X[:, 20] = 3 * is_first
    data.X[is_first, 21] *= 12
    results = analyse(data, covariates=covariates).results.query("grna_target == 'drug'")
    assert results["p_value"].iloc[[20, 21]].min() > 0.01 and changed(results)["significant"].mean() > 0.3


def test_a_drug_whose_wells_vary_more_than_the_controls_keeps_the_level():
    rejected = []
    for seed in range(4):
        data = wells(["ctrl"] * 10 + ["idle"] * 2, sd=0.05, sizes=150, seed=seed)
        of_wells = np.random.default_rng(seed).uniform(0.3, 1, (12, GENES))
        data.X = np.random.default_rng(seed).binomial(
            data.X, np.where(np.arange(12)[:, None] < 10, 0.6, of_wells).repeat(150, 0)
        )
        rejected.append((analyse(data).results["p_value"] < 0.01).mean())
    assert np.mean(rejected) < 0.02


def test_mislabelled_cells_are_no_replicate():
    data = wells(["ctrl"] * 3 + ["drug"], sizes=400)
    data.obs.iloc[:15, 0] = "drug"
    assert "15 cells lie among" in (summary := analyse(data).summary()) and "Do not trust" in summary
    data = wells(["ctrl", "drug"], sizes=400)
    data.obs.iloc[np.r_[:15, 400:415], 0] = np.repeat(["drug", "ctrl"], 15)
    with pytest.raises(ps.InputError, match="No target has replicate samples"):
        analyse(data)


def test_a_group_with_one_sample_of_a_target_has_no_test_of_it():
    data = wells(["ctrl", "drug"] * 2 + ["ctrl"])
    data.obs["kind"] = np.where((np.arange(len(data)) % 2 == 0) & (data.obs["well"] != "w1"), "rare", "usual")
    statuses = analyse(data, groups="kind").group_results.groupby("group", observed=True)["status"].agg(set)
    assert statuses["rare"] == {"too_rare"} and "too_rare" not in statuses["usual"]


def test_a_day_that_goes_with_the_treatment_and_a_donor_that_pairs_it_are_named():
    data = wells(["ctrl", "drug"] * 3, [0, 0, 1, 1, 2, 2])
    data.obs["day"] = data.obs["label"].map({"ctrl": "Monday", "drug": "Friday"})
    data.obs["lists"] = [["a"]] * len(data)
    with pytest.warns(UserWarning, match="nested in the column 'day'"):
        summary = analyse(data).summary()
    assert "'donor' has treated and control samples" in summary and "with care" in summary


def test_a_number_and_its_text_are_one_sample():
    data = wells(["ctrl", "drug"] * 2)
    expected = analyse(data).results["p_value"]
    data.obs["well"] = pd.array([int(name[1]) if k % 2 else name[1] for k, name in enumerate(data.obs["well"])], object)
    assert analyse(data).results["p_value"].to_numpy() == pytest.approx(expected)


def test_a_drug_that_changes_most_genes_puts_the_depth_in_doubt_and_noisy_samples_do_not():
    assert "over a third" not in analyse(wells(["ctrl", "drug"] * 2, sd=0.35))._report.page({}).decode()
    data = wells(["ctrl", "drug"] * 3, sd=0.05)
    is_treated = (data.obs["label"] == "drug").to_numpy()
    data.X[is_treated, :90] //= 3
    assert "'drug' changed over a third" in (summary := analyse(data).summary()) and "with care" in summary


def test_one_wild_well_of_three_on_a_large_plate_is_no_hit():
    data = wells(["ctrl", *(f"drug{k}" for k in range(20))] * 3 + ["ctrl"] * 30, sd=0.08, sizes=40)
    data.X[(data.obs["well"] == "w1").to_numpy(), 20:22] *= 6
    results = analyse(data, calibration_pairs=0).results.query("grna_target == 'drug0'")
    assert results["p_value"].iloc[20:22].min() > 0.001 and results["cell_p_value"].iloc[20:22].max() < 1e-4
