"""Single variants as release 0.2.0 tested them."""

from typing import Any

import numpy as np

from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.own_laws import FREQUENCIES, SQUARED_FREQUENCIES, count_near_homozygous

_MOST_EXTRA_VARIANCE = 0.05
"""As a share of the binomial variance."""


def _shown_share_of_covariance(residuals: np.ndarray, kinship: Any, modelled: float) -> float:
    """Haseman-Elston: the sum of r_i r_j K_ij over pairs of relatives, over the model's, and at most 1."""
    shown = residuals @ (kinship @ residuals) - kinship.diagonal() @ residuals**2
    return float(np.clip(shown / modelled, 0, 1))


def _has_excess_homozygotes(people: Projector, variants: Variants, means: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For each variant: whether it has clearly more minor homozygotes than Hardy-Weinberg gives, as on chromosome X.

    `means` are the variants' mean genotypes, and `sums` has the sums of the individual allele frequencies' powers.
    """
    genotypes, n = variants.genotypes, people.samples.size
    counts = count_near_homozygous(genotypes.arrays, genotypes.base, variants.places, people.group.members)
    listed, low, high = counts.T
    is_flipped = means > 1
    is_minor_base = (genotypes.base[variants.places] == 0) == is_flipped
    homozygous = np.where(is_flipped, low, high) + (n - listed) * is_minor_base
    first, second = sums[:, FREQUENCIES], sums[:, SQUARED_FREQUENCIES]
    expected = np.where(is_flipped, n - 2 * first + second, second).clip(0)
    # Each extra homozygote adds about 2 to the genotypes' sum of squares.
    tolerated = _MOST_EXTRA_VARIANCE * (first - second)
    by_chance = 3 * np.sqrt(expected + 0.5)
    return homozygous - expected > np.maximum(by_chance, tolerated)


SAFEGUARDS = GeneticSafeguards(
    keeps_separated_fit=False,
    allows_for_fitted_covariates=False,
    tests_for_strata=False,
    matches_local_variance=False,
    matches_relatives=False,
    share_of_covariance=_shown_share_of_covariance,
    binomial_misfits=_has_excess_homozygotes,
    own_standard_errors=False,
    conditions_fully=False,
    refines_every_strict_tail=False,
)
