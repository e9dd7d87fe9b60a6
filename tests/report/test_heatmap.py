import numpy as np
import pytest

import pyspacrt as ps
from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_heatmap_puts_like_targets_side_by_side():
    rng = np.random.default_rng(9)
    labels = rng.choice(["NT", "a1", "b1", "a2", "b2", "a3", "idle"], 4000)
    folds = np.ones((labels.size, len(GENES)))
    folds[np.char.startswith(labels, "a"), 0:12:2] = 0.4
    folds[np.char.startswith(labels, "b"), 1:12:2] = 2
    ax = ps.plots.heatmap(analyse(screen(labels, folds), fdr=1e-4).results)
    assert "".join(label.get_text()[0] for label in ax.get_yticklabels()) in ("aaabb", "bbaaa")
    parities = "".join(str(int(label.get_text()[1:]) % 2) for label in ax.get_xticklabels())
    assert parities in ("000000111111", "111111000000")
