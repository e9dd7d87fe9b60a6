"""One pass over a design: the gradient X'r and the Hessian X'WX of a few responses' log-likelihoods.

"Hessian" here means minus the second derivative, the observed information. A row's score residual r and its weight w
are those of a GLM (McCullagh and Nelder 1989), where eta is the dispersion:

    logistic             r = y - mean                       w = mean (1 - mean)
    Poisson              r = y - mean                       w = mean
    negative binomial    r = (y - mean) / (1 + eta mean)    w = mean (1 + eta y) / (1 + eta mean)^2

X has an indicator for each group of rows, and then numeric columns. So X'WX = [[D, C], [C', S]], where D is diagonal.
A Newton step eliminates the intercepts, and needs the Cholesky factor only of the Schur complement S - C' D^-1 C.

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
"""A stretch has this many rows in double precision, which are few enough to stay in the cache."""
INFINITE = 1e6
"""The intercept of a group whose responses are all 0 (negative) or all 1."""
LARGEST_PREDICTOR = 200.0
"""An outlying covariate can send a negative binomial's log mean this far; its variance must stay finite."""
_CHUNK_BYTES = 8 * CHUNK
_AT_ONCE = 3
"""Loops take three columns at once, since loads and stores are their limit. They are written out for that number."""
_LEAST_INFORMATION = 1e-280
"""The information is at least this, which keeps a group, or a whole model, without any from dividing by zero."""
_RIDGE = 1e-14
"""This share of the largest diagonal entry of S is added to each squared pivot. Separation makes the Hessian singular,
and this damps the steps in those directions."""


class KernelDesign(NamedTuple):
    """Rows are sorted into groups that each have an intercept. A group then costs the Hessian nothing."""

    columns: np.ndarray
    """The other covariates x rows: centred within groups, and orthogonal with mean square 1."""
    bounds: np.ndarray
    """Group g has the rows from `bounds[g]` to `bounds[g + 1]`."""
    rough: np.ndarray
    """`columns` in single precision, which serves all but the last steps."""


class Model(NamedTuple):
    """The GLM of a few responses, apart from its design."""

    logistic: bool
    """Otherwise the link is the logarithm."""
    dispersions: np.ndarray
    """Each response's eta in Var = mean (1 + eta mean); 0 is Poisson."""
    offset: np.ndarray
    """One a row, or empty."""
    copies: np.ndarray
    """Case weights: how many rows each row stands for. Empty for one each."""


class Hessian(NamedTuple):
    """In three blocks, each with a first axis for the responses."""

    diagonal: np.ndarray
    """D, of the intercepts: groups."""
    cross: np.ndarray
    """C: groups x slopes."""
    square: np.ndarray
    """S, of the slopes, with two spare rows and columns. A sweep leaves the Cholesky factor in its lower triangle."""


