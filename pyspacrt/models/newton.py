"""Newton's method with step halving, for the small concave likelihoods of the Cox and ordinal models."""

from collections.abc import Callable

import numpy as np

from pyspacrt._checks import InputError


class FitError(InputError):
    """A null model has no usable fit."""


def maximise(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]], start: np.ndarray, what: str
) -> np.ndarray:
    """`evaluate` gives the log-likelihood, its gradient and the information."""
    point, (value, gradient, information) = start, evaluate(start)
    for _ in range(100):
        if not np.isfinite(value):
            break
        step = np.linalg.lstsq(information, gradient, rcond=1e-14)[0] if point.size else point
        if gradient @ step < 1e-11:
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
