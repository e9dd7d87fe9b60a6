"""How far the studies disagree. `z` is rows x studies, with NaN where a study lacks the row."""

import math

import numpy as np
from scipy import special


def signed_z(log_pvalues: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The normal scores with these two-sided p-values."""
    return -special.ndtri_exp(np.maximum(log_pvalues, -1e12) - math.log(2)) * signs


def directions(z: np.ndarray) -> np.ndarray:
    """A letter a study: p for a positive effect, n for a negative one, 0, or ? if it has none."""
    letters = np.select([z > 0, z < 0, z == 0], ["p", "n", "0"], "?")
    return np.ascontiguousarray(letters).view(f"U{z.shape[1]}").ravel().astype(object)


def heterogeneity(z: np.ndarray, combined: np.ndarray) -> dict[str, np.ndarray]:
    """Cochran's Q, as the studies' chi-squares less the combined one. Those come from the calibrated p-values."""
    freedom = np.count_nonzero(~np.isnan(z), axis=1) - 1.0
    freedom[freedom < 1] = np.nan
    q = np.maximum(np.nansum(z * z, axis=1) - combined**2, 0) + 0 * freedom
    share = np.maximum(1 - freedom / np.maximum(q, 1e-300), 0)
    return {"heterogeneity_q": q, "heterogeneity_p_value": special.chdtrc(freedom, q), "i_squared": share}
