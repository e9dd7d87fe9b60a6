"""The R packages spacrt and SPAtest themselves, with the arguments of `pyspacrt.compat`."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import CovariateValues, OptionalVector, Seed, Vector
from pyspacrt_r._session import call_r, r_seed

_Pair = Mapping[str, Any] | None


def _spacrt(
    test: str, X: Vector, Y: Vector, Z: CovariateValues, family: _Pair, method: _Pair, fitted: _Pair, **options: Any
) -> dict[str, Any]:
    from pyspacrt.compat.r_names import RList
    from pyspacrt.models.covariates import parse_covariates

    means = {
        key: None if (fitted or {}).get(key) is None else _checks.floats("fitted", (fitted or {})[key])
        for key in ("XZ", "YZ")
    }
    # The package uses given means only where no method is named.
    methods = {key: (method or {}).get(key) or "glm" for key in means if means[key] is None}
    x, y = _checks.floats("X", X), _checks.floats("Y", Y)
    covariates = parse_covariates(Z, len(x), "Z").matrix()
    inputs: dict[str, Any] = {
        "X": x,
        "Y": y,
        "Z": covariates if covariates.size else np.ones((len(x), 1)),
        "family": dict(family or {}),
        "method": methods,
        "fitted": means,
    }
    fields = call_r("spacrt", packages=("spacrt",), test=test, **inputs, **options)
    return RList({name: math.nan if value is None else value for name, value in fields.items()})


def spaCRT(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: _Pair,
    method: _Pair = None,
    fitted: _Pair = None,
    alternative: str = "two.sided",
) -> dict[str, Any]:
    """The spacrt package's own `spaCRT`.

    Parameters
    ----------
    X, Y, Z, family, method, fitted, alternative
        As in `pyspacrt.compat.spaCRT`.

    Returns
    -------
    dict
        R's list.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> family = {"XZ": "binomial", "YZ": "poisson"}
    >>> "p_value" in pyspacrt_r.spaCRT(*ps.simulate.crispr(rng=0), family)
    True
    """
    return _spacrt("spaCRT", X, Y, Z, family, method, fitted, alternative=alternative)


def dCRT(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: _Pair,
    method: _Pair = None,
    fitted: _Pair = None,
    alternative: str = "two.sided",
    B: int = 5000,
    *,
    seed: int | None = None,
    rng: Seed = None,
) -> dict[str, Any]:
    """The spacrt package's own `dCRT`.

    Parameters
    ----------
    X, Y, Z, family, method, fitted, alternative, B
        As in `pyspacrt.compat.dCRT`.
    seed, rng
        R's seed, or a NumPy generator to draw it from.

    Returns
    -------
    dict
        R's list.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> family = {"XZ": "binomial", "YZ": "poisson"}
    >>> "p_value" in pyspacrt_r.dCRT(*ps.simulate.crispr(rng=0), family)
    True
    """
    return _spacrt("dCRT", X, Y, Z, family, method, fitted, alternative=alternative, B=B, seed=r_seed(seed, rng))


def GCM(
    X: Vector,
    Y: Vector,
    Z: CovariateValues,
    family: _Pair,
    method: _Pair = None,
    fitted: _Pair = None,
    alternative: str = "two.sided",
) -> dict[str, Any]:
    """The spacrt package's own `GCM`.

    Parameters
    ----------
    X, Y, Z, family, method, fitted, alternative
        As in `pyspacrt.compat.GCM`.

    Returns
    -------
    dict
        R's list.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> family = {"XZ": "binomial", "YZ": "poisson"}
    >>> "p_value" in pyspacrt_r.GCM(*ps.simulate.crispr(rng=0), family)
    True
    """
    return _spacrt("GCM", X, Y, Z, family, method, fitted, alternative=alternative)


def ScoreTest_SPA(
    genos: Any,
    pheno: OptionalVector = None,
    cov: CovariateValues = None,
    *arguments: object,
    method: str | None = None,
    **options: object,
) -> Any:
    """SPAtest's own test.

    Parameters
    ----------
    genos, pheno, cov, *arguments, method, **options
        Those of `pyspacrt.compat.ScoreTest_SPA`, whose null model also serves as `obj_null`.

    Returns
    -------
    pandas.DataFrame
        One row a variant.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> len(pyspacrt_r.ScoreTest_SPA(*ps.simulate.gwas(rng=0)))
    1
    """
    from pyspacrt import compat
    from pyspacrt.compat.spatest import genotype_rows
    from pyspacrt.models.covariates import parse_covariates

    named = {name.replace(".", "_"): value for name, value in options.items()}
    named |= {"method": method} if method else {}
    given = inspect.signature(compat.ScoreTest_SPA).bind(genos, pheno, cov, *arguments, **named).arguments
    null, pheno, cov = (given.pop(name, None) for name in ("obj_null", "pheno", "cov"))
    if null is not None:
        given["obj_null"] = {name: getattr(null, name) for name in ("y", "mu", "res", "V", "X1", "XV", "XXVX_inv")}
        n = null.y.size
    else:
        given["pheno"] = _checks.vector("pheno", pheno)
        n = given["pheno"].size
        given["cov"] = None if cov is None else parse_covariates(cov, n, "cov").matrix()
    given["genos"] = genotype_rows(genos, n)
    inputs = {name.replace("_", "."): value for name, value in given.items() if value is not None}
    table = call_r("spatest", packages=("SPAtest",), **inputs)
    return table.set_axis(genos.index) if hasattr(genos, "columns") and len(genos) == len(table) else table
