"""GLM fits of many responses on one large design, in one to three passes over its rows.

A Poisson or logistic score is X'y less a smooth function of the covariates, summed over the rows. A few thousand
weighted rows, the *sketch*, give that sum to about four digits, and the Hessian to about three. So the fit on the
sketch is nearly the maximum, and each pass over all the rows gains several digits more.

1. The rows are an importance sample. Its weights are calibrated, as in surveys (Deville and Sarndal 1992), so that it
   has the whole design's low moments.
2. A response enters a Poisson or logistic fit only through X'y. So the sketch is fitted to a stand-in with those sums.
3. Newton steps then take the gradient from all the rows, and the Hessian from the sketch.

A response for which any of this fails is fitted on all the rows, by `models.glm`. A step's *decrement* is its squared
length in standard errors.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.fits import glm as kernels
from pyspacrt.kernels.fits.glm_sweep import Model
from pyspacrt.models.design import Design, group_slices
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import (
    NO_OFFSET,
    dispersion_of,
    finished_fit,
    fit_coefficients,
    fit_sorted_coefficients,
    fitted_means,
)

# The sample
_LEAST_ROWS = 2048
_ROWS_A_CONSTRAINT = 6
"""Each moment that is matched constrains the weights, and needs about so many rows."""
_LEAST_SAVING = 8
"""The design must have this many times the sketch's rows."""
_MOST_COLUMNS_FOR_CUBES = 8
"""More covariates have too many third moments to match."""
_MOST_COLUMNS = 24
"""More have too many second moments, and get no sketch."""
_INVERSE_GOLDEN_RATIO = 0.6180339887498949

# Its calibration
_RELATIVE_RIDGE = 1e-9
_LEAST_RIDGE = 1e-12
"""The ridge copes with moments that repeat others, as an indicator's square does."""
_LEAST_FACTOR = 0.02
"""Calibration leaves each row at least this share of its sampling weight, so that none is negative."""

# The fits
_STAND_IN_RIDGE = 1e-9
"""It keeps a stand-in's equations solvable for a response that is all zero."""
_EVENTS_A_SLOPE = 10
"""With fewer events for each coefficient, a fit may be near separation, which only all the rows can tell."""
_LARGEST_PROPORTION = 0.5
"""A binary response must be rarer than this in every group, or it is fitted on all the rows."""
_LARGEST_SINGLE = 1e30
"""A mean is capped at this when it is stored in single precision."""
_CLOSE = 2e-3
"""A last step of this decrement is 0.045 standard errors long, and leaves about a hundredth of that."""
_CLOSE_A_COUNT = 1e-9
"""A last step's decrement must also be under this times the squared total count. Saddlepoints that few events decide
are ill-conditioned, and need the closer fit."""
_CLOSE_FOR_DISPERSION = 4e-6
"""A dispersion is estimated once the decrement is under this times the total count. The means are then within 0.2% of
the Poisson fit's, which adds this much to the dispersion."""


class Sample(NamedTuple):
    """A weighted sample of a design's sorted rows."""

    rows: np.ndarray
    """Rising, and so by group."""
    copies: np.ndarray
    """How many rows each stands for: the inverse of its chance of being taken."""
    bounds: np.ndarray
    """Group g has the sampled rows from `bounds[g]` to `bounds[g + 1]`."""


class _Sums(NamedTuple):
    """X'y for several responses: the sufficient statistics of a Poisson or logistic fit."""

    totals: np.ndarray
    """Responses x groups."""
    products: np.ndarray
    """Responses x covariates."""


