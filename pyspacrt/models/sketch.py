"""Fits of many responses on one large design, in one to three passes over its rows.

A Poisson or logistic score is Z'y less a smooth function of the covariates, summed over the rows. A few thousand
weighted rows, the *sketch*, give that sum to about four digits, and the Hessian to about three. So the fit on the
sketch is nearly the maximum, and each pass over all the rows gains several digits more.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits import glm as kernels
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.kernels.fits.glm_sweep import Model
from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import NO_OFFSET, finished_fit, fit_coefficients, fit_sorted_coefficients, fitted_means

_ROWS = 2048
_ROWS_A_CONSTRAINT = 6
_LEAST_SAVING = 8
"""The design must have this many times the sketch's rows."""
_MOST_FOR_CUBES, _MOST_COLUMNS = 8, 24
"""Beyond these, the covariates have too many third moments to match, and then too many second ones."""
_EVENTS_A_SLOPE = 10
"""With fewer, a fit may be near separation, which only all the rows can tell."""
_LARGEST_SINGLE = 1e30
_CLOSE = 2e-3
"""A last step of this decrement is 0.045 standard errors long, and leaves about a hundredth of that."""
_CLOSE_A_COUNT = 1e-9
"""Times the squared total. Saddlepoints that few events decide are ill-conditioned, and need the closer fit."""
_CLOSE_FOR_DISPERSION = 4e-6
"""The means are within 0.2% of the Poisson fit's, which adds this much to the dispersion."""


class Sample(NamedTuple):
    rows: np.ndarray
    """Rising, and so by group."""
    copies: np.ndarray
    """How many rows each stands for."""
    bounds: np.ndarray


def sample_rows(design: Design, total: int, least_a_group: int) -> Sample:
    """About `total` rows. Those with outlying covariates weigh most in any fit, so they are taken more often."""
    distance = np.einsum("ij,ij->j", design.columns, design.columns) / max(len(design.columns), 1)
    importance = (1 + distance) * np.sqrt(1 + distance)
    rows, copies = [], []
    for start, stop in pairwise(design.bounds.tolist()):
        size = stop - start
        wanted = max(least_a_group, total * size / design.n)
        in_group = importance[start:stop]
        chances = np.ones(size) if wanted >= size else np.minimum(wanted * in_group / in_group.sum(), 1)
        # The golden ratio spreads the draws evenly, whatever the order of the rows.
        draws = np.modf(np.arange(size) * 0.6180339887498949)[0]
        taken = np.flatnonzero(draws < chances)
        rows.append(start + taken)
        copies.append(1 / chances[taken])
    return Sample(np.concatenate(rows), np.concatenate(copies), np.cumsum([0, *map(len, rows)]))


