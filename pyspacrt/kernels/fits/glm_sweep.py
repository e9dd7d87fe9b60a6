"""One pass over a design: the gradient X'r and the Hessian X'WX of a few responses' log-likelihoods.

Reading the design is the main cost, so the responses (the rows of `y`) take each stretch of it in turn while it is in
the cache. No response's arithmetic depends on the others.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import same_precision_exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors
from pyspacrt.kernels.vectors import dot

CHUNK = 1024
INFINITE = 1e6
"""The intercept of a group whose responses are all 0 (negative) or all 1."""
LARGEST_PREDICTOR = 200.0
"""A wild covariate can send a negative binomial's mean this far; its variance must stay finite."""


class KernelDesign(NamedTuple):
    """Rows are sorted into groups that each have an intercept. A group then costs the Hessian nothing."""

    columns: np.ndarray
    """The other covariates x rows: centred within groups, and orthogonal with mean square 1."""
    bounds: np.ndarray
    """Group g has the rows from `bounds[g]` to `bounds[g + 1]`."""
    rough: np.ndarray
    """`columns` in single precision, which serves all but the last steps."""


class Model(NamedTuple):
    logistic: bool
    """Otherwise the link is the logarithm."""
    dispersions: np.ndarray
    """One a response; 0 is Poisson."""
    offset: np.ndarray
    """One a row, or empty."""
    copies: np.ndarray
    """How many rows each row stands for; empty for one each."""


class Hessian(NamedTuple):
    """In three blocks, each with a first axis for the responses."""

    diagonal: np.ndarray
    """Of the intercepts: groups."""
    cross: np.ndarray
    """Groups x slopes."""
    square: np.ndarray
    """Of the slopes, with two spare rows and columns. A sweep leaves a Cholesky factor here."""


