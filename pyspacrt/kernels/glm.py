"""Logistic, Poisson and negative-binomial regression by Newton's method.

A design is ``(columns, bounds)``: rows are sorted into groups that each have an intercept, and `columns`
holds the other covariates, one a row, centred within groups and orthogonal with mean square 1. A group then
costs the Hessian nothing. A model is ``(logistic, dispersion, offset)``; an empty offset is none.
Coefficients are the intercepts, then the slopes, then 1 if the fit separated and 0 if not.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import inline, kernel, vector_kernel

_CHUNK = 512
INFINITE = 1e6
"""The intercept of a group whose responses are all 0 (negative) or all 1."""
_SNAP = 1e-8
"""In a separated fit, means this near the boundary are on it in the limit."""


@inline
def _three(columns: np.ndarray, j: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loops take three columns at once, since loads and stores are their limit. The last column pads."""
    last, stop = columns.shape[0] - 1, start + size
    return (
        columns[j, start:stop],
        columns[min(j + 1, last), start:stop],
        columns[min(j + 2, last), start:stop],
    )


@vector_kernel
def _predictor(
    columns: np.ndarray, start: int, intercept: float, slopes: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
    if offset.size:
        part = offset[start : start + out.size]
        for i in range(out.size):
            out[i] = intercept + part[i]
    else:
        for i in range(out.size):
            out[i] = intercept
    for j in range(0, slopes.size, 3):
        x0, x1, x2 = _three(columns, j, start, out.size)
        b0 = slopes[j]
        b1, b2 = slopes[j + 1] if j + 1 < slopes.size else 0.0, slopes[j + 2] if j + 2 < slopes.size else 0.0
        for i in range(out.size):
            out[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i]


@vector_kernel
def _scores(
    y: np.ndarray, logistic: bool, dispersion: float, residual: np.ndarray, weight: np.ndarray
) -> tuple[float, float]:
    """Turn the linear predictor in `residual` into score residuals and observed weights, and sum both."""
    score = information = 0.0
    if logistic:
        for i in range(y.size):
            odds = exp(-abs(residual[i]))
            likely = 1 / (1 + odds)
            unlikely = odds * likely
            r = y[i] - unlikely if residual[i] < 0 else (y[i] - 1) + unlikely
            residual[i], weight[i] = r, likely * unlikely
            score += r
            information += likely * unlikely
    elif dispersion == 0:
        for i in range(y.size):
            mean = exp(residual[i])
            residual[i], weight[i] = y[i] - mean, mean
            score += y[i] - mean
            information += mean
    else:
        for i in range(y.size):
            mean = exp(min(residual[i], 200.0))
            shrink = 1 / (1 + dispersion * mean)
            r, w = (y[i] - mean) * shrink, mean * shrink * shrink * (1 + dispersion * y[i])
            residual[i], weight[i] = r, w
            score += r
            information += w
    return score, information


@vector_kernel
def _add_products(columns: np.ndarray, start: int, values: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, out.size, 3):
        x0, x1, x2 = _three(columns, j, start, values.size)
        s0 = s1 = s2 = 0.0
        for i in range(values.size):
            s0 += values[i] * x0[i]
            s1 += values[i] * x1[i]
            s2 += values[i] * x2[i]
        out[j] += s0
        if j + 1 < out.size:
            out[j + 1] += s1
        if j + 2 < out.size:
            out[j + 2] += s2


@vector_kernel
def _add_hessian(columns: np.ndarray, start: int, weight: np.ndarray, out: np.ndarray) -> None:
    """The lower triangle, in 3 x 3 tiles. `out` has two spare rows and columns for the overhang."""
    for j in range(0, columns.shape[0], 3):
        x0, x1, x2 = _three(columns, j, start, weight.size)
        for k in range(0, j + 1, 3):
            y0, y1, y2 = _three(columns, k, start, weight.size)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(weight.size):
                w0, w1, w2 = weight[i] * x0[i], weight[i] * x1[i], weight[i] * x2[i]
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
def _sweep(
    design: tuple,
    y: np.ndarray,
    model: tuple,
    beta: np.ndarray,
    gradient: np.ndarray,
    hessian: tuple,
    renew: bool,
) -> None:
    """The gradient and, if `renew`, the factorised Hessian."""
    columns, bounds = design
    logistic, dispersion, offset = model
    diagonal, cross, square = hessian
    groups, width = bounds.size - 1, columns.shape[0]
    residuals, weights = np.empty(_CHUNK), np.empty(_CHUNK)
    gradient.fill(0.0)
    if renew:
        diagonal.fill(0.0)
        cross.fill(0.0)
        square.fill(0.0)
    for g in range(groups):
        for start in range(bounds[g], bounds[g + 1] if abs(beta[g]) != INFINITE else 0, _CHUNK):
            size = min(_CHUNK, bounds[g + 1] - start)
            residual, weight = residuals[:size], weights[:size]
            _predictor(columns, start, beta[g], beta[groups : groups + width], offset, residual)
            score, information = _scores(y[start : start + size], logistic, dispersion, residual, weight)
            gradient[g] += score
            _add_products(columns, start, residual, gradient[groups:])
            if renew:
                diagonal[g] += information
                _add_products(columns, start, weight, cross[g])
                _add_hessian(columns, start, weight, square)
    if renew:
        _factorise(diagonal, cross, square)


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
            square[j, k] = math.sqrt(max(value, 0.0) + 1e-14 * largest) if j == k else value / square[k, k]


@kernel
def _solve(hessian: tuple, gradient: np.ndarray, step: np.ndarray) -> None:
    diagonal, cross, square = hessian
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


@vector_kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@vector_kernel
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@kernel
def start_values(design: tuple, y: np.ndarray, model: tuple, beta: np.ndarray) -> None:
    """Group means, and the slopes that would be exact if the covariates were normal."""
    columns, bounds = design
    logistic, _, offset = model
    groups, width = bounds.size - 1, columns.shape[0]
    beta.fill(0.0)
    information, slopes = 0.0, beta[groups : groups + width]
    for g in range(groups):
        size = bounds[g + 1] - bounds[g]
        mean = _total(y[bounds[g] : bounds[g + 1]]) / size
        if mean == 0 or (logistic and mean == 1):
            beta[g] = INFINITE if mean else -INFINITE
            continue
        beta[g] = math.log(mean / (1 - mean) if logistic else mean)
        information += size * mean * (1 - mean if logistic else 1.0)
        if offset.size:
            part = offset[bounds[g] : bounds[g + 1]]
            centre, exposure = _total(part) / size, 0.0
            for i in range(size):
                exposure += math.exp(min(part[i] - centre, 300.0)) / size
            beta[g] -= centre + (0.0 if logistic else math.log(exposure))
    if offset.size or information == 0:
        return
    for start in range(0, y.size, 8 * _CHUNK):
        _add_products(columns, start, y[start : start + 8 * _CHUNK], slopes)
    # Skewed covariates make that guess overshoot, so it is kept small enough to be safe.
    spread = math.sqrt(dot(slopes, slopes)) / information
    for j in range(width):
        slopes[j] /= information * max(spread / 1.2, 1.0)
    for g in range(groups):
        if abs(beta[g]) != INFINITE:
            beta[g] += dot(slopes, slopes) / 2 * (math.tanh(beta[g] / 2) if logistic else -1.0)


@kernel
def newton(design: tuple, y: np.ndarray, model: tuple, beta: np.ndarray) -> bool:
    """Improve `beta` in place until it is within about 3e-8 standard errors of the maximum."""
    columns, bounds = design
    groups, width = bounds.size - 1, columns.shape[0]
    size = groups + width
    hessian = np.zeros(groups), np.zeros((groups, width)), np.zeros((width + 2, width + 2))
    gradient, step, taken = np.zeros(size), np.zeros(size), np.zeros(size)
    previous, renew, trust = np.inf, y.size > 0, 3.0
    for iteration in range(400):
        _sweep(design, y, model, beta, gradient, hessian, renew)
        _solve(hessian, gradient, step)
        decrement = dot(gradient, step)
        # Along a line the likelihood is concave, so a slope that is still positive proves a gain.
        if not (decrement < previous or (dot(gradient, taken) >= 0 and decrement < np.inf)):
            for j in range(size):
                taken[j] = taken[j] / 2 if iteration else (beta[j] / 2 if j >= groups else 0.0)
                beta[j] -= taken[j]
            renew, trust = True, max(trust / 4, 1.0)
            continue
        widest = 0.0
        for g in range(groups):
            widest = max(widest, abs(step[g]))
        length = math.sqrt(dot(step[groups:], step[groups:])) + widest
        shrink = min(1.0, trust / length) if length > 0 else 1.0
        for j in range(size):
            taken[j] = shrink * step[j]
            beta[j] += taken[j]
        rate = decrement / previous if previous < np.inf else 1.0
        if (decrement < 1e-10 and iteration >= 15) or (decrement < 1e-6 and decrement * rate < 1e-15):
            beta[size] = 1.0 if decrement < 1e-8 * length * length else 0.0
            return True
        renew = length > 0.02 or (iteration > 0 and rate > 1e-2) or (not renew and rate > 1e-4)
        previous, trust = decrement, 2 * trust if shrink < 1 else trust
    return False


@kernel
def fitted_means(design: tuple, model: tuple, beta: np.ndarray, out: np.ndarray) -> None:
    columns, bounds = design
    logistic, _, offset = model
    groups = bounds.size - 1
    for g in range(groups):
        for start in range(bounds[g], bounds[g + 1], _CHUNK):
            part = out[start : min(start + _CHUNK, bounds[g + 1])]
            _predictor(columns, start, beta[g], beta[groups:-1], offset, part)
            _inverse_link(part, logistic, _SNAP * beta[-1])


@vector_kernel
def _inverse_link(values: np.ndarray, logistic: bool, snap: float) -> None:
    if logistic:
        for i in range(values.size):
            odds = exp(values[i])
            p = odds / (1 + odds)
            values[i] = 0.0 if p < snap else (1.0 if p > 1 - snap else p)
    else:
        for i in range(values.size):
            mean = exp(values[i])
            values[i] = 0.0 if mean < snap else mean


@vector_kernel
def orthogonalise(columns: np.ndarray, bounds: np.ndarray, kept: np.ndarray) -> int:
    """Make `columns` a design in place, by Gram-Schmidt. Those `kept` move to the front; returns their number."""
    rank, n = 0, columns.shape[1]
    for j in range(columns.shape[0]):
        x = columns[j]
        raw = spread = left = dot(x, x)
        for repeat in range(2):
            for g in range(bounds.size - 1):
                part = x[bounds[g] : bounds[g + 1]]
                mean = _total(part) / part.size
                for i in range(part.size):
                    part[i] -= mean
            if repeat == 0:
                spread = dot(x, x)
            for k in range(rank):
                other = columns[k]
                share = dot(x, other) / n
                for i in range(n):
                    x[i] -= share * other[i]
            left = dot(x, x)
            # A second round is needed only when the first cancelled most of the column.
            if left > 1e-3 * raw:
                break
        kept[j] = left > 1e-16 * spread and left > 1e-28 * raw
        if kept[j]:
            target, scale = columns[rank], math.sqrt(n / left)
            for i in range(n):
                target[i] = x[i] * scale
            rank += 1
    return rank
