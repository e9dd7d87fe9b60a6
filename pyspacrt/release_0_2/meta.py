"""Meta-analysis as release 0.2.0 did it: without today's safeguards, and with effect sizes from the combined score."""

import numpy as np

from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.meta import heterogeneity
from pyspacrt.meta.laws import RELIABLE_EVENTS, Laws
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.meta.variants import Columns, Comparison, fit_effects, has_reliable_mean
from pyspacrt.tails.sides import normal_scores


def _effects_from_p_values(laws: Laws, z: np.ndarray, column: Columns, table: VariantTable) -> Comparison:
    """Fill in the table's effects and compare the studies', in place of `meta.variants.compare_effects`.

    Every beta over its standard error reproduces the combined p-value. The heterogeneity statistic compares z-scores:
    Q = sum z^2 - (combined z)^2. `z` and the columns are variants x studies, with NaN where a study lacks a variant.
    """
    is_absent = np.isnan(z)
    errors = np.where(is_absent, np.nan, column["standard_error"])
    is_alone = np.count_nonzero(~is_absent, axis=1) == 1
    # With few expected events a study's estimate may be wild, so it is rebuilt from its p-value.
    keeps_estimate = (laws.variances >= RELIABLE_EVENTS[1]) | is_alone[:, None]
    effects = np.where(keeps_estimate, column["beta"], z * errors)
    _, pooled_error = heterogeneity.weighted_mean(effects, errors)

    # Where the inverse-variance standard error is sound it replaces the fitted one, and beta keeps its ratio to it.
    fit_effects(laws, np.flatnonzero(table.variance > 0), table)
    is_rescaled = has_reliable_mean(laws, table, pooled_error, is_alone)
    rescaled_beta = table.beta * pooled_error / table.standard_error
    table.beta[is_rescaled] = rescaled_beta[is_rescaled]
    table.standard_error[is_rescaled] = pooled_error[is_rescaled]

    combined_z = normal_scores(table.outcomes.log_pvalue)
    return Comparison(effects, errors, heterogeneity.excess_chi_square(z, combined_z))


SAFEGUARDS = MetaSafeguards(
    counts_haploids_once=False,
    uses_reported_errors=False,
    compare_effects=_effects_from_p_values,
    refines_every_strict_tail=False,
    allows_for_shared_guides=False,
    q_values_for_discoveries_only=False,
)
