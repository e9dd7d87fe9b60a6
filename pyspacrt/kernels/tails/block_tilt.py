"""The exponential tilt and the period of the Fourier inversions in `block_exact`.

For any tilt t > 0, with X = S - s,

    P(S >= s) = exp(K(t) - t s) E,    where E = E_t[exp(-t X); X >= 0].

The first factor is Chernoff's bound, and E is the mean of a decaying step under the tilted distribution. Near the
saddlepoint E is not small, so the tail keeps its relative accuracy at any depth. A sum over frequencies 2 pi / P apart
gives the mean of that step repeated with the period P, so P must be long enough for the copies (aliases) not to matter.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import cgf_slopes
from pyspacrt.kernels.tails.split import Fineness, Split, Sum, log_chernoff, split_for

_RESPLIT_SMALL = 0.5
_RESPLIT_BIN_WIDTH = 0.02
"""These two are the `Fineness` of a split that is made again, for a larger tilt."""

_STEEP_ENOUGH = 1.5
"""The saddlepoint serves as the tilt if it is over this many times 1 / (the tilted sum's standard deviation)."""
_LOG_BOUND_SLACK = 1.2
"""Otherwise the tilt grows for as long as Chernoff's bound stays within e to this power, or 3.3 times, of its least."""
_FIRST_STEP = 1.4
"""The first step that is tried is this over the standard deviation, which raises a normal law's log bound by about
1."""
_LEAST_STEP = 1e-12
"""The step is not halved beyond this over the standard deviation, so that the search ends even if the bound is NaN."""
_MOST_DOUBLINGS = 30

_WIDEST_GAP_BELOW = 8
_WIDEST_GAP_ABOVE = 4
"""To bound the aliases below and above, K is evaluated at most this far from the tilt, in units of 1 over the standard
deviation."""
_SMALL_EXCESS = 6
"""The gap above is halved until Chernoff's bound there is within e to this power of that at the tilt."""
_MOST_HALVINGS = 40


class Tilt(NamedTuple):
    """The tilt under which a sum is inverted."""

    t: float
    sd: float
    """The standard deviation of the tilted sum, sqrt(K''(t))."""
    log_scale: float
    """K(t) - t s."""


@kernel
def _holding_at(whole: Sum, parts: Split, t: float) -> Split:
    """`parts`, or a finer split if its series has a term with |t a| * reach over 1."""
    if t * parts.cutoff * whole.reach <= 1:
        return parts
    return split_for(whole, t, Fineness(_RESPLIT_SMALL, _RESPLIT_BIN_WIDTH))


@kernel
def chosen_tilt(whole: Sum, parts: Split, s: float, root: float, sd: float) -> tuple[Split, Tilt]:
    """The tilt for P(S >= s), and a split that holds there.

    That is the saddlepoint `root`, under which the sum has the standard deviation `sd`. But near the centre or an edge
    of the support it is a larger tilt, so that the step decays within a short period.
    """
    least_log_bound = log_chernoff(parts, root, s)
    if root * sd > _STEEP_ENOUGH:
        return parts, Tilt(root, sd, least_log_bound)

    # Halve the step until the bound is low enough, and then double it while it stays so. A NaN bound is too high.
    allowed = least_log_bound + _LOG_BOUND_SLACK
    step = _FIRST_STEP / (sd + max(-s, 0.0))
    parts = _holding_at(whole, parts, root + step)
    while not log_chernoff(parts, root + step, s) <= allowed and step * sd > _LEAST_STEP:
        step /= 2
    for _ in range(_MOST_DOUBLINGS):
        further = root + 2 * step
        parts = _holding_at(whole, parts, further)
        if not log_chernoff(parts, further, s) <= allowed:
            break
        step *= 2

    t = root + step
    _, curvature = cgf_slopes(parts.listed, parts.series, t)
    return parts, Tilt(t, math.sqrt(curvature), log_chernoff(parts, t, s))


@kernel
def shortest_period(whole: Sum, parts: Split, s: float, tilt: Tilt, allowed: float) -> float:
    """A period P at which the step's copies add no more than `allowed` to E on each side, by Chernoff's bound.

    The copy below adds at most exp(excess - gap P) for any gap up to t, where exp(excess) = E_t exp(-gap X). The copy
    above adds the same with E_t exp(gap X). Each side tries a few gaps, and takes the one that needs the least P.
    """
    log_allowed = math.log(allowed)

    for_below = np.inf
    for share in (1.0, 0.5, 0.25):
        gap = share * min(tilt.t, _WIDEST_GAP_BELOW / tilt.sd)
        excess = log_chernoff(parts, tilt.t - gap, s) - tilt.log_scale
        for_below = min(for_below, (excess - log_allowed) / gap)

    for_above = np.inf
    gap = min(_WIDEST_GAP_ABOVE / tilt.sd, 2 * tilt.t)
    parts = _holding_at(whole, parts, tilt.t + gap)
    for _ in range(_MOST_HALVINGS):
        excess = log_chernoff(parts, tilt.t + gap, s) - tilt.log_scale
        if not math.isnan(excess):
            for_above = min(for_above, (excess - log_allowed) / gap)
        if excess < _SMALL_EXCESS:
            break
        gap /= 2
    return max(for_below, for_above)
