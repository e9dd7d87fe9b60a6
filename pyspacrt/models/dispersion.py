"""The negative-binomial dispersion by Cox and Reid's (1987) adjusted profile likelihood, as in edgeR and DESeq2.

With Var y = mean (1 + eta mean), maximum likelihood takes the means as known, so with p covariates it finds about
p / n too little variance. The adjusted likelihood allows for their being fitted:

    loglikelihood(eta) - log det(X'WX) / 2,    where W = diag(mean / (1 + eta mean)).

An observation's log-likelihood is sum_{j < y} log(1 + eta j) - (y + 1 / eta) log(1 + eta mean), plus a constant.
"""

import numpy as np
from scipy import special

_LEAST_DISPERSION = 1e-8
_LARGEST_DISPERSION = 1e4
_NEARLY_POISSON = 1e-3
"""With eta mean under this, the variance is Poisson's to 0.1%, and the slope is lost to rounding."""
_LOG_TOLERANCE = 1e-10


def cox_reid_dispersion(y: np.ndarray, means: np.ndarray, leverages: np.ndarray) -> float:
    """The eta that maximises the adjusted likelihood at these fitted means, or 0 without overdispersion.

    Each array has an entry for each observation. The leverages h are held fixed, and the adjustment's slope in eta is
    then sum h W / 2.
    """
    from scipy.optimize import brentq

    counts, repeats = np.unique(y, return_counts=True)

    def slope(log_eta: float) -> float:
        """The adjusted likelihood's derivative in eta."""
        eta = np.exp(log_eta)
        size = 1 / eta
        # The sum of log(1 + eta j) over j < y has the slope (y - sum 1 / (1 + eta j)) / eta.
        reciprocals = (special.digamma(counts + size) - special.digamma(size)) / eta
        of_counts = repeats @ (counts - reciprocals) / eta

        variance_ratio = 1 + eta * means
        of_means = np.sum(np.log1p(eta * means) / eta**2 - (y + size) * means / variance_ratio)
        adjustment = leverages @ (means / variance_ratio) / 2
        return float(of_counts + of_means + adjustment)

    least = max(_NEARLY_POISSON / max(means.max(), 1), _LEAST_DISPERSION)
    low = np.log(least)
    high = np.log(_LARGEST_DISPERSION)
    if slope(low) <= 0:
        return 0.0
    if slope(high) >= 0:
        return _LARGEST_DISPERSION
    log_estimate = brentq(slope, low, high, xtol=_LOG_TOLERANCE)
    return float(np.exp(log_estimate))
