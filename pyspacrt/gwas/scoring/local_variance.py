"""A heteroscedasticity correction for variants that are concentrated in samples with unexpectedly large residuals.

If the genotypes are resampled given the covariates, and the residuals r stay, then Var S = sum Var(g_i) r_i^2 whatever
the trait's variance is. The model's variance has v_i in place of r_i^2. To first order Var(g_i) is linear in the fitted
genotype f_i, so the two differ by a multiple of

    sum f_i e_i,    where e_i = r_i^2 / (1 - h_i) - v_i

and h is the leverage, as in the HC2 sandwich estimator (MacKinnon and White 1985). That sum is a dot product with the
variant's coefficients on the covariates, which its test has already found. So no group of samples needs to be large, or
to have been singled out. This is the factor kappa of "The default null distributions" in docs/methods.md.
"""

import numpy as np
from scipy import special

from pyspacrt.gwas.scoring.projector import Projected, Projector, Variants
from pyspacrt.kernels.variants.table_layout import INFORMATION

_CHANCE = 1e-3
"""A variant is concentrated as far as its fit on the covariates exceeds what this share of variants reach by chance.
The others' fits are noise, which would count a carrier's own residual against its test."""
_MOST_LEVERAGE = 0.9
"""A leverage h is capped at this, which keeps 1 / (1 - h) at 10 or less."""


class LocalVariance:
    """The correction for one trait. `scores` are its residuals r, and the projector's weights are their variances v."""

    def __init__(self, projector: Projector, scores: np.ndarray) -> None:
        self._projector = projector
        variances = projector.fit.weights
        leverages = np.minimum(projector.fit.squared_lengths() * variances, _MOST_LEVERAGE)
        squares = scores**2 / (1 - leverages)
        # The variance's overall level is left to the model, so the squares are scaled to have the same total.
        to_model_total = variances.sum() / (squares.sum() or 1)
        excess = squares * to_model_total - variances
        self._excess_slopes = projector.slopes_of_totals(excess)
        """Q' e, whose dot product with a variant's slopes is sum f e."""
        self._total_variance = float(variances.sum())

        # If a genotype is independent of the covariates, n R^2 is about chi-squared.
        degrees_of_freedom = max(self._excess_slopes.size - 1, 1)
        self._r_squared_by_chance = special.chdtri(degrees_of_freedom, _CHANCE) / scores.size

    def ratios(self, variants: Variants, projected: Projected) -> np.ndarray:
        """For each variant, the score's variance under resampled genotypes over the model's.

        With p the allele frequency and c the `_concentration`, it is 1 + c (1 - 2 p) sum f e / ((1 - p) sum g v).

        It is at least 1. Smaller residuals, as in a group without events, also have a shorter tail on one side, so to
        scale the model's distribution down would be wrong.
        """
        concentration = self._concentration(projected)
        if not concentration.any():
            return np.ones(concentration.size)

        sums = variants.sums(self._projector)
        bases = variants.genotypes.base[variants.places]
        frequency = (bases + variants.fills) / 2
        # sum g v, with g here the whole dosage.
        of_missing_calls = variants.fills * sums.over_missing(INFORMATION)
        effect_total = bases * self._total_variance + sums.linear[:, INFORMATION] + of_missing_calls
        other_total = 2 * self._total_variance - effect_total

        # In Hardy-Weinberg proportions Var g = f (1 - f / 2), whose slope in f is 1 - 2 p. The model's variance,
        # sum Var(g) v, is taken from the minor allele's total.
        model_variance = np.where(frequency > 0.5, frequency * other_total, (1 - frequency) * effect_total)
        excess = (1 - 2 * frequency) * (projected.slopes @ self._excess_slopes)
        divisor = np.where(model_variance > 0, model_variance, np.inf)
        return 1 + concentration * np.maximum(excess, 0) / divisor

    def _concentration(self, projected: Projected) -> np.ndarray:
        """For each variant, the share of its regression sum of squares that is beyond chance. For most it is 0."""
        explained = self._projector.centred_squares(projected.slopes)
        total = projected.variance + explained
        by_chance = np.maximum(self._r_squared_by_chance * total, 1e-300)
        return 1 - by_chance / np.maximum(explained, by_chance)
