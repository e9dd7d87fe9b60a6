"""The three tests of the R package spacrt."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CovariateValues, Seed, Vector
from pyspacrt.compat.r_names import RList
from pyspacrt.models.families import Fit, check_possible
from pyspacrt.models.fitters import Dataset
from pyspacrt.models.glm import fit_glm
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result, without_test

Pair = Mapping[str, Any] | None
_FAMILIES = ("binomial", "poisson", "negative.binomial")


class _Problem:
    """Checked arguments, and both fits."""

    def __init__(
        self, X: Vector, Y: Vector, Z: CovariateValues, family: Pair, method: Pair, fitted: Pair, alternative: str
    ) -> None:
        self.side = _checks.choice("alternative", alternative, ("two.sided", "less", "greater")).replace(".", "-")
        for name, pair in (("family", family), ("method", method), ("fitted", fitted)):
            if pair is not None and not (isinstance(pair, Mapping) and set(pair) <= {"XZ", "YZ"}):
                raise InputError(f"{name} must be a dictionary (in R, a named list) with the keys 'XZ' and 'YZ'.")
        self._family = family or {}
        self._method = method or {}
        self._fitted = fitted or {}
        x = _checks.vector("X", X)
        _checks.vector("Y", Y, x.size)
        self._data = Dataset(X, Y, Z, "Z")
        self._fit_x, self._fit_y = self._fit("X", self._data.x), self._fit("Y", self._data.y)
        self.has_law = self._family.get("XZ", "binomial") in (*_FAMILIES, None)

    def _fit(self, name: str, values: np.ndarray) -> Fit:
        """Given means come back as a Gaussian fit, since any family will do until X is redrawn."""
        key = f"{name}Z"
        if (means := self._fitted.get(key)) is not None:
            return Fit("gaussian", _checks.vector(f"fitted[{key!r}]", means, values.size), 1.0)
        family = _checks.choice(f"family[{key!r}]", self._family.get(key), _FAMILIES).replace(".", "_")
        method = _checks.choice(f"method[{key!r}]", self._method.get(key) or "glm", ("glm", "random_forest"))
        top = 1 if family == "binomial" else np.inf
        _checks.require(name, values, (values >= 0) & (values <= top), f"lie between 0 and {top:g} for its family")
        if method == "random_forest":
            return self._data.fit(name.lower(), "", family, method, None, "two_step")
        # R's glm takes fractions too, as quasi-likelihood.
        is_fractional = family == "negative_binomial" and not np.array_equal(values, np.rint(values))
        dispersion = _dispersion(values, fit_glm(self._data.design, values, "poisson").mean) if is_fractional else None
        return fit_glm(self._data.design, values, family, None, "two_step" if dispersion is None else dispersion)

    def _law_of_x(self) -> Fit:
        if self._fit_x.family != "gaussian":
            return self._fit_x
        family = _checks.choice("family['XZ']", self._family.get("XZ") or "binomial", _FAMILIES).replace(".", "_")
        means = self._fit_x.mean
        x = self._data.x
        top = 1 if family == "binomial" else np.inf
        _checks.require("fitted['XZ']", means, (means >= 0) & (means <= top), f"lie between 0 and {top:g}")
        fit = Fit(family, means, _dispersion(x, means) if family == "negative_binomial" else 0.0)
        check_possible("fitted['XZ']", means, fit, x)
        return fit

    def test(self, options: TailOptions | None) -> Result:
        """Without options, it is the GCM test."""
        if not (self._fit_x.converged and self._fit_y.converged):
            return without_test("fit_failed", self.side)
        x = self._data.x
        residual = self._data.y - self._fit_y.mean
        if options is None:
            return studentise_products(x, self._fit_x, residual, TailOptions(self.side))
        return resample_predictor(x, self._law_of_x(), residual, options)

    def fields(self, result: Result, studentised: bool) -> RList:
        statistic = result.z if studentised else result.statistic / math.sqrt(self._data.x.size)
        return RList(test_stat=statistic, p_value=result.pvalue)


def _dispersion(values: np.ndarray, means: np.ndarray) -> float:
    """The negative binomial's maximum-likelihood dispersion, with gamma functions, which allow fractions."""
    from scipy.optimize import minimize_scalar
    from scipy.special import betaln

    positive = values[values > 0]

    def loss(log_size: float) -> float:
        size = math.exp(log_size)
        return betaln(size, positive).sum() + np.sum(values * np.log(size + means) + size * np.log1p(means / size))

    if np.sum((values - means) ** 2 - values) <= 0:
        return 0.0
    return math.exp(-minimize_scalar(loss, bounds=(-12, 20), method="bounded", options={"xatol": 1e-8}).x)


