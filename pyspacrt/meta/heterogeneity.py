"""How far the studies disagree. `z` is rows x studies, with NaN where a study lacks the row."""

import numpy as np
from scipy import special


def directions(z: np.ndarray) -> np.ndarray:
    """A letter a study: p for a positive effect, n for a negative one, 0, or ? if it has none."""
    letters = np.select([z > 0, z < 0, z == 0], ["p", "n", "0"], "?")
    return np.ascontiguousarray(letters).view(f"U{z.shape[1]}").ravel().astype(object)


def excess_chi_square(z: np.ndarray, combined: np.ndarray) -> np.ndarray:
    """The studies' chi-squares less the combined one. It stands for Q where their errors are not sound."""
    return np.maximum(np.nansum(z * z, axis=1) - combined**2, 0)


def weighted_mean(effects: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By inverse variance, with its standard error."""
    weights = np.where(np.isnan(effects + errors), 0, errors**-2.0)
    total = weights.sum(axis=1)
    return np.nansum(weights * effects, axis=1) / total, total**-0.5


def cochran_q(effects: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.nansum(((effects - weighted_mean(effects, errors)[0][:, None]) / errors) ** 2, axis=1)


def heterogeneity(q: np.ndarray, n_studies: np.ndarray) -> dict[str, np.ndarray]:
    freedom = np.where(n_studies > 1, n_studies - 1, np.nan)
    q = np.where(n_studies > 1, q, np.nan)
    share = np.maximum(1 - freedom / np.maximum(q, 1e-300), 0)
    return {"heterogeneity_q": q, "heterogeneity_p_value": special.chdtrc(freedom, q), "i_squared": share}


def between_study_variance(q: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """DerSimonian and Laird's estimate."""
    weights = np.nan_to_num(errors**-2.0)
    total = weights.sum(axis=1)
    excess = q - (np.count_nonzero(weights, axis=1) - 1)
    scale = total - (weights**2).sum(axis=1) / total
    return np.where((excess > 0) & (scale > 1e-12 * total), excess / scale, 0.0)
