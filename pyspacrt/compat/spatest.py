"""SPAtest's tests of a genotype matrix."""

import math
import warnings
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CovariateValues, Matrix, OptionalVector, Vector
from pyspacrt.compat.null_model import ScoreTest_wSaddleApprox_NULL_Model as NullModel
from pyspacrt.compat.r_names import RList, takes_dotted_names
from pyspacrt.compat.saddle_prob import FIRST_NODES, Rules, score_fields
from pyspacrt.models.firth import fit_firth
from pyspacrt.procedures.fastspa import carriers_for_shortcut
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import normal_log_pvalue
from pyspacrt.tails.laws.standard import Bernoulli

_FIELDS = ("p.value", "p.value.NA", "Is.converge", "beta", "SEbeta")
_USUAL_MISSING_CODES = (-9, -1, 9)


@takes_dotted_names
def ScoreTest_SPA(
    genos: Matrix,
    pheno: OptionalVector = None,
    cov: CovariateValues = None,
    obj_null: NullModel | None = None,
    method: str = "fastSPA",
    minmac: float = 5,
    Cutoff: float | str = 2,
    alpha: float = 5e-8,
    missing_id: float | None = None,
    beta_out: bool = False,
    beta_Cutoff: float = 5e-7,
    log_p: bool = False,
) -> dict[str, Any]:
    """SPAtest's score test. R's dotted argument names work through `**`.

    Parameters
    ----------
    genos
        Variants in rows. Missing calls get the mean, and the minor allele is tested.
    pheno, cov
        The trait, 1 or 0, and the covariates.
    obj_null
        A `ScoreTest_wSaddleApprox_NULL_Model`, in place of those.
    method
        "fastSPA" makes one normal term of the non-carriers when they are at least half; "SPA" does not.
    minmac
        A variant with fewer minor alleles gets NaN.
    Cutoff, alpha
        As in `Saddle_Prob`.
    missing_id
        A code for missing calls, beside NaN.
    beta_out, beta_Cutoff
        Whether to give Firth's estimate, and the p-value below which to do so.
    log_p
        Whether to give natural logarithms of the p-values.

    Returns
    -------
    dict
        Arrays `p.value`, `p.value.NA` (normal), `Is.converge` (1 or 0), `beta` and `SEbeta`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.compat.ScoreTest_SPA(*ps.simulate.gwas(rng=0))["Is.converge"].tolist()
    [1.0]
    """
    tester = _Tester(_null(pheno, cov, obj_null), method, minmac, Rules.of(Cutoff, alpha, log_p))
    rows = tester.test(genos, missing_id, beta_Cutoff if beta_out else 0.0)
    return RList({name: _column(rows, name) for name in _FIELDS})


@takes_dotted_names
def ScoreTest_SPA_wMeta(
    genos: Matrix,
    pheno: OptionalVector = None,
    cov: CovariateValues = None,
    obj_null: NullModel | None = None,
    method: str = "fastSPA",
    minmac: float = 5,
    Cutoff: float | str = 2,
    alpha: float = 5e-8,
    missing_id: float | None = None,
    beta_out: bool = False,
    beta_Cutoff: float = 5e-7,
    output: str = "P",
    nodes_fixed: OptionalVector = None,
    nodes_init: OptionalVector = FIRST_NODES,
) -> dict[str, Any]:
    """`ScoreTest_SPA`, with the summaries that `SPAmeta` takes.

    Parameters
    ----------
    genos
        Variants in rows. Missing calls get the mean, and the minor allele is tested.
    pheno, cov
        The trait, 1 or 0, and the covariates.
    obj_null
        A `ScoreTest_wSaddleApprox_NULL_Model`, in place of those.
    method
        "fastSPA" makes one normal term of the non-carriers when they are at least half; "SPA" does not.
    minmac
        A variant with fewer minor alleles gets NaN.
    Cutoff, alpha
        As in `Saddle_Prob`.
    missing_id
        A code for missing calls, beside NaN.
    beta_out, beta_Cutoff
        Whether to give Firth's estimate, and the p-value below which to do so.
    output
        "P" is as `ScoreTest_SPA`. The others sign the p-values by the minor allele's effect: "metaZ" adds `MAF`,
        "metaGC" adds `GCmat` (the minor homozygotes and the heterozygotes), and "metaspline" adds that and `spldata`.
    nodes_fixed, nodes_init
        As in `Saddle_Prob`.

    Returns
    -------
    dict
        Arrays with one row a variant.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.compat.ScoreTest_SPA_wMeta(*ps.simulate.gwas(rng=0), output="metaspline")["spldata"].shape
    (1, 20)
    """
    rules = Rules.of(Cutoff, alpha, False, output, nodes_fixed, nodes_init)
    tester = _Tester(_null(pheno, cov, obj_null), method, minmac, rules, counts_genotypes=True)
    rows = tester.test(genos, missing_id, beta_Cutoff if beta_out else 0.0)
    fields = RList({name: _column(rows, name) for name in _FIELDS})
    for name in ("p.value", "p.value.NA") if output != "P" else ():
        fields[name] *= np.sign(_column(rows, "Score"))
    if output == "metaZ":
        fields["MAF"] = _column(rows, "MAF")
    if output in ("metaGC", "metaspline"):
        fields["GCmat"] = _column(rows, "GCmat", 2)
    if rules.nodes is not None:
        splines = [{"flat": row["splfun"].T.ravel()} if "splfun" in row else {} for row in rows]
        moments = _column(rows, "Score"), _column(rows, "var")
        fields["spldata"] = np.column_stack([*moments, _column(splines, "flat", 3 * rules.nodes.size)])
    return fields


