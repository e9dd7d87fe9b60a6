"""Logistic, Poisson and negative-binomial regression by Newton's method, for a few responses at once.

y is responses x rows. A response's row of `beta` holds the groups' intercepts, then the slopes, and last the distance
from the boundary within which a mean is on it: 0 unless the fit separated.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import same_precision_exp
from pyspacrt.kernels.fits.glm_sweep import (
    CHUNK,
    INFINITE,
    LARGEST_PREDICTOR,
    Hessian,
    KernelDesign,
    Model,
    add_products,
    linear_predictor,
    newton_step,
    sweep,
)
from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors
from pyspacrt.kernels.vectors import dot, total_of

_ROUGH, _EXACT, _DONE = np.arange(3)
"""A fit's stages: in single precision, in double, and finished."""
_DECREMENT, _TRUST = range(2)
"""A fit's state: its last accepted Newton decrement, and the longest step that it may take."""
_ROUGH_ABOVE = 1.0
"""After a Newton decrement this large, the next step is not the last."""
_MOST_POLISHES = 7
"""More passes would cost as much as a fit without a sketch."""
_ROUGH_SNAP, _FINE_SNAP = 1e-8, 1e-30
"""How near the boundary separated rows are when Newton's method stops, and after `_go_to_the_limit`."""


@kernel
def _start_intercepts(bounds: np.ndarray, y: np.ndarray, logistic: bool, offset: np.ndarray, beta: np.ndarray) -> float:
    """From the group means. Returns the information at those."""
    information = 0.0
    for g in range(bounds.size - 1):
        size = bounds[g + 1] - bounds[g]
        mean = total_of(y[bounds[g] : bounds[g + 1]]) / size
        if mean == 0 or (logistic and mean == 1):
            beta[g] = INFINITE if mean else -INFINITE
            continue
        beta[g] = math.log(mean / (1 - mean) if logistic else mean)
        information += size * mean * (1 - mean if logistic else 1.0)
        if offset.size:
            part = offset[bounds[g] : bounds[g + 1]]
            centre = total_of(part) / size
            exposure = 0.0
            for i in range(size):
                exposure += math.exp(min(part[i] - centre, 300.0)) / size
            beta[g] -= centre + (0.0 if logistic else math.log(exposure))
    return information


@kernel
def start_values(design: KernelDesign, y: np.ndarray, model: Model) -> np.ndarray:
    """The coefficients that would be exact if the covariates were normal."""
    columns, bounds, _ = design
    logistic, _, offset, _ = model
    groups = bounds.size - 1
    beta = np.zeros((y.shape[0], groups + columns.shape[0] + 1))
    for start in range(0, 0 if offset.size else y.shape[1], 4 * CHUNK):
        for r in range(y.shape[0]):
            add_products(columns, start, y[r, start : start + 4 * CHUNK], beta[r, groups:-1])
    for r in range(y.shape[0]):
        information = _start_intercepts(bounds, y[r], logistic, offset, beta[r])
        slopes = beta[r, groups:-1]
        # Skewed covariates make that guess overshoot, so it is kept small enough to be safe.
        scale = 1 / max(math.sqrt(dot(slopes, slopes)) / 1.2, information) if information else 0.0
        for j in range(slopes.size):
            slopes[j] *= scale
        for g in range(groups):
            if abs(beta[r, g]) != INFINITE:
                # The slopes spread the predictor, and the intercept moves to keep the group's mean.
                direction = math.tanh(beta[r, g] / 2) if logistic else -1.0
                beta[r, g] += dot(slopes, slopes) / 2 * direction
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
    """Take the step, or half of the last one back. Returns whether the fit is done, and needs a new Hessian."""
    previous = state[_DECREMENT]
    trust = state[_TRUST]
    decrement = dot(gradient, step)
    # Along a line the likelihood is concave, so a slope that is still positive proves a gain.
    is_still_rising = dot(gradient, taken) >= 0 and decrement < np.inf
    if not (decrement < previous or is_still_rising):
        for j in range(step.size):
            # Before any step was taken, it is the starting slopes that are halved.
            taken[j] = taken[j] / 2 if iteration else (beta[j] / 2 if j >= groups else 0.0)
            beta[j] -= taken[j]
        state[_TRUST] = max(trust / 4, 1.0)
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
    state[_DECREMENT] = max(decrement, 1e-9 if is_rough else 0.0)
    state[_TRUST] = 2 * trust if shrink < 1 else trust
    return False, length > 0.02 or rate > 1e-3


@kernel
def _go_to_the_limit(
    design: KernelDesign, logistic: bool, offset: np.ndarray, step: np.ndarray, beta: np.ndarray
) -> None:
    """Carry a separated fit far along its last step, which parts the separated rows from those that are just small."""
    columns, bounds, _ = design
    groups = bounds.size - 1
    predictor = np.empty(columns.shape[1])
    change = np.empty(columns.shape[1])
    for g in range(groups):
        rows = slice(bounds[g], bounds[g + 1])
        linear_predictor(columns, bounds[g], beta[g], beta[groups:-1], offset, predictor[rows])
        linear_predictor(columns, bounds[g], step[g], step[groups:], offset[:0], change[rows])
    slowest = pull = drift = 0.0
    for i in range(predictor.size):
        sign = 1.0 if logistic and predictor[i] > 0 else -1.0
        depth, outward = sign * predictor[i], sign * change[i]
        if depth < -math.log(_ROUGH_SNAP):
            drift = max(drift, abs(outward))
        elif math.exp(-depth) * outward * outward > pull:
            pull = math.exp(-depth) * outward * outward
            slowest = outward
    if 70 * drift < 1e-7 * slowest:
        for j in range(step.size):
            beta[j] += 70 / slowest * step[j] if abs(beta[j]) != INFINITE else 0.0
        beta[-1] = _FINE_SNAP


