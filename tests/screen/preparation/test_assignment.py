import numpy as np
from scipy import sparse

from pyspacrt.screen.preparation.assignment import Perturbations, assign, leading_guides

TWO_OF_A_AND_ONE_OF_B = Perturbations(sparse.csc_array([[1.0, 0], [1, 0], [0, 1]]), np.zeros(3, bool))


def calls(method, *cells):
    return assign(sparse.csc_array(np.array(cells)), method, 5, TWO_OF_A_AND_ONE_OF_B, None).matrix.toarray().tolist()


def test_a_call_needs_the_threshold():
    for method in ("threshold", "maximum"):
        assert calls(method, [5, 0, 0], [4, 0, 0]) == [[1, 0, 0], [0, 0, 0]]


def test_a_target_dominates_with_four_fifths_of_the_umis():
    assert calls("maximum", [41, 40, 19], [40, 39, 21]) == [[1, 1, 0], [0, 0, 0]]


def test_a_second_guide_of_the_target_needs_a_twentieth_of_the_umis():
    assert calls("maximum", [189, 11, 0], [191, 9, 0]) == [[1, 1, 0], [1, 0, 0]]


def test_a_double_among_many_stray_reads_gets_no_calls():
    counts = sparse.csc_array(np.array([[20, 20, 3, 3, 3], [20, 20, 4, 4, 4]]))
    assert leading_guides(counts, 5).toarray().tolist() == [[1, 1, 0, 0, 0], [0] * 5]
