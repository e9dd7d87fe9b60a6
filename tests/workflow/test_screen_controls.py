import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from tests.support.guide_screens import GUIDES, QUICK, counts_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
