"""The R packages spacrt and SPAtest: their arguments, fields and conventions, computed natively.

docs/r.md lists where these differ from the originals on purpose.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.families import Fit, check_possible, check_values
from pyspacrt.models.firth import fit_firth, fit_logistic_or_firth
from pyspacrt.procedures import predictor
from pyspacrt.procedures.fastspa import carriers_for_shortcut, spatest_result
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.tails.engine import TailOptions, evaluate
from pyspacrt.tails.result import Result
from pyspacrt.tails.sums import WeightedSum

__all__ = ["GCM", "ScoreTest_SPA", "ScoreTest_wSaddleApprox_NULL_Model", "dCRT", "spaCRT"]

_Pair = Mapping[str, Any] | None


class _RList(dict):
    """An R list: `result["spa.success"]`, `result["spa_success"]` and `result.spa_success` are one field."""

    def __missing__(self, name: str) -> Any:
        for key, value in self.items():
            if key.replace(".", "_") == name:
                return value
        raise KeyError(name)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def _native_options(family: _Pair, method: _Pair, fitted: _Pair, alternative: str) -> dict[str, Any]:
    side = _checks.choice("alternative", alternative, ("two.sided", "less", "greater"))
    options: dict[str, Any] = {"alternative": side.replace(".", "-")}
    for argument, pair in (("family", family), ("method", method), ("fitted", fitted)):
        if pair is not None and not (isinstance(pair, Mapping) and set(pair) <= {"XZ", "YZ"}):
            raise InputError(f"{argument} must be a dictionary (in R, a named list) with the keys 'XZ' and 'YZ'.")
    for key, suffix, unused_family in (("XZ", "_x", "binomial"), ("YZ", "_y", "gaussian")):
        name, how, means = ((pair or {}).get(key) for pair in (family, method, fitted))
        if means is None or name is not None:
            _checks.choice(f"family[{key!r}]", name, ("binomial", "poisson", "negative.binomial"))
        if means is None:
            how = _checks.choice(f"method[{key!r}]", how or "glm", ("glm", "random_forest"))
        # Given its means, y's family plays no part.
        unused = name is None or (key == "YZ" and means is not None)
        options["family" + suffix] = unused_family if unused else str(name).replace(".", "_")
        options["fit" + suffix] = how if means is None else means
    return options


def _fields(result: Result, x: Any, studentised: bool) -> _RList:
    return _RList(test_stat=result.z if studentised else result.statistic / math.sqrt(len(x)), p_value=result.pvalue)


def spaCRT(
    X: Any, Y: Any, Z: Any, family: _Pair, method: _Pair = None, fitted: _Pair = None, alternative: str = "two.sided"
) -> dict[str, Any]:
    """`test_stat` (S / sqrt(n)), `p_value` and `spa.success`. A failed saddlepoint gives GCM's two values."""
    options = _native_options(family, method, fitted, alternative)
    result = predictor.spacrt(X, Y, Z, tail="saddlepoint", fallback="gcm", **options)
    fields = _fields(result, X, result.tail == "gcm")
    fields["spa.success"] = result.status == "ok"
    return fields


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
    rng: Any = None,
) -> dict[str, Any]:
    """`test_stat` (S / sqrt(n)) and `p_value`, from `B` resamples."""
    options = _native_options(family, method, fitted, alternative)
    return _fields(predictor.dcrt(X, Y, Z, n_resamples=_checks.whole_number("B", B), rng=rng, **options), X, False)


def GCM(
    X: Any, Y: Any, Z: Any, family: _Pair, method: _Pair = None, fitted: _Pair = None, alternative: str = "two.sided"
) -> dict[str, Any]:
    """`test_stat` (the studentised S) and `p_value`."""
    options = _native_options(family, method, fitted, alternative)
    if not isinstance(options["fit_x"], str):
        options["family_x"] = "gaussian"
    return _fields(predictor.gcm(X, Y, Z, **options), X, True)


class ScoreTest_wSaddleApprox_NULL_Model:
    """The logistic null fit (Firth's if it separates every row), to reuse as `obj_null`.

    Its fields are `y` and `mu`. Give `mu` to use a fit that was made elsewhere.
    """

    def __init__(self, pheno: Any, cov: Any = None, offset: Any = None, *, mu: Any = None) -> None:
        self.y = _checks.vector("pheno", pheno)
        check_values("pheno", self.y, "binomial")
        if np.ptp(self.y) == 0:
            raise InputError("pheno is constant; it needs both cases (1) and controls (0).")
        # R users pass their own column of ones, so dropping it is no news.
        self._design = build_design(parse_covariates(cov, self.y.size, "cov"))
        offset = None if offset is None else _checks.vector("offset", offset, self.y.size)
        if mu is None:
            fit = fit_logistic_or_firth(self._design, self.y, offset, spatest_rules=True)
        else:
            fit = Fit("binomial", _checks.vector("mu", mu, self.y.size))
            check_possible("mu", mu, fit, self.y)
        self.mu, self._score = fit.mean, EfficientScore(self._design, self.y, fit)


