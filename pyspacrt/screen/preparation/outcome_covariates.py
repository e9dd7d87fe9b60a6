"""Covariates that the targets predict. If one is an outcome of the perturbation, adjusting for it erases effects."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, xlogy

from pyspacrt import _checks
from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.models.design import Projection, build_design
from pyspacrt.screen.inputs.library import indicator

LARGE_SHIFT = 0.25
"""Squared, in standard deviations. Real batches stay under 0.1, and clusters of a pathway's targets pass 1."""
_LEVEL = 1e-4


def warn_of_labels(covariates: Covariates, targets: sparse.csc_array, target_names: np.ndarray) -> list[str]:
    """Cell tables often hold the perturbation's own label, which leaves nothing to test. Returns those named."""
    named = []
    for factor in covariates.factors:
        shared = _cells_by_level(factor, targets)
        is_pure = shared.data >= 0.8 * np.bincount(factor.codes)[shared.row]
        inside = np.bincount(shared.col[is_pure], shared.data[is_pure], target_names.size)
        if (told := target_names[inside > 0.8 * np.diff(targets.indptr)]).size:
            named.append(factor.name)
            warnings.warn(
                f"The covariate {factor.name!r} all but tells which cells have {_checks.some(told)}, so their tests "
                "have little power. If it is a perturbation label, leave it out. If it names samples, such as animals "
                "or wells, give it as --samples.",
                stacklevel=3,
            )
    return named


def warn_of_predicted(
    suspects: Covariates, trusted: Covariates, targets: sparse.csc_array, target_names: np.ndarray
) -> None:
    """A number is judged beside the `trusted` covariates, which shows a total of UMIs that a target has moved."""
    sizes = np.diff(targets.indptr)
    labels = warn_of_labels(suspects, targets, target_names)
    for name, chi_squared, freedom in _departures(suspects, trusted, targets):
        shifts = (chi_squared - freedom) / np.maximum(sizes, 1)
        is_clear = chdtrc(freedom, np.maximum(chi_squared, 0)) < _LEVEL / sizes.size
        if (told := np.flatnonzero(is_clear & (shifts > LARGE_SHIFT))).size and name not in labels:
            names = _checks.some(target_names[told[np.argsort(-shifts[told])]])
            warnings.warn(
                f"The covariate {name!r} differs in the cells that have {names}. If a perturbation can change it, as "
                "it can a cluster, a label or a total of UMIs, adjusting for it erases real effects: leave it out, by "
                "naming the others in --covariates. If it was fixed beforehand, as a batch is, keep it.",
                stacklevel=3,
            )


def _departures(
    suspects: Covariates, trusted: Covariates, targets: sparse.csc_array
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each covariate's name, each target's chi-squared against all other cells, and its degrees of freedom."""
    for factor in suspects.factors:
        if len(factor.levels) > 1:
            yield factor.name, level_deviances(factor, targets), len(factor.levels) - 1
    if suspects.numeric:
        projection = Projection(build_design(trusted), np.ones(trusted.n))
        sizes = np.diff(targets.indptr)
        for name, column in suspects.numeric:
            residual = projection.residual(column)
            variance = residual.var() * sizes * (1 - sizes / trusted.n)
            # A target's own scatter stands in where it is larger, so that one outlying cell raises no alarm.
            totals = targets.T @ residual
            scatter = targets.T @ residual**2 - totals**2 / np.maximum(sizes, 1)
            yield name, totals**2 / np.maximum(np.maximum(variance, scatter), 1e-300), 1


def level_deviances(factor: Factor, targets: sparse.csc_array) -> np.ndarray:
    """For each target, the G statistic of its cells' levels against those of all cells."""
    n = factor.codes.size
    counts = _cells_by_level(factor, targets)
    expected = np.bincount(factor.codes)[counts.row] / n * np.diff(targets.indptr)[counts.col]
    return 2 * np.bincount(counts.col, xlogy(counts.data, counts.data / expected), targets.shape[1])


def _cells_by_level(factor: Factor, targets: sparse.csc_array) -> sparse.coo_array:
    n = factor.codes.size
    return (indicator(factor.codes, np.arange(n), (len(factor.levels), n)) @ targets).tocoo()
