"""What a test returns."""

import math
from dataclasses import dataclass
from typing import NamedTuple

TAILS = ("saddlepoint", "barndorff_nielsen", "exact", "monte_carlo", "normal", "gcm", "one", "none", "bounded")
"""What can produce a p-value. Stored blocks hold positions in this tuple, so only append to it."""
STATUSES = (
    "ok",
    "no_saddlepoint",
    "out_of_range",
    "degenerate",
    "fit_failed",
    "filtered",
    "empty",
    "tail_failed",
    "too_rare",
)
"""Stored by position, as TAILS is."""


class Outcome(NamedTuple):
    """One p-value, and the tail that gave it."""

    log_pvalue: float
    tail: str
    status: str = "ok"
    log_bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Diagnostics:
    """Theorem 1's quantities. The saddlepoint's relative error is of the order of `error_scale` at most."""

    B: float
    """The standardised Bernstein scale."""
    Z: float
    """The tail depth, |S| / sqrt(V)."""
    D: float
    """The largest Bernstein scale times |S| / V."""
    error_scale: float
    """B (1 + Z) / sqrt(n)."""


@dataclass(frozen=True, repr=False)
class Result:
    """A p-value, and how it was reached. See docs/outputs.md.

    Attributes
    ----------
    statistic, z
        The observed sum S, and S over its standard deviation.
    pvalue, log_pvalue
        The natural logarithm stays right when the p-value underflows to 0.
    alternative
        The side that was tested.
    tail
        The tail that was really used.
    status
        "ok", or why there was a fallback or no test.
    diagnostics
        The paper's `B`, `Z` and `D`, and `error_scale`, which is about the most that the saddlepoint can be off.
    bounds
        For an exact tail, an interval that contains the infinite-resampling p-value.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> result = ps.tail_probability(ps.laws.Normal(), [1], 50)
    >>> result.pvalue, round(result.log_pvalue)
    (0.0, -1255)
    """

    statistic: float
    z: float
    pvalue: float
    log_pvalue: float
    alternative: str
    tail: str
    status: str
    diagnostics: Diagnostics
    bounds: tuple[float, float] | None = None

    def __repr__(self) -> str:
        bounds = f", bounds=({self.bounds[0]:.5g}, {self.bounds[1]:.5g})" if self.bounds else ""
        return (
            f"Result(pvalue={format_pvalue(self.log_pvalue)}, statistic={self.statistic:.6g}, z={self.z:.4g}, "
            f"alternative={self.alternative!r}, tail={self.tail!r}, status={self.status!r}, "
            f"error_scale={self.diagnostics.error_scale:.3g}{bounds})"
        )


def format_pvalue(log_pvalue: float) -> str:
    """Four digits, also below the smallest float."""
    if not -math.inf < log_pvalue < -700:
        return f"{math.exp(log_pvalue):.4g}"
    exponent, fraction = divmod(log_pvalue / math.log(10), 1)
    return f"{10**fraction:.4g}e{exponent:.0f}"


def without_test(status: str, alternative: str, statistic: float = math.nan) -> Result:
    """Zero variance gives p = 1; a failed fit gives no p-value."""
    blank = 0.0 if status == "degenerate" else math.nan
    diagnostics = Diagnostics(blank, blank, blank, blank)
    return Result(statistic, blank, math.exp(blank), blank, alternative, "none", status, diagnostics)
