"""Newton's method with step halving, for the small concave likelihoods of the Cox and ordinal models."""

from collections.abc import Callable

import numpy as np

from pyspacrt._checks import InputError

Likelihood = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""At a point: the log-likelihood, its gradient and the information."""


class FitError(InputError):
    """A null model has no usable fit."""


def maximise(evaluate: Likelihood, start: np.ndarray, what: str, tolerance: float = 1e-11) -> np.ndarray:
    """It stops when the squared length of a step, in standard errors, is under `tolerance`."""
    point, (value, gradient, information) = start, evaluate(start)
    for _ in range(100):
        if not np.isfinite(value):
            break
        step = np.linalg.lstsq(information, gradient, rcond=1e-14)[0] if point.size else point
        if gradient @ step < tolerance:
            return point + step
        step /= max(1.0, np.abs(step).max() / 5)
        for _ in range(50):
            with np.errstate(all="ignore"):
                trial = evaluate(point + step)
            if trial[0] >= value - 1e-11 * abs(value):
                break
            step /= 2
        point, (value, gradient, information) = point + step, trial
    raise FitError(f"the {what} did not converge. Look for a covariate that separates the outcomes, and drop it.")
