"""Single variants as release 0.2.0 tested them: without today's safeguards, and with two steps that those replaced."""

from typing import Any

import numpy as np

from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.projector import Projector, Variants
from pyspacrt.kernels.variants.frequency_sums import FREQUENCIES, SQUARED_FREQUENCIES, count_near_homozygous

_MOST_EXTRA_VARIANCE = 0.05
"""Excess homozygotes are tolerated until they add this share to the genotypes' binomial variance."""
_STANDARD_ERRORS = 3
"""An excess must also be over so many standard errors of a Poisson count."""


def _shown_share_of_covariance(residuals: np.ndarray, kinship: Any, modelled: float) -> float:
    """The share of relatives' modelled covariance that their residuals e show, as in Haseman-Elston regression.

    It is the sum of e_i e_j K_ij over pairs of different samples, over that sum's mean under the model, which is
    `modelled`. It is kept between 0 and 1.
    """
    with_diagonal = residuals @ (kinship @ residuals)
    diagonal = kinship.diagonal() @ residuals**2
    observed = with_diagonal - diagonal
    return float(np.clip(observed / modelled, 0, 1))


def _has_excess_homozygotes(
    projector: Projector, variants: Variants, means: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """For each variant: whether it has clearly more minor homozygotes than Hardy-Weinberg gives, as on chromosome X.

    This was SPAmix's check that the genotypes are Binomial(2, q_i), with q_i each sample's frequency of the effect
    allele. `means` are the variants' mean genotypes, and `sums` has a row for each, with the sums of q_i and q_i^2.
    """
    genotypes = variants.genotypes
    n = projector.samples.size
    counts = count_near_homozygous(genotypes.arrays, genotypes.base, variants.places, projector.group.members)
    n_listed, n_near_0, n_near_2 = counts.T

    # Where the effect allele is the major one, the minor homozygotes have the genotype 0.
    is_major = means > 1
    # The samples that are not listed have the base genotype.
    is_base_minor = (genotypes.base[variants.places] == 0) == is_major
    unlisted_homozygotes = np.where(is_base_minor, n - n_listed, 0)
    observed = np.where(is_major, n_near_0, n_near_2) + unlisted_homozygotes

    sum_q = sums[:, FREQUENCIES]
    sum_q_squared = sums[:, SQUARED_FREQUENCIES]
    expected_at_0 = n - 2 * sum_q + sum_q_squared  # sum (1 - q)^2
    expected = np.where(is_major, expected_at_0, sum_q_squared).clip(0)

    # Each extra homozygote adds about 2 to the genotypes' sum of squares, whose binomial value is 2 sum q (1 - q).
    tolerated = _MOST_EXTRA_VARIANCE * (sum_q - sum_q_squared)
    by_chance = _STANDARD_ERRORS * np.sqrt(expected + 0.5)
    return observed - expected > np.maximum(by_chance, tolerated)


SAFEGUARDS = GeneticSafeguards(
    keeps_separated_fit=False,
    allows_for_fitted_covariates=False,
    tests_for_strata=False,
    matches_local_variance=False,
    matches_relatives=False,
    share_of_covariance=_shown_share_of_covariance,
    binomial_misfits=_has_excess_homozygotes,
    least_squares_errors=False,
    conditions_fully=False,
    refines_every_strict_tail=False,
)
