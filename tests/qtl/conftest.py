import numpy as np
import pytest

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.qtl.null_model import Donors
from pyspacrt.qtl.relatedness import Spectrum


@pytest.fixture
def donors_with():
    """From their covariates, as donors x columns, and perhaps their GRM."""

    def make(columns, grm=None):
        n = len(columns)
        covariates = Covariates(n, [(str(k), column.copy()) for k, column in enumerate(columns.T)])
        design = build_design(covariates)
        spectrum = None if grm is None else Spectrum(grm, design.least_squares.basis())
        return Donors(np.arange(n), covariates, design, np.zeros(n), np.empty((n, 0)), spectrum)

    return make
