"""A gene's total count in a class of cells, as a rate: the total over what the gene's fit expects of those cells.

A rate with mean m has the variance  m / expected + dispersion m^2 / cells,  as a negative-binomial total does. Power,
differences between groups and interactions all rest on that form, and on its quasi-likelihood (Wedderburn 1974).
"""

from typing import NamedTuple

import numpy as np

_NO_COUNT = 1e-9
"""A rate of 0 is raised to this, so that it has a logarithm."""


class Rate(NamedTuple):
    """Its variance at the mean m is  linear m + quadratic m^2."""

    observed: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def variance(self, mean: np.ndarray | float) -> np.ndarray:
        return self.linear * mean + self.quadratic * mean**2

    def third_cumulant(self, mean: np.ndarray | float) -> np.ndarray:
        return self.variance(mean) * (self.linear + 2 * self.quadratic * mean)

    @property
    def positive(self) -> np.ndarray:
        return np.maximum(self.observed, _NO_COUNT * self.linear)

    def deviance(self, mean: np.ndarray | float) -> np.ndarray:
        """Twice the integral of (observed - t) / variance(t), from the mean to the observed rate."""
        observed = self.positive
        size = self.linear / np.maximum(self.quadratic, 1e-12 * self.linear)
        as_poisson = observed * np.log(observed / mean)
        relief = (observed + size) * np.log1p((observed - mean) / (size + mean))
        return np.maximum(2 * (as_poisson - relief) / self.linear, 0)

    def chi_square(self, mean: np.ndarray) -> np.ndarray:
        """The deviance over Bartlett's factor, which brings its mean back to 1 for a small or skewed total."""
        return self.deviance(mean) / (1 + np.minimum(self.variance(mean) / mean**2, 1) / 6)

    def mean_with_score(self, score: np.ndarray) -> np.ndarray:
        """The mean m at which the slope of the quasi-likelihood in log m is `score`."""
        return (self.positive - score * self.linear) / (1 + score * self.quadratic)


class PairRates(NamedTuple):
    """What a pair's cells show of its gene. The control cells are weighted to resemble the treated ones."""

    treated: np.ndarray
    control: np.ndarray
    """The two rates."""
    counts: np.ndarray
    """The count that the fit expects of the treated cells."""
    cells: np.ndarray
    """The number of equally deep cells that the treated ones are worth."""
    control_counts: np.ndarray
    control_cells: np.ndarray
    """The same two for the control cells."""
    treated_dispersion: np.ndarray
    """From the treated cells' spread about their own rate. It is NaN where they have no count."""
    fitted_dispersion: np.ndarray
    """The gene's, by maximum likelihood."""
    control_dispersion: np.ndarray
    """From the control cells' spread, which a few outlying cells can raise far above the fitted one."""


def dispersion_by_moments(
    counts: np.ndarray, means: np.ndarray, count_squares: np.ndarray, products: np.ndarray, mean_squares: np.ndarray
) -> np.ndarray:
    """From sums over some cells of y, mean, y^2, y mean and mean^2, about the cells' own rate."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = counts / means
        scatter = count_squares - 2 * rate * products + rate**2 * mean_squares
        scatter /= np.maximum(1 - mean_squares / means**2, 0.5)  # The rate was fitted to these cells.
        return (scatter - counts) / (rate**2 * mean_squares)


def dispersion_of_cells(y: np.ndarray, mean: np.ndarray) -> float:
    y, mean = y.astype(float, copy=False), mean.astype(float, copy=False)
    return float(dispersion_by_moments(y.sum(), mean.sum(), y @ y, y @ mean, mean @ mean))
