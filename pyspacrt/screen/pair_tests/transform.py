"""Log-normalised counts as the response of a pair's test, for `transform="log"`.

A cell's size factor is the gene's fitted mean in it over the average of those means, so no depth need be named. The
tested residuals are those of log(1 + y / size) in a least-squares fit on the covariates. See "The test of a pair" in
docs/screen_methods.md.
"""

import numpy as np

from pyspacrt.models.design import Design

_LARGEST_FACTOR = 100.0
"""No count is scaled up by more than this. A fit can put a mean at zero, as in a batch without counts."""
_LEAST_MEAN = 1e-30
"""This floor avoids 0 / 0 for a gene without any count."""


def log_normalised(y: np.ndarray, mean: np.ndarray, typical: float) -> np.ndarray:
    """log(1 + y / size) for each cell, where its size factor is its fitted `mean` over the `typical` one."""
    least_mean = max(typical / _LARGEST_FACTOR, _LEAST_MEAN)
    return np.log1p(y * typical / np.maximum(mean, least_mean))


def tested_residuals(design: Design, y: np.ndarray, mean: np.ndarray, transform: str) -> np.ndarray:
    """The weights a of the statistic, from a gene's counts and fitted means in the cells of `design`."""
    if transform == "none":
        return y - mean
    logs = log_normalised(y, mean, mean.mean())
    return design.least_squares.residual(logs)
