"""Controls apart from discoveries, like guides with like, errors of depth, and the order of the cells."""

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"gene_fit": "once", "threads": 1, "calibration_pairs": 0}


def counts_of(log_folds, rng, typical=1.0):
    logs = log_folds + rng.normal(typical, 0.7, log_folds.shape[1]) + rng.normal(0, 0.3, (len(log_folds), 1))
    return pd.DataFrame(rng.poisson(np.exp(logs) * rng.gamma(6, 1 / 6, logs.shape))).add_prefix("G")


@pytest.fixture(scope="module")
def knockdowns():
    """Each of 30 targets lowers its own gene, and nothing else."""
    target = np.r_[np.full(800, -1), np.repeat(np.arange(30), 120)]
    counts = counts_of(-1.6 * (target[:, None] == np.arange(80)), np.random.default_rng(0))
    cells = pd.DataFrame({"target": ["NT" if k < 0 else f"G{k}" for k in target]})
    return {"counts": counts, "cells": cells, "perturbation": "target", **QUICK}


@pytest.mark.parametrize("is_stored", [False, True])
def test_positive_controls_are_a_family_of_their_own(knockdowns, tmp_path, is_stored):
    study = ps.analyze_screen(**knockdowns, out=tmp_path if is_stored else None)
    is_own = study.results["response_id"].astype(str) == study.results["grna_target"].astype(str)
    assert (study.results["pair_type"] == np.where(is_own, "positive_control", "discovery")).all()
    for family in (study.results[is_own], study.results[~is_own]):
        assert family["q_value"].to_numpy() == pytest.approx(stats.false_discovery_control(family["p_value"]))
    assert "30 are positive controls" in study.summary()
    assert (study.targets["gene_p_value"] < 1e-4).all() and (study.targets["broad_p_value"] < 0.01).sum() <= 1


def test_a_pair_table_keeps_its_types_also_in_a_meta_analysis(knockdowns, tmp_path):
    types = ["Positive Control", "=distal", "negative_control", "", "=distal", ""]
    pairs = pd.DataFrame({"response_id": ["G40", "G41", "G42", "G43", "G0", "G1"], "grna_target": ["G0"] * 5 + ["G1"]})
    for name, rows in (("a", slice(0, None, 2)), ("b", slice(1, None, 2))):
        half = {key: knockdowns[key][rows].reset_index(drop=True) for key in ("counts", "cells")}
        study = ps.analyze_screen(**knockdowns | half, pairs=pairs.assign(pair_type=types), out=tmp_path / name)
    combined = pairs.merge(ps.meta_analyze([tmp_path / "a", tmp_path / "b"]))
    for table in (study.results, combined):
        assert table["pair_type"].tolist() == [*types[:3], "discovery", "=distal", "positive_control"]
        for family in ([0, 5], [1, 3, 4]):
            assert table["q_value"][family].to_numpy() == pytest.approx(
                stats.false_discovery_control(table["p_value"][family])
            )
        assert np.isnan(table["q_value"][2])


STRENGTHS = {"A1": -1.2, "A2": -0.1, "B1": -1.2, "B2": -0.1}
GUIDES = pd.DataFrame({"grna_id": [*(f"N{k}" for k in range(6)), *STRENGTHS], "grna_target": ["NT"] * 6 + list("AABB")})


def unequal_guides(sizes, planted, **columns):
    """The guides lower G0 to G9 by their strengths, which multiply. The `planted` cells also have G10 halved."""
    labels = np.repeat(list(sizes), list(sizes.values()))
    folds = np.zeros((labels.size, 150))
    folds[:, :10] = np.array([sum(STRENGTHS.get(guide, 0) for guide in label.split("+")) for label in labels])[:, None]
    cells = pd.DataFrame({"guide": labels}).assign(**columns)
    folds[planted(cells), 10] -= 0.7
    counts = counts_of(folds, np.random.default_rng(1), 1.5)
    return {"counts": counts, "cells": cells, "perturbation": "guide", "guides": GUIDES, **QUICK}


SINGLES = dict.fromkeys(GUIDES["grna_id"], 300)


