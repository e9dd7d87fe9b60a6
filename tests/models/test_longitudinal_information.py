import numpy as np
import pytest

from pyspacrt.models.longitudinal import fit_longitudinal
from pyspacrt.models.newton import FitError

SUBJECT, ONES = np.arange(120) // 4, np.ones((120, 1))


def test_a_balanced_design_has_the_information_of_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) + rng.normal(size=(30, 4))
    within = y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var() - within / 4
    inverse = np.linalg.inv(within * np.eye(4) + between)
    fit = fit_longitudinal(y.ravel(), ONES, ONES, SUBJECT)
    assert fit.within_variance == pytest.approx(within, rel=1e-5)
    assert fit.mean_information == pytest.approx(inverse.sum(), rel=1e-5)
    assert fit.degrees_of_freedom == pytest.approx(within * np.trace(inverse), rel=1e-5)
    assert fit.variance_information == pytest.approx(within**2 * np.sum(inverse**2) / 2, rel=1e-5)


def test_a_trait_that_never_changes_within_subjects_is_refused():
    with pytest.raises(FitError, match="did not converge"):
        fit_longitudinal(np.random.default_rng(1).normal(size=30)[SUBJECT], ONES, ONES, SUBJECT)
