import numpy as np
import pytest

from pyspacrt.models.covariates import Covariates
from pyspacrt.qtl.donors import Donors


@pytest.fixture
def donors_with():
    """From their covariates, as donors x columns, and perhaps their GRM."""

    def make(columns, grm=None):
        n = len(columns)
        covariates = Covariates(n, [(str(k), column.copy()) for k, column in enumerate(columns.T)])
        return Donors(np.arange(n), np.arange(n).astype(str), covariates, np.zeros(n), grm)

    return make
