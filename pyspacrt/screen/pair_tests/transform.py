"""Log-normalised counts, as a response for the same test."""

import numpy as np

from pyspacrt.models.design import Design

_LARGEST_FACTOR = 100.0
"""A fit can put a mean at zero, as in a batch without counts."""


def log_normalised(y: np.ndarray, mean: np.ndarray, typical: float) -> np.ndarray:
    """log(1 + y / size), where a cell's size is its fitted mean over the typical one. So no depth need be named."""
    return np.log1p(y * typical / np.maximum(mean, max(typical / _LARGEST_FACTOR, 1e-30)))


def tested_residuals(design: Design, y: np.ndarray, mean: np.ndarray, transform: str) -> np.ndarray:
    if transform == "none":
        return y - mean
    return design.least_squares.residual(log_normalised(y, mean, mean.mean()))