@leaf_kernel
def _three(columns: np.ndarray, j: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns j, j + 1 and j + 2, for `size` rows from `start` on. The last column stands in for any past the end."""
    last = columns.shape[0] - 1
    stop = start + size
    first = columns[j, start:stop]
    second = columns[min(j + 1, last), start:stop]
    third = columns[min(j + 2, last), start:stop]
    return first, second, third


@leaf_kernel
def linear_predictor(
    columns: np.ndarray, start: int, intercept: float, slopes: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
    """out = intercept + offset + slopes @ columns, for as many rows from `start` on as `out` has.

    `columns` is covariates x rows. `offset` has an entry for each of those rows, or is empty. The rows must all be in
    one group, whose intercept is given.
    """
    real = out.dtype.type
    if offset.size:
        part = offset[start : start + out.size]
        for i in range(out.size):
            out[i] = intercept + part[i]
    else:
        for i in range(out.size):
            out[i] = intercept
    for j in range(0, slopes.size, _AT_ONCE):
        x0, x1, x2 = _three(columns, j, start, out.size)
        # A column that only stands in gets the slope 0.
        b0 = real(slopes[j])
        b1 = real(slopes[j + 1] if j + 1 < slopes.size else 0.0)
        b2 = real(slopes[j + 2] if j + 2 < slopes.size else 0.0)
        for i in range(out.size):
            out[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i]


@leaf_kernel
def _scores(
    y: np.ndarray, logistic: bool, dispersion: float, residual: np.ndarray, weight: np.ndarray
) -> tuple[float, float]:
    """Replace the linear predictors in `residual` by the score residuals r, and fill `weight` with w.

    The module's docstring has both formulas. Returns the sums of r and of w, which are the score and the information
    of the rows' intercept.
    """
    use_wide_vectors()
    real = residual.dtype.type
    score = real(0)
    information = real(0)
    one = real(1)
    eta = real(dispersion)
    if logistic:
        for i in range(y.size):
            # Working with the less likely outcome keeps the digits of a chance near 1, and cannot overflow.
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
            predictor = min(residual[i], real(LARGEST_PREDICTOR))
            mean = same_precision_exp(predictor)
            shrink = one / (one + eta * mean)
            count = real(y[i])
            r = (count - mean) * shrink
            w = mean * shrink * shrink * (one + eta * count)
            residual[i] = r
            weight[i] = w
            score += r
            information += w
    return score, information


@leaf_kernel
def _scaled_total(values: np.ndarray, factors: np.ndarray) -> float:
    """Multiply the values by the factors, in place, and return their new sum."""
    total = 0.0
    for i in range(values.size):
        values[i] *= factors[i]
        total += values[i]
    return total


@leaf_kernel
def add_products(columns: np.ndarray, start: int, values: np.ndarray, out: np.ndarray) -> None:
    """out += columns @ values, for as many rows from `start` on as there are values.

    `columns` is covariates x rows, and `out` has an entry for each covariate. A stretch is summed in the precision of
    `values`, and only its total is added to `out`.
    """
    for j in range(0, out.size, _AT_ONCE):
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
    """out[j, k] += sum_i weight_i x_ij x_ik, for as many rows from `start` on as there are weights.

    It fills the lower triangle, in 3 x 3 tiles whose nine sums stay in registers. `out` has two spare rows and columns
    for the overhang.
    """
    for j in range(0, columns.shape[0], _AT_ONCE):
        x0, x1, x2 = _three(columns, j, start, weight.size)
        for k in range(0, j + 1, _AT_ONCE):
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
            tile = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
            for m, total in enumerate(tile):
                out[j + m // _AT_ONCE, k + m % _AT_ONCE] += total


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
    """Fill in the gradient at `beta` and, where wanted, the factorised Hessian, in the columns' precision.

    `columns` and `bounds` are a `KernelDesign`'s. y is responses x rows, and `gradient` is responses x (groups +
    slopes). `beta` is as `kernels.fits.glm` lays it out. `chosen` lists the responses to sweep. `renew` has a flag for
    every response, which says whether its Hessian is wanted; otherwise its old one stays.
    """
    logistic, dispersions, offset, copies = model
    diagonal, cross, square = hessian
    groups = bounds.size - 1
    if chosen.size == 0:
        return
    chunk = _CHUNK_BYTES // columns.itemsize
    residuals = np.empty(chunk, columns.dtype)
    weights = np.empty(chunk, columns.dtype)
    for r in chosen:
        gradient[r].fill(0.0)
        if renew[r]:
            diagonal[r].fill(0.0)
            cross[r].fill(0.0)
            square[r].fill(0.0)

    for g in range(groups):
        for start in range(bounds[g], bounds[g + 1], chunk):
            size = min(chunk, bounds[g + 1] - start)
            stop = start + size
            residual = residuals[:size]
            weight = weights[:size]
            for r in chosen:
                intercept = beta[r, g]
                if abs(intercept) == INFINITE:
                    # The group is fitted exactly, so its residuals and weights are 0.
                    continue
                linear_predictor(columns, start, intercept, beta[r, groups:-1], offset, residual)
                score, information = _scores(y[r, start:stop], logistic, dispersions[r], residual, weight)
                if copies.size:
                    score = _scaled_total(residual, copies[start:stop])
                    information = _scaled_total(weight, copies[start:stop])
                # X'r: the group's entry, and then the slopes'.
                gradient[r, g] += score
                add_products(columns, start, residual, gradient[r, groups:])
                if renew[r]:
                    # X'WX: the blocks D, C and S.
                    diagonal[r, g] += information
                    add_products(columns, start, weight, cross[r, g])
                    _add_hessian(columns, start, weight, square[r])

    for r in chosen:
        if renew[r]:
            _factorise(diagonal[r], cross[r], square[r])


@kernel
def _factorise(diagonal: np.ndarray, cross: np.ndarray, square: np.ndarray) -> None:
    """Replace one response's S, in `square`, by the lower triangular L with L L' = S - C' D^-1 C."""
    width = cross.shape[1]
    largest = _LEAST_INFORMATION
    for j in range(width):
        largest = max(largest, square[j, j])

    # The Schur complement, which eliminates the intercepts.
    for g in range(diagonal.size):
        diagonal[g] = max(diagonal[g], _LEAST_INFORMATION)
        for j in range(width):
            for k in range(j + 1):
                square[j, k] -= cross[g, j] / diagonal[g] * cross[g, k]

    # Cholesky's algorithm, row by row.
    for j in range(width):
        for k in range(j + 1):
            value = square[j, k]
            for m in range(k):
                value -= square[j, m] * square[k, m]
            if j == k:
                square[j, k] = math.sqrt(max(value, 0.0) + _RIDGE * largest)
            else:
                square[j, k] = value / square[k, k]


@kernel
def newton_step(hessian: Hessian, response: int, gradient: np.ndarray, step: np.ndarray) -> None:
    """Solve H step = gradient for one response, and fill `step`.

    With the gradient's part u for the intercepts and v for the slopes,

        L L' slopes = v - C' D^-1 u,    and then    intercepts = D^-1 (u - C slopes).
    """
    diagonal = hessian.diagonal[response]
    cross = hessian.cross[response]
    square = hessian.square[response]
    groups, width = cross.shape
    slopes = step[groups:]

    # Forward substitution with L.
    for j in range(width):
        value = gradient[groups + j]
        for g in range(groups):
            value -= cross[g, j] * gradient[g] / diagonal[g]
        for m in range(j):
            value -= square[j, m] * slopes[m]
        slopes[j] = value / square[j, j]

    # Back substitution with L'.
    for j in range(width - 1, -1, -1):
        for m in range(j + 1, width):
            slopes[j] -= square[m, j] * slopes[m]
        slopes[j] /= square[j, j]

    for g in range(groups):
        step[g] = (gradient[g] - dot(cross[g], slopes)) / diagonal[g]
