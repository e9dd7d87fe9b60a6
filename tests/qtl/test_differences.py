import numpy as np

from pyspacrt.qtl.differences import Measured, contrasts
from pyspacrt.qtl.null_model import fit_gene


def test_a_shared_qtl_changes_neither_a_contrasts_mean_nor_its_variance(donors_with):
    rng = np.random.default_rng(0)
    n = 4000
    donors = donors_with(np.empty((n, 0)))
    calls = rng.binomial(1, 0.3, n)
    measured = []
    for level in (2.0, 5.0):
        y = rng.poisson(level * np.exp(1.5 * calls)).astype(float)
        measured.append(Measured(y, donors, fit_gene(y, donors, "poisson"), (calls - calls.mean())[None]))
    contrast = contrasts(measured, "poisson")[0].residuals
    assert abs(np.corrcoef(contrast, calls)[0, 1]) < 3 / n**0.5
    assert 0.85 < contrast[calls == 1].var() / contrast[calls == 0].var() < 1.15