def sample_rows(design: Design, total: int, least_a_group: int) -> Sample:
    """About `total` rows, shared among the groups by their sizes, with about `least_a_group` or more from each.

    Rows with outlying covariates weigh most in any fit, so they are taken more often. Within a group a row's chance is
    proportional to (1 + d)^3/2, where d is the mean square of its covariates. No random numbers are used.
    """
    width = max(len(design.columns), 1)
    mean_square = np.einsum("ij,ij->j", design.columns, design.columns) / width
    importance = (1 + mean_square) * np.sqrt(1 + mean_square)
    rows = []
    copies = []
    bounds = [0]
    for start, stop in pairwise(design.bounds.tolist()):
        size = stop - start
        wanted = max(least_a_group, total * size / design.n)
        if wanted >= size:
            chances = np.ones(size)
        else:
            in_group = importance[start:stop]
            chances = np.minimum(wanted * in_group / in_group.sum(), 1)
        # The fractional parts of the golden ratio's multiples spread evenly, whatever the order of the rows.
        draws = np.modf(np.arange(size) * _INVERSE_GOLDEN_RATIO)[0]
        taken = np.flatnonzero(draws < chances)
        rows.append(start + taken)
        copies.append(1 / chances[taken])
        bounds.append(bounds[-1] + taken.size)
    return Sample(np.concatenate(rows), np.concatenate(copies), np.array(bounds))


