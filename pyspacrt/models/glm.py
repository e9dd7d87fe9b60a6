"""Maximum-likelihood fits of generalised linear models (McCullagh and Nelder 1989): link(mean) = offset + X beta.

`models.families` lists the families and their links. A Gaussian fit is least squares, and the others use Newton's
method in `kernels.fits.glm`. The negative binomial's dispersion eta, in Var = mean (1 + eta mean), is one of these:

    "two_step"    a Poisson fit, the maximum-likelihood eta at its means, and one refit at that eta, as in R's spacrt
    "joint"       those last two steps in turn until eta settles, as in `MASS::glm.nb`
    a number      known
"""

from dataclasses import replace

import numpy as np

from pyspacrt.kernels.fits import glm as kernels
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.kernels.fits.glm_sweep import INFINITE, Model
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.models.design import Design
from pyspacrt.models.families import TRIALS, Fit

NO_OFFSET = np.empty(0)
"""The kernels take an empty array for None, since each further type would be compiled anew."""
ONE_EACH = np.empty(0)
"""The same, for a model without case weights."""

_MOST_JOINT_ROUNDS = 200
_DISPERSION_TOLERANCE = 1e-8
"""A dispersion has settled when it changes by no more than this share."""
_FIRST_ROW_SATURATED = 1e-6
"""A first row that is further than this from its mean, relative to 1 + y, shows at once that a fit is not saturated."""
_SATURATED = 1e-9
"""A saturated fit's residuals are all under this share of the largest response."""
_SATURATED_EPSILONS = 8
"""A fit is also saturated if they are under so many machine epsilons of it, which is more in single precision."""


def fit_glm(
    design: Design, y: np.ndarray, family: str, offset: np.ndarray | None = None, dispersion: str | float = "two_step"
) -> Fit:
    """Fit one response. y, `offset` and the fitted means are in the caller's order of rows.

    `dispersion` is "two_step", "joint" or a known value. For a Gaussian response it is the variance, and either word
    asks for its unbiased estimate.
    """
    if family == "gaussian":
        return _fit_gaussian(design, y, offset, dispersion)
    responses = design.sort(y)[None]
    sorted_offset = NO_OFFSET if offset is None else design.sort(offset)
    (fit,), _ = fit_sorted_coefficients(design, responses, family, sorted_offset, dispersion)
    if design.order is None:
        return fit
    return replace(fit, mean=design.unsort(fit.mean))


def fit_sorted_coefficients(
    design: Design,
    y: np.ndarray,
    family: str,
    offset: np.ndarray,
    dispersion: str | float,
    means: np.ndarray | None = None,
) -> tuple[list[Fit], np.ndarray]:
    """Fit several responses of any family but the Gaussian. y is responses x rows, in the design's sorted order.

    `means` is space of y's shape to reuse. Returns each response's fit, and the coefficients as `kernels.fits.glm`
    lays them out.
    """
    logistic = family in TRIALS
    is_genotype = family == "genotype"
    if means is None:
        means = np.empty(y.shape)
    # A genotype is fitted as the proportion of its two alleles.
    beta, failed = fit_coefficients(design, y / 2 if is_genotype else y, logistic, offset)
    fitted_means(design, logistic, offset, beta, means)
    if is_genotype:
        means = 2 * means

    etas = np.zeros(len(y))
    if family == "negative_binomial":
        etas = _refit_with_dispersion(design, y, offset, dispersion, beta, means, failed)

    fits = []
    for r in range(len(y)):
        fits.append(finished_fit(design, family, y[r], means[r], beta[r], etas[r], converged=not failed[r]))
    return fits, beta