def _null(pheno: Vector, cov: CovariateValues, fitted: NullModel | None) -> NullModel:
    if fitted is None and pheno is None:
        raise InputError("Give pheno, or a fitted obj_null.")
    return fitted or NullModel(pheno, cov)


def _column(rows: list[dict[str, Any]], name: str, *shape: int) -> np.ndarray:
    return np.array([row.get(name, np.full(shape, np.nan)) for row in rows], dtype=float)


class _Tester:
    def __init__(
        self, null: NullModel, method: str, minmac: float, rules: Rules, counts_genotypes: bool = False
    ) -> None:
        self._null = null
        self._rules = rules
        self._counts_genotypes = counts_genotypes
        self._is_fast = _checks.choice("method", method, ("fastSPA", "SPA")) == "fastSPA"
        self._minmac = _checks.number("minmac", minmac)

    def test(self, genos: Matrix, missing_id: float | None, firth_below: float) -> list[dict[str, Any]]:
        """A variant that is not tested has no fields."""
        return [
            self._variant(_imputed(row, missing_id), firth_below) for row in genotype_rows(genos, self._null.y.size)
        ]

    def _variant(self, g: np.ndarray, firth_below: float) -> dict[str, Any]:
        minor = 2 - g if g.sum() > g.size else g
        if not minor.sum() >= self._minmac or not (fields := self._score_fields(minor)):
            return {}
        if self._counts_genotypes:
            calls = np.rint(minor)
            fields |= {"MAF": minor.mean() / 2, "GCmat": [np.sum(calls == 2), np.sum(calls == 1)]}
        if (math.exp(fields["p.value"]) if self._rules.log_p else fields["p.value"]) < firth_below:
            firth = fit_firth(np.column_stack([g, self._null.X1]), self._null.y)
            fields |= {"beta": firth.coefficients[0], "SEbeta": math.sqrt(firth.covariance[0, 0])}
        return fields

    def _score_fields(self, minor: np.ndarray) -> dict[str, Any]:
        """The score and its variance need only the carriers, and most variants need no more."""
        null = self._null
        rules = self._rules
        carriers = np.flatnonzero(minor != 0)
        if not minor.any():
            return {}
        rows = carriers if 4 * carriers.size < minor.size else slice(None)
        weighted = minor[rows] * null.V[rows]
        slopes = weighted @ null._basis[rows]
        unadjusted = weighted @ minor[rows]
        score = minor[rows] @ null.res[rows] - slopes @ null._basis_scores
        variance = unadjusted - slopes @ slopes
        is_precise = variance > 1e-6 * unadjusted
        if is_precise and rules.nodes is None and score**2 < (rules.cutoff or 0) ** 2 * variance:
            log_pvalue = normal_log_pvalue(score / math.sqrt(variance), "two-sided")
            reported = log_pvalue if rules.log_p else math.exp(log_pvalue)
            return {"p.value": reported, "p.value.NA": reported, "Is.converge": True, "Score": score}
        adjusted = minor - null._basis @ slopes
        if not adjusted**2 @ null.V > 1e-18 * unadjusted:  # The covariates explain it.
            return {"p.value": 1.0 - rules.log_p, "p.value.NA": 1.0 - rules.log_p, "Is.converge": False}
        total = WeightedSum(Bernoulli(null.mu), adjusted, carriers_for_shortcut(minor) if self._is_fast else None)
        return score_fields(total, float(adjusted @ null.res), rules)


def genotype_rows(genos: Matrix, n: int) -> np.ndarray:
    matrix = np.atleast_2d(_checks.floats("genos", genos))
    matrix = matrix.T if matrix.shape[1] == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(f"genos has shape {matrix.shape}; it needs variants in rows and {n} columns, one a sample.")
    return matrix


def _imputed(row: np.ndarray, missing_id: float | None) -> np.ndarray:
    """Values outside 0 to 2 are allowed, as burden scores and knockoffs have them."""
    if missing_id is None and row.min() >= 0 and row.max() <= 2:
        return row
    missing = np.isnan(row) | (row == missing_id)
    called = row[~missing]
    if np.isinf(called).any():
        raise InputError("genos has an infinite value; write a missing call as NA.")
    outside = np.unique(called[(called < 0) | (called > 2)])
    if outside.size == 1 and outside[0] in _USUAL_MISSING_CODES:
        warnings.warn(
            f"genos has the value {outside[0]:g}, which is tested as it is. If it marks missing calls, name it in "
            "missing_id.",
            stacklevel=2,
        )
    return np.where(missing, called.mean() if called.size else np.nan, row)
