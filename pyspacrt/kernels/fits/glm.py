"""Logistic, Poisson and negative-binomial regression by Newton's method, for a few responses at once.

With the gradient g and the information H from `glm_sweep`, a step is H^-1 g. Its *decrement* g' H^-1 g is its squared
length in standard errors (Boyd and Vandenberghe 2004). The likelihood itself is never evaluated: the decrement, and
the slope along the last step, tell whether that step gained. A trust region limits each step's length.

Under separation (Albert and Anderson 1984) the maximum lies at infinity. The fit is then the limit, in which the
separated rows' means are exactly on the boundary: 0, or 1 in a logistic model.

y is responses x rows. A response's row of `beta` holds the groups' intercepts, then the slopes, and last the *snap*:
the distance from the boundary within which a mean is put on it. That is 0 unless the fit separated.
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

# Starting values
_LARGEST_CENTRED_OFFSET = 300.0
"""An offset's distance above its group's mean is capped at this, which keeps the mean of exp(offset) finite."""
_LONGEST_START = 1.2
"""The vector of starting slopes is at most this long, since skewed covariates make that guess overshoot."""
_START_CHUNK = 4 * CHUNK

# Steps
_MOST_ITERATIONS = 400
_FIRST_TRUST = 3.0
_LEAST_TRUST = 1.0
_TRUST_CUT = 4
"""A step that fails divides the trust radius by this. A good one that the radius cut short doubles it."""
_ROUGH_ABOVE = 1.0
"""After a Newton decrement this large, the next step is not the last, so single precision will do for it."""
_LAST_ROUGH_ITERATION = 3
_ROUGH_NOISE = 1e-9
"""A decrement in single precision counts as at least this."""
_SHORT_STEP = 0.02
_FAST_RATE = 1e-3
"""The Hessian is reused after a `_SHORT_STEP` whose decrement was at most this share of the one before."""

# Convergence
_CLOSE = 1e-6
_CONVERGED = 1e-15
"""A fit is done after a `_CLOSE` decrement, if at the same rate of fall the next would be under this."""
_STALLED = 1e-10
_STALLED_FROM_ITERATION = 15
"""From here on a `_STALLED` decrement is enough. A separated fit converges only linearly."""
_MOST_POLISHES = 7
"""`polish` takes at most this many passes, since more would cost as much as a fit without a sketch."""
_LEAST_POLISH_FALL = 4
"""Each pass of `polish` must divide the decrement by this."""

# Separation
_FLAT = 1e-8
"""A fit has separated if the information along its last step, decrement / length^2, is under this."""
_ROUGH_SNAP = 1e-8
"""Separated rows are within this of the boundary when Newton's method stops."""
_FINE_SNAP = 1e-30
"""They are within this of it after `_go_to_the_limit`."""
_PUSH = 70
"""That function moves their linear predictors this far, since exp(-70) is under `_FINE_SNAP`."""
_LARGEST_DRIFT = 1e-7
"""It may move the predictor of any other row by at most this, so that their fit is not spoiled."""
_SINGLE_SNAP = 1e-17
"""The snap is at least this in single precision, where exp ends at e^-40 and not at 0."""


@kernel
def _start_intercepts(bounds: np.ndarray, y: np.ndarray, logistic: bool, offset: np.ndarray, beta: np.ndarray) -> float:
    """Set one response's intercepts to the link of its groups' means. Returns the total information at those means.

    With an offset, a log-linear intercept loses log mean exp(offset), which is exact. A logistic one loses the mean
    offset.
    """
    information = 0.0
    for g in range(bounds.size - 1):
        start = bounds[g]
        stop = bounds[g + 1]
        size = stop - start
        mean = total_of(y[start:stop]) / size
        if mean == 0:
            beta[g] = -INFINITE
            continue
        if logistic and mean == 1:
            beta[g] = INFINITE
            continue

        if logistic:
            beta[g] = math.log(mean / (1 - mean))
            information += size * mean * (1 - mean)
        else:
            beta[g] = math.log(mean)
            information += size * mean

        if offset.size:
            group_offset = offset[start:stop]
            centre = total_of(group_offset) / size
            exposure = 0.0
            for i in range(size):
                centred = min(group_offset[i] - centre, _LARGEST_CENTRED_OFFSET)
                exposure += math.exp(centred) / size
            beta[g] -= centre if logistic else centre + math.log(exposure)
    return information


