"""Variance ratios: for each variant, the factor on its score's variance V that allows for relatives.

A ratio is found once for each trait, as in SAIGE (Zhou et al. 2018), or once for each category of allele count. It is
1 without relatives, and relatives can make it less than 1. They can also lower V itself, through the covariances of
their scores. Except in a published method, each of those gains is phased out as a variant gets rarer. See "The default
null distributions" and "Mixed models" in docs/methods.md.
"""

import numpy as np

from pyspacrt.gwas.null_models.fixed_law import Null
from pyspacrt.gwas.scoring.projector import Projected

_CATEGORY_LIMITS = {
    1: [],
    2: [20.5],
    8: [1.5, 2.5, 3.5, 4.5, 5.5, 10.5, 20.5],
}
"""The limits between SAIGE's categories of minor allele count, by how many variance ratios there are."""
# The study `genetics` checks the level that the next limits give. Both pairs are logarithms.
_FADING_EVENTS = np.log([2.5, 10])
"""Between these numbers of expected events among the carriers, a variance ratio goes from unused to used in full."""
CLUSTERED_EVENTS = np.log([5, 50])
"""Between these numbers of expected events, related carriers' negative covariance goes from unused to used in full."""


def variance_ratios(null: Null, projected: Projected, minor_counts: np.ndarray, log_events: np.ndarray) -> np.ndarray:
    """Each score's variance over V. `log_events` is the log of each variant's expected events among its carriers."""
    limits = _CATEGORY_LIMITS[len(null.variance_ratios)]
    category = np.searchsorted(limits, minor_counts)
    ratio = np.array(null.variance_ratios)[category]
    if null.fades_ratio:
        # A ratio under 1 goes to 1 for the rarest variants. One over 1 is always kept.
        commonness = np.interp(log_events, _FADING_EVENTS, [0, 1])
        ratio = np.maximum(ratio, ratio**commonness)
    if null.cross is not None and null.fades_cross:
        # Relatives' scores partly cancel, but their outcomes also cluster, which lengthens a rare variant's tail.
        # So a rare variant gets back the share of its variance that the covariances took.
        share_left = np.minimum(projected.unadjusted / projected.independent, 1)
        rarity = np.interp(log_events, CLUSTERED_EVENTS, [1, 0])
        ratio = ratio * share_left**-rarity
    return ratio
