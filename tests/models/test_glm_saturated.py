import numpy as np
import pytest

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import finished_fit


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_means_within_rounding_of_the_counts_leave_no_residual(dtype):
    y, design = np.full(5, 3, dtype), build_design(Covariates(5))
    for mean, is_saturated in (np.nextafter(y, dtype(4)), True), (y + np.arange(5, dtype=dtype) / 1000, False):
        fit = finished_fit(design, "poisson", y, mean, np.array([np.log(3), 0]), 0.0, converged=True)
        assert np.array_equal(fit.mean, y) == is_saturated
