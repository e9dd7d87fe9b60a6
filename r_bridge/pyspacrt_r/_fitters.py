"""R's regressions, as callables for `fit_x`, `fit_y` and `fit`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import CovariateValues, OptionalVector, Vector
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


def _covariates(z: CovariateValues, n: int) -> Any:
    """Whatever the native functions take, as a frame of numbers and factors."""
    import pandas as pd

    from pyspacrt.models.covariates import parse_covariates

    parsed = parse_covariates(z, n)
    is_named = hasattr(z, "iloc") or isinstance(z, dict)
    columns: dict[str, Any] = {
        name if is_named else f"V{k}": column for k, (name, column) in enumerate(parsed.numeric, 1)
    }
    # R refuses a factor with one level, which is just a constant.
    factors = (factor for factor in parsed.factors if len(factor.levels) > 1)
    columns |= {factor.name: pd.Categorical.from_codes(factor.codes, factor.levels) for factor in factors}
    return pd.DataFrame(columns) if columns else None


def _optional(name: str, values: Vector, n: int) -> np.ndarray | None:
    return None if values is None else _checks.vector(name, values, n)


class RFitter:
    """Calling it gives the fitted means. The latest fit's other fields are then attributes; `fit` returns them all."""

    def __init__(self, name: str, **settings: Any) -> None:
        self._name, self._settings = name, settings
        self.coefficients = self.dispersion = self.converged = self.penalty = None

    def fit(self, values: Any, z: Any = None, offset: Any = None) -> RFit:
        response = _checks.vector("values", values)
        inputs: dict[str, Any] = {
            "z": _covariates(z, response.size),
            "offset": _optional("offset", offset, response.size),
        }
        return RFit(**call_r(self._name, values=response, **inputs, **self._settings))

    def __call__(self, values: Vector, z: CovariateValues = None) -> np.ndarray:
        fit = self.fit(values, z)
        vars(self).update(fit._asdict())
        return fit.means


def _theta(family: str, dispersion: str | float | None) -> float | str | None:
    """R's parameter, or "two_step"; None for a joint fit, or for another family."""
    if _checks.choice("family", family, _FAMILIES) != "negative_binomial" or dispersion in (None, "joint"):
        return None
    if isinstance(dispersion, str):
        return _checks.choice("dispersion", dispersion, ("two_step", "joint"))
    return 1 / max(_checks.number("dispersion", dispersion, 0), 1e-12)


def glm(family: str, *, dispersion: str | float | None = None) -> RFitter:
    """R's `stats::glm`.

    Parameters
    ----------
    family
        "binomial", "genotype", "poisson", "negative_binomial" or "gaussian".
    dispersion
        For a negative binomial: a known eta, or "two_step". Without one, this is `glm_nb()`.

    Returns
    -------
    RFitter
        A callable for `fit_x`, `fit_y` and `fit`. Its `fit(values, z)` also gives the coefficients.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> ps.spacrt(*ps.simulate.crispr(rng=0), fit_x=pyspacrt_r.glm("binomial")).status
    'ok'
    """
    theta = _theta(family, dispersion)
    if family == "negative_binomial" and theta is None:
        return glm_nb()
    return RFitter("glm", packages=("MASS",) if theta else (), family=family, theta=theta)


def glm_nb() -> RFitter:
    """R's `MASS::glm.nb`, which fits the coefficients and the dispersion jointly.

    Returns
    -------
    RFitter
        A callable for `fit_x`, `fit_y` and `fit`. Its `fit(values, z)` also gives the coefficients.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> _, y, z = ps.simulate.crispr(alpha_y=0, rng=0)
    >>> round(pyspacrt_r.glm_nb().fit(y, z).dispersion)
    1
    """
    return RFitter("glm_nb", packages=("MASS",))


def glmnet(
    family: str, *, penalty: float | None = None, standardize: bool = True, folds: int = 10, seed: int | None = None
) -> RFitter:
    """The lasso of R's glmnet.

    Parameters
    ----------
    family
        "binomial", "genotype", "poisson", "negative_binomial" or "gaussian".
    penalty
        By default, the cross-validated `lambda.min`.
    standardize
        Whether to scale the covariates first.
    folds, seed
        The number of folds, and R's seed for drawing them.

    Returns
    -------
    RFitter
        A callable for `fit_x`, `fit_y` and `fit`. Its `fit(values, z)` also gives the coefficients.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> _, y, z = ps.simulate.gwas(2000, rng=0)
    >>> pyspacrt_r.glmnet("binomial", penalty=0.01)(y, z).shape
    (2000,)
    """
    # As in the native lasso, a negative binomial's means are the Poisson's.
    family = _checks.choice("family", family, _FAMILIES).replace("negative_binomial", "poisson")
    return RFitter(
        "glmnet", packages=("glmnet",), seed=seed, family=family, penalty=penalty, standardize=standardize, folds=folds
    )


class RScoreTest(NamedTuple):
    z: float
    pvalue: float


def score_test(
    x: Vector,
    y: Vector,
    z: CovariateValues = None,
    *,
    family: str = "negative_binomial",
    offset: OptionalVector = None,
    dispersion: str | float | None = None,
    alternative: str = "two-sided",
    two_sided: str = "double",
) -> RScoreTest:
    """R's `statmod::glm.scoretest`.

    Parameters
    ----------
    x, y, z, family, offset, alternative, two_sided
        As in `pyspacrt.score_test`.
    dispersion
        A known eta, or "two_step". By default it comes from `glm.nb`.

    Returns
    -------
    RScoreTest
        `z` and `pvalue`.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> pyspacrt_r.score_test(*ps.simulate.gwas(rng=0), family="binomial").z > 0
    True
    """
    _checks.choice("alternative", alternative, ("two-sided", "less", "greater"))
    _checks.choice("two_sided", two_sided, ("double", "outward"))  # They are one for a normal tail.
    x = _checks.vector("x", x)
    inputs = {
        "x": x,
        "values": _checks.vector("y", y, x.size),
        "z": _covariates(z, x.size),
        "offset": _optional("offset", offset, x.size),
        "theta": _theta(family, dispersion),
    }
    score = call_r("score_test", packages=("statmod", "MASS"), family=family, **inputs)
    score = math.nan if score is None else score
    upper, lower = (math.erfc(sign * score / math.sqrt(2)) / 2 for sign in (1, -1))
    return RScoreTest(score, {"greater": upper, "less": lower, "two-sided": 2 * min(upper, lower)}[alternative])
