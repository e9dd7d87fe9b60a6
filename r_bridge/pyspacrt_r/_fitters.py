"""R's regressions, as callables for `fit_x`, `fit_y` and `fit`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt_r._session import call_r

_FAMILIES = ("binomial", "genotype", "poisson", "negative_binomial", "gaussian")


class RFit(NamedTuple):
    means: np.ndarray
    coefficients: Any
    """A series, named as R names them."""
    dispersion: float
    """1 / theta for a negative binomial, the residual variance for a Gaussian, and otherwise 0."""
    converged: bool
    penalty: float | None = None


def _covariates(z: Any) -> Any:
    return z.to_frame() if hasattr(z, "to_frame") else z if z is None or hasattr(z, "iloc") else _checks.finite("z", z)


class RFitter:
    """Calling it gives the fitted means. The latest fit's other fields are then attributes; `fit` returns them all."""

    def __init__(self, name: str, **settings: Any) -> None:
        self._name, self._settings = name, settings
        self.coefficients = self.dispersion = self.converged = self.penalty = None

    def fit(self, values: Any, z: Any = None) -> RFit:
        return RFit(**call_r(self._name, values=_checks.vector("values", values), z=_covariates(z), **self._settings))

    def __call__(self, values: Any, z: Any = None) -> np.ndarray:
        fit = self.fit(values, z)
        vars(self).update(fit._asdict())
        return fit.means


def _theta(family: str, dispersion: float | None) -> float | None:
    known = _checks.choice("family", family, _FAMILIES) == "negative_binomial" and dispersion is not None
    return 1 / _checks.number("dispersion", dispersion, 1e-300) if known else None


def glm(family: str, *, dispersion: float | None = None) -> RFitter:
    """`stats::glm`. A negative binomial without a known `dispersion` is `glm_nb()`."""
    theta = _theta(family, dispersion)
    if family == "negative_binomial" and theta is None:
        return glm_nb()
    return RFitter("glm", packages=("MASS",) if theta else (), family=family, theta=theta)


def glm_nb() -> RFitter:
    """`MASS::glm.nb`, which fits the coefficients and the dispersion jointly."""
    return RFitter("glm_nb", packages=("MASS",))


def glmnet(
    family: str, *, penalty: float | None = None, standardize: bool = True, folds: int = 10, seed: int | None = None
) -> RFitter:
    """glmnet's lasso, at `penalty` or at the cross-validated `lambda.min`."""
    _checks.choice("family", family, ("binomial", "poisson", "gaussian"))
    return RFitter(
        "glmnet", packages=("glmnet",), seed=seed, family=family, penalty=penalty, standardize=standardize, folds=folds
    )


class RScoreTest(NamedTuple):
    z: float
    pvalue: float


def score_test(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    family: str = "negative_binomial",
    dispersion: float | None = None,
    alternative: str = "two-sided",
) -> RScoreTest:
    """`statmod::glm.scoretest`. An unknown negative-binomial dispersion comes from `glm.nb`."""
    _checks.choice("alternative", alternative, ("two-sided", "less", "greater"))
    x = _checks.vector("x", x)
    inputs = {
        "x": x,
        "values": _checks.vector("y", y, x.size),
        "z": _covariates(z),
        "theta": _theta(family, dispersion),
    }
    score = call_r("score_test", packages=("statmod", "MASS"), family=family, **inputs)
    score = math.nan if score is None else score
    upper, lower = (math.erfc(sign * score / math.sqrt(2)) / 2 for sign in (1, -1))
    return RScoreTest(score, {"greater": upper, "less": lower, "two-sided": 2 * min(upper, lower)}[alternative])
