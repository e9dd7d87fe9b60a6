"""A pair's sums without covariates, where its fold change is a ratio of two means."""

import numpy as np

from pyspacrt.screen.pair_tests.fold_change import TreatedSums


def sums_and_statistic(y, mean, n_controls, control_mean):
    """`y` is pairs x treated cells, and `mean` is the fitted one of every cell."""
    y = np.atleast_2d(y).astype(float)
    n = y.shape[1]
    p = n / (n + n_controls)
    u = 1 - p
    terms = 1, u * y, u * mean, (u * y) ** 2, u * u * y * mean, (u * mean) ** 2, u * u * mean, p * u * mean
    sums = TreatedSums(*(np.broadcast_to(term, y.shape).sum(axis=1) for term in (*terms, p * u * mean**2)))
    return sums, u * (y - mean).sum(axis=1) - p * n_controls * (control_mean - mean)