@leaf_kernel
def _three(columns: np.ndarray, j: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loops take three columns at once, since loads and stores are their limit. The last column pads."""
    last = columns.shape[0] - 1
    stop = start + size
    return (columns[j, start:stop], columns[min(j + 1, last), start:stop], columns[min(j + 2, last), start:stop])


@leaf_kernel
def linear_predictor(
    columns: np.ndarray, start: int, intercept: float, slopes: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
    """out = intercept + offset + slopes @ columns, for as many rows from `start` on as `out` has."""
    real = out.dtype.type
    if offset.size:
        part = offset[start : start + out.size]
        for i in range(out.size):
            out[i] = intercept + part[i]
    else:
        for i in range(out.size):
            out[i] = intercept
    for j in range(0, slopes.size, 3):
        x0, x1, x2 = _three(columns, j, start, out.size)
        b0 = real(slopes[j])
        b1 = real(slopes[j + 1] if j + 1 < slopes.size else 0.0)
        b2 = real(slopes[j + 2] if j + 2 < slopes.size else 0.0)
        for i in range(out.size):
            out[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i]


@leaf_kernel
def _scores(
    y: np.ndarray, logistic: bool, dispersion: float, residual: np.ndarray, weight: np.ndarray
) -> tuple[float, float]:
    """Turn the linear predictor in `residual` into score residuals and observed weights, and sum both."""
    use_wide_vectors()
    real = residual.dtype.type
    score = real(0)
    information = real(0)
    one = real(1)
    eta = real(dispersion)
    if logistic:
        for i in range(y.size):
            odds = same_precision_exp(-abs(residual[i]))
            likely = one / (one + odds)
            unlikely = odds * likely
            r = real(y[i]) - unlikely if residual[i] < real(0) else (real(y[i]) - one) + unlikely
            residual[i], weight[i] = r, likely * unlikely
            score += r
            information += likely * unlikely
    elif dispersion == 0:
        for i in range(y.size):
            mean = same_precision_exp(residual[i])
            residual[i], weight[i] = real(y[i]) - mean, mean
            score += real(y[i]) - mean
            information += mean
    else:
        for i in range(y.size):
            mean = same_precision_exp(min(residual[i], real(LARGEST_PREDICTOR)))
            shrink = one / (one + eta * mean)
            r = (real(y[i]) - mean) * shrink
            w = mean * shrink * shrink * (one + eta * real(y[i]))
            residual[i], weight[i] = r, w
            score += r
            information += w
    return score, information


@leaf_kernel
def _scaled_total(values: np.ndarray, factors: np.ndarray) -> float:
    """Multiply in place, and sum."""
    total = 0.0
    for i in range(values.size):
        values[i] *= factors[i]
        total += values[i]
    return total


@leaf_kernel
def add_products(columns: np.ndarray, start: int, values: np.ndarray, out: np.ndarray) -> None:
    """out += columns @ values, for as many rows from `start` on as there are values."""
    for j in range(0, out.size, 3):
        x0, x1, x2 = _three(columns, j, start, values.size)
        s0 = s1 = s2 = values.dtype.type(0)
        for i in range(values.size):
            s0 += values[i] * x0[i]
            s1 += values[i] * x1[i]
            s2 += values[i] * x2[i]
        out[j] += s0
        if j + 1 < out.size:
            out[j + 1] += s1
        if j + 2 < out.size:
            out[j + 2] += s2


@leaf_kernel
def _add_hessian(columns: np.ndarray, start: int, weight: np.ndarray, out: np.ndarray) -> None:
    """The lower triangle, in 3 x 3 tiles. `out` has two spare rows and columns for the overhang."""
    for j in range(0, columns.shape[0], 3):
        x0, x1, x2 = _three(columns, j, start, weight.size)
        for k in range(0, j + 1, 3):
            y0, y1, y2 = _three(columns, k, start, weight.size)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = weight.dtype.type(0)
            for i in range(weight.size):
                w0 = weight[i] * x0[i]
                w1 = weight[i] * x1[i]
                w2 = weight[i] * x2[i]
                s00 += w0 * y0[i]
                s01 += w0 * y1[i]
                s02 += w0 * y2[i]
                s10 += w1 * y0[i]
                s11 += w1 * y1[i]
                s12 += w1 * y2[i]
                s20 += w2 * y0[i]
                s21 += w2 * y1[i]
                s22 += w2 * y2[i]
            for m, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
                out[j + m // 3, k + m % 3] += total


@kernel
def sweep(
    columns: np.ndarray,
    bounds: np.ndarray,
    y: np.ndarray,
    model: Model,
    beta: np.ndarray,
    gradient: np.ndarray,
    hessian: Hessian,
    chosen: np.ndarray,
    renew: np.ndarray,
) -> None:
    """For the `chosen` responses, the gradient and, where `renew`, the factorised Hessian, in the columns' precision.

    y is responses x rows, and `gradient` is responses x (groups + slopes). `beta` is as `kernels.fits.glm` lays it out.
    """
    logistic, dispersions, offset, copies = model
    diagonal, cross, square = hessian
    groups = bounds.size - 1
    chunk = CHUNK * 8 // columns.itemsize
    residuals = np.empty(chunk, columns.dtype)
    weights = np.empty(chunk, columns.dtype)
    for r in chosen:
        gradient[r].fill(0.0)
        if renew[r]:
            diagonal[r].fill(0.0)
            cross[r].fill(0.0)
            square[r].fill(0.0)
    for g in range(groups if chosen.size else 0):
        for start in range(bounds[g], bounds[g + 1], chunk):
            size = min(chunk, bounds[g + 1] - start)
            residual, weight = residuals[:size], weights[:size]
            for r in chosen:
                if abs(beta[r, g]) == INFINITE:
                    continue
                linear_predictor(columns, start, beta[r, g], beta[r, groups:-1], offset, residual)
                score, information = _scores(y[r, start : start + size], logistic, dispersions[r], residual, weight)
                if copies.size:
                    score = _scaled_total(residual, copies[start : start + size])
                    information = _scaled_total(weight, copies[start : start + size])
                gradient[r, g] += score
                add_products(columns, start, residual, gradient[r, groups:])
                if renew[r]:
                    diagonal[r, g] += information
                    add_products(columns, start, weight, cross[r, g])
                    _add_hessian(columns, start, weight, square[r])
    for r in chosen:
        if renew[r]:
            _factorise(diagonal[r], cross[r], square[r])


@kernel
def _factorise(diagonal: np.ndarray, cross: np.ndarray, square: np.ndarray) -> None:
    """Eliminate the intercepts, and leave the Cholesky factor of what remains in `square`."""
    width = cross.shape[1]
    largest = 1e-280
    for j in range(width):
        largest = max(largest, square[j, j])
    for g in range(diagonal.size):
        diagonal[g] = max(diagonal[g], 1e-280)
        for j in range(width):
            for k in range(j + 1):
                square[j, k] -= cross[g, j] / diagonal[g] * cross[g, k]
    for j in range(width):
        for k in range(j + 1):
            value = square[j, k]
            for m in range(k):
                value -= square[j, m] * square[k, m]
            # Separation makes the Hessian singular; the floor damps those directions.
            if j == k:
                square[j, k] = math.sqrt(max(value, 0.0) + 1e-14 * largest)
            else:
                square[j, k] = value / square[k, k]


@kernel
def newton_step(hessian: Hessian, response: int, gradient: np.ndarray, step: np.ndarray) -> None:
    """Solve H step = gradient for one response: the slopes by their Cholesky factor, and then the intercepts."""
    diagonal = hessian.diagonal[response]
    cross = hessian.cross[response]
    square = hessian.square[response]
    groups, width = cross.shape
    slopes = step[groups:]
    for j in range(width):
        value = gradient[groups + j]
        for g in range(groups):
            value -= cross[g, j] * gradient[g] / diagonal[g]
        for m in range(j):
            value -= square[j, m] * slopes[m]
        slopes[j] = value / square[j, j]
    for j in range(width - 1, -1, -1):
        for m in range(j + 1, width):
            slopes[j] -= square[m, j] * slopes[m]
        slopes[j] /= square[j, j]
    for g in range(groups):
        step[g] = (gradient[g] - dot(cross[g], slopes)) / diagonal[g]