@kernel
def start_values(design: KernelDesign, y: np.ndarray, model: Model) -> np.ndarray:
    """Starting coefficients, as responses x (groups + slopes + 1).

    The slopes are X'y / I, where I is the information at the groups' means. They would be exact in a log-linear model
    if the covariates were normal. With an offset they start at 0. Case weights are ignored.
    """
    columns = design.columns
    groups = design.bounds.size - 1
    responses, n = y.shape
    beta = np.zeros((responses, groups + columns.shape[0] + 1))
    if model.offset.size == 0:
        for start in range(0, n, _START_CHUNK):
            stop = start + _START_CHUNK
            for r in range(responses):
                add_products(columns, start, y[r, start:stop], beta[r, groups:-1])

    for r in range(responses):
        information = _start_intercepts(design.bounds, y[r], model.logistic, model.offset, beta[r])
        slopes = beta[r, groups:-1]
        scale = 0.0
        if information:
            length = math.sqrt(dot(slopes, slopes))
            scale = 1 / max(length / _LONGEST_START, information)
        for j in range(slopes.size):
            slopes[j] *= scale

        # The slopes give the predictor a variance v, and each intercept moves to keep its group's mean p. To second
        # order that takes -v / 2 under the log link, and (2 p - 1) v / 2 under the logit.
        variance = dot(slopes, slopes)
        for g in range(groups):
            if abs(beta[r, g]) != INFINITE:
                direction = math.tanh(beta[r, g] / 2) if model.logistic else -1.0
                beta[r, g] += variance / 2 * direction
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
    """Take one response's Newton step, or half of the last one back if that failed.

    `gradient` and `step` are those at `beta`, and `is_rough` says that they came from single precision. `taken` is
    the last step. `taken`, `state` and `beta` are updated. Returns whether the fit is done, and whether it needs a new
    Hessian.
    """
    previous = state[_DECREMENT]
    trust = state[_TRUST]
    decrement = dot(gradient, step)

    # Along a line the likelihood is concave, so a slope that is still positive proves a gain.
    is_still_rising = dot(gradient, taken) >= 0 and decrement < np.inf
    if not (decrement < previous or is_still_rising):
        for j in range(step.size):
            if iteration > 0:
                taken[j] = taken[j] / 2
            else:
                # Before any step was taken, it is the starting slopes that are halved.
                taken[j] = beta[j] / 2 if j >= groups else 0.0
            beta[j] -= taken[j]
        state[_TRUST] = max(trust / _TRUST_CUT, _LEAST_TRUST)
        return False, True

    # The columns are orthogonal with mean square 1, so this length bounds the predictor's root mean square change.
    largest_intercept_step = 0.0
    for g in range(groups):
        largest_intercept_step = max(largest_intercept_step, abs(step[g]))
    slope_steps = step[groups:]
    length = math.sqrt(dot(slope_steps, slope_steps)) + largest_intercept_step
    shrink = min(1.0, trust / length) if length > 0 else 1.0
    for j in range(step.size):
        taken[j] = shrink * step[j]
        beta[j] += taken[j]

    # The next decrement is forecast from the rate at which this one fell. The first has no rate.
    rate = decrement / previous if previous < np.inf else 0.0
    next_decrement = decrement * rate if rate else decrement
    # A small rough decrement is mostly rounding: no proof of arrival, and no bar for the next one.
    has_converged = decrement < _CLOSE and next_decrement < _CONVERGED and not is_rough
    has_stalled = decrement < _STALLED and iteration >= _STALLED_FROM_ITERATION
    if has_converged or has_stalled:
        # A long step that gains nothing runs along a direction of separation.
        if decrement < _FLAT * length * length:
            beta[-1] = _ROUGH_SNAP
        return True, False

    state[_DECREMENT] = max(decrement, _ROUGH_NOISE if is_rough else 0.0)
    if shrink < 1:
        state[_TRUST] = 2 * trust
    needs_hessian = length > _SHORT_STEP or rate > _FAST_RATE
    return False, needs_hessian