def _refit_with_dispersion(
    design: Design,
    y: np.ndarray,
    offset: np.ndarray,
    dispersion: str | float,
    beta: np.ndarray,
    means: np.ndarray,
    failed: np.ndarray,
) -> np.ndarray:
    """Turn Poisson fits into negative-binomial ones, and return each response's dispersion.

    `beta`, `means` and the flags in `failed` are updated in place. A response with the dispersion 0 keeps its fit.
    """
    etas = np.zeros(len(y))
    is_moving = ~failed
    rounds = _MOST_JOINT_ROUNDS if dispersion == "joint" else 1
    for _ in range(rounds):
        for r in np.flatnonzero(is_moving).tolist():
            eta = dispersion_of(y[r], means[r], dispersion)
            is_moving[r] = abs(eta - etas[r]) > _DISPERSION_TOLERANCE * eta
            etas[r] = eta
        if not is_moving.any():
            break

        model = Model(logistic=False, dispersions=etas, offset=offset, copies=ONE_EACH)
        pending = is_moving.copy()
        kernels.newton(design.arrays, y, model, beta, pending)
        fitted_means(design, False, offset, beta, means)
        # Those still pending did not converge.
        failed |= pending
        is_moving &= ~pending
    return etas


def dispersion_of(y: np.ndarray, mean: np.ndarray, dispersion: str | float) -> float:
    """The known `dispersion`; or, if that names an estimator, the maximum-likelihood one at these means."""
    return ml_dispersion(y, mean) if isinstance(dispersion, str) else dispersion


def fitted_means(design: Design, logistic: bool, offset: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (responses x sorted rows) with the means at these coefficients. It may be in single precision."""
    columns = design.arrays.rough if out.dtype == np.float32 else design.columns
    kernels.fill_means(columns, design.bounds, logistic, offset, beta, out)


def finished_fit(
    design: Design, family: str, y: np.ndarray, mean: np.ndarray, beta: np.ndarray, eta: float, converged: bool
) -> Fit:
    """One response's `Fit`, from its rows of the kernels' arrays. A saturated fit's `mean` is overwritten with y."""
    # A saturated fit leaves only rounding noise, which must not be tested as if it were data.
    if _is_saturated(y, mean):
        mean[:] = y
    is_separated_by_slopes = bool(beta[-1])
    intercepts = beta[: design.groups]
    separated = is_separated_by_slopes or largest_magnitude(intercepts) == INFINITE
    return Fit(family, mean, float(eta), bool(converged), separated)


def _is_saturated(y: np.ndarray, mean: np.ndarray) -> bool:
    """Whether the means equal the responses, up to the fit's precision."""
    if not abs(y[0] - mean[0]) < _FIRST_ROW_SATURATED * (1 + y[0]):
        return False
    precision = max(_SATURATED, _SATURATED_EPSILONS * np.finfo(mean.dtype).eps)
    return largest_magnitude(y - mean) < precision * y.max()


def fit_coefficients(
    design: Design, y: np.ndarray, logistic: bool, offset: np.ndarray = NO_OFFSET, copies: np.ndarray = ONE_EACH
) -> tuple[np.ndarray, np.ndarray]:
    """Logistic or Poisson coefficients for each row of y (responses x sorted rows), and which of the fits failed.

    `copies` are case weights. The coefficients are as `kernels.fits.glm` lays them out.
    """
    model = Model(logistic, dispersions=np.zeros(len(y)), offset=offset, copies=copies)
    pending = np.ones(len(y), dtype=bool)
    beta = kernels.start_values(design.arrays, y, model)
    kernels.newton(design.arrays, y, model, beta, pending)
    return beta, pending


def _fit_gaussian(design: Design, y: np.ndarray, offset: np.ndarray | None, dispersion: str | float) -> Fit:
    """Ordinary least squares. A variance that is not given is the residual sum of squares over n - rank."""
    residual = design.least_squares.residual(y if offset is None else y - offset)
    degrees_of_freedom = max(y.size - design.rank, 1)
    estimate = residual @ residual / degrees_of_freedom
    variance = estimate if isinstance(dispersion, str) else dispersion
    return Fit("gaussian", y - residual, float(variance))