def _moments(columns: np.ndarray, bounds: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """The sums that a sketch must match, in one vector. `columns` is covariates x rows, and `copies` their weights.

    They are each group's size, and its sum of each covariate; and then, over all the rows, the sums of the products of
    two covariates and (if those are few) of three.
    """
    width, n = columns.shape
    group_starts = bounds[:-1]
    weighted = columns * copies
    sizes = np.add.reduceat(np.broadcast_to(copies, n), group_starts)
    group_sums = np.add.reduceat(weighted, group_starts, axis=1)
    parts = [sizes, group_sums.ravel()]
    for j in range(width):
        # Each product is taken once, with its first covariate j.
        later = columns[j:]
        parts.append(later @ weighted[j])
        if width <= _MOST_COLUMNS_FOR_CUBES:
            cubes = (later * weighted[j]) @ later.T
            parts.append(cubes[np.triu_indices(len(later))])
    return np.concatenate(parts)


def _monomials(columns: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Moments x rows: each row's part in `_moments`, in the same order. Only a sketch is small enough for this."""
    width, n = columns.shape
    indicators = np.repeat(np.eye(bounds.size - 1), np.diff(bounds), axis=1)
    within_groups = columns[:, None] * indicators  # covariates x groups x rows
    parts = [indicators, within_groups.reshape(-1, n)]
    for j in range(width):
        later = columns[j:]
        parts.append(later * columns[j])
        if width <= _MOST_COLUMNS_FOR_CUBES:
            second, third = np.triu_indices(len(later))
            parts.append(columns[j] * later[second] * later[third])
    return np.vstack(parts)


def _calibrated_copies(design: Design, sample: Sample, sampled_columns: np.ndarray) -> np.ndarray:
    """The sample's weights, changed as little as possible (in chi-square distance) to give the design's moments.

    With the sampling weights d and the rows' monomials M, they are d (1 + M' lambda), where lambda solves
    M diag(d) M' lambda = (the design's moments) - M d.
    """
    monomials = _monomials(sampled_columns, sample.bounds)
    gram = (monomials * sample.copies) @ monomials.T
    gaps = _moments(design.columns, design.bounds, 1.0) - monomials @ sample.copies
    ridge = np.diag(_RELATIVE_RIDGE * np.diag(gram) + _LEAST_RIDGE)
    multipliers = np.linalg.solve(gram + ridge, gaps)
    factors = 1 + multipliers @ monomials
    return sample.copies * np.maximum(factors, _LEAST_FACTOR)


def _close_enough(totals: np.ndarray) -> np.ndarray:
    """The decrement under which a step is the last, for responses with these totals."""
    return np.minimum(_CLOSE, _CLOSE_A_COUNT * totals**2)


class Sketch:
    """Rows of a sorted design, weighted to have its moments.

    Responses are given as responses x sorted rows, and coefficients are as `kernels.fits.glm` lays them out.
    """

    def __init__(self, design: Design, sample: Sample) -> None:
        self._whole = design
        columns = np.ascontiguousarray(design.columns[:, sample.rows])
        self._design = Design(columns, sample.bounds, order=None, dropped=())
        """The sampled rows, on the whole design's basis, so that coefficients mean the same in both."""
        self._copies = _calibrated_copies(design, sample, columns)
        """Their weights."""
        weighted = columns * self._copies
        grams = [weighted[:, rows] @ columns[:, rows].T for rows in group_slices(sample.bounds)]
        self._grams = np.array(grams)
        """Groups x covariates x covariates: the weighted Gram matrix of each group's sampled rows."""

    @classmethod
    def of(cls, design: Design) -> "Sketch | None":
        """A sketch with enough rows for its moments, or None where it would save nothing."""
        width = len(design.columns)
        constraints_a_group = 1 + width
        least_a_group = _ROWS_A_CONSTRAINT * constraints_a_group
        total = max(_LEAST_ROWS, _ROWS_A_CONSTRAINT * width**2)
        rows = max(total, least_a_group * design.groups)

        saves_enough = design.n >= _LEAST_SAVING * rows
        has_few_groups = design.groups * constraints_a_group <= _LEAST_ROWS / 2
        if not (saves_enough and has_few_groups and 0 < width <= _MOST_COLUMNS):
            return None
        return cls(design, sample_rows(design, total, least_a_group))

    def _sums(self, y: np.ndarray) -> _Sums:
        """X'y over all the rows, added up in single precision."""
        whole = self._whole
        ones = np.ones(whole.n, np.float32)
        totals = np.column_stack([y[:, rows] @ ones[rows] for rows in group_slices(whole.bounds)])
        products = (whole.arrays.rough @ y.T).T
        return _Sums(totals.astype(float), products.astype(float))

    def _stand_ins(self, group_means: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Responses x sampled rows: made-up responses whose weighted X'y is that of the real ones.

        In group g, one is m_g (1 + slopes' x), where m_g is the real response's mean there. The covariates are centred
        in each group, so that has the right totals. It has the right `products` if sum_g m_g Gram_g slopes equals them.
        """
        sketch = self._design
        ridge = _STAND_IN_RIDGE * np.eye(len(sketch.columns))
        grams = np.tensordot(group_means, self._grams, 1) + ridge
        slopes = np.linalg.solve(grams, products[..., None])[..., 0]
        means_by_row = np.repeat(group_means, np.diff(sketch.bounds), axis=1)
        return means_by_row * (1 + slopes @ sketch.columns)

    def _first_fits(self, sums: _Sums, logistic: bool) -> tuple[np.ndarray, np.ndarray]:
        """Logistic or Poisson coefficients on the sketch, and which of those can be used."""
        whole = self._whole
        group_means = sums.totals / np.diff(whole.bounds)
        stand_ins = self._stand_ins(group_means, sums.products)

        least_events = _EVENTS_A_SLOPE * (1 + len(whole.columns))
        is_usable = sums.totals.sum(axis=1) >= least_events
        if logistic:
            is_usable &= (group_means < _LARGEST_PROPORTION).all(axis=1)

        beta = np.zeros((len(group_means), whole.rank + 1))
        tried = np.flatnonzero(is_usable)
        beta[tried], failed = fit_coefficients(self._design, stand_ins[tried], logistic, copies=self._copies)
        is_usable[tried] = ~failed
        has_separated = beta[:, -1] != 0
        return beta, is_usable & ~has_separated

    def _polished(
        self, y: np.ndarray, logistic: bool, etas: np.ndarray, enough: np.ndarray, beta: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """Improve the `chosen` rows of `beta` in place, by passes over all the rows. Returns which have converged.

        For each response, `etas` has its dispersion, `enough` the decrement of a last step, and `chosen` a flag.
        """
        # With the means for responses, the Hessian is the expected one, which has no noise of the sample's.
        means = np.empty((len(y), self._design.n), np.float32)
        fitted_means(self._design, logistic, NO_OFFSET, beta, means)
        model = Model(logistic, etas, NO_OFFSET, self._copies)
        pending = chosen.copy()
        kernels.polish(self._whole.arrays, y, self._design.arrays, means, model, enough, beta, pending)
        return chosen & ~pending

    def fit_indicators(self, targets: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Logistic fits of binary responses, each given as the rising list of the rows in which it is 1.

        As `fit_coefficients`, it returns the coefficients and which of the fits failed.
        """
        whole = self._whole
        x = np.zeros((len(targets), whole.n), np.float32)
        totals = []
        products = []
        for response, rows in zip(x, targets, strict=True):
            response[rows] = 1
            ones_before_group = np.searchsorted(rows, whole.bounds)
            totals.append(np.diff(ones_before_group))
            products.append(whole.columns[:, rows].sum(axis=1))
        sums = _Sums(np.array(totals, dtype=float), np.array(products))

        beta, is_usable = self._first_fits(sums, logistic=True)
        enough = _close_enough(sums.totals.sum(axis=1))
        no_dispersion = np.zeros(len(x))
        failed = ~self._polished(x, logistic=True, etas=no_dispersion, enough=enough, beta=beta, chosen=is_usable)

        again = np.flatnonzero(failed)
        if again.size:
            beta[again], failed[again] = fit_coefficients(whole, x[again].astype(float), logistic=True)
        return beta, failed

    def _poisson_fits(self, y: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Poisson fits that are close enough to estimate a dispersion from. It fills in their `means`.

        Returns the coefficients, which of them can be used, and each response's total count (at least 1).
        """
        observed = self._sums(y)
        beta, is_usable = self._first_fits(observed, logistic=False)
        fitted_means(self._whole, False, NO_OFFSET, beta, means)
        fitted = self._sums(means)

        # The gradient is X'y - X'mean. For the decrement, the information is taken as diagonal: a group's count for
        # its intercept, and the total count for each slope.
        total = np.maximum(observed.totals.sum(axis=1), 1)
        intercept_scores = observed.totals - fitted.totals
        slope_scores = observed.products - fitted.products
        decrements = np.sum(intercept_scores**2 / np.maximum(observed.totals, 1), axis=1)
        decrements += np.sum(slope_scores**2, axis=1) / total

        enough = _CLOSE_FOR_DISPERSION * total
        is_far = is_usable & ~(decrements < enough)
        if is_far.any():
            no_dispersion = np.zeros(len(y))
            converged = self._polished(y, logistic=False, etas=no_dispersion, enough=enough, beta=beta, chosen=is_far)
            is_usable &= ~is_far | converged
            fitted_means(self._whole, False, NO_OFFSET, beta, means)
        return beta, is_usable, total

    def fit_counts(self, y: np.ndarray, dispersion: str | float, means: np.ndarray) -> tuple[list[Fit], np.ndarray]:
        """Negative-binomial fits and their coefficients, for a "two_step" or a known dispersion.

        It is `fit_sorted_coefficients` in single precision, which y and `means` both have. `means` is filled in.
        """
        whole = self._whole
        family = "negative_binomial"
        beta, is_usable, totals = self._poisson_fits(y, means)
        etas = np.zeros(len(y))
        for r in np.flatnonzero(is_usable).tolist():
            etas[r] = dispersion_of(y[r], means[r], dispersion)
        enough = _close_enough(totals)
        is_usable = self._polished(y, logistic=False, etas=etas, enough=enough, beta=beta, chosen=is_usable)
        fitted_means(whole, False, NO_OFFSET, beta, means)

        fits = []
        for r in range(len(y)):
            if is_usable[r]:
                fit = finished_fit(whole, family, y[r], means[r], beta[r], etas[r], converged=True)
            else:
                # This response is fitted anew on all the rows, in double precision.
                counts = y[r, None].astype(float)
                (fit,), coefficients = fit_sorted_coefficients(whole, counts, family, NO_OFFSET, dispersion)
                beta[r] = coefficients[0]
                means[r] = np.minimum(fit.mean, _LARGEST_SINGLE)
            fits.append(fit)
        return fits, beta
