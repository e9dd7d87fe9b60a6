"""A score's variance where the variant is concentrated in people whose residuals are larger than the model says.

If the genotypes are redrawn given the covariates, and the residuals r stay, then Var S = sum Var(g_i) r_i^2 whatever
the trait's variance is. The model's variance has v_i in place of r_i^2. To first order Var(g_i) is linear in the fitted
genotype f_i, so the two differ by a multiple of

    sum f_i e_i,    where e_i = r_i^2 / (1 - h_i) - v_i

and h is the leverage, as in the HC2 estimator. That sum is a dot product with the variant's coefficients on the
covariates, which its test has already found. So no group of people needs to be large, or to have been singled out.
"""

import numpy as np
from scipy import special

from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.kernels.variants.carrier_sums import INFORMATION

_CHANCE = 1e-3
"""A variant is concentrated as far as its fit on the covariates exceeds what this share of variants reach by chance.
The others' fits are noise, which would count a carrier's own residual against its test."""
_MOST_LEVERAGE = 0.9


class LocalVariance:
    """`scores` has each person's residual, and the projector's weights are the model's variances of those."""

    def __init__(self, projector: Projector, scores: np.ndarray) -> None:
        self._projector = projector
        variances = projector.fit.weights
        leverages = np.minimum(projector.fit.squared_lengths() * variances, _MOST_LEVERAGE)
        squares = scores**2 / (1 - leverages)
        # The variance's overall level is the model's own affair.
        excess = squares * (variances.sum() / (squares.sum() or 1)) - variances
        self._excess_slopes = projector.slopes_of_totals(excess)
        self._total_variance = float(variances.sum())
        self._by_chance = special.chdtri(max(self._excess_slopes.size - 1, 1), _CHANCE) / scores.size

    def ratios(self, variants: Variants, projected: Projected) -> np.ndarray:
        """For each variant, the variance under redrawn genotypes over the model's.

        It is at least 1. Smaller residuals, as in a group without events, also have a shorter tail on one side, so to
        scale the model's distribution down would be wrong.
        """
        explained = self._projector.centred_squares(projected.slopes)
        by_chance = np.maximum(self._by_chance * (projected.variance + explained), 1e-300)
        concentration = 1 - by_chance / np.maximum(explained, by_chance)
        if not concentration.any():
            return np.ones(concentration.size)
        sums, bases = variants.sums(self._projector), variants.genotypes.base[variants.places]
        frequency = (bases + variants.fills) / 2
        weighted = (
            bases * self._total_variance + sums.linear[:, INFORMATION] + variants.fills * sums.lacking(INFORMATION)
        )
        # In Hardy-Weinberg proportions Var g = f (1 - f / 2), whose slope in f is 1 - 2 x the allele frequency.
        variance = np.where(
            frequency > 0.5, frequency * (2 * self._total_variance - weighted), (1 - frequency) * weighted
        )
        excess = (1 - 2 * frequency) * (projected.slopes @ self._excess_slopes)
        return 1 + concentration * np.maximum(excess, 0) / np.where(variance > 0, variance, np.inf)
