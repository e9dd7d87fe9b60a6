import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
