import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_gene_without_a_count_in_a_pair_s_cells_is_degenerate():
    label = np.repeat([0, 1, 2], 30)
    counts = np.random.default_rng(0).poisson(3, (90, 1)) * (label == 2)[:, None]
    table = ps.run_screen(counts, np.eye(3)[label], control_targets=["0"]).set_index("grna_target")
    assert table["status"][["1", "2"]].tolist() == ["degenerate", "ok"]
