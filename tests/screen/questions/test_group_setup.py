import numpy as np
import pytest

from tests.support.planted_screens import analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_group_needs_the_least_control_cells():
    sizes = [20, 30, 19, 30]
    data = screen(np.repeat(["NT", "A"] * 2, sizes), 1.0, kind=np.repeat(list("xxyy"), sizes))
    found = analyse(data, groups="kind", min_cells=20).group_results.query("grna_target == 'A'")
    assert ((found["status"] == "too_rare") == (found["group"] == "y")).all()
