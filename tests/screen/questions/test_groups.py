import pandas as pd
import pytest

from tests.support.planted_screens import GENES, analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
