import numpy as np
import pytest

from pyspacrt.kernels.tails.merging import merged_counts


def fourth_and_fifth(weights, variances, shapes):
    """The cumulants of a sum of binomials."""
    spread = shapes * (1 - shapes)
    fourth, fifth = variances * (1 - 6 * spread), variances * (1 - 2 * shapes) * (1 - 12 * spread)
    return np.array([weights**4 @ fourth, weights**5 @ fifth])


@pytest.mark.parametrize("largest_shape", [0.0, 0.5])
def test_the_stated_error_covers_what_merging_changes_in_the_cgf_at_the_expected_tilt(largest_shape):
    rng = np.random.default_rng(0)
    terms, t = (rng.uniform(1, 2, 5000), np.ones(5000), rng.uniform(0, largest_shape, 5000)), 0.4
    merged = merged_counts(*terms, terms[0].max(), 1 / t)
    fourth, fifth = np.abs(fourth_and_fifth(*merged[:3]) - fourth_and_fifth(*terms))
    assert merged.weights.size < 100
    assert max(fourth, fifth * t / 5) <= merged.fourth_cumulant_error
