"""The quasi-likelihood (Wedderburn 1974) of a gene's total count in a class of cells.

The total is expressed as a *rate*: the total over what the gene's fit expects of those cells. As for a sum of
negative-binomial counts, a rate with the mean m has the variance

    V(m) = m / expected + dispersion m^2 / cells.

Its quasi-likelihood has the slope (observed - m) / V(m) in m. Power, differences between groups and interactions all
rest on that form. See "Tests" in docs/screen_methods.md.
"""

from typing import NamedTuple

import numpy as np

_NO_COUNT = 1e-9
"""A rate of 0 is raised to that of this count, so that it has a logarithm."""
_LEAST_QUADRATIC = 1e-12
"""The quadratic coefficient is at least this share of the linear one, so that the negative binomial's deviance serves
for a Poisson total too."""
_LEAST_RESIDUAL_SHARE = 0.5
"""The correction for a fitted rate at most doubles a sum of squares, also for a single cell."""


class Rate(NamedTuple):
    """Observed rates, each with the variance function  V(m) = linear m + quadratic m^2."""

    observed: np.ndarray
    linear: np.ndarray
    """1 / the expected count."""
    quadratic: np.ndarray
    """The dispersion over the number of cells, plus the variance of any random effects."""

    def variance(self, mean: np.ndarray | float) -> np.ndarray:
        return self.linear * mean + self.quadratic * mean**2

    def third_cumulant(self, mean: np.ndarray | float) -> np.ndarray:
        """V(m) V'(m), as in any natural exponential family."""
        slope = self.linear + 2 * self.quadratic * mean
        return self.variance(mean) * slope

    @property
    def positive(self) -> np.ndarray:
        """The observed rate, kept just above 0."""
        return np.maximum(self.observed, _NO_COUNT * self.linear)

    def deviance(self, mean: np.ndarray | float) -> np.ndarray:
        """Twice the integral of (r - t) / V(t), from the mean m to the observed rate r.

        With k = linear / quadratic, that is  2 (r log(r / m) - (r + k) log((r + k) / (m + k))) / linear.
        """
        observed = self.positive
        k = self.linear / np.maximum(self.quadratic, _LEAST_QUADRATIC * self.linear)
        first_term = observed * np.log(observed / mean)
        second_term = (observed + k) * np.log1p((observed - mean) / (k + mean))
        deviance = 2 * (first_term - second_term) / self.linear
        return np.maximum(deviance, 0)

    def chi_square(self, mean: np.ndarray) -> np.ndarray:
        """The deviance over Bartlett's factor, which brings its mean back to 1 for a small or skewed total.

        The factor is 1 + V(m) / (6 m^2), with V(m) / m^2 capped at 1.
        """
        squared_cv = np.minimum(self.variance(mean) / mean**2, 1)
        bartlett_factor = 1 + squared_cv / 6
        return self.deviance(mean) / bartlett_factor

    def mean_with_score(self, score: np.ndarray) -> np.ndarray:
        """The mean m at which the slope of the quasi-likelihood in log m is `score`.

        That slope is (observed - m) / (linear + quadratic m), which can be solved for m directly.
        """
        return (self.positive - score * self.linear) / (1 + score * self.quadratic)


class PairRates(NamedTuple):
    """What each pair's cells show of its gene. The control cells are weighted to resemble the treated ones."""

    treated: np.ndarray
    """The treated cells' rate."""
    control: np.ndarray
    """The control cells' rate."""
    counts: np.ndarray
    """The effective count that the fit expects of the treated cells."""
    cells: np.ndarray
    """Their effective number: that of equally deep cells which would give their rate the same variance."""
    control_counts: np.ndarray
    control_cells: np.ndarray
    """The same two for the control cells."""
    treated_dispersion: np.ndarray
    """By moments, from the treated cells' spread about their rate. It is NaN where they have no count."""
    fitted_dispersion: np.ndarray
    """The gene's, by maximum likelihood."""
    control_dispersion: np.ndarray
    """By moments, from the control cells' spread, which a few outlying cells can raise far above the fitted one."""


def dispersion_by_moments(
    counts: np.ndarray, means: np.ndarray, count_squares: np.ndarray, products: np.ndarray, mean_squares: np.ndarray
) -> np.ndarray:
    """The moment estimate of the dispersion in some cells, from their sums of y, mu, y^2, y mu and mu^2.

    About the cells' rate r = sum y / sum mu, it solves  sum (y - r mu)^2 = sum y + dispersion r^2 sum mu^2.  It can be
    negative.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        rate = counts / means
        sum_of_squares = count_squares - 2 * rate * products + rate**2 * mean_squares
        # The rate was fitted to these cells, which takes one degree of freedom from their effective number.
        residual_share = 1 - mean_squares / means**2
        sum_of_squares /= np.maximum(residual_share, _LEAST_RESIDUAL_SHARE)
        return (sum_of_squares - counts) / (rate**2 * mean_squares)


def dispersion_of_cells(y: np.ndarray, mean: np.ndarray) -> float:
    """`dispersion_by_moments`, from each cell's count and fitted mean."""
    y = y.astype(float, copy=False)
    mean = mean.astype(float, copy=False)
    dispersion = dispersion_by_moments(
        counts=y.sum(),
        means=mean.sum(),
        count_squares=y @ y,
        products=y @ mean,
        mean_squares=mean @ mean,
    )
    return float(dispersion)
