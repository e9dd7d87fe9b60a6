"""A 95% confidence interval for a fold change f = O / B, the treated cells' total over its baseline.

The treated total gets two intervals, and each limit is the wider one's:

- **Negative binomial.** A total of y counts whose mean is itself gamma, with the shape k, has Jeffreys's posterior
  Gamma(y + 1/2) / (Gamma(k) / k).
- **Any distribution of cells.** The gamma interval of Fay and Feuer (1997) takes the total as a sum of events of
  several sizes, with the sandwich variance. As in Jeffreys's interval, half an event is added. For the upper limit,
  that is at least a cell that escapes the knockdown, since a few dozen cells may by chance hold none.

The baseline gets the first kind, and the random effects of guides and samples are normal on the log scale. Independent
factors combine by the method of variance estimates recovery (Zou and Donner 2008): on the log scale, their *gaps*, the
distances from the estimate to a limit, add in quadrature. So no limit is negative.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.screen.pair_tests.fold_change import Fold
from pyspacrt.tails.sides import Z_95

_LEAST_QUANTILE = 4.9e-4
"""The 2.5% quantile of Gamma(1/2). For so small a shape, Wilson and Hilferty's approximation would give 0."""
_TINY = 1e-12


class Gaps(NamedTuple):
    """The squared distances, on the log scale, from an estimate to its two limits."""

    below: np.ndarray
    above: np.ndarray


class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    log_error: np.ndarray
    """The standard error of log f that the limit on the side of no change implies."""


def fold_interval(fold: Fold, extra_variance: np.ndarray | float) -> Interval:
    """The interval of each fold change. `extra_variance` is what the random effects add to that of log f."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # A total of 0 has no logarithm, so its gaps are measured from half a count.
        centre = np.maximum(fold.total, fold.one_count / 2)
        by_model = _negative_binomial_gaps(fold.total / fold.one_count, fold.overdispersion)
        by_cells = _gamma_gaps(fold, centre)
        baseline = _negative_binomial_gaps(fold.baseline_counts, fold.baseline_overdispersion)
        from_noise = Z_95**2 * extra_variance

        below = np.sqrt(np.maximum(by_model.below, by_cells.below) + baseline.above + from_noise)
        above = np.sqrt(np.maximum(by_model.above, by_cells.above) + baseline.below + from_noise)
        lower = np.minimum(fold.total * np.exp(-below), fold.value)
        return Interval(lower, centre * np.exp(above), np.where(centre < 1, above, below) / Z_95)


def _gamma_quantile(shape: np.ndarray, z: float) -> np.ndarray:
    """Over the mean, at the normal quantile z: a gamma variable's cube root is nearly normal (Wilson and Hilferty)."""
    variance = 1 / (9 * shape)
    root = 1 - variance + z * np.sqrt(variance)
    return np.maximum(root * root * root, _LEAST_QUANTILE / np.maximum(shape, 0.5))


def _negative_binomial_gaps(counts: np.ndarray, overdispersion: np.ndarray) -> Gaps:
    """Of a total of so many `counts`. `overdispersion` is 1 / k, the squared coefficient of variation of its mean."""
    shape = counts + 0.5
    posterior_mean = shape / np.maximum(counts, 0.5)
    k = 1 / np.maximum(overdispersion, _TINY)

    def gap(z: float) -> np.ndarray:
        return np.log(posterior_mean * _gamma_quantile(shape, z)) ** 2 + np.log(_gamma_quantile(k, -z)) ** 2

    return Gaps(gap(-Z_95), gap(Z_95))


def _gamma_gaps(fold: Fold, centre: np.ndarray) -> Gaps:
    """Of the gamma distribution with the total's mean and sandwich variance, and half an event more.

    A typical event has the size variance / total, and is at least one count.
    """
    event = np.fmax(fold.sandwich / np.maximum(fold.total, fold.one_count), fold.one_count)

    def gap(added: np.ndarray, z: float) -> np.ndarray:
        mean = fold.total + added / 2
        variance = fold.sandwich + added * added / 2
        log_ratio = np.log(mean * _gamma_quantile(mean * mean / variance, z) / centre)
        return np.maximum(log_ratio * np.sign(z), 0) ** 2

    return Gaps(gap(event, -Z_95), gap(np.maximum(event, fold.escape), Z_95))