@pytest.mark.parametrize("moi", ["low", "high"])
@pytest.mark.parametrize("doubles", [{"A1+B1": 400}, {"A1+B1": 300, "A2+B2": 300}], ids=["best", "matched"])
def test_a_double_is_compared_with_its_own_guides(doubles, moi):
    inputs = unequal_guides(SINGLES | doubles, lambda cells: cells["guide"].str.contains("+", regex=False))
    found = ps.analyze_screen(
        **inputs | {"gene_fit": None, "guide_load": "none"}, interactions=True, moi=moi
    ).interactions
    assert found["p_value"][:10].min() > 1e-3 and found["fold_change"][:10].mean() == pytest.approx(1, abs=0.08)
    assert found["p_value"][10] < 1e-6 and found["fold_change"][10] == pytest.approx(0.5, abs=0.1)


def test_doubles_without_guide_names_are_said_to_be_unmatched():
    inputs = unequal_guides(SINGLES | {"A1+B1": 300}, lambda cells: cells.index < 0)
    labels = inputs["cells"]["guide"].str.replace(r"N\d", "NT", regex=True).str.replace(r"\d", "", regex=True)
    study = ps.analyze_screen(**inputs | {"cells": labels.to_frame(), "guides": None}, interactions=True)
    assert "cannot compare like guides" in study.summary() and "passes its checks" not in study.summary()


def test_a_double_without_singles_of_its_guides_is_not_tested():
    inputs = unequal_guides({**SINGLES, "A1": 0, "A1+B1": 300}, lambda cells: cells.index < 0)
    assert (ps.analyze_screen(**inputs, interactions=True).interactions["status"] == "too_rare").all()


def test_interactions_are_checked_by_a_target_beside_a_control_guide():
    def verdict(sizes):
        inputs = unequal_guides(SINGLES | {"A1+B1": 300} | sizes, lambda cells: cells.index < 0)
        return ps.analyze_screen(**inputs | {"calibration_pairs": 1000}, interactions=True).summary()

    assert "The interactions have no check" in (summary := verdict({})) and "with care" in summary
    assert "passes its checks" in verdict({"A1+N1": 200, "B1+N3": 200})


def test_groups_that_hold_other_guides_do_not_differ():
    def group(cells):
        share = cells["guide"].map({"A1": 0.85, "A2": 0.15}).fillna(0.5)
        return np.where(np.random.default_rng(2).random(len(cells)) < share, "x", "y")

    def planted(cells):
        return cells["guide"].str.startswith("A") & (cells["group"] == "x")

    study = ps.analyze_screen(**unequal_guides(dict.fromkeys(SINGLES, 600), planted, group=group), groups="group")
    found = study.group_differences.query("grna_target == 'A'")["p_value"].to_numpy()
    assert found[:10].min() > 1e-3 and found[10] < 1e-3
    folds = study.group_results.query("grna_target == 'A'")[:20].groupby("group", observed=True)["fold_change"].mean()
    assert folds["x"] < 0.6 * folds["y"]


def test_a_failed_check_of_any_table_is_red():
    """With guide noise off, each control guide has effects of both signs in the two groups, which cancel over all."""
    rng, guide = np.random.default_rng(3), np.repeat(np.arange(10), 400)
    group = np.arange(guide.size) % 2
    counts = counts_of(np.log1p(0.2 * rng.choice([-1, 1], (10, 60))[guide] * (2 * group - 1)[:, None]), rng)
    cells = pd.DataFrame({"guide": GUIDES["grna_id"].to_numpy()[guide], "group": group.astype(str)})
    options = {"cells": cells, "perturbation": "guide", "guides": GUIDES, "groups": "group", "guide_noise": "none"}
    summary = ps.analyze_screen(counts, **options, **QUICK | {"calibration_pairs": 1000}).summary()
    assert "In the differences between groups, guides that do nothing give hits" in summary
    assert "In the pairs" not in summary and "Do not trust" in summary


