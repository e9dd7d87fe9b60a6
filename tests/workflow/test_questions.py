"""Groups, targets, interactions, power and proteins, on planted effects."""

import json
import re

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, sparse, stats

import pyspacrt as ps
from pyspacrt.cli import commands
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.scan import job
from pyspacrt.scan.fdr import QValues
from pyspacrt.scan.helpers import Helpers
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.rates import PairRates, Rate
from pyspacrt.screen.preparation import pooled_model, prepared_screen
from pyspacrt.screen.questions import broad_effects
from pyspacrt.screen.questions.contrasts import equal_folds, product_of_folds
from pyspacrt.screen.questions.targets import TargetTally, simes
from pyspacrt.tails.sides import chi_square_log_tails

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GENES = [f"G{k}" for k in range(60)]


def screen(labels, folds, seed=0, means=3.0, **columns):
    """`folds` is cells x genes. Cells differ in depth, and counts are overdispersed."""
    rng, shape = np.random.default_rng(seed), (len(labels), len(GENES))
    counts = rng.poisson(means * folds * rng.lognormal(0, 0.3, (shape[0], 1)) * rng.gamma(8, 1 / 8, shape))
    obs = pd.DataFrame({"target": labels, **columns}, index=[f"c{k}" for k in range(shape[0])])
    return anndata.AnnData(counts, obs, pd.DataFrame(index=GENES))


def analyse(data, **options):
    return ps.analyze_screen(data, perturbation="target", **{"calibration_pairs": 0, "threads": 1} | options)


@pytest.fixture(scope="module")
def cell_types():
    """A halves G0 to G4 in the rare type alone, and G5 to G9 in all. B has three rare cells, and does nothing."""
    rng, n = np.random.default_rng(1), 5000
    kind = rng.choice(["common", "middling", "=rare"], n, p=[0.55, 0.3, 0.15])
    labels = rng.choice(["NT", "A", "B"], n, p=[0.5, 0.25, 0.25])
    labels[np.flatnonzero((labels == "B") & (kind == "=rare"))[3:]] = "NT"
    folds = rng.lognormal(0, 0.7, (3, len(GENES)))[pd.factorize(kind)[0]]
    folds[(labels == "A") & (kind == "=rare"), :5] *= 0.5
    folds[labels == "A", 5:10] *= 0.5
    return screen(labels, folds, kind=kind)


def test_an_effect_in_one_group_differs_and_an_equal_one_does_not(cell_types):
    study = analyse(cell_types, groups="kind")
    within = study.group_results.query("grna_target == 'A'").pivot(
        index="response_id", columns="group", values="p_value"
    )
    assert (within.loc[GENES[:5], "=rare"] < 1e-6).all() and (within.loc[GENES[:5], "common"] > 1e-3).all()
    assert list(study.group_results.drop(columns="group")) == list(study.results)
    between = study.group_differences.query("grna_target == 'A'").set_index("response_id")
    assert (between["p_value"][GENES[:5]] < 1e-4).all() and (between["group"][GENES[:5]] == "=rare").all()
    assert between["p_value"][GENES[5:]].min() > 1e-3
    assert between["common_fold_change"][GENES[5:10]].to_numpy() == pytest.approx(0.5, abs=0.05)
    pd.testing.assert_frame_equal(study.results, analyse(cell_types).results)


def test_a_group_gives_what_its_cells_alone_would(cell_types):
    within = analyse(cell_types, groups="kind", gene_fit="pair", adjust_depth=False).group_results
    alone = analyse(cell_types[cell_types.obs["kind"] == "middling"].copy(), adjust_depth=False).results
    assert within.query("group == 'middling'")["p_value"].to_numpy() == pytest.approx(alone["p_value"], rel=1e-6)


def test_a_rare_target_gets_a_status_and_is_said_to_move_the_groups(cell_types):
    with pytest.warns(UserWarning, match="The cells of 'B' fall in the groups of 'kind' in other shares"):
        study = analyse(cell_types, groups="kind")
    rare = study.group_results.query("grna_target == 'B' and group == '=rare'")
    assert (rare["status"] == "too_rare").all() and rare["p_value"].isna().all() and (rare["n_trt"] == 3).all()
    assert (study.group_differences.query("grna_target == 'B'")["n_groups"] == 2).all()
    assert study.targets.set_index("grna_target")["moves_groups"].to_dict() == {"A": False, "B": True}


