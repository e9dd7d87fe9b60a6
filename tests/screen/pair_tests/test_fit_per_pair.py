"""Which pairs get a fit of their own, and the guide load that it adjusts for."""

import numpy as np
import pytest

import pyspacrt as ps
from validation.rungs import counted_pairs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def under_guide_loads(**options):
    """The first target quadruples the first gene."""
    rng, n = np.random.default_rng(0), 600
    load = rng.gamma(2, 0.5, (n, 1))
    x = rng.random((n, 4)) < np.minimum(0.2 * load, 0.9)
    y = rng.poisson(5 * np.sqrt(load) * np.where(x[:, :1] & (np.arange(3) == 0), 4, 1))
    options |= {"guide_load": "others", "adjust_depth": False, "moi": "high", "calibration_pairs": 0}
    return ps.analyze_screen(y, assignments=x, **options).results


def test_a_small_run_with_guide_loads_fits_each_pair_anew():
    with counted_pairs() as counts:
        results = under_guide_loads()
    assert (counts["pairs"], counts["refitted"]) == (0, len(results))


def test_a_large_run_with_guide_loads_fits_a_strong_effect_anew(monkeypatch):
    monkeypatch.setattr("pyspacrt.screen.pair_tests.job._MOST_PAIR_FITS", 0)
    shared, by_pair = (under_guide_loads(**own).nlargest(1, "z") for own in ({}, {"gene_fit": "pair"}))
    np.testing.assert_allclose(shared[["z", "fold_change"]], by_pair[["z", "fold_change"]], rtol=1e-9)


def test_only_a_small_p_value_of_a_gene_with_few_expressing_controls_is_confirmed():
    label = np.repeat([0, 1, 2], [400, 30, 30])
    counts = np.zeros((460, 2))
    counts[:9, 0] = counts[:11, 1] = counts[400:412] = counts[430] = 1
    pairs = {"response_id": [0, 0, 1, 1], "grna_target": [1, 2, 1, 2]}
    table = ps.run_screen(counts, np.eye(3)[label], pairs=pairs, control_targets=["0"], gene_fit="once")
    assert table["gene_fit"].tolist() == ["pair", "once", "once", "once"]
