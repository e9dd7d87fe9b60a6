"""What a test returns: its p-value, the tail that gave it, and its status. docs/outputs.md describes each label."""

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
"""The statuses are stored by position, as TAILS is."""
_LEAST_PRINTED_LOG = -700
"""A p-value with a smaller logarithm is near the smallest float, so its digits are taken from the logarithm."""


class Outcome(NamedTuple):
    """One p-value, and the tail that gave it."""

    log_pvalue: float
    tail: str
    status: str = "ok"
    log_bounds: tuple[float, float] | None = None
    """For an exact tail, the logarithms of its lower and upper bound."""


@dataclass(frozen=True)
class Diagnostics:
    """The quantities of Theorem 1 in Niu et al. The saddlepoint's relative error is at most of order `error_scale`.

    The sum S has n terms, with the variances v_i and the Bernstein scales b_i, and V = sum v_i.
    """

    B: float
    """The standardised Bernstein scale, sqrt(n) sum b_i v_i / V^1.5."""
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
        fields = [
            f"pvalue={format_pvalue(self.log_pvalue)}",
            f"statistic={self.statistic:.6g}",
            f"z={self.z:.4g}",
            f"alternative={self.alternative!r}",
            f"tail={self.tail!r}",
            f"status={self.status!r}",
            f"error_scale={self.diagnostics.error_scale:.3g}",
        ]
        if self.bounds:
            low, high = self.bounds
            fields.append(f"bounds=({low:.5g}, {high:.5g})")
        return f"Result({', '.join(fields)})"


def format_pvalue(log_pvalue: float) -> str:
    """A p-value to four digits, from its natural logarithm, also below the smallest float."""
    may_underflow = -math.inf < log_pvalue < _LEAST_PRINTED_LOG
    if not may_underflow:
        return f"{math.exp(log_pvalue):.4g}"
    exponent, fraction = divmod(log_pvalue / math.log(10), 1)
    mantissa = 10**fraction
    return f"{mantissa:.4g}e{exponent:.0f}"


def without_test(status: str, alternative: str, statistic: float = math.nan) -> Result:
    """The result when no tail is computed. Zero variance ("degenerate") gives p = 1; a failed fit gives no p-value."""
    blank = 0.0 if status == "degenerate" else math.nan
    return Result(
        statistic=statistic,
        z=blank,
        pvalue=math.exp(blank),
        log_pvalue=blank,
        alternative=alternative,
        tail="none",
        status=status,
        diagnostics=Diagnostics(B=blank, Z=blank, D=blank, error_scale=blank),
    )