def test_groups_without_controls_or_labels_are_named(cell_types):
    data = cell_types.copy()
    data.obs["kind"] = (
        data.obs["kind"].astype(object).mask((data.obs["kind"] == "=rare") & (data.obs["target"] == "NT"))
    )
    study = analyse(data, groups="kind")
    assert "have no 'kind'" in study.summary() and "which get no test: =rare" in study.summary()
    assert (study.group_results.query("group == '=rare'")["status"] == "too_rare").all()


@pytest.fixture(scope="module")
def combined():
    """A and B each lower G0 to G9 to 0.4. In G0 to G4 both together do no more than one."""
    rng = np.random.default_rng(2)
    labels = rng.choice(["NT", "A", "B", "C", "A+B", "B+C"], 4000, p=[0.3, 0.2, 0.2, 0.1, 0.199, 0.001])
    folds = np.ones((labels.size, len(GENES)))
    for target in "AB":
        folds[np.char.find(labels, target) >= 0, :10] *= 0.4
    folds[labels == "A+B", :5] = 0.4
    return screen(labels, folds, means=6.0, lane=rng.choice(["x", "y"], labels.size))


@pytest.mark.parametrize("moi", ["low", "high"])
def test_an_interaction_is_a_departure_from_the_product(combined, moi):
    found = analyse(combined, interactions=True, moi=moi).interactions.set_index("response_id")
    assert set(found["target_a"] + found["target_b"]) == {"AB"}
    assert found["fold_change"][GENES[:5]].to_numpy() == pytest.approx(2.5, rel=0.15)
    assert (found["p_value"][GENES[:5]] < 1e-20).all() and found["p_value"][GENES[5:]].min() > 1e-3
    assert found["fold_change_both"][GENES[5:10]].to_numpy() == pytest.approx(0.16, abs=0.02)


def test_at_low_moi_cells_with_two_targets_stay_out_of_the_single_tests(combined):
    study = analyse(combined, interactions=True, moi="low")
    pd.testing.assert_frame_equal(study.results, analyse(combined, moi="low").results)
    assert study.interactions["n_both"][0] == (combined.obs["target"] == "A+B").sum()


def test_two_targets_are_called_from_guide_counts_and_doublets_are_named(combined):
    rng = np.random.default_rng(0)
    has = combined.obs["target"].str.get_dummies("+")
    umis = pd.DataFrame(rng.poisson(0.2 + 60 * has), has.index, "g" + has.columns)
    given = {"guide_counts": umis, "guides": pd.DataFrame({"grna_id": umis.columns, "grna_target": has.columns})}
    data = combined.copy()
    data.X[has.sum(axis=1) > 1] *= 2
    with pytest.warns(UserWarning, match="two cells in one droplet"):
        study = ps.analyze_screen(data, **given, interactions=True, moi="low")
    assert study.interactions["n_both"][0] == (combined.obs["target"] == "A+B").sum()


def test_a_second_factor_s_batch_without_controls_makes_no_hit(combined):
    """Its cells cannot be predicted from the controls, so they must not move a target's depth or a contrast."""
    rng = np.random.default_rng(1)
    labels, kind = combined.obs["target"].to_numpy(str), rng.choice(list("uvw"), len(combined))
    lane = np.where((labels == "A+B") | (labels == "A") & (kind == "u"), "own", "shared")
    folds = np.where((lane == "own")[:, None], rng.lognormal(0, 0.5, len(GENES)), 1)
    with pytest.warns(UserWarning, match="two targets are in a batch without control cells"):
        study = analyse(
            screen(labels, folds, kind=kind, lane=lane), covariates="kind,lane", interactions=True, moi="low"
        )
    assert study.results["p_value"].min() > 1e-4 and (study.interactions["status"] == "too_rare").all()


