"""Newton's method with step halving, for the small concave likelihoods of the Cox and ordinal models.

With the gradient g and the information H, a step is H^-1 g. Its decrement g' H^-1 g is its squared length in standard
errors, and twice the gain that it promises (Boyd and Vandenberghe 2004).
"""

from collections.abc import Callable

import numpy as np

from pyspacrt._checks import InputError

Likelihood = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""At a point: the log-likelihood, its gradient and the information."""

_MOST_STEPS = 100
_MOST_HALVINGS = 50
_LONGEST_STEP = 5
"""A step changes no parameter by more than this."""
_RANK_TOLERANCE = 1e-14
"""No step is taken in a direction whose information is under this share of the largest."""
_LEAST_GAIN = 1e-4
"""A step must gain this share of g' step (Armijo 1966). Steps that only held their value could cycle about the top."""
_ROUNDING = 1e-11
"""A fall in the log-likelihood by this share is taken for rounding, and does not make a step fail."""


class FitError(InputError):
    """A null model has no usable fit."""


def maximise(evaluate: Likelihood, start: np.ndarray, what: str, tolerance: float = 1e-11) -> np.ndarray:
    """The point at which a log-likelihood is largest. It stops after a step whose decrement is under `tolerance`.

    `what` names the model in the `FitError` that a failure raises.
    """
    point = start
    value, gradient, information = evaluate(point)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(value):
            break
        step = _newton_step(gradient, information)
        if gradient @ step < tolerance:
            return point + step
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)

        before = value - _ROUNDING * abs(value)
        least_slope = _LEAST_GAIN * gradient
        for _ in range(_MOST_HALVINGS):
            # A step too far may overflow, or put cutpoints out of order. Its value is then NaN, and it is halved.
            with np.errstate(all="ignore"):
                value, gradient, information = evaluate(point + step)
            if value >= before + least_slope @ step:
                break
            step /= 2
        point = point + step
    raise FitError(f"the {what} did not converge. Look for a covariate that separates the outcomes, and drop it.")


def _newton_step(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """H^-1 g, by least squares in case H is singular. A model without parameters has an empty step."""
    if gradient.size == 0:
        return np.empty(0)
    return np.linalg.lstsq(information, gradient, rcond=_RANK_TOLERANCE)[0]
