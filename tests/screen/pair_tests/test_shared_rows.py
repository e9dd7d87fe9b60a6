import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.pair_tests.shared_rows import lay_out_rows


def test_a_covariate_that_the_controls_have_only_as_rounding_error_is_dropped():
    rng, is_treated = np.random.default_rng(0), np.arange(120) >= 100
    z = np.c_[rng.normal(size=120), is_treated + 1e-6 * rng.normal(size=120)]
    design = build_design(parse_covariates(z, 120))
    layout = lay_out_rows(design, sparse.csc_array(is_treated[:, None]), np.arange(100))
    assert len(layout.columns) == 1
    np.testing.assert_array_equal(layout.is_unsupported, is_treated[layout.cells])