def test_a_set_of_unchanged_genes_does_not_add_up_the_error_of_depth():
    rng, target = np.random.default_rng(4), np.r_[np.zeros(1000, int), np.repeat(np.arange(1, 7), 200)]
    effects = np.zeros((7, 600))
    effects[1:, :180] = rng.normal(-0.2, 0.1, (6, 180))
    sets = {f"idle{k}": [f"G{j}" for j in range(180 + 140 * k, 320 + 140 * k)] for k in range(3)}
    sets["moved"] = [f"G{j}" for j in range(60)]
    cells = pd.DataFrame({"target": ["NT" if k == 0 else f"T{k}" for k in target]})
    found = ps.analyze_screen(
        counts_of(effects[target], rng, 0), cells=cells, perturbation="target", gene_sets=sets, **QUICK
    ).gene_sets
    is_moved = found["response_id"] == "moved"
    assert found["p_value"][~is_moved].min() > 0.05 and (found["cell_p_value"][~is_moved] < 0.01).mean() > 0.3
    assert (found["p_value"][is_moved] < 0.01).all()


@pytest.mark.parametrize(("antibodies", "isotypes"), [(4, 2), (12, 0), (40, 3), (4, 0)])
@pytest.mark.parametrize("shrinks_all", [False, True], ids=["RNA alone falls", "the whole cell shrinks"])
def test_a_fall_in_rna_makes_no_hit_of_a_protein(antibodies, isotypes, shrinks_all):
    rng, is_treated = np.random.default_rng(5), np.arange(2000) < 400
    size, fall = rng.normal(0, 0.3, (2000, 1)), np.log(0.75) * is_treated[:, None]
    proteins = np.zeros((2000, antibodies + isotypes))
    proteins[is_treated, 0] = np.log(0.2)
    names = [f"CD{k}" for k in range(antibodies)] + [f"Mouse IgG{k}" for k in range(isotypes)]
    panel = rng.poisson(np.exp(3 + proteins + size + fall * shrinks_all) * rng.gamma(10, 0.1, proteins.shape))
    rna = rng.poisson(np.exp(rng.normal(0.5, 1, 200) + size + fall))
    data = mudata.MuData({"rna": anndata.AnnData(rna), "prot": anndata.AnnData(panel, var=pd.DataFrame(index=names))})
    data.obs["target"] = np.where(is_treated, "A", "NT")
    found = ps.analyze_screen(data, modality="prot", perturbation="target", **QUICK).results
    assert found["p_value"][1:].min() > 1e-3 and found["p_value"][0] < (1e-30 if antibodies + isotypes > 4 else 1e-4)


def test_isotype_controls_that_are_hits_are_red():
    is_treated = np.arange(1500) < 400
    counts = counts_of(0.5 * np.outer(is_treated, np.arange(40) < 2), np.random.default_rng(6), 3)
    counts.columns = ["Mouse IgG1", "Rat IgG2b", *counts.columns[2:]]
    cells = pd.DataFrame({"target": np.where(is_treated, "A", "NT")})
    summary = ps.analyze_screen(counts, cells=cells, perturbation="target", **QUICK).summary()
    assert "bind nothing, yet are hits" in summary and "Do not trust" in summary


@pytest.mark.parametrize("names_guides", [False, True])
def test_no_table_depends_on_the_order_of_the_cells(names_guides):
    rng = np.random.default_rng(7)
    guide = rng.integers(10, size=3000)
    states = rng.normal(size=(3000, 2)) @ rng.normal(0, 0.2, (2, 60))
    counts = counts_of(rng.normal(0, 0.08, (10, 60))[guide] + states, rng).rename(index="c{}".format)
    cells = pd.DataFrame(
        {"barcode": counts.index, **GUIDES.iloc[guide].reset_index(drop=True), "kind": rng.choice(["x", "y"], 3000)}
    )
    studies = []
    for order in (np.arange(3000), rng.permutation(3000)):
        table = cells.iloc[order]
        calls = {"assignments": table.drop(columns="kind")} if names_guides else {"perturbation": "grna_target"}
        options = QUICK | {"calibration_pairs": 300, "groups": "kind", "gene_sets": {"first": ["G0", "G1", "G2"]}}
        studies.append(ps.analyze_screen(counts.iloc[order], cells=table, covariates=[], **calls, **options))
    for name in ("results", "calibration", "targets", "group_results", "group_differences", "gene_sets"):
        first, second = (np.sort(getattr(study, name)["p_value"]) for study in studies)
        assert first == pytest.approx(second, rel=2e-3, nan_ok=True), name
