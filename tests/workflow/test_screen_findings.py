"""Guides, effect sizes and shifts between groups, in one screen with known answers."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pyspacrt as ps
from pyspacrt.scan.outcomes import plain_text

GENES = [f"gene{k}" for k in range(60)]
TARGETS = ["gene0", "gene1", "gene2", "gene3", "</script>007"]
LIBRARY = pd.DataFrame({"grna_id": [f"g{k}" for k in range(32)], "grna_target": [*np.repeat(TARGETS, 4), *["NT"] * 12]})


@pytest.fixture(scope="module")
def data():
    """All guides of gene0 work, one of gene1's, three of gene2's and none of gene3's. The last target moves cells."""
    rng = np.random.default_rng(0)
    guide = rng.permutation(np.append(np.repeat(np.arange(20), 50), np.repeat(np.arange(20, 32), 80)))
    folds = np.ones((32, 60))
    folds[0:4, 0], folds[0:4, 10:20] = 0.2, 0.5
    folds[4, 1], folds[4, 20:26] = 0.2, 0.55
    folds[8:11, 2] = 0.2
    counts = rng.negative_binomial(10, 10 / (10 + 5 * folds[guide] * rng.lognormal(0, 0.3, (guide.size, 1))))
    is_cycling = rng.random(guide.size) < np.where(guide // 4 == 4, 0.6, 0.3)
    cells = pd.DataFrame({"guide": LIBRARY["grna_id"].to_numpy()[guide], "state": np.where(is_cycling, "S", "G1")})
    return pd.DataFrame(counts, columns=GENES), cells


def analysed(data, **options):
    given = {"guides": LIBRARY, "perturbation": "guide", "gene_fit": "once", "calibration_pairs": 100, "threads": 1}
    return ps.analyze_screen(data[0], cells=data[1], **given | options)


def of_target(study, target):
    return study.results[study.results["grna_target"] == target].set_index("response_id")


@pytest.fixture(scope="module")
def union(data):
    return analysed(data, covariates=[])


@pytest.fixture(scope="module")
def best(data):
    with pytest.warns(UserWarning, match="other shares"):
        return analysed(data, combine_guides="best", groups="state")


def test_the_dead_guides_are_found_and_counted(union):
    guides = union.guides
    assert guides["grna_id"].tolist() == LIBRARY["grna_id"].tolist()
    assert guides["n_trt"].tolist() == [50] * 20 + [80] * 12
    dead = np.flatnonzero(guides["looks_dead"]).tolist()
    assert dead[:4] == [5, 6, 7, 11]
    assert len(dead) >= 7 and set(dead[4:]) <= {12, 13, 14, 15}, "One in twenty dead guides seems to act, by chance."
    assert guides["agrees"][:12].tolist() == ["yes"] * 4 + ["no"] * 4 + ["yes"] * 3 + ["no"]
    assert set(guides["agrees"][20:]) == {"unknown"}
    assert guides["n_significant"][:4].min() >= 10 and guides["n_significant"][5:8].max() <= 1
    assert f"Guides: {len(dead)} of 20 look dead" in union.summary()


def test_a_guide_s_knockdown_is_that_of_its_own_test(data, union):
    tested = analysed(data, covariates=[], by="guide")
    own = tested.power.set_index("grna_target").loc[LIBRARY["grna_id"][:16]]
    np.testing.assert_allclose(tested.guides["own_p_value"][:16], own["p_value"])
    np.testing.assert_allclose(union.guides["own_fold_change"][:16], own["fold_change"], rtol=0.05)
    is_dead = union.guides["looks_dead"].to_numpy()[:16]
    scores = [stats.norm.isf(p_values[is_dead] / 2) for p_values in (union.guides["own_p_value"][:16], own["p_value"])]
    np.testing.assert_allclose(*scores, atol=0.3)
    assert tested.guides["looks_dead"].equals(union.guides["looks_dead"])


def test_the_best_guide_finds_what_one_guide_does_and_says_so(union, best):
    lone = of_target(best, "gene1").loc[GENES[20:26]]
    assert lone["significant"].all() and not of_target(union, "gene1").loc[GENES[20:26], "significant"].all()
    assert (lone["best_guide"] == "g4").all() and lone["only_one_guide"].sum() >= 5
    assert lone["best_guide_fold_change"].mean() == pytest.approx(0.55, rel=0.1)
    shared = of_target(best, "gene0").loc[GENES[10:20]]
    assert shared["significant"].all() and not shared["only_one_guide"].any()
    assert not best.results["only_one_guide"][~best.results["significant"]].any()


def test_the_combination_is_never_stronger_than_bonferroni_s_bound_allows(data):
    # A given depth is the same in every run. Ours is corrected for each tested unit's effects.
    data = (data[0], data[1].assign(log_size=np.log(data[0].iloc[:, 26:].sum(axis=1))))
    fixed = {"formula": "~ log_size", "guide_noise": "none"}
    union = analysed(data, **fixed)
    combined = of_target(analysed(data, combine_guides="best", **fixed), "gene1")["p_value"]
    singly = analysed(data, by="guide", **fixed)
    least = pd.concat([of_target(singly, f"g{k}")["p_value"] for k in range(4, 8)], axis=1).min(axis=1)
    either = np.minimum(of_target(union, "gene1")["p_value"], 4 * least)
    is_small = either.between(1e-8, 0.05)
    assert is_small.sum() >= 5 and (combined / either)[is_small].between(1 / 0.9 - 1e-3, 10 + 1e-3).all()


@pytest.mark.parametrize("options", [{"by": "guide"}, {"power_at": 0.5}, {"guides": None, "non_targeting": "g31"}])
def test_the_best_guide_is_refused_where_it_has_no_meaning(data, options):
    with pytest.raises(ps.InputError, match="combine-guides best"):
        analysed(data, combine_guides="best", **options)


def test_a_meta_analysis_refuses_the_best_guide_s_p_values(best):
    with pytest.raises(ps.InputError, match="--by guide"):
        ps.meta_analyze([best.results, best.results], threads=1)


@pytest.fixture(scope="module")
def unequal():
    """gene0's guides raise it 50, 3, 1.5 and 1 times. Of gene1's, one lowers three genes and one raises them.

    gene2 and gene3 both raise another gene 13.25 times: by all their guides, and by one.
    """
    rng = np.random.default_rng(1)
    guide = rng.permutation(np.repeat(np.arange(32), 80))
    folds = np.ones((32, 60))
    folds[0:3, 0] = 50, 3, 1.5
    folds[4, 10:13], folds[5, 10:13] = 0.3, 2.5
    folds[8:12, 20], folds[12, 21] = 13.25, 50
    counts = pd.DataFrame(rng.negative_binomial(10, 10 / (10 + 5 * folds[guide])), columns=GENES)
    return analysed((counts, pd.DataFrame({"guide": LIBRARY["grna_id"].to_numpy()[guide]})), gene_fit="pair")


def test_a_strong_guide_does_not_hide_a_weak_one(unequal):
    guides = unequal.guides[:3]
    assert (guides["own_p_value"] < 1e-4).all() and not guides["looks_dead"].any()


def test_a_guide_that_acts_against_the_others_is_not_dead(unequal):
    guide = unequal.guides.iloc[4]
    assert guide["relative_effect"] < 0 and guide["agrees"] == "no" and not guide["looks_dead"]


def test_the_effect_size_does_not_depend_on_how_the_cells_share_the_effect(unequal):
    sizes = unequal.targets.set_index("grna_target")["effect_size"][["gene2", "gene3"]]
    np.testing.assert_allclose(sizes, np.log2(13.25) / np.sqrt(59), rtol=0.1)


@pytest.mark.filterwarnings("ignore")
def test_cells_without_a_label_are_a_group_of_the_shares(data):
    cells = data[1].assign(state=data[1]["state"].mask(data[1].index % 5 == 0))
    shares = analysed((data[0], cells), groups="state", covariates=[]).group_shares
    assert set(shares["group"]) == {"G1", "S", "(no label)"}
    np.testing.assert_allclose(shares.groupby("grna_target", observed=True)["share"].sum(), 1)


@pytest.mark.filterwarnings("ignore")
def test_clones_widen_a_shift_s_test_also_if_the_state_is_a_covariate_of_the_genes(data):
    rng = np.random.default_rng(2)
    of_guide = dict(zip(LIBRARY["grna_id"], rng.uniform(0.1, 0.9, 32), strict=True))
    cells = data[1].assign(state=np.where(rng.random(len(data[1])) < data[1]["guide"].map(of_guide), "S", "G1"))
    shares = analysed((data[0], cells), groups="state", covariates=["state"]).group_shares
    assert shares["cell_p_value"].min() < 1e-5 and shares["p_value"].min() > 0.02


def test_shifts_hold_their_level_under_mild_clones_that_the_genes_do_not_show():
    rng = np.random.default_rng(3)
    n_states, n_guides = 30, 60
    guide = np.repeat(np.arange(n_guides), 150)
    chances = special.softmax(rng.normal(0, 0.4, (n_guides, n_states)), axis=1)
    state = (rng.random((guide.size, 1)) > chances.cumsum(axis=1)[guide]).sum(axis=1)
    library = pd.DataFrame({"grna_id": [f"g{k}" for k in range(n_guides)]})
    library["grna_target"] = [*np.repeat(GENES[:12], 4), *["NT"] * 12]
    cells = pd.DataFrame({"guide": library["grna_id"].to_numpy()[guide], "state": [f"s{k}" for k in state]})
    counts = pd.DataFrame(rng.poisson(5, (guide.size, 60)), columns=GENES)
    pairs = pd.DataFrame({"response_id": ["gene0"], "grna_target": ["gene0"]})
    shares = analysed((counts, cells), guides=library, groups="state", pairs=pairs, calibration_pairs=0).group_shares
    tested = shares[shares["grna_target"].isin(GENES)]
    assert np.mean(tested["cell_p_value"] < 0.05) > 0.1
    # Two standard errors over the level. With the genes' prior on the noise, it is 0.11.
    assert 0.01 < np.mean(tested["p_value"] < 0.05) < 0.073


def test_effect_sizes_are_shrunk_and_summed_up(union):
    null = of_target(union, "gene3")
    assert (null["shrunk_log_2_fold_change"] ** 2).sum() < 0.2 * (null["log_2_fold_change"] ** 2).sum()
    strong = of_target(union, "gene0").loc[["gene0", *GENES[10:20]]]
    np.testing.assert_allclose(strong["shrunk_log_2_fold_change"], strong["log_2_fold_change"], rtol=0.04)

    targets = union.targets.set_index("grna_target")
    lower, upper = targets.loc["gene0", ["effect_size_lower", "effect_size_upper"]]
    assert 0.3 < lower < np.sqrt(10 / 59) < upper < 0.5
    assert targets.loc["gene2", "effect_size"] < 0.08, "Its own gene does not count."


def test_a_shift_between_groups_is_that_of_the_two_by_two_table(data, best):
    shares = best.group_shares
    assert set(shares["grna_target"][shares["significant"]]) == {TARGETS[4]}
    row = shares.set_index(["grna_target", "group"]).loc[(TARGETS[4], "S")]
    target = data[1]["guide"].map(LIBRARY.set_index("grna_id")["grna_target"])
    table = pd.crosstab(target, data[1]["state"]).loc[[TARGETS[4], "NT"], ["S", "G1"]].to_numpy()
    np.testing.assert_allclose(row[["share", "control_share"]].to_numpy(float), table[:, 0] / table.sum(axis=1))
    assert row["odds_ratio"] == pytest.approx(stats.contingency.odds_ratio(table, kind="sample").statistic)
    assert np.log(row["cell_p_value"]) == pytest.approx(np.log(stats.fisher_exact(table).pvalue), rel=0.2)


@pytest.mark.filterwarnings("ignore:The cells of")
@pytest.mark.parametrize("format", ["tsv", "parquet"])
def test_shards_give_the_tables_of_a_run_in_memory(data, best, tmp_path, cli, format):
    for shard in (1, 2):
        analysed(
            data, combine_guides="best", groups="state", out=tmp_path / str(shard), shard=(shard, 2), format=format
        )
    cli("merge", tmp_path / "1", tmp_path / "2")
    stored = ps.read_run(tmp_path / "1")
    for name in ("results", "calibration", "guides", "targets", "group_shares"):
        tables = [plain_text(getattr(study, name)) for study in (stored, best)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-4, check_dtype=False)


def test_the_report_shows_a_picked_target_and_keeps_names_as_text(best, tmp_path):
    page = best.report(tmp_path / "report.html").read_text("utf-8")
    assert "move cells between the groups" in page and "look dead" in page
    (embedded,) = re.findall(r'id="target-data">(.*?)</script>', page)
    assert {target[0] for target in json.loads(embedded)["targets"]} == set(TARGETS)
    assert "gene0" in [label.get_text() for label in ps.plots.volcano(best.results).texts]

    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    pick = """<script type="module">const input = document.getElementById("target-name");
    input.value = "gene1"; input.dispatchEvent(new Event("input"));</script></body>"""
    (tmp_path / "picked.html").write_text(page.replace("</body>", pick), "utf-8")
    command = ["chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run([*command, tmp_path / "picked.html"], capture_output=True, text=True, timeout=120).stdout
    view = shown.partition('id="target-view"')[2].partition("</div>")[0]
    assert "<td>g4</td>" in view and "<td>gene20</td>" in view and view.count("looks dead") == 3
