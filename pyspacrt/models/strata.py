"""Groups of people whose residuals have about the same variance, as far as the covariates tell."""

import numpy as np

from pyspacrt.models.design import Design
from pyspacrt.models.glm import fit_glm

_WIDTH = 0.2
"""Of a stratum, in log variance."""
_MOST_STRATA = 16
_LEAST_PEOPLE = 100
_GAP, _LEAST_BESIDE_A_GAP = 0.7, 25
"""A group this far from all others in log variance may be this small."""


def variance_strata(design: Design, residual: np.ndarray) -> np.ndarray:
    """Each row's stratum, from 0 up.

    The log variance is fitted by Poisson's estimating equations, which match the fitted and the observed squares
    along every covariate. So the variance of a score is right for any allele frequency that is linear in them.
    """
    squares = (residual - residual.mean()) ** 2
    fit = fit_glm(design, squares / (squares.mean() or 1), "poisson")
    level = np.log(np.clip(np.nan_to_num(fit.mean, nan=1), 1e-6, 1e6)).round(6)
    ordered = np.sort(level)
    width = max(_WIDTH, np.ptp(np.quantile(ordered, [0.01, 0.99])) / _MOST_STRATA)
    gaps = np.flatnonzero(np.diff(ordered) > _GAP) + 1
    edges: list[float] = []
    start = 0
    while True:
        stop = max(int(np.searchsorted(ordered, ordered[start] + width)), start + _LEAST_PEOPLE)
        stop = int(gaps[gaps >= start + _LEAST_BESIDE_A_GAP].min(initial=stop))
        stop = int(np.searchsorted(ordered, ordered[min(stop, level.size) - 1], "right"))
        if level.size - stop < (_LEAST_BESIDE_A_GAP if stop in gaps else _LEAST_PEOPLE):
            return np.digitize(level, edges) if edges else np.zeros(level.size, dtype=int)
        edges.append(ordered[stop])
        start = stop