@kernel
def _listed(flags: np.ndarray, wanted: int) -> np.ndarray:
    """Where `flags` is `wanted`."""
    found = np.empty(flags.size, np.int64)
    count = 0
    for r in range(flags.size):
        found[count] = r
        count += flags[r] == wanted
    return found[:count]


@kernel
def _no_hessian(count: int, groups: int, width: int) -> Hessian:
    diagonal, cross = np.zeros((count, groups)), np.zeros((count, groups, width))
    return Hessian(diagonal, cross, np.zeros((count, width + 2, width + 2)))


@kernel
def newton(design: KernelDesign, y: np.ndarray, model: Model, beta: np.ndarray, pending: np.ndarray) -> None:
    """Improve the `pending` fits in place, and clear their flags once within about 3e-8 standard errors."""
    columns, bounds, rough = design
    count = y.shape[0]
    groups = bounds.size - 1
    width = columns.shape[0]
    hessian = _no_hessian(count, groups, width)
    gradient = np.zeros((count, groups + width))
    taken = np.zeros((count, groups + width))
    step = np.zeros(groups + width)
    state = np.zeros((count, 2))
    renew = pending.copy()
    stage = np.empty(count, np.int64)
    for r in range(count):
        state[r, _DECREMENT] = np.inf
        state[r, _TRUST] = 3.0
        stage[r] = _ROUGH if pending[r] else _DONE
    for iteration in range(400):
        sweep(rough, bounds, y, model, beta, gradient, hessian, _listed(stage, _ROUGH), renew)
        sweep(columns, bounds, y, model, beta, gradient, hessian, _listed(stage, _EXACT), renew)
        for r in range(count):
            if pending[r]:
                newton_step(hessian, r, gradient[r], step)
                was_separated = beta[r, -1]
                done, renew[r] = _advance(
                    iteration, groups, stage[r] == _ROUGH, gradient[r], step, taken[r], state[r], beta[r]
                )
                pending[r] = not done
                if was_separated:
                    beta[r, -1] = was_separated
                elif beta[r, -1]:
                    _go_to_the_limit(design, model.logistic, model.offset, step, beta[r])
                if done or iteration == 3 or state[r, _DECREMENT] < _ROUGH_ABOVE:
                    stage[r] = _DONE if done else _EXACT
        if _listed(stage, _DONE).size == count:
            return


@kernel
def polish(
    design: KernelDesign,
    y: np.ndarray,
    sketch: KernelDesign,
    sketch_y: np.ndarray,
    sketch_model: Model,
    enough: np.ndarray,
    beta: np.ndarray,
    pending: np.ndarray,
) -> None:
    """Newton's method from near the maximum, with the gradient of all the rows and the Hessian of a sketch of them.

    A fit's flag is cleared after a step whose decrement is under `enough`. One that does not close in fast keeps it.
    """
    count, groups, width = y.shape[0], design.bounds.size - 1, design.columns.shape[0]
    hessian = _no_hessian(count, groups, width)
    gradient = np.zeros((count, groups + width))
    step = np.zeros(groups + width)
    model = Model(sketch_model.logistic, sketch_model.dispersions, sketch_model.offset, sketch_model.copies[:0])
    previous = np.full(count, np.inf)
    is_moving = pending.astype(np.int64)
    never = np.zeros(count, np.bool_)
    for _ in range(_MOST_POLISHES):
        chosen = _listed(is_moving, 1)
        sweep(sketch.rough, sketch.bounds, sketch_y, sketch_model, beta, gradient, hessian, chosen, pending)
        sweep(design.rough, design.bounds, y, model, beta, gradient, hessian, chosen, never)
        for r in chosen:
            newton_step(hessian, r, gradient[r], step)
            decrement = dot(gradient[r], step)
            for j in range(step.size):
                beta[r, j] += step[j]
            pending[r] = not decrement < enough[r]
            is_moving[r] = pending[r] and decrement < previous[r] / 4
            previous[r] = decrement


@kernel
def fill_means(
    columns: np.ndarray, bounds: np.ndarray, logistic: bool, offset: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (responses x rows) with the inverse link of each response's linear predictor, in its precision."""
    groups = bounds.size - 1
    for g in range(groups):
        for start in range(bounds[g], bounds[g + 1], CHUNK):
            for r in range(beta.shape[0]):
                part = out[r, start : min(start + CHUNK, bounds[g + 1])]
                linear_predictor(columns, start, beta[r, g], beta[r, groups:-1], offset, part)
                _inverse_link(part, logistic, beta[r, -1])


@leaf_kernel
def _inverse_link(values: np.ndarray, logistic: bool, snap: float) -> None:
    """In place. Means within `snap` of the boundary are put on it."""
    use_wide_vectors()
    real = values.dtype.type
    zero, one = real(0), real(1)
    # In single precision, exp ends at e^-40 and not at 0.
    least = real(max(snap, 1e-17) if values.itemsize == 4 else snap)
    if logistic:
        for i in range(values.size):
            odds = same_precision_exp(values[i])
            p = odds / (one + odds)
            values[i] = zero if p < least else (one if p > one - least else p)
    else:
        for i in range(values.size):
            mean = same_precision_exp(min(values[i], real(LARGEST_PREDICTOR)))
            values[i] = zero if mean < least else mean