def test_strong_activation_at_high_moi_leaves_depth_and_the_products_alone():
    has = np.random.default_rng(2).random((7500, 5)) < 0.4
    labels = ["+".join(np.array([*"ABCD", "NT"])[row]) or "none" for row in has]
    folds = np.ones((len(has), len(GENES)))
    folds[:, :3] = (20.0 ** has[:, :1]) * 10.0 ** has[:, 1:2]
    study = analyse(screen(labels, folds), interactions=True, moi="high")
    assert study.interactions["p_value"].min() > 1e-4
    assert study.results.query("grna_target == 'A'")["fold_change"].median() == pytest.approx(1, abs=0.007)


def test_labels_are_split_when_both_parts_also_stand_alone():
    labels = np.resize(["NT", "A", "B", "A+B", "A+C", "A+D", "A+E"], 700)
    assert len(analyse(screen(labels, 1), interactions=True).interactions.query("status == 'ok'")) == len(GENES)


def test_listed_pairs_limit_the_interactions_and_none_is_a_warning(combined, cell_types):
    pairs = pd.DataFrame({"response_id": ["G0", "G0", "G1", "G7", "G7"], "grna_target": list("ABAAB")})
    assert analyse(combined, interactions=True, pairs=pairs).interactions["response_id"].tolist() == ["G0", "G7"]
    with pytest.warns(UserWarning, match="No interaction was tested"):
        assert analyse(cell_types, interactions=True).interactions.empty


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


def nb_log_likelihood(rates, means):
    size = 1 / rates.quadratic
    return stats.nbinom.logpmf(np.rint(rates.observed / rates.linear), size, size / (size + means / rates.linear)).sum()


@pytest.mark.parametrize("counts", [[900, 300, 200, 120], [500, 40, 60, 0], [2000, 9000, 700, 800]])
def test_the_interaction_s_statistic_is_the_negative_binomial_likelihood_ratio(counts):
    expected = np.array([[1000.0], [400], [300], [350]])
    rates = Rate(np.array(counts)[:, None] / expected, 1 / expected, np.array([[1e-3], [3e-3], [2e-3], [4e-3]]))
    design = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
    null = optimize.minimize(lambda b: -nb_log_likelihood(rates, np.exp(design @ b)[:, None]), np.zeros(3))
    ratio = 2 * (nb_log_likelihood(rates, np.maximum(rates.observed, 1e-12)) + null.fun)
    found = product_of_folds(rates, np.zeros((4, 1)), np.full((4, 1), 100), np.zeros(1))
    assert found.chi_square[0] == pytest.approx(ratio, rel=0.03)


def test_the_groups_statistic_is_poisson_s_deviance_without_dispersion():
    import statsmodels.api as sm

    counts, expected = np.array([[300, 0, 900], [2000, 400, 5000]]), np.array([[500.0, 60, 1100], [2100, 380, 5200]])
    design = np.column_stack([np.tile(np.eye(3), (2, 1)), np.repeat([1, 0], 3)])
    fit = sm.GLM(counts.ravel(), design, sm.families.Poisson(), exposure=expected.ravel()).fit()
    fields = *(counts / expected), expected[0], expected[0], expected[1], expected[1], *np.zeros((3, 3))
    found = equal_folds(
        PairRates(*(field[:, None] for field in fields)), Extra.systematic(np.zeros((3, 1))), np.ones((3, 1), bool)
    )
    assert found.contrast.chi_square[0] == pytest.approx(fit.deviance, rel=0.01)
    assert found.common_fold[0] == pytest.approx(np.exp(fit.params[-1]), rel=1e-5)


def test_a_chi_square_tail_keeps_its_logarithm():
    import mpmath

    values, freedom = np.array([3.0, 2000, 1e5]), np.array([2.0, 7, 40])
    truth = [
        float(mpmath.log(mpmath.gammainc(k / 2, x / 2, regularized=True))) for x, k in zip(values, freedom, strict=True)
    ]
    assert chi_square_log_tails(values, freedom) == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("fold", "alternative"), [(0.7, "two-sided"), (0.4, "less"), (1.4, "two-sided")])
