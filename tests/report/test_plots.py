import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps


def test_the_qq_plots_title_has_the_common_variants_inflation_factor():
    inflated = stats.chi2.sf(1.5 * stats.chi2.isf(np.linspace(0.001, 0.999, 999), 1), 1)
    p_values = np.append(inflated, np.full(3000, 0.9))
    frequencies = np.repeat([0.3, 1e-4], [999, 3000])
    table = pd.DataFrame({"p_value": p_values, "neg_log_10_p_value": -np.log10(p_values)})
    assert ps.plots.qq(table.assign(effect_allele_frequency=frequencies)).get_title().endswith("λ = 1.50")
