from types import SimpleNamespace

import numpy as np
from scipy import sparse

from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.laws import Empirical


def test_a_samples_factor_scales_its_term_also_in_a_cluster():
    n = 400
    residuals = np.random.default_rng(0).normal(size=n)
    law = Empirical(residuals)
    twins = sparse.csr_array(sparse.kron(sparse.eye_array(n // 2), [[0, 1], [1, 0]]) > 0)
    table, carriers = SimpleNamespace(samples=np.arange(n)), np.array([0, 1, 7])
    genotypes = sparse.csr_array(np.ones((3, 1)))
    factor = np.linspace(2, 3, n)
    plain, scaled = (
        TermLaws(table, law, given, Clusters(law, residuals, twins)).of_carriers(carriers, genotypes)[2]
        for given in (1.0, factor)
    )
    assert plain[0] > 1.2 * plain[2]
    np.testing.assert_allclose(scaled, plain * factor[carriers], rtol=1e-12)