def _moments(columns: np.ndarray, bounds: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """Each group's size and sums; and over all the rows, the sums of the products of two covariates and of three."""
    weighted = columns * copies
    sizes = np.add.reduceat(np.broadcast_to(copies, columns.shape[1]), bounds[:-1])
    parts = [sizes, np.add.reduceat(weighted, bounds[:-1], axis=1).ravel()]
    for j in range(len(columns)):
        parts.append(columns[j:] @ weighted[j])
        if len(columns) <= _MOST_FOR_CUBES:
            cubes = (columns[j:] * weighted[j]) @ columns[j:].T
            parts.append(cubes[np.triu_indices(len(cubes))])
    return np.concatenate(parts)


def _monomials(columns: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Moments x rows: each row's part in `_moments`."""
    groups = np.repeat(np.eye(bounds.size - 1), np.diff(bounds), axis=1)
    parts = [groups, (columns[:, None] * groups).reshape(-1, columns.shape[1])]
    for j in range(len(columns)):
        parts.append(columns[j:] * columns[j])
        if len(columns) <= _MOST_FOR_CUBES:
            second, third = np.triu_indices(len(columns) - j)
            parts.append(columns[j] * columns[j + second] * columns[j + third])
    return np.vstack(parts)


def _close_enough(totals: np.ndarray) -> np.ndarray:
    """The decrement of a last step, for responses with these totals."""
    return np.minimum(_CLOSE, _CLOSE_A_COUNT * totals**2)


class Sketch:
    """Rows of a sorted design, weighted to have its moments."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self._whole = design
        self._rows = sample.rows
        columns = np.ascontiguousarray(design.columns[:, sample.rows])
        self._design = Design(columns, sample.bounds, None, ())
        monomials = _monomials(columns, sample.bounds)
        gram = (monomials * sample.copies) @ monomials.T
        gaps = _moments(design.columns, design.bounds, 1.0) - monomials @ sample.copies
        # The least change in the weights that closes those gaps (calibration, as in surveys). The ridge copes with
        # moments that repeat others, as an indicator's square does.
        ridge = np.diag(1e-9 * np.diag(gram) + 1e-12)
        factors = 1 + np.linalg.solve(gram + ridge, gaps) @ monomials
        self._copies = sample.copies * np.maximum(factors, 0.02)
        weighted = columns * self._copies
        groups = map(slice, sample.bounds[:-1], sample.bounds[1:])
        self._grams = np.array([weighted[:, rows] @ columns[:, rows].T for rows in groups])

    @classmethod
    def of(cls, design: Design) -> "Sketch | None":
        """None where it would save nothing."""
        width, groups = len(design.columns), design.bounds.size - 1
        least = _ROWS_A_CONSTRAINT * (1 + width)
        total = max(_ROWS, _ROWS_A_CONSTRAINT * width**2)
        rows = max(total, least * groups)
        constraints = groups * (1 + width)
        if design.n < _LEAST_SAVING * rows or constraints > _ROWS / 2 or not 0 < width <= _MOST_COLUMNS:
            return None
        return cls(design, sample_rows(design, total, least))

    def _sums(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each response, over each group and times each covariate."""
        bounds, ones = self._whole.bounds, np.ones(self._whole.n, np.float32)
        groups = map(slice, bounds, bounds[1:])
        totals = np.column_stack([y[:, rows] @ ones[rows] for rows in groups])
        products = (self._whole.arrays.rough @ y.T).T
        return totals.astype(float), products.astype(float)

    def _first_fits(self, totals: np.ndarray, products: np.ndarray, logistic: bool) -> tuple[np.ndarray, np.ndarray]:
        """From the responses' `_sums`: their coefficients on the sketch, and which of those can be used."""
        whole, sketch = self._whole, self._design
        means = totals / np.diff(whole.bounds)
        # These stand-ins for the responses have the same sums over each group and each covariate.
        grams = np.tensordot(means, self._grams, 1) + 1e-9 * np.eye(len(whole.columns))
        slopes = np.linalg.solve(grams, products[..., None])[..., 0]
        stand_ins = np.repeat(means, np.diff(sketch.bounds), axis=1) * (1 + slopes @ sketch.columns)
        is_usable = totals.sum(axis=1) >= _EVENTS_A_SLOPE * (1 + len(whole.columns))
        is_usable &= (means < 0.5).all(axis=1) | (not logistic)
        beta = np.zeros((len(totals), whole.rank + 1))
        beta[is_usable], failed = fit_coefficients(sketch, stand_ins[is_usable], logistic, copies=self._copies)
        is_usable[is_usable] = ~failed
        return beta, is_usable & (beta[:, -1] == 0)

    def _polished(
        self, y: np.ndarray, logistic: bool, etas: np.ndarray, enough: np.ndarray, beta: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """Improve the `chosen` rows of `beta` in place. Returns which of them have converged."""
        # With the means for responses, the Hessian is the expected one, which has no noise of the sample's.
        means = np.empty((len(y), self._design.n), np.float32)
        fitted_means(self._design, logistic, NO_OFFSET, beta, means)
        model, pending = Model(logistic, etas, NO_OFFSET, self._copies), chosen.copy()
        kernels.polish(self._whole.arrays, y, self._design.arrays, means, model, enough, beta, pending)
        return chosen & ~pending

    def fit_indicators(self, targets: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """As `fit_coefficients`, for logistic fits of responses that are 1 in these rows."""
        whole = self._whole
        x = np.zeros((len(targets), whole.n), np.float32)
        for response, rows in zip(x, targets, strict=True):
            response[rows] = 1
        totals = np.array([np.diff(np.searchsorted(rows, whole.bounds)) for rows in targets], dtype=float)
        products = np.array([whole.columns[:, rows].sum(axis=1) for rows in targets])
        beta, is_usable = self._first_fits(totals, products, True)
        enough = _close_enough(totals.sum(axis=1))
        failed = ~self._polished(x, True, np.zeros(len(x)), enough, beta, is_usable)
        if (again := np.flatnonzero(failed)).size:
            beta[again], failed[again] = fit_coefficients(whole, x[again].astype(float), True)
        return beta, failed

    def _poisson_fits(self, y: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_first_fits`, close enough for a dispersion; and each response's total. It also fills in the `means`."""
        totals, products = self._sums(y)
        beta, is_usable = self._first_fits(totals, products, False)
        fitted_means(self._whole, False, NO_OFFSET, beta, means)
        fitted_totals, fitted_products = self._sums(means)
        total = np.maximum(totals.sum(axis=1), 1)
        decrements = np.sum((totals - fitted_totals) ** 2 / np.maximum(totals, 1), axis=1)
        decrements += np.sum((products - fitted_products) ** 2, axis=1) / total
        enough = _CLOSE_FOR_DISPERSION * total
        if (is_far := is_usable & ~(decrements < enough)).any():
            is_usable &= ~is_far | self._polished(y, False, np.zeros(len(y)), enough, beta, is_far)
            fitted_means(self._whole, False, NO_OFFSET, beta, means)
        return beta, is_usable, total

    def fit_counts(self, y: np.ndarray, dispersion: str | float, means: np.ndarray) -> tuple[list[Fit], np.ndarray]:
        """As `fit_sorted_coefficients`, in single precision, for a "two_step" or a known dispersion."""
        whole, family = self._whole, "negative_binomial"
        beta, is_usable, totals = self._poisson_fits(y, means)
        etas = np.zeros(len(y))
        for r in np.flatnonzero(is_usable).tolist():
            etas[r] = ml_dispersion(y[r], means[r]) if isinstance(dispersion, str) else dispersion
        is_usable = self._polished(y, False, etas, _close_enough(totals), beta, is_usable)
        fitted_means(whole, False, NO_OFFSET, beta, means)
        fits = []
        for r in range(len(y)):
            if is_usable[r]:
                fits.append(finished_fit(whole, family, y[r], means[r], beta[r], etas[r], True))
                continue
            counts = y[r, None].astype(float)
            (fit,), (beta[r],) = fit_sorted_coefficients(whole, counts, family, NO_OFFSET, dispersion)
            means[r] = np.minimum(fit.mean, _LARGEST_SINGLE)
            fits.append(fit)
        return fits, beta