@kernel
def _go_to_the_limit(
    design: KernelDesign, logistic: bool, offset: np.ndarray, step: np.ndarray, beta: np.ndarray
) -> None:
    """Carry a separated fit far along its last step, which parts the separated rows from those that are just small.

    That step points in the direction of separation: it moves the separated rows towards the boundary, and no others.
    If it would move the others too, or bring a row back from the boundary, `beta` stays as it is.
    """
    columns, bounds, _ = design
    groups = bounds.size - 1
    predictor = np.empty(columns.shape[1])
    change = np.empty(columns.shape[1])
    no_offset = offset[:0]
    for g in range(groups):
        start = bounds[g]
        rows = slice(start, bounds[g + 1])
        linear_predictor(columns, start, beta[g], beta[groups:-1], offset, predictor[rows])
        linear_predictor(columns, start, step[g], step[groups:], no_offset, change[rows])

    drift = 0.0  # The step's largest change to a row that is not near the boundary.
    largest_part = 0.0  # Of the decrement, among the rows that are near it.
    speed = 0.0  # How far the step takes the row with that part towards the boundary.
    room = np.inf  # How many steps would bring back the first of those rows.
    edge = -math.log(_ROUGH_SNAP)
    for i in range(predictor.size):
        sign = 1.0 if logistic and predictor[i] > 0 else -1.0
        # Near the boundary, a mean's distance from it and its weight are both about exp(-depth).
        depth = sign * predictor[i]
        outward = sign * change[i]
        if depth < edge:
            drift = max(drift, abs(outward))
        else:
            part_of_decrement = math.exp(-depth) * outward * outward
            if part_of_decrement > largest_part:
                largest_part = part_of_decrement
                speed = outward
            if outward < 0:
                room = min(room, (edge - depth) / outward)

    # _PUSH / speed more steps move that row by _PUSH, and any row of the interior by at most _PUSH drift / speed.
    if _PUSH * drift < _LARGEST_DRIFT * speed and room * speed > _PUSH:
        for j in range(step.size):
            if abs(beta[j]) != INFINITE:
                beta[j] += _PUSH / speed * step[j]
        beta[-1] = _FINE_SNAP


@kernel
def _listed(flags: np.ndarray, wanted: int) -> np.ndarray:
    """`np.flatnonzero(flags == wanted)`"""
    found = np.empty(flags.size, np.int64)
    count = 0
    for r in range(flags.size):
        found[count] = r
        count += flags[r] == wanted
    return found[:count]


@kernel
def _zero_hessian(responses: int, groups: int, width: int) -> Hessian:
    """Space for the Hessians of models with so many intercepts, and `width` slopes."""
    diagonal = np.zeros((responses, groups))
    cross = np.zeros((responses, groups, width))
    square = np.zeros((responses, width + 2, width + 2))
    return Hessian(diagonal, cross, square)


