"""Inverse-variance means, and how far the studies disagree about them.

For k studies with the effects b and the weights w = 1 / error^2:

    mean = sum w b / sum w,    with the standard error (sum w)^-1/2
    Q = sum w (b - mean)^2,    chi-square with k - 1 degrees of freedom if they agree (Cochran 1954)
    I^2 = max(1 - (k - 1) / Q, 0)                                  (Higgins and Thompson 2002)
    tau^2 = max(Q - (k - 1), 0) / (sum w - sum w^2 / sum w)        (DerSimonian and Laird 1986)

`z`, `effects` and `errors` are rows x studies, with NaN where a study lacks the row. A row is a variant or a pair.
"""

import numpy as np
from scipy import special

_LEAST_SCALE = 1e-12
"""A denominator of tau^2 that is under this share of the total weight is only rounding, as with a single study."""


def directions(z: np.ndarray) -> np.ndarray:
    """For each row, a word with a letter a study: p for a positive effect, n for a negative one, 0, or ? for none."""
    letters = np.select([z > 0, z < 0, z == 0], ["p", "n", "0"], "?")
    # A row's letters are next to each other in memory, so they can be viewed as one string.
    words = np.ascontiguousarray(letters).view(f"U{z.shape[1]}")
    return words.ravel().astype(object)


def excess_chi_square(z: np.ndarray, combined: np.ndarray) -> np.ndarray:
    """sum z^2 - combined^2, with each row's `combined` z-score. It stands for Q where the errors are not reliable.

    It equals Q if each z is its effect over its error, and `combined` is that of their inverse-variance mean.
    """
    return np.maximum(np.nansum(z * z, axis=1) - combined**2, 0)


def weighted_mean(effects: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's inverse-variance mean, and its standard error. A study counts only if it has both numbers."""
    weights = np.where(np.isnan(effects + errors), 0, errors**-2.0)
    total = weights.sum(axis=1)
    return np.nansum(weights * effects, axis=1) / total, total**-0.5


def cochran_q(effects: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each row's Q."""
    mean, _ = weighted_mean(effects, errors)
    residuals = (effects - mean[:, None]) / errors
    return np.nansum(residuals**2, axis=1)


def heterogeneity(q: np.ndarray, n_studies: np.ndarray) -> dict[str, np.ndarray]:
    """The result columns for each row's Q: itself, its p-value and I^2. They are NaN with fewer than two studies."""
    has_several = n_studies > 1
    freedom = np.where(has_several, n_studies - 1, np.nan)
    q = np.where(has_several, q, np.nan)
    i_squared = 1 - freedom / np.maximum(q, 1e-300)
    return {
        "heterogeneity_q": q,
        "heterogeneity_p_value": special.chdtrc(freedom, q),
        "i_squared": np.maximum(i_squared, 0),
    }


def between_study_variance(q: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each row's tau^2: DerSimonian and Laird's estimate, by moments, of the variance of the studies' true effects."""
    weights = np.nan_to_num(errors**-2.0)
    total = weights.sum(axis=1)
    freedom = np.count_nonzero(weights, axis=1) - 1
    excess = q - freedom
    scale = total - (weights**2).sum(axis=1) / total
    is_positive = (excess > 0) & (scale > _LEAST_SCALE * total)
    return np.where(is_positive, excess / scale, 0.0)
