from types import SimpleNamespace

import numpy as np
import pytest

from pyspacrt.gwas.scoring.variance_ratios import variance_ratios

RARE_AND_COMMON = np.array([1, 1000])


def ratios(given, counts, fades=False, cross=None, share_left=1.0):
    null = SimpleNamespace(variance_ratios=given, fades_ratio=fades, cross=cross, fades_cross=True)
    projected = SimpleNamespace(unadjusted=share_left * counts, independent=counts)
    return variance_ratios(null, projected, counts, np.log(counts))


def test_each_allele_count_has_the_ratio_of_saiges_category():
    assert ratios((0.7, 0.9), np.array([20, 21])).tolist() == [0.7, 0.9]
    assert ratios(range(8), np.array([1, 2, 3, 4, 5, 6, 10, 11, 20, 21])).tolist() == [0, 1, 2, 3, 4, 5, 5, 6, 6, 7]


def test_a_rare_variant_keeps_a_ratio_only_if_it_is_over_one():
    assert ratios((0.8,), RARE_AND_COMMON, fades=True) == pytest.approx([1, 0.8])
    assert ratios((1.3,), RARE_AND_COMMON, fades=True) == pytest.approx([1.3, 1.3])


def test_a_rare_variant_gets_back_the_variance_that_relatives_took():
    assert 0.6 * ratios((1.0,), RARE_AND_COMMON, cross=np.eye(2), share_left=0.6) == pytest.approx([1, 0.6])
