"""Tests that resample the predictor: spaCRT and dCRT, and their normal counterpart GCM."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyspacrt._types import CovariateValues, Fitter, OptionalVector, Seed, Vector
from pyspacrt.models.families import Fit, check_possible
from pyspacrt.models.fitters import Dataset
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate, normal_log_pvalue, studentised
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result, without_test


@with_shared_docs
def spacrt(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family_x: str = "binomial",
    family_y: str = "negative_binomial",
    fit_x: Fitter = "glm",
    fit_y: Fitter = "glm",
    offset_x: OptionalVector = None,
    offset_y: OptionalVector = None,
    dispersion_x: str | float = "two_step",
    dispersion_y: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """Test whether x and y are independent given z.

    The statistic is S = sum (x - E[x|z]) (y - E[y|z]), and its reference law redraws x from its fit.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.spacrt(*ps.simulate.crispr(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    options = TailOptions(alternative, two_sided, tail, fallback, rtol, n_resamples, rng)
    models = (family_x, fit_x, offset_x, dispersion_x), (family_y, fit_y, offset_y, dispersion_y)
    return _fit_and_test(Dataset(x, y, z), *models, resample_predictor, options)


@with_shared_docs
def dcrt(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family_x: str = "binomial",
    family_y: str = "negative_binomial",
    fit_x: Fitter = "glm",
    fit_y: Fitter = "glm",
    offset_x: OptionalVector = None,
    offset_y: OptionalVector = None,
    dispersion_x: str | float = "two_step",
    dispersion_y: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """The distilled conditional randomisation test: `spacrt` with `n_resamples` Monte Carlo draws.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.dcrt(*ps.simulate.crispr(rng=0), n_resamples=99, rng=0)
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    return spacrt(**locals(), tail="monte_carlo")


@with_shared_docs
def gcm(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family_x: str = "binomial",
    family_y: str = "negative_binomial",
    fit_x: Fitter = "glm",
    fit_y: Fitter = "glm",
    offset_x: OptionalVector = None,
    offset_y: OptionalVector = None,
    dispersion_x: str | float = "two_step",
    dispersion_y: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
) -> Result:
    """The generalised covariance measure test: `spacrt`'s S, studentised and referred to the normal law.

    Parameters
    ----------
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.gcm(*ps.simulate.crispr(rng=0))
    >>> 0 < result.pvalue <= 1, result.status
    (True, 'ok')
    """
    models = (family_x, fit_x, offset_x, dispersion_x), (family_y, fit_y, offset_y, dispersion_y)
    return _fit_and_test(Dataset(x, y, z), *models, studentise_products, TailOptions(alternative, two_sided))


def _fit_and_test(
    data: Dataset, model_x: tuple, model_y: tuple, test: Callable[..., Result], options: TailOptions
) -> Result:
    fit_x = data.fit("x", "_x", *model_x)
    fit_y = data.fit("y", "_y", *model_y)
    if not (fit_x.converged and fit_y.converged):
        return without_test("fit_failed", options.alternative)
    if test is resample_predictor:
        check_possible("fit_x", model_x[1], fit_x, data.x)
    return test(data.x, fit_x, data.y - fit_y.mean, options)


def resample_predictor(
    x: np.ndarray, fit: Fit, residual_y: np.ndarray, options: TailOptions, known: float = np.nan
) -> Result:
    residual_x = x - fit.mean
    total = WeightedSum(fit.law(), residual_y)
    return evaluate(total, float(residual_x @ residual_y), options, lambda: residual_x * residual_y, known)


def studentise_products(x: np.ndarray, fit: Fit, residual_y: np.ndarray, options: TailOptions) -> Result:
    plain = resample_predictor(x, fit, residual_y, TailOptions(options.alternative, tail="normal"))
    z = studentised((x - fit.mean) * residual_y)
    if math.isnan(z):
        return without_test("degenerate", options.alternative, plain.statistic)
    log_pvalue = normal_log_pvalue(z, options.alternative)
    return replace(plain, z=z, pvalue=math.exp(log_pvalue), log_pvalue=log_pvalue, tail="normal", status="ok")
