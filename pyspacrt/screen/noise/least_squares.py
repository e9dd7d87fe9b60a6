"""Weighted least squares of many responses, each with its own weights, on classes and a few further columns.

    y_u = level of u's class + z_u . beta + e_u,    Var e_u = 1 / w_u

The levels are absorbed by centring, so thousands of classes cost little.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyspacrt.screen.noise.guide_units import one_hot, row_shares


class WeightedFit(NamedTuple):
    """Each field has a row for each response."""

    adjusted: np.ndarray
    """y - z . beta, by unit."""
    residuals: np.ndarray
    class_weights: np.ndarray
    class_columns: np.ndarray
    """Classes x columns: the weighted means of z."""
    information: np.ndarray
    """Columns x columns: the inverse of beta's covariance."""

    def restricted_log_likelihood(self, weights: np.ndarray) -> np.ndarray:
        """That of REML (Patterson and Thompson 1971), less a constant."""
        of_levels = np.log(self.class_weights).sum(axis=1)
        of_slopes = np.linalg.slogdet(self.information)[1]
        return (np.sum(np.log(weights) - weights * self.residuals**2, axis=1) - of_levels - of_slopes) / 2

    def slope_variances(self, gaps: np.ndarray) -> np.ndarray:
        """The variance of gap . beta, for responses x contrasts x columns."""
        return np.sum(gaps @ np.linalg.inv(self.information) * gaps, axis=2)


class ClassRegression:
    """`classes` has each unit's code, and `columns` is units x covariates."""

    def __init__(self, classes: np.ndarray, columns: np.ndarray) -> None:
        self.classes = classes
        self._in_class = one_hot(classes, classes.max() + 1)
        # Scaling keeps indicators sparse, which centring would not.
        columns = columns / np.maximum(np.abs(columns).max(axis=0, initial=0), 1e-300)
        is_indicator = np.all((columns == 0) | (columns == 1), axis=0)
        columns = np.where(is_indicator, columns, (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300))
        centred = columns - (row_shares(self._in_class.T) @ columns)[classes]
        kept = np.empty(0, dtype=int)
        self._absorbed = columns
        """Units x the combinations of columns that are constant in each class."""
        if columns.size:
            triangle, order = linalg.qr(centred, mode="r", pivoting=True)
            kept = order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-7)]
            self._absorbed = columns - columns[:, kept] @ np.linalg.lstsq(centred[:, kept], centred, None)[0]
        self.columns = sparse.csr_array(columns[:, kept])
        self.freedom = classes.size - self._in_class.shape[1] - kept.size
        """Of the residuals."""
        self._products = _row_products(self.columns, self.columns)
        self._class_products = _row_products(self._in_class, self.columns)

    @property
    def values_a_response(self) -> int:
        """That a fit holds."""
        return (self.classes.size + self.columns.shape[1]) * (1 + self.columns.shape[1])

    def is_confounded(self, means: sparse.sparray, reference: np.ndarray) -> np.ndarray:
        """For sets x units of weights: whether a covariate could explain each set's difference from the reference."""
        gaps = means @ self._absorbed - reference @ self._absorbed
        return np.any(np.abs(gaps) > 1e-6, axis=1) & (means.sum(axis=1) > 0)

    def column_sums(self, weights: np.ndarray, sets: sparse.csr_array) -> np.ndarray:
        """Responses x sets x columns: the weighted sums of z over units x sets."""
        sums = weights @ _row_products(sets, self.columns)
        return sums.reshape(len(weights), sets.shape[1], self.columns.shape[1])

    def fit(self, values: np.ndarray, weights: np.ndarray) -> WeightedFit:
        """Both are responses x units."""
        count, width = len(values), self.columns.shape[1]
        class_weights = weights @ self._in_class

        def centred(of_units: np.ndarray) -> np.ndarray:
            return of_units - ((weights * of_units) @ self._in_class / class_weights)[:, self.classes]

        class_sums = (weights @ self._class_products).reshape(*class_weights.shape, width)
        class_columns = class_sums / class_weights[..., None]
        gram = (weights @ self._products).reshape(count, width, width)
        # The ridge is above the rounding of this difference, where a few units have nearly all the weight.
        information = gram * (1 + 1e-12 * np.eye(width)) - class_sums.transpose(0, 2, 1) @ class_columns
        scores = (weights * centred(values)) @ self.columns
        slopes = np.linalg.solve(information, scores[..., None])[..., 0]
        adjusted = values - slopes @ self.columns.T
        return WeightedFit(adjusted, centred(adjusted), class_weights, class_columns, information)


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Each row is the Kronecker product of the two matrices' rows."""
    entries = left.tocoo()
    repeated = sparse.coo_array(right[entries.row])
    rows = entries.row[repeated.row]
    columns = entries.col[repeated.row].astype(np.int64) * right.shape[1] + repeated.col
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((entries.data[repeated.row] * repeated.data, (rows, columns)), shape)
