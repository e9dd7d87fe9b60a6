import numpy as np
import pytest
from scipy import sparse

from pyspacrt.screen.questions.guide_mix import _standardising_factors


def test_a_group_that_expects_no_count_says_nothing_of_the_guides():
    """The two guides are equally strong in the other groups, which hold them in other shares."""
    expected = np.array([[90.0, 10], [10, 90], [0, 0]])[..., None]
    observed = np.array([[45.0, 5], [5, 45], [30, 0]])[..., None]
    assert _standardising_factors(observed, expected, sparse.csr_array(np.ones((1, 2)))) == pytest.approx(1)
