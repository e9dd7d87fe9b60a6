"""SPAtest's meta-analysis of one variant (Dey et al. 2019)."""

import math
import warnings
from statistics import NormalDist
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import OptionalVector, Vector
from pyspacrt.compat.r_names import takes_dotted_names
from pyspacrt.compat.splines import SlopeSpline
from pyspacrt.kernels.tails.cgf import ORDER, cgf_slopes, cgf_value
from pyspacrt.kernels.tails.saddlepoint import tail_formula
from pyspacrt.tails.engine import normal_log_pvalue
from pyspacrt.tails.laws.standard import Binomial


class _Score:
    """A sum of binomial terms, one normal term and splines."""

    def __init__(self) -> None:
        self.observed = self.normal_variance = 0.0
        self.binomials: list[tuple[float, float, float]] = []
        """Each one's trials, probability and weight."""
        self.splines: list[SlopeSpline] = []

    def _at(self, t: float) -> np.ndarray:
        """K, K' and K''."""
        total = sum((spline.at(t) for spline in self.splines), self.normal_variance * np.array([t * t / 2, t, 1]))
        if self.binomials:
            trials, chances, weights = np.array(self.binomials).T.copy()
            terms = Binomial(trials, chances)._terms(weights, None, 0.0)[0], np.zeros(ORDER + 1), t
            total += [cgf_value(*terms), *cgf_slopes(*terms)]
        return total

    def _tail(self, s: float) -> float:
        """Barndorff-Nielsen's. A spline is no term of the engine, so SciPy finds the root."""
        from scipy.optimize import brentq

        far = s / self._at(0.0)[2]
        while abs(self._at(far)[1]) <= abs(s):
            far *= 2
            if abs(far) > 1e8:
                return 0.0
        t = brentq(lambda tilt: self._at(tilt)[1] - s, 0, far, xtol=1e-14)
        value, _, curvature = self._at(t)
        if not (curvature > 0 and t * s > value):
            return math.nan
        r = math.sqrt(2 * (t * s - value))
        u = abs(t) * math.sqrt(curvature)
        outer = math.exp(tail_formula(r, u, 1 / u - 1 / r, True))
        return min(outer, 1 - outer)

    def pvalue(self, s: float, cutoff: float) -> float:
        """With SPAtest's rules: the normal tail under the cutoff, where the formula fails, or if that is far larger."""
        z = s / math.sqrt(self._at(0.0)[2])
        normal = math.exp(normal_log_pvalue(z, "two-sided"))
        if abs(z) < cutoff:
            return normal
        pvalue = float(np.nan_to_num([self._tail(s), self._tail(-s)], nan=normal / 2).sum())
        return normal if 0 < 1000 * pvalue < normal else pvalue


def _signed_z(pvalue: float) -> float:
    return -math.copysign(1, pvalue) * NormalDist().inv_cdf(abs(pvalue) / 2)


def _pvalues(name: str, values: Vector) -> np.ndarray:
    if values is None or np.size(values) == 0:
        return np.empty(0)
    pvalues = _checks.vector(name, np.atleast_1d(values))
    _checks.require(name, pvalues, (np.abs(pvalues) <= 1) & (pvalues != 0), "be signed p-values, other than 0")
    return pvalues


def _two_columns(name: str, values: Vector, rows: int) -> np.ndarray:
    table = _checks.finite(name, np.nan if values is None else values)
    if table.size != 2 * rows or table.ndim == 2 and table.shape[1] != 2 or np.any(table < 0):
        raise InputError(f"{name} must have two columns of counts, and a row for each of the {rows} p-values.")
    return table.reshape(rows, 2, order="F")


def _add_z_scores(score: _Score, pvalues: np.ndarray, frequencies: Vector, sizes: Vector) -> None:
    cases, controls = _two_columns("CCsize_Z", sizes, pvalues.size).T
    variances = cases * controls / (cases + controls)
    if frequencies is not None:
        frequencies = _checks.vector("MAF_Z", np.atleast_1d(frequencies), pvalues.size)
        variances *= 2 * frequencies * (1 - frequencies)
    score.observed += np.sqrt(variances) @ [_signed_z(pvalue) for pvalue in pvalues]
    score.normal_variance += variances.sum()


