"""The fast saddlepoint for many weight vectors against one law."""

import math

import numpy as np

from pyspacrt.kernels import series as kernels
from pyspacrt.kernels.cgf import cgf_value, largest_magnitude
from pyspacrt.tails.engine import NEGLIGIBLE_MIRROR, sided
from pyspacrt.tails.laws import Law
from pyspacrt.tails.options import TailOptions


class SeriesTails:
    def __init__(self, law: Law) -> None:
        self._law = law

    def log_pvalue(self, a: np.ndarray, s: float, variance: float, options: TailOptions) -> float:
        """NaN where the error check fails or the formula does; the plain engine must then decide."""
        law = self._law
        largest = largest_magnitude(a)
        if s * s < 1e-12 * variance or not 1e-15 < largest < 1e15:
            return math.nan
        cutoff = 0.25 * variance / abs(s) / (law._reach or 1e-300)
        logs: list[float] = []
        barndorff = options.tail == "barndorff_nielsen"
        scales = kernels.Scales(law._reach, largest, variance)
        for _ in range(4):
            series, rows, cutoff = self._split(a, cutoff)
            while len(logs) < 1 + options.is_outward:
                signed = -s if logs else s
                terms, _, limit = law._terms(a[rows], rows, 8 * largest * abs(s) / variance)
                log_tail, t, error = kernels.checked_tail(
                    terms, series, signed, signed / variance, cutoff, scales, barndorff
                )
                if abs(t) * largest > limit:
                    terms, _, limit = law._terms(a[rows], rows, 2 * abs(t) * largest)
                    log_tail, t, error = kernels.checked_tail(terms, series, signed, t, cutoff, scales, barndorff)
                if error <= kernels.TOLERANCE and abs(t) * largest <= limit and not math.isnan(log_tail):
                    logs.append(log_tail)
                elif logs and self._chernoff(a, rows, series, cutoff, signed, variance) < logs[0] + NEGLIGIBLE_MIRROR:
                    logs.append(-math.inf)
                else:
                    break
            else:
                return (
                    min(float(np.logaddexp.reduce(logs)), 0.0)
                    if options.is_outward
                    else float(sided(logs[0], s, options.alternative))
                )
            if rows.size > a.size / 4 or error <= kernels.TOLERANCE:
                break
            cutoff = min(cutoff / 2, 0.3 / abs(t * law._reach)) if abs(t * law._reach) > 0 else cutoff / 8
        return math.nan

    def _split(self, a: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The series of the small weights, the rows of the others, and the largest weight in the series."""
        rows, cutoff = kernels.large_rows(a, cutoff)
        return self._law._small_series(a, cutoff), rows, cutoff

    def _chernoff(
        self, a: np.ndarray, rows: np.ndarray, series: np.ndarray, cutoff: float, s: float, variance: float
    ) -> float:
        """A bound on the log tail beyond s, from tilts at which the series holds."""
        furthest = min(kernels.SERIES_LIMIT / max(cutoff * self._law._reach, 1e-300), 4096 * abs(s) / variance)
        bounds = [0.0]
        for t in (math.copysign(furthest / 4**k, s) for k in range(4)):
            terms = self._law._terms(a[rows], rows, abs(t) * largest_magnitude(a))[0]
            bounds.append(
                cgf_value(terms, series, t) - t * s + series[kernels.REMAINDER] * abs(t) ** 9 * cutoff / 362880
            )
        return float(np.nanmin(bounds))
