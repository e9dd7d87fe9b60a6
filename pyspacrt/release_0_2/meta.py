"""Meta-analysis as release 0.2.0 did it."""

import numpy as np

from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.meta import heterogeneity
from pyspacrt.meta.laws import SOUND_EVENTS, Laws
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.variants import Columns, Comparison, fit_effects, is_sound
from pyspacrt.tails.sides import normal_scores


def _effects_from_p_values(laws: Laws, z: np.ndarray, column: Columns, table: VariantTable) -> Comparison:
    """As `variants.compare_effects`, but every beta reproduces the combined p-value, and Q compares z-scores."""
    errors = np.where(np.isnan(z), np.nan, column["standard_error"])
    is_alone = np.count_nonzero(~np.isnan(z), axis=1) == 1
    effects = np.where((laws.variances >= SOUND_EVENTS[1]) | is_alone[:, None], column["beta"], z * errors)
    error = heterogeneity.weighted_mean(effects, errors)[1]
    fit_effects(laws, np.flatnonzero(table.variance > 0), table)
    rescaled = is_sound(laws, table, error, is_alone)
    table.beta[rescaled] = (table.beta * error / table.standard_error)[rescaled]
    table.standard_error[rescaled] = error[rescaled]
    return Comparison(effects, errors, heterogeneity.excess_chi_square(z, normal_scores(table.outcomes.log_pvalue)))


SAFEGUARDS = MetaSafeguards(
    counts_haploids_once=False,
    uses_reported_errors=False,
    compare_effects=_effects_from_p_values,
    refines_every_strict_tail=False,
    allows_for_shared_guides=False,
    q_values_for_discoveries_only=False,
)
