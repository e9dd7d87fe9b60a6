import pandas as pd

from pyspacrt.qtl.finish import _genes_and_signals


def test_a_signal_must_pass_the_runs_threshold_as_must_those_before_it():
    rows = [
        ("a", 1, 1e-9),
        ("a", 2, 0.04),
        ("a", 3, 1e-9),
        ("b", 1, 1e-9),
        ("b", 2, 0.005),
        ("c", 1, 0.04),
        ("c", 2, 0),
    ]
    rows += [(f"null{k}", 1, 0.5) for k in range(7)]
    steps = pd.DataFrame(rows, columns=["response_id", "rank", "p_value"])
    steps = steps.assign(neg_log_10_p_value=0.0, n_variants=1, effective_variants=1, status="ok")
    other = steps.assign(p_value=0.02)[steps["rank"] == 1]
    genes, signals = _genes_and_signals(pd.concat([steps.assign(cell_type="B"), other.assign(cell_type="T")]), 0.05)
    assert genes["n_signals"].tolist() == [1, 2] + [0] * 8 + [1] * 10
    assert signals["p_value"].tolist()[:3] == [1e-9, 1e-9, 0.005]
