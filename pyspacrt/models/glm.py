"""Maximum-likelihood GLM fits."""

from dataclasses import replace

import numpy as np

from pyspacrt.kernels.fits import glm as kernels
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.kernels.fits.glm_sweep import INFINITE, Model
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.models.design import Design
from pyspacrt.models.families import TRIALS, Fit

NO_OFFSET = ONE_EACH = np.empty(0)


def fit_glm(
    design: Design, y: np.ndarray, family: str, offset: np.ndarray | None = None, dispersion: str | float = "two_step"
) -> Fit:
    """`dispersion` is "two_step" (ML at the Poisson means, then a refit), "joint", or a known value."""
    if family == "gaussian":
        return _fit_gaussian(design, y, offset, dispersion)
    (fit,) = fit_sorted(
        design, design.sort(y)[None], family, NO_OFFSET if offset is None else design.sort(offset), dispersion
    )
    return fit if design.order is None else replace(fit, mean=design.unsort(fit.mean))


def fit_sorted(
    design: Design,
    y: np.ndarray,
    family: str,
    offset: np.ndarray,
    dispersion: str | float,
    means: np.ndarray | None = None,
) -> list[Fit]:
    """One fit for each row of y, whose columns are in the design's sorted order. `means` is space to reuse."""
    return fit_sorted_coefficients(design, y, family, offset, dispersion, means)[0]


def fit_sorted_coefficients(
    design: Design,
    y: np.ndarray,
    family: str,
    offset: np.ndarray,
    dispersion: str | float,
    means: np.ndarray | None = None,
) -> tuple[list[Fit], np.ndarray]:
    """`fit_sorted`, and the coefficients as `kernels.fits.glm` lays them out."""
    trials = TRIALS.get(family, 0)
    etas = np.zeros(len(y))
    means = np.empty(y.shape) if means is None else means
    beta, failed = fit_coefficients(design, y / 2 if trials == 2 else y, trials > 0, offset)
    fitted_means(design, trials > 0, offset, beta, means)
    moving = ~failed
    for _ in range(0 if family != "negative_binomial" else 200 if dispersion == "joint" else 1):
        for r in np.flatnonzero(moving).tolist():
            eta = ml_dispersion(y[r], means[r]) if isinstance(dispersion, str) else dispersion
            moving[r], etas[r] = abs(eta - etas[r]) > 1e-8 * eta, eta
        if not moving.any():
            break
        pending = moving.copy()
        kernels.newton(design.arrays, y, Model(False, etas, offset, ONE_EACH), beta, pending)
        fitted_means(design, False, offset, beta, means)
        failed = failed | pending
        moving = moving & ~pending
    means = 2 * means if trials == 2 else means
    return [finished_fit(design, family, *parts) for parts in zip(y, means, beta, etas, ~failed, strict=True)], beta


def fitted_means(design: Design, logistic: bool, offset: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (responses x sorted rows), which may be in single precision."""
    columns = design.arrays.rough if out.dtype == np.float32 else design.columns
    kernels.fill_means(columns, design.bounds, logistic, offset, beta, out)


def finished_fit(
    design: Design, family: str, y: np.ndarray, mean: np.ndarray, beta: np.ndarray, eta: float, converged: bool
) -> Fit:
    # A saturated fit leaves only rounding noise, which must not be tested as if it were data.
    if (
        abs(y[0] - mean[0]) < 1e-6 * (1 + y[0])
        and largest_magnitude(y - mean) < max(1e-9, 8 * np.finfo(mean.dtype).eps) * y.max()
    ):
        mean[:] = y
    separated = bool(beta[-1]) or largest_magnitude(beta[: design.bounds.size - 1]) == INFINITE
    return Fit(family, mean, float(eta), bool(converged), separated)


def fit_coefficients(
    design: Design, y: np.ndarray, logistic: bool, offset: np.ndarray = NO_OFFSET, copies: np.ndarray = ONE_EACH
) -> tuple[np.ndarray, np.ndarray]:
    """Logistic or Poisson coefficients for each row of y, and which of the fits failed."""
    model = Model(logistic, np.zeros(len(y)), offset, copies)
    pending = np.ones(len(y), dtype=bool)
    beta = kernels.start_values(design.arrays, y, model)
    kernels.newton(design.arrays, y, model, beta, pending)
    return beta, pending


def _fit_gaussian(design: Design, y: np.ndarray, offset: np.ndarray | None, dispersion: str | float) -> Fit:
    residual = design.least_squares.residual(y if offset is None else y - offset)
    estimate = residual @ residual / max(y.size - design.rank, 1)
    return Fit("gaussian", y - residual, float(estimate if isinstance(dispersion, str) else dispersion))