def spaCRT(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: Pair,
    method: Pair = None,
    fitted: Pair = None,
    alternative: str = "two.sided",
) -> dict[str, Any]:
    """The saddlepoint approximation to the distilled conditional randomisation test.

    Parameters
    ----------
    X, Y
        One value a row.
    Z
        The covariates. An intercept is added.
    family
        For the keys "XZ" and "YZ": "binomial", "poisson" or "negative.binomial".
    method
        For the same keys: "glm" (the default) or "random_forest".
    fitted
        For the same keys: fitted means, which replace `method`.
    alternative
        "two.sided", "less" or "greater".

    Returns
    -------
    dict
        `test_stat` (S / sqrt(n)), `p_value` and `spa.success`. Where that is false, the other two are `GCM`'s.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> family = {"XZ": "binomial", "YZ": "negative.binomial"}
    >>> 0 < ps.compat.spaCRT(*ps.simulate.crispr(rng=0), family)["p_value"] <= 1
    True
    """
    problem = _Problem(X, Y, Z, family, method, fitted, alternative)
    result = problem.test(TailOptions(problem.side, tail="saddlepoint", fallback="gcm") if problem.has_law else None)
    fields = problem.fields(result, result.tail in ("gcm", "normal"))
    fields["spa.success"] = problem.has_law and result.status == "ok"
    return fields


def dCRT(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: Pair,
    method: Pair = None,
    fitted: Pair = None,
    alternative: str = "two.sided",
    B: int = 5000,
    *,
    rng: Seed = None,
) -> dict[str, Any]:
    """The distilled conditional randomisation test.

    Parameters
    ----------
    X, Y
        One value a row.
    Z
        The covariates. An intercept is added.
    family
        For the keys "XZ" and "YZ": "binomial", "poisson" or "negative.binomial".
    method
        For the same keys: "glm" (the default) or "random_forest".
    fitted
        For the same keys: fitted means, which replace `method`.
    alternative
        "two.sided", "less" or "greater".
    B
        The number of resamples.
    rng
        Their seed or generator.

    Returns
    -------
    dict
        `test_stat` (S / sqrt(n)) and `p_value`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> family = {"XZ": "binomial", "YZ": "negative.binomial"}
    >>> 0 < ps.compat.dCRT(*ps.simulate.crispr(rng=0), family, B=99, rng=0)["p_value"] <= 1
    True
    """
    problem = _Problem(X, Y, Z, family, method, fitted, alternative)
    options = TailOptions(problem.side, tail="monte_carlo", n_resamples=_checks.whole_number("B", B), rng=rng)
    return problem.fields(problem.test(options), False)


def GCM(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: Pair,
    method: Pair = None,
    fitted: Pair = None,
    alternative: str = "two.sided",
) -> dict[str, Any]:
    """The generalised covariance measure test.

    Parameters
    ----------
    X, Y
        One value a row.
    Z
        The covariates. An intercept is added.
    family
        For the keys "XZ" and "YZ": "binomial", "poisson" or "negative.binomial".
    method
        For the same keys: "glm" (the default) or "random_forest".
    fitted
        For the same keys: fitted means, which replace `method`.
    alternative
        "two.sided", "less" or "greater".

    Returns
    -------
    dict
        `test_stat` (the studentised S) and `p_value`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> family = {"XZ": "binomial", "YZ": "negative.binomial"}
    >>> 0 < ps.compat.GCM(*ps.simulate.crispr(rng=0), family)["p_value"] <= 1
    True
    """
    problem = _Problem(X, Y, Z, family, method, fitted, alternative)
    return problem.fields(problem.test(None), True)
