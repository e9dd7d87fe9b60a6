"""The R packages spacrt and SPAtest themselves, with the arguments of `pyspacrt.compat`."""

import math
from collections.abc import Mapping
from typing import Any

from pyspacrt import _checks
from pyspacrt_r._session import call_r

_Pair = Mapping[str, Any] | None


def _spacrt(
    test: str, X: Any, Y: Any, Z: Any, family: _Pair, method: _Pair, fitted: _Pair, **options: Any
) -> dict[str, Any]:
    from pyspacrt.compat import _RList
    from pyspacrt.models.covariates import parse_covariates

    means = {
        key: None if (fitted or {}).get(key) is None else _checks.floats("fitted", (fitted or {})[key])
        for key in ("XZ", "YZ")
    }
    # The package uses given means only where no method is named.
    methods = {key: (method or {}).get(key) or "glm" for key in means if means[key] is None}
    x, y = _checks.floats("X", X), _checks.floats("Y", Y)
    inputs: dict[str, Any] = {
        "X": x,
        "Y": y,
        "Z": parse_covariates(Z, len(x), "Z").matrix(),
        "family": dict(family or {}),
        "method": methods,
        "fitted": means,
    }
    fields = call_r("spacrt", packages=("spacrt",), test=test, **inputs, **options)
    return _RList({name: math.nan if value is None else value for name, value in fields.items()})


def spaCRT(
    X: Any, Y: Any, Z: Any, family: _Pair, method: _Pair = None, fitted: _Pair = None, alternative: str = "two.sided"
) -> dict[str, Any]:
    return _spacrt("spaCRT", X, Y, Z, family, method, fitted, alternative=alternative)


def dCRT(
    X: Any,
    Y: Any,
    Z: Any,
    family: _Pair,
    method: _Pair = None,
    fitted: _Pair = None,
    alternative: str = "two.sided",
    B: int = 5000,
    *,
    seed: int | None = None,
) -> dict[str, Any]:
    return _spacrt("dCRT", X, Y, Z, family, method, fitted, alternative=alternative, B=B, seed=seed)


def GCM(
    X: Any, Y: Any, Z: Any, family: _Pair, method: _Pair = None, fitted: _Pair = None, alternative: str = "two.sided"
) -> dict[str, Any]:
    return _spacrt("GCM", X, Y, Z, family, method, fitted, alternative=alternative)


def ScoreTest_SPA(genos: Any, pheno: Any, cov: Any = None, *, method: str = "fastSPA", **options: Any) -> Any:
    """A data frame with one row a variant. Options are SPAtest's; `beta_out` stands for `beta.out`, and so on."""
    from pyspacrt.compat import _genotype_rows
    from pyspacrt.models.covariates import parse_covariates

    y = _checks.vector("pheno", pheno)
    inputs: dict[str, Any] = {
        "genos": _genotype_rows(genos, y.size),
        "pheno": y,
        "cov": None if cov is None else parse_covariates(cov, y.size, "cov").matrix(),
    }
    options = {name.replace("_", "."): value for name, value in options.items() if value is not None}
    table = call_r("spatest", packages=("SPAtest",), method=method, **inputs, **options)
    return table.set_axis(genos.index) if hasattr(genos, "columns") and len(genos) == len(table) else table
