import numpy as np
import pytest

from pyspacrt.screen.preparation import prepared_screen
from tests.support.planted_screens import analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_assignments_do_not_depend_on_how_many_cells_are_written_at_once(monkeypatch, tmp_path):
    labels = np.random.default_rng(8).choice(["NT", "A", "B"], 500)
    data = screen(labels, 1)
    monkeypatch.setattr(prepared_screen, "_CELLS_AT_ONCE", 64)
    for out in (None, tmp_path):
        called = analyse(data, out=out).assignments
        assert called["barcode"].tolist() == data.obs_names.tolist()
        assert called["grna_target"].tolist() == labels.tolist()