def test_power_is_the_share_of_planted_effects_that_are_found(fold, alternative):
    rng, n, genes = np.random.default_rng(6), 3000, 1500
    is_treated = rng.random(n) < 0.05
    means = np.geomspace(0.15, 1.5, genes) * (0.3 / abs(fold - 1)) ** 2 * np.where(is_treated, fold, 1)[:, None]
    cells = pd.DataFrame({"target": np.where(is_treated, "A", "NT")})
    options = {"adjust_depth": False, "correction": "none", "fdr": 0.005, "alternative": alternative}
    results = analyse(rng.negative_binomial(4, 4 / (4 + means)), cells=cells, power_at=fold, **options).results
    thirds = results.groupby(pd.qcut(results["power"], 3), observed=True)[["power", "significant"]].mean()
    assert thirds["power"].to_numpy() == pytest.approx(thirds["significant"], abs=0.05)
    assert np.ptp(thirds["power"]) > 0.4


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni", "holm", "hochberg", "none"])
def test_the_threshold_parts_the_hits_from_the_others(correction):
    p = np.append(np.random.default_rng(7).random(500), np.geomspace(1e-9, 1e-2, 60))
    q_values = QValues(p.copy(), correction)
    hits = q_values.of(p) <= 0.1
    assert np.array_equal(p <= q_values.threshold(0.1), hits)
    assert QValues(np.full(50, 0.5), "bh").threshold(0.1) == 0.1 / 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power_at": 1}, "1 is no change"),
        ({"power_at": 2, "alternative": "less"}, "cannot find a fold change of 2"),
        ({"power_at": 0.8, "transform": "log"}, "resampling test of raw counts"),
        ({"groups": "type"}, "no column 'type'.*'kind'"),
        ({"groups": "score"}, "cut a measurement into a few classes"),
        ({"interactions": True, "by": "guide"}, "pairs of targets"),
        ({"modality": "prot"}, "no features of type 'Antibody Capture'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cell_types, options, message):
    data = cell_types.copy()
    data.obs["score"] = np.arange(len(data)) / 7
    with pytest.raises(ps.InputError, match=message):
        analyse(data, **options)


@pytest.fixture(scope="module")
def panel():
    """A lowers the first of four proteins to a tenth, and a tenth of the genes by half."""
    rng = np.random.default_rng(8)
    labels = rng.choice(["NT", "A"], 3000)
    rna = screen(labels, np.where((labels == "A")[:, None] & (np.arange(len(GENES)) < 6), 0.5, 1))
    means = np.outer(rna.X[:, 6:].mean(axis=1), [40, 10, 10, 5, 2, 2])
    means[labels == "A", 0] *= 0.1
    var = pd.DataFrame(index=["PDL1", "CD86", "CD366", "PDL2", "Mouse IgG1", "IgG2a_isotype"])
    return rna, anndata.AnnData(rng.poisson(means), rna.obs.copy(), var)


def only_the_first_changes(study):
    results = study.results[:4]
    assert results["fold_change"].to_numpy() == pytest.approx([0.1, 1, 1, 1], abs=0.03)
    assert results["p_value"][0] < 1e-100 and results["p_value"][1:].min() > 0.003


def test_a_small_panel_takes_its_depth_from_the_rna(panel, tmp_path):
    rna, proteins = panel
    both = mudata.MuData({"rna": rna[::-1].copy(), "prot": proteins[:, :4].copy()})
    both.write(tmp_path / "both.h5mu")
    for source in (both, tmp_path / "both.h5mu"):
        only_the_first_changes(study := analyse(source, modality="prot"))
        assert "Depth: taken from the RNA" in study.summary()
    assert analyse(both, modality="prot", as_in="0.2.0").results["p_value"].max() < 1e-20
    only_the_first_changes(analyse(proteins[:, :4].copy(), depth_counts=rna))
    with pytest.warns(UserWarning, match="'PDL1'.* among them are tested too"):
        analyse(proteins, depth_counts=proteins)


def test_antibodies_among_the_genes_can_be_tested(panel):
    typed = anndata.concat([panel[0], panel[1][:, :4]], axis=1, merge="same")
    typed.var["feature_types"] = ["Gene Expression"] * len(GENES) + ["Antibody Capture"] * 4
    only_the_first_changes(analyse(typed, modality="prot"))
    assert len(analyse(typed).results) == len(GENES)


def test_without_rna_a_panel_uses_its_isotypes_or_is_refused(panel):
    only_the_first_changes(study := analyse(mudata.MuData({"adt": panel[1]}), modality="adt"))
    assert "isotype controls 'Mouse IgG1', 'IgG2a_isotype'" in study.summary()
    with pytest.raises(ps.InputError, match="only 4 proteins.*--depth-counts"):
        analyse(mudata.MuData({"prot": panel[1][:, :4].copy()}), modality="prot")


TABLES = ("results", "targets", "group_results", "group_differences", "interactions")


@pytest.mark.slow
@pytest.mark.parametrize("format", ["tsv", "parquet"])
def test_the_command_in_shards_stores_what_python_gives(combined, tmp_path, format):
    data = combined.copy()
    data.obs["lane"] = data.obs["lane"].map({"x": "007", "y": "=<b>"})
    data.write(tmp_path / "cells.h5ad")
    flags = f"--perturbation target --groups lane --interactions --power-at 0.8 --calibration-pairs 0 --format {format}"
    for shard in ("1/2", "2/2"):
        arguments = ["screen", tmp_path / "cells.h5ad", *flags.split(), "--out", tmp_path / "out", "--shard", shard]
        assert CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).exit_code == 0
    assert CliRunner().invoke(commands, ["merge", str(tmp_path / "out")], catch_exceptions=False).exit_code == 0
    stored, direct = ps.read_run(tmp_path / "out"), analyse(data, groups="lane", interactions=True, power_at=0.8)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(stored, name), getattr(direct, name), check_dtype=False, rtol=1e-5)
    assert stored.summary() == direct.summary()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[0].startswith("Verdict") and headings[1] == "Targets" and {"Groups", "Interactions"} < set(headings)
    assert "=&lt;b&gt;" in page and "Heatmap of targets" in page
    assert json.loads((tmp_path / "out" / "run.json").read_text())["format_version"] == 1