@kernel
def newton(design: KernelDesign, y: np.ndarray, model: Model, beta: np.ndarray, pending: np.ndarray) -> None:
    """Improve the `pending` fits in place, and clear their flags once within about 3e-8 standard errors.

    `pending` has a flag for each response. One that is still set on return marks a fit that did not converge. A fit's
    first steps are in single precision, and its last in double.
    """
    columns, bounds, rough = design
    responses = y.shape[0]
    groups = bounds.size - 1
    width = columns.shape[0]
    hessian = _zero_hessian(responses, groups, width)
    gradient = np.zeros((responses, groups + width))
    taken = np.zeros((responses, groups + width))
    step = np.zeros(groups + width)
    state = np.zeros((responses, 2))
    needs_hessian = pending.copy()
    stage = np.empty(responses, np.int64)
    for r in range(responses):
        state[r, _DECREMENT] = np.inf
        state[r, _TRUST] = _FIRST_TRUST
        stage[r] = _ROUGH if pending[r] else _DONE

    for iteration in range(_MOST_ITERATIONS):
        sweep(rough, bounds, y, model, beta, gradient, hessian, _listed(stage, _ROUGH), needs_hessian)
        sweep(columns, bounds, y, model, beta, gradient, hessian, _listed(stage, _EXACT), needs_hessian)
        for r in range(responses):
            if not pending[r]:
                continue
            newton_step(hessian, r, gradient[r], step)
            earlier_snap = beta[r, -1]
            is_rough = stage[r] == _ROUGH
            is_done, needs_hessian[r] = _advance(
                iteration, groups, is_rough, gradient[r], step, taken[r], state[r], beta[r]
            )
            pending[r] = not is_done

            if earlier_snap:
                # This refits a model that had already separated, and it keeps that snap.
                beta[r, -1] = earlier_snap
            elif beta[r, -1]:
                _go_to_the_limit(design, model.logistic, model.offset, step, beta[r])

            if is_done:
                stage[r] = _DONE
            elif iteration == _LAST_ROUGH_ITERATION or state[r, _DECREMENT] < _ROUGH_ABOVE:
                stage[r] = _EXACT
        if _listed(stage, _DONE).size == responses:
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

    The sketch is a weighted subsample (`models.sketch`), whose weights are the `copies` of `sketch_model`. Every sweep
    is in single precision. A fit's `pending` flag is cleared after a step whose decrement is under its entry of
    `enough`. One that does not close in fast is given up, and keeps its flag.
    """
    responses = y.shape[0]
    groups = design.bounds.size - 1
    width = design.columns.shape[0]
    hessian = _zero_hessian(responses, groups, width)
    gradient = np.zeros((responses, groups + width))
    step = np.zeros(groups + width)
    one_each = sketch_model.copies[:0]
    model = Model(sketch_model.logistic, sketch_model.dispersions, sketch_model.offset, one_each)
    previous = np.full(responses, np.inf)
    is_moving = pending.astype(np.int64)
    no_hessians = np.zeros(responses, np.bool_)

    for _ in range(_MOST_POLISHES):
        chosen = _listed(is_moving, 1)
        # The second sweep replaces the sketch's gradient, and leaves its Hessian.
        sweep(sketch.rough, sketch.bounds, sketch_y, sketch_model, beta, gradient, hessian, chosen, pending)
        sweep(design.rough, design.bounds, y, model, beta, gradient, hessian, chosen, no_hessians)
        for r in chosen:
            newton_step(hessian, r, gradient[r], step)
            decrement = dot(gradient[r], step)
            for j in range(step.size):
                beta[r, j] += step[j]
            pending[r] = not decrement < enough[r]
            is_moving[r] = pending[r] and decrement < previous[r] / _LEAST_POLISH_FALL
            previous[r] = decrement


@kernel
def fill_means(
    columns: np.ndarray, bounds: np.ndarray, logistic: bool, offset: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (responses x rows) with the inverse link of each response's linear predictor, in its precision.

    `columns` and `bounds` are a `KernelDesign`'s. The responses take each chunk of rows in turn, while it is in cache.
    """
    groups = bounds.size - 1
    for g in range(groups):
        group_end = bounds[g + 1]
        for start in range(bounds[g], group_end, CHUNK):
            stop = min(start + CHUNK, group_end)
            for r in range(beta.shape[0]):
                part = out[r, start:stop]
                linear_predictor(columns, start, beta[r, g], beta[r, groups:-1], offset, part)
                snap = beta[r, -1]
                _inverse_link(part, logistic, snap)


@leaf_kernel
def _inverse_link(values: np.ndarray, logistic: bool, snap: float) -> None:
    """Turn linear predictors into means, in place. Means within `snap` of the boundary are put on it."""
    use_wide_vectors()
    real = values.dtype.type
    zero = real(0)
    one = real(1)
    is_single = values.itemsize == 4
    least = real(max(snap, _SINGLE_SNAP) if is_single else snap)
    if logistic:
        for i in range(values.size):
            odds = same_precision_exp(values[i])
            p = odds / (one + odds)
            snapped_up = one if p > one - least else p
            values[i] = zero if p < least else snapped_up
    else:
        for i in range(values.size):
            predictor = min(values[i], real(LARGEST_PREDICTOR))
            mean = same_precision_exp(predictor)
            values[i] = zero if mean < least else mean