def ScoreTest_SPA(
    genos: Any,
    pheno: Any = None,
    cov: Any = None,
    obj_null: ScoreTest_wSaddleApprox_NULL_Model | None = None,
    method: str = "fastSPA",
    minmac: float = 5,
    Cutoff: float | str = 2,
    alpha: float = 5e-8,
    missing_id: float | None = None,
    beta_out: bool = False,
    beta_Cutoff: float = 5e-7,
    log_p: bool = False,
    **dotted: Any,
) -> dict[str, Any]:
    """SPAtest's test, with variants in the rows of `genos`. R's dotted argument names work through `**`.

    Returns arrays `p.value`, `p.value.NA` (normal), `Is.converge` (1, 0), `beta` and `SEbeta` (Firth's).
    A variant with fewer than `minmac` minor alleles gets NaN.
    """
    if dotted:
        given = {name: value for name, value in locals().items() if name != "dotted"}
        for name in dotted:
            _checks.choice("An argument", name, ("obj.null", "missing.id", "beta.out", "beta.Cutoff", "log.p"))
        return ScoreTest_SPA(**given | {name.replace(".", "_"): value for name, value in dotted.items()})
    shortcut = _checks.choice("method", method, ("fastSPA", "SPA")) == "fastSPA"
    cutoff = None if Cutoff == "BE" else max(_checks.number("Cutoff (or 'BE')", Cutoff), 0.1)
    if obj_null is None and pheno is None:
        raise InputError("Give pheno, or a fitted obj_null.")
    null = obj_null or ScoreTest_wSaddleApprox_NULL_Model(pheno, cov)
    variants = _genotype_rows(genos, null.y.size)
    names = ("p.value", "p.value.NA", "Is.converge", "beta", "SEbeta")
    out = _RList({name: np.full(len(variants), np.nan) for name in names})
    for i, row in enumerate(variants):
        g = _imputed(row, missing_id, i)
        if not min(g.sum(), 2 * g.size - g.sum()) >= minmac:
            continue
        minor = 2 - g if g.mean() > 1 else g
        a = null._score.weights(minor)
        total = WeightedSum(null._score.law, a, carriers_for_shortcut(minor) if shortcut else None)
        result = normal = evaluate(total, float(a @ null._score.residual), TailOptions(tail="normal"))
        if normal.status == "ok" and abs(normal.z) >= (cutoff or _berry_esseen_cutoff(total, alpha)):
            # SPAtest compares whatever it reports, so on the log scale its rule of 1,000 never applies.
            result = spatest_result(total, normal.statistic, TailOptions(), distrust=not log_p)
        out["p.value"][i], out["p.value.NA"][i] = (r.log_pvalue if log_p else r.pvalue for r in (result, normal))
        out["Is.converge"][i] = result.status == "ok"
        if beta_out and result.pvalue < beta_Cutoff:
            firth = fit_firth(np.column_stack([g, null._design.matrix()]), null.y)
            out["beta"][i] = firth.coefficients[0]
            out["SEbeta"][i] = math.sqrt(firth.covariance[0, 0])
    return out


def _genotype_rows(genos: Any, n: int) -> np.ndarray:
    matrix = np.atleast_2d(_checks.floats("genos", genos))
    matrix = matrix.T if matrix.shape[1] == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"genos has shape {matrix.shape}; it needs variants in rows and {n} columns, one a sample.")
    return matrix


def _imputed(row: np.ndarray, missing_id: float | None, position: int) -> np.ndarray:
    missing = np.isnan(row) | (row == missing_id)
    rule = "lie between 0 and 2 (name a code for missing calls in missing_id)"
    _checks.require(f"Variant {position} of genos", row, missing | ((row >= 0) & (row <= 2)), rule)
    return row * np.nan if missing.all() else np.where(missing, row[~missing].mean(), row)


def _berry_esseen_cutoff(total: WeightedSum, alpha: float) -> float:
    """The |z| below which the Berry-Esseen bound (constant 0.56) keeps a normal p-value above `alpha`."""
    variance = total.law.variance
    level = 0.56 * (np.abs(total.weights) ** 3 @ (variance * (1 - 2 * variance))) / total.sd**3 + alpha / 2
    return 0.01 if level >= 0.496 else -NormalDist().inv_cdf(level)
