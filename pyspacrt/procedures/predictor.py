"""Tests that resample the predictor: spaCRT and dCRT, and their normal counterpart GCM.

All three test whether x and y are independent given z. They regress each on z, and take the sum of residual products,

    S = sum_i (x_i - E[x_i | z_i]) (y_i - E[y_i | z_i]).

The distilled conditional randomisation test (dCRT; Liu et al. 2022) holds y's residuals fixed, and redraws x from its
fitted distribution. spaCRT (Niu et al.) finds the same tail without drawing, by the saddlepoint approximation.
The generalised covariance measure (GCM; Shah and Peters 2020) studentises S, and takes a normal tail.
"""

import math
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
    data = Dataset(x, y, z)
    model_x = data.fit("x", "_x", family_x, fit_x, offset_x, dispersion_x)
    model_y = data.fit("y", "_y", family_y, fit_y, offset_y, dispersion_y)
    if not (model_x.converged and model_y.converged):
        return without_test("fit_failed", options.alternative)
    check_possible("fit_x", fit_x, model_x, data.x)
    residual_y = data.y - model_y.mean
    return resample_predictor(data.x, model_x, residual_y, options)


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
    # No other variable exists yet, so locals() holds just the arguments.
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
    data = Dataset(x, y, z)
    options = TailOptions(alternative, two_sided)
    model_x = data.fit("x", "_x", family_x, fit_x, offset_x, dispersion_x)
    model_y = data.fit("y", "_y", family_y, fit_y, offset_y, dispersion_y)
    if not (model_x.converged and model_y.converged):
        return without_test("fit_failed", options.alternative)
    residual_y = data.y - model_y.mean
    return studentise_products(data.x, model_x, residual_y, options)


def resample_predictor(
    x: np.ndarray, fit: Fit, residual_y: np.ndarray, options: TailOptions, known: float = np.nan
) -> Result:
    """spaCRT or dCRT on finished fits: the tail of sum (x - E x) residual_y when x is redrawn from its `fit`.

    `x` and `residual_y` have one entry for each observation. `known` is the saddlepoint's log p-value, if the caller
    has already found it.
    """
    residual_x = x - fit.mean
    total = WeightedSum(fit.law(), residual_y)
    statistic = float(residual_x @ residual_y)

    def observed_terms() -> np.ndarray:
        return residual_x * residual_y

    return evaluate(total, statistic, options, observed_terms, known)


def studentise_products(x: np.ndarray, fit: Fit, residual_y: np.ndarray, options: TailOptions) -> Result:
    """GCM on finished fits, with the arguments of `resample_predictor`.

    With the n products R = (x - E x) residual_y, z = sum R / (sqrt(n) sd(R)) is referred to the standard normal.
    """
    # This supplies the statistic and the diagnostics. Its z and p-value use the resampling variance, and are replaced.
    normal_options = TailOptions(options.alternative, tail="normal")
    resampling = resample_predictor(x, fit, residual_y, normal_options)

    z = studentised((x - fit.mean) * residual_y)
    if math.isnan(z):
        return without_test("degenerate", options.alternative, resampling.statistic)
    log_pvalue = normal_log_pvalue(z, options.alternative)
    pvalue = math.exp(log_pvalue)
    return replace(resampling, z=z, pvalue=pvalue, log_pvalue=log_pvalue, tail="normal", status="ok")
