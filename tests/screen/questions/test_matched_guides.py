import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.guide_screens import GUIDES, QUICK, STRENGTHS, counts_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
