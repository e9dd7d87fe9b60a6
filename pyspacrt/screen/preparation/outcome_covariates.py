"""Warnings of covariates that the targets predict. Adjusting for an outcome of the perturbation erases its effects.

Each covariate is compared between a target's n cells and all cells: a factor by the G test, and a number by a z test of
its residuals. With the resulting chi-square on k degrees of freedom,

    shift = (chi-square - k) / n

estimates the squared distance between the two, in standard deviations. A covariate is named when some target's shift
is both significant and large.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, xlogy

from pyspacrt import _checks
from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.models.design import Projection, build_design
from pyspacrt.screen.inputs.library import indicator

LARGE_SHIFT = 0.25
"""A shift over this is large. Real batches stay under 0.1, and clusters of a pathway's targets pass 1."""
_LEVEL = 1e-4
"""One covariate's tests have this level for all the targets together, by Bonferroni's correction."""
_PURE_SHARE = 0.8
"""A level of a factor belongs to a target if this share of its cells have the target."""
_LABELLED_SHARE = 0.8
"""The factor is a label of the target if over this share of the target's cells are in such levels."""
_TINY = 1e-300


class _Imbalance(NamedTuple):
    """The tests of whether one covariate differs in each target's cells."""

    name: str
    chi_squares: np.ndarray
    """One for each target."""
    freedom: int


def warn_of_labels(covariates: Covariates, targets: sparse.csc_array, target_names: np.ndarray) -> list[str]:
    """Warn of the factors that all but tell which cells have a target, and return their names.

    Cell tables often hold the perturbation's own label, which leaves nothing to test. `targets` is cells x targets.
    """
    target_sizes = np.diff(targets.indptr)
    labels = []
    for factor in covariates.factors:
        table = _cells_by_level(factor, targets)
        level_sizes = np.bincount(factor.codes)
        is_pure = table.data >= _PURE_SHARE * level_sizes[table.row]
        n_in_pure_levels = np.bincount(table.col[is_pure], table.data[is_pure], target_names.size)
        labelled = target_names[n_in_pure_levels > _LABELLED_SHARE * target_sizes]
        if labelled.size:
            labels.append(factor.name)
            warnings.warn(
                f"The covariate {factor.name!r} all but tells which cells have {_checks.some(labelled)}, so their "
                "tests have little power. If it is a perturbation label, leave it out. If it names samples, such as "
                "animals or wells, give it as --samples.",
                stacklevel=3,
            )
    return labels


def warn_of_predicted(
    suspects: Covariates, trusted: Covariates, targets: sparse.csc_array, target_names: np.ndarray
) -> None:
    """Warn of each of the `suspects` that differs clearly in some target's cells. `targets` is cells x targets.

    A number is first regressed on the `trusted` covariates, which shows a total of UMIs that a target has moved.
    """
    sizes = np.diff(targets.indptr)
    labels = warn_of_labels(suspects, targets, target_names)
    for name, chi_squares, freedom in _imbalances(suspects, trusted, targets):
        shifts = (chi_squares - freedom) / np.maximum(sizes, 1)
        p_values = chdtrc(freedom, np.maximum(chi_squares, 0))
        is_significant = p_values < _LEVEL / sizes.size
        shifted = np.flatnonzero(is_significant & (shifts > LARGE_SHIFT))
        if shifted.size and name not in labels:
            largest_first = shifted[np.argsort(-shifts[shifted])]
            names = _checks.some(target_names[largest_first])
            warnings.warn(
                f"The covariate {name!r} differs in the cells that have {names}. If a perturbation can change it, as "
                "it can a cluster, a label or a total of UMIs, adjusting for it erases real effects: leave it out, by "
                "naming the others in --covariates. If it was fixed beforehand, as a batch is, keep it.",
                stacklevel=3,
            )


def _imbalances(suspects: Covariates, trusted: Covariates, targets: sparse.csc_array) -> Iterator[_Imbalance]:
    """The tests of each of the `suspects`: first the factors, and then the numbers."""
    for factor in suspects.factors:
        freedom = len(factor.levels) - 1
        if freedom > 0:
            yield _Imbalance(factor.name, level_deviances(factor, targets), freedom)
    if suspects.numeric:
        projection = Projection(build_design(trusted), np.ones(trusted.n))
        for name, column in suspects.numeric:
            yield _Imbalance(name, _squared_z_scores(projection.residual(column), targets), freedom=1)


def _squared_z_scores(residuals: np.ndarray, targets: sparse.csc_array) -> np.ndarray:
    """For each target, the square of its cells' total residual, over that total's variance.

    For n of N cells drawn at random, the variance is n (1 - n / N) Var(residual).
    """
    sizes = np.diff(targets.indptr)
    totals = targets.T @ residuals
    null_variance = residuals.var() * sizes * (1 - sizes / residuals.size)
    # The scatter of the target's cells stands in where it is larger, so that one outlying cell raises no alarm.
    scatter = targets.T @ residuals**2 - totals**2 / np.maximum(sizes, 1)
    variance = np.maximum(null_variance, scatter)
    return totals**2 / np.maximum(variance, _TINY)


def level_deviances(factor: Factor, targets: sparse.csc_array) -> np.ndarray:
    """For each target, the G statistic 2 sum O log(O / E) of its cells' levels against those of all cells."""
    table = _cells_by_level(factor, targets)
    level_shares = np.bincount(factor.codes) / factor.codes.size
    target_sizes = np.diff(targets.indptr)
    expected = level_shares[table.row] * target_sizes[table.col]
    terms = xlogy(table.data, table.data / expected)
    return 2 * np.bincount(table.col, terms, targets.shape[1])


def _cells_by_level(factor: Factor, targets: sparse.csc_array) -> sparse.coo_array:
    """Levels x targets: the number of cells with both."""
    n_cells = factor.codes.size
    in_level = indicator(factor.codes, np.arange(n_cells), (len(factor.levels), n_cells))
    return (in_level @ targets).tocoo()
