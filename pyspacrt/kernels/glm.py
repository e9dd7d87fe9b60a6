"""Logistic, Poisson and negative-binomial regression by Newton's method, for a few responses at once.

Reading the design is the main cost, so the responses (the rows of `y`) take each stretch of it in turn while
it is in the cache. No response's arithmetic depends on the others.

A design is ``(columns, bounds, rough)``: rows are sorted into groups that each have an intercept, and `columns`
holds the other covariates, one a row, centred within groups and orthogonal with mean square 1. A group then
costs the Hessian nothing. `rough` is `columns` in single precision, which serves all but the last steps.
A model is ``(logistic, dispersions, offset)``; an empty offset is none. A response's coefficients are the
intercepts, then the slopes, then the distance from the boundary within which a mean is on it: 0 unless the fit
separated.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import exp, same_precision_exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel

_CHUNK = 1024
INFINITE = 1e6
"""The intercept of a group whose responses are all 0 (negative) or all 1."""
_ROUGH, _EXACT, _DONE = np.arange(3)
_ROUGH_ABOVE = 1.0
"""After a Newton decrement this large, the next step is not the last."""
_ROUGH_SNAP, _FINE_SNAP = 1e-8, 1e-30
"""How near the boundary separated rows are when Newton's method stops, and after `_go_to_the_limit`."""
_LARGEST_PREDICTOR = 200.0
"""A wild covariate can send a negative binomial's mean this far; its variance must stay finite."""


