"""A pair's effect for one allele, and its standard error. The notation is that of `pairs`.

To first order the effect is b = the slope of e, over the information w of the donors that decide it. For normalised
values that is least squares. For counts it is a log fold change beta, which gives an allele of the frequency p the
share p' = p e^beta / (1 - p + p e^beta) of the counts, in Hardy-Weinberg proportions. The score measures
p' = p + b p (1 - p), so

    beta = logit p' - logit p.

That leaves the covariates where the null model put them, which matters if the effect is large. So a pair with a small
p-value goes on to the maximum of the likelihood, at the null model's dispersion.
"""

import math

import numpy as np
from scipy import special

from pyspacrt.models.design import Design, Projection
from pyspacrt.qtl.adjusted_variants import AdjustedVariants
from pyspacrt.qtl.null_model import CountFit, GeneNull
from pyspacrt.qtl.pairs import Pairs

_REFITTED_BELOW = 1e-4
_HALF_A_COUNT = 0.5
_MOST_STEPS = 15
_LONGEST_STEP = 1.0
"""In any donor's log mean."""
_SETTLED = 1e-3
"""A fit has converged when a step gains no more than this in chi-square."""
_STEADY_BELOW = 1e-3
"""Under this |z|, beta / z would be a ratio of rounding errors."""
_LEAST = 1e-12
"""This stands for 0 in a divisor."""


def effect_sizes(
    variants: AdjustedVariants, null: GeneNull, pairs: Pairs, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """For counts, the error is that with which a Wald test has the pair's p-value, as in a GWAS."""
    if null.counts is None:
        return pairs.slope, pairs.slope_error
    by_information = variants.shapes.squared @ null.information.astype(np.float32)
    information = np.maximum(by_information[pairs.rows] / variants.shapes.squares[pairs.rows], _LEAST)
    first_order, first_order_error = pairs.slope / information, pairs.slope_error / information

    # Either allele keeps half a count, so that beta is finite.
    share = variants.counts.frequency[pairs.rows]
    total = 2 * null.counts.y.sum()
    least, least_of_other = (own * _HALF_A_COUNT / (_HALF_A_COUNT + own * total) for own in (share, 1 - share))
    fitted_share = np.clip(share + first_order * share * (1 - share), least, 1 - least_of_other)
    beta = special.logit(fitted_share) - special.logit(share)

    small = np.flatnonzero(pairs.log_pvalue < math.log(_REFITTED_BELOW))
    if small.size and null.covariate_fit == "glm":
        basis = Projection(design, null.information).basis()
        refitted = _maximum_likelihood(variants.adjusted[pairs.rows[small]], beta[small], null.counts, basis)
        lowest, highest = special.logit([least[small], 1 - least_of_other[small]]) - special.logit(share[small])
        beta[small] = np.clip(refitted, lowest, highest)
    from_p_value = np.abs(beta) / np.maximum(pairs.score, _STEADY_BELOW)
    return beta, np.where(pairs.score < _STEADY_BELOW, first_order_error, from_p_value)


def _maximum_likelihood(genotypes: np.ndarray, start: np.ndarray, null: CountFit, basis: np.ndarray) -> np.ndarray:
    """Each row's coefficient in the GLM with the covariates, from the guesses `start`.

    `basis` spans the covariates, and is orthonormal under the null model's information. All the fits take their
    directions from that information, so none needs a matrix of its own. A step's length is by Fisher scoring.
    """
    null_information = null.mean / (1 + null.dispersion * null.mean)
    genotypes = genotypes - (genotypes * null_information) @ basis @ basis.T
    curvatures = np.maximum(genotypes**2 @ null_information, _LEAST)
    beta = start.copy()
    log_folds = beta[:, None] * genotypes
    for _ in range(_MOST_STEPS):
        means = null.mean * np.exp(log_folds)
        factors = 1 / (1 + null.dispersion * means)
        scores = (null.y - means) * factors
        of_genotype = np.einsum("vi,vi->v", scores, genotypes) / curvatures
        directions = scores @ basis @ basis.T + of_genotype[:, None] * genotypes

        slopes = np.einsum("vi,vi->v", scores, directions)
        lengths = slopes / np.maximum(np.einsum("vi,vi->v", means * factors, directions**2), _LEAST)
        lengths = np.minimum(lengths, _LONGEST_STEP / np.maximum(np.abs(directions).max(axis=1), _LEAST))
        log_folds += lengths[:, None] * directions
        beta += lengths * of_genotype
        if np.max(lengths * slopes) < _SETTLED:
            break
    return beta