@pytest.mark.slow
def test_a_run_that_is_stopped_among_its_further_questions_resumes(combined, tmp_path):
    def stop_near_the_end(label, done, total):
        if label == "Testing" and done == total - 2:
            raise KeyboardInterrupt

    asked = {"groups": "lane", "interactions": True, "power_at": 0.8}
    with pytest.raises(KeyboardInterrupt):
        analyse(combined, out=tmp_path, progress=stop_near_the_end, **asked)
    left = []
    resumed = analyse(combined, out=tmp_path, progress=lambda *shown: left.append(shown), **asked)
    assert {total for label, _, total in left if label == "Testing"} <= {2, 3}
    direct = analyse(combined, **asked)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(resumed, name), getattr(direct, name), check_dtype=False, rtol=1e-5)


def test_the_heatmap_puts_like_targets_side_by_side():
    rng = np.random.default_rng(9)
    labels = rng.choice(["NT", "a1", "b1", "a2", "b2", "a3", "idle"], 4000)
    folds = np.ones((labels.size, len(GENES)))
    folds[np.char.startswith(labels, "a"), 0:12:2] = 0.4
    folds[np.char.startswith(labels, "b"), 1:12:2] = 2
    ax = ps.plots.heatmap(analyse(screen(labels, folds), fdr=1e-4).results)
    assert "".join(label.get_text()[0] for label in ax.get_yticklabels()) in ("aaabb", "bbaaa")
    parities = "".join(str(int(label.get_text()[1:]) % 2) for label in ax.get_xticklabels())
    assert parities in ("000000111111", "111111000000")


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


def test_assignments_do_not_depend_on_how_many_cells_are_written_at_once(monkeypatch, tmp_path):
    labels = np.random.default_rng(8).choice(["NT", "A", "B"], 500)
    data = screen(labels, 1)
    monkeypatch.setattr(prepared_screen, "_CELLS_AT_ONCE", 64)
    for out in (None, tmp_path):
        called = analyse(data, out=out).assignments
        assert called["barcode"].tolist() == data.obs_names.tolist()
        assert called["grna_target"].tolist() == labels.tolist()


@pytest.mark.parametrize("question", [{"interactions": True}, {"gene_sets": {"first": GENES[:10]}}])
def test_further_questions_leave_a_large_budget_to_the_helpers(combined, question, monkeypatch):
    counts = []
    monkeypatch.setattr(job, "Helpers", lambda count, *given: counts.append(count) or Helpers(0, *given))
    analyse(combined, threads=2, memory="4G", **question)
    assert counts == [1]
