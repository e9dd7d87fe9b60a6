import pandas as pd

from pyspacrt.screen.questions.guide_effects import _lone_carrier, _strongest


def carries_hit(other_fold=1.0, error=0.01, other_cells=50):
    """Whether a guide with the fold change 0.4 does, beside one other guide."""
    columns = {"n_trt": [50, other_cells], "fold_change": [0.4, other_fold], "neg_log_10_p_value": [9, 1]}
    return _lone_carrier(pd.DataFrame(columns).assign(se_fold_change=error / 2**0.5)) == 0


def test_a_guide_carries_a_hit_if_the_others_are_clearly_far_weaker():
    assert carries_hit(other_cells=5) and not carries_hit(other_cells=4)
    assert carries_hit(other_fold=0.81) and not carries_hit(other_fold=0.79)
    assert carries_hit(error=0.6 / 2.6) and not carries_hit(error=0.6 / 2.4)


def test_only_pairs_under_one_percent_have_their_guides_tested():
    results = pd.DataFrame({"response_id": ["g", "h"], "grna_target": "A", "neg_log_10_p_value": [2.1, 1.9]})
    assert list(_strongest([results], {"A"})["response_id"]) == ["g"]
