"""Maximum-likelihood GLM fits."""

import numpy as np

from pyspacrt.kernels import glm as kernels
from pyspacrt.kernels.cgf import largest_magnitude
from pyspacrt.kernels.dispersion import ml_dispersion
from pyspacrt.models.design import Design, Projection
from pyspacrt.models.families import TRIALS, Fit

NO_OFFSET = np.empty(0)


def fit_glm(
    design: Design,
    y: np.ndarray,
    family: str,
    offset: np.ndarray | None = None,
    dispersion: str | float = "two_step",
) -> Fit:
    """`dispersion` is "two_step" (ML at the Poisson means, then a refit), "joint", or a known value."""
    if family == "gaussian":
        return _fit_gaussian(design, y, offset, dispersion)
    y, offset = design.sort(y), NO_OFFSET if offset is None else design.sort(offset)
    trials, eta = TRIALS.get(family, 0), 0.0
    beta, converged = fit_coefficients(design, y / 2 if trials == 2 else y, trials > 0, offset)
    mean = predict(design, beta, trials > 0, offset)
    if family == "negative_binomial" and converged:
        for _ in range(200):
            previous, eta = eta, ml_dispersion(y, mean) if isinstance(dispersion, str) else float(dispersion)
            if abs(eta - previous) <= 1e-8 * eta:
                break
            converged = kernels.newton(design.arrays, y, (False, eta, offset), beta)
            kernels.fitted_means(design.arrays, (False, eta, offset), beta, mean)
            if dispersion != "joint" or not converged:
                break
    if trials == 2:
        mean *= 2
    # A saturated fit leaves only rounding noise, which must not be tested as if it were data.
    if abs(y[0] - mean[0]) < 1e-6 * (1 + y[0]) and largest_magnitude(y - mean) < 1e-9 * y.max():
        mean = y.copy()
    separated = bool(beta[-1]) or largest_magnitude(beta[: design.bounds.size - 1]) == kernels.INFINITE
    return Fit(family, design.unsort(mean), eta, converged, separated)


def fit_coefficients(
    design: Design, y: np.ndarray, logistic: bool, offset: np.ndarray = NO_OFFSET
) -> tuple[np.ndarray, bool]:
    """A logistic or Poisson fit to sorted rows, and whether it converged."""
    beta, model = np.empty(design.rank + 1), (logistic, 0.0, offset)
    kernels.start_values(design.arrays, y, model, beta)
    return beta, kernels.newton(design.arrays, y, model, beta)


def predict(design: Design, beta: np.ndarray, logistic: bool, offset: np.ndarray = NO_OFFSET) -> np.ndarray:
    mean = np.empty(design.n)
    kernels.fitted_means(design.arrays, (logistic, 0.0, offset), beta, mean)
    return mean


def _fit_gaussian(design: Design, y: np.ndarray, offset: np.ndarray | None, dispersion: str | float) -> Fit:
    residual = Projection(design, np.ones(y.size)).residual(y if offset is None else y - offset)
    estimate = residual @ residual / max(y.size - design.rank, 1)
    return Fit("gaussian", y - residual, float(estimate if isinstance(dispersion, str) else dispersion))