@leaf_kernel
def _three(columns: np.ndarray, j: int, start: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loops take three columns at once, since loads and stores are their limit. The last column pads."""
    last, stop = columns.shape[0] - 1, start + size
    return (columns[j, start:stop], columns[min(j + 1, last), start:stop], columns[min(j + 2, last), start:stop])


@leaf_kernel
def _predictor(
    columns: np.ndarray, start: int, intercept: float, slopes: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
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
    score, information, one, eta = real(0), real(0), real(1), real(dispersion)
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
            mean = same_precision_exp(min(residual[i], real(_LARGEST_PREDICTOR)))
            shrink = one / (one + eta * mean)
            r, w = (real(y[i]) - mean) * shrink, mean * shrink * shrink * (one + eta * real(y[i]))
            residual[i], weight[i] = r, w
            score += r
            information += w
    return score, information


@leaf_kernel
def _add_products(columns: np.ndarray, start: int, values: np.ndarray, out: np.ndarray) -> None:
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
    chosen: np.ndarray,
    renew: np.ndarray,
) -> None:
    """For the chosen responses, the gradient and, if `renew`, the factorised Hessian, in the columns' precision."""
    columns, bounds = design
    logistic, dispersions, offset = model
    diagonal, cross, square = hessian
    groups, chunk = bounds.size - 1, _CHUNK * 8 // columns.itemsize
    residuals, weights = np.empty(chunk, columns.dtype), np.empty(chunk, columns.dtype)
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
                _predictor(columns, start, beta[r, g], beta[r, groups:-1], offset, residual)
                score, information = _scores(y[r, start : start + size], logistic, dispersions[r], residual, weight)
                gradient[r, g] += score
                _add_products(columns, start, residual, gradient[r, groups:])
                if renew[r]:
                    diagonal[r, g] += information
                    _add_products(columns, start, weight, cross[r, g])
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
def _start_intercepts(bounds: np.ndarray, y: np.ndarray, logistic: bool, offset: np.ndarray, beta: np.ndarray) -> float:
    """From the group means. Returns the information at those."""
    information = 0.0
    for g in range(bounds.size - 1):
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
    return information


@kernel
def start_values(design: tuple, y: np.ndarray, model: tuple) -> np.ndarray:
    """The coefficients that would be exact if the covariates were normal."""
    columns, bounds, _ = design
    logistic, _, offset = model
    groups = bounds.size - 1
    beta = np.zeros((y.shape[0], groups + columns.shape[0] + 1))
    for start in range(0, 0 if offset.size else y.shape[1], 4 * _CHUNK):
        for r in range(y.shape[0]):
            _add_products(columns, start, y[r, start : start + 4 * _CHUNK], beta[r, groups:-1])
    for r in range(y.shape[0]):
        information, slopes = _start_intercepts(bounds, y[r], logistic, offset, beta[r]), beta[r, groups:-1]
        # Skewed covariates make that guess overshoot, so it is kept small enough to be safe.
        scale = 1 / max(math.sqrt(dot(slopes, slopes)) / 1.2, information) if information else 0.0
        for j in range(slopes.size):
            slopes[j] *= scale
        for g in range(groups):
            if abs(beta[r, g]) != INFINITE:
                beta[r, g] += dot(slopes, slopes) / 2 * (math.tanh(beta[r, g] / 2) if logistic else -1.0)
    return beta


@kernel
def _advance(
    iteration: int,
    groups: int,
    is_rough: bool,
    gradient: np.ndarray,
    step: np.ndarray,
    taken: np.ndarray,
    state: np.ndarray,
    beta: np.ndarray,
) -> tuple[bool, bool]:
    """Take the step, or half of the last one back. Returns whether the fit is done, and needs a new Hessian.

    `state` holds the last accepted Newton decrement and the longest step allowed.
    """
    previous, trust, decrement = state[0], state[1], dot(gradient, step)
    # Along a line the likelihood is concave, so a slope that is still positive proves a gain.
    if not (decrement < previous or (dot(gradient, taken) >= 0 and decrement < np.inf)):
        for j in range(step.size):
            taken[j] = taken[j] / 2 if iteration else (beta[j] / 2 if j >= groups else 0.0)
            beta[j] -= taken[j]
        state[1] = max(trust / 4, 1.0)
        return False, True
    widest = 0.0
    for g in range(groups):
        widest = max(widest, abs(step[g]))
    length = math.sqrt(dot(step[groups:], step[groups:])) + widest
    shrink = min(1.0, trust / length) if length > 0 else 1.0
    for j in range(step.size):
        taken[j] = shrink * step[j]
        beta[j] += taken[j]
    rate = decrement / previous if previous < np.inf else 0.0
    # A small rough decrement is mostly rounding: no proof of arrival, and no bar for the next one.
    is_close = decrement < 1e-6 and decrement * (rate or 1.0) < 1e-15 and not is_rough
    if is_close or (decrement < 1e-10 and iteration >= 15):
        if decrement < 1e-8 * length * length:
            beta[-1] = _ROUGH_SNAP
        return True, False
    state[0], state[1] = max(decrement, 1e-9 if is_rough else 0.0), 2 * trust if shrink < 1 else trust
    return False, length > 0.02 or rate > 1e-3


@kernel
def _go_to_the_limit(design: tuple, logistic: bool, offset: np.ndarray, step: np.ndarray, beta: np.ndarray) -> None:
    """Carry a separated fit far along its last step, which parts the separated rows from those that are just small."""
    columns, bounds, _ = design
    groups, predictor, change = bounds.size - 1, np.empty(columns.shape[1]), np.empty(columns.shape[1])
    for g in range(groups):
        rows = slice(bounds[g], bounds[g + 1])
        _predictor(columns, bounds[g], beta[g], beta[groups:-1], offset, predictor[rows])
        _predictor(columns, bounds[g], step[g], step[groups:], offset[:0], change[rows])
    slowest = pull = drift = 0.0
    for i in range(predictor.size):
        sign = 1.0 if logistic and predictor[i] > 0 else -1.0
        depth, outward = sign * predictor[i], sign * change[i]
        if depth < -math.log(_ROUGH_SNAP):
            drift = max(drift, abs(outward))
        elif math.exp(-depth) * outward * outward > pull:
            pull, slowest = math.exp(-depth) * outward * outward, outward
    if 70 * drift < 1e-7 * slowest:
        for j in range(step.size):
            beta[j] += 70 / slowest * step[j] if abs(beta[j]) != INFINITE else 0.0
        beta[-1] = _FINE_SNAP


@kernel
def _listed(flags: np.ndarray, wanted: int) -> np.ndarray:
    found, count = np.empty(flags.size, np.int64), 0
    for r in range(flags.size):
        found[count] = r
        count += flags[r] == wanted
    return found[:count]


@kernel
def newton(design: tuple, y: np.ndarray, model: tuple, beta: np.ndarray, pending: np.ndarray) -> None:
    """Improve the `pending` fits in place, and clear their flags once within about 3e-8 standard errors."""
    columns, bounds, rough = design
    count, groups, width = y.shape[0], bounds.size - 1, columns.shape[0]
    hessian = (np.zeros((count, groups)), np.zeros((count, groups, width)), np.zeros((count, width + 2, width + 2)))
    gradient = np.zeros((count, groups + width))
    taken = np.zeros((count, groups + width))
    step = np.zeros(groups + width)
    state, renew, stage = np.zeros((count, 2)), pending.copy(), np.empty(count, np.int64)
    for r in range(count):
        state[r, 0], state[r, 1], stage[r] = np.inf, 3.0, _ROUGH if pending[r] else _DONE
    for iteration in range(400):
        _sweep((rough, bounds), y, model, beta, gradient, hessian, _listed(stage, _ROUGH), renew)
        _sweep((columns, bounds), y, model, beta, gradient, hessian, _listed(stage, _EXACT), renew)
        for r in range(count):
            if pending[r]:
                _solve((hessian[0][r], hessian[1][r], hessian[2][r]), gradient[r], step)
                was_separated = beta[r, -1]
                done, renew[r] = _advance(
                    iteration, groups, stage[r] == _ROUGH, gradient[r], step, taken[r], state[r], beta[r]
                )
                pending[r] = not done
                if was_separated:
                    beta[r, -1] = was_separated
                elif beta[r, -1]:
                    _go_to_the_limit(design, model[0], model[2], step, beta[r])
                if done or iteration == 3 or state[r, 0] < _ROUGH_ABOVE:
                    stage[r] = _DONE if done else _EXACT
        if _listed(stage, _DONE).size == count:
            return


@kernel
def fitted_means(design: tuple, logistic: bool, offset: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    columns, bounds, _ = design
    groups = bounds.size - 1
    for g in range(groups):
        for start in range(bounds[g], bounds[g + 1], _CHUNK):
            for r in range(beta.shape[0]):
                part = out[r, start : min(start + _CHUNK, bounds[g + 1])]
                _predictor(columns, start, beta[r, g], beta[r, groups:-1], offset, part)
                _inverse_link(part, logistic, beta[r, -1])


@leaf_kernel
def _inverse_link(values: np.ndarray, logistic: bool, snap: float) -> None:
    use_wide_vectors()
    if logistic:
        for i in range(values.size):
            odds = exp(values[i])
            p = odds / (1 + odds)
            values[i] = 0.0 if p < snap else (1.0 if p > 1 - snap else p)
    else:
        for i in range(values.size):
            mean = exp(min(values[i], _LARGEST_PREDICTOR))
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