def _add_counted(score: _Score, pvalue: float, counts: np.ndarray, sizes: np.ndarray, cutoff: float) -> None:
    """The study is taken to have no covariates, and its score to be the one that would then give its p-value."""
    from scipy.optimize import brentq

    n = sizes.sum()
    chance = sizes[0] / sizes.sum()
    people = np.array([n - counts.sum(), counts[1], counts[0]])
    weights = np.arange(3) - (counts[1] + 2 * counts[0]) / n
    variances = people * weights**2 * chance * (1 - chance)
    study_score = _Score()
    study_score.binomials = [(size, chance, weight) for size, weight in zip(people, weights, strict=True)]
    observed = abs(_signed_z(pvalue)) * math.sqrt(variances.sum())
    if abs(_signed_z(pvalue)) >= cutoff:
        try:
            observed = brentq(
                lambda s: study_score.pvalue(s, max(cutoff, 0.01)) - abs(pvalue), 0, 2 * sizes[0], xtol=1e-9
            )
        except ValueError:
            warnings.warn(
                f"No score gives the p-value {pvalue:g} with its GCmat; that study is left out.", stacklevel=2
            )
            return
    score.observed += math.copysign(observed, pvalue)
    score.binomials += study_score.binomials[1:]
    score.normal_variance += variances[0]


def _add_spline(score: _Score, summary: Any) -> None:
    values = _checks.vector("spldata", summary)
    if values.size % 3 != 2 or values.size < 5:
        raise InputError("Each study in spldata needs its score, its variance, and then k nodes, k K1 and k K2.")
    at_zero = [[0.0], [0.0], [values[1]]]
    score.observed += values[0]
    score.splines.append(SlopeSpline(*np.hstack([at_zero, values[2:].reshape(3, -1)])))


@takes_dotted_names
def SPAmeta(
    pvalue_Z: OptionalVector = None,
    MAF_Z: OptionalVector = None,
    CCsize_Z: OptionalVector = None,
    pvalue_GC: OptionalVector = None,
    GCmat: OptionalVector = None,
    CCsize_GC: OptionalVector = None,
    Cutoff_GC: Any = 2,
    spldata: Any = None,
    Cutoff_meta: float = 2,
) -> float:
    """Combine one variant's studies, each by the best summary that it has. All must count the same allele.

    Parameters
    ----------
    pvalue_Z, MAF_Z, CCsize_Z
        For studies that enter as z-scores: signed p-values, minor allele frequencies, and rows of cases and controls.
        The frequencies are needed only beside other kinds of study.
    pvalue_GC, GCmat, CCsize_GC
        For studies with genotype counts: signed p-values, rows of minor homozygotes and heterozygotes, and rows of
        cases and controls.
    Cutoff_GC
        The `Cutoff` that each of those used.
    spldata
        For studies with splines, their rows from `ScoreTest_SPA_wMeta`.
    Cutoff_meta
        A smaller combined |z| gets the normal p-value.

    Returns
    -------
    float
        The signed p-value.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> round(ps.compat.SPAmeta([0.05, 0.05], CCsize_Z=[[100, 900], [100, 900]]), 5)
    0.00557
    """
    score = _Score()
    by_z = _pvalues("pvalue_Z", pvalue_Z)
    counted = _pvalues("pvalue_GC", pvalue_GC)
    if by_z.size:
        if MAF_Z is None and (counted.size or spldata is not None):
            raise InputError("MAF_Z is needed to combine z-scores with other kinds of study.")
        _add_z_scores(score, by_z, MAF_Z, CCsize_Z)
    if counted.size:
        counts = _two_columns("GCmat", GCmat, counted.size)
        sizes = _two_columns("CCsize_GC", CCsize_GC, counted.size)
        cutoffs = _checks.vector("Cutoff_GC", np.resize(Cutoff_GC, counted.size))
        for study in zip(counted, counts, sizes, cutoffs, strict=True):
            _add_counted(score, *study)
    if spldata is not None:
        studies = spldata.values() if isinstance(spldata, dict) else spldata
        for summary in [spldata] if np.ndim(next(iter(studies))) == 0 else studies:
            _add_spline(score, summary)
    if not (score.normal_variance or score.binomials or score.splines):
        raise InputError("Give at least one study, as pvalue_Z, pvalue_GC or spldata.")
    cutoff = max(_checks.number("Cutoff_meta", Cutoff_meta), 0.1) if counted.size or score.splines else np.inf
    return math.copysign(score.pvalue(score.observed, cutoff), score.observed)
