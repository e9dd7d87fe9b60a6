"""Weighted least squares of many responses, each with different weights, on classes and a few further columns.

    y_u = level of u's class + z_u . beta + e_u,    Var e_u = 1 / w_u

The levels are absorbed by centring within classes (the Frisch-Waugh-Lovell theorem), so thousands of classes cost
little. `sample_model` fits its mixed model in this way, with the targets as classes.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyspacrt.screen.noise.guide_units import one_hot, row_shares

_LEAST_PIVOT = 1e-7
"""A column with a smaller pivot in the QR decomposition is a combination of the classes and the other columns."""
_LEAST_GAP = 1e-6
"""A smaller difference between two means of a scaled column is only rounding."""
_RIDGE = 1e-12
"""The share by which the Gram matrix's diagonal is raised. It is above the rounding of the information, which is a
difference that cancels where a few units have nearly all the weight."""


class WeightedFit(NamedTuple):
    """The fits of some responses."""

    adjusted: np.ndarray
    """Responses x units: y - z . beta."""
    residuals: np.ndarray
    """Responses x units: `adjusted`, less the level of the unit's class."""
    class_weights: np.ndarray
    """Responses x classes: the sums of w."""
    class_columns: np.ndarray
    """Responses x classes x columns: the weighted means of z."""
    information: np.ndarray
    """Responses x columns x columns: the inverse of beta's covariance."""

    def restricted_log_likelihood(self, weights: np.ndarray) -> np.ndarray:
        """Each response's REML log likelihood (Patterson and Thompson 1971), less a constant.

        That is (sum log w - sum w r^2 - log det X'WX) / 2, for the residuals r and the whole design X. The determinant
        is the product of the classes' weights and the determinant of the information.
        """
        of_units = np.sum(np.log(weights) - weights * self.residuals**2, axis=1)
        of_levels = np.log(self.class_weights).sum(axis=1)
        _, of_slopes = np.linalg.slogdet(self.information)
        return (of_units - of_levels - of_slopes) / 2

    def slope_variances(self, gaps: np.ndarray) -> np.ndarray:
        """Responses x contrasts: the variance of gap . beta, for `gaps` that are responses x contrasts x columns."""
        covariances = np.linalg.inv(self.information)
        return np.sum(gaps @ covariances * gaps, axis=2)


class ClassRegression:
    """The design of the regression. `classes` has each unit's code, and `columns` is units x covariates."""

    def __init__(self, classes: np.ndarray, columns: np.ndarray) -> None:
        self.classes = classes
        n_classes = classes.max() + 1
        self._in_class = one_hot(classes, n_classes)
        """Units x classes."""

        columns = _scaled(columns)
        class_means = row_shares(self._in_class.T) @ columns
        kept, absorbed = _estimable_columns(columns, columns - class_means[classes])
        self.columns = sparse.csr_array(columns[:, kept])
        """Units x the columns whose slopes can be estimated: z."""
        self._absorbed = absorbed
        """Units x the combinations of columns that are constant in each class."""
        self.freedom = classes.size - self._in_class.shape[1] - kept.size
        """The residual degrees of freedom."""

        # With these, one product with the weights gives every response's Z'WZ, or its sums of w z by class.
        self._products = _row_products(self.columns, self.columns)
        self._class_products = _row_products(self._in_class, self.columns)

    @property
    def values_a_response(self) -> int:
        """About how many numbers a fit holds in memory for each response."""
        n_columns = self.columns.shape[1]
        return (self.classes.size + n_columns) * (1 + n_columns)

    def is_confounded(self, means: sparse.sparray, reference: np.ndarray) -> np.ndarray:
        """For each set of units: whether a covariate could explain its difference from the reference.

        That is so if they differ in a combination of columns that the classes absorb. `means` (sets x units) and
        `reference` (units) hold the weights of their means. An empty set is not confounded.
        """
        gaps = means @ self._absorbed - reference @ self._absorbed
        differs = np.any(np.abs(gaps) > _LEAST_GAP, axis=1)
        has_units = means.sum(axis=1) > 0
        return differs & has_units

    def column_sums(self, weights: np.ndarray, sets: sparse.csr_array) -> np.ndarray:
        """Responses x sets x columns: the sums of w z. `weights` is responses x units, and `sets` is units x sets."""
        sums = weights @ _row_products(sets, self.columns)
        return sums.reshape(len(weights), sets.shape[1], self.columns.shape[1])

    def fit(self, values: np.ndarray, weights: np.ndarray) -> WeightedFit:
        """Fit each row of `values` (y) with its row of `weights` (w). Both are responses x units.

        With a tilde for centring on each class's weighted mean, the slopes solve (Z~' W Z~) beta = Z' W y~. The matrix
        on the left is their information.
        """
        n_responses = len(values)
        n_columns = self.columns.shape[1]
        class_weights = weights @ self._in_class

        def centred(of_units: np.ndarray) -> np.ndarray:
            """Less the weighted mean of each unit's class."""
            class_means = (weights * of_units) @ self._in_class / class_weights
            return of_units - class_means[:, self.classes]

        # The information is Z'WZ less its part between the classes.
        class_sums = (weights @ self._class_products).reshape(*class_weights.shape, n_columns)
        class_columns = class_sums / class_weights[..., None]
        gram = (weights @ self._products).reshape(n_responses, n_columns, n_columns)
        ridge = 1 + _RIDGE * np.eye(n_columns)
        information = gram * ridge - class_sums.transpose(0, 2, 1) @ class_columns

        scores = (weights * centred(values)) @ self.columns
        slopes = np.linalg.solve(information, scores[..., None])[..., 0]
        adjusted = values - slopes @ self.columns.T
        return WeightedFit(adjusted, centred(adjusted), class_weights, class_columns, information)


def _scaled(columns: np.ndarray) -> np.ndarray:
    """Standardise the columns, except that indicators become 0 and 1. That keeps them sparse; centring would not."""
    largest = np.abs(columns).max(axis=0, initial=0)
    columns = columns / np.maximum(largest, 1e-300)
    is_indicator = np.all((columns == 0) | (columns == 1), axis=0)
    standardised = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
    return np.where(is_indicator, columns, standardised)


def _estimable_columns(columns: np.ndarray, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose columns that are independent within classes, by a pivoted QR decomposition of the `centred` ones.

    Returns their indices, and what is left of every column after its fit on them. That is constant in each class.
    """
    if columns.size == 0:
        return np.empty(0, dtype=int), columns
    triangle, order = linalg.qr(centred, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _LEAST_PIVOT)
    kept = order[:rank]
    coefficients = np.linalg.lstsq(centred[:, kept], centred, rcond=None)[0]
    return kept, columns - columns[:, kept] @ coefficients


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The row-wise Kronecker product: row u holds left[u, j] right[u, k], in the column j * (width of right) + k."""
    n_rows, left_width = left.shape
    right_width = right.shape[1]
    entries = left.tocoo()
    # One copy of a row of `right` for each entry in that row of `left`.
    partners = sparse.coo_array(right[entries.row])
    entry = partners.row
    rows = entries.row[entry]
    columns = entries.col[entry].astype(np.int64) * right_width + partners.col
    products = entries.data[entry] * partners.data
    return sparse.csr_array((products, (rows, columns)), (n_rows, left_width * right_width))
