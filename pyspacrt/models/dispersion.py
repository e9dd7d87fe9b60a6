"""The negative-binomial dispersion by Cox and Reid's (1987) adjusted profile likelihood, as in edgeR and DESeq2."""

import numpy as np
from scipy import special

_LEAST, _MOST = 1e-8, 1e4


def cox_reid_dispersion(y: np.ndarray, means: np.ndarray, leverages: np.ndarray) -> float:
    """The eta in Var y = mean (1 + eta mean), at these fitted means.

    Maximum likelihood takes the means as known, so with p covariates it finds about p / n too little variance. The
    adjustment subtracts half of log det X' W X, where W = mean / (1 + eta mean). At fixed leverages h, its slope
    in eta is sum h W / 2.
    """
    from scipy.optimize import brentq

    counts, repeats = np.unique(y, return_counts=True)

    def slope(log_eta: float) -> float:
        eta = np.exp(log_eta)
        growth = 1 + eta * means
        # The sum of log(1 + eta j) over j < y has this slope.
        of_counts = repeats @ (counts - (special.digamma(counts + 1 / eta) - special.digamma(1 / eta)) / eta) / eta
        of_means = np.sum(np.log1p(eta * means) / eta**2 - (y + 1 / eta) * means / growth)
        return float(of_counts + of_means + leverages @ (means / growth) / 2)

    # Under this, the variance is Poisson's to 0.1%, and the slope is lost to rounding.
    low, high = np.log(max(1e-3 / max(means.max(), 1), _LEAST)), np.log(_MOST)
    if slope(low) <= 0:
        return 0.0
    return _MOST if slope(high) >= 0 else float(np.exp(brentq(slope, low, high, xtol=1e-10)))
