from unittest.mock import Mock

import numpy as np
import pytest

from pyspacrt.screen.questions import broad_effects
from tests.support.planted_screens import analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_gene_with_few_counts_weighs_less(monkeypatch):
    """Beside a signal of variance 1, the log of a count has about its squared coefficient of variation as noise."""
    spy = Mock(wraps=broad_effects.broad_effects)
    monkeypatch.setattr("pyspacrt.screen.questions.target_facts.broad_effects", spy)
    means = np.repeat([0.3, 10], 30)
    analyse(screen(np.repeat(["NT", "A"], 200), 1.0, means=means))
    reliability = spy.call_args.args[0].weights.reshape(2, 30) ** 2
    assert reliability.mean(axis=1) == pytest.approx(1 / (1 + 1 / means[[0, -1]] + 1 / 8), rel=0.1)


def test_the_broad_test_needs_four_genes():
    data = screen(np.repeat(["NT", "A"], 50), 1.0)
    for n_genes, is_tested in ((3, False), (4, True)):
        targets = analyse(data[:, :n_genes].copy(), adjust_depth=False).targets.set_index("grna_target")
        assert np.isfinite(targets["broad_p_value"]["A"]) == is_tested
